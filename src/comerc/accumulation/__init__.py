"""A course: each part remapped to one target, and the doses added there."""
