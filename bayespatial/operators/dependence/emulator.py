"""The spectral radius and log-determinant of learned weights, from a few exact evaluations.

A sampler asks for both at some ten thousand points. With A = rho G and r(G) = 1,

    log|I - A| = -tr(A^2) / 2 + (higher orders of A's extreme eigenvalues) - rho |A|^2 h,

where the trace and the Frobenius norm |A| are exact quadratic forms in the weights, and h is
small and smooth, so it is interpolated between the exact points. Each of those also gives an
eigenvector, whose Rayleigh quotient bounds the radius from below and touches it there.

An error in the radius only rescales rho: the density is still that of the matrix reported.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from bayespatial.base.arrays import Array, Values
from bayespatial.base.draws import take
from bayespatial.base.parallel import threaded
from bayespatial.operators.dependence.learned import Learned

_LARGE_UNITS = 2000


class Measured(NamedTuple):
    """Exact evaluations, one a row."""

    member_weights: Array  # the weights of a G of radius 1
    rho: Array
    logdets: Array
    planes: Array  # the Rayleigh quotient of each B_k


def interpolant(points: Array, values: Array) -> Callable[[Array], Array]:
    """A cubic polyharmonic spline: it has no length scale, so tight and loose points can mix."""
    centre = points.mean(axis=0)
    _, spread, axes = np.linalg.svd(points - centre, full_matrices=False)
    linear = axes[spread > 1e-2 * spread[0] + 1e-9][: len(points) // 6].T
    axes = axes[spread > 1e-5 * spread[0] + 1e-9].T
    sites = (points - centre) @ axes

    def basis(new: Array) -> Array:
        gaps = cdist((new - centre) @ axes, sites)
        return np.c_[gaps * gaps * gaps, np.ones(len(new)), (new - centre) @ linear]

    upper, size = basis(points), len(points)
    system = np.vstack([upper, np.pad(upper[:, size:].T, ((0, 0), (0, 1 + linear.shape[1])))])
    system[np.arange(size), np.arange(size)] += 1e-9  # points may coincide
    weights = np.linalg.solve(system, np.r_[values, np.zeros(len(system) - size)])
    return lambda new: basis(new) @ weights


class Emulator:
    """Stands in for a Learned's `evaluate`. It belongs to one run, so a seed gives one result."""

    def __init__(self, lag: Learned) -> None:
        self._lag, matrices = lag, lag.matrices
        self._is_large = matrices.n > _LARGE_UNITS
        # How many points to measure across the prior, how many at a time after that, and how often
        # at most in each stage. Much data leaves a small region to learn.
        self.first_points, self.points, self.rounds = (12, 8, 9) if self._is_large else (32, 32, 6)
        self.is_retired = False  # once it has proved too rough; `evaluate` is then exact
        self._square, norm = matrices.quadratic_forms
        values, vectors = np.linalg.eigh(norm)
        self._root = vectors * np.sqrt(np.maximum(values, 0))
        rows, numbers = np.empty((0, matrices.size)), np.empty(0)
        self._known, self._worst_radius = Measured(rows, numbers, numbers, rows), 0.0

    def _unit(self, weights: Array) -> tuple[Array, Array]:
        """Coordinates in which distance is that between the matrices, and each Frobenius norm."""
        position = weights @ self._root
        norm = np.linalg.norm(position, axis=1)
        return position / norm[:, None], norm

    def _extremes(self, weights: Array) -> tuple[Array, Array]:
        if self._lag.known_radius:
            return np.zeros(len(weights)), np.full(len(weights), self._lag.known_radius)
        quotients = weights @ self._known.planes.T
        return quotients.min(axis=1, initial=0), quotients.max(axis=1, initial=0)

    def _parts(self, weights: Array, rho: Array) -> tuple[Array, Array, Array, Array]:
        """The radius, the known part of the log-determinant, h's factor, and h's arguments."""
        (low, high), (unit, norm) = self._extremes(weights), self._unit(weights)
        bound = np.maximum(high, -low)
        radius = bound * np.exp(self._skew(unit)) if self._is_skewed else bound
        ends = np.array([low, high]) * rho / bound
        known = (np.log1p(-ends) + ends + ends**2 / 2).sum(axis=0) * (len(self._lag.periods) or 1)
        known -= (rho / radius) ** 2 * np.einsum("ij,ij->i", weights @ self._square, weights) / 2
        arguments = np.c_[unit, np.arctanh(0.9 * rho) / 3, np.log(norm / radius) / 2]
        return radius, known, -(rho**3) * (norm / radius) ** 2, arguments

    @property
    def _is_skewed(self) -> bool:
        """Whether the quotients bound only the symmetric part's radius."""
        return not (self._lag.known_radius or self._lag.matrices.is_symmetric)

    def _emulated(self, weights: Array, rho: Array) -> tuple[Array, Array]:
        radius, known, factor, arguments = self._parts(weights, rho)
        return radius, known + factor * np.clip(self._remainder(arguments), *self._range)

    def evaluate(self, values: Values, rho: Array) -> tuple[Array, Array]:
        return self._lag.evaluate(values, rho, None if self.is_retired else self._emulated)

    def across_prior(self, values: Values) -> Values:
        """The first points to measure, from some that lie around the sampler's start."""
        return values | {"rho": np.linspace(-0.8, 0.95, self.first_points)}

    def measure(self, values: Values) -> Measured:
        lag, rho = self._lag, values["rho"]
        rho = np.where(rho < 0, -1, 1) * np.clip(np.abs(rho), 1e-3, 0.9999)  # h is 0 / 0 at 0
        weights = np.broadcast_to(lag.combination(values), (len(rho), lag.matrices.size))
        found = (threaded if self._is_large else map)(
            lambda own: lag.anchor(*own), zip(weights, rho)
        )
        radius, logdets, planes = (np.array(column) for column in zip(*found))
        good = np.isfinite(logdets)
        return Measured((weights / radius[:, None])[good], rho[good], logdets[good], planes[good])

    def error(self, measured: Measured) -> float:
        """The rms error of the log posterior density at posterior draws that were not learned.

        That bounds the error of the log evidence, and the shift of any mean in posterior sds.
        """
        member_weights, rho, logdets, _ = measured
        radius = self._parts(member_weights, rho)[0]
        self._worst_radius = float(np.abs(1 / radius - 1).max())
        gaps = self._emulated(member_weights, np.clip(rho * radius, -0.9999, 0.9999))[1] - logdets
        return float(np.sqrt(np.mean((gaps + np.log(radius)) ** 2)))

    def learn(self, measured: Measured) -> None:
        known = self._known = Measured(*map(np.concatenate, zip(self._known, measured)))
        if self._is_skewed:
            low, high = self._extremes(known.member_weights)
            unit = self._unit(known.member_weights)[0]
            self._skew = interpolant(unit, -np.log(np.maximum(high, -low)))
        _, part, factor, arguments = self._parts(known.member_weights, known.rho)
        h = (known.logdets - part) / factor
        self._remainder = interpolant(arguments, h)
        # An extrapolation must not invent a mode.
        self._range = h.min() - 0.2 * np.ptp(h), h.max() + 0.2 * np.ptp(h)

    def _tested_on(self, values: Values) -> float:
        some = np.linspace(0, len(values["rho"]) - 1, min(self.points, 24)).astype(int)
        self.tested = self.measure(take(values, np.unique(some)))
        return self.error(self.tested)

    def settled(self, values: Values) -> tuple[Array, float]:
        """The weights of G at a run's draws, and the emulator's error on them.

        Wherever |rho| is near enough to 1 for the radius to matter, the exact one is used.
        """
        rho, earlier = values["rho"], self._worst_radius
        error = self._tested_on(values)
        member_weights, worst = self.evaluate(values, rho)[0], max(earlier, self._worst_radius)
        sizes, first, which = np.unique(-np.abs(rho), return_index=True, return_inverse=True)
        radii = np.ones(len(sizes))
        for j, size in enumerate(-sizes):
            if size * (1 + 3 * worst) < 1:
                break
            radii[j] = self._lag.radius(member_weights[first[j]])
            worst = max(worst, radii[j] - 1)
        return member_weights / radii[which, None], error
