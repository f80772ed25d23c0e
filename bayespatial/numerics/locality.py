"""An order of the units that puts neighbours close in memory, where sparse products are faster."""

from functools import cached_property
from hashlib import sha256
from weakref import WeakValueDictionary

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from bayespatial.base.arrays import Array, Sparse

SCATTERED_UNITS = 50_000  # beyond it, products in the data's order wait for memory


class Locality:
    """Reverse Cuthill-McKee for the places that a matrix stores. `rank` undoes `order`."""

    def __init__(self, links: Sparse) -> None:
        self._starts, self._columns, n = links.indptr, links.indices, links.shape[0]
        pattern = self._holding(np.ones(links.nnz, bool))
        graph = sp.csr_array(pattern + pattern.T)
        self.density = (graph.nnz + n) / n**2  # of the symmetric pattern with a diagonal
        self.order = np.array(reverse_cuthill_mckee(graph, symmetric_mode=True))
        self.rank = np.empty_like(self.order)
        self.rank[self.order] = np.arange(n)

    def _holding(self, entries: Array) -> Sparse:
        return sp.csr_array((entries, self._columns, self._starts), (len(self._starts) - 1,) * 2)

    @cached_property
    def _places(self) -> Sparse:
        """The ordered pattern. Each link holds its former place."""
        places = self._holding(np.arange(len(self._columns), dtype=self._starts.dtype))[self.order]
        columns = self.rank[places.indices]
        return sp.csr_array((places.data, columns, places.indptr), places.shape).sorted_indices()

    def ordered(self, entries: Array) -> Sparse:
        """The matrix that stores these entries, with its rows and columns in the order."""
        places = self._places
        return sp.csr_array((entries[places.data], places.indices, places.indptr), places.shape)

    def reach(self) -> Array:
        """For each place in the order, the last one that is linked to it or to an earlier one."""
        rows, cols = np.repeat(self.rank, np.diff(self._starts)), self.rank[self._columns]
        reach = np.arange(len(self.rank), dtype=self.rank.dtype)
        np.maximum.at(reach, np.minimum(rows, cols), np.maximum(rows, cols))
        return np.maximum.accumulate(reach)


_in_use = WeakValueDictionary[bytes, Locality]()


def locality(links: Sparse) -> Locality:
    """One for all the matrices on the same links, for as long as anything holds it."""
    digest = sha256(links.indptr.astype(np.int64).data)
    digest.update(np.ascontiguousarray(links.indices, np.int32).data)
    if (found := _in_use.get(key := digest.digest())) is None:
        found = _in_use[key] = Locality(links)
    return found
