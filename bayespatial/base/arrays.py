"""Type aliases and small array helpers."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import reduce
from itertools import pairwise
from operator import add
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike as ArrayLike

Array: TypeAlias = np.ndarray
Sparse: TypeAlias = sp.csr_array
Matrix: TypeAlias = Array | Sparse
Values: TypeAlias = dict[str, Array]  # by parameter name; the first axis counts draws
Dims: TypeAlias = Mapping[str, Sequence[str]]  # the axes of each vector
Coordinates: TypeAlias = Mapping[str, ArrayLike]  # the labels along each axis
Positions: TypeAlias = slice | Array  # of rows
ALL = slice(None)


def blocks(length: int, width: int, numbers: int = 2**22) -> Iterator[slice]:
    """Slices of range(length) such that a block of that width holds about so many numbers."""
    step = max(1, numbers // max(1, width))
    for start in range(0, length, step):
        yield slice(start, min(start + step, length))


def as_slice(positions: ArrayLike) -> Array | slice:
    """Where one will do: it needs no copy, and a graph of it compiles faster."""
    rows = np.asarray(positions)
    is_run = len(rows) and (np.diff(rows) == 1).all()
    return slice(int(rows[0]), int(rows[-1]) + 1) if is_run else rows


def dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def spans(sizes: Iterable[int]) -> list[slice]:
    """Where pieces of these sizes stand when they are laid end to end."""
    return [slice(int(a), int(b)) for a, b in pairwise(np.cumsum([0, *sizes]))]


def powers_of(x: Array, highest: int) -> Array:
    """x, x^2 and so on, as columns. By doubling, which is several times faster than np.vander."""
    out, done = np.empty((highest, len(x))), 1
    out[0] = x
    while done < highest:
        more = min(done, highest - done)
        np.multiply(out[:more], out[done - 1], out=out[done : done + more])
        done += more
    return out.T


def side_by_side(parts: Sequence[Array]) -> Array:
    """hstack, stored by columns, so that columns which are stored so are copied whole."""
    out = np.empty((len(parts[0]), sum(part.shape[1] for part in parts)), order="F")
    return np.concatenate(parts, axis=1, out=out)


def total(parts: Iterable[Matrix]) -> Any:
    """Of one or more arrays or sparse matrices."""
    return reduce(add, parts)


def log_sum(terms: Array) -> Array:
    """logsumexp down the columns of finite terms, at a third of the cost of SciPy's."""
    top = terms.max(axis=0)
    return top + np.log(np.exp(terms - top).sum(axis=0))
