"""Pareto-smoothed leave-one-out for many units at once (Vehtari et al. 2024).

It gives ArviZ's numbers, which come one unit at a time. The tail is fitted as by Zhang and Stephens
(2009), with a weak prior that draws k towards 0.5.
"""

import numpy as np
from scipy.special import softmax

from bayespatial.base.arrays import Array, blocks

_FACTORS = 32


def _pareto_fit(excess: Array) -> tuple[Array, Array]:
    """Shapes and scales, for rows in ascending order."""
    from bayespatial.numerics.passes import products_on_grid

    size = excess.shape[1]
    points = 30 + int(np.sqrt(size))
    grid = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    b = grid / (3 * excess[:, [int(size / 4 + 0.5) - 1]]) + 1 / excess[:, -1:]
    # One logarithm serves many factors. A unit whose product overflows counts as odd.
    k = np.log(products_on_grid(b, excess, _FACTORS)).sum(axis=1) / size
    mean = (softmax(size * (np.log(-b / k) - k - 1), axis=1) * b).sum(axis=1)
    shape = np.log1p(-mean[:, None] * excess).mean(axis=1)
    return (size * shape + 5) / (size + 10), -shape / mean


def _smoothed(log_densities: Array, tail: int) -> Array:
    draws, least = log_densities.shape[1], log_densities.min(axis=1)
    weights = np.subtract(least[:, None], log_densities, order="C")
    np.exp(weights, out=weights).partition(draws - tail - 1)
    cutoff, largest = weights[:, [-tail - 1]], np.sort(weights[:, -tail:])
    k, scale = _pareto_fit(largest - cutoff)
    levels = np.log1p(-(np.arange(tail) + 0.5) / tail)
    smooth = np.minimum(cutoff + (scale / k)[:, None] * np.expm1(-k[:, None] * levels), 1.0)
    total = weights[:, :-tail].sum(axis=1) + smooth.sum(axis=1)
    elpd = least + np.log((draws - tail + (smooth / largest).sum(axis=1)) / total)
    fitted = least + np.log(np.reciprocal(weights, out=weights).mean(axis=1))
    k[largest[:, 0] == cutoff[:, 0]] = np.nan  # a tie shortens the tail
    return np.array([elpd, k, fitted - elpd])


def leave_one_out(log_densities: Array, tail: int) -> Array:
    """From units by draws: rows of elpd, k and the penalty, not all finite for an odd unit.

    The `tail` largest weights of each unit are smoothed.
    """
    units, draws = log_densities.shape
    with np.errstate(all="ignore"):
        return np.hstack(
            [_smoothed(log_densities[some], tail) for some in blocks(units, draws, 2**17)]
        )


def pareto_k(log_weights: Array) -> float:
    """The tail shape of importance weights; above 0.7 their mean cannot be trusted."""
    tail = int(np.ceil(min(len(log_weights) / 5, 3 * np.sqrt(len(log_weights)))))
    with np.errstate(all="ignore"):
        largest = np.exp(np.sort(log_weights)[-tail - 1 :] - log_weights.max())
        excess = largest[largest > largest[0]] - largest[0]
        k = _pareto_fit(excess[None])[0][0] if len(excess) > 4 else np.inf
    return float(k) if np.isfinite(k) else np.inf
