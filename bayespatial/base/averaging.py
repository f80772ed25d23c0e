"""Tables from several fits at once, each with a probability."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array, blocks
from bayespatial.base.summaries import COLUMNS, tails


def summarize_mixture(
    parts: Sequence[Array], probabilities: Sequence[float], index: Any, prob: float
) -> pd.DataFrame:
    """The mean, sd and quantiles of the mixture of the parts, which are draws by rows."""
    weights = np.concatenate([np.full(len(d), p / len(d)) for d, p in zip(parts, probabilities)])
    weights /= weights.sum()
    out = np.empty((len(COLUMNS), len(index)))
    for rows in blocks(len(index), len(weights)):
        draws = np.vstack([part[:, rows] for part in parts])
        out[0, rows] = mean = weights @ draws
        out[1, rows] = np.sqrt(weights @ (draws - mean) ** 2)
        out[2:, rows] = np.quantile(
            draws, tails(prob), axis=0, weights=weights, method="inverted_cdf"
        )
    return pd.DataFrame(out.T, index=index, columns=COLUMNS)
