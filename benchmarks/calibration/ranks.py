"""Whether the ranks of a simulation-based calibration are uniform.

The test is that of Säilynoja, Bürkner and Vehtari (2022): the empirical distribution function of
the ranks must stay within a band that holds at all its points at once.
"""

import numpy as np
import pandas as pd
from scipy.stats import binom

POINTS = 20
NULL_SAMPLES = 100_000


def rank(truth, draws, kept):
    """How many of `kept` evenly spaced draws lie below the truth; draws run along axis 0."""
    return (draws[np.linspace(0, len(draws) - 1, kept).round().astype(int)] < truth).sum(axis=0)


def _worst_tail(counts, total, levels):
    """The smallest two-sided binomial tail along the last axis of cumulative counts."""
    below = binom.cdf(np.arange(total + 1)[:, None], total, levels)
    above = binom.sf(np.arange(total + 1)[:, None] - 1, total, levels)
    return (2 * np.minimum(below, above))[counts, np.arange(len(levels))].min(axis=-1)


def uniformity(ranks: pd.DataFrame, draws: int, checks: int | None = None) -> pd.DataFrame:
    """For each column of ranks, 0 to `draws`: its p-value, and whether it is within the band.

    The bands hold together with probability 95% over `checks` columns (Bonferroni); by default
    those of this table. `coverage` is the share of ranks in the central 90%.
    """
    cuts = np.unique(np.linspace(0, draws + 1, POINTS + 1).round().astype(int))
    levels, total = cuts[1:-1] / (draws + 1), len(ranks)
    rng = np.random.default_rng(0)
    null = rng.multinomial(total, np.diff(cuts) / (draws + 1), NULL_SAMPLES).cumsum(axis=1)
    null = np.sort(_worst_tail(null[:, :-1], total, levels))
    counts = (ranks.to_numpy()[:, :, None] < cuts[1:-1]).sum(axis=0)
    p = (1 + np.searchsorted(null, _worst_tail(counts, total, levels), "right")) / (len(null) + 1)
    central = ((ranks + 0.5) / (draws + 1) - 0.5).abs() < 0.45
    columns = {"p_value": p, "uniform": p > 0.05 / (checks or ranks.shape[1])}
    return pd.DataFrame(columns | {"coverage": central.mean().to_numpy()}, index=ranks.columns)


def verdict(table: pd.DataFrame, draws: int, checks: int) -> dict:
    """A row of a study's table. Columns of booleans are counted, and all others hold ranks."""
    flags = table.select_dtypes(bool)
    found = uniformity(table.drop(columns=flags.columns), draws, checks)
    coverage = found["coverage"]
    return {
        "Replications": len(table),
        "Checks that pass": f"{found['uniform'].sum()} of {len(found)}",
        "Least p-value": f"{found['p_value'].min():.2g}",
        "Coverage of 90% intervals": f"{coverage.min():.2f} to {coverage.max():.2f}",
        **flags.sum().to_dict(),
    }
