"""The locked study on disk: finding, verifying, sealing, reproducing and exporting it."""
