"""What the eigenvalues of a matrix decide: the range of rho and the log-determinant."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import ArpackNoConvergence, eigs, eigsh

from bayespatial.base.arrays import Array, Matrix, Sparse, blocks, dense
from bayespatial.base.errors import BayespatialError
from bayespatial.weights.logdet import InterpolatedLogdet, exact_logdet
from bayespatial.weights.traces import SeriesLogdet, posterior_shift

EIGENVALUE_UNITS = 300
FACTORISATION_UNITS = 50_000


def extreme_eigenvalue(matrix: Matrix, which: str = "LM", symmetric: bool = False) -> complex:
    """The eigenvalue of largest modulus ("LM") or of smallest real part ("SR")."""
    n = matrix.shape[0]
    if n > 100:
        start = 1.0 + np.random.default_rng(0).random(n)
        for width in (20, 80):
            try:
                method = eigsh if symmetric else eigs
                options = {"v0": start, "ncv": width, "tol": 1e-11, "maxiter": 300}
                return method(matrix, k=1, which=which, return_eigenvectors=False, **options)[0]
            except ArpackNoConvergence:
                continue
    if n > 4000:
        raise BayespatialError(
            "The extreme eigenvalue of the weights did not converge, so the range of rho is "
            'unknown. Row-normalise them (normalize="row"), which fixes that range.'
        )
    values = np.linalg.eigvals(dense(matrix))
    return values[np.argmax(np.abs(values) if which == "LM" else -values.real)]


def spectral_radius(matrix: Sparse) -> float:
    """The largest modulus of an eigenvalue: exactly 0 for a graph without cycles."""
    _, component = connected_components(matrix, connection="strong")
    links = matrix.tocoo()
    within = component[links.row] == component[links.col]
    if not within.any():
        return 0.0
    # Links between strong components leave the eigenvalues alone, but ruin their conditioning.
    rows, cols, values = links.row[within], links.col[within], links.data[within]
    cyclic = sp.csr_array((values, (rows, cols)), shape=matrix.shape)
    sums = cyclic.sum(axis=1)
    if values.min() >= 0:
        short = np.bincount(component, sums < sums.max() * (1 - 1e-12))
        if (short == 0).any():  # a component whose rows all have the largest sum
            return float(np.format_float_scientific(sums.max(), precision=12))
    used = np.unique(rows)
    cyclic = cyclic[used][:, used]
    return float(abs(extreme_eigenvalue(cyclic, symmetric=(cyclic != cyclic.T).nnz == 0)))


def smaller_norm(matrix: Sparse) -> float:
    size = abs(matrix)
    return float(min(size.sum(axis=0).max(), size.sum(axis=1).max()))


class Spectrum:
    """The radius and log-determinants of one matrix, each computed when first needed."""

    def __init__(self, matrix: Sparse, exact: bool | None = None) -> None:
        self._matrix = matrix
        self.exact = matrix.shape[0] <= FACTORISATION_UNITS if exact is None else exact

    @cached_property
    def radius(self) -> float:
        return spectral_radius(self._matrix)

    @cached_property
    def scale(self) -> float:
        """rho is stable for |rho| scale < 1. A norm stands in for a radius of 0."""
        return self.radius or smaller_norm(self._matrix) or 1.0

    @cached_property
    def lowest_rho(self) -> float:
        """1 / (smallest real eigenvalue): I - rho W is invertible down to there."""
        if self.radius == 0 or not self.exact:
            return -1 / self.scale
        if self._matrix.shape[0] <= EIGENVALUE_UNITS:
            values = self._eigenvalues
            smallest = values.real[np.abs(values.imag) < 1e-9 * self.scale].min(initial=0.0)
        else:
            smallest = extreme_eigenvalue(self._matrix, "SR").real
        return 1 / smallest if smallest < -1e-6 * self.scale else -1 / self.scale

    @cached_property
    def _eigenvalues(self) -> Array:
        return np.linalg.eigvals(self._matrix.toarray())

    @cached_property
    def _interpolated(self) -> InterpolatedLogdet:
        return InterpolatedLogdet(self._matrix / self.scale)

    @cached_property
    def _series(self) -> SeriesLogdet:
        order = reverse_cuthill_mckee(self._matrix)  # neighbours close in memory
        return SeriesLogdet(self._matrix[order][:, order] / self.scale)

    def logdet(self, rho: float | Array) -> Array:
        """log|I - rho W|, in the shape of rho."""
        flat = np.asarray(rho, dtype=float).ravel()
        out = np.full(len(flat), np.nan)
        x = flat * self.scale
        known = np.isfinite(x)
        if self.radius == 0:
            out[known] = 0.0
        elif self._matrix.shape[0] <= EIGENVALUE_UNITS:
            for rows in blocks(len(flat), self._matrix.shape[0]):
                out[rows] = eigenvalue_logdet(flat[rows, None] * self._eigenvalues)
        elif self.exact:
            out[known] = self._interpolated(x[known])
        else:
            stable = np.abs(x) < 1
            out[stable] = self._series(x[stable])
            outside = known & ~stable
            out[outside] = [exact_logdet(value * self._matrix) for value in flat[outside]]
        return out.reshape(np.shape(rho))[()]

    def logdet_error(self, draws: Array) -> float:
        """The most that the approximation moves a posterior mean, in posterior sds."""
        if self.exact or self.radius == 0:
            return 0.0
        x = draws * self.scale
        estimates = self._series.estimates(x)
        truncation = (estimates - self._series.by_probe(x, 256)) if abs(x).max() > 0.92 else 0 * x
        return float(np.hypot(posterior_shift(estimates), np.std(truncation, axis=0).mean()))


def eigenvalue_logdet(values: Array) -> Array:
    """log|I - A| from the eigenvalues of A, along the last axis."""
    with np.errstate(divide="ignore"):
        return np.log((1 - values.real) ** 2 + values.imag**2).sum(axis=-1) / 2
