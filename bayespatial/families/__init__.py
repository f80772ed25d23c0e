"""How an observed response comes from the z of a linear model: one file for each family."""
