"""Outcomes whose log density is a smooth, concave function of z."""

from types import ModuleType
from typing import Self

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from bayespatial.base.arrays import Array
from bayespatial.families import sweeps
from bayespatial.families.base import NO_NOISE, Family, Field, Tilted, compiled_on_use
from bayespatial.priors.chooser import PriorChooser

_NODES, _WEIGHTS = hermegauss(16)
_POWERS = _WEIGHTS * np.exp(_NODES**2 / 2) * _NODES ** np.arange(5)[:, None] / np.sqrt(2 * np.pi)
_MOST_STEPS, _SETTLED = 100, 0.2  # the second is a step in sds
_LATTICE, _SPACINGS = 6, (0.7, 1.3)  # its points, and the range of their spacing in sds


def softplus(x: Array, xp: ModuleType = np) -> Array:
    """log(1 + exp(x))."""
    return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))) if xp is np else xp.softplus(x)


class Smooth(Family):
    """`xp` is NumPy or pytensor.tensor."""

    is_latent = is_smooth = True
    is_overdispersed = False  # whether z has noise even where that is independent

    def settle(self, priors: PriorChooser, y: Array, is_dependent: bool, has_noise: bool) -> None:
        super().settle(priors, y, is_dependent, has_noise)
        is_free = is_dependent or (self.is_overdispersed and not has_noise)
        self.sigma = None if is_free else NO_NOISE

    def is_discrete(self, y: Array) -> Array:
        return np.ones(len(y), dtype=bool)

    def log_density(self, y: Array, z: Array, xp: ModuleType = np) -> Array:
        """log p(y | z)."""
        return self.kernel(y, z, xp) + self.constant(y, xp)

    def kernel(self, y: Array, z: Array, xp: ModuleType = np) -> Array:
        """The part of it that holds z."""
        raise NotImplementedError

    def constant(self, y: Array, xp: ModuleType = np) -> Array:
        """The rest, which may hold the family's parameters."""
        raise NotImplementedError

    def derivatives(self, y: Array, z: Array) -> tuple[Array, Array]:
        """Its slope in z, and minus its second derivative."""
        raise NotImplementedError

    def curvature(self, y: Array, z: Array) -> Array:
        return self.derivatives(y, z)[1]

    def _rough_curvature(self, y: Array, exposure: Array) -> Array:
        return self.curvature(y, self.start(y, exposure) + exposure)

    def sweep(self, y: Array, exposure: Array, field: Field, rng: np.random.Generator) -> None:
        """A z_i stays as it is until its turn, so its candidates can be weighed beforehand."""
        norms = np.add.reduceat(field.entries**2, field.starts[:-1], axis=1)
        precision = norms / field.sigma[:, None] ** 2 + self._rough_curvature(y, exposure)
        spacing = rng.uniform(*_SPACINGS) / np.sqrt(precision)
        present = rng.integers(_LATTICE, size=spacing.shape)
        lowest = np.ascontiguousarray(field.z.T) + exposure - present * spacing
        logs = np.array([self.kernel(y, lowest + k * spacing) for k in range(_LATTICE)])
        compiled_on_use(sweeps.on_lattices)(logs, present, spacing, field, rng)

    def carried(self, before: Self, y: Array, z: Array) -> tuple[Array, Array]:
        return np.zeros(z.shape), self.log_density(y, z).sum(axis=1)

    def width(self, y: Array, exposure: Array) -> Array:
        return (1 + self._rough_curvature(y, exposure)) ** -0.5

    def graph(
        self, free: Array, y: Array, start: Array, width: Array | float, pt: ModuleType
    ) -> tuple[Array, Array]:
        z = start + width * free
        return z, self.log_density(y, z, pt) + np.log(width)

    def _peak(self, y: Array, mean: Array, sd: Array, near: Array | None) -> tuple[Array, Array]:
        """The mode of z given y, and the sd of a normal with the curvature there."""
        mode, precision = mean if near is None else near, sd**-2.0
        for turn in range(_MOST_STEPS):
            slope, curvature = self.derivatives(y, mode)
            width = (precision + curvature) ** -0.5
            step, longest = (slope - precision * (mode - mean)) * width**2, 2 * 0.95**turn
            mode = mode + np.clip(step, -longest, longest)
            if not (np.abs(step) > _SETTLED * width).any():
                break
        return mode, width

    def log_predictive(self, y: Array, mean: Array, sd: Array) -> Array:
        """As `tilted` has it, but node by node, for arrays of many draws."""
        mode, width = self._peak(y, mean, sd, None)

        def logs(z: Array) -> Array:
            return self.kernel(y, z) - ((z - mean) / sd) ** 2 / 2

        top = logs(mode)
        total = sum(w * np.exp(logs(mode + x * width) - top) for x, w in zip(_NODES, _POWERS[0]))
        return top + np.log(total * width / sd) + self.constant(y)

    def tilted(self, y: Array, mean: Array, sd: Array, near: Array | None = None) -> Tilted:
        """By Gauss-Hermite quadrature around the mode."""
        mode, width = self._peak(y, mean, sd, near)
        z = mode + np.multiply.outer(_NODES, width)
        logs = self.kernel(y, z) - (z - mean) ** 2 * (sd**-2.0 / 2)
        top = logs[len(logs) // 2].copy()
        logs -= top
        total, *raw = np.tensordot(_POWERS, np.exp(logs, out=logs), 1)
        log_mass = top + np.log(total * width / sd) + self.constant(y)
        return Tilted.of(log_mass, mode, width, [m / total for m in raw])
