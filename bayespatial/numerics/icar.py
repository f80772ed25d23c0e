"""The scaled intrinsic CAR field of a graph, in coordinates that give it a proper, sparse prior.

Each component sums to zero and has variances whose geometric mean is 1, and an island is standard
normal (Freni-Sterrantino, Ventrucci and Rue 2018). The field is `basis` @ c, where each column is a
node less its parent in a spanning tree. So the sums are exact, and nothing is dense.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order, connected_components
from scipy.sparse.linalg import spsolve_triangular

from bayespatial.base import limits
from bayespatial.base.arrays import Array, Sparse
from bayespatial.numerics.cholesky import Cholesky, Pattern


def _differences(first: Array, second: Array, n: int) -> Sparse:
    """A row for each pair: its first node less its second, unless that is n."""
    units = sp.eye_array(n + 1, n, format="csr")
    return units[first] - units[second]


class Icar:
    """c has the precision `root`' `root`, and an entry for each of the `nodes`.

    Those are all but the first of each component, and the islands, whose `parents` are n.
    """

    def __init__(self, links: Sparse) -> None:
        """Any entry off the diagonal links two nodes, both ways."""
        n, pairs = links.shape[0], sp.triu(abs(links) + abs(links.T), 1, format="csr")
        first, second = pairs.nonzero()
        self._component = component = connected_components(pairs != 0, directed=False)[1]
        self._firsts, self.sizes = np.unique(component, return_index=True, return_counts=True)[1:]
        self._is_linked = self.sizes[component] > 1
        islands = np.flatnonzero(~self._is_linked)

        # One search from an added node reaches every component.
        ends = np.r_[first, self._firsts], np.r_[second, np.full(len(self._firsts), n)]
        joined = sp.csr_array((np.ones(len(ends[0])), ends), shape=(n + 1, n + 1))
        order, parents = breadth_first_order(joined, n, directed=False)
        self.nodes = order[1:][(parents[order[1:]] < n) | ~self._is_linked[order[1:]]]
        self.parents, self.size = parents[self.nodes], len(self.nodes)
        self.basis = sp.csr_array(_differences(self.nodes, self.parents, n).T)

        first, second = np.r_[first, islands], np.r_[second, np.full(len(islands), n)]
        steps = _differences(first, second, n)
        self._pinned = sp.csr_array(steps[:, self.nodes].T @ steps[:, self.nodes])
        self._scales = self._typical_variances()[component]
        self.root = sp.csr_array(sp.diags_array(np.sqrt(self._scales[first])) @ steps @ self.basis)
        # By the matrix-tree theorem, for the graph and for its tree.
        constant = np.log(self._scales[self.nodes]).sum() + 2 * np.log(self.sizes).sum()
        self.logdet = float(self._factor.logdet[0] + constant)

    @cached_property
    def _pattern(self) -> Pattern:
        return Pattern(self._pinned)

    @cached_property
    def _factor(self) -> Cholesky:
        """Of the unscaled precision, with each component's first node held at 0."""
        return Cholesky(self._pattern, self._pattern.entries(self._pinned)[None])

    def _typical_variances(self) -> Array:
        """Of each component before it is scaled."""
        pattern, factor, component = self._pattern, self._factor, self._component
        variances, sums = np.zeros((2, len(component)))
        variances[self.nodes[pattern.order]] = factor.inverse()[0, pattern.rows == pattern.cols]
        sums[self.nodes] = factor.backward(factor.forward(np.ones((1, self.size, 1))))[0, :, 0]
        of_mean = (np.bincount(component, sums) / self.sizes**2)[component]
        variances += self._is_linked * (of_mean - 2 * sums / self.sizes[component])
        return np.exp(np.bincount(component, np.log(variances)) / self.sizes)

    @property
    def has_dense_root(self) -> bool:
        """Whether it is small enough for `coloured` to be held as a matrix."""
        return self.size <= limits.COEFFICIENTS

    def coloured(self, shocks: Array) -> Array:
        """A draw of c from each row of standard normal shocks."""
        field, component = np.zeros((len(self._component), len(shocks))), self._component
        field[self.nodes] = self._factor.backward(shocks.T[None])[0]
        sums = sp.eye_array(len(self.sizes), format="csr")[component].T @ field
        field -= (sums / self.sizes[:, None])[component] * self._is_linked[:, None]
        field /= np.sqrt(self._scales)[:, None]
        return spsolve_triangular(self.basis[self.nodes], field[self.nodes], lower=False).T

    def whitened(self, c: Array) -> Array:
        """The inverse of `coloured`."""
        field = self.basis @ c.T * np.sqrt(self._scales)[:, None]
        field -= field[self._firsts[self._component]] * self._is_linked[:, None]
        return self._factor.forward((self._pinned @ field[self.nodes])[None])[0].T
