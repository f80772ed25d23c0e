"""The robust covariance of a model's parameters, as a map of the textbook's.

Its meat is that of the clusters' scores plus the priors' precision, so that informative priors keep
their weight. No coefficient's variance is left below the textbook's. Points are a, and then what b
lies from its mean given a.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag, solve_triangular

from bayespatial.base.arrays import Array, Sparse, Values
from bayespatial.base.draws import take
from bayespatial.base.parallel import threaded
from bayespatial.equation.spec import Spec
from bayespatial.gaussian import clustered, recovery
from bayespatial.gaussian.covariance import Clusters
from bayespatial.gaussian.draw_map import Charts, LocalMap, Slot, gathered
from bayespatial.gaussian.linearised import Expansion, Linearised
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


def _cluster_of(members: Sparse, codes: Array) -> Array:
    """Of each column whose rows all lie in one, and -1 for the others."""
    cells, size = members.tocoo(), members.shape[1]
    least, most = np.full(size, len(codes)), np.full(size, -1)
    np.minimum.at(least, cells.col, codes[cells.row])
    np.maximum.at(most, cells.col, codes[cells.row])
    return np.where(least == most, most, -1)


@dataclass
class _Meat:
    """Under one partition. `clusters` is the effective number of them, for each linear b."""

    scores: Array
    clusters: Array
    allowance: float  # which `scores` have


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
        """Of each of b."""
        every = [r.slot(j) for r in self.spec.regressions for j in range(r.size)]
        return [every[j] for j in self.stack.order]

    @cached_property
    def _is_linear(self) -> Array:
        return np.array([not name.endswith("u") for name, _ in self._slots], dtype=bool)

    def _unfitted(self, codes: Array) -> Array:
        """What is left of each row's variance by the effects that span several clusters."""
        columns = self.spec.effects.expanded[0]
        spanning, squares = _cluster_of(columns, codes) < 0, columns.power(2)
        leverage = squares @ (spanning / (squares.sum(axis=0) + self.model.ridge))
        return np.maximum(1 - leverage, 0.25)

    def _meat(self, partition: Clusters, mix: Array, influence: Array) -> tuple[_Meat, Array]:
        """In units of b's own spread; and the part of a's columns that b's still fit."""
        model, (p, k) = self.model, (self.model.p, self.model.k)
        codes, kernel = partition.codes, partition.kernel
        every_score = np.zeros((0 if kernel is None else kernel.shape[0], k + p))
        of_priors, left = _cluster_of(model.members, codes), self._unfitted(codes)
        local = np.flatnonzero(of_priors >= 0)
        places = np.r_[np.arange(model.n_data), model.n_data + local]
        every = np.r_[np.tile(codes, len(self.spec.regressions)), of_priors[local]]
        kept, between = self.recentring.by_cluster(codes)
        endogenous, scales = self.recentring.endogenous, left**-0.5

        def of_some(task: tuple[Array, Array]) -> list[Array]:
            clusters, rows = task[0], places[task[1]]
            table = model.rows(rows.ravel(), mix).reshape(*rows.shape, -1)
            basis, of_outcome = table[..., k:-1], rows % model.n
            spread = endogenous[of_outcome] * (rows < model.n)[..., None]
            table[..., :k] -= spread
            errors = clustered.left_out(basis, table[..., -1])
            errors *= np.where(rows < model.n_data, scales[of_outcome], 1.0)
            scores = np.einsum("gic,gi->gc", table[..., :-1], errors)
            scores[:, :k] += kept[clusters]
            if kernel is not None:
                every_score[clusters] = scores
            flat = basis.reshape(rows.size, p)
            shares = ((flat @ influence) ** 2).reshape(*rows.shape, -1).sum(axis=1)
            moments = [shares.sum(axis=0), (shares**2).sum(axis=0)]
            return [
                scores.T @ scores,
                scores.sum(axis=0),
                spread.reshape(rows.size, k).T @ flat,
                *moments,
            ]

        parts = threaded(of_some, clustered.by_size(every, model.width))
        meat, total, fitted, *moments = next(parts)
        for part in parts:
            meat, total, fitted, *moments = map(np.add, (meat, total, fitted, *moments), part)
        meat -= np.outer(total, total) / len(kept)
        if kernel is not None:
            every_score -= total / len(kept)
            meat = clustered.repaired(every_score.T @ (kernel @ every_score))
        shrunk = left.mean() - self._edf / model.n
        meat[:k, :k] += between.T @ between / (2 * max(shrunk, 0.25))
        factor = clustered.overall_allowance(partition)
        others = np.delete(model.prior_rows, local, axis=0) @ mix[:, :-1]
        meat = factor * meat + others.T @ others
        return _Meat(meat, clustered.effective_clusters(*moments), factor), fitted

    @cached_property
    def _of_b(self) -> Array:
        """b's covariance given a."""
        return self.model.solve(np.eye(self.model.p))

    @cached_property
    def _edf(self) -> float:
        """Of the coefficients that are not groups' effects."""
        is_shared = self.model.members[:, : self.model.p].sum(axis=0) == 0
        return float((1 - self._point.precision * self._of_b.diagonal()) @ is_shared)

    def _by_other_units(self, which: Array) -> Array:
        """The variances of some b, if every unit's errors have the covariance over time of all."""
        model, rows = self.model, self.spec.rows
        mix = np.c_[np.eye(model.width, model.p) @ self._of_b[:, which], model.profiled[:, -1]]
        table = np.zeros((len(rows.periods), len(rows.units), mix.shape[1]))
        table[rows.period, rows.unit] = model.times(mix)[: model.n]
        errors, influence = table[..., -1], table[..., :-1].reshape(len(table), -1)
        root = np.linalg.qr(errors.T, "r") / np.sqrt(rows.n_units)
        return ((root @ influence) ** 2).reshape(-1, len(which)).sum(axis=0)

    def covariance(self, bread: Array, prior: Array) -> tuple[Array, Array]:
        """The textbook's and the robust one, given a's bread and the precision of its prior."""
        model, (p, k), linear = self.model, (self.model.p, self.model.k), self._is_linear
        whitening = solve_triangular(model.root, np.eye(p), lower=True).T if p else np.eye(0)
        residual = model.profiled @ np.r_[-self.recentring.move, 1.0]
        mix = np.c_[model.profiled[:, :-1], np.eye(model.width, p) @ whitening, residual]
        textbook = block_diag(self.textbook, self._of_b).reshape(k + p, k + p)
        functionals = np.eye(k + p)[np.r_[np.ones(k, dtype=bool), linear]]
        functionals[k:, :k] = model.profiled[:p, :-1][linear]

        def variances(covariance: Array) -> Array:
            return np.einsum("ij,ij->i", functionals @ covariance, functionals)

        robust, least = np.zeros(textbook.shape), variances(textbook)
        found = clustered.partitions(self._groupings, model.n)
        for sign, partition in found:
            meat, fitted = self._meat(partition, mix, whitening[linear].T)
            meat.scores[:k, :k] += prior
            breads = np.block([[bread, bread @ fitted], [np.zeros((p, k)), whitening]])
            robust += sign * (part := breads @ meat.scores @ breads.T)
            more = np.r_[np.ones(k), clustered.allowance(meat.clusters) / meat.allowance]
            least = np.maximum(least, variances(part) * more * (sign > 0))
        rows, few = self.spec.rows, np.flatnonzero(meat.clusters < _FEW)
        if len(few) and rows.n > rows.n_units == len(
            np.unique(rows.unit * rows.n + partition.codes)
        ):
            least[k + few] = np.maximum(
                least[k + few], self._by_other_units(np.flatnonzero(linear)[few])
            )
        robust = clustered.repaired(robust) if len(found) > 1 else robust
        return textbook, clustered.raised(robust, textbook, functionals, least)

    def local_map(self, bread: Array, prior: Array, shift: Array) -> LocalMap:
        """A cluster's own effect only follows the others, and nothing follows an intercept."""
        model, k, (textbook, robust) = self.model, self.model.k, self.covariance(bread, prior)
        codes = clustered.partitions(self._groupings, model.n)[0][1].codes
        is_local = _cluster_of(model.members, codes)[: model.p] >= 0
        is_intercept = np.array([name.endswith("Intercept") for name, _ in self._slots], bool)
        ranks = np.select([is_local, is_intercept, self._is_linear], [4, 3, 1], 2)
        order, size = np.argsort(np.r_[np.zeros(k), ranks], kind="stable"), k + (~is_local).sum()
        root, wider = np.linalg.cholesky(textbook[np.ix_(order, order)]), np.eye(len(order))
        inverse = solve_triangular(root, wider, lower=True)
        ratio = (inverse @ robust[np.ix_(order, order)] @ inverse.T)[:size, :size]
        wider[:size, :size] = np.linalg.cholesky(clustered.repaired(ratio) + 1e-9 * np.eye(size))
        change = np.empty(textbook.shape)
        change[np.ix_(order, order)] = (root @ wider @ inverse).T - np.eye(len(order))
        at_mode, moves = self._moves()
        b = gathered(at_mode, self._slots, np)[0] if model.p else np.zeros(0)
        centre = model.at.centre
        return LocalMap(self.charts, centre, self.textbook, shift, change, self._slots, b, moves)

    def _moves(self) -> tuple[Values, Values]:
        """A posterior's variables at the point, and their slopes in a and in b."""
        model, at, (p, k) = self.model, self.model.at, (self.model.p, self.model.k)
        sds = np.sqrt(self._of_b.diagonal())
        of_a = np.kron(model.profiled[:, :-1] * at.steps, [1, -1])
        changes = np.c_[np.zeros(model.width), of_a, np.eye(model.width, p) * sds].T
        drawn = np.c_[at.b + changes[:, :p], model.fitted[:, -1] - changes @ model.fitted.T]
        values = take(at.values, np.r_[: 2 * k + 1, [0] * p].astype(int))
        named = recovery.named(self.stack, values, drawn)
        wanted = {name for name, _ in self.charts.slots} | (named.keys() - values.keys())
        moves = {
            name: np.concatenate([at.slopes(v[: 2 * k + 1]), ((v[2 * k + 1 :] - v[0]).T / sds).T])
            for name, v in named.items()
            if name in wanted and not name.endswith(_UNMOVED)
        }
        return take(named, slice(1)), moves
