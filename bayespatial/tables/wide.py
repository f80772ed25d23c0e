"""Recognising a panel that has a column for each period."""

import re
from collections import Counter, defaultdict
from collections.abc import Hashable

import pandas as pd

_YEAR = r"(?:19|20)\d\d"
_SUFFIX = rf"{_YEAR}(?:[qQmM]\d\d?|\d*)|\d\d?"
_TIMES = {"year", "yr", "t", "time", "period", "wave", "date", "month", "quarter", "round"}


def _unit(data: pd.DataFrame, others: list[Hashable]) -> tuple[str, Hashable]:
    """The table as a call should have it, and the column that tells its rows apart."""
    if (name := data.index.name) is not None:
        return "data" if name in data.columns else "data.reset_index()", name
    for label in others:
        if data[label].dtype.kind != "f" and data[label].is_unique:
            return "data", label
    return 'data.rename_axis("id").reset_index()', "id"


def lengthening(data: pd.DataFrame, name: Hashable) -> str:
    """A sentence with the call that gives a wide panel the column that it lacks, or ''."""
    if not data.columns.is_unique or data.columns.nlevels > 1:
        return ""
    is_time = str(name).lower() in _TIMES
    time, opening = name if is_time else "period", "The table looks like a wide panel."
    years = [c for c in data.columns if re.fullmatch(rf"{_YEAR}( \[YR\d+\])?", str(c))]
    if len(years) > 1:
        others = [label for label in data.columns if label not in years]
        table = "data" if data.index.name in (None, *others) else "data.reset_index()"
        others += [] if table == "data" else [data.index.name]
        return (
            f"{opening} Give it a row for each unit and period with {table}.melt(id_vars={others}, "
            f"var_name={time!r}, value_name={'value' if is_time else name!r})."
        )
    pattern = rf"(.*?[^\W\d_])([_. -]?)({_SUFFIX})"
    parts = {c: found for c in data.columns if (found := re.fullmatch(pattern, str(c)))}
    if not parts:
        return ""
    separator = Counter(found[2] for found in parts.values()).most_common(1)[0][0]
    periods = defaultdict(list)
    for found in parts.values():
        if found[2] == separator:
            periods[found[1]].append(found[3])
    stubs = [stub for stub, some in periods.items() if len(some) > 1 and stub not in data.columns]
    # x1 and x2 are more often two variables than two periods.
    is_dated = any(re.match(_YEAR, periods[stub][0]) for stub in stubs)
    if not (is_dated or len(stubs) > 1) or not (is_time or name in stubs):
        return ""
    table, unit = _unit(data, [label for label in data.columns if label not in parts])
    is_plain = all(period.isdigit() for stub in stubs for period in periods[stub])
    suffix = "" if is_plain else r', suffix=r"\d\w+"'
    return (
        f"{opening} Give it a row for each unit and period with pandas.wide_to_long({table}, "
        f"{stubs}, i={unit!r}, j={time!r}, sep={separator!r}{suffix}).reset_index()."
    )
