"""Conservative dose remapping with conformal error bounds. Research software, not clinical."""

__version__ = "1.0.0"
