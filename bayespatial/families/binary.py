"""Reads a yes or a no, for the probit and the logit."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, listing
from bayespatial.terms.bases import sorted_levels
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame

ROWS_PER_EFFECT, _FEW_EVENTS = 20, 10


def _levels(values: pd.Series) -> list[object]:
    """A category's own order holds. Text goes by the alphabet, so that "no" precedes "Yes"."""
    levels = list(sorted_levels(values))
    is_text = not isinstance(values.dtype, pd.CategoricalDtype) and isinstance(levels[0], str)
    return sorted(levels, key=lambda level: str(level).casefold()) if is_text else levels


def read(frame: Frame, response: Expression, subject: str, hint: str = "") -> Array:
    values = frame.value(response)
    is_category = isinstance(values, pd.Series)
    levels = _levels(values) if is_category else np.unique(frame.numbers(response)).tolist()
    if len(levels) > 2 or not (is_category or len(levels) == 1 or levels == [0, 1]):
        quoted = (repr(x) if isinstance(x, str) else x for x in levels)
        shown = listing((f"{x:g}" if isinstance(x, float) else str(x) for x in quoted), 5)
        ranked = ' For ranked answers, pass family="ordered".' * (2 < len(levels) <= 10)
        raise BayespatialError(
            f"{subject} takes 0 and 1, booleans or two categories, and {response.label} has the "
            f"values {shown}. Say which is the event, as in I({response.text} == "
            f"{levels[-1]!r}).{ranked}{hint}"
        )
    return 1.0 * (np.asarray(values) == levels[-1])


def event(frame: Frame, response: Expression) -> str:
    values = frame.value(response)
    level = _levels(values)[-1] if isinstance(values, pd.Series) else 1
    return f"the probability that {response.label} is {level!r}"


def doubts(y: Array, trials: Array | float, label: str) -> Iterator[str]:
    if (rarer := int(min(y.sum(), (trials - y).sum()))) < _FEW_EVENTS:
        rows = "rows" if np.max(trials) == 1 else "trials"
        yield f"Only {rarer} of the {rows} have the rarer value of {label}, so the priors matter."
