"""From draws to the four columns that every result has."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayespatial.base.arrays import Array, blocks
from bayespatial.base.checks import check_share
from bayespatial.base.parallel import threaded

Labels: TypeAlias = pd.Index | Sequence[str] | None
COLUMNS = ["estimate", "sd", "lower", "upper"]
_CENTRAL = ndtr([0.0, -1.0, 1.0])  # the median, and one sd of a normal to either side


def tails(prob: float) -> list[float]:
    check_share("prob", prob, 0.95)
    return [(1 - prob) / 2, (1 + prob) / 2]


def _of_quantiles(median: Array, below: Array, above: Array, *ends: Array) -> Array:
    return np.c_[median, (above - below) / 2, *ends]


def summarize(
    draws: Array, index: Labels, prob: float, estimate: Array | None = None, moments: bool = True
) -> pd.DataFrame:
    """Draws by rows to an equal-tailed table. The estimate is their centre, unless it is given.

    A ratio, such as a multiplier, may have no `moments`. Its centre is then the median, and its sd
    half the width of the central 68%.
    """
    positions = (len(draws) - 1) * np.r_[_CENTRAL, tails(prob)]
    below = positions.astype(int)

    def of_some(rows: slice) -> Array:
        """NumPy sorts short rows faster than it partitions them at several places."""
        by_row = np.array(draws[:, rows].T, dtype=float, order="C")
        by_row.sort()
        low, high = by_row[:, below], by_row[:, np.minimum(below + 1, len(draws) - 1)]
        found = np.where(np.isnan(by_row[:, -1:]), np.nan, low + (high - low) * (positions - below))
        if not moments:
            return _of_quantiles(*found.T)
        sd = by_row.std(axis=1, ddof=min(1, len(draws) - 1))
        return np.c_[by_row.mean(axis=1), sd, found[:, -2:]]

    parts = threaded(of_some, blocks(draws.shape[1], len(draws), 2**17))
    centre, sd, lower, upper = np.vstack([np.empty((0, 4)), *parts]).T
    centre = centre if estimate is None else estimate
    return pd.DataFrame(dict(zip(COLUMNS, (centre, sd, lower, upper))), index=index)


def normal_table(estimate: Array, sd: Array, index: Labels, prob: float) -> pd.DataFrame:
    reach = ndtri(tails(prob)[1]) * sd
    columns = (estimate, sd, estimate - reach, estimate + reach)
    return pd.DataFrame(dict(zip(COLUMNS, columns)), index=index)


def summarize_mixture(
    parts: Sequence[Array],
    probabilities: Sequence[float],
    index: pd.Index,
    prob: float,
    moments: bool = True,
) -> pd.DataFrame:
    """As `summarize`, of the mixture of the parts, which are draws by rows."""
    weights = np.concatenate([np.full(len(d), p / len(d)) for d, p in zip(parts, probabilities)])
    weights /= weights.sum()
    levels, out = np.r_[_CENTRAL, tails(prob)], np.empty((len(index), len(COLUMNS)))
    for rows in blocks(len(index), len(weights)):
        draws = np.vstack([part[:, rows] for part in parts])
        found = np.quantile(draws, levels, axis=0, weights=weights, method="inverted_cdf")
        out[rows] = _of_quantiles(*found)
        if moments:
            out[rows, 0] = mean = weights @ draws
            out[rows, 1] = np.sqrt(weights @ (draws - mean) ** 2)
    return pd.DataFrame(out, index=index, columns=COLUMNS)


def titled(table: pd.DataFrame, model: str) -> pd.DataFrame:
    """A summary that says which model it is of."""
    table.attrs["model"] = model
    return table.rename_axis(columns=model)
