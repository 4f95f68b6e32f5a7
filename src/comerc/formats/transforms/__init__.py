"""Registrations as their programs write them. ``chain.read_registration`` is the way in."""
