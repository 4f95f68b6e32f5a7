"""The methods of transport. All that lies above them knows only ``outcome``."""
