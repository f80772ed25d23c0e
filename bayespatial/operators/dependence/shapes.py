"""Bases for a weight as a function of distance over its scale. Each vanishes far away."""

import numpy as np
from scipy.interpolate import BSpline

from bayespatial.base.arrays import Array
from bayespatial.terms.bases import laguerre


def _splines(z: Array, k: int) -> Array:
    """k + 1 B-splines in exp(-z / 2), which runs from 0 at infinity to 1 at distance 0."""
    degree = min(k, 3)
    knots = np.r_[np.zeros(degree), np.linspace(0, 1, k + 2 - degree), np.ones(degree)]
    return BSpline(knots, np.eye(k + 1), degree)(np.exp(-z / 2))


def monotone(z: Array, k: int) -> Array:
    """I-splines: each falls from 1 to 0, so that any mixture of them does too."""
    return np.cumsum(_splines(z, k)[..., :0:-1], axis=-1)


def spline(z: Array, k: int) -> Array:
    """The same splines, rotated: a decay first, and then ever faster ripples on it."""
    steps = (np.arange(k)[:, None] + 0.5) / k
    rotation = np.cos(np.pi * steps * np.arange(k)) * (1 + np.pi * np.arange(k)) / k
    return monotone(z, k) @ rotation


FREE = {"laguerre": laguerre, "spline": spline}


def prior_sds(k: int) -> Array:
    """They halve with each order, so that k need not be tuned."""
    return 0.5 ** np.arange(k)
