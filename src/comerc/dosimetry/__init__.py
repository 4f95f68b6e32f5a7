"""What a dose means for structures."""
