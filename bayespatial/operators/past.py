"""The lags of the response in time: A gains (gamma_k + eta_k W) L^k for some k.

At each eigenvalue w of W that is an autoregression, with phi_k = (gamma_k + eta_k w) / (1 - rho w).
The model is stable when all of those are. With one lag it is enough that |phi| < 1 at the two ends
of a disc that holds the eigenvalues, since phi maps that disc to another on the real line.
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from types import ModuleType

import numpy as np
import pandas as pd
import scipy.sparse as sp
from numpy.polynomial import chebyshev

from bayespatial.base.arrays import Array, Matrix, Sparse, blocks
from bayespatial.operators.dependence.base import Dependence
from bayespatial.operators.dependence.fixed import Fixed
from bayespatial.operators.projected import LearnedTraces, moments_of
from bayespatial.terms.history import ResponseLag

_DEGREE = 12
_LEARNED_NODES = np.array([-0.5, 0.0, 1.0, 0.5])


class Past:
    """Its methods take rho, and the terms' coefficients along a last axis.

    `math` may be pytensor.tensor, for one point of a graph.
    """

    def __init__(self, terms: Sequence[ResponseLag], weights: Dependence | None) -> None:
        self.terms, self.weights = list(terms), weights
        self.steps, self.is_spatial = (np.array(field) for field in zip(*terms))
        self.depth = int(self.steps.max())
        self._placing = 1.0 * (self.steps[:, None] == np.arange(1, self.depth + 1))

    @cached_property
    def nodes(self) -> Array:
        """Chebyshev points from one end of W's eigenvalues to the other."""
        if self.weights is None:
            return np.zeros(1)
        high = self.weights.scale
        low = self.weights.spectrum.leftmost if isinstance(self.weights, Fixed) else -high
        return low + (high - low) * (1 + chebyshev.chebpts2(_DEGREE + 1)) / 2

    def phi(self, rho: Array, coefficients: Array, at: Array, math: ModuleType = np) -> Array:
        """By eigenvalues and lags."""
        factors = np.where(self.is_spatial, at[:, None], 1.0)
        summed = math.matmul(coefficients[..., None, :] * factors, self._placing)
        return summed / (1 - rho[..., None, None] * at[:, None])

    def margin(self, rho: Array, coefficients: Array, math: ModuleType = np) -> Array:
        """1 less the largest partial autocorrelation: positive where the model is stable."""
        phi = self.phi(rho, coefficients, self.nodes[:: _DEGREE if self.depth == 1 else 1], math)
        partials = [phi[..., k] for k in range(self.depth)]
        sizes = [math.maximum(rho * self.nodes[0], rho * self.nodes[-1])[..., None]]
        while partials:  # Levinson's recursion, run backwards
            sizes.append(math.abs(last := partials.pop()))
            partials = [
                (a + last * b) / math.maximum(1 - last**2, 1e-12)
                for a, b in zip(partials, partials[::-1])
            ]
        return 1 - reduce(math.maximum, sizes).max(axis=-1)

    def long_run(self, rho: Array, coefficients: Array) -> tuple[Array, Array]:
        """a and x such that the long-run multiplier is a (I - x W)^-1."""
        factor = 1 / (1 - coefficients @ (1.0 - self.is_spatial))
        return factor, factor * (rho + coefficients @ (1.0 * self.is_spatial))

    def members(self, shifts: Sequence[Sparse], weights: Dependence | None) -> list[Sparse]:
        """The matrices that `on_members` weighs, given each term's L^k."""
        spatial = weights.matrices.members() if weights and self.is_spatial.any() else []
        parts = (
            [b @ shift for b in spatial] if s else [shift]
            for shift, s in zip(shifts, self.is_spatial)
        )
        return [member for part in parts for member in part]

    def on_members(self, coefficients: Array, member_weights: Array | float) -> Array:
        pairs = zip(coefficients.T, self.is_spatial)
        return np.hstack([gamma[:, None] * (member_weights if s else 1.0) for gamma, s in pairs])


def _runs(shift: Sparse) -> tuple[Array, Array]:
    """For each row, the first of its unit's unbroken run of periods, and the steps since that."""
    first, (later, earlier) = np.arange(shift.shape[0]), shift.nonzero()
    steps = np.zeros_like(first)
    first[later], steps[later] = earlier, 1
    while (further := steps[first]).any():
        first, steps = first[first], steps + further
    return first, steps


