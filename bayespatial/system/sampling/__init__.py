"""A system's samplers."""
