"""Outcomes whose log density is a smooth, concave function of z."""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from bayespatial.base.arrays import Array
from bayespatial.families.base import Family, Tilted

_NODES, _WEIGHTS = hermegauss(16)
_POWERS = _WEIGHTS * np.exp(_NODES**2 / 2) * _NODES ** np.arange(5)[:, None] / np.sqrt(2 * np.pi)
_MOST_STEPS, _SETTLED = 100, 0.2  # the second is a step in sds


class Smooth(Family):
    is_latent = is_smooth = True

    def is_discrete(self, y: Array) -> Array:
        return np.ones(len(y), dtype=bool)

    def log_density(self, y: Array, z: Array) -> Array:
        """log p(y | z)."""
        raise NotImplementedError

    def derivatives(self, y: Array, z: Array) -> tuple[Array, Array]:
        """Its slope in z, and minus its second derivative."""
        raise NotImplementedError

    def tilted(self, y: Array, mean: Array, sd: Array, near: Array | None = None) -> Tilted:
        """By Gauss-Hermite quadrature around the mode."""
        mode, precision = mean if near is None else near, sd**-2.0
        for turn in range(_MOST_STEPS):
            slope, curvature = self.derivatives(y, mode)
            width = (precision + curvature) ** -0.5
            step, longest = (slope - precision * (mode - mean)) * width**2, 2 * 0.95**turn
            mode = mode + np.clip(step, -longest, longest)
            if not (np.abs(step) > _SETTLED * width).any():
                break
        z = mode + np.multiply.outer(_NODES, width)
        logs = self.log_density(y, z) - (z - mean) ** 2 * (precision / 2)
        top = logs[len(logs) // 2].copy()
        logs -= top
        total, *raw = np.tensordot(_POWERS, np.exp(logs, out=logs), 1)
        return Tilted.of(top + np.log(total * width / sd), mode, width, [m / total for m in raw])
