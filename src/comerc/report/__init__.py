"""Self-contained HTML reports."""

ENDPOINT_NAMES = {
    "global_rmse": "Global RMSE",
    "high_gradient_rmse": "High-gradient RMSE",
    "density_gradient_rmse": "Density-gradient RMSE",
    "max_abs": "Maximum error",
}
