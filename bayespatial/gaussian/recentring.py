"""The scores of the sampled parameters a, less the pairs of errors that may be dependent."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from operator import call

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.base.parallel import threaded
from bayespatial.gaussian import quadratic
from bayespatial.gaussian.linearised import Expansion, Linearised
from bayespatial.gaussian.quadratic import Derivatives
from bayespatial.terms.projection import indicators

_LEAST_KEPT, _MOST_KEPT = 0.15, 2.0  # of the curvature; below the first, rows stand for clusters
_THREADED_ROWS = 20_000


class Recentring:
    """`expanded` gives the model at a move from its point, and `textbook` is a's covariance.

    Parameters that are `spatial` lose the pairs within a cluster, and others each row's own.
    """

    def __init__(
        self,
        model: Linearised,
        expanded: Callable[[Array], Expansion],
        textbook: Array,
        groupings: Sequence[Array],
        spatial: Array,
    ) -> None:
        self.model, self._expanded, self._textbook = model, expanded, textbook
        self._rows, self.move = np.arange(model.n), np.zeros(model.k)
        self._clusters = groupings[0] if len(groupings) == 1 else self._rows
        self._derivatives = self._first = Derivatives(model.spec, model.at)
        self._moving, self._sums = self._first.moving, dict[int, Array]()
        self._is_wide = spatial[self._moving] & (len(groupings) == 1)
        self.excess, self.slope = np.zeros(model.k), np.zeros((model.k, model.k))
        self._count, self._probes = (
            quadratic.probe_count(model.spec, model.at.point),
            dict[int, Array](),
        )
        if len(self._moving):
            self._settle()

    @cached_property
    def _columns(self) -> Array:
        return self.model.times(self.model.profiled)[: self.model.n]

    @cached_property
    def _keys(self) -> Array:
        z = self.model.spec.z - self.model.spec.offset()
        return z + 1e-6 * z.std() * self._columns[:, -1]

    def _errors(self, move: Array) -> tuple[Array, Array]:
        """The slope of the log density in each innovation, and the innovations."""
        residual, roots = self._columns @ np.r_[-move, 1.0], self.model.roots
        return residual * roots, residual / roots - self.model.at.working[1]

    def _by_level(self, within: Callable[[Array], Array]) -> Array:
        """Of a function of the clusters, each parameter's column at its own."""
        if self._is_wide.all() or not self._is_wide.any():
            return within(self._clusters if self._is_wide[0] else self._rows)
        return np.where(self._is_wide, within(self._clusters), within(self._rows))

    def _within(self, derivatives: Derivatives, move: Array, codes: Array) -> Array:
        pull, errors = self._errors(move)
        if id(codes) not in self._probes:
            self._probes[id(codes)] = quadratic.probes_of(codes, self._keys, self._count)
        return derivatives.within(codes, self._probes[id(codes)], pull[:, None], errors[:, None])

    def _within_here(self, codes: Array) -> Array:
        if id(codes) not in self._sums:
            self._sums[id(codes)] = self._within(self._derivatives, self.move, codes)
        return self._sums[id(codes)]

    def _of_fitting(self) -> Array:
        """What the excess lacks under alike errors, since the residuals are smaller than those."""
        model, spec, count = self.model, self.model.spec, self._count
        is_spread = self._is_wide.any() and self._clusters.max() + 1 < spec.rows.n_units
        if (model.p + spec.effects.size) ** 2 * (100 if is_spread else 10) < model.n:
            return np.zeros(len(self._moving))
        noise = quadratic.signs(self._keys, count, seed=1)
        fitted, roots = model.hat(noise), model.roots[:, None]

        def within(codes: Array) -> Array:
            probes = quadratic.signs(np.bincount(codes, self._keys), count)[codes] / np.sqrt(count)
            return self._first.within(codes, probes, noise * roots, fitted / roots)

        return (
            self._by_level(within).sum(axis=0) - self._first.mean * (noise * fitted).sum() / count
        )

    def _excess(self, derivatives: Derivatives, move: Array, within: Array) -> Array:
        """At the variance that suits the move."""
        first, now = (np.dot(*self._errors(x)) for x in (0 * move, move))
        out = np.zeros(self.model.k)
        out[self._moving] = first * (within.sum(axis=0) / now - derivatives.mean) + self._null
        return out

    def _elsewhere(self, move: Array) -> Array:
        found = Derivatives(self.model.spec, self._expanded(move))
        return self._excess(found, move, self._by_level(lambda c: self._within(found, move, c)))

    def move_to(self, move: Array) -> Array:
        """Take the excess and the scores there. The slope stays."""
        if move is not self.move:
            self.move, self._sums = move, {}
            self._derivatives = Derivatives(self.model.spec, self._expanded(move))
        self.excess = self._excess(self._derivatives, move, self._by_level(self._within_here))
        return self.excess

    def _settle(self) -> None:
        model, sds = self.model, np.sqrt(self._textbook.diagonal())
        self._null, _ = self._of_fitting(), self._keys  # which the threads then share
        steps = np.diag(-np.clip(sds / 2, 0.02, 0.05) * np.where(model.at.centre < 0, -1, 1))
        tasks = [partial(self.move_to, self.move)]
        tasks += [partial(self._elsewhere, steps[k]) for k in self._moving]
        found = list((threaded if model.n > _THREADED_ROWS else map)(call, tasks))
        for k, elsewhere in zip(self._moving, found[1:]):
            self.slope[:, k] = (elsewhere - self.excess) / steps[k, k]
        kept = 1 + (self._textbook @ self.slope).diagonal()[self._moving]
        if (is_lost := self._is_wide & (kept < _LEAST_KEPT)).any():  # the links lie within clusters
            self._is_wide &= ~is_lost
            self._settle()

    def bread(self, covariance: Array) -> Array:
        """Takes the recentred scores to a's error, given the textbook's covariance."""
        root = np.linalg.cholesky(covariance)
        kept = np.eye(len(root)) + root.T @ self.slope @ root
        values, axes = np.linalg.eigh((kept + kept.T) / 2)
        values = np.clip(values, _LEAST_KEPT, _MOST_KEPT)
        return root @ np.linalg.solve((axes * values) @ axes.T + (kept - kept.T) / 2, root.T)

    @cached_property
    def _spread(self) -> tuple[Array, Array]:
        """Gamma e, and each row's part in every pair that it is in."""
        pull, errors = self._errors(self.move)
        tasks = [lambda: np.hstack(self._derivatives.times(errors[:, None]))]
        tasks += [partial(self._derivatives.transposed_times, pull)]
        spread, back = (threaded if self.model.n > _THREADED_ROWS else map)(call, tasks)
        return spread, pull[:, None] * spread + errors[:, None] * back

    @cached_property
    def endogenous(self) -> Array:
        """What the errors themselves add to a's columns, as the outcome's rows by a."""
        out = np.zeros((self.model.n, self.model.k))
        if len(self._moving):
            columns = self._spread[0] * self.model.roots[:, None]
            out[:, self._moving] = self.model.beyond_effects(columns)
        return out

    def by_cluster(self, codes: Array) -> tuple[Array, Array]:
        """Clusters by a: the pairs within each that the scores keep, and those with other ones."""
        out = np.zeros((2, codes.max() + 1, self.model.k))
        if len(self._moving):
            codes = next(
                (c for c in (self._rows, self._clusters) if np.array_equal(c, codes)), codes
            )
            summing, within = indicators(codes, out.shape[1]).T, self._within_here(codes)
            out[0][:, self._moving] = summing @ (within - self._by_level(self._within_here))
            between = self._spread[1] - 2 * within
            # What the fit takes out of all the rows leaves each pair a small mean.
            out[1][:, self._moving] = summing @ (between - between.mean(axis=0))
        return out[0], out[1]
