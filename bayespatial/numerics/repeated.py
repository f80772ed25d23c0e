"""A sparse block-diagonal matrix that holds each of its distinct blocks once."""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from bayespatial.base.arrays import ALL, Array, Matrix, Positions, Sparse, blocks
from bayespatial.base.limits import check_dense

_PIECE_LINKS = 2**18
_NUMBERS_A_LINK = 10  # in a stacked matrix and in what is made of it


def block_diagonal(distinct: Sequence[Sparse], rows: Sequence[Array]) -> Sparse:
    """Each block on each of its sets of rows and columns, which `rows` holds as copies by units."""
    n, links = sum(at.size for at in rows), sum(b.nnz * len(at) for b, at in zip(distinct, rows))
    check_dense(
        _NUMBERS_A_LINK * links,
        f"The weights of all the periods as one matrix of {links:,} links, which this step takes,",
        "Use fewer periods, or weights with fewer links, as from a threshold= or Weights.knn.",
    )
    cells = [(b.tocoo(), at.astype(np.int32)) for b, at in zip(distinct, rows)]
    each = [(at[:, c.row], at[:, c.col], np.tile(c.data, len(at))) for c, at in cells]
    first, second, values = (np.concatenate(part, axis=None) for part in zip(*each))
    return sp.csr_array((values, (first, second)), shape=(n, n))


def blockwise(
    functions: Sequence[Callable[[Array], Array]], rows: Sequence[Array], right: Array
) -> Array:
    """Each block's linear function of the rows that its copies have in some columns."""
    out = np.empty(right.shape)
    for function, at in zip(functions, rows):
        for some in blocks(len(at), right[:1].size * at.shape[1], 2**17):
            sides = right[places := at[some].T]
            out[places] = function(sides.reshape(len(sides), -1)).reshape(sides.shape)
    return out


class Repeated(sp.csr_array):
    """The `block_diagonal` of some blocks, for reading only.

    Multiples, the transpose, products with arrays and single rows come from the blocks. Any other
    operation reads `data`, `indices` and `indptr`, and only then is the whole matrix made.
    """

    distinct: Sequence[Sparse]
    rows: Sequence[Array]
    _changed: Callable[[], Sparse] | None = None  # multiples share the work of stacking

    def __new__(cls, *arguments: Any, **options: Any) -> Any:
        """SciPy makes each result by calling the class of an operand, and those are plain."""
        return sp.csr_array(*arguments, **options)

    @classmethod
    def of(cls, distinct: Sequence[Sparse], rows: Sequence[Array]) -> "Repeated":
        out, n = object.__new__(cls), sum(at.size for at in rows)
        out.__dict__ = vars(sp.csr_array((n, n))) | {"distinct": distinct, "rows": rows}
        for name in ("data", "indices", "indptr"):
            delattr(out, name)
        return out

    def __reduce__(self) -> tuple:
        return Repeated.of, (self.distinct, self.rows)

    @cached_property
    def _whole(self) -> Sparse:
        return self._changed() if self._changed else block_diagonal(self.distinct, self.rows)

    data = cached_property(lambda self: self._whole.data)
    indices = cached_property(lambda self: self._whole.indices)
    indptr = cached_property(lambda self: self._whole.indptr)

    @property
    def dtype(self) -> np.dtype:
        return self.distinct[0].dtype

    @property
    def nnz(self) -> int:
        return sum(block.nnz * len(at) for block, at in zip(self.distinct, self.rows))

    def each(self, change: Callable[[Sparse], Matrix]) -> "Repeated":
        """For a change that does to the whole what it does to the blocks."""
        out = Repeated.of([sp.csr_array(change(block)) for block in self.distinct], self.rows)
        out._changed = lambda: sp.csr_array(change(self._whole))
        return out

    def __mul__(self, other: Any) -> Sparse:
        return self.each(lambda b: b * other) if np.isscalar(other) else self._whole * other

    def __truediv__(self, other: Any) -> Sparse:
        return self.each(lambda b: b / other) if np.isscalar(other) else self._whole / other

    __rmul__ = __imul__ = __mul__
    __itruediv__ = __truediv__

    def __abs__(self) -> Sparse:
        return self.each(abs)

    @property
    def T(self) -> Sparse:
        return self.each(lambda block: block.T)

    @cached_property
    def _factors(self) -> list[Matrix]:
        """The blocks in the form that multiplies faster."""
        return [b.toarray() if b.nnz > 0.2 * b.shape[0] ** 2 else b for b in self.distinct]

    def __matmul__(self, other: Any) -> Any:
        is_real = isinstance(other, np.ndarray) and other.dtype.kind in "fib"
        if not (is_real and other.shape[:1] == self.shape[1:]):
            return self._whole @ other
        return blockwise([block.__matmul__ for block in self._factors], self.rows, other)

    def diagonal(self, k: int = 0) -> Array:
        if k:
            return self._whole.diagonal(k)
        out = np.empty(self.shape[0])
        for block, at in zip(self.distinct, self.rows):
            out[at] = block.diagonal()
        return out

    @cached_property
    def _places(self) -> Array:
        """Each row's block, its copy of that, and its place there."""
        out = np.empty((3, self.shape[0]), dtype=np.int32)
        for k, at in enumerate(self.rows):
            out[0, at], out[1:, at] = k, np.indices(at.shape)
        return out

    def __getitem__(self, key: Any) -> Any:
        if not (isinstance(key, np.ndarray) and key.ndim == 1):
            return self._whole[key]
        (which, copy, unit), parts = self._places[:, key], []
        for k, (block, at) in enumerate(zip(self.distinct, self.rows)):
            part = block[unit[which == k]]
            copies = np.repeat(copy[which == k], np.diff(part.indptr))
            layout = at.astype(np.int32)[copies, part.indices], part.indptr
            parts.append(sp.csr_array((part.data, *layout), shape=(part.shape[0], self.shape[1])))
        if len(parts) == 1:
            return parts[0]
        return sp.vstack(parts, "csr")[np.argsort(np.argsort(which, kind="stable"))]


def pieces(matrix: Sparse) -> Iterator[tuple[Positions, Sparse]]:
    """Plain matrices of a moderate size that make up its diagonal, each with its rows."""
    if not isinstance(matrix, Repeated):
        yield ALL, matrix
        return
    for block, at in zip(matrix.distinct, matrix.rows):
        piece = block
        for some in blocks(len(at), block.nnz, _PIECE_LINKS):
            if piece.shape[0] != (rows := at[some]).size:
                piece = block_diagonal([block], [np.arange(rows.size).reshape(rows.shape)])
            yield rows.ravel(), piece
