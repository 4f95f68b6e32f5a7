"""What ``calibrate`` and ``accumulate`` share: a table of cases, its crew and its kept work."""
