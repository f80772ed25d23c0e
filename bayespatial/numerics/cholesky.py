"""Cholesky factors of many sparse matrices on one pattern.

Rows that touch most others form a dense border, which comes last. The inner rows go to `Fronts`,
unless none touches another. So small matrices and crossed groupings need no compiled code.
"""

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import dsyrk, dtrsm
from scipy.linalg.lapack import dpotrf

from bayespatial.base.arrays import Array, Sparse, blocks

_SMALL_BORDER = 200  # up to here a dense factor costs little more than a sparse one


def _is_border(links: Sparse) -> Array:
    """For a symmetric pattern with a diagonal."""
    size, degree = links.shape[0], np.diff(links.indptr)
    rank = np.argsort(np.argsort(degree, kind="stable"))
    # Rows with fewer entries than all their neighbours never touch each other.
    has_lesser = np.minimum.reduceat(rank[links.indices], links.indptr[:-1]) < rank
    border, is_hub = int(has_lesser.sum()), degree > 10 * np.sqrt(size)
    is_corner_cheap = border <= _SMALL_BORDER or is_hub[has_lesser].all()
    is_edge_cheap = (size - border) * border <= 2**15 + 20 * links.nnz
    return has_lesser if is_corner_cheap and is_edge_cheap else is_hub


class Pattern:
    """The analysis of where some symmetric matrices have entries.

    A matrix is held as its entries at `rows` and `cols`: the lower triangle, once it is in `order`.
    Its factor holds so many `numbers`, and costs about `work` multiplications.
    """

    def __init__(self, matrix: Sparse) -> None:
        links = sp.csr_array(matrix).astype(bool)
        links = links + links.T + sp.eye_array(matrix.shape[0], dtype=bool, format="csr")
        is_border = _is_border(links)
        inner = np.flatnonzero(~is_border)
        self.inner, self.border, self.fronts = len(inner), int(is_border.sum()), None
        self.numbers = self.inner * (1 + self.border) + self.border**2
        self.work = self.inner * (1.0 + self.border) ** 2 + self.border**3 / 6
        if (within := links[inner][:, inner] if self.border else links).nnz > len(inner):
            from bayespatial.numerics.fronts import Fronts

            self.fronts = fronts = Fronts(within)
            self.numbers += fronts.numbers
            self.work += fronts.work + fronts.numbers * self.border
            inner = inner[fronts.order]
        self.order = np.r_[inner, np.flatnonzero(is_border)]
        self.place = np.argsort(self.order)  # of each row, in that order
        lower = sp.tril(links[self.order][:, self.order], format="csr").sorted_indices().tocoo()
        self.rows, self.cols = lower.row.astype(np.int64), lower.col.astype(np.int64)
        # The inner rows' entries come first. These are their places in a store.
        self.slots = rows = self.rows[self.rows < self.inner]
        if self.fronts:
            self.slots = fronts.slots(fronts.order[self.cols[: len(rows)]], fronts.order[rows])

    def entries(self, matrix: Sparse) -> Array:
        """Of a symmetric matrix within the pattern, as `Cholesky` takes them."""
        return sp.csr_array(matrix)[self.order[self.rows], self.order[self.cols]]

    def positions(self, rows: Array, cols: Array) -> Array:
        """Where some cells stand among the entries, or -1 for those above the diagonal."""
        size, place = len(self.order), self.place
        found = np.searchsorted(self.rows * size + self.cols, place[rows] * size + place[cols])
        return np.where(place[rows] >= place[cols], found, -1)


