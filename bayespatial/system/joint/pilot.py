"""Rough responses and cross-effects, which are fixed when a model is built, as GMM's weights are.

A varying cross-effect multiplies the fitted response and not the seen one, so that unequal
variances cannot pass for variation.
"""

from collections.abc import Sequence

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.system.joint.levels import Levels

_ROUNDS = 10


def _ridge(y: Array, columns: Array, block: Array) -> tuple[Array, Array]:
    """Robust, with a variance learned for each block but the first. With their covariance."""
    variances, weights = np.r_[100, np.full(block.max(initial=0), 0.05)], np.ones(len(y))
    for _ in range(_ROUNDS):
        rooted = columns * np.sqrt(weights)[:, None]
        covariance = np.linalg.inv(rooted.T @ rooted + np.diag(1 / variances[block]))
        b = covariance @ (columns.T @ (weights * y))
        errors = y - columns @ b
        weights = 6 / (5 * (1.4826 * np.median(np.abs(errors))) ** 2 + errors**2 + 1e-10)
        edf = np.bincount(block, 1 - covariance.diagonal() / variances[block], len(variances))
        squares = np.bincount(block, b**2, len(variances))
        variances[1:] = (squares / np.maximum(edf, 1e-9))[1:].clip(1e-6, 1)
    return b, covariance


def pilot(levels: Levels, lags: Array, blocks: Sequence[Array]) -> tuple[Array, Array]:
    """The fitted responses, and Lambda as the shrunken ratios of the instruments' pulls."""
    responses, width = levels.responses, levels.width
    every = [np.c_[levels.columns, lags], *blocks]
    columns, block = np.hstack(every), np.repeat(range(len(every)), [b.shape[1] for b in every])
    fits = [_ridge(y, columns, block) for y in responses.y.T]
    b, links = np.array([b for b, _ in fits]).T, np.zeros((responses.size, responses.size))
    for equation in (c for c in responses.columns if c.slopes):
        at, sources = equation.at, sorted(equation.slopes)
        on = levels.on_instruments[at]
        pulls, noise = on @ b[:width], np.mean((on @ fits[at][1][:width, :width] * on).sum(axis=1))
        gram = pulls[:, sources].T @ pulls[:, sources] + 4 * noise * np.eye(len(sources))
        links[at, sources] = np.linalg.solve(gram, pulls[:, sources].T @ pulls[:, at])
    return columns @ b, links
