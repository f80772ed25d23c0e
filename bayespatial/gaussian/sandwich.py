"""The robust covariance of a model's parameters, as a map of the textbook's.

Its meat is that of the clusters' scores plus the priors' precision, so that informative priors keep
their weight. No coefficient's variance is left below the textbook's. Points are a, and then what b
lies from its mean given a.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from bayespatial.base.arrays import Array, Values
from bayespatial.base.draws import take
from bayespatial.equation.spec import Spec
from bayespatial.gaussian import clustered, recovery
from bayespatial.gaussian.covariance import Clusters, mapped
from bayespatial.gaussian.draw_map import Charts, LocalMap, Slot, gathered
from bayespatial.gaussian.informative import NOTABLE, InformativePriors
from bayespatial.gaussian.linearised import Expansion, Linearised
from bayespatial.gaussian.meat import cluster_of, meat_of
from bayespatial.gaussian.recentring import Recentring
from bayespatial.gaussian.stack import Stack
from bayespatial.priors.parameter import Parameter

_FEW = 4  # effective clusters, below which a panel's other units stand in for them
_UNMOVED = ("u_unit", "fe_contrast")  # a graph's free variables, which no result reads


def mapped_parameters(spec: Spec) -> list[Parameter]:
    """Those of the sampled ones that bear on an effect."""
    names = {r.sampled_name(j) for r in spec.regressions for j in r.sampled}
    names |= {p.name for p in (spec.control, *(stage.earlier for stage in spec.stages)) if p}
    names |= {p.name for p in (*spec.lag.parameters, *spec.filter.parameters) if p.is_mapped}
    return [p for p in spec.parameters if p.name in names]


def slots_of(stack: Stack) -> list[Slot]:
    """Of each of b."""
    every = [r.slot(j) for r in stack.spec.regressions for j in range(r.size)]
    return [every[j] for j in stack.order]


def means_of(stack: Stack) -> Array:
    """The rows of weights on b whose sums results report."""
    stages = sum(regression.size for regression in stack.spec.regressions[1:])
    return np.pad(stack.spec.main.averages, ((0, 0), (0, stages)))[:, stack.order]


def change_between(textbook: Array, robust: Array, order: Array, size: int) -> Array:
    """A `LocalMap`'s. Each follows those before it in the order, and the first `size` stretch."""
    root, wider = np.linalg.cholesky(textbook[np.ix_(order, order)]), np.eye(len(order))
    inverse = solve_triangular(root, wider, lower=True)
    ratio = (inverse @ robust[np.ix_(order, order)] @ inverse.T)[:size, :size]
    wider[:size, :size] = np.linalg.cholesky(clustered.repaired(ratio) + 1e-9 * np.eye(size))
    change = np.empty(textbook.shape)
    change[np.ix_(order, order)] = (root @ wider @ inverse).T - np.eye(len(order))
    return change


def moves_of(
    stack: Stack, charts: Charts, values: Values, drawn: Array, steps: Array, sds: Array
) -> tuple[Values, Values]:
    """A posterior's variables at a point, and their slopes in a and in b.

    The draws are the point, each a plus and then less its step, and each b plus its sd.
    """
    named, last = recovery.named(stack, values, drawn), 2 * charts.size + 1
    wanted = {name for name, _ in charts.slots} | (named.keys() - values.keys())
    moves = {
        name: np.concatenate(
            [((v[1:last:2] - v[2:last:2]).T / (2 * steps)).T, ((v[last:] - v[0]).T / sds).T]
        )
        for name, v in named.items()
        if name in wanted and not name.endswith(_UNMOVED)
    }
    return take(named, slice(1)), moves


