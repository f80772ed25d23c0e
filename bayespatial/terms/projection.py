"""Least squares on the indicators of several groupings, without a dense column for any group.

The grouping with the most groups is eliminated by taking its means. What that leaves of the others
is factorised if they are few, and solved by conjugate gradients if not.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dpstrf
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from bayespatial.base.arrays import Array, Matrix, Sparse, Values, spans
from bayespatial.base.errors import BayespatialError
from bayespatial.terms.rank import is_left

FACTORISED_GROUPS = 3000
_PROBES, _EXPLICIT_NUMBERS = 32, 2**24


def indicators(codes: Array, size: int, values: Array | float = 1.0) -> Sparse:
    """Rows by groups. A row whose code is -1 is in none."""
    rows = np.flatnonzero(codes >= 0)
    entries = np.broadcast_to(values, codes.shape)[rows]
    return sp.csr_array((entries, (rows, codes[rows])), shape=(len(codes), size))


class Projection:
    """`columns` is D, with every group of every grouping. `kept` are as many as its rank."""

    def __init__(self, codes: Sequence[Array]) -> None:
        """Each grouping's codes run from 0, and leave none out."""
        self.codes, self.n = list(codes), len(codes[0])
        sizes = [int(grouping.max()) + 1 for grouping in codes]
        self.spans, self.size = spans(sizes), sum(sizes)
        self.columns = sp.hstack(list(map(indicators, codes, sizes)), format="csr")
        self.counts = self.columns.sum(axis=0)
        self.largest = int(np.argmax(sizes))
        self.first = np.arange(self.size)[self.spans[self.largest]]
        others = np.setdiff1d(np.arange(self.size), self.first)
        self.root: Array | None = None  # the lower factor of what is left of the others
        self.rest = self._factorised(others) if len(others) <= FACTORISED_GROUPS else self._linked()
        self.kept = np.r_[self.first, self.rest]
        self.rank = len(self.kept)
        self.shares, self._gram = self._blocks(self.rest)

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

    def _linked(self) -> Array:
        """A set of groups that shares no row with the others repeats one of the first grouping's.

        That finds every redundancy between two groupings. A third may hide a few more.
        """
        kept = []
        for where in self.spans[: self.largest] + self.spans[self.largest + 1 :]:
            groups = np.arange(self.size)[where]
            pair = self.columns[:, np.r_[groups, self.first]]
            sets = connected_components(pair.T @ pair, directed=False)[1][: len(groups)]
            kept.append(np.delete(groups, np.unique(sets, return_index=True)[1]))
        return np.concatenate(kept)

    @property
    def logdet(self) -> float:
        """Of the kept columns' cross-products. Without a `root`, the others count as unrelated."""
        rest = self.counts[self.rest] if self.root is None else self.root.diagonal() ** 2
        return float(np.log(self.counts[self.first]).sum() + np.log(rest).sum())

    @property
    def is_connected(self) -> bool:
        """Whether the effects are identified, but for a constant moved between groupings."""
        return self.rank == self.size - len(self.spans) + 1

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
        centred = flat - flat.mean(axis=0)
        left = centred - self.columns @ self.coefficients(centred)
        return (left * is_left(left, flat)).reshape(columns.shape)

    def normalised(self, effects: Array) -> Array:
        """Draws by groups, moved so that each grouping but the first averages 0 over the rows."""
        out = effects.copy()
        for where in self.spans[1:]:
            mean = (out[:, where] @ self.counts[where] / self.n)[:, None]
            out[:, where] -= mean
            out[:, self.spans[0]] += mean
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
