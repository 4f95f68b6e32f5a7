"""A conformal multiplier for the user's own population, and its use on a new case.

plan        the miscoverage, the number of cases that it needs, and the held-out split
measure     one case's errors and signals, and how long the rest will take
population  the ranges that the cases span, and the screen for a new one
document    the calibration file's content, with the held-out evaluation
stored      that file, read back and checked, and the guarantee that it gives
api         ``comerc.calibrate``
"""
