"""The table that a model reads: its ids, its columns and their lags, and its missing values."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.checks import check_choice
from bayespatial.base.errors import BayespatialError, count, listing, warn
from bayespatial.tables.kinds import Table, as_pandas, plain_index, plain_table
from bayespatial.tables.names import column, find_column, is_level
from bayespatial.terms.expression import Expression, Read
from bayespatial.terms.rows import Rows

Missing: TypeAlias = Literal["raise", "drop"]
_INVERSES = {"log": np.exp, "log1p": np.expm1}


def identified(data: Table, id: str | None, time: str | None = None) -> pd.DataFrame:
    """A pandas table with the ids as its index, and in a panel the periods as a second level."""
    data = as_pandas(data)
    if not isinstance(data, pd.DataFrame):
        raise BayespatialError(
            f"The data must be a pandas DataFrame, or a polars or Arrow table, not "
            f"{type(data).__name__}. "
            "read_table(path) reads one from a file."
        )
    if len(data) == 0:
        raise BayespatialError("The data have no rows.")
    if time is not None:
        return data.set_axis(_cells(data, id, time))
    if id is None:
        return data.set_axis(plain_index(data.index))
    ids, table = column(data, id), data
    if ids.isna().any():
        raise BayespatialError(
            f"The id column {id!r} is empty in {count(int(ids.isna().sum()), 'row')} "
            f"(rows {listing(table.index[ids.isna()])}). Give every row an id."
        )
    return table.set_axis(pd.Index(ids))


def _cells(data: pd.DataFrame, id: str | None, time: str) -> pd.MultiIndex:
    periods = column(data, time)
    if id is not None:
        units = pd.Index(column(data, id))
    else:
        others = [j for j, name in enumerate(data.index.names) if name != periods.name]
        units = plain_index(data.index.get_level_values(others[0] if others else 0))
        is_numbering = units.name is None and units.is_unique and periods.nunique() > 1
        if len(others) != 1 or is_numbering:
            raise BayespatialError(f"time={time!r} needs id= too, to name the column of units.")
    if units.name == periods.name:
        raise BayespatialError(f"id= and time= both name {time!r}. A panel needs two columns.")
    return pd.MultiIndex.from_arrays([units, pd.Index(periods)])


def check_unique(ids: pd.Index) -> None:
    if ids.has_duplicates:
        raise BayespatialError(
            f"The data repeat ids ({listing(ids[ids.duplicated()].unique())}). Pass id= to name "
            "a column that identifies each row, or call reset_index() on the data. For a panel, "
            "pass id= for its units and time= for its periods."
        )


def used_columns(table: pd.DataFrame, columns: Iterable[str]) -> pd.DataFrame:
    """A plain copy of the named columns, under those names. A level of the index counts as one."""
    found = {name: column(table, name) for name in dict.fromkeys(columns)}
    return pd.DataFrame({name: series.array for name, series in found.items()}, index=table.index)


def with_past(rows: Rows, reads: Mapping[str, Read]) -> Array:
    """Which rows have every other row that their lags and leads read."""
    out = np.ones(rows.n, dtype=bool)
    for steps in {read.steps for read in reads.values()} - {0}:
        out &= (rows.earlier(steps) >= 0) & (rows.step - steps <= rows.step.max())
    return out


def read_columns(
    table: pd.DataFrame, rows: Rows, reads: Mapping[str, Read], which: Array
) -> pd.DataFrame:
    """Some rows of a table of used columns, with each lag as a column of its own."""
    at = {k: rows.earlier(k)[which] if k else which for k in {r.steps for r in reads.values()}}
    columns = {name: table[read.column].array[at[read.steps]] for name, read in reads.items()}
    out = pd.DataFrame(columns, index=table.index[which])
    return plain_table(out) if any(at) else out  # whole numbers may have lost their gaps


def fitted_part(
    table: pd.DataFrame, rows: Rows, reads: Mapping[str, Read], missing: str
) -> tuple[pd.DataFrame, Array]:
    """The columns that formulas read, in the rows that can be fitted, and which those are."""
    steps = [0, *(read.steps for read in reads.values())]
    depth, lead = max(steps), -min(steps)
    if not (depth or lead):
        return complete_rows(table, missing), table.notna().all(axis=1).to_numpy()
    is_fitted = with_past(rows, reads)
    if not is_fitted.any():
        reach = f"its lags go back {count(depth, 'period')}"
        reach = f"its lags and leads span {count(depth + lead + 1, 'period')}" if lead else reach
        raise BayespatialError(
            f"The panel has too few periods: {reach}, and no unit has those rows "
            f"{'around' if lead else 'before'} one of its own. The periods are "
            f"{listing(rows.periods)}."
        )
    last = np.zeros(len(rows.units), dtype=np.int64)
    np.maximum.at(last, rows.unit, rows.step)
    is_inner = (rows.age >= depth) & (rows.step + lead <= last[rows.unit])
    if len(after_gap := rows.ids[~is_fitted & is_inner]):
        warn(
            f"A gap in a unit's periods leaves {count(len(after_gap), 'row')} without a lag (ids "
            f"{listing(after_gap)}). As first periods are, they are not fitted, and only serve as "
            "lags. If no period is missing, make the periods an ordered category."
        )
    data = read_columns(table, rows, reads, np.flatnonzero(is_fitted))
    is_fitted[is_fitted] = data.notna().all(axis=1).to_numpy()
    return complete_rows(data, missing), is_fitted


def check_spelling(table: pd.DataFrame, columns: Iterable[str]) -> None:
    """Two spellings of one column would count as two variables."""
    first: dict[Hashable, str] = {}
    for name in dict.fromkeys(columns):
        label = find_column(table.index.names if is_level(table, name) else table, name)
        if first.setdefault(label, name) != name:
            raise BayespatialError(
                f"{first[label]} and {name} both stand for the column {label!r}. Spell it alike "
                "everywhere, or add the column that is missing."
            )


def complete_rows(table: pd.DataFrame, missing: str) -> pd.DataFrame:
    """The table itself, or with missing="drop" its complete rows, which is reported."""
    check_choice("missing", missing, ["raise", "drop"])
    gaps = table.isna()
    incomplete = gaps.any(axis=1).to_numpy()
    if not incomplete.any():
        return table
    cause = (
        f"{count(int(incomplete.sum()), 'row')} (ids {listing(table.index[incomplete])}) "
        f"with missing values in {listing(table.columns[gaps.any().to_numpy()])}"
    )
    if missing == "raise":
        raise BayespatialError(
            f'The data have {cause}. Fill them in, or pass missing="drop" to leave those rows out.'
        )
    if incomplete.all():
        raise BayespatialError(f"No row is complete: the data have {cause}.")
    warn(f"Dropped {cause}.")
    return plain_table(table[~incomplete])


def with_values(
    table: pd.DataFrame, expression: Expression, values: Array | pd.Categorical
) -> pd.DataFrame:
    """A copy of the table in which a column, or the log of one, has these values."""
    if expression.function in _INVERSES and len(expression.arguments) == 1:
        return with_values(table, expression.arguments[0], _INVERSES[expression.function](values))
    if expression.column is None or expression.shift:
        raise BayespatialError(
            f"{expression.label} cannot be solved for a column of the data. Compute it as a column "
            "of its own, and use that in the formula."
        )
    table = table.copy()
    table[find_column(table, expression.column)] = values
    return table
