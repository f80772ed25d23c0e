"""Known matrices B_1 ... B_K, stored so that any combination of them is cheap to form."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import scipy.sparse as sp

from bayespatial.base.arrays import Array, Matrix, Sparse
from bayespatial.numerics.logdet import is_dense, sparse_order
from bayespatial.numerics.repeated import Repeated
from bayespatial.weights.repeats import Repeats, part_of

if TYPE_CHECKING:
    from bayespatial.numerics.fronts import Fronts


class Matrices:
    """`values[link, k]` is the entry of B_k on that link; links are sorted by row, then column."""

    centred = False  # whether a model lags the deviations of variables from their means
    names: Sequence[str] = ()  # of the B_k, if each has coefficients of its own

    def __init__(self, n: int, rows: Array, cols: Array, values: Sparse) -> None:
        self.n, self.rows, self.cols, self.values = n, rows, cols, values
        self.size = values.shape[1]
        kind = np.int32 if len(rows) < 2**31 else np.int64  # SciPy would convert for each matrix
        self._starts = np.r_[0, np.cumsum(np.bincount(rows, minlength=n))].astype(kind)
        self._columns = cols.astype(kind, copy=False)

    @classmethod
    def of(cls, matrices: Sequence[Sparse]) -> "Matrices":
        if len(matrices) == 1 and isinstance(matrices[0], Repeated):
            return RepeatedMatrices(matrices[0])
        n = matrices[0].shape[0]
        cells = [matrix.tocoo() for matrix in matrices]
        if len(cells) == 1 and matrices[0].has_canonical_format:
            (only,) = cells
            layout = np.zeros(only.nnz, np.int32), np.arange(only.nnz + 1, dtype=np.int32)
            values = sp.csr_array((only.data, *layout), shape=(only.nnz, 1))
            return cls(n, only.row.astype(np.int64), only.col.astype(np.int64), values)
        keys = np.concatenate([c.row.astype(np.int64) * n + c.col for c in cells])
        links, position = np.unique(keys, return_inverse=True)
        member = np.repeat(np.arange(len(cells)), [c.nnz for c in cells])
        entries = np.concatenate([c.data for c in cells])
        values = sp.csr_array((entries, (position, member)), shape=(len(links), len(cells)))
        return cls(n, links // n, links % n, values)

    def labels(self, inner: str) -> list[str]:
        """Of the lag of something by each named matrix, or by the only one."""
        return [f'W({inner}, "{name}")' for name in self.names] or [f"W({inner})"]

    def only(self, members: slice) -> "Matrices":
        """Some of the B_k, on the links of all."""
        if members == slice(None):
            return self
        return Matrices(self.n, self.rows, self.cols, self.values[:, members])

    def transposed(self) -> "Matrices":
        return self._moved(self.cols, self.rows)

    def _moved(self, rows: Array, cols: Array) -> "Matrices":
        order = np.lexsort((cols, rows))
        return Matrices(self.n, rows[order], cols[order], self.values[order])

    @cached_property
    def for_factorising(self) -> "Matrices":
        """With the units in an order that keeps the factors of any combination sparse."""
        rank = np.argsort(sparse_order(self.pattern / (2 * np.diff(self._starts).max())))
        return self._moved(rank[self.rows], rank[self.cols])

    @cached_property
    def fronts(self) -> "Fronts":
        from bayespatial.numerics.fronts import Fronts

        return Fronts(self.pattern)

    def on_links(self, entries: Array) -> Sparse:
        return sp.csr_array((entries, self._columns, self._starts), shape=(self.n, self.n))

    @cached_property
    def pattern(self) -> Sparse:
        return self.on_links(np.ones(len(self.rows)))

    @cached_property
    def is_dense(self) -> bool:
        return is_dense(self.pattern)

    @cached_property
    def is_symmetric(self) -> bool:
        mix = self.sparse(np.random.default_rng(0).random(self.size))
        return bool(abs(mix - mix.T).max() <= 1e-12 * abs(mix).max())

    @cached_property
    def _cells(self) -> Array:
        return self.rows.astype(np.int64) * self.n + self.cols

    @cached_property
    def is_used(self) -> Array:
        """Whether each B_k has an entry that is not 0."""
        return abs(self.values).sum(axis=0) > 0

    @cached_property
    def quadratic_forms(self) -> tuple[Array, Array]:
        """tr(B_k B_l) and tr(B_k' B_l)."""
        norm = (self.values.T @ self.values).toarray()
        if self.is_symmetric:
            return norm, norm
        opposite = self.cols.astype(np.int64) * self.n + self.rows
        place = np.minimum(np.searchsorted(self._cells, opposite), len(opposite) - 1)
        mutual = np.flatnonzero(self._cells[place] == opposite)
        return (self.values[mutual].T @ self.values[place[mutual]]).toarray(), norm

    def quotients(self, vector: Array) -> Array:
        """v'B_k v for each k."""
        return (vector[self.rows] * vector[self.cols]) @ self.values

    def sparse(self, weights: Array) -> Sparse:
        """sum_k weights[k] B_k."""
        return self.on_links(self.values @ weights)

    def members(self) -> list[Sparse]:
        columns = self.values.tocsc()
        parts = (slice(*columns.indptr[k : k + 2]) for k in range(self.size))
        cells = ((columns.data[p], columns.indices[p]) for p in parts)
        shape = (self.n, self.n)
        return [sp.csr_array((v, (self.rows[i], self.cols[i])), shape=shape) for v, i in cells]

    def dense(self, weights: Array) -> Array:
        """The same as an array, or a stack of them for a stack of weights."""
        return (self._on_cells @ weights.T).T.reshape(*weights.shape[:-1], self.n, self.n)

    @cached_property
    def _on_cells(self) -> Sparse:
        """`values` with a row for every cell of the matrix, so that nothing need be scattered."""
        lengths = np.zeros(self.n * self.n + 1, dtype=self.values.indptr.dtype)
        lengths[self._cells + 1] = np.diff(self.values.indptr)
        layout = (self.values.indices, np.cumsum(lengths, dtype=lengths.dtype))
        return sp.csr_array((self.values.data, *layout), shape=(self.n * self.n, self.size))

    def matrix(self, weights: Array) -> Matrix:
        """The same, in whichever form is faster."""
        return self.dense(weights) if self.is_dense else self.sparse(weights)

    @cached_property
    def stacked(self) -> Sparse:
        if self.values.shape == (self.values.nnz, 1):  # one matrix, which is stored so already
            return self.on_links(self.values.data)
        cells = self.values.tocoo()
        position = (self.rows[cells.row] * self.size + cells.col, self.cols[cells.row])
        return sp.csr_array((cells.data, position), shape=(self.n * self.size, self.n))

    def lag(self, columns: Array) -> Array:
        """[B_1 X, B_2 X, ...] side by side."""
        return (self.stacked @ columns).reshape(self.n, -1)

    @cached_property
    def row_sums(self) -> Array:
        """Units by k."""
        return self.lag(np.ones((self.n, 1)))

    @cached_property
    def _by_column(self) -> Sparse:
        cells = self.values.tocoo()
        position = (cells.col.astype(np.int64) * self.n + self.cols[cells.row], cells.row)
        return sp.csr_array((cells.data, position), shape=(self.size * self.n, len(self.rows)))

    def column_sums(self, on_links: Array) -> Array:
        """Of each B_k with its links weighted: rows of weights by k by units."""
        return (self._by_column @ on_links.T).T.reshape(len(on_links), self.size, self.n)

    def unfolded(self, on_links: Array) -> Array:
        """Weights for all the links. See `RepeatedMatrices` for those that come with fewer."""
        return on_links


class RepeatedMatrices(Matrices):
    """The one W of a panel. The links of all its periods are listed only if they are read.

    Weights on links that are the same in equal periods may be given on the `folded` links alone.
    """

    def __init__(self, matrix: Repeated) -> None:
        self.n, self.size, self._matrix = matrix.shape[0], 1, matrix
        self.repeats = Repeats(list(matrix.rows))

    @cached_property
    def _listed(self) -> Matrices:
        return Matrices.of([sp.csr_array(self._matrix)])

    def __getattr__(self, name: str) -> Array | Sparse:
        if name not in ("rows", "cols", "values", "_starts", "_columns"):
            raise AttributeError(name)
        return getattr(self._listed, name)

    @cached_property
    def pattern(self) -> Sparse:
        return self._matrix.each(lambda block: Matrices.of([block]).pattern)

    def sparse(self, weights: Array) -> Sparse:
        return self._matrix * weights[0]

    def members(self) -> list[Sparse]:
        return [self._matrix]

    def lag(self, columns: Array) -> Array:
        return (self._matrix @ columns).reshape(self.n, -1)

    @cached_property
    def folded(self) -> Matrices:
        """On the rows of the distinct periods."""
        return Matrices.of([sp.csr_array(part_of(self._matrix, self.repeats.distinct))])

    def column_sums(self, on_links: Array) -> Array:
        if on_links.shape[-1] == self._matrix.nnz:
            return super().column_sums(on_links)
        return self.folded.column_sums(on_links)[..., self.repeats.twin]

    @cached_property
    def _twin_links(self) -> Array:
        twin, folded = self.repeats.twin, self.folded
        return np.searchsorted(folded._cells, twin[self.rows] * folded.n + twin[self.cols])

    def unfolded(self, on_links: Array) -> Array:
        is_whole = on_links.shape[-1] == self._matrix.nnz
        return on_links if is_whole else on_links[..., self._twin_links]


Durbin: TypeAlias = Matrices | None  # those of W(x) terms, if the model has weights
