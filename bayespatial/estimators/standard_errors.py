"""Which errors an estimate's intervals allow for, and the covariances of a linear estimate then.

The conventional covariance is what other software prints. The calibrated one is behind intervals
and draws, and covers also where few clusters, or few rows, carry a coefficient.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError
from bayespatial.equation.clusters import TEXTBOOK, described
from bayespatial.gaussian import clustered
from bayespatial.gaussian.covariance import Clusters, homoskedastic, mapped
from bayespatial.terms.projection import Projection, indicators

_ALONE = 1.5  # effective clusters that are in effect one, whose residuals then say nothing


def is_nested(groups: Array, clusters: Array) -> bool:
    """Whether every group lies within one cluster."""
    cluster_of = np.zeros(groups.max() + 1, dtype=int)
    cluster_of[groups] = clusters
    return bool((cluster_of[groups] == clusters).all())


def intervals_of(facts: Mapping[str, str]) -> str:
    """Which intervals an estimate has. One that a release saved may name only its errors."""
    if "intervals" in facts:
        return facts["intervals"]
    errors = facts.get("standard errors", "")
    if errors.startswith(("clustered", "Conley", "bootstrap of whole groups")):
        return errors
    if ", by " in errors:
        return f"clustered{errors[errors.index(', by ') + 1 :]}"
    is_robust = errors.startswith(("robust", "pairs")) or "wild" in errors
    return described([]) if is_robust else TEXTBOOK


@dataclass(frozen=True)
class Errors:
    """Of n rows. Robust ones without `groupings` are independent, each of its own variance.

    An estimate is influence @ y. A system's y holds one equation's rows after another's.
    """

    n: int
    description: str = TEXTBOOK
    groupings: list[Clusters] = field(default_factory=list)
    absorbed: Projection | None = None
    periods: Array | None = None  # of the rows, where the clusters are a panel's units
    is_calibrated: bool = True
    means: Array | None = None  # of the last estimates, which results report in their place

    @property
    def is_robust(self) -> bool:
        return self.description != TEXTBOOK

    @property
    def codes(self) -> Array:
        """Each row's cluster in the first grouping."""
        return self.groupings[0].codes if self.groupings else np.arange(self.n)

    @property
    def n_clusters(self) -> int:
        return min((int(g.codes.max()) + 1 for g in self.groupings), default=self.n)

    @property
    def widening(self) -> float:
        """The factor for few clusters on a variance from plain residuals, as a bootstrap's is."""
        if not self.groupings:
            return 1.0
        size = self.n_clusters
        return (size / (size - 1)) ** 2 * clustered.overall_allowance(self.groupings[0])

    def at_least_whites(self) -> "Errors":
        """For an estimator whose textbook form allows for unequal variances already."""
        return (
            self
            if self.is_robust
            else replace(self, description=described([]), is_calibrated=False)
        )

    def unfitted(self, codes: Array) -> Array:
        """What is left of each row's variance by the absorbed effects that span clusters."""
        terms = zip(self.absorbed.codes, self.absorbed.entries) if self.absorbed else []
        leverage = sum(v**2 / np.bincount(c)[c] for c, v in terms if not is_nested(c, codes))
        return np.maximum(np.ones(self.n) - leverage, 0.25)

    @property
    def _rank(self) -> int:
        return self.absorbed.rank if self.absorbed else 0

    @cached_property
    def _nested_rank(self) -> int:
        """Of the effects that lie within one grouping's clusters, beyond a constant."""
        terms = list(zip(self.absorbed.codes, self.absorbed.slopes)) if self.absorbed else []
        nested = ([t for t in terms if is_nested(t[0], g.codes)] for g in self.groupings)
        return max((Projection(*zip(*some)).rank - 1 for some in nested if some), default=0)

    @property
    def _has_kernel(self) -> bool:
        return any(grouping.kernel is not None for grouping in self.groupings)

    def _by_row(self, influence: Array, residuals: Array) -> Array:
        return (influence * residuals).reshape(len(influence), -1, self.n).sum(axis=1).T

    def plain(self, influence: Array, residuals: Array) -> Array:
        """The sandwich with no factor for the coefficients or for few clusters."""
        if not self.is_robust:
            return homoskedastic(influence, residuals @ residuals / (self.n - self._rank))
        scores = self._by_row(influence, residuals)
        if not self.groupings:
            return self.n / (self.n - self._rank) * scores.T @ scores
        parts = clustered.partitions(self.groupings, self.n)
        total = np.sum([sign * partition.meat(scores) for sign, partition in parts], axis=0)
        return clustered.repaired(total) if len(parts) > 1 or self._has_kernel else total

    def _check_kernel(self, influence: Array, residuals: Array) -> None:
        if (self.groupings[0].meat(self._by_row(influence, residuals)).diagonal() < 0).any():
            raise BayespatialError("This kernel gives a negative variance. Pass a smaller cutoff=.")

    def conventional(self, influence: Array, residuals: Array, sizes: Array | float) -> Array:
        """With Stata's factor for clusters, given the size of each coefficient's equation.

        Absorbed effects that lie within the clusters cost nothing.
        """
        covariance = self.plain(influence, residuals)
        if not self.groupings or self._has_kernel:
            return covariance
        left = np.maximum(self.n - sizes - self._rank + self._nested_rank, 1)
        factor = self.n_clusters / (self.n_clusters - 1) * (self.n - 1) / left
        return covariance * np.sqrt(np.outer(factor, factor))

    def covariances(
        self, influence: Array, residuals: Array, basis: Array, sizes: Array | None = None
    ) -> tuple[Array, Array]:
        """The conventional one and the calibrated one, which under a kernel are one matrix.

        `basis` is an orthonormal one of the regressors, or of what instruments fit of them.
        """
        if self._has_kernel and not self.is_calibrated:
            self._check_kernel(influence, residuals)
        usual = self.conventional(influence, residuals, basis.shape[1] if sizes is None else sizes)
        if not (self.is_robust and self.is_calibrated):
            return usual, usual
        spreads = np.sqrt((residuals.reshape(-1, self.n) ** 2).mean(axis=1))
        scaled = influence * np.repeat(spreads, self.n)
        reported, is_first = clustered.with_means(len(usual), self.means)
        is_mean, weighted = np.arange(len(reported)) >= len(usual), reported @ scaled
        total, least = np.zeros(usual.shape), mapped(reported, usual).diagonal()
        for sign, partition in clustered.partitions(self.groupings, self.n):
            scores = self._by_row(influence, self._left_out(partition.codes, basis, residuals))
            part = clustered.repaired(partition.meat(scores))
            overall = clustered.overall_allowance(partition)
            total += sign * overall * part
            if sign < 0:
                continue
            members = indicators(partition.codes, partition.codes.max() + 1)
            shares = members.T @ self._by_row(weighted, weighted)
            shares /= shares.sum(axis=0) + 1e-300
            effective = clustered.effective_clusters(1 + 0 * least, (shares**2).sum(axis=0))
            allowances = np.maximum(clustered.allowance(effective), overall)
            least = np.maximum(least, mapped(reported, part).diagonal() * allowances)
            if len(alone := np.flatnonzero((effective < _ALONE) | is_mean)):
                by_others = self._by_others(partition.codes, reported[alone] @ influence, residuals)
                least[alone] = np.maximum(least[alone], by_others)
        textbook, total = scaled @ scaled.T, clustered.repaired(total)
        if (varies := mapped(reported, textbook).diagonal() > 0).any():
            wanted = reported[varies], least[varies], is_first[varies]
            total = clustered.raised_in_turn(total, textbook, *wanted)
        return (total, total) if self._has_kernel else (usual, total)

    def _left_out(self, codes: Array, basis: Array, residuals: Array) -> Array:
        out, equations = residuals.copy(), len(residuals) // self.n
        if basis.shape[1]:
            apart = (codes + (codes.max() + 1) * np.arange(equations)[:, None]).ravel()
            for _, rows in clustered.by_size(apart, basis.shape[1]):
                out[rows] = clustered.left_out(basis[rows], residuals[rows])
        return out / np.tile(np.sqrt(self.unfitted(codes)), equations)

    def _by_others(self, codes: Array, influence: Array, residuals: Array) -> Array:
        """Variances if every cluster's errors are like those of all: in a panel's unit they have
        one covariance over time, and elsewhere one variance and one correlation."""
        members, out = indicators(codes, size := codes.max() + 1).T, np.zeros(len(influence))
        pairs, equations = (np.bincount(codes) ** 2).sum() - self.n, len(residuals) // self.n
        for a, e in zip(np.split(influence, equations, axis=1), np.split(residuals, equations)):
            if self.periods is not None:
                table = np.zeros((size, self.periods.max() + 1))
                table[codes, self.periods] = e
                root = np.linalg.qr(table, "r") / np.sqrt(size - 1)
                for j, row in enumerate(a):
                    table[codes, self.periods] = row
                    out[j] += ((table @ root.T) ** 2).sum()
                continue
            shared = max(((members @ e) ** 2).sum() - e @ e, 0) / max(pairs, 1)
            out += max(e @ e / (self.n - self._rank) - shared, 0) * (a**2).sum(axis=1)
            out += shared * ((members @ a.T) ** 2).sum(axis=0)
        return out
