"""A test that two samples come from one density (Li, Maasoumi and Racine 2009)."""

import numpy as np

from bayespatial.base import limits
from bayespatial.base.arrays import Array, blocks
from bayespatial.base.parallel import generator


def rule_of_thumb(values: Array) -> float:
    """Silverman's bandwidth for a Gaussian kernel."""
    quartiles = np.subtract(*np.percentile(values, [75, 25])) / 1.349
    spread = min(values.std(), quartiles) or values.std()
    return float(1.06 * spread * len(values) ** -0.2)


def standardized_distance(kernel: Array, first: Array, second: Array) -> Array:
    """The integrated squared difference of two densities, over its standard error.

    Each column of `first` and `second` counts how often every pooled value is in that sample.
    Pairs of a value with itself are left out, so `kernel` has a zero diagonal.
    """
    n, m = first.sum(axis=0), second.sum(axis=0)

    def sums(matrix: Array) -> Array:
        with_first = matrix @ first
        pairs = (first * with_first, second * (matrix @ second), second * with_first)
        return np.array([pair.sum(axis=0) for pair in pairs])

    sizes = np.array([n * (n - 1), m * (m - 1), n * m])
    distance = np.array([1, 1, -2]) @ (sums(kernel) / sizes)
    variance = 2 * np.array([1, 1, 2]) @ (sums(kernel**2) / sizes**2)
    return distance / np.sqrt(variance)


def equal_densities(
    values: Array, in_first: Array, replications: int, seed: int | None, clusters: Array
) -> tuple[float, float, float]:
    """The statistic, its p-value and the bandwidth.

    The null distribution comes from dealing the groups' labels out again among the clusters, which
    is exact where the clusters are exchangeable.
    """
    limits.check_dense(2 * len(values) ** 2, "The density test", "Test a sample of the rows.")
    limits.check_repetitions("replications", replications, 2 * len(values))
    bandwidth = rule_of_thumb(values)
    kernel = np.exp(-0.5 * ((values[:, None] - values) / bandwidth) ** 2)
    np.fill_diagonal(kernel, 0.0)
    labels = np.zeros(clusters.max() + 1)
    labels[clusters] = in_first
    rng = generator(seed)
    dealt = np.column_stack([labels, *(rng.permutation(labels) for _ in range(replications))])
    statistics = np.empty(replications + 1)
    for part in blocks(replications + 1, len(values)):
        first = dealt[clusters, part]
        statistics[part] = standardized_distance(kernel, first, 1 - first)
    return float(statistics[0]), float(np.mean(~(statistics < statistics[0]))), bandwidth
