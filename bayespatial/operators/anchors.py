"""A few draws of learned weights, from whose multipliers those of all the others follow.

An inverse is costly, but its product with a vector is cheap. So every draw's S is sketched by its
column sums and by one random combination of its rows. Draws are chosen until their sketches
reproduce all the others (an interpolative decomposition), and the same weights then serve S.
"""

import numpy as np
from scipy.linalg import solve_triangular

from bayespatial.base.arrays import Array
from bayespatial.base.parallel import threaded
from bayespatial.base.progress import tracked
from bayespatial.numerics.logdet import solver
from bayespatial.weights.matrices import Matrices

TOLERANCE = 0.005  # for the worst draw, as a share of the spread of the sketches
_SKETCHED_UNITS, _MOST_ANCHORS, _SWEPT_RADIUS = 1000, 200, 0.9


def _sketch(transposed: Matrices, theta: Array, radius: float, probes: Array, near: Array) -> Array:
    from bayespatial.numerics.relaxation import multiplied

    links = transposed.matrix(theta)
    if radius > _SWEPT_RADIUS or isinstance(links, np.ndarray):
        return solver(links)(probes)
    return multiplied(links, np.ones(2), probes, 1e-6, near, transposed.is_symmetric)


def anchors(matrices: Matrices, theta: Array, radii: Array) -> tuple[Array, Array] | None:
    """Rows of theta, and weights by those and all rows. None if half of them would be needed."""
    rng, n = np.random.default_rng(0), matrices.n
    most = min(len(theta) // 2, _MOST_ANCHORS, n // 4)
    if most < 10 or radii.max() >= 1:
        return None
    probes, units = np.c_[np.ones(n), rng.choice([-1.0, 1.0], n)], rng.permutation(n)
    kept = units[:_SKETCHED_UNITS]
    transposed = matrices.transposed()
    near = _sketch(transposed, theta[0], radii[0], probes, probes)
    found = threaded(lambda draw: _sketch(transposed, *draw, probes, near)[kept], zip(theta, radii))
    sketches = np.array(list(tracked("Sketching multipliers", found, len(theta))))
    sketches -= sketches.mean(axis=0)
    spread = np.sqrt((sketches**2).sum(axis=1).mean(axis=0))
    gaps = (sketches / np.maximum(spread, 1e-12)).reshape(len(theta), -1)
    centre = int(np.linalg.norm(gaps, axis=1).argmin())
    gaps -= gaps[centre]  # so that the weights sum to 1
    remainder, factor = (gaps**2).sum(axis=1), np.empty((most, len(theta)))
    chosen: list[int] = []
    while remainder.max() > TOLERANCE**2:
        k, pivot = len(chosen), int(remainder.argmax())
        if k == most:
            return None
        factor[k] = (gaps @ gaps[pivot] - factor[:k, pivot] @ factor[:k]) / remainder[pivot] ** 0.5
        remainder -= factor[k] ** 2
        chosen.append(pivot)
    weights = solve_triangular(factor[: len(chosen), chosen], factor[: len(chosen)])
    return np.r_[centre, chosen].astype(int), np.vstack([1 - weights.sum(axis=0), weights])
