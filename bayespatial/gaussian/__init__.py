"""A model's densities, in NumPy and as PyMC graphs."""