class Sandwich:
    """`complete` completes a sampler's values, and `textbook` is a's covariance on the real line.

    `recentring` may be moved before the map is asked for.
    """

    def __init__(
        self,
        stack: Stack,
        charts: Charts,
        point: Expansion,
        complete: Callable[[Values], Values],
        textbook: Array,
        groupings: Sequence[Clusters],
    ) -> None:
        self.stack, self.spec, self.charts, self._complete = stack, stack.spec, charts, complete
        self._point, self.textbook, self._groupings = point, textbook, groupings
        self._steps = 1e-4 * np.minimum(np.sqrt(textbook.diagonal()) * 100, 1)
        self.model = Linearised(stack, self._expanded(np.zeros(charts.size)))
        spatial = {a.name for a in self.spec.autoregressions if a.weights}
        spatial |= {p.name for p in self.spec.lag.parameters}
        are_spatial = [c.parameter.name in spatial for c in charts.charts for _ in range(c.size)]
        is_spatial = np.array(are_spatial, dtype=bool) & (self.spec.lag.depth == 0)
        plain = [grouping.codes for grouping in groupings if grouping.kernel is None]
        self.recentring = Recentring(self.model, self._expanded, textbook, plain, is_spatial)

    def _expanded(self, move: Array) -> Expansion:
        centre = self.charts.read(self._point.values) + move
        around = np.kron(np.diag(self._steps), [[1], [-1]])
        values = self.charts.written(self._point.values, centre + np.vstack([0 * move, around]))
        return replace(self._point, values=self._complete(values), centre=centre, steps=self._steps)

    @cached_property
    def _slots(self) -> list[Slot]:
        return slots_of(self.stack)

    @cached_property
    def _is_linear(self) -> Array:
        return np.array([not name.endswith("u") for name, _ in self._slots], dtype=bool)

    @cached_property
    def _is_slope(self) -> Array:
        """Which of b are the one coefficient of their terms, and no intercept."""
        regressions = self.spec.regressions
        sizes = [len(np.r_[p.coefficients]) for r in regressions for p in r.parts]
        is_intercept = np.array([name.endswith("Intercept") for name, _ in self._slots], bool)
        return (np.repeat(sizes, np.array(sizes, int)) == 1)[self.stack.order] & ~is_intercept

    @cached_property
    def _of_b(self) -> Array:
        """The rows that give each linear b, and then the means of b that results report."""
        return np.vstack([np.eye(self.model.p)[self._is_linear], means_of(self.stack)])

    def _by_other_units(self, of_b: Array) -> Array:
        """Variances, if every unit's errors have the covariance over time of all."""
        model, rows = self.model, self.spec.rows
        mix = np.c_[np.eye(model.width, model.p) @ model.covariance @ of_b.T, model.profiled[:, -1]]
        table = np.zeros((len(rows.periods), len(rows.units), mix.shape[1]))
        table[rows.period, rows.unit] = model.times(mix)[: model.n]
        errors, influence = table[..., -1], table[..., :-1].reshape(len(table), -1)
        root = np.linalg.qr(errors.T, "r") / np.sqrt(rows.n_units)
        return ((root @ influence) ** 2).reshape(-1, len(of_b)).sum(axis=0)

    @cached_property
    def _joint(self) -> Array:
        """The textbook's covariance."""
        size = self.model.k + self.model.p
        return block_diag(self.textbook, self.model.covariance).reshape(size, size)

    @cached_property
    def _reported(self) -> Array:
        """The rows that give each of a, and each of `_of_b`."""
        follows = self._of_b @ self.model.profiled[: self.model.p, :-1]
        return np.vstack([np.eye(self.model.k, len(self._joint)), np.c_[follows, self._of_b]])

    def _variances(self, covariance: Array) -> Array:
        return np.einsum("ij,ij->i", self._reported @ covariance, self._reported)

    def _informative(self, prior: Array, slope: Array) -> tuple[InformativePriors, Array]:
        """With which of the reported they are on. A range is no such prior."""
        at, linear, charts = self.model.at, self._is_linear, self.charts.charts
        families = [c.parameter.priors[c.index[0]].family for c in charts for _ in range(c.size)]
        has_bell = ~np.isin(families, ["Uniform", "Dirichlet"])
        precision = np.r_[prior.diagonal() * has_bell, at.precision[linear]]
        slopes = np.r_[slope, (at.precision * (at.prior_mean - at.b))[linear]]
        which = np.flatnonzero(precision * self._variances(self._joint)[: len(precision)] > NOTABLE)
        roots = np.sqrt(precision[which])
        rows = roots[:, None] * self._reported[which]
        return InformativePriors(rows, slopes[which] / roots, self._joint), which

    def _robust(
        self, bread: Array, prior: Array, slope: Array, shift: Array
    ) -> tuple[Array, Array]:
        """The mean, from the mode, and the covariance."""
        model, (p, k), linear = self.model, (self.model.p, self.model.k), self._is_linear
        priors, informed = self._informative(prior, slope)
        stretch, is_vague = priors.stretch, ~np.isin(np.arange(k), informed)
        of_b, of_a = np.eye(model.width, p), model.profiled[:, :-1]
        whitening = solve_triangular(model.root, np.eye(p), lower=True).T if p else np.eye(0)
        move = priors.move + np.pad(self.recentring.move, (0, p))
        mix = np.c_[of_a, of_b @ whitening, model.profiled[:, -1] - np.c_[of_a, of_b] @ move]
        textbook, left_out = (
            stretch @ self._joint,
            np.flatnonzero(linear)[informed[informed >= k] - k],
        )
        robust, least = np.zeros(textbook.shape), self._variances(textbook)
        found = clustered.partitions(self._groupings, model.n)
        for sign, partition in found:
            meat = meat_of(self.recentring, partition, mix, (self._of_b @ whitening).T, left_out)
            meat.variance[:k, :k] += prior * np.outer(is_vague, is_vague)
            breads = np.block([[bread, bread @ meat.fitted], [np.zeros((p, k)), whitening]])
            robust += sign * (part := mapped(stretch @ breads, meat.variance))
            least = np.maximum(least, self._variances(part) * meat.more * (sign > 0))
        # A mean may span many clusters, each of which fits its own coefficient without a residual.
        is_mean = np.arange(len(self._of_b)) >= linear.sum()
        rows, few = self.spec.rows, np.flatnonzero((meat.clusters < _FEW) | is_mean)
        if len(few) and rows.n > rows.n_units == len(
            np.unique(rows.unit * rows.n + partition.codes)
        ):
            by_others = self._by_other_units(self._of_b[few])
            least[k + few] = np.maximum(least[k + few], by_others)
        robust = clustered.repaired(robust) if len(found) > 1 else robust
        # Dummies come second and leave the rest alone, so that no coding of them moves a slope.
        is_slope = np.pad(self._is_slope[linear], (0, is_mean.sum())) & (meat.clusters >= _FEW)
        is_first = np.r_[np.ones(k, dtype=bool), is_slope | is_mean]
        robust = clustered.raised_in_turn(robust, textbook, self._reported, least, is_first)
        return priors.restored(np.pad(shift, (0, p)), robust)

    def local_map(self, bread: Array, prior: Array, slope: Array, shift: Array) -> LocalMap:
        """From a's bread, its log prior's curvature and slope, and what recentring adds to it.

        A cluster's own effect only follows the others, and nothing follows an intercept.
        """
        model, k, textbook = self.model, self.model.k, self._joint
        shift, robust = self._robust(bread, prior, slope, shift)
        codes = clustered.partitions(self._groupings, model.n)[0][1].codes
        is_local = cluster_of(model.members, codes)[: model.p] >= 0
        is_intercept = np.array([name.endswith("Intercept") for name, _ in self._slots], bool)
        ranks = np.select([is_local, is_intercept, self._is_slope], [4, 3, 1], 2)
        order, size = np.argsort(np.r_[np.zeros(k), ranks], kind="stable"), k + (~is_local).sum()
        change = change_between(textbook, robust, order, size)
        at_mode, moves = self._moves()
        b = gathered(at_mode, self._slots, np)[0] if model.p else np.zeros(0)
        centre = model.at.centre
        return LocalMap(self.charts, centre, self.textbook, shift, change, self._slots, b, moves)

    def _moves(self) -> tuple[Values, Values]:
        """A posterior's variables at the point, and their slopes in a and in b."""
        model, at, (p, k) = self.model, self.model.at, (self.model.p, self.model.k)
        sds = np.sqrt(model.covariance.diagonal())
        of_a = np.kron(model.profiled[:, :-1] * at.steps, [1, -1])
        changes = np.c_[np.zeros(model.width), of_a, np.eye(model.width, p) * sds].T
        drawn = np.c_[at.b + changes[:, :p], model.fitted[:, -1] - changes @ model.fitted.T]
        values = take(at.values, np.r_[: 2 * k + 1, [0] * p].astype(int))
        return moves_of(self.stack, self.charts, values, drawn, at.steps, sds)
