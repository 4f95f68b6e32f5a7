"""The paper's method: the frozen estimator and controller on a user's case."""
