"""A = rho G / r(G) for a combination G of known matrices, so that |rho| < 1 is stable."""

from functools import cached_property

import numpy as np

from bayespatial.arrays import Array, Matrix, blocks
from bayespatial.dependence.base import Dependence
from bayespatial.errors import BayespatialError
from bayespatial.priors import Values
from bayespatial.weights.logdet import exact_logdet
from bayespatial.weights.spectrum import (
    eigenvalue_logdet,
    extreme_eigenvalue,
    smaller_norm,
    spectral_radius,
)
from bayespatial.weights.traces import SeriesLogdet, posterior_shift, series_length

EIGENVALUE_UNITS = 150
FACTORISATION_UNITS = 3_000


class Learned(Dependence):
    known_radius: float | None = None  # where every combination has the same

    def combination(self, values: Values) -> Array:
        """The weights of G on the B_k, before G is divided by its radius."""
        raise NotImplementedError

    @cached_property
    def _is_exact(self) -> bool:
        return self.family.n <= FACTORISATION_UNITS or self.family.is_dense

    def evaluate(self, values: Values, rho: Array) -> tuple[Array, Array]:
        weights = np.broadcast_to(self.combination(values), (len(rho), self.family.size))
        usable = np.isfinite(weights).all(axis=1) & (np.abs(weights).max(axis=1) > 1e-200)
        usable &= np.abs(rho) <= 1
        radius, logdet = np.full((2, len(rho)), np.nan)
        # Finite differences and Markov chains repeat a shape many times.
        shapes, which = np.unique(weights[usable], axis=0, return_inverse=True)
        small = self.family.n <= EIGENVALUE_UNITS
        method = self._by_stacks if small else self._one_by_one
        if usable.any():
            radius[usable], logdet[usable] = method(shapes, which.ravel(), rho[usable])
        return weights / radius[:, None], logdet

    def _by_stacks(self, shapes: Array, which: Array, rho: Array) -> tuple[Array, Array]:
        family, n = self.family, self.family.n
        if self.known_radius and not family.is_symmetric:
            theta = shapes[which] * (rho / self.known_radius)[:, None]
            stacks = (np.eye(n) - family.dense(theta[b]) for b in blocks(len(rho), n * n, 2**19))
            logdet = np.concatenate([np.linalg.slogdet(stack)[1] for stack in stacks])
            return np.full(len(rho), self.known_radius), logdet
        method = np.linalg.eigvalsh if family.is_symmetric else np.linalg.eigvals
        values = np.concatenate(
            [method(family.dense(shapes[b])) for b in blocks(len(shapes), n * n, 2**19)]
        )
        radius = np.abs(values).max(axis=1)
        for j in np.flatnonzero(radius == 0):
            radius[j] = smaller_norm(family.sparse(shapes[j])) or np.nan
        return radius[which], eigenvalue_logdet(values[which] * (rho / radius[which])[:, None])

    def _one_by_one(self, shapes: Array, which: Array, rho: Array) -> tuple[Array, Array]:
        radius, logdet = np.full((2, len(rho)), np.nan)
        for j, shape in enumerate(shapes):
            matrix, here = self.family.matrix(shape), np.flatnonzero(which == j)
            radius[here] = size = self._radius(matrix, shape)
            if size > 0:
                strengths, back = np.unique(rho[here], return_inverse=True)
                logdet[here] = self._logdets(matrix / size, strengths).mean(axis=1)[back]
        return radius, logdet

    def _radius(self, matrix: Matrix, shape: Array) -> float:
        if self.known_radius:
            return self.known_radius
        try:
            if self.family.is_symmetric:
                return float(abs(extreme_eigenvalue(matrix, symmetric=True)))
            matrix = self.family.sparse(shape).copy()
            matrix.eliminate_zeros()
            return spectral_radius(matrix) or smaller_norm(matrix)
        except BayespatialError:  # a shape so extreme that ARPACK gives up
            return np.nan

    def _logdets(self, matrix: Matrix, rho: Array) -> Array:
        """One column for each independent estimate."""
        if self._is_exact:
            return np.array([[exact_logdet(r * matrix, self.family.is_symmetric)] for r in rho])
        terms = min(series_length(np.abs(rho).max(), 1e-5), 200)
        return SeriesLogdet(matrix, exact_order=2).by_probe(rho, terms)

    def logdet_error(self, rho: Array, direction: Array) -> float:
        if self._is_exact:
            return 0.0
        some = np.linspace(0, len(rho) - 1, 40).astype(int)
        estimates = [self._logdets(self.family.sparse(direction[s]), rho[[s]])[0] for s in some]
        return posterior_shift(np.array(estimates))
