"""Earlier releases read a few columns and terms otherwise. These are those readings.

A file does not say which it needs, but only the right one gives the columns that were fitted.
"""

import re
from collections.abc import Callable, Iterator
from itertools import combinations

import pandas as pd

from bayespatial.base.encoding import State
from bayespatial.tables.kinds import spells_dates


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


_CHANGES = [*map(_on_columns, (_as_fitted, _whole, _boolean, _double)), _without_lagged_intercept]


def readings(state: State) -> Iterator[State]:
    """A model's or a system's state as it stands, and then under more and more of the changes."""
    for size in range(len(_CHANGES) + 1):
        for changes in combinations(_CHANGES, size):
            changed = state
            for change in changes:
                changed = change(changed)
            yield changed
