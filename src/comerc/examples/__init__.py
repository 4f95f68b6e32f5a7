"""The synthetic cases that ``comerc example`` writes."""
