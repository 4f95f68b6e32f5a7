"""Readers and writers of users' files. Everything they return is a value of ``space``."""
