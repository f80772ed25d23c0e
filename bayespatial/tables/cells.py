"""The cells of a delimited file or a worksheet, as trimmed text with their line numbers."""

import csv
import datetime
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, listing
from bayespatial.base.limits import check_dense

TEXT = pd.StringDtype("pyarrow")
_PADDING = " \t\n\r\x0b\x0c\u00a0\u2009\u200b\u200e\u200f\u202f\u3000"
_ALIKE = {0xA0: " ", 0x202F: " ", 0x2009: " ", **{0xFEE0 + i: chr(i) for i in range(33, 127)}}
_SEPARATORS = ["\t", ";", "|", ","]


@dataclass(frozen=True)
class Cells:
    """A grid without empty rows. `places` points into `text`, whose last entry is ''."""

    name: str
    text: pd.Series
    filled_text: Array
    stored_numbers: Array  # where `text` spells a number that the file holds as a number
    places: Array
    lines: Array
    lengths: Array  # the number of fields on each line
    separator: str | None = None

    @property
    def filled(self) -> Array:
        return self.filled_text[self.places]

    def __len__(self) -> int:
        return len(self.places)

    def at(self, places: Array) -> pd.Series:
        return self.text.take(places).reset_index(drop=True)

    def row(self, i: int) -> list[str]:
        return self.at(self.places[i]).tolist()

    def column(self, j: int) -> pd.Series:
        return self.at(self.places[:, j])

    def rows(self, keep: Array | np.bool_ | slice) -> "Cells":
        return replace(
            self, places=self.places[keep], lines=self.lines[keep], lengths=self.lengths[keep]
        )

    def columns(self, keep: Array | np.bool_ | slice) -> "Cells":
        return replace(self, places=self.places[:, keep])

    def where(self, i: int | np.integer) -> str:
        return f"{self.name}, line {self.lines[i]}"


def tidied(text: pd.Series) -> pd.Series:
    """Without padding, and with one spelling for characters that look alike."""
    text = text.str.strip(_PADDING)
    odd = text.str.contains(r"[^\x00-\x7f]", na=False).to_numpy(dtype=bool)
    if odd.any():
        text[odd] = text[odd].str.translate(_ALIKE).str.normalize("NFC")
    return text


def gathered(name: str, rows: Iterable[tuple[int, list[str]]], separator: str | None) -> Cells:
    """Cells from (line, fields), in blocks so that few Python strings live at once."""
    parts, block, lines, sizes = [], [], [], []
    for line, fields in rows:
        block += fields
        lines.append(line)
        sizes.append(len(fields))
        if len(block) > 500_000:
            parts.append(pd.Series(block, dtype=TEXT))
            block = []
    text = pd.concat([*parts, pd.Series([*block, ""], dtype=TEXT)], ignore_index=True)
    text = tidied(text)
    filled, lengths = (text != "").to_numpy(dtype=bool), np.array(sizes, dtype=int)
    if not filled.any():
        raise BayespatialError(f"{name} is empty.")
    check_dense(len(lengths) * lengths.max(), f"The cells of {name}", "Check its separator.")
    steps = np.arange(lengths.max())
    places = np.where(steps < lengths[:, None], (np.cumsum(lengths) - lengths)[:, None] + steps, -1)
    stored = np.zeros(len(text), dtype=bool)
    cells = Cells(name, text, filled, stored, places, np.array(lines), lengths, separator)
    return cells.rows(cells.filled.any(axis=1))


def from_text(text: str, name: str, separator: str | None = None) -> Cells:
    declared = re.match(r'"?sep=(.)"?[,;\t ]*(?=\n)', text, re.IGNORECASE)
    if declared:
        separator, text = separator or declared[1], text[declared.end() :]
    if separator is None:
        separator = _separator(text)
    elif not isinstance(separator, str) or len(separator) != 1 or separator in '"\n\r':
        raise BayespatialError(f'sep={separator!r} must be one character; " " means any spaces.')
    return gathered(name, _records(text, name, separator), separator)


def from_values(name: str, rows: Iterable[Iterable[Any]]) -> Cells:
    """Cells from rows of numbers, text and None."""
    stored: list[bool] = []

    def spelled() -> Iterator[tuple[int, list[str]]]:
        for line, row in enumerate(rows, 1):
            values = list(row)
            while values and values[-1] is None:
                values.pop()
            stored.extend(type(value) in (int, float) for value in values)
            yield line, [_spelling(value) for value in values]

    cells = gathered(name, spelled(), None)
    lengths = np.full(len(cells), cells.places.shape[1])
    return replace(cells, stored_numbers=np.array([*stored, False]), lengths=lengths)


