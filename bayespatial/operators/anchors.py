"""A few draws of learned weights, from whose multipliers those of all the others follow.

An inverse is costly, but its product with a vector is cheap. So every draw's S is sketched by its
column sums and by one random combination of its rows. Draws are chosen until their sketches
reproduce all the others (an interpolative decomposition), and the same weights then serve S.

Most sketches need no solve either. They lie near the span of a few (a reduced basis), and the
residual of a draw's equations says how near.
"""

import numpy as np
from scipy.linalg import solve_triangular

from bayespatial.base.arrays import Array, blocks
from bayespatial.base.parallel import threaded
from bayespatial.base.progress import tracked
from bayespatial.numerics.logdet import solver
from bayespatial.weights.matrices import Matrices

TOLERANCE = 0.005  # for the worst draw, as a share of the spread of the sketches
_SKETCHED_UNITS, _MOST_ANCHORS = 1000, 200
_SWEPT_RADIUS, _SWEPT_ERROR = 0.9, 1e-6
_LARGEST_BASIS = 80  # beyond it, projecting all the draws costs more than solving them


def _solved(transposed: Matrices, theta: Array, radius: float, probes: Array, near: Array) -> Array:
    from bayespatial.numerics.relaxation import multiplied

    links = transposed.matrix(theta)
    if radius > _SWEPT_RADIUS or isinstance(links, np.ndarray):
        return solver(links)(probes)
    return multiplied(links, np.ones(2), probes, _SWEPT_ERROR, near, transposed.is_symmetric)


def _spread(sketches: Array) -> Array:
    """Over draws, for each probe. One that hardly varies must not chase the sweeps' own error."""
    least = _SWEPT_ERROR / TOLERANCE * np.linalg.norm(sketches[0], axis=0)
    return np.maximum(np.sqrt(sketches.var(axis=0).sum(axis=0)), least)


def _pivots(rows: Array, tolerance: float, most: int) -> tuple[list[int], Array]:
    """Rows that span all to within the tolerance, or the `most` best, and their Cholesky factor."""
    remainder, factor, chosen = (rows**2).sum(axis=1), np.empty((most, len(rows))), list[int]()
    while (k := len(chosen)) < most and remainder.max() > tolerance**2:
        pivot = int(remainder.argmax())
        factor[k] = (rows @ rows[pivot] - factor[:k, pivot] @ factor[:k]) / remainder[pivot] ** 0.5
        remainder -= factor[k] ** 2
        chosen.append(pivot)
    return chosen, factor[: len(chosen)]


class _ReducedBasis:
    """Solves (I - A) x = probes on the kept rows, within the span of the solutions that it has."""

    def __init__(self, matrices: Matrices, theta: Array, probes: Array, kept: Array) -> None:
        # The draws of a Decay's many weights vary in a few directions.
        centre, sizes = theta.mean(axis=0), abs(matrices.values).sum(axis=0)
        axes, lengths, _ = np.linalg.svd((theta - centre) * sizes, full_matrices=False)
        axes = axes[:, lengths > 1e-6 * lengths[0]]
        self._coordinates = np.c_[np.ones(len(theta)), axes]
        self._directions = np.vstack([centre, axes.T @ (theta - centre)])
        self._rows = matrices.stacked[
            (kept[:, None] * matrices.size + range(matrices.size)).ravel()
        ]
        self._kept, self._right = kept, probes[kept]
        self.solutions: list[Array] = []
        self._images: list[Array] = []  # of each solution, under each direction's part of I - A

    def add(self, solution: Array) -> None:
        lags = (self._rows @ solution).reshape(len(self._kept), -1, solution.shape[1])
        image = -np.tensordot(self._directions, lags, (1, 1))
        image[0] += solution[self._kept]
        self.solutions.append(solution[self._kept])
        self._images.append(image)

    def solve(self) -> tuple[Array, Array]:
        """Galerkin's solutions and their residuals, each as draws by kept units by probes."""
        solutions, coordinates = np.array(self.solutions), self._coordinates
        scale, shape = _spread(solutions), (len(coordinates), *self._right.shape)
        mix, lengths, basis = np.linalg.svd((solutions / scale).reshape(len(solutions), -1), False)
        rank = (lengths > 1e-10 * lengths[0]).sum()
        mix, basis = (mix / lengths.clip(1e-300))[:, :rank].T, basis[:rank]
        images = np.tensordot(mix, np.array(self._images) / scale, 1).reshape(-1, basis.shape[1])
        reduced = (basis @ images.T).reshape(rank, rank, -1)
        right, found = (
            (self._right / scale).ravel(),
            np.empty((2, len(coordinates), basis.shape[1])),
        )
        for some in blocks(len(coordinates), rank * max(rank, coordinates.shape[1]), 2**20):
            systems = np.tensordot(coordinates[some], reduced, (1, 2))
            weights = np.linalg.solve(systems, (basis @ right)[None, :, None])
            products = (weights * coordinates[some, None]).reshape(len(weights), -1)
            found[:, some] = weights[..., 0] @ basis, right - products @ images
        return found[0].reshape(shape) * scale, found[1].reshape(shape) * scale


def _sketches(matrices: Matrices, theta: Array, radii: Array) -> Array:
    """Draws by some units by probes."""
    rng, n, transposed = np.random.default_rng(0), matrices.n, matrices.transposed()
    probes = np.c_[np.ones(n), rng.choice([-1.0, 1.0], n)]
    kept = rng.permutation(n)[:_SKETCHED_UNITS]
    near = _solved(transposed, theta[0], radii[0], probes, probes)

    def solved(draw: int) -> Array:
        return _solved(transposed, theta[draw], radii[draw], probes, near)

    basis, known = _ReducedBasis(transposed, theta, probes, kept), list[int]()
    worst = list(np.argsort(radii)[np.linspace(0, len(theta) - 1, 8).astype(int)])
    while worst and len(known := known + worst) <= _LARGEST_BASIS:
        for solution in threaded(solved, worst):
            basis.add(solution)
        sketches, residuals = basis.solve()
        sketches[known], residuals[known] = basis.solutions, 0.0
        # S magnifies a residual by up to 1 / (1 - radius).
        errors = residuals / (1 - radii)[:, None, None] / _spread(sketches)
        errors = errors.reshape(len(theta), -1)
        if np.linalg.norm(errors, axis=1).max() < TOLERANCE / 2:
            return sketches
        worst = _pivots(errors, TOLERANCE / 8, max(8, len(known) // 2))[0]
    found = threaded(lambda draw: solved(draw)[kept], range(len(theta)))
    return np.array(list(tracked("Sketching multipliers", found, len(theta))))


def anchors(matrices: Matrices, theta: Array, radii: Array) -> tuple[Array, Array] | None:
    """Rows of theta, and weights by those and all rows. None if half of them would be needed."""
    most = min(len(theta) // 2, _MOST_ANCHORS, matrices.n // 4)
    if most < 10 or radii.max() >= 1:
        return None
    sketches = _sketches(matrices, theta, radii)
    gaps = ((sketches - sketches.mean(axis=0)) / _spread(sketches)).reshape(len(theta), -1)
    centre = int(np.linalg.norm(gaps, axis=1).argmin())
    chosen, factor = _pivots(gaps - gaps[centre], TOLERANCE, most + 1)  # so the weights sum to 1
    if len(chosen) > most:
        return None
    weights = solve_triangular(factor[:, chosen], factor)
    return np.r_[centre, chosen].astype(int), np.vstack([1 - weights.sum(axis=0), weights])
