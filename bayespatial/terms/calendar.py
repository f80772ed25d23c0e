"""The periods of a panel: their order, and how many steps lie between them."""

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, listing
from bayespatial.tables.kinds import is_time, spells_dates

_WAY_OUT = "Give the periods as numbers, as dates, or as an ordered category."
_PARTS_OF_A_YEAR = {r"(\d{4})[-: ]?[Qq]([1-4])": 4, r"(\d{4})(?:-|-?[Mm])(0?[1-9]|1[0-2])": 12}


def _of_dates(dates: pd.DatetimeIndex) -> Array:
    """Months and years differ in length, so dates that are so far apart count in months."""
    dates = dates.tz_localize(None)
    days = ((dates - dates.min()) / pd.Timedelta(days=1)).to_numpy()
    months, gaps = (12 * dates.year + dates.month).to_numpy(), np.diff(np.sort(days))
    is_monthly = (gaps >= 28).all() and len(set(months)) == len(months)
    is_weekly = len(gaps) > 1 and (gaps == gaps[0]).all() and gaps[0] % 7 == 0 and gaps[0] < 90
    return months if is_monthly and not is_weekly else days


def _of_text(text: pd.Series) -> Array | None:
    if (numbers := pd.to_numeric(text, errors="coerce")).notna().all():
        return numbers.to_numpy(float)
    if spells_dates(text):
        dates = pd.to_datetime(text, utc=True, format="ISO8601", errors="coerce")
        return None if dates.hasnans else _of_dates(pd.DatetimeIndex(dates))
    for pattern, parts in _PARTS_OF_A_YEAR.items():
        if text.str.fullmatch(pattern).all():
            return text.str.extract(f"^{pattern}$").astype(int).to_numpy() @ [parts, 1]
    return None


def _is_ordered(labels: pd.Index) -> bool:
    return isinstance(labels, pd.CategoricalIndex) and bool(labels.ordered)


def _times(labels: pd.Index) -> Array | None:
    """A number for each period, or None for text that does not tell the time."""
    if _is_ordered(labels):
        return labels.codes
    labels = pd.Index(list(labels), tupleize_cols=False)
    if isinstance(labels, pd.PeriodIndex):
        return labels.asi8
    if labels.dtype.kind in "biuf":
        return labels.to_numpy(float)
    if labels.dtype.kind == "m":
        return labels.total_seconds().to_numpy()
    if is_time(pd.Series(labels)):
        return _of_dates(pd.DatetimeIndex(labels))
    if labels.inferred_type != "string":
        kinds = {type(label).__name__: repr(label) for label in labels}
        raise BayespatialError(
            f"The periods cannot be ordered: they are of several kinds ({listing(kinds.values())})"
            f". {_WAY_OUT}"
        )
    return _of_text(pd.Series(labels).str.strip())


class Calendar:
    """`periods` are in the order of time, or as text sorts if they do not tell it."""

    def __init__(self, labels: pd.Index) -> None:
        times = _times(labels)
        if times is not None and (len(set(times)) < len(times) or not np.isfinite(times).all()):
            times = None
        order = labels.astype(str).argsort() if times is None else np.argsort(times)
        self.periods = labels[order]
        self._times = None if times is None else times[order].astype(float)

    def steps(self) -> Array:
        """From the first period to each. A step is the shortest time between two periods."""
        if self._times is None:
            raise BayespatialError(
                f"The periods ({listing(self.periods)}) cannot be ordered, and a lag in time needs "
                f"their order. {_WAY_OUT}"
            )
        gaps = np.diff(self._times)
        gaps = gaps if _is_ordered(self.periods) else gaps / gaps.min(initial=np.inf)
        if len(uneven := np.flatnonzero(np.abs(gaps - np.rint(gaps)) > 0.05)):
            short, odd = (self.periods[j : j + 2] for j in (gaps.argmin(), uneven[0]))
            raise BayespatialError(
                f"The periods are unevenly spaced ({short[0]} to {short[1]}, but {odd[0]} to "
                f"{odd[1]}), so it is not clear what a lag is. If each is one step after the "
                "last, make them an ordered category."
            )
        return np.r_[0, np.cumsum(np.rint(gaps))].astype(np.int64)

    def with_periods(self, new: pd.Index) -> "Calendar":
        """With some periods that it lacks."""
        if not len(new):
            return self
        labels = pd.Index([*self.periods, *new], name=self.periods.name)
        if not _is_ordered(self.periods):
            return Calendar(labels)
        known = self.periods.categories
        if _is_ordered(new) and new.categories[new.categories.isin(known)].equals(known):
            known = new.categories
        if not new.isin(known).all():
            raise BayespatialError(
                f"The new periods ({listing(new)}) have no place in the order of the fitted ones. "
                "Give them as an ordered category that lists both."
            )
        return Calendar(pd.CategoricalIndex(labels, known, ordered=True, name=labels.name))
