"""From draws to direct, indirect and total impacts."""
