"""read_table: a DataFrame from a file as people save it."""

import os
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from bayespatial.base.checks import check_choice, check_count, warn_of_idle
from bayespatial.base.errors import BayespatialError, listing
from bayespatial.tables import typed
from bayespatial.tables.cells import Cells, from_text, from_workbook, is_workbook
from bayespatial.tables.columns import as_ids, reading, typed_columns, unguarded
from bayespatial.tables.decode import content, decoded, existing, suffix, text_or_nothing
from bayespatial.tables.ids import ids_of
from bayespatial.tables.layout import split_header, without_extras, without_title
from bayespatial.tables.names import find_column
from bayespatial.tables.numbers import MISSING, is_number

_OTHER_FORMATS = {".numbers", ".sas7bdat", ".mat", ".json", ".html", ".pkl", ".npz", ".npy"}
_OTHER_FORMATS |= {".swm", ".nc"}
_BINARY_FORMATS = {".xls", ".xlsb", ".ods", ".rds", ".rdata", ".rda"}


def read_table(
    path: str | os.PathLike,
    *,
    id: str | None = None,
    sep: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    header: int | None = None,
    names: Iterable[str] | None = None,
    missing: str | float | Iterable[str | float] = (),
    text: str | Iterable[str] = (),
    sheet: str | int | None = None,
    layer: str | None = None,
) -> pd.DataFrame:
    """Read text, a workbook, a Stata, SPSS, R or Parquet file, or a geographic one.

    The encoding, separator, decimal mark and header are found from the file. Where it does not
    tell, an error or a warning names the line and the option that settles it.

    Parameters
    ----------
    path
        The file. Its content shows the format.
    id
        A column to become the index.
    sep, decimal, encoding
        The separator, where " " means any run of spaces; "." or ","; and a name such as "cp1250".
    header
        The header's line number, from 1.
    names
        The columns of a file that has no header.
    missing
        Further spellings of a gap, such as -999.
    text
        Columns to leave as they are written.
    sheet, layer
        Which table, where a file holds several: `sheet` in a workbook or an R file, and `layer`
        in a GeoPackage.

    Returns
    -------
    pandas.DataFrame
        A GeoDataFrame, if the file has geometries.

    Examples
    --------
    >>> with open("towns.csv", "w") as file:
    ...     print("town;rent", "Aue;7,5", "Bonn;12,25", "Celle;-999", sep="\\n", file=file)
    >>> bsp.read_table("towns.csv", id="town", missing=-999)
            rent
    town
    Aue     7.50
    Bonn   12.25
    Celle    NaN
    """
    file = existing(path)
    check_choice("decimal", decimal, [None, ".", ","])
    missing, text = _several(missing), _several(text)
    check_count("header", 1 if header is None else header)
    if kind := typed.typed_kind(file):
        given = {"sep": sep, "decimal": decimal, "header": header, "names": names}
        _refuse(file, {**given, "sheet": None if kind == ".rds" else sheet, "text": text or None})
        frame = typed.read_typed(file, kind, layer, encoding, sheet)
        _check_names(list(frame.columns), file.name)
        for name in frame.columns if missing else []:
            if (gaps := frame[name].isin(missing)).any():
                frame[name] = frame[name].mask(gaps)
    else:
        _refuse(file, {"layer": layer})
        cells = without_title(read_cells(file, sep, encoding, sheet), header)
        columns, body = _named(cells, names, trusted=header is not None)
        text = [str(find_column(columns, name, file.name)) for name in text]
        id = None if id is None else str(find_column(columns, id, file.name))
        as_text = text if id is None else [*text, id]
        spellings = _spellings(body, missing)
        frame = pd.DataFrame(typed_columns(body, columns, decimal, spellings, as_text))
        if id is not None and id not in text and not frame[id].hasnans:
            frame[id] = as_ids(frame[id])
    if id is None:
        return frame

    index = ids_of(frame, id)
    return frame.drop(columns=index.name, errors="ignore").set_axis(index)


