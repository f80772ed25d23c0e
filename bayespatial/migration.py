"""Earlier releases read a few columns and terms otherwise. These are those readings.

A file does not say which it needs, but only the right one gives the columns that were fitted.
The order of a panel's periods may leave no trace in those, so it goes by the file's age.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import combinations

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.encoding import State
from bayespatial.base.errors import BayespatialError
from bayespatial.tables.kinds import is_time, spells_dates
from bayespatial.tables.periods import steps_of
from bayespatial.terms.calendar import Calendar, is_ordered

_PARTS_OF_A_YEAR = {r"(\d{4})[-: ]?[Qq]([1-4])": 4, r"(\d{4})(?:-|-?[Mm])(0?[1-9]|1[0-2])": 12}
_HORIZON = 1000  # how many later periods a fit with lags can still forecast


def _as_fitted(values: pd.Series) -> pd.Series:
    """Ordered levels were compared as text, and dates that were text were categories."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.as_unordered()
    return values.astype("category") if spells_dates(values.dropna()) else values


def _whole(values: pd.Series) -> pd.Series:
    """Nullable whole numbers were saved as real ones."""
    is_gapped = values.dtype == float and values.hasnans
    return values.astype("Int64") if is_gapped and (values.dropna() % 1 == 0).all() else values


def _boolean(values: pd.Series) -> pd.Series:
    is_gapped = values.dtype.kind in "if" and values.hasnans
    return values.astype("boolean") if is_gapped and values.dropna().isin([0, 1]).all() else values


def _double(values: pd.Series) -> pd.Series:
    """Single precision was compared with a formula's numbers in double."""
    return values.astype(float) if values.dtype == "float32" else values


def _on_columns(change: Callable[[pd.Series], pd.Series]) -> Callable[[State], State]:
    def changed(state: State) -> State:
        table = state["table"].copy()
        for j in range(table.shape[1]):
            table.isetitem(j, change(table.iloc[:, j]))
        return state | {"table": table}

    return changed


def _without_lagged_intercept(state: State) -> State:
    """W(1 + x) left the 1 out."""
    if "options" not in state:
        return state
    pattern = r"(\bW\s*\((?:[^()]|\([^()]*\))*?)(?:(?<=\()\s*1\s*\+|\+\s*1\s*(?=[+)]))"
    formula = re.sub(pattern, r"\1", state["options"]["formula"])
    return state | {"options": state["options"] | {"formula": formula}}


def _times_of_0_1(labels: pd.Index) -> Array | None:
    """Numbers were never codes, clocks were read off the wall, and little text told the time."""
    if isinstance(labels, pd.PeriodIndex):
        return labels.asi8
    if labels.dtype.kind in "biufm":
        return (labels.total_seconds() if labels.dtype.kind == "m" else labels).to_numpy(float)
    if is_time(pd.Series(labels)):
        dates = pd.DatetimeIndex(labels).tz_localize(None)
        days = ((dates - dates.min()) / pd.Timedelta(days=1)).to_numpy()
        months, gaps = (12 * dates.year + dates.month).to_numpy(), np.diff(np.sort(days))
        is_monthly = (gaps >= 28).all() and len(set(months)) == len(months)
        is_weekly = len(gaps) > 1 and (gaps == gaps[0]).all() and gaps[0] % 7 == 0 and gaps[0] < 90
        return months if is_monthly and not is_weekly else days
    text = pd.Series(labels).str.strip()
    if (numbers := pd.to_numeric(text, errors="coerce")).notna().all():
        return numbers.to_numpy(float)
    if spells_dates(text):
        dates = pd.to_datetime(text, utc=True, format="ISO8601", errors="coerce")
        return None if dates.hasnans else _times_of_0_1(pd.DatetimeIndex(dates))
    for pattern, parts in _PARTS_OF_A_YEAR.items():
        if text.str.fullmatch(pattern).all():
            return text.str.extract(f"^{pattern}$").astype(int).to_numpy() @ [parts, 1]
    return None


def _levels_by_step(periods: pd.Index, steps: Array) -> list:
    """The periods, with a level that no row has for each step between and after them."""
    grid = np.arange(steps[-1] + 1 + _HORIZON)
    shortest, last = np.diff(steps).argmin(), np.searchsorted(steps, grid, side="right") - 1
    beyond = grid - steps[last]
    if periods.dtype.kind == "M":  # a clock's skipped hour has no instant, so those are nominal
        is_later, step = grid > steps[-1], periods[shortest + 1] - periods[shortest]
        sizes = [step if later else pd.Timedelta(seconds=1) for later in is_later]
        return [periods[j] + k * size for j, k, size in zip(last, beyond, sizes)]
    numbers = pd.to_numeric(periods.astype(str), errors="coerce").to_numpy()
    if np.isnan(numbers).any():
        return [f"{periods[j]} + {k}" if k else periods[j] for j, k in zip(last, beyond)]
    filled = np.round(numbers[last] + beyond * np.diff(numbers)[shortest], 6).tolist()
    kind = str if periods.inferred_type == "string" else lambda number: number
    return [kind(number) if k else periods[j] for number, j, k in zip(filled, last, beyond)]


def _fitted_levels(labels: pd.Index, has_lags: bool) -> list | None:
    """An ordered category that gives the order and steps of 0.1, if the labels no longer do."""
    calendar = Calendar.of(labels)
    if is_ordered(labels):  # with one more level, their order is not the alphabet's
        return [*labels.categories, ""] if has_lags and not calendar.tells_order else None
    labels = pd.Index(list(labels), tupleize_cols=False)
    times = _times_of_0_1(labels)
    if times is None or len(set(times)) < len(times) or not np.isfinite(times).all():
        periods, steps = labels[labels.astype(str).argsort()], None
    else:
        periods, steps = labels[np.argsort(times)], steps_of(np.sort(times))
    is_in_order = list(periods) == list(calendar.periods)
    if steps is None or not has_lags:
        return None if is_in_order else list(periods)
    with suppress(BayespatialError):
        if is_in_order and np.array_equal(steps, calendar.steps()):
            return None
    return _levels_by_step(periods, steps)


def _with_fitted_periods(state: State) -> State:
    options = state.get("options", {})
    if not options.get("is_panel") or "robust" in options:  # which every later release saves
        return state
    table, has_lags = state["table"], bool(re.search(r"\bL\s*\(", str(options)))
    units, periods = (table.index.get_level_values(j) for j in (0, 1))
    if (levels := _fitted_levels(periods.unique(), has_lags)) is None:
        return state
    periods = pd.CategoricalIndex(list(periods), levels, ordered=True, name=periods.name)
    return state | {"table": table.set_axis(pd.MultiIndex.from_arrays([units, periods]))}


_CHANGES = [*map(_on_columns, (_as_fitted, _whole, _boolean, _double)), _without_lagged_intercept]


def readings(state: State) -> Iterator[State]:
    """A model's or a system's state as it stands, and then under more and more of the changes."""
    state = _with_fitted_periods(state)
    for size in range(len(_CHANGES) + 1):
        for changes in combinations(_CHANGES, size):
            changed = state
            for change in changes:
                changed = change(changed)
            yield changed
