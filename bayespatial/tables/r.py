"""The objects in R's .rds and .RData files. rdata parses them, and evaluates nothing."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayespatial.base.errors import BayespatialError, listing, warn
from bayespatial.tables.cells import TEXT
from bayespatial.tables.columns import as_ids
from bayespatial.tables.decode import content

MARK = rb"(RD[XAB][23]\r?\n)|X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n"
Attributes: TypeAlias = Mapping[str, Any]
Classes: TypeAlias = Mapping[str, Callable[[Any, Attributes], Any]]
_DATA = {"VEC", "REAL", "INT", "LGL", "S4", "REF"}  # and not functions, formulas or environments


def r_objects(file: Path, encoding: str | None, classes: Classes) -> dict[str, Any]:
    """By name. The one object of an .rds file has the file's."""
    import rdata

    data, builders = content(file), {**_CLASSES, **classes}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of each class that is left as plain data
        warnings.filterwarnings("error", "Exception while decoding")
        parsed = rdata.parser.parse_data(data)
        codec = encoding or parsed.extra.encoding or "utf-8"

        def converted(node: Any) -> Any:
            try:
                return rdata.conversion.convert(node, builders, default_encoding=codec)  # type: ignore[arg-type]
            except UserWarning:
                raise BayespatialError(
                    f'{file.name} holds text that is not {codec}. Pass encoding=, such as "cp1252".'
                ) from None

        if not data.startswith(b"RD"):
            return {file.stem: converted(parsed.object)}
        objects, node = {}, parsed.object
        while node.info.type.name == "LIST":
            value, rest = node.value
            if value.info.type.name in _DATA:
                objects[str(converted(node.tag))] = converted(value)
            node = rest
        return objects


def _levels(objects: Mapping[str, Any]) -> Iterator[Mapping[str, Any]]:
    """The objects, then the members of those that are lists, and so on."""
    while objects:
        yield objects
        lists = {n: vars(o) if isinstance(o, SimpleNamespace) else o for n, o in objects.items()}
        objects = {
            f"{name}${member}": value
            for name, members in lists.items()
            if isinstance(members, dict)
            for member, value in members.items()
        }


def found_among(
    objects: Mapping[str, Any], fits: Callable[[Any], bool], sheet: str | int | None, file: str
) -> Any:
    """The one object of a kind, or the one that `sheet` names. None if there is none."""
    levels = [{n: o for n, o in level.items() if fits(o)} for level in _levels(objects)]
    every = {name: value for level in levels for name, value in level.items()}
    if not every:
        return None
    if sheet is None:
        first = next(filter(None, levels))
        if len(first) > 1:
            raise BayespatialError(
                f"{file} holds several objects that could be meant ({listing(map(repr, first))}). "
                "Pass sheet= with the name of one."
            )
        return next(iter(first.values()))
    for name, value in every.items():
        if sheet in (name, re.sub(r"^[^$]*\$", "", name)):
            return value
    raise BayespatialError(
        f"{file} has no such object {sheet!r}. It has {listing(map(repr, every))}."
    )


def r_table(file: Path, encoding: str | None, sheet: str | int | None) -> pd.DataFrame:
    objects = r_objects(file, encoding, {})
    frame = found_among(objects, lambda value: isinstance(value, pd.DataFrame), sheet, file.name)
    if frame is None:
        raise BayespatialError(
            f"{file.name} holds no data frame. Weights.read opens neighbours and matrices."
        )
    if nested := frame.attrs.pop("nested", None):
        warn(
            f"{file.name}: left out the columns that hold shapes, lists or matrices "
            f"({listing(nested)}). For shapes, write a GeoPackage with sf::st_write."
        )
    return frame


def labels_of(names: Any) -> pd.Index:
    """R keeps most ids as text."""
    return as_ids(pd.Series([str(name) for name in np.asarray(names).tolist()], dtype=TEXT))


def _numbers(values: Any) -> np.ndarray:
    values = values if isinstance(values, np.ndarray) else np.asarray(values)
    return np.ma.filled(values.astype(float), np.nan)


def _column(values: Any, rows: int) -> Any:
    """None unless it has one value a row."""
    if isinstance(values, pd.Categorical | pd.Index | pd.Series):
        return getattr(values, "array", values)
    if isinstance(values, list | dict | pd.DataFrame) or np.size(values) != rows:
        return None
    return (_numbers(values) if np.ma.is_masked(values) else np.asarray(values)).ravel()


def _frame(columns: Any, attributes: Attributes) -> pd.DataFrame:
    names = pd.Index(attributes.get("names", []))
    if names.has_duplicates:
        repeats = listing(map(repr, map(str, names[names.duplicated()])))
        raise BayespatialError(f"A data frame has several columns named {repeats}. Rename them.")
    labels = attributes["row.names"]
    is_count = np.ma.is_masked(labels)  # NA and a count stand for 1, 2, ...
    index = pd.RangeIndex(abs(int(labels[1]))) if is_count else labels_of(labels)
    read = {str(name): _column(values, len(index)) for name, values in dict(columns).items()}
    frame = pd.DataFrame({n: values for n, values in read.items() if values is not None}, index)
    frame.attrs["nested"] = [name for name, values in read.items() if values is None]
    return frame


def _factor(codes: Any, attributes: Attributes) -> pd.Categorical:
    places, levels = pd.factorize(np.asarray(attributes["levels"], dtype=object))
    codes = np.r_[-1, places][np.nan_to_num(_numbers(codes)).astype(int)]
    return pd.Categorical.from_codes(codes, list(levels), "ordered" in attributes["class"])


def _instants(seconds: Any, attributes: Attributes) -> pd.DatetimeIndex:
    zone = str(attributes.get("tzone", [""])[0]) or "UTC"
    return pd.to_datetime(_numbers(seconds), unit="s", utc=True).tz_convert(zone)


def _long_integers(bits: Any, attributes: Attributes) -> pd.Series:
    whole = np.asarray(bits, dtype=float).view(np.int64)
    return pd.Series(pd.arrays.IntegerArray(whole, whole == np.iinfo(np.int64).min))


_CLASSES: Classes = {
    "data.frame": _frame,
    "factor": _factor,
    "Date": lambda days, _: pd.to_datetime(_numbers(days), unit="D"),
    "POSIXct": _instants,
    "integer64": _long_integers,
}
