"""Readers and writers of users' files. Everything they return is in patient coordinates.

Patient coordinates are DICOM's: millimetres towards the patient's left, back and head (LPS).
Arrays are indexed [x, y, z] whatever order the file had; only ``geometry`` knows that order.
"""
