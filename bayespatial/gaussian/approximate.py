"""A weighted normal model that stands near another likelihood, to whiten the coefficients.

It gives b = mean(h) + root(h) z. That is an exact change of variables. In it the posterior of z is
close to N(0, I) whatever h is, so no sampler meets the funnel between coefficients and their tau.
"""

import numpy as np

from bayespatial.base.arrays import ALL, Array, Values
from bayespatial.gaussian.base import STANDARD
from bayespatial.gaussian.collapsed import Collapsed, Factored
from bayespatial.gaussian.groups import Groups, Moments
from bayespatial.gaussian.stack import cross_products
from bayespatial.numerics.stacks import polynomial


class Approximate(Collapsed):
    """The normal model has innovations + offset ~ N(0, sigma^2 / weight), unit by unit."""

    _whole: Array

    def _approximate(self, weight: Array, offset: Array) -> None:
        self._weight, self._offset = weight, offset
        extra = [offset, 0 * offset]
        root = np.sqrt(weight)[:, None]
        pair = [np.c_[z, o] for z, o in zip(self._whole, extra)]
        self._products = cross_products([z * root for z in pair])
        if groups := self._groups:
            self._weighted = Moments(
                groups.cross(pair, ALL, weight[None]), groups.entries(weight[None])
            )

    def _gram(self, values: Values) -> Array:
        return polynomial(self._products, values)

    def _moments(self, groups: Groups, values: Values) -> Moments:
        return self._weighted

    def _maps(self, values: Values) -> list[Array]:
        mapping, *others = super()._maps(values)
        offset = np.zeros((len(mapping), 1, mapping.shape[2]))
        offset[..., -1] = 1.0
        return [np.concatenate([mapping, offset], axis=1), *others]

    def _innovations(self, values: Values, factored: Factored) -> Array:
        shocks = values["sigma"][:, None] * values.get(STANDARD, np.zeros((1, 0)))
        _, effects, combination = self._located(factored, shocks)
        pair = [combination[:, :-1] @ z.T for z in self._whole]
        if self._groups:
            pair = [own - effects @ d.T for own, d in zip(pair, self._groups.pair)]
        return pair[0] - values["lambda"][:, None] * pair[1] if self.spec.error_weights else pair[0]

    def _standard(self, values: Values, factored: Factored, drawn: Array) -> Array:
        """The z of b and the groups' effects, which stand side by side."""
        factors, b = np.tril(factored.factors), drawn[:, : self.size]
        shocks = np.einsum("ki,kij->kj", b, factors[:, :-1, :-1]) - factors[:, -1, :-1]
        if factored.groups:
            combination = self._combination(b, factored.mapping)
            shocks = np.c_[shocks, factored.groups.shocks(combination, drawn[:, self.size :])]
        return shocks / values["sigma"][:, None]
