"""A = rho G / r(G) for a combination G of known matrices, so that |rho| < 1 is stable."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh
from scipy.sparse.linalg import ArpackError, eigsh

from bayespatial.base.arrays import Array, Matrix, Values, blocks, dense
from bayespatial.base.errors import BayespatialError
from bayespatial.numerics.logdet import exact_logdet
from bayespatial.numerics.spectrum import eigenvalue_logdet, smaller_norm, spectral_radius
from bayespatial.numerics.traces import SeriesLogdet, posterior_shift, series_length
from bayespatial.operators.dependence.base import Dependence
from bayespatial.weights.repeats import part_of

EIGENVALUE_UNITS = 150
FACTORISATION_UNITS = 20_000
_FRONTAL_LINKS = 50_000  # from here, compiled factors repay their loading

Method = Callable[[Array, Array], tuple[Array, Array]]  # weights and rho to radii and logdets


def dominant_pair(matrix: Matrix) -> tuple[float, Array]:
    """The eigenvalue of largest modulus of a symmetric matrix, and its vector."""
    n = matrix.shape[0]
    if n > EIGENVALUE_UNITS:
        start = 1.0 + np.random.default_rng(0).random(n)
        for width in (16, 80):
            try:  # the value's error is about the square of this tolerance
                values, vectors = eigsh(matrix, 1, v0=start, ncv=width, tol=1e-6, maxiter=100)
                return float(values[0]), vectors[:, 0]
            except ArpackError:
                continue
    if n > 4000:
        return np.nan, np.zeros(n)
    values, vectors = eigh(dense(matrix), driver="evd", check_finite=False)
    j = int(np.abs(values).argmax())
    return float(values[j]), vectors[:, j]


class Learned(Dependence):
    known_radius: float | None = None  # where every combination has the same

    def combination(self, values: Values) -> Array:
        """The weights of G on the B_k, before G is divided by its radius."""
        raise NotImplementedError

    @property
    def is_costly(self) -> bool:
        """Whether a sampler does better with an Emulator than with `evaluate`."""
        most = 120 if self.known_radius else 50 if self.matrices.is_symmetric else 25
        return self.matrices.n > most

    @cached_property
    def _is_exact(self) -> bool:
        matrices = [part.matrices for part, _ in self.periods] or [self.matrices]
        return all(part.n <= FACTORISATION_UNITS or part.is_dense for part in matrices)

    def _distinct(self, matrix: Matrix) -> Matrix:
        """One of each set of equal periods, which have all the eigenvalues."""
        return part_of(matrix, self.repeats.distinct) if self.repeats else matrix

    def evaluate(self, values: Values, rho: Array, by: Method | None = None) -> tuple[Array, Array]:
        """`by` stands in for `exactly`."""
        weights = np.broadcast_to(self.combination(values), (len(rho), self.matrices.size))
        size = np.abs(weights) @ self.matrices.is_used
        usable = np.isfinite(size) & (size > 1e-100) & (np.abs(rho) <= 1)
        radius, logdet = np.full((2, len(rho)), np.nan)
        if usable.any():
            radius[usable], logdet[usable] = (by or self.exactly)(weights[usable], rho[usable])
        return weights / radius[:, None], logdet

    def exactly(self, weights: Array, rho: Array) -> tuple[Array, Array]:
        """r(G) and log|I - rho G / r(G)| for each row of weights."""
        # Finite differences and Markov chains repeat a shape many times.
        shapes, which = np.unique(weights, axis=0, return_inverse=True)
        method = self._by_stacks if self.matrices.n <= EIGENVALUE_UNITS else self._one_by_one
        return method(shapes, which.ravel(), rho)

    def anchor(self, weights: Array, rho: float) -> tuple[float, float, Array]:
        """The same for one G, and v'B_k v for the dominant eigenvector v of its symmetric part."""
        matrices, size = self.matrices, np.abs(weights) @ self.matrices.is_used
        if not 1e-100 < size < np.inf:
            return np.nan, np.nan, np.zeros(matrices.size)
        matrix, radius, plane = matrices.matrix(weights), self.known_radius, np.zeros(matrices.size)
        if radius is None:
            block, vector = self._distinct(matrix), np.zeros(matrices.n)
            rows = self.repeats.distinct if self.repeats else slice(None)
            value, vector[rows] = dominant_pair(block if matrices.is_symmetric else block + block.T)
            radius = abs(value) if matrices.is_symmetric else self._radius(matrix, weights)
            plane = matrices.quotients(vector)
        if not radius > 0:
            return np.nan, np.nan, plane
        return radius, self._logdets(weights / radius, np.array([rho])).mean(), plane

    def _by_stacks(self, shapes: Array, which: Array, rho: Array) -> tuple[Array, Array]:
        matrices, n = self.matrices, self.matrices.n
        if self.known_radius:
            theta = shapes[which] * (rho / self.known_radius)[:, None]
            stacks = (np.eye(n) - matrices.dense(theta[b]) for b in blocks(len(rho), n * n, 2**17))
            logdet = np.concatenate([np.linalg.slogdet(stack)[1] for stack in stacks])
            return np.full(len(rho), self.known_radius), logdet
        method = np.linalg.eigvalsh if matrices.is_symmetric else np.linalg.eigvals
        runs = blocks(len(shapes), n * n, 2**17)
        values = np.concatenate([method(matrices.dense(shapes[b])) for b in runs])
        radius = np.abs(values).max(axis=1)
        for j in np.flatnonzero(radius == 0):
            radius[j] = smaller_norm(matrices.sparse(shapes[j])) or np.nan
        return radius[which], eigenvalue_logdet(values[which] * (rho / radius[which])[:, None])

    def _one_by_one(self, shapes: Array, which: Array, rho: Array) -> tuple[Array, Array]:
        radius, logdet = np.full((2, len(rho)), np.nan)
        for j, shape in enumerate(shapes):
            here = np.flatnonzero(which == j)
            radius[here] = size = self.radius(shape)
            if size > 0:
                distinct, back = np.unique(rho[here], return_inverse=True)
                logdet[here] = self._logdets(shape / size, distinct).mean(axis=1)[back]
        return radius, logdet

    def radius(self, weights: Array) -> float:
        return self._radius(self.matrices.matrix(weights), weights)

    def _radius(self, matrix: Matrix, shape: Array) -> float:
        if self.known_radius:
            return self.known_radius
        if self.matrices.is_symmetric:
            return abs(dominant_pair(self._distinct(matrix))[0])
        matrix = sp.csr_array(self._distinct(self.matrices.sparse(shape)), copy=True)
        matrix.eliminate_zeros()
        try:
            return spectral_radius(matrix, proved=False) or smaller_norm(matrix)
        except BayespatialError:  # a shape so extreme that ARPACK gives up
            return np.nan

    def _logdets(self, weights: Array, rho: Array) -> Array:
        """One column for each independent estimate."""
        ordered = self._is_exact and not (self.repeats or self.matrices.is_dense)
        if ordered and len(self.matrices.rows) > _FRONTAL_LINKS:
            entries = self.matrices.values @ weights
            found = [self.matrices.fronts.logdet(value * entries) for value in rho]
            if None not in found:
                return np.array(found)[:, None]
        matrix = (self.matrices.for_factorising if ordered else self.matrices).matrix(weights)
        if not self.repeats:
            return self._of_block(matrix, rho, ordered)
        blocks = self.repeats.blocks
        return np.sum([len(b) * self._of_block(part_of(matrix, b[0]), rho) for b in blocks], axis=0)

    def _of_block(self, matrix: Matrix, rho: Array, ordered: bool = False) -> Array:
        if self._is_exact:
            is_symmetric = self.matrices.is_symmetric
            return np.array([[exact_logdet(r * matrix, is_symmetric, ordered)] for r in rho])
        terms = min(series_length(np.abs(rho).max(), 1e-5), 200)
        return SeriesLogdet(matrix, exact_order=2).by_probe(rho, terms)

    def logdet_error(self, rho: Array, member_weights: Array) -> float:
        if self._is_exact:
            return 0.0
        some = np.linspace(0, len(rho) - 1, 40).astype(int)
        estimates = [self._logdets(member_weights[s], rho[[s]])[0] for s in some]
        return posterior_shift(np.array(estimates))
