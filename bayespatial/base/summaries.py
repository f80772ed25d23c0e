"""From draws to the four columns that every result has."""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayespatial.base.arrays import Array, blocks
from bayespatial.base.checks import check_share
from bayespatial.base.parallel import threaded

Labels: TypeAlias = pd.Index | Sequence[str] | None
COLUMNS = ["estimate", "sd", "lower", "upper"]


def tails(prob: float) -> list[float]:
    check_share("prob", prob, 0.95)
    return [(1 - prob) / 2, (1 + prob) / 2]


def summarize(
    draws: Array, index: Labels, prob: float, estimate: Array | None = None
) -> pd.DataFrame:
    """Draws by rows to an equal-tailed table. The estimate is the mean, unless it is given."""
    positions = (len(draws) - 1) * np.array(tails(prob))
    below = positions.astype(int)

    def of_some(rows: slice) -> Array:
        """NumPy sorts short rows faster than it finds their quantiles."""
        by_row = np.array(draws[:, rows].T, dtype=float, order="C")
        mean, sd = by_row.mean(axis=1), by_row.std(axis=1, ddof=min(1, len(draws) - 1))
        by_row.sort()
        low, high = by_row[:, below], by_row[:, np.minimum(below + 1, len(draws) - 1)]
        ends = np.where(np.isnan(by_row[:, -1:]), np.nan, low + (high - low) * (positions - below))
        return np.c_[mean, sd, ends]

    parts = threaded(of_some, blocks(draws.shape[1], len(draws), 2**17))
    mean, sd, lower, upper = np.vstack([np.empty((0, 4)), *parts]).T
    centre = mean if estimate is None else estimate
    return pd.DataFrame(dict(zip(COLUMNS, (centre, sd, lower, upper))), index=index)


def normal_table(estimate: Array, sd: Array, index: Labels, prob: float) -> pd.DataFrame:
    reach = ndtri(tails(prob)[1]) * sd
    columns = (estimate, sd, estimate - reach, estimate + reach)
    return pd.DataFrame(dict(zip(COLUMNS, columns)), index=index)


def summarize_mixture(
    parts: Sequence[Array], probabilities: Sequence[float], index: pd.Index, prob: float
) -> pd.DataFrame:
    """The mean, sd and quantiles of the mixture of the parts, which are draws by rows."""
    weights = np.concatenate([np.full(len(d), p / len(d)) for d, p in zip(parts, probabilities)])
    weights /= weights.sum()
    out = np.empty((len(COLUMNS), len(index)))
    for rows in blocks(len(index), len(weights)):
        draws = np.vstack([part[:, rows] for part in parts])
        out[0, rows] = mean = weights @ draws
        out[1, rows] = np.sqrt(weights @ (draws - mean) ** 2)
        levels = tails(prob)
        out[2:, rows] = np.quantile(draws, levels, axis=0, weights=weights, method="inverted_cdf")
    return pd.DataFrame(out.T, index=index, columns=COLUMNS)


def titled(table: pd.DataFrame, model: str) -> pd.DataFrame:
    """A summary that says which model it is of."""
    table.attrs["model"] = model
    return table.rename_axis(columns=model)
