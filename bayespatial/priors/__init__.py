"""Priors, the parameters that have them, and the choice between the user's and a default."""
