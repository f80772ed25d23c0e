"""Checks of a fit: its residuals, and leave-one-out."""
