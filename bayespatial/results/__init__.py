"""What users hold: fits, their comparisons and tables, and their files."""
