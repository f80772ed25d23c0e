"""A weighted normal model that stands near another likelihood, to whiten the coefficients.

It gives b = mean(h) + root(h) z. That is an exact change of variables. In it the posterior of z is
close to N(0, I) whatever h is, so no sampler meets the funnel between coefficients and their tau.
"""

import numpy as np

from bayespatial.base.arrays import ALL, Array, Values
from bayespatial.effects.base import Products, Sums
from bayespatial.gaussian.base import STANDARD
from bayespatial.gaussian.core import Factored, Gaussian


class _RowByRow(Products):
    def numbers(self, for_effects: bool = False) -> int:
        """A draw holds its innovations too."""
        return super().numbers() + self.effects.n + self.gram.shape[-1] ** 2


class Approximation:
    """Innovations + offset ~ N(0, sigma^2 / weight), row by row. `whole` is the stack's."""

    def __init__(self, core: Gaussian, whole: Array, weight: Array, offset: Array) -> None:
        self.whole, self.weight, self.offset = whole, weight, offset
        effects = core.spec.effects
        expanded = [np.c_[z, offset * (k == 0)] for k, z in enumerate(whole)]
        weighted = [z * np.sqrt(weight)[:, None] for z in expanded]
        sums = Sums(effects.cross(expanded, ALL, weight[None]), effects.entries(weight[None]))
        gram = np.array(effects.pairs.products(weighted, weighted))
        self.core = core.given(_RowByRow(effects, gram, sums))

    def innovations(self, values: Values, factored: Factored) -> Array:
        """At the coefficients that STANDARD stands for."""
        spec = self.core.spec
        shocks = values["sigma"][:, None] * values.get(STANDARD, np.zeros((1, 0)))
        _, effects, combination = self.core.located(factored, shocks)
        out, *lags = (combination[:, :-1] @ z.T for z in self.whole)
        for part, columns in zip([out, *lags], spec.effects.expanded if effects.size else []):
            part -= effects @ columns.T
        for lag, weight in zip(lags, spec.filter.theta(values).T):
            out -= weight[:, None] * lag
        return out
