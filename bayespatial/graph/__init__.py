"""The PyMC graphs. Importing any of these loads PyMC."""

from bayespatial.base import compat

compat.arviz()  # before PyMC imports it aloud
