"""The one door for tables: any library's becomes pandas's, and any column one of a few kinds.

The kinds are booleans, whole numbers, real numbers, text, categories, dates and durations. The
first two are nullable only where they have gaps, so that 1 never turns into 1.0.
"""

import datetime
from typing import Protocol, TypeAlias, TypeVar

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array, ArrayLike
from bayespatial.base.errors import BayespatialError


class _Foreign(Protocol):
    """A polars or Arrow table, or any other that narwhals knows."""

    @property
    def schema(self) -> object: ...


Table: TypeAlias = pd.DataFrame | _Foreign
_Given = TypeVar("_Given")
_ISO_DATE = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(?:Z|[+-]\d\d:?\d\d)?)?"
_NUMBERS = ("floating", "mixed-integer-float", "decimal")


def as_pandas(data: _Given) -> pd.DataFrame | _Given:
    """Another library's table as a DataFrame. Anything else comes back as it is."""
    if isinstance(data, pd.DataFrame | pd.Series | np.ndarray):
        return data
    import narwhals

    table: object = narwhals.from_native(data, pass_through=True)  # type: ignore[call-overload]
    table = table.collect() if isinstance(table, narwhals.LazyFrame) else table
    if not isinstance(table, narwhals.DataFrame):
        return data
    frame = table.to_arrow().to_pandas(types_mapper=pd.ArrowDtype)
    return frame.set_axis(plain_index(frame.index))


def plain_table(table: pd.DataFrame) -> pd.DataFrame:
    """A copy, without whatever its attrs hold."""
    columns = {j: plain(table.iloc[:, j]).array for j in range(table.shape[1])}
    return pd.DataFrame(columns, index=table.index).set_axis(table.columns, axis=1)


def plain_index(index: pd.Index) -> pd.Index:
    if isinstance(index, pd.MultiIndex):
        return index.set_levels([plain_index(level) for level in index.levels])
    if isinstance(index.dtype, np.dtype | pd.StringDtype) and index.dtype != object:
        return index
    return pd.Index(plain(pd.Series(index)), name=index.name, tupleize_cols=False)


def plain(values: pd.Series) -> pd.Series:
    dtype = values.dtype
    if isinstance(dtype, pd.SparseDtype):
        return plain(values.sparse.to_dense())
    if isinstance(dtype, pd.CategoricalDtype):
        levels = plain_index(dtype.categories)
        return _like(values, pd.Categorical.from_codes(values.cat.codes, levels, dtype.ordered))
    if isinstance(dtype, pd.ArrowDtype):
        return plain(_from_arrow(values))
    if dtype.kind == "f":
        is_usual = isinstance(dtype, np.dtype) and dtype.itemsize in (4, 8)
        return values if is_usual else _like(values, values.to_numpy(float, na_value=np.nan))
    if dtype.kind in "biu" and not isinstance(dtype, np.dtype) and not values.hasnans:
        return values.astype(dtype.numpy_dtype)
    return _from_objects(values) if dtype == np.dtype(object) or dtype.kind == "S" else values


def _like(values: pd.Series, others: Array | pd.api.extensions.ExtensionArray) -> pd.Series:
    return pd.Series(others, index=values.index, name=values.name)


def _from_arrow(values: pd.Series) -> pd.Series:
    import pyarrow as pa

    array = pa.chunked_array(pa.array(values.array))
    if pa.types.is_dictionary(array.type):
        levels = array.unify_dictionaries().combine_chunks()
        names = plain(pd.Series(pd.arrays.ArrowExtensionArray(levels.dictionary)))
        decoded = names.array.take(levels.indices.cast("int64").fill_null(-1), allow_fill=True)
        # Unless it is ordered, a dictionary lists its values as the rows happened to bring them.
        order = names.dropna().unique() if array.type.ordered else None
        return _like(values, pd.Categorical(decoded, order, array.type.ordered))
    if pa.types.is_integer(array.type) or pa.types.is_boolean(array.type):
        return values.astype({"b": "boolean", "i": "Int64", "u": "UInt64"}[values.dtype.kind])
    return _like(values, array.to_pandas().array)


def _from_objects(values: pd.Series) -> pd.Series:
    values = values.astype(object)
    gaps = values.isna()
    kind = pd.api.types.infer_dtype(values[~gaps])
    if kind in _NUMBERS:
        return values.mask(gaps, np.nan).astype(float)
    if kind == "bytes":
        return values.str.decode("utf-8", "backslashreplace")
    if kind == "boolean" or (kind == "integer" and np.abs(values[~gaps]).max() < 2**63):
        return plain(values.mask(gaps, None).astype("boolean" if kind == "boolean" else "Int64"))
    if kind in ("datetime", "datetime64"):
        return pd.to_datetime(values, utc=any(getattr(v, "tzinfo", None) for v in values[~gaps]))
    if kind in ("timedelta", "timedelta64"):
        return pd.to_timedelta(values)
    if kind != "string" and not all(map(pd.api.types.is_hashable, values)):
        raise BayespatialError(
            f"The column {values.name!r} holds lists or other containers. Give each of their "
            "values a column of its own."
        )
    return values


def is_time(values: pd.Series) -> bool:
    """Whether it holds dates or durations."""
    first = values.iloc[0] if values.dtype == object and len(values) else None
    is_date = isinstance(first, datetime.date) and pd.api.types.infer_dtype(values) == "date"
    return values.dtype.kind in "mM" or is_date


def spells_dates(values: pd.Series) -> bool:
    """Whether it is text in which every value reads like 2021-03-31."""
    if not pd.api.types.is_string_dtype(values) or isinstance(values.dtype, pd.CategoricalDtype):
        return False
    return all(part.str.fullmatch(_ISO_DATE).all() for part in (values[:5], values))


def elapsed_days(values: pd.Series) -> Array:
    """Of durations, or of dates since 1970-01-01 as R and matplotlib count them."""
    if values.dtype.kind != "m":
        dates = pd.to_datetime(values, utc=True, format="ISO8601")
        values = dates.dt.tz_localize(None) - pd.Timestamp(0).as_unit("s")
    return (values / pd.Timedelta(days=1).as_unit("s")).to_numpy(dtype=float, na_value=np.nan)


def as_days(dates: ArrayLike) -> ArrayLike:
    """A user's dates as elapsed days. Numbers, and whatever is no date, stay as they are."""
    try:
        values = plain(pd.Series(np.atleast_1d(dates)))
        return dates if values.dtype.kind in "biuf" else elapsed_days(values)
    except (TypeError, ValueError):
        return dates
