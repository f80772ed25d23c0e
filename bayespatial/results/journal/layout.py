"""A journal's table as plain text in cells, which each format escapes and sets in its own way."""

import re
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError
from bayespatial.base.summaries import COLUMNS

_SYMBOLS = {"rho": "\u03c1", "lambda": "\u03bb", "sigma": "\u03c3", "nu": "\u03bd", "tau": "\u03c4"}
_TINY = 1e-7  # below it, decimals give way to an exponent
_NUMBER = re.compile(r"-[\d,]*\.?\d+")


class Cell(NamedTuple):
    text: str
    span: int = 1  # in columns
    is_number: bool = False  # or an interval; never a user's text
    stars: int = 0

    @property
    def typeset(self) -> str:
        """With true minus signs."""
        is_signed = self.is_number or _NUMBER.fullmatch(self.text)
        return (self.text.replace("-", "\u2212") if is_signed else self.text) + "*" * self.stars


Row = list[Cell]


@dataclass(frozen=True)
class Layout:
    """Each row begins with its label. The last row of the head has a cell for every column."""

    head: list[Row]
    body: list[Row]
    foot: list[Row]
    notes: list[str]

    @property
    def rows(self) -> list[Row]:
        return [*self.head, *self.body, *self.foot]

    @property
    def rules(self) -> set[int]:
        """The rows that have a line above them, counting one past the last."""
        return {0, len(self.head), len(self.head) + len(self.body), len(self.rows)}

    @property
    def widths(self) -> list[float]:
        """Of the columns, in characters."""
        out = [0.0] * len(self.head[-1])
        for start, cell in (pair for row in self.rows for pair in placed(row)):
            for j in range(start, start + cell.span):
                out[j] = max(out[j], len(cell.typeset) / cell.span)
        return out


def placed(row: Row) -> Iterator[tuple[int, Cell]]:
    """Each cell, after the column at which it starts."""
    start = 0
    for cell in row:
        yield start, cell
        start += cell.span


def horizon_name(horizon: Hashable) -> str:
    names: dict[Hashable, str] = {0: "Short run", 1: "After 1 period", "long": "Long run"}
    return names.get(horizon, f"After {horizon} periods")


def lay_out(
    table: pd.DataFrame, digits: int, show: str, stars: Array | None, notes: list[str], greek: bool
) -> Layout:
    """`stars` has a count for each estimate, by rows and columns."""
    labels, columns = table.attrs.get("labels", {}), estimate_columns(table)
    fits = list(columns.get_level_values(0))
    spans = {name: fits.count(name) for name in fits}
    head = [[Cell(""), *(Cell(str(name), span) for name, span in spans.items())]]
    if columns.nlevels > 1:
        head.append([Cell(""), *(Cell(labels.get(h, horizon_name(h))) for _, h in columns)])
    values = table.to_numpy(float).reshape(len(table), len(columns), len(COLUMNS))
    counts, body = np.zeros(values.shape[:2], int) if stars is None else stars, []
    names = [_named(label, labels, greek) for label in table.index]
    for name, row, marks in _shared_rows(names, values, counts):
        places = _places(row, digits)
        above, below = zip(*(_texts(numbers, places, show) for numbers in row))
        body.append([Cell(name), *(Cell(text, 1, True, int(k)) for text, k in zip(above, marks))])
        body.append([Cell(""), *(Cell(text, 1, True) for text in below)])
    foot = [
        [Cell(labels.get(name, name)), *map(Cell, texts, spans.values())]
        for name, texts in table.attrs.get("footer", {}).items()
    ]
    if any(len(texts) != len(spans) for texts in table.attrs.get("footer", {}).values()):
        raise BayespatialError(
            "The table has gained or lost a fit, so its foot no longer belongs to its columns. "
            "Call side_by_side with the fits that you want."
        )
    return Layout(head, body, foot, notes)


def estimate_columns(table: pd.DataFrame) -> pd.Index:
    """The fits, or the pairs of a fit and a horizon."""
    return table.columns.droplevel(-1).unique()


def _named(label: Hashable, given: Mapping[Hashable, str], greek: bool) -> str:
    if label in given:
        return given[label]
    if isinstance(label, tuple):
        return ": ".join(given.get(part, str(part)) for part in label)
    stem, bracket, rest = str(label).partition("[")
    return (_SYMBOLS.get(stem, stem) if greek else stem) + bracket + rest


def _shared_rows(names: list[str], values: Array, stars: Array) -> list[tuple[str, Array, Array]]:
    """Rows that are labelled alike become one, unless some fit has a number in both."""
    out: list[tuple[str, Array, Array]] = []
    for name, row, marks in zip(names, values, stars):
        filled = ~np.isnan(row[:, 0])
        for earlier, numbers, counts in out:
            if earlier == name and np.isnan(numbers[filled, 0]).all():
                numbers[filled], counts[filled] = row[filled], marks[filled]
                break
        else:
            out.append((name, row.copy(), marks.copy()))
    return out


def _places(row: Array, digits: int) -> int:
    """A row's decimals. A small row, and an sd that would round to 0, get two digits."""
    size = np.nanmax(np.abs(row[:, :2]), initial=0)
    small = [size] if size < 0.01 else []
    small += [sd for sd in row[:, 1] if float(f"{sd:.{digits}f}") == 0]
    return max([digits, *(1 - int(np.floor(np.log10(x))) for x in small if x >= _TINY)])


def _texts(numbers: Array, places: int, show: str) -> tuple[str, str]:
    """An estimate, and what stands under it. What the model fixes has nothing there."""
    estimate, sd, lower, upper = numbers
    is_tiny = 0 < (sd if sd > 0 else abs(estimate)) < _TINY

    def text(value: float) -> str:
        has_exponent = is_tiny and 0 < abs(value) < 10.0 ** (1 - places)
        return f"{value:.1e}" if has_exponent else f"{value:.{places}f}"

    above = text(estimate) if np.isfinite(estimate) else ""
    if show == "sd":
        return above, f"({text(sd)})" if 0 < sd < np.inf else ""
    return above, f"[{text(lower)}, {text(upper)}]" if 0 < upper - lower < np.inf else ""
