"""Cholesky factors of many sparse matrices of one pattern: a band, and a few dense last rows."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpbtrf, dtbtrs
from scipy.sparse.csgraph import reverse_cuthill_mckee

from bayespatial.base.arrays import Array, Sparse
from bayespatial.numerics.stacks import cholesky, inverse_factors


class Band:
    """An order of a symmetric pattern. Rows with more than `most` entries come last."""

    def __init__(self, pattern: Sparse, most: float) -> None:
        is_last = np.diff(pattern.indptr) > most
        inner = np.flatnonzero(~is_last)
        inner = inner[reverse_cuthill_mckee(pattern[inner][:, inner], symmetric_mode=True)]
        self.order = np.r_[inner, np.flatnonzero(is_last)]
        self.inner, self.border = len(inner), int(is_last.sum())
        lower = sp.tril(pattern[self.order][:, self.order], format="csr").sorted_indices().tocoo()
        self.rows, self.cols = lower.row.astype(np.int64), lower.col.astype(np.int64)
        self.width = 1 + int((self.rows - self.cols)[self.rows < self.inner].max())
        self.numbers = self.inner * (self.width + self.border) + self.border**2
        self.work = float(self.inner) * (self.width + self.border) ** 2 + self.border**3 / 3

    @classmethod
    def cheapest(cls, pattern: Sparse) -> "Band":
        typical = np.median(np.diff(pattern.indptr))
        return min((cls(pattern, f * typical) for f in (np.inf, 8, 1.5)), key=lambda b: b.work)

    def entries(self, matrix: Sparse) -> Array:
        """Of a symmetric matrix within the pattern, as `Roots` takes them."""
        return sp.csr_array(matrix)[self.order[self.rows], self.order[self.cols]]

    def positions(self, rows: Array, cols: Array) -> Array:
        """Where some cells stand among the entries, or -1 for those above the diagonal."""
        size, place = len(self.order), np.argsort(self.order)
        found = np.searchsorted(self.rows * size + self.cols, place[rows] * size + place[cols])
        return np.where(place[rows] >= place[cols], found, -1)


class Roots:
    """L, with LL' the matrix of each row of entries. `logdet` is NaN where there is none."""

    def __init__(self, band: Band, entries: Array) -> None:
        self._band, self._entries, draws, inner = band, entries, len(entries), band.inner
        failed, inside = ~np.isfinite(entries).all(axis=1), band.rows < inner
        # All draws form one long band, so one that fails must not leave NaN in it.
        packed = np.zeros((draws, inner, band.width))
        packed[:, band.cols[inside], (band.rows - band.cols)[inside]] = entries[:, inside]
        while True:
            packed[failed] = np.eye(1, band.width)
            self._factor, stop = dpbtrf(packed.reshape(-1, band.width).T, lower=1)
            if not stop:
                break
            failed[(stop - 1) // inner] = True
        last = np.zeros((draws, band.border, inner + band.border))
        last[:, band.rows[~inside] - inner, band.cols[~inside]] = entries[:, ~inside]
        self._edge = self._solve_band(last[:, :, :inner].mT, "N")
        corner = last[:, :, inner:] + np.tril(last[:, :, inner:], -1).mT
        corner = cholesky(corner - self._edge.mT @ self._edge)
        failed |= ~np.isfinite(corner).all(axis=(1, 2))
        corner[failed] = np.eye(band.border)
        self._corner = inverse_factors(corner)
        diagonal = np.c_[self._factor[0].reshape(draws, -1), np.einsum("kii->ki", corner)]
        self.logdet = np.where(failed, np.nan, 2 * np.log(diagonal).sum(axis=1))

    def _solve_band(self, right: Array, transposed: str) -> Array:
        if self._band.width == 1 or not right.size:
            return right / self._factor[0].reshape(len(right), -1, 1)
        flat = np.where(np.isfinite(right), right, 0.0).reshape(-1, right.shape[-1])
        return dtbtrs(self._factor, flat, "L", transposed)[0].reshape(right.shape)

    def forward(self, right: Array) -> Array:
        """L^-1 right, for draws by rows by columns."""
        order, inner = self._band.order, self._band.inner
        right = np.broadcast_to(right[:, order], (len(self.logdet), *right.shape[1:]))
        top = self._solve_band(right[:, :inner], "N")
        return np.hstack([top, self._corner.mT @ (right[:, inner:] - self._edge.mT @ top)])

    def backward(self, right: Array) -> Array:
        """L^-T right."""
        inner, out = self._band.inner, np.empty(right.shape)
        bottom = self._corner @ right[:, inner:]
        top = self._solve_band(right[:, :inner] - self._edge @ bottom, "T")
        out[:, self._band.order] = np.hstack([top, bottom])
        return out

    def transposed_times(self, x: Array) -> Array:
        """The inverse of `backward`, for draws by rows."""
        rows, cols = self._band.order[self._band.rows], self._band.order[self._band.cols]
        product = np.zeros(x.shape)
        for out, entries, own in zip(product, self._entries, x):
            out += np.bincount(rows, entries * own[cols], len(own))
            out += np.bincount(cols, entries * own[rows] * (rows != cols), len(own))
        return self.forward(product[..., None])[..., 0]