def read_cells(file: Path, sep: str | None, encoding: str | None, sheet: str | int | None) -> Cells:
    """The cells of a workbook or a delimited file, whichever its content shows it to be."""
    data = content(file)
    if suffix(file) in _OTHER_FORMATS | _BINARY_FORMATS and not (
        is_workbook(data) or re.match(r"(?!\s*[\[{]).*\n.*\n", text_or_nothing(data, encoding))
    ):
        if suffix(file) in _BINARY_FORMATS:
            raise BayespatialError(
                f"{file.name} cannot be read as a {suffix(file)} file. It may be cut short, or in "
                "another format."
            )
        raise BayespatialError(
            f"{file.name} is in a format that is not supported for tables. Save it as CSV, xlsx, "
            "Stata or Parquet."
        )
    if is_workbook(data):
        warn_of_idle("on a workbook", sep=sep is not None, encoding=encoding is not None)
        return from_workbook(data, file.name, sheet)
    _refuse(file, {"sheet": sheet})
    text = decoded(data, file.name, encoding)
    if re.match(r"\s*<(!doctype|html|\?xml)", text, re.IGNORECASE):
        raise BayespatialError(f"{file.name} holds a web page or XML, not a table. Save it as CSV.")
    return from_text(text, file.name, sep)


def _named(cells: Cells, names: Iterable[str] | None, trusted: bool) -> tuple[list[str], Cells]:
    if names is not None:
        columns = _several(names)
        body = without_extras(cells, int(cells.lengths.max()))
        body = body.columns(body.filled.any(axis=0)) if body.lengths.max() != len(columns) else body
        if body.places.shape[1] != len(columns):
            raise BayespatialError(
                f"names= has {len(columns)} names, and {cells.name} has "
                f"{body.places.shape[1]} columns."
            )
    else:
        columns, body = split_header(cells)
        if not trusted:
            _check_header(columns, body, cells.where(0))
        columns = unguarded(pd.Series(columns, dtype=cells.text.dtype)).tolist()
        columns = [name or f"column_{j + 1}" for j, name in enumerate(columns)]
    _check_names(columns, cells.name)
    return columns, body


def _check_header(names: list[str], body: Cells, where: str) -> None:
    """Refuse a row of data that would be taken for the header."""
    if not any(map(is_number, names)):
        return
    below = body.rows(slice(1, 30)) if len(body) > 1 else body
    readings = [reading(below, places) for places in below.places.T[:50]]
    numeric = [j for j, cells in enumerate(readings) if cells.marks and not cells.gaps.all()]
    heads = [names[j] for j in numeric if names[j].lower() not in MISSING]
    years = all(re.fullmatch(r"(19|20)\d\d", head) for head in heads) and len(set(heads)) > 1
    if heads and all(map(is_number, heads)) and not years:
        raise BayespatialError(
            f"{where}: this looks like data, not names of columns ({listing(heads, 4)}). Pass "
            "names= for a file without a header, or header= with the header's line number."
        )


def _check_names(names: Sequence[Hashable], file: str) -> None:
    repeats = [repr(name) for name, times in Counter(names).items() if times > 1]
    if repeats:
        raise BayespatialError(
            f"{file} has several columns named {listing(repeats)}. Give each a name of its own."
        )


def _spellings(body: Cells, missing: list[str | float]) -> set[str]:
    """Each marker of a gap as the file may spell it: -999 is also -999.0 and -999,00."""
    spellings = {str(marker).strip() for marker in missing}
    for marker in [marker for marker in spellings if re.fullmatch(r"-?\d+(\.\d+)?", marker)]:
        whole, _, part = marker.partition(".")
        part = part.rstrip("0")
        pattern = f"{whole}[.,]{part}0*" if part else f"{whole}(?:[.,]0*)?"
        spellings.update(body.text[body.text.str.fullmatch(pattern)].unique())
    return spellings


def _several(value: Any) -> list[Any]:
    if value is None:
        return []
    return list(value) if pd.api.types.is_list_like(value) else [value]


def _refuse(file: Path, options: Mapping[str, Hashable | Iterable[str]]) -> None:
    for name, value in options.items():
        if value is not None:
            raise BayespatialError(f"{name}= does not apply to {file.name}. Leave it out.")
