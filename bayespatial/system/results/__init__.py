"""What users hold of a system's fit."""
