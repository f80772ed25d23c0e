"""The samplers, their checks and the evidence."""
