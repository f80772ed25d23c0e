"""Residuals, and the spatial dependence that is left in them."""

from collections.abc import Hashable, Mapping
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from bayespatial.base import limits
from bayespatial.base.arithmetic import numerical_work
from bayespatial.base.arrays import Array, Positions, Sparse, Values
from bayespatial.base.checks import check_positive
from bayespatial.base.errors import BayespatialError
from bayespatial.base.parallel import generator
from bayespatial.base.summaries import summarize, tails
from bayespatial.equation.binding import indexes_panel, kept_weights, whole_weights
from bayespatial.equation.spec import Spec
from bayespatial.operators.dependence.fixed import Fixed
from bayespatial.prediction.predict import PredictionSample
from bayespatial.prediction.scales import scale_of
from bayespatial.terms.rows import Rows
from bayespatial.weights.coordinates import LonLat, along_surface, embedded
from bayespatial.weights.sources import ByPeriod, WeightsLike
from bayespatial.weights.weights import Weights

Residual: TypeAlias = Literal["raw", "filtered"]
KINDS = list(get_args(Residual))
MOST_PAIRS = 400_000


def residuals(values: Values, sample: PredictionSample, kind: str) -> Array:
    """Raw: y less its expectation. Filtered: the innovations, which should be independent."""
    spec = sample.spec
    if kind == "filtered":
        return spec.innovations(values)[:, spec.seen]
    spec.check_result("A raw residual")
    return spec.seen_y - scale_of(spec).expected(sample, values)[:, spec.seen]


def replicated(
    values: Values, sample: PredictionSample, kind: str, rng: np.random.Generator
) -> Array:
    """The same for data that the model itself generates."""
    if kind == "filtered":
        return sample.noise(values, rng)[:, sample.spec.seen]
    return scale_of(sample.spec).replicated_residuals(sample, values, rng)[:, sample.spec.seen]


def beside(observed: Array, replicated: Array, prob: float) -> dict[str, Array]:
    """The columns of a check, from draws by statistics. A tie counts half."""
    lower, upper = np.quantile(replicated, tails(prob), axis=0)
    shares = ((replicated > observed) + (replicated == observed) / 2).mean(axis=0)
    p_value = np.where(np.isnan(observed[0]), np.nan, shares)
    return {"replicated_lower": lower, "replicated_upper": upper, "p_value": p_value}


def morans_i(rows: Array, matrix: Sparse) -> Array:
    centred = rows - rows.mean(axis=1, keepdims=True)
    cross = np.einsum("ij,ji->i", centred, matrix @ centred.T)
    return rows.shape[1] / matrix.sum() * cross / np.einsum("ij,ij->i", centred, centred)


def moran_table(
    sample: PredictionSample,
    values: Values,
    point: Values | None,
    matrix: Sparse,
    parts: Mapping[Hashable, Positions],
    kinds: list[str],
    prob: float,
    seed: int | None,
) -> pd.DataFrame:
    """By parts of the rows and kinds of residual. Without a point, the estimate is the mean."""
    within, rng, tables = [(r, matrix[r][:, r]) for r in parts.values()], generator(seed), []

    def statistics(draws: Array) -> Array:
        return np.transpose([morans_i(draws[:, rows], links) for rows, links in within])

    for kind in kinds:
        with numerical_work():
            observed = statistics(residuals(values, sample, kind))
            estimate = statistics(residuals(point, sample, kind))[0] if point else None
            replicates = statistics(replicated(values, sample, kind, rng))
        table = summarize(observed, pd.Index(list(parts)), prob, estimate)
        tables.append(table.assign(**beside(observed, replicates, prob), residuals=kind))
    order = np.arange(len(kinds) * len(parts)).reshape(len(kinds), -1).T.ravel()
    return pd.concat(tables).set_index("residuals", append=True).iloc[order]


