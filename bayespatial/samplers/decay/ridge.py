"""Straightens the ridge along which a distance scale trades off against the shape's coefficients.

Many scales give nearly the same weight function, each with other coefficients. With much data
that ridge is too thin and too curved for a fitted proposal. It is traced by conditional modes, and
a proposal for z becomes one for x = centre(s) + root(s) z.
"""

from dataclasses import dataclass

import numpy as np
from scipy.interpolate import make_interp_spline

from bayespatial.base.arrays import Array
from bayespatial.numerics.optimize import LogDensity, Mode, conditional_mode
from bayespatial.samplers.independence import normalised
from bayespatial.samplers.proposal import Proposal, Student

THIN = 2.5  # the ratio of the scale's marginal sd to its conditional one
_STEP, _MOST_STEPS, _DEPTH = 0.25, 18, 10.0


def is_thin(mode: Mode, pivot: int) -> bool:
    return mode.covariance[pivot, pivot] * np.linalg.inv(mode.covariance)[pivot, pivot] > THIN**2


class Ridge:
    """The coordinates `along` as a function of the coordinate `pivot`, from a mode outwards."""

    def __init__(self, density: LogDensity, mode: Mode, pivot: int, along: Array) -> None:
        self._density, self._mode, self._pivot, self._along = density, mode, pivot, along
        origin = float(mode.point[pivot])
        found = {origin: self._conditional(origin, mode.point[along])}
        for way in (1, -1):
            self._trace(found, origin, way)
        grid, modes = zip(*sorted((s, m) for s, m in found.items() if m))
        self._grid = np.array(grid)
        self._widths = np.gradient(self._grid)
        self._shares = normalised(np.array([m.log_mass for m in modes]) + np.log(self._widths))
        roots = np.linalg.cholesky([m.covariance for m in modes])
        self._centre = make_interp_spline(self._grid, [m.point for m in modes], 2)
        self._root = make_interp_spline(self._grid, roots, 1)

    def _trace(self, found: dict[float, Mode | None], at: float, way: int) -> None:
        """The curvature at the mode can understate a ridge's length, so steps grow on the flat."""
        sd = self._mode.covariance[self._pivot, self._pivot] ** 0.5
        step, last, slope = way * float(np.clip(1.5 * sd, _STEP / 5, _STEP)), found[at], np.zeros(1)
        for _ in range(_MOST_STEPS):
            here = last and self._conditional(at + step, last.point + slope * step)
            if last is None or here is None:
                return
            found[at := at + step] = here
            if here.log_mass < max(m.log_mass for m in found.values() if m) - _DEPTH:
                return
            slope = (here.point - last.point) / step
            if abs(here.log_mass - last.log_mass) < 0.5:
                step = way * min(1.5 * abs(step), _STEP)
            last = here

    def _conditional(self, at: float, start: Array) -> Mode | None:
        point = self._mode.point.copy()
        point[self._pivot] = at
        point[self._along] = start
        return conditional_mode(self._density, point, self._along, tolerance=0.05)

    def _frame(self, points: Array) -> tuple[Array, Array]:
        inside = np.clip(points[:, self._pivot], self._grid[0], self._grid[-1])
        return self._centre(inside), self._root(inside)

    def bent(self, straight: Array) -> Array:
        """In the model's own coordinates."""
        (centre, root), out = self._frame(straight), straight.copy()
        out[:, self._along] = centre + np.einsum("kij,kj->ki", root, straight[:, self._along])
        return out

    def straight(self, points: Array) -> tuple[Array, Array]:
        """The inverse of `bent`, and the log Jacobian of `bent`."""
        (centre, root), out = self._frame(points), points.copy()
        z = points[:, self._along] - centre
        for j in range(z.shape[1]):  # forward substitution, across the points
            z[:, j] = (z[:, j] - (root[:, j, :j] * z[:, :j]).sum(axis=1)) / root[:, j, j]
        out[:, self._along] = z
        return out, np.log(np.einsum("kii->ki", root)).sum(axis=1)

    def distance(self, points: Array) -> Array:
        """From the ridge, in conditional sds."""
        return np.linalg.norm(self.straight(points)[0][:, self._along], axis=1)

    def holds(self, mode: Mode) -> bool:
        inside = self._grid[0] <= mode.point[self._pivot] <= self._grid[-1]
        return bool(inside and self.distance(mode.point[None])[0] < 3)

    def is_near(self, points: Array) -> Array:
        return self.distance(points) < 4 + np.sqrt(len(self._along))

    def laplace(self) -> "Bent":
        """A first proposal for the whole ridge."""
        mode, pivot, along = self._mode, self._pivot, self._along
        point, covariance = mode.point.copy(), mode.covariance.copy()
        point[along], point[pivot] = 0.0, self._shares @ self._grid
        bent = np.r_[along, pivot]
        covariance[bent], covariance[:, bent], covariance[along, along] = 0.0, 0.0, 1.0
        spread = (self._grid - point[pivot]) ** 2 + self._widths**2 / 12
        covariance[pivot, pivot] = self._shares @ spread
        return Bent(Student(point, covariance, 6), self)


@dataclass
class Bent:
    """A proposal in a ridge's straight coordinates, as one in the model's own."""

    inner: Proposal
    ridge: Ridge

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        return self.ridge.bent(self.inner.draw(size, rng))

    def log_density(self, points: Array) -> Array:
        straight, jacobian = self.ridge.straight(points)
        return self.inner.log_density(straight) - jacobian