def _overlaps(first: Array, steps: Array, basis: Matrix) -> Array:
    """tr(Q' L^t Q) / tr(Q'Q) from t = 1, up to the first t at which no run goes on.

    It sums the autocorrelations of each column over each run, which Fourier transforms give.
    """
    out, n = np.zeros(steps.max() + 2), len(first)
    for some in blocks(basis.shape[1], n if isinstance(basis, np.ndarray) else 1, 2**19):
        cells = sp.coo_array(basis[:, some])
        series = pd.factorize(cells.col.astype(np.int64) * n + first[cells.row])[0]
        at = steps[cells.row]
        at = at - pd.Series(at).groupby(series).transform("min").to_numpy()
        # Series of like lengths go together, so that short ones are not padded to the longest.
        bits = np.frexp(pd.Series(at).groupby(series).transform("max").to_numpy())[1]
        for length in 2 ** np.unique(bits):
            chosen = 2**bits == length
            which = pd.factorize(series[chosen])[0]
            padded = np.zeros((which.max() + 1, 2 * length))
            padded[which, at[chosen]] = cells.data[chosen]
            power = (np.abs(np.fft.rfft(padded)) ** 2).sum(axis=0)
            out[:length] += np.fft.irfft(power)[: min(length, len(out))]
    return out[1:] / out[0]


class PastTraces:
    """What the lags in time add to tr(Q' log(I - A) Q), which is Lancaster's correction.

    It is the sum of log|1 - sum_k phi_k(w) z^k| over points w and z. Their weights reproduce
    tr(Q' W^j Q) and tr(Q' L^t Q). That the two separate is exact for the effects of a balanced
    panel's units and periods, and close to it otherwise.
    """

    def __init__(
        self,
        past: Past,
        shift: Sparse,
        bases: Sequence[Matrix],
        learned: LearnedTraces | None = None,
    ) -> None:
        self._past, self._learned = past, learned
        runs = _runs(shift)
        overlaps = np.array([_overlaps(*runs, basis) for basis in bases])
        length = overlaps.shape[1]
        # On a circle this small, powers of z beyond the panel's length leave no trace.
        radius, angles = 0.03 ** (1 / length), np.linspace(0, np.pi, 2 * length + 1)
        series = np.pad(overlaps / radius ** np.arange(1, length + 1), ((0, 0), (1, 0)))
        self._in_time = np.fft.rfft(series, 4 * length).real / length
        self._in_time[:, [0, -1]] /= 2
        self._powers = (radius * np.exp(1j * angles)) ** np.arange(1, past.depth + 1)[:, None]
        self._nodes = _LEARNED_NODES if learned else past.nodes
        if not learned:
            in_space = np.array([self._quadrature(basis) for basis in bases])
            self._weights = (
                (in_space[:, :, None] * self._in_time[:, None]).reshape(len(bases), -1).T
            )

    def _quadrature(self, basis: Matrix) -> Array:
        if not isinstance(weights := self._past.weights, Fixed):
            return np.array([(basis * basis).sum()])
        moments = moments_of(weights.matrix / weights.scale, basis)
        out, used = np.zeros(_DEGREE + 1), slice(None, None, 1 if len(moments) > _DEGREE else 2)
        powers = np.vander(self._nodes[used] / weights.scale, increasing=True).T
        out[used] = np.linalg.solve(powers, moments[: len(powers)])
        return out

    def _logs(self, rho: Array, coefficients: Array, math: ModuleType) -> Array:
        phi = self._past.phi(rho, coefficients, self._nodes, math)
        real, imaginary = (
            math.matmul(phi, part) for part in (self._powers.real, self._powers.imag)
        )
        return math.log((1 - real) ** 2 + imaginary**2) / 2

    def graph(self, rho: Array, coefficients: Array, pt: ModuleType) -> Array:
        return pt.dot(self._logs(rho, coefficients, pt).ravel(), self._weights)

    def __call__(
        self, rho: Array, coefficients: Array, member_weights: Array, static: Array | float = 0.0
    ) -> Array:
        """Draws by bases. Learned weights need `static`, the traces of log|I - rho G|."""
        out = np.empty((len(rho), len(self._in_time)))
        in_space = self._learned_weights(rho, member_weights, static) if self._learned else None
        for some in blocks(len(rho), len(self._nodes) * self._powers.size, 2**17):
            logs = self._logs(rho[some], coefficients[some], np)
            if in_space is None:
                out[some] = logs.reshape(len(logs), -1) @ self._weights
            else:
                out[some] = (in_space[some] * (logs @ self._in_time.T).mT).sum(axis=-1)
        return out

    def _learned_weights(self, rho: Array, member_weights: Array, static: Array | float) -> Array:
        """Three nodes reproduce the moments that are known, and a fourth the static share."""
        assert self._learned is not None
        inverse = np.linalg.inv(np.vander(self._nodes[:3], increasing=True))
        weights = np.pad(self._learned.moments(member_weights) @ inverse, ((0, 0), (0, 0), (0, 1)))
        free = np.r_[-(self._nodes[3] ** np.arange(3)) @ inverse, 1.0]
        logs = np.log1p(-rho[:, None] * self._nodes)
        gap, slope = static - (weights * logs[:, None]).sum(axis=-1), (logs @ free)[:, None]
        return weights + (gap * slope / (slope**2 + 1e-6))[..., None] * free