class Cholesky:
    """L, with LL' the matrix of each draw's row of entries. Its rows are in the matrix's order.

    Where a matrix is not positive definite, `logdet` is NaN, and that draw's results mean nothing.
    """

    def __init__(self, pattern: Pattern, entries: Array) -> None:
        self._pattern, draws, inner, split = (
            pattern,
            len(entries),
            pattern.inner,
            len(pattern.slots),
        )
        is_finite = np.isfinite(entries).all(axis=1)
        self._entries = entries = np.where(is_finite[:, None], entries, np.nan)
        if fronts := pattern.fronts:
            self._stores = np.zeros((draws, fronts.numbers))
            for store, values in zip(self._stores, entries):
                store[pattern.slots] = values[:split]
                fronts.factorise(store)
            pivots = self._stores[:, fronts.diagonal]
        else:
            diagonal = entries[:, :split]
            self._stores = pivots = np.sqrt(np.where(diagonal > 0, diagonal, np.nan))
        last = np.zeros((draws, inner + pattern.border, pattern.border))
        last[:, pattern.cols[split:], pattern.rows[split:] - inner] = entries[:, split:]
        self._edge, self._corner = self._solve_inner(last[:, :inner], False), last[:, inner:].mT
        for edge, corner in zip(self._edge, self._corner if pattern.border else ()):  # in place
            if inner:
                dsyrk(-1.0, edge.T, 1.0, corner, lower=1, overwrite_c=1)
            if dpotrf(corner, lower=1, clean=0, overwrite_a=1)[1]:
                corner[:] = np.nan
        self.logdet = 2 * np.log(np.c_[pivots, np.einsum("kii->ki", self._corner)]).sum(axis=1)

    def _solve_inner(self, right: Array, is_backward: bool) -> Array:
        if not (fronts := self._pattern.fronts):
            return right / self._stores[..., None]
        out = np.array(right, float, order="C")
        for store, x in zip(self._stores, out if out.size else ()):
            fronts.solve(store, x, is_backward)
        return out

    def _solve_corner(self, right: Array, is_backward: bool) -> Array:
        out = np.empty(right.shape)
        for k, corner in enumerate(self._corner if out.size else ()):
            out[k] = dtrsm(1.0, corner, right[k], lower=1, trans_a=is_backward)
        return out

    def _of_each_draw(self, right: Array) -> Array:
        return np.broadcast_to(right, (len(self.logdet), *right.shape[1:]))

    def forward(self, right: Array) -> Array:
        """L^-1 right, for draws (or one for all) by rows by columns."""
        right, inner = self._of_each_draw(right.take(self._pattern.order, 1)), self._pattern.inner
        top = self._solve_inner(right[:, :inner], False)
        if not self._pattern.border:
            return top
        return np.hstack([top, self._solve_corner(right[:, inner:] - self._edge.mT @ top, False)])

    def backward(self, right: Array) -> Array:
        """L^-T right."""
        right, inner = self._of_each_draw(right), self._pattern.inner
        if not self._pattern.border:
            return self._solve_inner(right, True).take(self._pattern.place, 1)
        bottom = self._solve_corner(right[:, inner:], True)
        top = self._solve_inner(right[:, :inner] - self._edge @ bottom, True)
        return np.hstack([top, bottom]).take(self._pattern.place, 1)

    def transposed_times(self, x: Array) -> Array:
        """L'x, the inverse of `backward`, for draws by rows."""
        pattern, product = self._pattern, np.zeros(x.shape)
        rows, cols = pattern.order[pattern.rows], pattern.order[pattern.cols]
        for out, entries, vector in zip(product, self._entries, x):
            out += np.bincount(rows, entries * vector[cols], len(vector))
            out += np.bincount(cols, entries * vector[rows] * (rows != cols), len(vector))
        return self.forward(product[..., None])[..., 0]

    def inverse(self) -> Array:
        """The entries of each (LL')^-1 that lie in the pattern, laid out as the matrix's are."""
        pattern, out = self._pattern, np.empty(self._entries.shape)
        rows, cols, inner, split = pattern.rows, pattern.cols, pattern.inner, len(pattern.slots)
        if pattern.fronts:
            for found, store in zip(out, map(np.copy, self._stores)):
                pattern.fronts.invert(store)
                found[:split] = store[pattern.slots]
        else:
            out[:, :split] = self._stores**-2.0
        if not pattern.border:
            return out
        # The border adds G G', where G holds its columns of L^-T.
        units = np.eye(len(pattern.order), pattern.border, -inner)
        g = self.backward(units[None])[:, pattern.order]
        for some in blocks(split, 1 + len(g) * pattern.border):
            out[:, some] += np.einsum("kib,kib->ki", g[:, rows[some]], g[:, cols[some]])
        out[:, split:] = (g[:, inner:] @ g.mT)[:, rows[split:] - inner, cols[split:]]
        return out
