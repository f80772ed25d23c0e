"""Chains over a latent z and the parameters, which advance side by side.

A step sweeps over z, moves the hyperparameters given z with the coefficients integrated out, and
draws the coefficients. For small counts it then moves all of them again, with z in tow.
"""

from collections.abc import Callable
from itertools import cycle

import numpy as np

from bayespatial.base.arrays import Array, Values
from bayespatial.base.draws import take
from bayespatial.gaussian.base import STANDARD
from bayespatial.gaussian.collapsed import Factored
from bayespatial.gaussian.conditional import Operator
from bayespatial.gaussian.latent import CHAIN, GivenLatent
from bayespatial.gaussian.uncentred import Placed, Uncentred
from bayespatial.samplers import sites
from bayespatial.samplers.ensemble import POINTS, WEIGHT, Steps, Stock, around_standard, picked

# Towing pays below this share of z's precision from its count. With many units it costs ten steps.
_WELL_SEEN, _SEEN_ENOUGH, _MANY_UNITS = 0.6, 0.15, 2000
_COSTLY_RIVALS, _WELL_HIT = 5, 0.15


class Chains:
    """`prior` gives the values and their log prior density at rows of unconstrained points.

    `points` and `drawn`, the coefficients, have a row for each chain, and `z` a column.
    """

    def __init__(
        self,
        likelihood: GivenLatent,
        uncentred: Uncentred | None,
        prior: Callable[[Array], tuple[Values, Array]],
        points: Array,
        widest: Array,
        are_smoothing: Array,
        rng: np.random.Generator,
    ) -> None:
        self._likelihood, self._uncentred, self._prior, self._rng = (
            likelihood,
            uncentred,
            prior,
            rng,
        )
        self.spec = spec = likelihood.spec
        self.points, self._chains = points, np.arange(len(points))
        self._given_z, self._with_z = Steps(widest), Steps(widest)
        taus = np.flatnonzero(are_smoothing)
        self._main = np.flatnonzero(~are_smoothing)
        self._taus = cycle([taus[j : j + 2] for j in range(0, len(taus), 2)] or [taus])
        self._is_towing, self.reach = False, 2.0
        # A second sweep gains rho a third more effective draws, and with few units costs less.
        self._sweeps = 2 if spec.dependence and spec.n <= _MANY_UNITS else 1
        self._stock: Stock | None = None
        self._operator = Operator(spec, spec.n, spec.dependence, [])
        matrices = self._operator.transposed
        self._links = matrices.pattern.indptr, matrices.pattern.indices
        self._members = matrices.values.T.toarray(order="C")
        exposure = np.array(spec.exposure() if spec.family.is_count else [])
        self._sites = *(np.array(own, float) for own in spec.family.sites(spec.y)), exposure
        self.z = np.repeat(spec.z[:, None], len(points), axis=1)
        self._sums, self._summed = np.zeros((2, spec.n)), 0
        likelihood.condition_on(self.z)
        self.values = self._at(points[None])[0]
        self._draw(None)

    def _at(self, points: Array) -> tuple[Values, Array]:
        """For points by chains, flattened."""
        values, prior = self._prior(points.reshape(len(points) * len(self._chains), -1))
        chain = np.tile(self._chains, len(points))
        return self._likelihood.completed(values | {CHAIN: chain}), prior

    def _centred(self, points: Array) -> tuple[Array, Values, Factored]:
        values, prior = self._at(points)
        factored = self._likelihood.factored(values)
        density = prior + self._likelihood.density(values, factored)
        return density.reshape(len(points), -1), values, factored

    def _towed(self, points: Array, held: Values) -> tuple[Array, Values, Placed]:
        assert self._uncentred is not None
        values, prior = self._at(points)
        values |= take(held, values[CHAIN])
        placed = self._uncentred.placed(values)
        return (prior + placed.log_density).reshape(len(points), -1), values, placed

    def _rows(self, density: Array, places: Array) -> Array:
        return picked(density, places, self._rng) * len(self._chains) + self._chains

    def _draw(self, factored: Factored | None) -> None:
        factored = factored or self._likelihood.factored(self.values)
        self.drawn, self._innovations = self._likelihood.draw(self.values, factored, self._rng)

    def step(self) -> None:
        entries = self._operator.weights(self.values) @ self._members
        state, sigma = (self.z, self._innovations), np.ascontiguousarray(self.values["sigma"])
        for _ in range(self._sweeps):
            sites.sweep(*self._links, entries, sigma, *self._sites, *state, self._rng)
        self._likelihood.condition_on(self.z)
        if self._stock:
            self._from_stock(self._stock)
            return
        blocks, factored = [own for own in (next(self._taus), self._main) if len(own)], None
        for which in blocks:
            points, places = self._given_z.around(self.points, which, self.reach, self._rng)
            density, values, every = self._centred(points)
            rows = self._rows(density, places)
            self.points, self.values = points.reshape(density.size, -1)[rows], take(values, rows)
            factored = every.taken(rows)
        self._draw(factored)
        if self._is_towing:
            self._tow(blocks)

    def _from_stock(self, stock: Stock) -> None:
        values, chains = stock.rivals(self._rng), len(self._chains)
        factored = self._likelihood.factored(values)
        density = values[WEIGHT] + self._likelihood.density(values, factored)
        places = values[POINTS][:, self._rng.integers(self.points.shape[1])]
        rows = self._rows(density.reshape(-1, chains), places.reshape(-1, chains))
        self.values = take(values, rows)
        self.points = self.values[POINTS]
        stock.move_to(self.values)
        self._draw(factored.taken(rows))

    def stock_up(self, visited: Array) -> None:
        """Where so few hyperparameters vary so little that a proposal for them all will hit."""
        is_simple = 0 < self.points.shape[1] == len(self._main) and not self._is_towing
        if (
            is_simple
            and np.prod(np.minimum(self._given_z.sizes / visited.std(axis=0), 1) * 0.8) > _WELL_HIT
        ):
            self._stock = Stock(self._at, visited, self.points)

    def _held(self) -> Values:
        assert self._uncentred is not None
        return self._uncentred.coordinates(self.values, self.drawn, self._innovations.T)

    def _tow(self, blocks: list[Array]) -> None:
        assert self._uncentred is not None
        held = self._held()
        for which in blocks:
            points, places = self._with_z.around(self.points, which, self.reach, self._rng)
            if self.spec.n > _MANY_UNITS:
                points, places = points[:_COSTLY_RIVALS], places[:_COSTLY_RIVALS]
            density, values, _ = self._towed(points, held)
            rows = self._rows(density, places)
            self.points, self.values = points.reshape(density.size, -1)[rows], take(values, rows)
        rivals = around_standard(held[STANDARD], _COSTLY_RIVALS, self._rng)
        values = take(self.values, np.tile(self._chains, len(rivals)))
        values[STANDARD] = rivals.reshape(len(values[CHAIN]), -1)
        density, z, innovations = self._uncentred.placed(values)
        density = density.reshape(len(rivals), -1)
        rows, moved = self._rows(density, self._rng.random(density.shape)), np.isfinite(density[0])
        self.drawn[moved] = self._uncentred.coefficients(take(values, rows))[moved]
        self.z[:, moved], self._innovations[:, moved] = z[rows[moved]].T, innovations[rows[moved]].T

    def spread(self) -> Array:
        """Of each coordinate: between the chains, and given everything else."""
        return self.points.std(axis=0) + self._given_z.sizes

    def watch(self) -> None:
        """Count the present state towards the next `adapt`."""
        if self._uncentred:
            rates = np.exp(self.z + self.spec.exposure()[:, None])
            self._sums += self.z.mean(axis=1), rates.mean(axis=1)
            self._summed += 1

    def adapt(self, trusts: list[float]) -> None:
        """Only before any draw is kept. Steps are learned once for each degree of trust."""
        self._stock = None
        self._likelihood.condition_on(self.z)
        self.values = self._at(self.points[None])[0]  # an emulator of the lag may have learned
        self._draw(None)
        for trust in trusts if self.points.size else []:
            self._given_z.learn(lambda points: self._centred(points)[0], self.points, trust)
        if not (self._uncentred and self._summed):
            return
        z, rates = self._sums / self._summed
        self._sums[:], self._summed, rates = 0.0, 0, np.maximum(rates, 1e-8)
        typical = self._at(np.repeat(self.points.mean(axis=0)[None, None], len(self.points), 1))[0]
        seen = typical["sigma"][0] ** 2 * rates
        enough = _SEEN_ENOUGH if self.spec.n > _MANY_UNITS else _WELL_SEEN
        was_towing, self._is_towing = self._is_towing, np.mean(seen / (1 + seen)) < enough
        if self._is_towing:
            self._uncentred.settle_on(z, rates, take(typical, slice(1)))
            held = self._held()
            for trust in trusts if was_towing else [1.0] * 3:
                self._with_z.learn(lambda points: self._towed(points, held)[0], self.points, trust)

    def noise_like(self) -> float:
        """The sd of normal observations that would say as much as the outcomes do."""
        spec, means = self.spec, (self.z - self._innovations).T + self.spec.exposure()
        return (
            max(spec.family.information(spec.y, means, self.values["sigma"][:, None]), 1e-300)
            ** -0.5
        )
