"""How well an estimate predicts rows that it was not fitted to (McCloud et al., section 4.5)."""

from collections.abc import Callable
from functools import partial

import numpy as np

from bayespatial.base import limits
from bayespatial.base.arrays import Array
from bayespatial.base.checks import check_share
from bayespatial.base.errors import BayespatialError, count, warn
from bayespatial.base.parallel import parallel_map, spawn_seeds
from bayespatial.system.reference.registry import SystemSolution

_SPLITS_A_TASK = 50


def goodness_of_fit(
    fit: SystemSolution, splits: int, share: float, seed: int | None, n_jobs: int | None
) -> dict[str, Array]:
    """The columns of the table, with an entry for each equation."""
    limits.check_repetitions("splits", splits, 40)
    check_share("share", share, 0.8)
    y = np.column_stack([m.y for m in fit.moments])
    least = max(m.instruments.shape[1] for m in fit.moments) + 1
    if not least <= share * len(y) <= len(y) - 3:
        raise BayespatialError(f"share={share!r} must leave {least} rows to fit, and 3 to predict.")
    seeds = spawn_seeds(seed, splits)
    tasks = [seeds[start : start + _SPLITS_A_TASK] for start in range(0, splits, _SPLITS_A_TASK)]
    score = partial(_score_splits, fit.predictor(), y, share)
    scores = np.concatenate(parallel_map(score, tasks, n_jobs, "Hold-outs"))
    fine = np.isfinite(scores[:, 1]).all(axis=1)
    if not fine.all():
        warn(
            f"The moments were singular in {int((~fine).sum()):,} of {count(splits, 'split')}, "
            "and those are left out."
        )
    r2, aspe = scores[fine].swapaxes(0, 1)
    return {
        "r2": _squared_correlation(y, y - fit.errors()),
        "r2_out": r2.mean(axis=0),
        "aspe": aspe.mean(axis=0),
        "aspe_median": np.median(aspe, axis=0),
    }


def _squared_correlation(y: Array, fitted: Array) -> Array:
    y, fitted = y - y.mean(axis=0), fitted - fitted.mean(axis=0)
    with np.errstate(invalid="ignore"):
        return (y * fitted).sum(axis=0) ** 2 / ((y**2).sum(axis=0) * (fitted**2).sum(axis=0))


def _score_splits(
    predict: Callable[[Array, Array], Array], y: Array, share: float, seeds: list[int]
) -> Array:
    scores = []
    for seed in seeds:
        order = np.random.default_rng(seed).permutation(len(y))
        train, test = np.split(order, [round(share * len(y))])
        fitted = predict(train, test)
        error = ((y[test] - fitted) ** 2).mean(axis=0)
        scores.append([_squared_correlation(y[test], fitted), error])
    return np.array(scores)
