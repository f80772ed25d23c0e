"""Block-diagonal matrices, as a panel's are, whose equal blocks are worked on once."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp

from bayespatial.base.arrays import ALL, Array, Matrix, Positions, Sparse
from bayespatial.numerics.inverse import Multiplier
from bayespatial.numerics.logdet import solver
from bayespatial.numerics.repeated import Repeated, block_diagonal, blockwise
from bayespatial.numerics.spectrum import Spectrum
from bayespatial.weights.sources import from_links, taken

_LISTED_EIGENVALUES = 2000
_SPARED_LINKS = 100_000  # for each distinct block; with fewer, the loop over them costs more


def stacked(parts: Sequence[Sparse], rows: Sequence[Array]) -> Sparse:
    """Each part on its own rows and columns. One that recurs is held once, if it is large."""
    distinct, copies = {id(part): part for part in parts}, defaultdict(list)
    for part, at in zip(parts, rows):
        copies[id(part)].append(at)
    spared = sum(part.nnz for part in parts) - sum(part.nnz for part in distinct.values())
    build = Repeated.of if spared > _SPARED_LINKS * len(distinct) else block_diagonal
    return build(list(distinct.values()), list(map(np.array, copies.values())))


def part_of(matrix: Matrix, rows: Array) -> Matrix:
    return matrix[np.ix_(rows, rows)] if isinstance(matrix, np.ndarray) else taken(matrix, rows)


class Repeats:
    """Each of `blocks` holds the rows of equal blocks, as copies by units."""

    def __init__(self, blocks: list[Array]) -> None:
        self.blocks, self.copies = blocks, sum(map(len, blocks))
        self.distinct = np.concatenate([copies[0] for copies in blocks])
        size = sum(copies.size for copies in blocks)
        self.twin = np.empty(size, dtype=np.int64)  # among the distinct
        start = 0
        for copies in blocks:
            self.twin[copies] = np.arange(start, start := start + copies.shape[1])

    def solver(self, links: Matrix) -> Callable[[Array], Array]:
        solvers = [solver(part_of(links, copies[0])) for copies in self.blocks]
        return partial(blockwise, solvers, self.blocks)


class Condensed:
    """The distinct blocks of a pattern, and of the links at which its inverse is wanted.

    If it is `folded`, those links repeat as the pattern does, and entries stay on the distinct.
    """

    def __init__(
        self, repeats: Repeats | None, pattern: Sparse, wanted: Sparse | None, folded: bool = False
    ) -> None:
        self._repeats, self.wanted = repeats, wanted
        self._twin_links: Positions = ALL
        self.pattern = sp.csr_array(self.of(pattern))
        if folded and wanted is not None:
            self.wanted = sp.csr_array(self.of(wanted))
        elif repeats and wanted is not None:
            links, size = wanted.tocoo(), len(repeats.distinct)
            cells = repeats.twin[links.row] * size + repeats.twin[links.col]
            cells, self._twin_links = np.unique(cells, return_inverse=True)
            self.wanted = from_links(cells // size, cells % size, 1.0, size)

    def of(self, links: Matrix) -> Matrix:
        return part_of(links, self._repeats.distinct) if self._repeats else links

    def expanded(self, found: Multiplier) -> Multiplier:
        if not self._repeats:
            return found
        twin, entries = self._repeats.twin, found.entries[:, self._twin_links]
        return Multiplier(found.diagonal[:, twin], entries, found.column_sums[twin])


class StackedSpectrum(Spectrum):
    """From those of the blocks."""

    def __init__(self, matrix: Sparse, blocks: Sequence[Spectrum]) -> None:
        super().__init__(matrix, all(block.exact for block in blocks))
        self._counts = Counter(blocks)

    @cached_property
    def radius(self) -> float:
        return max(block.radius for block in self._counts)

    @cached_property
    def lowest_rho(self) -> float:
        return max(block.lowest_rho for block in self._counts)

    @cached_property
    def leftmost(self) -> float:
        return min(block.leftmost for block in self._counts if block.radius or not self.radius)

    @cached_property
    def eigenvalues(self) -> Array | None:
        if self._matrix.shape[0] > _LISTED_EIGENVALUES:
            return None
        spectra = [block.eigenvalues for block in self._counts.elements()]
        return None if any(values is None for values in spectra) else np.concatenate(spectra)  # type: ignore[arg-type]

    def logdet(self, rho: float | Array) -> Array:
        return np.sum([times * block.logdet(rho) for block, times in self._counts.items()], axis=0)

    def logdet_error(self, draws: Array) -> float:
        errors = [times * block.logdet_error(draws) for block, times in self._counts.items()]
        return float(np.linalg.norm(errors))
