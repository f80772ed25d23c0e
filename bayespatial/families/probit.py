"""y is 1 where z is above 0."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, listing
from bayespatial.families.base import Sites
from bayespatial.families.truncated import Truncated, log_normal
from bayespatial.terms.bases import sorted_levels
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame

_FEW_EVENTS = 10


def _levels(values: pd.Series) -> list[object]:
    """A category's own order holds. Text goes by the alphabet, so that "no" precedes "Yes"."""
    levels = list(sorted_levels(values))
    is_text = not isinstance(values.dtype, pd.CategoricalDtype) and isinstance(levels[0], str)
    return sorted(levels, key=lambda level: str(level).casefold()) if is_text else levels


class Probit(Truncated):
    name, sigma, rows_per_effect = "probit", 1.0, 20
    has_zero = True

    def read(self, frame: Frame, response: Expression) -> Array:
        values = frame.value(response)
        is_category = isinstance(values, pd.Series)
        levels = _levels(values) if is_category else np.unique(frame.numbers(response)).tolist()
        if len(levels) > 2 or not (is_category or len(levels) == 1 or levels == [0, 1]):
            quoted = (repr(x) if isinstance(x, str) else x for x in levels)
            shown = listing((f"{x:g}" if isinstance(x, float) else str(x) for x in quoted), 5)
            raise BayespatialError(
                f"A probit takes 0 and 1, booleans or two categories, and {response.label} has the "
                f"values {shown}. Say which is the event, as in I({response.text} == "
                f"{levels[-1]!r})."
            )
        return 1.0 * (np.asarray(values) == levels[-1])

    def described(self, frame: Frame, response: Expression) -> str:
        values = frame.value(response)
        event = _levels(values)[-1] if isinstance(values, pd.Series) else 1
        return f"probit, for the probability that {response.label} is {event!r}"

    def mean_of(self, label: str) -> str:
        return f"the probability of {label}"

    def doubts(self, y: Array, label: str) -> Iterator[str]:
        if (rarer := int(min(y.sum(), len(y) - y.sum()))) < _FEW_EVENTS:
            yield f"Only {rarer} of the rows have the rarer value of {label}, so the priors matter."

    def sites(self, y: Array) -> Sites:
        return Sites(2 * y - 1, np.zeros(len(y)))

    def moments(self, y: Array, exposure: Array) -> tuple[float, float]:
        return float(ndtri(y.mean())), 1.0

    def observe(self, z: Array, rng: np.random.Generator) -> Array:
        return 1.0 * (z > 0)

    def expected(self, mean: Array, sd: Array) -> Array:
        return ndtr(mean / sd)

    def slope(self, mean: Array, sd: Array) -> Array:
        return np.exp(log_normal(mean / sd)) / sd

    def statistics(self, y: Array) -> dict[str, Array]:
        return {"share of 1": y.mean(axis=1)}
