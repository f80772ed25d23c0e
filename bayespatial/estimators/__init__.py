"""The frequentist estimators, one a file, and their registry."""
