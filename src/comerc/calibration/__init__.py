"""A conformal multiplier for the user's own population, and its use on a new case."""
