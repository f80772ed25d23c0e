"""From scores and a curvature to a covariance, and from that to tests and draws.

Nothing here sees a model. Scores are rows by parameters, and leading axes count data sets.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from bayespatial.base.arrays import Array, Sparse
from bayespatial.terms.projection import indicators

SIMULATIONS = 4000


class Correlation(Protocol):
    """Which rows' scores may be dependent."""

    def meat(self, scores: Array) -> Array:
        """The variance of the scores' sum, without any factor for small samples."""


class Independent:
    """White (1980)."""

    def meat(self, scores: Array) -> Array:
        return scores.mT @ scores


@dataclass(frozen=True)
class Clusters:
    """Rows that share a code and, given a symmetric kernel between the codes, those near them."""

    codes: Array
    kernel: Sparse | None = None

    def meat(self, scores: Array) -> Array:
        sums = indicators(self.codes, self.codes.max() + 1).T @ scores
        return sums.T @ (sums if self.kernel is None else self.kernel @ sums)


INDEPENDENT = Independent()


def inverse(curvature: Array) -> Array:
    """At a unit diagonal, so that the parameters' units cost no accuracy."""
    roots = np.sqrt(np.abs(np.diagonal(curvature, axis1=-2, axis2=-1)))
    roots = np.where(roots > 0, roots, 1.0)
    units = roots[..., :, None] * roots[..., None, :]
    return np.linalg.inv(curvature / units) / units


def influence_of(columns: Array) -> Array:
    """(X'X)^-1 X', which gives a response's least-squares coefficients, without forming X'X."""
    orthogonal, triangle = np.linalg.qr(columns)
    return np.linalg.solve(triangle, orthogonal.T)


def mapped(slopes: Array, covariance: Array) -> Array:
    """The covariance of slopes @ estimate: the delta method."""
    return slopes @ covariance @ slopes.mT


def sandwich(
    scores: Array, curvature: Array | None = None, correlation: Correlation = INDEPENDENT
) -> Array:
    """Without a curvature, the scores are each row's influence on the estimate already."""
    meat = correlation.meat(scores)
    return meat if curvature is None else mapped(inverse(curvature), meat)


def homoskedastic(influence: Array, variance: float) -> Array:
    """The covariance of influence @ y, for independent rows of one variance."""
    return variance * influence @ influence.T


def between_clusters(form: Sparse, codes: Array) -> Sparse:
    """Without the entries within a cluster, so that e'Ae has mean 0 whatever goes on there."""
    cells = sp.coo_array(form)
    kept = codes[cells.row] != codes[cells.col]
    return sp.csr_array((cells.data[kept], (cells.row[kept], cells.col[kept])), form.shape)


def of_quadratic_moments(
    errors: Array, first: Sparse, second: Sparse, codes: Array | None = None
) -> float:
    """The covariance of e'Ae and e'Be, given A + A' and B + B', which are 0 within a cluster."""
    if codes is None:
        return float(errors**2 @ (first.multiply(second) @ errors**2) / 2)
    sums = indicators(codes, codes.max() + 1, errors)
    return float((sums.T @ first @ sums).multiply(sums.T @ second @ sums).sum() / 2)


def of_sigma(errors: Array) -> float:
    """The variance of the errors' root mean square, whatever their kurtosis."""
    return float((errors**2).var() / (4 * errors @ errors))


def wald(estimate: Array, covariance: Array) -> Array:
    return np.einsum("...i,...ij,...j", estimate, inverse(covariance), estimate)


def score_statistic(score: Array, variance: Array) -> float:
    """Directions in which the score cannot vary count for nothing."""
    return float(score @ np.linalg.pinv(variance) @ score)


def _root(matrix: Array) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def normal_draws(
    mean: Array,
    covariance: Array,
    size: int = SIMULATIONS,
    mirrored: bool = True,
    levels: Sequence[int] = (),
) -> Array:
    """Fixed draws whose mean and covariance are exact, so that linear results have no noise.

    The others' draws do not depend on the `levels`, which move with the variables' origins.
    """
    fresh = np.random.default_rng(0).standard_normal((size // 2 if mirrored else size, len(mean)))
    shocks = np.vstack([fresh, -fresh]) if mirrored else fresh - fresh.mean(axis=0)
    if 2 * len(mean) <= len(fresh):
        shocks = shocks @ np.linalg.inv(np.linalg.cholesky(shocks.T @ shocks / (size - 1))).T
    sd = np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    order, k = np.argsort(np.isin(np.arange(len(sd)), levels), kind="stable"), len(sd) - len(levels)
    correlation = (covariance / np.outer(sd, sd))[np.ix_(order, order)]
    first = _root(correlation[:k, :k])
    shared = np.linalg.pinv(first, 1e-7, hermitian=True) @ correlation[:k, k:]
    last = _root(correlation[k:, k:] - shared.T @ shared)
    root = np.block([[first, shared], [0 * shared.T, last]])
    return mean + shocks @ root[:, np.argsort(order)] * sd
