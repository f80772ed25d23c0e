"""Power series with stochastic traces, for matrices too large to factorise many times.

The first powers are exact and the probes are fixed, so each estimate is a smooth, repeatable
function. The spread between probes measures its error.
"""

from collections.abc import Callable
from functools import partial
from operator import call

import numpy as np
import scipy.sparse as sp
from numpy.polynomial.polynomial import polyval

from bayespatial.base.arrays import Array, Sparse, blocks
from bayespatial.base.parallel import threaded

PROBES = 16
MOST_TERMS = 1024
_COMPILED_LINKS = 2_000_000  # from so many, exact traces repay the loading of Numba
# The lengths of a log-determinant's series, and the largest |x| for each but the last.
_LENGTHS = np.array([16, 24, 32, 40, 48, 64, 96, 128, 512])
_REACHES = np.r_[1e-6 ** (1 / _LENGTHS[:-2]), 0.92]


def probes(n: int, kind: type = float) -> Array:
    signs: Array = np.random.default_rng(0).integers(0, 2, (n, PROBES), np.int32).astype(kind)
    signs *= 2
    signs -= 1
    return signs


def probe_halves(n: int) -> list[Array]:
    """The same in single precision, in a half for each thread. The whole is never held."""
    rng, halves = np.random.default_rng(0), np.empty((2, n, PROBES // 2), np.float32)
    for rows in blocks(n, PROBES, 2**16):
        bits = rng.integers(0, 2, (rows.stop - rows.start, 2, PROBES // 2), np.int32)
        halves[:, rows] = (2 * bits - 1).swapaxes(0, 1)
    return list(halves)


def series_length(radius: float, tolerance: float) -> int:
    """How many powers it takes for radius**k to fall below the tolerance."""
    needed = np.log(tolerance) / np.log(np.clip(radius, 1e-3, 1 - 1e-9))
    return int(np.clip(np.ceil(needed), 4, MOST_TERMS))


def exact_traces(matrix: Sparse, order: int) -> list[float]:
    transposed = sp.csr_array(matrix.T)
    if order > 2 and matrix.nnz > _COMPILED_LINKS:
        from bayespatial.numerics.walks import closed_walks

        return list(closed_walks(sp.csr_array(matrix), transposed))
    traces = [matrix.trace(), matrix.multiply(transposed).data.sum()]
    if order > 2:
        n, higher = matrix.shape[0], np.zeros(2)
        for rows in blocks(n, 1, max(2**14, -(-n // 8))):  # the square is never held whole
            square, back = matrix[rows] @ matrix, transposed[rows]
            higher += [square.multiply(other).data.sum() for other in (back, back @ transposed)]
        traces += list(higher)
    return traces


def series_parts(traces: Array) -> tuple[Array, Array, Array]:
    """-sum_k x^k traces_k / k as -sum_k x^k excess_k - odd arctanh(x) + even log(1 - x^2) / 2.

    Beyond the last term, the traces repeat the last odd and even one.
    """
    orders = np.arange(1, len(traces) + 1)[:, None]
    odd, even = traces[-2], traces[-1]
    return (traces - np.where(orders % 2, odd, even)) / orders, odd, even


class SeriesLogdet:
    """log|I - x W| = -sum_k x^k tr(W^k) / k, for |x| r(W) < 1 (Barry and Pace 1999)."""

    def __init__(self, matrix: Sparse, exact_order: int = 4) -> None:
        if matrix.nnz > 30 * matrix.shape[0]:
            exact_order = 2  # the square would not be sparse
        self._matrix, self._exact_order = matrix, exact_order
        self._exact: list[float] = []
        # Each half of the probes has a thread. Single precision halves the memory that they read.
        self._probes, self._single = probe_halves(matrix.shape[0]), matrix.astype(np.float32)
        self._powers = list(self._probes)
        self._traces: list[Array] = []

    def _further(self, half: int, terms: int) -> Array:
        signs, out = self._probes[half], np.zeros((terms, PROBES // 2))
        for row in out:
            power = self._powers[half] = self._single @ self._powers[half]
            for rows in blocks(len(signs), PROBES, 2**17):
                row += np.ones(rows.stop - rows.start, np.float32) @ (signs[rows] * power[rows])
        return out

    def _find_exact(self) -> None:
        self._exact = exact_traces(self._matrix, self._exact_order)

    def traces(self, terms: int) -> Array:
        """tr(W^k) for k = 1 to terms, one column a probe."""
        if (more := terms - len(self._traces)) > 0:
            tasks: list[Callable[[], Array | None]] = [
                partial(self._further, h, more) for h in (0, 1)
            ]
            tasks += [] if self._exact else [self._find_exact]
            *_, first, second = threaded(call, reversed(tasks))
            self._traces += list(np.c_[second, first])
        traces = np.array(self._traces[:terms])
        traces[: len(self._exact)] = np.array(self._exact)[:terms, None]
        return traces

    def by_probe(self, x: Array, terms: int) -> Array:
        """Each probe's estimate."""
        excess, odd, even = series_parts(self.traces(terms + terms % 2))
        x = x[:, None]
        head = x * polyval(x, excess, tensor=False)
        return -head - odd * np.arctanh(x) + even * np.log1p(-(x**2)) / 2

    def estimates(self, x: Array) -> Array:
        """One row for each x and one column a probe. The length depends on that x alone."""
        terms = _LENGTHS[np.searchsorted(_REACHES, np.abs(x))]
        out = np.empty((len(x), PROBES))
        for length in np.unique(terms):
            out[terms == length] = self.by_probe(x[terms == length], length)
        return out

    def __call__(self, x: Array) -> Array:
        return self.estimates(x).mean(axis=1)


def posterior_shift(estimates: Array) -> float:
    """How far the error of a log-determinant can move any posterior mean, in posterior sds.

    `estimates` holds draws by probes. To first order an error e moves a mean by its covariance
    with e, which is at most sd(e) posterior sds; a constant error moves nothing.
    """
    errors = estimates - estimates.mean(axis=1, keepdims=True)
    return float(np.sqrt(errors.var(axis=0).mean() / (estimates.shape[1] - 1)))
