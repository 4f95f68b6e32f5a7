"""Images, deformations and structures as values in patient coordinates: no file, no Numba.

Patient coordinates are DICOM's: millimetres towards the patient's left, back and head (LPS).
Arrays are indexed [x, y, z] whatever order the file had; only ``geometry`` knows that order.
"""