def _pairs(space: Array, reach: float, lonlat: LonLat, rng: np.random.Generator) -> list[Array]:
    """The pairs within reach and their distances, or a random sample where they are too many."""

    def within(first: Array, second: Array) -> tuple[Array, Array, Array]:
        distance = along_surface(np.linalg.norm(space[first] - space[second], axis=1), lonlat)
        near = (distance <= reach) & (first != second)
        return first[near], second[near], distance[near]

    n, tree = len(space), KDTree(space)
    share = tree.query_ball_point(space[:: max(1, n // 200)], reach, return_length=True).mean() / n
    if share * n * n / 2 <= 5 * MOST_PAIRS:
        pairs = tree.query_pairs(reach, output_type="ndarray")
        batches = [within(*pairs[rng.permutation(len(pairs))[:MOST_PAIRS]].T)]
    else:
        rounds = min(int(np.ceil(1 / share)), 100)
        batches = [within(*rng.integers(0, n, (2, MOST_PAIRS))) for _ in range(rounds)]
    return [np.concatenate(parts)[:MOST_PAIRS] for parts in zip(*batches)]


def semivariogram(
    residual: Array,
    xy: Array,
    lonlat: LonLat,
    bins: int,
    max_distance: float | None,
    permutations: int,
    seed: int | None,
    period: Array,
) -> pd.DataFrame:
    """Half the mean squared difference by distance, and its extremes over permuted residuals.

    Pairs and permutations stay within a period.
    """
    limits.check_repetitions("bins", bins, 8)
    limits.check_repetitions("permutations", permutations, len(residual) + bins)
    if max_distance is not None:
        check_positive("max_distance", max_distance)
    order = np.lexsort((residual, *xy.T, period))  # so that the order of the rows does not matter
    residual, space, rng = residual[order], embedded(xy[order], lonlat), generator(seed)
    diagonal = np.linalg.norm(np.ptp(space, axis=0)[None], axis=1)
    reach = max_distance or along_surface(diagonal, lonlat)[0] / 2
    periods = np.split(np.arange(len(space)), np.flatnonzero(np.diff(period[order])) + 1)
    parts = [(rows, _pairs(space[rows], reach, lonlat, rng)) for rows in periods]
    most = max(MOST_PAIRS // len(parts), 1)
    pooled = ((rows[a[:most]], rows[b[:most]], apart[:most]) for rows, (a, b, apart) in parts)
    first, second, distance = map(np.concatenate, zip(*pooled))
    if not len(first) or not reach:
        raise BayespatialError(f"No two places are within max_distance={reach:g}. Raise it.")
    which = np.minimum((distance / reach * bins).astype(int), bins - 1)
    pairs = np.bincount(which, minlength=bins)

    def mean(values: Array) -> Array:
        return np.bincount(which, values, bins)[pairs > 0] / pairs[pairs > 0]

    def permuted_within() -> Array:
        return np.concatenate([rng.permutation(residual[rows]) for rows in periods])

    versions = [residual, *(permuted_within() for _ in range(permutations))]
    observed, *permuted = (mean((r[first] - r[second]) ** 2 / 2) for r in versions)
    envelope = {"lower": np.min(permuted, axis=0), "upper": np.max(permuted, axis=0)}
    columns = {"semivariance": observed, **envelope, "pairs": pairs[pairs > 0]}
    return pd.DataFrame(columns, index=pd.Index(mean(distance), name="distance"))


def known_weights(spec: Spec) -> list[Fixed]:
    roles = spec.filter.weights, spec.lag.weights, spec.durbin
    return [weights for weights in roles if isinstance(weights, Fixed)]


def moran_matrix(spec: Spec, weights: WeightsLike | ByPeriod | None) -> Sparse:
    """The given weights on the seen rows, or else the model's own."""
    if weights is None:
        if not (fixed := known_weights(spec)):
            raise BayespatialError("The model has no fixed weights. Pass some as weights=.")
        return fixed[0].matrix[spec.seen][:, spec.seen] if spec.unseen else fixed[0].matrix
    sources, rows = {"weights": weights}, spec.table_rows
    if indexes_panel(rows.ids, None, sources, False):
        rows = rows if rows.is_panel else Rows.of_panel(rows.ids)
        whole = whole_weights(sources, spec.given, rows, spec.is_seen)
        kept = kept_weights(whole, rows.taken(spec.is_seen))
        return kept["weights"].matrices.sparse(np.ones(1))
    given = Weights(weights)  # type: ignore[arg-type]
    if given.n == len(spec.table) > spec.n_seen:  # they cover the dropped rows too
        return given._aligned(spec.table.index, spec.given).subset(spec.seen_rows.ids).sparse
    return given._aligned(spec.seen_rows.ids, spec.given[spec.is_seen]).sparse
