"""Factorisations, log-determinants, optimisation and Monte Carlo diagnostics, on plain arrays."""
