"""The tuned counter. It returns the frozen counters' counts."""
