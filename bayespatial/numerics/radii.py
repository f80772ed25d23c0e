"""The spectral radius of sum_k theta_k B_k for many theta, from a few eigenvalue problems.

It is proportional to the size of theta. So it is found for a lattice of directions, each when it is
first needed, and is linear between them. That is exact for matrices without negative entries whose
rows have equal sums and whose weights have one sign. For symmetric ones it errs on the high side.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse.linalg import ArpackError, eigs

from bayespatial.base.arrays import Array, Sparse, blocks, dense

SAFE = 0.99  # below it a norm stands for the radius
_STEPS = {2: 16, 3: 6, 4: 3}  # along an edge of the lattice, by the number of matrices
_DENSE_UNITS, _TOLERANCE = 200, 1e-3


class Radii:
    """`scales` are the sizes of the B_k."""

    def __init__(self, members: Sequence[Sparse], scales: Array) -> None:
        self._members, self._scales = members, scales
        sums = np.transpose([abs(member).sum(axis=1) for member in members])
        self._sums = sums[np.unique(sums.round(12), axis=0, return_index=True)[1]]
        self._steps, self._known = _STEPS.get(len(members), 2), dict[tuple[float, ...], float]()

    def norm(self, theta: Array) -> Array:
        """A bound on the largest absolute row sum, and so on the radius."""
        runs = blocks(len(theta), len(self._sums))
        return np.concatenate([[], *((np.abs(theta[r]) @ self._sums.T).max(axis=1) for r in runs)])

    def __call__(self, theta: Array) -> Array:
        out = self.norm(theta)
        if (is_open := np.isfinite(out) & (out >= SAFE)).any():
            out[is_open] = np.minimum(out[is_open], self._interpolated(theta[is_open]))
        return out

    def _interpolated(self, theta: Array) -> Array:
        """Over the corners of the simplex that holds each direction, by Kuhn's triangulation."""
        sizes, signs = np.abs(theta) * self._scales, np.sign(theta)
        total, every = sizes.sum(axis=1), np.arange(len(theta))
        corner, parts = np.divmod(
            np.cumsum(sizes, axis=1)[:, :-1] / total[:, None] * self._steps, 1
        )
        order = np.argsort(-parts, axis=1)
        shares = -np.diff(np.take_along_axis(parts, order, 1), prepend=1, append=0)
        out = np.zeros(len(theta))
        for j, share in enumerate(shares.T):
            if j:
                corner[every, order[:, j - 1]] += 1
            if (is_used := share > 1e-12).any():
                points = (np.diff(corner, prepend=0, append=self._steps) * signs)[is_used]
                distinct, which = np.unique(points, axis=0, return_inverse=True)
                radii = np.array([self._at(point) for point in distinct])
                out[is_used] += share[is_used] * radii[which.ravel()]
        return out * total

    def _at(self, point: Array) -> float:
        point = point * np.sign(point[np.flatnonzero(point)[0]])  # the opposite has the same
        if (key := tuple(point)) not in self._known:
            self._known[key] = self._exact(point / self._steps / self._scales)
        return self._known[key]

    def _exact(self, theta: Array) -> float:
        matrix: Sparse = sum(weight * member for weight, member in zip(theta, self._members))
        norm, n = float(abs(matrix).sum(axis=1).max()), matrix.shape[0]
        if norm == 0 or np.allclose(matrix.sum(axis=1), norm, rtol=1e-12, atol=0):
            return norm
        if n <= _DENSE_UNITS:
            return float(np.abs(np.linalg.eigvals(dense(matrix))).max())
        try:
            start = np.random.default_rng(0).random(n)
            values = eigs(matrix, 2, v0=start, ncv=30, tol=_TOLERANCE, maxiter=200)[0]
        except ArpackError:
            return norm
        return min(float(np.abs(values).max()) * (1 + _TOLERANCE), norm)
