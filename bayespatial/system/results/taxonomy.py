"""The nine kinds of relationship in Table 1 of McCloud, Delgado and Kumbhakar (2017)."""

import numpy as np

from bayespatial.base.arrays import Array

ROPE = 0.05  # an effect counts as zero below this, in standard deviations per standard deviation


def kind_names(first: str, second: str) -> list[str]:
    """By the sign of the first variable's effect on the second, then of the reverse: +, -, 0."""
    return [
        "symbiosis",
        f"{first}-antagonistic symbiosis",
        f"{first}-commensalism",
        f"{second}-antagonistic symbiosis",
        "synnecrosis",
        f"{second}-amensalism",
        f"{second}-commensalism",
        f"{first}-amensalism",
        "non-symbiosis",
    ]


def signs(lower: Array, upper: Array) -> Array:
    """Along a new last axis: whether an interval is above zero, below it, or holds it."""
    return np.stack([lower > 0, upper < 0, (lower <= 0) & (upper >= 0)], axis=-1)


def cells(first: Array, second: Array) -> Array:
    return (first[..., :, None] & second[..., None, :]).reshape(*first.shape[:-1], 9)


def by_majority(intervals: list[tuple[Array, Array]], codes: Array) -> Array:
    """The paper's rule: an effect has a sign if half or more of a group's rows show it."""
    counts = [
        np.column_stack([np.bincount(codes, column) for column in signs(*interval).T])
        for interval in intervals
    ]
    return cells(*(2 * count >= np.bincount(codes)[:, None] for count in counts))


def probabilities(means: list[Array], rope: Array) -> Array:
    """From draws by groups of each average effect. Within `rope` of zero, an effect is zero."""
    return cells(*(signs(m - reach, m + reach) for m, reach in zip(means, rope))).mean(axis=0)
