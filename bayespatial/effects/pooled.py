"""Closed forms that eliminate a lone term's effects at a cost that their number does not touch."""

from collections.abc import Callable

import numpy as np

from bayespatial.base.arrays import Array, Values, spans
from bayespatial.effects.base import Effects, Eliminated, Products, Sums
from bayespatial.operators.base import Operator, Projected
from bayespatial.terms.projection import Projection


def _between(projection: Projection, sums: Array, squares: Array) -> Array:
    """Z'D (D'D)^-1 D'Z, from D'Z and the columns' sums of squares."""
    lengths, every = np.sqrt(squares) + 1e-300, np.zeros((projection.size, sums.shape[1]))
    every[projection.kept] = sums / lengths
    return every.T @ projection.solve(every) * np.outer(lengths, lengths)


class _Pooled(Products):
    is_pooled = True

    def __init__(
        self, effects: Effects, gram: Array, cross: Array, log_ridge: Callable[[Array], Array]
    ) -> None:
        super().__init__(effects, gram)
        self._cross, self._log_ridge = cross, log_ridge

    def _pooled(self, values: Values, ridge: Array) -> Eliminated:
        raise NotImplementedError

    def eliminate(self, values: Values, ridge: Array, for_effects: bool = False) -> Eliminated:
        """Only draws of the effects need the sparse factor."""
        if not for_effects:
            return self._pooled(values, ridge)
        sums = Sums(self._cross, self.effects.entries())
        return self.effects.eliminate(self.at(values)[0], sums, values, ridge)


class OneGrouping(_Pooled):
    """Without a filter, random effects of one size shrink alike, and so do all fixed effects."""

    def __init__(
        self,
        effects: Effects,
        gram: Array,
        cross: Array,
        projection: Projection | None,
        log_ridge: Callable[[Array], Array],
    ) -> None:
        super().__init__(effects, gram, cross, log_ridge)
        sums = cross[0, 0]
        if projection:
            between = _between(projection, sums, gram[0].diagonal())[None]
            self._weights, self._counts = np.ones(1), np.array([effects.size])
        else:
            weights = effects.expanded[0].power(2).sum(axis=0)
            self._weights, self._counts = np.unique(weights, return_counts=True)
            sums = sums[np.argsort(weights, kind="stable")]
            between = np.array([sums[alike].T @ sums[alike] for alike in spans(self._counts)])
        self._between = between.reshape(len(between), -1)

    def _pooled(self, values: Values, ridge: Array) -> Eliminated:
        totals = self._weights + ridge
        taken = (1 / totals @ self._between).reshape(-1, *self.gram.shape[1:])
        log_ratio = self._log_ridge(ridge) - np.log(totals) @ self._counts / 2
        return Eliminated(self.gram - taken, log_ratio)


class ClosedProducts(_Pooled):
    """Fixed effects that the filter maps onto themselves. `plain_sums` are D' times each of the
    expanded Z, and `traces` give the filter's log-determinant on them."""

    def __init__(
        self,
        effects: Effects,
        gram: Array,
        cross: Array,
        projection: Projection,
        log_ridge: Callable[[Array], Array],
        plain_sums: Array,
        filter: Operator,
        traces: Projected,
    ) -> None:
        super().__init__(effects, gram, cross, log_ridge)
        members, width = len(plain_sums), gram.shape[-1]
        every = _between(projection, np.hstack([*plain_sums]), np.tile(gram[0].diagonal(), members))
        blocks, places = every.reshape(members, width, members, width), np.arange(members)
        between = effects.pairs.products(places, places, lambda i, j: blocks[i, :, j])
        self._between, self._filter, self._traces = np.array(between), filter, traces

    def _pooled(self, values: Values, ridge: Array) -> Eliminated:
        logdet = self._traces(values, self._filter.logdet(values)).sum(axis=1)
        gram = self.effects.pairs.at((self.gram - self._between)[:, None], values)
        gram = gram + ridge[:, :, None] * self._between[0]
        return Eliminated(gram, self._log_ridge(ridge) - logdet)
