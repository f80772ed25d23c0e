"""Bases of one variable, rotated so that their penalty is diagonal.

Column 0 of every basis is the constant. `penalty` is 0 on the columns that are fixed effects.
"""

import copy
from typing import Literal, Protocol, Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.polynomial.polynomial import polyder
from scipy.special import eval_genlaguerre

from bayespatial.base.arrays import Array

_CUBICS = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
_DERIVATIVES = _CUBICS.T, polyder(_CUBICS.T)


class Basis(Protocol):
    penalty: Array

    def values(self, x: Array) -> Array: ...

    def slopes(self, x: Array) -> Array: ...


def difference_eigenvectors(size: int, order: int = 2) -> tuple[Array, Array]:
    """The eigenvalues and vectors of a difference penalty, the same on every LAPACK."""
    differences = np.diff(np.eye(size), order, axis=0)
    values, vectors = np.linalg.eigh(differences.T @ differences)
    values[:order] = 0.0
    vectors[:, :order] = np.linalg.qr(np.vander(np.arange(size), order, increasing=True))[0]
    return values, vectors * np.sign(vectors[-1])


class PSpline:
    """Cubic B-splines on even knots with a second-difference penalty (Eilers and Marx 1996).

    The knots are those of mgcv's bs="ps". Beyond them the basis continues linearly.
    """

    smallest = 4

    def __init__(self, x: Array, k: int) -> None:
        margin = 0.001 * np.ptp(x)
        self._low, self._width = x.min() - margin, np.ptp(x) + 2 * margin
        self._set_size(k)

    def resized(self, k: int) -> Self:
        """Over the same range."""
        other = copy.copy(self)
        other._set_size(k)
        return other

    def _set_size(self, k: int) -> None:
        self.penalty, rotation = difference_eigenvectors(k)
        self._rotation = rotation * np.sqrt(k)

    def _spline(self, position: Array, derivative: int = 0) -> Array:
        """On even knots the four splines at a point are fixed cubics, so SciPy's are not needed."""
        k = len(self._rotation)
        cell = np.minimum((np.fmax(position, 0) * (k - 3)).astype(int), k - 4)
        t, n = position * (k - 3) - cell, len(position)
        cubics, out = _DERIVATIVES[derivative] * (k - 3) ** derivative, np.zeros((k, n))
        powers = np.ones((len(cubics), n))
        for lower, power in zip(powers, powers[1:]):
            np.multiply(lower, t, out=power)
        places = cell * n + np.arange(n)
        for j, heights in enumerate(cubics.T @ powers):
            out[j:].ravel()[places] = heights
        return (self._rotation.T @ out).T  # by columns, along which NumPy's loops are long

    def values(self, x: Array) -> Array:
        position = (x - self._low) / self._width
        inside = np.clip(position, 0, 1)
        values = self._spline(inside)
        if (position != inside).any():
            values += (position - inside)[:, None] * self._spline(inside, 1)
        return values

    def slopes(self, x: Array) -> Array:
        return self._spline(np.clip((x - self._low) / self._width, 0, 1), 1) / self._width


class Cyclic(PSpline):
    """The same around a circle, so that the function and its slopes meet after one period."""

    def __init__(self, x: Array, k: int, period: float | None = None) -> None:
        self._low, self._width = x.min(), period or np.ptp(x)
        self._set_size(k)

    def _set_size(self, k: int) -> None:
        waves = (np.arange(k) + 1) // 2  # the eigenvectors of a circular penalty
        angles = 2 * np.pi * np.outer(np.arange(k), waves) / k
        vectors = np.where(np.arange(k) % 2 | (waves == 0), np.cos(angles), np.sin(angles))
        self.penalty = (2 * np.sin(np.pi * waves / k)) ** 4
        self._rotation = (vectors / np.sqrt((vectors**2).mean(axis=0)))[np.arange(k + 3) % k]

    def values(self, x: Array) -> Array:
        return self._spline((x - self._low) / self._width % 1)

    def slopes(self, x: Array) -> Array:
        return self._spline((x - self._low) / self._width % 1, 1) / self._width


def laguerre(z: Array, k: int) -> Array:
    """exp(-z / 2) L_l(z) for l below k, by the recurrence, since a sampler calls it so often."""
    out = np.empty((k, *np.shape(z)))
    out[0] = np.exp(-np.minimum(z, 400) / 2) * (z < 400)  # subnormal numbers are slow
    for order in range(1, k):
        earlier = (order - 1) * out[order - 2] if order > 1 else 0.0
        out[order] = ((2 * order - 1 - z) * out[order - 1] - earlier) / order
    return np.moveaxis(out, 0, -1)


class Laguerre:
    """A constant and k Laguerre functions, whose prior variances fall with their order.

    The data's range is mapped to [0, 4], so the unit of the variable does not matter.
    """

    smallest = 1
    _SPAN = 4.0

    def __init__(self, x: Array, k: int) -> None:
        self._low, self._unit, self._k = x.min(), np.ptp(x) / self._SPAN, k
        self.penalty = np.arange(k + 1.0) ** 2

    def values(self, x: Array) -> Array:
        inside = np.clip(x, self._low, self._low + self._SPAN * self._unit)
        functions = laguerre((inside - self._low) / self._unit, self._k)
        return np.c_[np.ones(len(x)), functions] + (x - inside)[:, None] * self.slopes(x)

    def slopes(self, x: Array) -> Array:
        z = np.clip((x - self._low) / self._unit, 0, self._SPAN)
        slopes = -laguerre(z, self._k) / 2
        orders = np.arange(self._k - 1)
        slopes[:, 1:] -= np.exp(-z[:, None] / 2) * eval_genlaguerre(orders, 1, z[:, None])
        return np.c_[np.zeros(len(x)), slopes / self._unit]


def sorted_levels(values: pd.Series) -> pd.Index:
    """The levels that occur, in an order that does not depend on that of the rows."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return pd.Index(values.cat.remove_unused_categories().cat.categories)
    levels = pd.Index(pd.unique(values))
    try:
        return levels.sort_values()
    except TypeError:
        return levels[np.argsort(levels.astype(str))]


class Indicators:
    """A constant and one indicator a group. A group that was not fitted has no effect."""

    def __init__(self, groups: pd.Series) -> None:
        self.levels = sorted_levels(groups)
        self.penalty = np.r_[0.0, np.ones(len(self.levels))]

    def values(self, x: Array) -> Array:
        """`x` holds positions among the levels, or -1."""
        out = np.zeros((len(x), len(self.penalty)))
        out[np.arange(len(x)), x + 1] = 1.0
        out[:, 0] = 1.0
        return out

    def slopes(self, x: Array) -> Array:
        return np.zeros((len(x), len(self.penalty)))


BasisName: TypeAlias = Literal["pspline", "cyclic", "laguerre"]
BASES: dict[str, type[PSpline | Laguerre]] = {
    "pspline": PSpline,
    "cyclic": Cyclic,
    "laguerre": Laguerre,
}
