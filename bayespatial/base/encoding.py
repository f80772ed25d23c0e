"""Nested plain data as JSON and numeric arrays. Nothing in it can name code to run."""

import datetime
from typing import Any, TypeAlias
from zoneinfo import ZoneInfo, available_timezones

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError

State: TypeAlias = dict[str, Any]  # what a file holds, which nothing vouches for until it is used
_GAPPED = pd.arrays.IntegerArray | pd.arrays.BooleanArray
_HELD_WHOLE = pd.arrays.DatetimeArray | pd.arrays.TimedeltaArray | _GAPPED


def encode(value: Any, arrays: list[Array]) -> Any:
    """JSON for the value; its numeric arrays are appended to `arrays`."""
    if isinstance(value, np.generic):
        value = pd.Index([value])[0] if value.dtype.kind in "mM" else value.item()
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, list):
        return [encode(item, arrays) for item in value]
    kind, parts = _parts(value, arrays)
    return {kind: [encode(part, arrays) for part in parts]}


def _parts(value: Any, arrays: list[Array]) -> tuple[str, list[Any]]:
    if isinstance(value, dict):
        return "dict", [list(value), list(value.values())]
    if isinstance(value, tuple):
        return "tuple", list(value)
    if isinstance(value, pd.DataFrame):
        columns = [_plain(value.iloc[:, j]) for j in range(value.shape[1])]
        return "frame", [value.index, value.columns, columns, dict(value.attrs)]
    if isinstance(value, pd.Series):
        return "series", [value.index, _plain(value), value.name]
    if isinstance(value, pd.MultiIndex):
        return "levels", [[value.get_level_values(j) for j in range(value.nlevels)]]
    if isinstance(value, pd.RangeIndex):
        return "range", [value.start, value.stop, value.step, value.name]
    if isinstance(value, pd.Index):
        return "index", [_plain(value), value.name]
    if isinstance(value, pd.Categorical):
        return "categories", [value.codes, value.categories, bool(value.ordered)]
    if isinstance(value, pd.Timestamp):
        return "time", [value.isoformat()]
    if isinstance(value, pd.Timedelta):
        return "duration", [value.value]
    if type(value) is datetime.date:
        return "date", [value.isoformat()]
    if isinstance(value, pd.arrays.DatetimeArray):
        zone = None if value.tz is None else _zone(value.tz)
        return "times", [value.asi8, value.unit, zone]
    if isinstance(value, pd.arrays.TimedeltaArray):
        return "durations", [value.asi8, value.unit]
    if isinstance(value, _GAPPED):
        return "gapped", [value.to_numpy(value.dtype.numpy_dtype, na_value=0), value.isna()]
    if isinstance(value, pd.Period):
        return "period", [str(value), value.freqstr]
    if isinstance(value, pd.Interval):
        return "interval", [value.left, value.right, value.closed]
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        arrays.append(value.astype(np.int8).ravel() if value.dtype == bool else value.ravel())
        return "array", [len(arrays) - 1, list(value.shape), bool(value.dtype == bool)]
    if isinstance(value, np.ndarray):
        return "objects", [list(value.ravel()), list(value.shape)]
    raise BayespatialError(
        f"A fit that holds values of type {type(value).__name__} ({value!r}) cannot be saved. "
        "Convert that column of the data to numbers or text."
    )


def _plain(values: pd.Series | pd.Index) -> Any:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return pd.Categorical(values)
    if isinstance(values.array, _HELD_WHOLE):
        return values.array
    if values.dtype.kind not in "biuf":
        return np.asarray(values.astype(object))
    if isinstance(values.dtype, np.dtype):
        return values.to_numpy()
    return values.to_numpy(dtype=float, na_value=np.nan)


def _zone(zone: datetime.tzinfo) -> str | float:
    """Its name or, if it is a fixed offset, its seconds."""
    offset = zone.utcoffset(None)
    if offset is not None:
        return offset.total_seconds()
    # dateutil's zones have no name, and the instants are what a model reads.
    return str(zone) if str(zone) in available_timezones() else 0.0


def _times(ticks: Array, unit: str, zone: str | float | None) -> pd.arrays.DatetimeArray:
    times = pd.array(ticks.view(f"M8[{unit}]"))
    if zone is None:
        return times
    named = isinstance(zone, str)
    place = ZoneInfo(zone) if named else datetime.timezone(datetime.timedelta(seconds=zone))  # type: ignore[arg-type]
    return times.tz_localize("UTC").tz_convert(place)


def _gapped(values: Array, gaps: Array) -> pd.api.extensions.ExtensionArray:
    kind = pd.arrays.BooleanArray if values.dtype == bool else pd.arrays.IntegerArray
    return kind(values, gaps)


def _objects(items: list[Any], shape: list[int]) -> Array:
    return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)


def _frame(index: pd.Index, labels: pd.Index, columns: list[Any], attrs: dict) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(columns)), index=index).set_axis(labels, axis=1)
    frame.attrs.update(attrs)
    return frame


_BUILDERS: dict[str, Any] = {
    "dict": lambda keys, values: dict(zip(keys, values)),
    "tuple": lambda *items: items,
    "frame": _frame,
    "series": lambda index, values, name: pd.Series(values, index=index, name=name),
    "levels": pd.MultiIndex.from_arrays,
    "range": lambda start, stop, step, name: pd.RangeIndex(start, stop, step, name=name),
    "index": lambda values, name: pd.Index(values, name=name, tupleize_cols=False),
    "categories": lambda codes, levels, ordered: pd.Categorical.from_codes(codes, levels, ordered),
    "time": pd.Timestamp,
    "times": _times,
    "date": datetime.date.fromisoformat,
    "duration": pd.Timedelta,
    "durations": lambda ticks, unit: pd.array(ticks.view(f"m8[{unit}]")),
    "gapped": _gapped,
    "period": pd.Period,
    "interval": pd.Interval,
    "objects": _objects,
}


def decode(value: Any, arrays: list[Array]) -> Any:
    if isinstance(value, list):
        return [decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, parts),) = value.items()
    if kind == "array":
        position, shape, is_boolean = parts
        array = arrays[position].reshape(shape)
        return array.astype(bool) if is_boolean else array
    return _BUILDERS[kind](*decode(parts, arrays))
