"""Links from a table with one row for each pair of units."""

from collections.abc import Hashable
from itertools import islice

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array, Sparse
from bayespatial.base.checks import check_choice
from bayespatial.base.errors import BayespatialError, count, listing, warn
from bayespatial.tables.ids import Ids, ambiguity, as_index, checked, positions
from bayespatial.tables.kinds import Table, as_pandas
from bayespatial.tables.names import column
from bayespatial.weights.coordinates import numbers
from bayespatial.weights.neighbours import id_order
from bayespatial.weights.sources import from_links


def from_pairs(
    table: Table,
    origin: Hashable,
    destination: Hashable,
    value: Hashable,
    ids: Ids | None,
    gaps: str,
    symmetric: bool,
) -> tuple[Sparse, pd.Index]:
    check_choice("gaps", gaps, ["raise", "zero"])
    table = as_pandas(table)
    if not isinstance(table, pd.DataFrame) or not len(table):
        raise BayespatialError("The pairs must be a DataFrame with one row for each pair.")
    ends = [_end(table, name) for name in (origin, destination)]
    values = _values(table, value)
    units = _units(*ends) if ids is None else checked(ids, "ids=")
    rows, columns = (positions(end, units) for end in ends)
    if ids is None and (columns < 0).any():
        raise BayespatialError(ambiguity(ends[1][columns < 0], ends[1], units).strip())
    unseen = np.ones(len(units) + 1, dtype=bool)
    unseen[rows] = unseen[columns] = False
    if unseen[:-1].any():
        absent = units[unseen[:-1]]
        facts = f"No pair holds {count(len(absent), 'unit')} of ids= ({listing(absent)})"
        rivals = ambiguity(absent, units, ends[0].unique())
        if rivals or len(absent) == len(units) or (gaps == "raise" and value is not None):
            raise BayespatialError(
                f"{facts}. {rivals}Check their spelling, leave them out, or pass "
                'gaps="zero" to keep them without neighbours.'
            )
        warn(f"{facts}, so they have no neighbours.")
    is_diagonal = (rows == columns) & (rows >= 0) & (values != 0) & ~np.isnan(values)
    if is_diagonal.any():
        warn(
            f"The table pairs {count(int(is_diagonal.sum()), 'unit')} with itself (ids "
            f"{listing(units[rows[is_diagonal]])}). Those rows are left out, as a unit cannot "
            "be its own neighbour."
        )
    keep = (rows >= 0) & (columns >= 0) & (rows != columns)
    rows, columns, values = rows[keep], columns[keep], values[keep]
    _check_repeats(rows, columns, units, symmetric)
    known = ~np.isnan(values)
    rows, columns, values = rows[known], columns[known], values[known]
    if symmetric:
        rows, columns = np.append(rows, columns), np.append(columns, rows)
        values = np.append(values, values)
    if gaps == "raise" and value is not None:
        _check_gaps(rows, columns, units)
    return from_links(rows, columns, values, len(units)), units


def _end(table: pd.DataFrame, name: Hashable) -> pd.Index:
    ids = as_index(column(table, name))
    if ids.hasnans:
        raise BayespatialError(
            f"The column {name!r} has no id in rows {listing(table.index[ids.isna()])}. Fill or "
            "drop them. (pandas reads the code NA as missing; bayespatial.read_table does not.)"
        )
    return ids


def _values(table: pd.DataFrame, value: Hashable) -> Array:
    if value is None:
        return np.ones(len(table))
    if isinstance(value, pd.Series):
        if not value.index.equals(table.index):
            raise BayespatialError("A Series given as value= must have the table's index.")
        return numbers(value, "value")
    if isinstance(value, np.ndarray | list):
        if np.shape(value) != (len(table),):
            raise BayespatialError(f"value= needs one number for each of {len(table):,} rows.")
        return numbers(pd.Series(value), "value")
    return numbers(column(table, value), value)


def _units(origins: pd.Index, destinations: pd.Index) -> pd.Index:
    units, others = origins.unique(), destinations.unique()
    others = others[positions(others, units) < 0]
    units = (units.append(others) if len(others) else units).rename(None)
    return units[id_order(units)]


def _check_repeats(rows: Array, columns: Array, ids: pd.Index, symmetric: bool) -> None:
    if symmetric:
        rows, columns = np.minimum(rows, columns), np.maximum(rows, columns)
    pairs = pd.Index(rows * len(ids) + columns)
    if not pairs.is_unique:
        repeats = pairs[pairs.duplicated()].unique()
        shown = [f"({ids[p // len(ids)]}, {ids[p % len(ids)]})" for p in repeats[:6]]
        way_out = "Keep one row a pair: choose a year, say, or add them up with groupby."
        if symmetric:
            way_out = "With symmetric=True, give each pair in one direction only."
        raise BayespatialError(
            f"The table repeats {count(len(repeats), 'pair')}, such as {listing(shown)}. {way_out}"
        )


def _check_gaps(rows: Array, columns: Array, ids: pd.Index) -> None:
    n = len(ids)
    missing = n * (n - 1) - len(rows)
    if not missing:
        return
    gaps = (
        f"({ids[i]}, {ids[j]})"
        for i in np.flatnonzero(np.bincount(rows, minlength=n) < n - 1)
        for j in np.setdiff1d(np.arange(n), np.append(columns[rows == i], i))
    )
    way_out = 'Fill them in, choose the units with ids=, or pass gaps="zero" to count them as zero.'
    if not np.isin(rows * n + columns, columns * n + rows).any():
        way_out += " Each pair appears in one direction only: symmetric=True mirrors it."
    raise BayespatialError(
        f"The table has no value for {count(missing, 'pair')} of (origin, destination), such as "
        f"{listing(islice(gaps, 6))}. {way_out}"
    )