def is_workbook(data: bytes) -> bool:
    """A zip archive, as xlsx and ods are, or the compound file of an xls."""
    return data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def from_workbook(data: bytes, name: str, sheet: str | int | None) -> Cells:
    import python_calamine as calamine

    @cache
    def rows(title: str) -> list[list[Any]]:
        cells = book.get_sheet_by_name(title, load_merged_cells=False)
        return cells.to_python(skip_empty_area=False, preserve_errors=True, empty_as_none=True)

    try:
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))
        sheets = [s for s in book.sheets_metadata if s.typ == calamine.SheetTypeEnum.WorkSheet]
        titles = [each.name for each in sheets]
        if sheet is None:
            visible = [s.name for s in sheets if s.visible == calamine.SheetVisibleEnum.Visible]
            tables = [title for title in visible if _holds_a_table(rows(title))]
            if len(tables) > 1:
                raise BayespatialError(
                    f"{name} has tables on several sheets ({listing(map(repr, tables))}). "
                    "Pass sheet= to choose one."
                )
            sheet = (tables or visible or titles)[0]
        elif isinstance(sheet, int) and 0 <= sheet < len(titles):
            sheet = titles[sheet]
        if sheet not in titles:
            known = listing(map(repr, titles))
            raise BayespatialError(f"{name} has no sheet {sheet!r}. It has {known}.")
        error = calamine.CellError
        values = ([c.value if isinstance(c, error) else c for c in row] for row in rows(sheet))
        return from_values(name, values)
    except (BayespatialError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as cause:  # a panic in Rust is no Exception
        raise BayespatialError(
            f"{name} cannot be read as a workbook ({cause}). Save it as xlsx or CSV, without "
            "a password."
        ) from cause


def _holds_a_table(rows: list[list[Any]]) -> bool:
    return sum(len(row) - row.count(None) > 1 for row in rows[:200]) > 1


def _spelling(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _records(text: str, name: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each record and the line on which it starts. Comments above the table are skipped."""
    lines, first = text.split("\n"), 0
    while first < len(lines) and _is_comment(lines, first, separator):
        first += 1
    if separator == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    source = (line + "\n" for line in islice(lines, first, None))
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    start = first
    try:
        for fields in reader:
            end = first + reader.line_num
            if end > start + 1 or (fields and fields[-1].endswith("\n")):
                # A stray quote would swallow rows, so a record of several lines must be exact.
                record = [line + "\n" for line in lines[start:end]]
                next(csv.reader(record, delimiter=separator, skipinitialspace=True, strict=True))
                if _swallowed(fields, separator):
                    raise csv.Error
            yield start + 1, fields
            start = end
    except csv.Error:
        raise BayespatialError(
            f"{name}, line {start + 1}: a quotation mark is not closed, or a cell is far too "
            "long. Close or remove the mark."
        ) from None


def _swallowed(fields: list[str], separator: str) -> bool:
    """Whether a cell holds what would, without its quotes, be whole rows of this width."""
    return len(fields) > 2 and any(
        "\n" in cell and cell.count(separator) == cell.count("\n") * (len(fields) - 1)
        for cell in fields
    )


def _is_comment(lines: list[str], i: int, separator: str) -> bool:
    """A header may start with '#' too, but then it is as wide as the line below."""
    if not lines[i].startswith("#"):
        return not lines[i].strip()
    below = lines[i + 1] if i + 1 < len(lines) else ""
    return below.startswith("#") or not 0 < lines[i].count(separator) == below.count(separator)


def _separator(text: str) -> str:
    """The one that splits most lines into the same number of fields."""
    lines = [line for line in text[:2_000_000].split("\n", 300)[:300] if line.strip()]
    lines = [line for line in lines if not line.startswith("#")] or lines

    def agreement(separator: str) -> float:
        sample = [" ".join(line.split()) for line in lines] if separator == " " else lines
        try:
            rows = list(csv.reader(sample, delimiter=separator, skipinitialspace=True))
        except csv.Error:
            rows = [line.split(separator) for line in sample]
        widths = Counter(len(row) for row in rows if len(row) > 1)
        return max(widths.values(), default=0) / max(len(rows), 1)

    scores = {separator: agreement(separator) for separator in _SEPARATORS}
    best = max(scores, key=lambda separator: scores[separator])
    spaces = agreement(" ")
    # Spaces also split names and dates, so they must do clearly better, or leave only numbers.
    decimal_commas = best == "," and all(
        re.fullmatch(r"\s*\S+(\s+-?\d+(,\d+)?)+\s*", line) and ", " not in line
        for line in lines[1:]
    )
    if spaces >= 0.5 and (scores[best] < 0.3 or (decimal_commas and spaces > scores[best])):
        return " "
    return best if scores[best] else ","
