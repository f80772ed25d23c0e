"""Least squares on the levels and slopes of several groupings, with no dense column for any group.

The columns of each group are made orthogonal, so the grouping with the most of them is eliminated
by sums. What that leaves of the others is factorised if they are few, and solved by conjugate
gradients if not.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_solve, qr
from scipy.linalg.lapack import dpstrf
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from bayespatial.base.arrays import Array, Matrix, Positions, Sparse, Values, spans
from bayespatial.base.errors import BayespatialError
from bayespatial.terms.rank import is_left

FACTORISED_GROUPS = 3000
_PROBES, _EXPLICIT_NUMBERS = 32, 2**24
_ROUNDING = 1e-11


def indicators(codes: Array, size: int, values: Array | float = 1.0) -> Sparse:
    """Rows by groups. A row whose code is -1 is in none."""
    rows = np.flatnonzero(codes >= 0)
    entries = np.broadcast_to(values, codes.shape)[rows]
    return sp.csr_array((entries, (rows, codes[rows])), shape=(len(codes), size))


def _pivots(patterns: Array) -> Array:
    """As many rows as the columns have rank, on which they keep that rank."""
    if not patterns.any():
        return np.zeros(0, dtype=int)
    triangle, order = qr(
        (patterns / (np.linalg.norm(patterns, axis=0) + 1e-300)).T, mode="r", pivoting=True
    )
    sizes = np.abs(triangle.diagonal())
    return order[: (sizes > _ROUNDING * sizes[0]).sum()]


class Projection:
    """`columns` is D, with every group of every term. `kept` are as many as its rank.

    A term is a grouping's `codes`, times its `slopes` if it has any. In D a slope is net of the
    earlier terms of its grouping, and has a mean square of 1 in each group where anything is left.
    `written` takes effects on D to effects on the terms as they were given.
    """

    def __init__(
        self, codes: Sequence[Array], slopes: Sequence[Array | None] | None = None
    ) -> None:
        """Each term's codes run from 0, and leave none out. Several terms may have the same codes.

        `slopes` has, for each term, a value for each row, or None for the groups' levels.
        """
        self.codes, self.n = list(codes), len(codes[0])
        self.slopes: list[Array | None] = [None] * len(codes) if slopes is None else list(slopes)
        self.levels = [j for j, values in enumerate(self.slopes) if values is None]
        sizes = [int(grouping.max()) + 1 for grouping in codes]
        self.spans, self.size = spans(sizes), sum(sizes)
        self.groupings: list[list[int]] = []  # the terms that have the same groups, levels first
        for j in sorted(range(len(codes)), key=lambda j: j not in self.levels):
            alike = [g for g in self.groupings if np.array_equal(codes[g[0]], codes[j])]
            if alike and j not in self.levels:
                alike[0].append(j)
            else:
                self.groupings.append([j])
        self.entries, self.written = self._orthogonalised()
        self.columns = sp.hstack(list(map(indicators, codes, sizes, self.entries)), format="csr")
        self.counts = self.columns.power(2).sum(axis=0)
        largest = max(self.groupings, key=lambda terms: len(self._columns_of(terms)))
        self.largest, self.first = largest[0], self._columns_of(largest)
        others = np.setdiff1d(np.flatnonzero(self.counts), self.first)
        self.root: Array | None = None  # the lower factor of what is left of the others
        is_few = len(others) <= FACTORISED_GROUPS
        self.rest = self._factorised(others) if is_few else self._linked(largest)
        self.kept = np.r_[self.first, self.rest]
        self.rank = len(self.kept)
        self.shares, self._gram = self._blocks(self.rest)

    @property
    def has_slopes(self) -> bool:
        return len(self.levels) < len(self.codes)

    @property
    def constant(self) -> slice:
        """The columns of a term of levels, which add up to 1 in every row."""
        return self.spans[self.largest if self.largest in self.levels else self.levels[0]]

    def on(self, rows: Positions) -> "Projection":
        """The same terms on some of the rows, which may repeat."""
        codes = [np.unique(grouping[rows], return_inverse=True)[1] for grouping in self.codes]
        return Projection(codes, [None if v is None else v[rows] for v in self.slopes])

    def times(self, roots: Array) -> "Projection":
        """The same terms with each row times its root, as weighted least squares has them."""
        return Projection(self.codes, [roots * self._values(j) for j in range(len(self.codes))])

    def _values(self, term: int) -> Array:
        values = self.slopes[term]
        return np.ones(self.n) if values is None else np.asarray(values, dtype=float)

    def _columns_of(self, terms: list[int]) -> Array:
        every = np.concatenate([np.arange(self.size)[self.spans[j]] for j in terms])
        return every[self.counts[every] > 0]

    def _orthogonalised(self) -> tuple[list[Array], Sparse]:
        """Each term's entries in D, and `written`, by Gram-Schmidt in all groups at once."""
        entries = [self._values(j) for j in range(len(self.codes))]
        mixes: list[list[Sparse | None]] = [[None] * len(entries) for _ in entries]
        for terms in self.groupings:
            codes = self.codes[terms[0]]
            counts = np.bincount(codes)
            mix = np.eye(len(terms))[:, :, None] * np.ones(len(counts))
            for k, j in enumerate(terms):
                left, length = entries[j], np.sqrt(np.bincount(codes, entries[j] ** 2) / counts)
                for earlier in [*range(k)] * 2:  # the second pass removes the first's rounding
                    share = np.bincount(codes, left * entries[terms[earlier]]) / counts
                    left = left - share[codes] * entries[terms[earlier]]
                    mix[k] -= share * mix[earlier]
                size = np.sqrt(np.bincount(codes, left**2) / counts)
                varies = size > _ROUNDING * length
                size[~varies] = np.inf
                entries[j], mix[k] = left / size[codes], mix[k] / size
                for i, part in zip(terms, mix[k]):
                    mixes[i][j] = sp.diags_array(part)
        return entries, sp.block_array(mixes, format="csr")

    def _blocks(self, rest: Array) -> tuple[Sparse, Sparse]:
        """The means of some columns in the first grouping's groups, and their cross-products."""
        columns = self.columns[:, rest]
        sums = self.columns[:, self.first].T @ columns
        return sp.csr_array(sums / self.counts[self.first, None]), columns.T @ columns

    def _factorised(self, others: Array) -> Array:
        shares, gram = self._blocks(others)
        left = (gram - shares.T @ (shares * self.counts[self.first, None])).toarray()
        # A true pivot is at least 1 / groups, as a chain's conductance is.
        if not left.max(initial=0) > 1e-6:
            self.root = np.zeros((0, 0))
            return others[:0]
        factor, order, rank, _ = dpstrf(left, tol=1e-6, lower=1)
        self.root = np.tril(factor[:rank, :rank])
        return others[order[:rank] - 1]

    def _linked(self, largest: list[int]) -> Array:
        """A level or a slope that two groupings both hold is held twice in each set of groups that
        shares no row with the others. A grouping that another one holds whole is left out.

        That finds the redundancies of nested and of crossed groupings. A third may hide a few more.
        """
        held = [terms for terms in self.groupings if terms is not largest]
        noise = np.random.default_rng(0).standard_normal(self.size)
        for terms in list(held):
            some = self.columns[:, (where := self._columns_of(terms))] @ noise[where]
            if any(self._holds(other, some) for other in [largest, *held] if other is not terms):
                held.remove(terms)
        kept = [self.first[:0]]
        for terms in held:
            groups = self._columns_of(terms)
            pair = abs(self.columns[:, np.r_[groups, self.first]])
            sets = connected_components(pair.T @ pair, directed=False)[1][: len(groups)]
            every = map(self._values, range(len(self.codes)))
            shared = [v for v in every if self._holds(terms, v) and self._holds(largest, v)]
            is_kept = np.ones(len(groups), dtype=bool)
            patterns = self.columns[:, groups].T @ np.reshape(shared, (-1, self.n)).T
            for members in np.split(
                np.argsort(sets, kind="stable"), np.flatnonzero(np.diff(np.sort(sets))) + 1
            ):
                is_kept[members[_pivots(patterns[members])]] = False
            kept.append(groups[is_kept])
        return np.concatenate(kept)

    def _holds(self, terms: list[int], column: Array) -> bool:
        """Whether one grouping's terms alone fit a column exactly."""
        columns = self.columns[:, (where := self._columns_of(terms))]
        left = column - columns @ (columns.T @ column / self.counts[where])
        return not is_left(left[:, None], column[:, None])[0]

    @cached_property
    def logdet(self) -> float:
        """Of the kept columns' cross-products. Without a `root`, the others count as unrelated.

        Slopes are scaled by the rows at hand. So with any it is the pseudo-determinant of the terms
        as written, which compares between sets of rows.
        """
        rest = self.counts[self.rest] if self.root is None else self.root.diagonal() ** 2
        out = np.log(self.counts[self.first]).sum() + np.log(rest).sum()
        if self.has_slopes:
            out -= 2 * np.log(self.written.diagonal()[self.counts > 0]).sum()
        if self.has_slopes and self.root is not None:
            spare = np.setdiff1d(np.flatnonzero(self.counts), self.kept)
            idle = self.idle(sp.eye_array(self.size, format="csc")[:, spare].toarray())
            out += 2 * np.log(np.abs(np.linalg.qr(idle).R.diagonal())).sum()
        return float(out)

    @cached_property
    def gram_root(self) -> Sparse:
        """L with L L' = D'D among the kept groups. Given a `root`, it has a column for each."""
        if self.root is None:
            return sp.csr_array(self.columns.T)
        first = sp.diags_array(np.sqrt(self.counts[self.first]))
        lower = sp.block_array([[first, None], [self.shares.T @ first, sp.csr_array(self.root)]])
        return sp.eye_array(self.size, format="csr")[self.kept].T.tocsr() @ lower

    def idle(self, effects: Array) -> Array:
        """The part of each column of effects on D that moves no row, on the terms as written."""
        sums = self.columns.T @ (self.columns @ effects)
        lengths = np.linalg.norm(sums, axis=0) + 1e-300
        return self.written @ (effects - self.solve(sums / lengths) * lengths)

    @property
    def is_connected(self) -> bool:
        """Whether the effects are identified, but for a constant moved between groupings."""
        return self.rank == np.count_nonzero(self.counts) - len(self.levels) + 1

    def solve(self, sums: Array) -> Array:
        """(D'D)^- sums, for a matrix of them. The groups that are not kept get 0."""
        out = np.zeros(sums.shape)
        out[self.first] = sums[self.first] / self.counts[self.first, None]
        if len(self.rest):
            left = sums[self.rest] - self.shares.T @ sums[self.first]
            is_direct = self.root is not None
            out[self.rest] = (
                cho_solve((self.root, True), left) if is_direct else self._iterated(left)
            )
            out[self.first] -= self.shares @ out[self.rest]
        return out

    def _iterated(self, left: Array) -> Array:
        counts, size = self.counts[self.first], len(self.rest)

        def times(x: Array) -> Array:
            return self._gram @ x - self.shares.T @ (counts * (self.shares @ x))

        operator = LinearOperator((size, size), times, dtype=float)
        scaling = sp.diags_array(1 / self.counts[self.rest])
        floor = 1e-13 * np.sqrt(self.n)  # the columns have unit length, and may be absorbed already
        runs = [cg(operator, column, rtol=1e-11, atol=floor, M=scaling) for column in left.T]
        if any(failed for _, failed in runs):
            raise BayespatialError(
                "The fixed effects could not be solved for: their groups are too loosely linked. "
                "Merge some groups, or leave out one fe() term."
            )
        return np.transpose([solution for solution, _ in runs]).reshape(left.shape)

    def coefficients(self, columns: Array) -> Array:
        """Of each column's regression on D: groups by columns."""
        lengths = np.linalg.norm(columns, axis=0) + 1e-300
        return self.solve(self.columns.T @ columns / lengths) * lengths

    def within(self, columns: Array) -> Array:
        """What the groups leave of a vector or of each column: exactly 0, if they absorb it."""
        flat = columns.reshape(self.n, -1)
        centred = flat - flat.mean(axis=0) * bool(self.levels)
        left = centred - self.columns @ self.coefficients(centred)
        return (left * is_left(left, flat)).reshape(columns.shape)

    def normalised(self, effects: Array) -> Array:
        """Draws of effects on D, as those of the terms as written. Each grouping's levels but the
        first's are moved to average 0 over the rows."""
        out = effects @ self.written.T if self.has_slopes else np.copy(effects)
        for where in (self.spans[j] for j in self.levels[1:]):
            mean = (out[:, where] @ self.counts[where] / self.n)[:, None]
            out[:, where] -= mean
            out[:, self.spans[self.levels[0]]] += mean
        return out

    def contrasts(self, effects: Array) -> Values:
        """Effects of the kept groups in orthogonal coordinates, where there is a `root` for them:
        the mean effect in each of the first grouping's groups, and then the others' patterns."""
        if self.root is None:
            return {}
        rest = effects[:, self.rest]
        return {
            "fe_contrast": np.c_[effects[:, self.first] + rest @ self.shares.T, rest @ self.root]
        }

    def bases(self) -> list[Matrix]:
        """Matrices Q whose QQ' add up to the projection; in expectation, where Q holds probes."""
        first = self.columns[:, self.first]
        out: list[Matrix] = [sp.csr_array(first / np.sqrt(self.counts[self.first]))]
        if not (size := len(self.rest)):
            return out
        if size <= _PROBES or size * self.n <= _EXPLICIT_NUMBERS:
            rest = (self.columns[:, self.rest] - first @ self.shares).toarray()
            return [*out, np.linalg.qr(rest)[0]]
        signs = np.empty((self.n, _PROBES))  # dealt out by group, so that no order of rows matters
        signs[np.lexsort(self.codes)] = np.random.default_rng(0).choice([-1.0, 1.0], signs.shape)
        rest = signs - self.within(signs) - out[0] @ (out[0].T @ signs)
        return [*out, rest * np.sqrt(size) / np.linalg.norm(rest)]
