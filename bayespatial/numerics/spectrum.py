"""What the eigenvalues of a matrix decide: the range of rho and the log-determinant."""

from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, eigs, eigsh

from bayespatial.base.arithmetic import NumericalError, explained
from bayespatial.base.arrays import Array, Matrix, Sparse, blocks, dense
from bayespatial.base.errors import BayespatialError
from bayespatial.numerics.locality import locality
from bayespatial.numerics.logdet import InterpolatedLogdet, exact_logdet, sparse_lu
from bayespatial.numerics.traces import SeriesLogdet, posterior_shift

EIGENVALUE_UNITS = 300
FACTORISATION_UNITS = 50_000


@explained()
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
            except ArpackError:
                continue
    if n > 4000:
        raise BayespatialError(
            "The extreme eigenvalue of the weights did not converge, so the range of rho is "
            'unknown. Row-normalise them (normalize="row"), which fixes that range.'
        )
    values = np.linalg.eigvals(dense(matrix))
    return values[np.argmax(np.abs(values) if which == "LM" else -values.real)]


def spectral_radius(matrix: Sparse, proved: bool = True) -> float:
    """The largest modulus of an eigenvalue: exactly 0 for a graph without cycles.

    Rounding can move the eigenvalues of a matrix that is far from symmetric by a great deal.
    Unless `proved` is False, that is ruled out, at the cost of some factorisations.
    """
    sums = matrix @ np.ones(matrix.shape[0])
    if matrix.data.min(initial=0) >= 0 and sums.min() >= sums.max() * (1 - 1e-12):
        return _rounded(sums.max())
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
            return _rounded(sums.max())
    used = np.unique(rows)
    cyclic = cyclic[used][:, used]
    is_symmetric = (cyclic != cyclic.T).nnz == 0
    try:
        guess = float(abs(extreme_eigenvalue(cyclic, symmetric=is_symmetric)))
    except BayespatialError:
        if not proved or values.min() < 0:
            raise
        return _perron_root(cyclic, smaller_norm(cyclic) / 2)
    if is_symmetric or not proved:
        return guess
    if values.min() < 0:  # the absolute values give a bound, which a pattern of signs may reach
        return min(guess, spectral_radius(abs(cyclic)))
    return _perron_root(cyclic, guess)


def _rounded(row_sum: float) -> float:
    return float(np.format_float_scientific(row_sum, precision=12))


def _is_above_radius(matrix: Sparse, value: float) -> bool:
    """For a matrix with no negative entry: whether every pivot of value I - matrix is positive."""
    try:
        factors = sparse_lu(value * sp.eye_array(matrix.shape[0]) - matrix, pivoting=0.0)
    except NumericalError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal() > 0).all())


def _perron_root(matrix: Sparse, guess: float) -> float:
    """For a matrix with no negative entry: the guess if it is right, and else by bisection."""
    vector = np.ones(matrix.shape[0])
    for _ in range(100):
        vector = (vector + matrix @ vector / guess) / 2
    with np.errstate(all="ignore"):
        ratios = matrix @ vector / vector / guess  # the radius lies between the least and the most
    if np.abs(ratios - 1).max() < 1e-7:
        return guess
    below, above = (_is_above_radius(matrix, guess * (1 + step)) for step in (-1e-7, 1e-7))
    if above and not below:
        return guess
    low, high = 0.0, smaller_norm(matrix)
    while high - low > 1e-12 * high:
        middle = (low + high) / 2
        low, high = (low, middle) if _is_above_radius(matrix, middle) else (middle, high)
    return high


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
    def bound(self) -> float:
        """Of the stable range. Without cycles every rho is stable, and the usual range is that in
        which no single link passes on more than all of a change."""
        return 1 / (self.radius or float(np.abs(self._matrix.data).max(initial=0)) or 1.0)

    @property
    def highest_rho(self) -> float:
        return self.bound if self.radius else np.inf

    @cached_property
    def lowest_rho(self) -> float:
        """1 / (smallest real eigenvalue): I - rho W is invertible down to there."""
        if self.radius == 0 or not self.exact:
            return -self.highest_rho
        if (values := self.eigenvalues) is not None:
            smallest = values.real[np.abs(values.imag) < 1e-9 * self.scale].min(initial=0.0)
        else:
            try:
                smallest = extreme_eigenvalue(self._matrix, "SR").real
            except BayespatialError:
                smallest = 0.0
        return 1 / smallest if -self.scale < smallest < -1e-6 * self.scale else -self.bound

    @cached_property
    def leftmost(self) -> float:
        """The left end of a disc that reaches to the radius, and holds every eigenvalue.

        Those of a large matrix are taken to lie near the real line.
        """
        radius, values = self.radius, self.eigenvalues
        if not radius or values is None:
            return 1 / self.lowest_rho if radius else -self.scale
        values = values[values.real < radius * (1 - 1e-6)]
        ends = (radius * values.real - np.abs(values) ** 2) / (radius - values.real)
        return float(np.clip(ends.min(initial=0), -radius, 0))

    @cached_property
    @explained()
    def eigenvalues(self) -> Array | None:
        """Of a small matrix, unless rounding has visibly moved them."""
        if self._matrix.shape[0] > EIGENVALUE_UNITS:
            return None
        values = np.linalg.eigvals(self._matrix.toarray())
        return values if np.abs(values).max() <= self.radius * (1 + 1e-6) else None

    @cached_property
    def _beyond_stable(self) -> InterpolatedLogdet:
        return InterpolatedLogdet(self._matrix / self.scale, self.lowest_rho * self.scale)

    @cached_property
    def _interpolated(self) -> InterpolatedLogdet:
        return InterpolatedLogdet(self._matrix / self.scale)

    @cached_property
    def _series(self) -> SeriesLogdet:
        self._locality = locality(self._matrix)  # held, so that sweeps and probes share it
        return SeriesLogdet(self._locality.ordered(self._matrix.data / self.scale))

    def logdet(self, rho: float | Array) -> Array:
        """log|I - rho W|, in the shape of rho."""
        flat = np.asarray(rho, dtype=float).ravel()
        out = np.full(len(flat), np.nan)
        x = flat * self.scale
        known = np.isfinite(x)
        if self.radius == 0:
            out[known] = 0.0
        elif self.eigenvalues is not None:
            for rows in blocks(len(flat), self._matrix.shape[0]):
                out[rows] = eigenvalue_logdet(flat[rows, None] * self.eigenvalues)
        elif self.exact:
            if (beyond := known & (x < -1)).any():
                out[beyond] = self._beyond_stable(x[beyond])
            out[known & ~beyond] = self._interpolated(x[known & ~beyond])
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
