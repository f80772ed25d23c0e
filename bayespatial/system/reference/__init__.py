"""A system's frequentist estimators."""
