"""Type aliases and small array helpers."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = np.ndarray
Sparse: TypeAlias = Any  # scipy.sparse.csr_array
Matrix: TypeAlias = Any  # either of the above


def blocks(length: int, width: int, numbers: int = 2**22) -> Iterator[slice]:
    """Slices of range(length) such that a block of that width holds about so many numbers."""
    step = max(1, numbers // max(1, width))
    for start in range(0, length, step):
        yield slice(start, min(start + step, length))


def dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
