"""What makes a sandwich cover with few clusters, or with a few that weigh much.

Each cluster's residuals are those of the fit without it (MacKinnon, Nielsen and Webb 2023), and
each coefficient's interval is as wide as a t's on its effective number of clusters (Carter,
Schnepel and Steigerwald 2017). Nothing here sees a model.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import ndtri, stdtrit

from bayespatial.base.arrays import Array, blocks
from bayespatial.gaussian.covariance import Clusters, inverse, mapped
from bayespatial.terms.rank import independent

_MANY, _ALONE = 30, 1.5  # effective clusters that need no allowance, and that are in effect one
_MOST_LEVERAGE, _FEWEST_BY_SPREAD = 0.99, 6


def partitions(groupings: Sequence[Clusters], n: int) -> list[tuple[int, Clusters]]:
    """The signs and the clusters of the sandwiches that add up to that of none, one or two."""
    if len(groupings) < 2:
        return [(1, groupings[0] if groupings else Clusters(np.arange(n)))]
    first, second = (grouping.codes for grouping in groupings)
    both = np.unique(first * (second.max() + 1) + second, return_inverse=True)[1]
    return [(1, groupings[0]), (1, groupings[1]), (-1, Clusters(both))]


def by_size(codes: Array, width: int) -> Iterator[tuple[Array, Array]]:
    """Some clusters of one size, and their rows as clusters by rows, until all have come."""
    order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
    starts = np.cumsum(sizes) - sizes
    for size in np.unique(sizes):
        alike = np.flatnonzero(sizes == size)
        for some in blocks(len(alike), size * width, 2**19):
            yield alike[some], order[starts[alike[some], None] + np.arange(size)]


def left_out(basis: Array, residuals: Array) -> Array:
    """(I - QQ')^-1 e for each cluster's rows of Q, a root of the hat matrix.

    What a cluster alone fits, as with a dummy of its own, leaves no residual to be corrected.
    """
    if basis.shape[1] == 1:
        leverage = np.einsum("gip,gip->gi", basis, basis)
        return residuals / np.where(leverage < _MOST_LEVERAGE, 1 - leverage, 1.0)
    is_tall = basis.shape[1] > basis.shape[2]
    leverage, axes = np.linalg.eigh(basis.mT @ basis if is_tall else basis @ basis.mT)
    gain = (leverage < _MOST_LEVERAGE) / (1 - np.minimum(leverage, _MOST_LEVERAGE))
    axes, gain = (basis @ axes, gain) if is_tall else (axes, gain * leverage)
    return residuals + (axes @ (gain[..., None] * (axes.mT @ residuals[..., None])))[..., 0]


def effective_clusters(sums: Array, squares: Array) -> Array:
    """From the sum of the clusters' shares of a textbook variance, and that of their squares."""
    return sums**2 / np.maximum(squares, 1e-300)


def allowance(clusters: Array | float, many: float = _MANY) -> Array:
    """The factor on a left-out variance with which a normal 95% interval is as wide as the t.

    From `many` clusters on it is 1.
    """

    def ratio(df: Array | float) -> Array:
        return (stdtrit(df, 0.975) / ndtri(0.975)) ** 2 / (1 + 1 / df)

    found = ratio(np.clip(np.asarray(clusters) - 1, 1, many)) / ratio(many)
    return np.where(np.asarray(clusters) < _ALONE, 1.0, found)


def allowance_by_spread(shares: Array) -> Array:
    """From each cluster's share of some variances, where no design tells how they will differ."""
    size, spread = len(shares), shares.var(axis=0) / np.maximum(shares.mean(axis=0), 1e-150) ** 2
    return allowance(
        np.clip(2 * size / (spread + 1e-300), min(size, _FEWEST_BY_SPREAD), size), 1000
    )


def overall_allowance(clusters: Clusters) -> float:
    """That of any coefficient, by the clusters' sizes and by how far a kernel joins them."""
    sizes, kernel = np.bincount(clusters.codes) * 1.0, clusters.kernel
    alone = sizes @ sizes / sizes.sum() ** 2
    joined = alone if kernel is None else min(sizes @ (kernel @ sizes) / sizes.sum() ** 2, 0.5)
    return float(allowance(max(1 / joined, 2))) / (1 - max(joined - alone, 0)) ** 2


def repaired(covariance: Array) -> Array:
    """The nearest one without a negative eigenvalue, at a unit diagonal."""
    roots = np.sqrt(np.abs(covariance.diagonal()))
    units = np.where(roots > 0, roots, np.inf)  # what does not vary stays so
    values, vectors = np.linalg.eigh(covariance / units[:, None] / units)
    return (vectors * np.maximum(values, 0)) @ vectors.T * np.outer(roots, roots)


def raised(covariance: Array, textbook: Array, functionals: Array, least: Array) -> Array:
    """With the least added for the variance of each row of functionals to reach `least`.

    Each moves the other coefficients as it does in the textbook's covariance, so what collinear
    ones tell together stays as well known as it was.
    """
    along = functionals @ textbook
    sds = np.sqrt(np.einsum("ij,ij->i", along, functionals))
    along /= sds[:, None]
    overlap = (along @ functionals.T / sds) ** 2
    lack = (least - np.einsum("ij,ij->i", functionals @ covariance, functionals)) / sds**2
    added, steps = np.zeros(len(lack)), 1 / overlap.sum(axis=1)
    for _ in range(200):
        before, added = added, np.maximum(added + steps * (lack - overlap @ added), 0)
        if np.abs(added - before).max(initial=0) < 1e-6:
            break
    return covariance + (along.T * added) @ along


def with_means(size: int, means: Array | None) -> tuple[Array, Array]:
    """The rows that give so many estimates and then some means of the last, and which are first.

    What is averaged comes second, since it may rest on a cluster or two.
    """
    if means is None or not len(means):
        return np.eye(size), np.ones(size, dtype=bool)
    means = np.pad(means, ((0, 0), (size - means.shape[1], 0)))
    return np.vstack([np.eye(size), means]), np.r_[~means.any(axis=0), [True] * len(means)]


def raised_in_turn(
    covariance: Array, textbook: Array, functionals: Array, least: Array, is_first: Array
) -> Array:
    """As `raised`, but what the other functionals need leaves the first ones as they are."""
    first, second = functionals[is_first], functionals[~is_first]
    covariance = raised(covariance, textbook, first, least[is_first])
    if not len(second):
        return covariance
    scaled = (first * np.sqrt(textbook.diagonal())).T
    first = first[independent(scaled, scaled[:, :0])]
    given = textbook - mapped(textbook @ first.T, inverse(mapped(first, textbook)))
    left, whole = (np.einsum("ij,ij->i", second @ c, second) for c in (given, textbook))
    is_free = left > 1e-9 * whole
    return raised(covariance, given, second[is_free], least[~is_first][is_free])
