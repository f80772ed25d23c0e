"""Modes of a log density that is cheap to evaluate in batches."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bayespatial.base.arrays import Array

LogDensity = Callable[[Array], Array]

_FRACTIONS = np.array([2.0, 1.0, 0.5, 0.2, 0.05, 0.005])


@dataclass
class Mode:
    point: Array
    value: float
    covariance: Array

    @property
    def log_mass(self) -> float:
        return self.value + np.linalg.slogdet(self.covariance)[1] / 2

    def is_near(self, point: Array) -> bool:
        gap = point - self.point
        return bool(gap @ np.linalg.solve(self.covariance, gap) < 2)


def derivatives(function: LogDensity, point: Array, steps: Array) -> tuple[float, Array, Array]:
    """The value, gradient and Hessian in units of the steps, by one batch of differences."""
    size, moves = len(point), np.diag(steps)
    i, j = np.triu_indices(size, 1)
    values = function(point + np.vstack([0 * steps, moves, -moves, moves[i] + moves[j]]))
    centre, up, down = values[0], values[1 : size + 1], values[size + 1 : 2 * size + 1]
    with np.errstate(invalid="ignore"):
        hessian = np.diag(up + down - 2 * centre)
        hessian[i, j] = hessian[j, i] = values[2 * size + 1 :] - up[i] - up[j] + centre
        return centre, (up - down) / 2, hessian


def find_mode(
    function: LogDensity, start: Array, scales: Array, tolerance: float = 0.01
) -> Mode | None:
    """Newton's method. `scales` are the sizes of a modest move, and bound the first ones."""
    point, steps, found = start.copy(), scales / 300, None
    reach = 1.0
    for _ in range(100):
        value, gradient, hessian = derivatives(function, point, steps)
        if not np.isfinite(hessian).all():
            if not np.isfinite(value) or (steps < 1e-9 * scales).all():
                break
            steps = steps / 10
            continue
        # In units of each coordinate's own curvature, saddles and flat stretches can be bounded.
        widths = 1 / np.sqrt(np.maximum(np.abs(hessian.diagonal()), (steps / scales / 30) ** 2))
        curvature, axes = np.linalg.eigh(-hessian * np.outer(widths, widths))
        axes = axes * (widths * steps)[:, None]
        covariance = (axes / np.maximum(np.abs(curvature), 1e-6)) @ axes.T
        move = covariance @ (gradient / steps)
        found = Mode(point, float(value), covariance)
        if move @ (gradient / steps) < tolerance:
            break
        length = np.abs(move / scales).max() / reach
        trials = point + _FRACTIONS[:, None] * move / max(length, 1.0)
        values = function(trials)
        if not values.max() > value:
            break
        reach = min(reach * 2, 64.0) if length > 1 and values.argmax() == 0 else reach
        point, steps = trials[values.argmax()], np.minimum(widths * steps, scales) / 300
    return found


def conditional_mode(
    function: LogDensity, point: Array, along: Array, tolerance: float
) -> Mode | None:
    """The mode in some coordinates, from a point that also fixes the others."""

    def conditional(rows: Array) -> Array:
        points = np.tile(point, (len(rows), 1))
        points[:, along] = rows
        return function(points)

    return find_mode(conditional, point[along], np.full(len(along), 0.5), tolerance)


def other_peaks(function: LogDensity, mode: Mode, coordinates: list[int]) -> list[Array]:
    """Points along single coordinates that are a second local maximum, and not far below."""
    offsets = np.array([-8, -6, -4.5, -3, -2, -1, 0, 1, 2, 3, 4.5])
    points = np.tile(mode.point, (len(coordinates), len(offsets), 1))
    for line, coordinate in zip(points, coordinates):
        line[:, coordinate] += offsets
    if not coordinates:
        return []
    values = function(points.reshape(-1, len(mode.point))).reshape(len(coordinates), -1)
    padded = np.pad(values, ((0, 0), (1, 1)), constant_values=-np.inf)
    peak = (values > padded[:, :-2]) & (values > padded[:, 2:]) & (values > mode.value - 12)
    return list(points[peak & (offsets != 0)][np.argsort(-values[peak & (offsets != 0)])[:3]])


def climbed(
    gradient_at: Callable[[Array, float], Array], start: Array, curvature: Array, tolerance: float
) -> tuple[Array, Array]:
    """Quasi-Newton steps to within `tolerance` sds of a mode, where only a gradient can be had.

    That is asked for with the error that it may have, in sds, and is NaN where there is none.
    It returns the point, and the guess at minus the Hessian as the steps have improved it.
    """
    point, gradient, reach = start, gradient_at(start, np.inf), 0.7
    for _ in range(100):
        step = np.linalg.solve(curvature, gradient)
        if not step @ gradient > tolerance**2 or reach < 1e-4:
            break
        length = np.abs(step).max()
        step, length = step * min(1, reach / length), min(length, reach)
        found = gradient_at(point + step, 0.3 * np.sqrt(step @ curvature @ step))
        drop, expected = gradient - found, curvature @ step
        if np.isfinite(found).all():
            # Powell's damping keeps the guess positive definite.
            ratio = drop @ step / (expected @ step)
            drop = drop if ratio > 0.2 else expected + 0.8 / (1 - ratio) * (drop - expected)
            curvature = curvature + np.outer(drop, drop) / (drop @ step)
            curvature -= np.outer(expected, expected) / (expected @ step)
        if (gradient + found) @ step > 0:
            point, gradient, reach = point + step, found, min(max(reach, 1.5 * length), 1.5)
        else:
            reach = length / 2
    return point, curvature
