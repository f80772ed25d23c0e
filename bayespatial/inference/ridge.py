"""Straightens the ridge along which a distance scale trades off against the shape's coefficients.

Many scales give nearly the same weight function, each with other coefficients. With much data
that ridge is too thin and too curved for a fitted proposal. It is traced by conditional modes, and
the chains run on x = centre(s) + root(s) z, which is a change of variables, so nothing is lost.
"""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import make_interp_spline

from bayespatial.arrays import Array
from bayespatial.inference.independence import Independence, normalised
from bayespatial.inference.mode import LogDensity, Mode, find_mode

THIN = 2.5  # the ratio of the scale's marginal sd to its conditional one
_STEP, _MOST_STEPS, _DEPTH = 0.25, 16, 10.0


def is_thin(mode: Mode, pivot: int) -> bool:
    return mode.covariance[pivot, pivot] * np.linalg.inv(mode.covariance)[pivot, pivot] > THIN**2


class Ridge:
    """The coordinates `along` as a function of the coordinate `pivot`, from a mode outwards."""

    def __init__(self, density: LogDensity, mode: Mode, pivot: int, along: Array) -> None:
        self._density, self._mode, self._pivot, self._along = density, mode, pivot, along
        found = {0: self._conditional(0, mode.point[along])}
        for way in (1, -1):
            for step in range(way, way * _MOST_STEPS, way):
                last, before = found[step - way], found.get(step - 2 * way, found[step - way])
                here = last and before and self._conditional(step, 2 * last.point - before.point)
                if here is None:
                    break
                found[step] = here
                if here.log_mass < max(m.log_mass for m in found.values() if m) - _DEPTH:
                    break
        steps, modes = zip(*sorted((s, m) for s, m in found.items() if m))
        self._grid = mode.point[pivot] + _STEP * np.array(steps)
        self._shares = normalised(np.array([m.log_mass for m in modes]))
        roots = np.linalg.cholesky([m.covariance for m in modes])
        self._centre = make_interp_spline(self._grid, [m.point for m in modes], 2)
        self._root = make_interp_spline(self._grid, roots, 1)

    def _conditional(self, step: int, start: Array) -> Mode | None:
        def density(rows: Array) -> Array:
            points = np.tile(self._mode.point, (len(rows), 1))
            points[:, self._pivot] += _STEP * step
            points[:, self._along] = rows
            return self._density(points)

        return find_mode(density, start, np.full(len(start), 0.5), tolerance=0.05)

    def _frame(self, points: Array) -> tuple[Array, Array]:
        inside = np.clip(points[:, self._pivot], self._grid[0], self._grid[-1])
        return self._centre(inside), self._root(inside)

    def bent(self, straight: Array) -> tuple[Array, Array]:
        """The model's own coordinates, and the log Jacobian."""
        (centre, root), out = self._frame(straight), straight.copy()
        out[:, self._along] = centre + np.einsum("kij,kj->ki", root, straight[:, self._along])
        return out, np.log(np.einsum("kii->ki", root)).sum(axis=1)

    def straight(self, points: Array) -> Array:
        (centre, root), out = self._frame(points), points.copy()
        gaps = points[:, self._along] - centre
        out[:, self._along] = np.linalg.solve(root, gaps[..., None])[..., 0]
        return out

    def modes(self, others: list[Mode]) -> list[Mode]:
        """In straight coordinates: one for the whole ridge, and those that lie off it."""
        mode, pivot, along = self._mode, self._pivot, self._along
        point, covariance = mode.point.copy(), mode.covariance.copy()
        point[along], point[pivot] = 0.0, self._shares @ self._grid
        own = np.r_[along, pivot]
        covariance[own], covariance[:, own], covariance[along, along] = 0.0, 0.0, 1.0
        covariance[pivot, pivot] = self._shares @ (self._grid - point[pivot]) ** 2 + _STEP**2 / 12
        out = [Mode(point, mode.log_mass - np.linalg.slogdet(covariance)[1] / 2, covariance)]
        for other in others:
            moved = self.straight(other.point + 1e-5 * np.eye(len(point) + 1, len(point), -1))
            slopes = (moved[1:] - moved[0]) / 1e-5
            beyond = not self._grid[0] <= other.point[pivot] <= self._grid[-1]
            if beyond or np.linalg.norm(moved[0, along]) > 3:
                value = other.value - np.linalg.slogdet(slopes)[1]
                out.append(Mode(moved[0], value, slopes.T @ other.covariance @ slopes))
        return out


class AlongRidge(Independence):
    """Independence chains in a Ridge's straight coordinates, reported in the model's own."""

    def __init__(
        self,
        density: LogDensity,
        ridge: Ridge,
        modes: list[Mode],
        size: int,
        rng: np.random.Generator,
        report: Callable[[int], None],
    ) -> None:
        def straightened(straight: Array) -> Array:
            points, jacobian = ridge.bent(straight)
            return density(points) + jacobian

        super().__init__(straightened, ridge.modes(modes[1:]), size, rng, report)
        self._ridge = ridge

    def run(self, chains: int, draws: int, thin: int) -> tuple[Array, Array, Array]:
        straight, values, moved = super().run(chains, draws, thin)
        points, jacobian = self._ridge.bent(straight.reshape(chains * draws, -1))
        return points.reshape(straight.shape), values - jacobian.reshape(values.shape), moved
