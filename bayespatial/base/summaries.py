"""From draws to the four columns that every result has."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError

COLUMNS = ["estimate", "sd", "lower", "upper"]


def tails(prob: float) -> list[float]:
    if isinstance(prob, bool) or not isinstance(prob, int | float) or not 0 < prob < 1:
        raise BayespatialError(f"prob={prob!r} must lie between 0 and 1, as 0.95 does.")
    return [(1 - prob) / 2, (1 + prob) / 2]


def summarize(draws: Array, index: Any, prob: float, estimate: Array | None = None) -> pd.DataFrame:
    """Draws by rows to an equal-tailed table. The estimate is the mean, unless it is given."""
    lower, upper = np.quantile(draws, tails(prob), axis=0)
    centre = draws.mean(axis=0) if estimate is None else estimate
    sd = draws.std(axis=0, ddof=min(1, len(draws) - 1))
    return pd.DataFrame(dict(zip(COLUMNS, (centre, sd, lower, upper))), index=index)


def normal_table(estimate: Array, sd: Array, index: Any, prob: float) -> pd.DataFrame:
    reach = ndtri(tails(prob)[1]) * sd
    columns = (estimate, sd, estimate - reach, estimate + reach)
    return pd.DataFrame(dict(zip(COLUMNS, columns)), index=index)
