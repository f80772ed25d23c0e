"""The PyMC graphs. Importing any of these loads PyMC."""
