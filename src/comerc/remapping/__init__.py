"""One dose: its certificate, report and files."""
