"""From options to a checked ``Case``, whichever method is to run."""
