"""Full information: the structural form, with priors, as a model of the responses."""

from bayespatial.system.full.likelihood import Full

__all__ = ["Full"]
