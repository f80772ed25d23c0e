"""The periods of a panel: their order, and how many steps lie between them."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, listing
from bayespatial.tables.periods import TOLERANCE, readings_of, steps_of

_WAY_OUT = "Give the periods as numbers, as dates, or as an ordered category."


def is_ordered(labels: pd.Index) -> bool:
    return isinstance(labels, pd.CategoricalIndex) and bool(labels.ordered)


def _unordered(labels: pd.Index, cause: str = "") -> str:
    return (
        f"The periods ({listing(labels)}) cannot be ordered{cause}, and a lag in time needs their "
        f"order. {_WAY_OUT}"
    )


def _check_one_kind(labels: pd.Index) -> None:
    kinds = {type(label).__name__: repr(label) for label in labels}
    if not all(isinstance(label, str) for label in labels):
        raise BayespatialError(
            f"The periods cannot be ordered: they are of several kinds ({listing(kinds.values())})"
            f". {_WAY_OUT}"
        )


def _uneven(periods: pd.Index, times: Array) -> str:
    gaps = np.diff(times) / np.diff(times).min()
    first = np.argmax(np.abs(gaps - np.rint(gaps)) > TOLERANCE)
    short, odd = (periods[j : j + 2] for j in (gaps.argmin(), first))
    return (
        f"The periods are unevenly spaced ({short[0]} to {short[1]}, but {odd[0]} to {odd[1]}), "
        "so it is not clear what a lag is. If each is one step after the last, make them an "
        "ordered category."
    )


def _ambiguous(periods: pd.Index, names: list[str]) -> str:
    column = f"data[{periods.name!r}]" if periods.name is not None else "periods"
    way_out = "Give them as dates, as text such as 2001Q4 or 2001-04, or as an ordered category."
    if {"day-month-year", "month-day-year"} <= set(names):
        way_out = (
            f"Write them as 2001-12-31, or convert them with pandas.to_datetime({column}, "
            "dayfirst=True), or dayfirst=False."
        )
    return (
        f"The periods in {column} ({listing(periods, 4)}) can be read as {' or as '.join(names)}, "
        f"which give different lags. {way_out}"
    )


@dataclass(frozen=True, eq=False)
class Calendar:
    """Periods that do not tell their steps still serve a model without lags in time."""

    periods: pd.Index  # in the order of time, or else as text sorts
    tells_order: bool
    _steps: Array | str  # or why there are none

    @classmethod
    def of(cls, labels: pd.Index) -> "Calendar":
        if is_ordered(labels):
            return cls._of_levels(labels[np.argsort(labels.codes)])
        labels = labels[labels.astype(str).argsort()]
        found = readings_of(labels)
        if not found:
            _check_one_kind(labels)
        readings = {
            name: times
            for name, times in found.items()
            if np.isfinite(times).all() and len(set(times)) == len(times)
        }
        if not readings:
            twins = [labels[pd.Index(times).duplicated(keep=False)] for times in found.values()]
            same = listing(map(repr, twins[0])) if twins else ""
            cause = f", as some are one time in several spellings ({same})" if same else ""
            return cls(labels, False, _unordered(labels, cause))
        times, *others = readings.values()
        order, steps = np.argsort(times), steps_of(times)
        periods = labels[order]
        is_agreed = all(np.array_equal(np.argsort(other), order) for other in others)
        if not is_agreed or any(not _same(steps_of(other), steps) for other in others):
            return cls(periods, is_agreed, _ambiguous(periods, list(readings)))
        return cls(periods, True, _uneven(periods, times[order]) if steps is None else steps[order])

    @classmethod
    def _of_levels(cls, periods: pd.CategoricalIndex) -> "Calendar":
        """pandas, R and Stata all sort the levels of a category, unless they are told otherwise."""
        levels = periods.categories
        is_sorted = levels.inferred_type == "string" and levels.is_monotonic_increasing
        readings = list(readings_of(periods).values()) if is_sorted else []
        if readings and all((np.diff(times) < 0).any() for times in readings):
            return cls(
                periods,
                False,
                f"The periods are an ordered category whose order is the alphabet's "
                f"({listing(periods)}), and not that of the times that they spell. Give them as "
                "text, with .astype(str), or list the categories in the order of time.",
            )
        return cls(periods, True, periods.codes.astype(np.int64) - periods.codes[0])

    def steps(self) -> Array:
        """From the first period to each. A step is the shortest time between two periods."""
        if isinstance(self._steps, str):
            raise BayespatialError(self._steps)
        return self._steps

    def with_periods(self, new: pd.Index) -> "Calendar":
        """With some periods that it lacks."""
        if not len(new):
            return self
        labels = pd.Index([*self.periods, *new], name=self.periods.name)
        if not is_ordered(self.periods):
            return Calendar.of(labels)
        known = self.periods.categories
        if is_ordered(new) and new.categories[new.categories.isin(known)].equals(known):
            known = new.categories
        if not new.isin(known).all():
            return Calendar(
                labels,
                False,
                f"The new periods ({listing(new)}) have no place in the order of the fitted ones. "
                "Give them as an ordered category that lists both.",
            )
        return Calendar.of(pd.CategoricalIndex(labels, known, ordered=True, name=labels.name))


def _same(first: Array | None, second: Array | None) -> bool:
    return first is second if first is None or second is None else np.array_equal(first, second)
