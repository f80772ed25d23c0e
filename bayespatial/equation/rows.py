"""The rows of the data that a model uses: their ids, and what happens to missing values."""

from collections.abc import Hashable, Iterable
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.checks import check_choice
from bayespatial.base.errors import BayespatialError, count, listing, warn
from bayespatial.tables.kinds import Table, as_pandas, plain_index, plain_table
from bayespatial.tables.names import column, find_column, is_level
from bayespatial.terms.expression import Expression

Missing: TypeAlias = Literal["raise", "drop"]
_INVERSES = {"log": np.exp, "log1p": np.expm1}


def identified(data: Table, id: str | None) -> pd.DataFrame:
    """A pandas table with the ids as its index."""
    data = as_pandas(data)
    if not isinstance(data, pd.DataFrame):
        raise BayespatialError(
            f"The data must be a pandas DataFrame, or a polars or Arrow table, not "
            f"{type(data).__name__}. "
            "read_table(path) reads one from a file."
        )
    if len(data) == 0:
        raise BayespatialError("The data have no rows.")
    if id is None:
        return data.set_axis(plain_index(data.index))
    ids, table = column(data, id), data
    if ids.isna().any():
        raise BayespatialError(
            f"The id column {id!r} is empty in {count(int(ids.isna().sum()), 'row')} "
            f"(rows {listing(table.index[ids.isna()])}). Give every row an id."
        )
    return table.set_axis(pd.Index(ids))


def check_unique(ids: pd.Index) -> None:
    if ids.has_duplicates:
        raise BayespatialError(
            f"The data repeat ids ({listing(ids[ids.duplicated()].unique())}). Pass id= to name "
            "a column that identifies each row, or call reset_index() on the data."
        )


def used_columns(table: pd.DataFrame, columns: Iterable[str]) -> pd.DataFrame:
    """A plain copy of the named columns, under those names. A level of the index counts as one."""
    found = {name: column(table, name) for name in dict.fromkeys(columns)}
    return pd.DataFrame({name: own.array for name, own in found.items()}, index=table.index)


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


def with_values(table: pd.DataFrame, expression: Expression, values: Array) -> pd.DataFrame:
    """A copy of the table in which a column, or the log of one, has these values."""
    if expression.function in _INVERSES and len(expression.arguments) == 1:
        return with_values(table, expression.arguments[0], _INVERSES[expression.function](values))
    if expression.column is None:
        raise BayespatialError(
            f"{expression.label} cannot be solved for a column of the data. Compute it as a column "
            "of its own, and use that in the formula."
        )
    table = table.copy()
    table[find_column(table, expression.column)] = values
    return table
