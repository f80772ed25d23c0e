"""The variance of a linearised model's scores, from those of its clusters and from its priors."""

from typing import NamedTuple

import numpy as np

from bayespatial.base.arrays import Array, Sparse
from bayespatial.base.parallel import threaded
from bayespatial.gaussian import clustered
from bayespatial.gaussian.covariance import Clusters
from bayespatial.gaussian.linearised import Linearised
from bayespatial.gaussian.recentring import Recentring

_LEAST_LEFT = 0.25  # of a row's variance, after the effects


class Meat(NamedTuple):
    """Of the scores of a and then of b, which is in units of its spread."""

    variance: Array
    fitted: Array  # what b's columns fit of the errors' part in a's
    clusters: Array  # how many there are in effect, for each linear b
    more: Array  # the further factor that few clusters need, for each a and each linear b


def cluster_of(members: Sparse, codes: Array) -> Array:
    """Of each column whose rows all lie in one, and -1 for the others."""
    cells, size = members.tocoo(), members.shape[1]
    least, most = np.full(size, len(codes)), np.full(size, -1)
    np.minimum.at(least, cells.col, codes[cells.row])
    np.maximum.at(most, cells.col, codes[cells.row])
    return np.where(least == most, most, -1)


def _unfitted(model: Linearised, codes: Array) -> Array:
    """What is left of each row's variance by the effects that span several clusters."""
    columns = model.spec.effects.expanded[0]
    spanning, squares = cluster_of(columns, codes) < 0, columns.power(2)
    leverage = squares @ (spanning / (squares.sum(axis=0) + model.ridge))
    return np.maximum(1 - leverage, _LEAST_LEFT)


def meat_of(
    recentring: Recentring, partition: Clusters, mix: Array, influence: Array, left_out: Array
) -> Meat:
    """`mix` gives a's columns, a root of b's hat matrix, and the residual. `influence` takes that
    root to each linear b's.

    The priors at `left_out` do not count. That of a random effect that lies within a cluster is one
    of that cluster's rows.
    """
    model, codes, kernel = recentring.model, partition.codes, partition.kernel
    p, k, n = model.p, model.k, model.n
    of_priors, left = cluster_of(model.members, codes), _unfitted(model, codes)
    local = np.flatnonzero(of_priors >= 0)
    places = np.r_[np.arange(model.n_data), model.n_data + local]
    every = np.r_[np.tile(codes, model.n_data // n), of_priors[local]]
    (kept, between), endogenous = recentring.by_cluster(codes), recentring.endogenous
    by_cluster = np.zeros((len(kept), k if kernel is None else k + p))

    def of_some(task: tuple[Array, Array]) -> list[Array]:
        clusters, rows = task[0], places[task[1]]
        table = model.rows(rows.ravel(), mix).reshape(*rows.shape, -1)
        basis, spread = table[..., k:-1], endogenous[rows % n] * (rows < n)[..., None]
        table[..., :k] -= spread
        errors = clustered.left_out(basis, table[..., -1])
        errors /= np.where(rows < model.n_data, np.sqrt(left[rows % n]), 1.0)
        scores = np.einsum("gic,gi->gc", table[..., :-1], errors)
        scores[:, :k] += kept[clusters]
        by_cluster[clusters] = scores[:, : by_cluster.shape[1]]
        flat = basis.reshape(rows.size, p)
        shares = ((flat @ influence) ** 2).reshape(*rows.shape, -1).sum(axis=1)
        fitted = spread.reshape(rows.size, k).T @ flat
        return [scores.T @ scores, scores.sum(axis=0), fitted, shares.sum(0), (shares**2).sum(0)]

    parts = threaded(of_some, clustered.by_size(every, model.width))
    sums = next(parts)
    for part in parts:
        sums = list(map(np.add, sums, part))
    variance, total, fitted, *moments = sums
    variance -= np.outer(total, total) / len(kept)
    by_cluster -= by_cluster.mean(axis=0)
    if kernel is not None:
        variance = clustered.repaired(by_cluster.T @ (kernel @ by_cluster))
    # Each pair is in the sums of two clusters, and residuals are smaller than errors.
    between /= np.sqrt(2 * max(left.mean() - model.shared_edf / n, _LEAST_LEFT))
    variance[:k, :k] += between.T @ between
    overall = clustered.overall_allowance(partition)
    others = np.delete(model.prior_rows, np.r_[local, left_out], axis=0) @ mix[:, :-1]
    of_a = clustered.allowance_by_spread(by_cluster[:, :k] ** 2 + between**2)
    clusters = clustered.effective_clusters(*moments)
    more = np.r_[of_a, clustered.allowance(clusters)] / overall
    return Meat(overall * variance + others.T @ others, fitted, clusters, more)
