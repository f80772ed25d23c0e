"""Weights in a table: a list of edges, or a square matrix with or without labels."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, count, listing, warn
from bayespatial.tables.cells import TEXT, Cells
from bayespatial.tables.columns import as_ids, decimal_mark, reading
from bayespatial.tables.ids import counts_from, positions
from bayespatial.tables.layout import split_header, without_extras, without_title
from bayespatial.tables.names import find_column
from bayespatial.tables.numbers import MISSING, is_number
from bayespatial.weights.links import Links

_ROLES = {
    "origin": {"origin", "orig", "o", "from", "source", "focal", "row", "i"},
    "destination": {"destination", "dest", "d", "to", "target", "neighbor", "neighbour", "nid"}
    | {"col", "column", "j"},
    "value": {"weight", "weights", "w", "value", "distance", "dist"},
}


def read_tabular(
    cells: Cells, format: str | None, roles: dict[str, str | None], decimal: str | None
) -> Links:
    if format == "matrix" and any(roles.values()):
        raise BayespatialError('origin=, destination= and value= are for format="edges".')
    if format == "matrix" or not (format or any(roles.values()) or _names_links(cells.row(0))):
        # A sparse matrix with blanks for zeros has rows that look like titles.
        for start in (without_title(cells), cells):
            start = start.columns(start.filled.any(axis=0))
            links = _square(start, decimal, insist=False) or _side_labelled(start, decimal, format)
            if links:
                return links
        start = without_title(cells)
        start = start.columns(start.filled.any(axis=0))
        width = start.places.shape[1]
        if format == "matrix" or (width > 4 and abs(len(start) - width) <= max(2, width // 10)):
            return _square(start, decimal, insist=True) or _not_square(start)
    return _edges(without_title(cells), roles, decimal)


def _names_links(top: list[str]) -> bool:
    """Three links under their three names are as square as a matrix."""
    return len(top) == 3 and all(head.lower() in names for head, names in zip(top, _ROLES.values()))


def weight_values(cells: Cells, places: Array, lines: Array, decimal: str | None) -> Array:
    """Those cells as numbers, with NaN for gaps."""
    found = reading(cells, places)
    if not found.marks:
        i = int(min(found.misfits.values(), key=np.sum).argmax())
        raise BayespatialError(
            f"{cells.name}, line {lines[i]}: the weight {found.text[i][:40]!r} is not a number "
            "like the others. Correct it."
        )
    return found.values(decimal_mark(found, cells, lines, "the weights", decimal, ())).astype(float)


def _square(cells: Cells, decimal: str | None, insist: bool) -> Links | None:
    """The matrix, if the cells are one. With `insist`, say what is wrong with its labels."""
    height, width = cells.places.shape
    if width < 2 or not width <= height <= width + 10:
        return None
    top = cells.row(0)
    if cells.lengths[0] == width - 1 and not top[-1]:  # R leaves out the corner
        top = ["", *top[:-1]]
    sides = cells.column(0)
    columns = as_ids(pd.Series(top[1:], dtype=TEXT))
    rows = as_ids(sides[1:width])
    spelled = pd.Index([_as_r_names_it(side) for side in sides[1:width]])
    if spelled.is_unique and sorted(spelled) == sorted(top[1:]):
        columns = rows[spelled.get_indexer(top[1:])]
    unique = columns.is_unique and rows.is_unique and "" not in top[1:]
    # A symmetric matrix without labels also has a first row equal to its first column.
    numeric_corner = is_number(top[0]) and not (counts_from(rows, 1) and width > 3)
    if width > 2 and unique and not numeric_corner and (positions(rows, columns) >= 0).all():
        body = cells.rows(slice(1, None))
        body = without_extras(body, width) if height > width else body
        if len(body) == width - 1:
            return _matrix(body.columns(slice(1, None)), rows, columns, decimal)
    if height == width and all(map(is_number, top)) and (insist or width > 3 or _hollow(cells)):
        links = _matrix(cells, pd.RangeIndex(width), pd.RangeIndex(width), decimal)
        links.labelled = False
        return links
    body = cells.rows(slice(1, None))
    if height == width + 1 and len(set(top)) == width > 2 and all(top) and _hollow(body):
        ids = as_ids(pd.Series(top, dtype=TEXT))
        return replace(
            _matrix(body, ids, ids, decimal), has_placeholders=bool(_numbered(top, width))
        )
    if insist and height == width:
        for axis, line in ((columns, cells.where(0)), (rows, cells.name)):
            if not axis.is_unique:
                repeats = listing(map(repr, axis[axis.duplicated()].unique()))
                raise BayespatialError(
                    f"{line}: ids are repeated ({repeats}). A labelled matrix has its ids in the "
                    "first row and the first column."
                )
        absent = positions(rows, columns) < 0
        raise BayespatialError(
            f"{cells.where(absent.argmax() + 1)}: the rows and columns of a matrix must carry the "
            f"same ids, and there is no column for {listing(rows[absent])}. The columns are "
            f"{listing(columns, 4)}. Label both alike."
        )
    return None


def _as_r_names_it(id: str) -> str:
    """A data frame's column, by make.names."""
    return re.sub(r"[^\w.]", ".", id if re.match(r"[^\W\d_]", id) else f"X{id}")


def _numbered(names: list[str], n: int) -> list[int]:
    """Where the names V1 to Vn stand, or those of any other stem."""
    places = {name: j for j, name in enumerate(names)}
    for first in names:
        if (found := re.fullmatch(r"(.*\D)([01])(\]?)", first)) is not None:
            wanted = [f"{found[1]}{int(found[2]) + j}{found[3]}" for j in range(n)]
            if places.keys() >= set(wanted):
                return [places[name] for name in wanted]
    return []


def _side_labelled(cells: Cells, decimal: str | None, format: str | None) -> Links | None:
    """A matrix whose columns have no names, or made-up ones. Ids may stand in a further column."""
    height, width = cells.places.shape
    top = cells.row(0)
    top = ["", *top[:-1]] if cells.lengths[0] == width - 1 and not top[-1] else top
    if 2 < height <= width + 1 and (value_columns := _numbered(top, height - 1)):
        body = cells.rows(slice(1, None))
    elif height == width - 1:
        body, value_columns = cells, list(range(1, width))
    else:
        return None
    values = body.columns(np.array(value_columns))
    if not _hollow(values) or (len(body) < 3 and format is None):
        return None
    others = (body.column(j) for j in range(width) if j not in value_columns)
    labels = [as_ids(side) for side in others if not side.str.fullmatch(r"\[\d+,\]").all()]
    labels = [side for side in labels if not counts_from(side, 1)] or labels[:1]
    if len(labels) != 1:
        units = pd.RangeIndex(len(body))
        return replace(_matrix(values, units, units, decimal), labelled=False)
    if not labels[0].is_unique:
        repeats = listing(map(repr, labels[0][labels[0].duplicated()].unique()))
        raise BayespatialError(f"{cells.name}: the ids beside the matrix are repeated ({repeats}).")
    return _matrix(values, labels[0], labels[0], decimal)


def is_zero(cell: str) -> bool:
    return bool(re.fullmatch(r"0([.,]0*)?(e.0+)?", cell))


def _hollow(cells: Cells) -> bool:
    diagonal = cells.at(np.diagonal(cells.places))
    return all(is_zero(cell) or cell.lower() in MISSING for cell in diagonal)


def _not_square(cells: Cells) -> Links:
    height, width = cells.places.shape
    raise BayespatialError(
        f"{cells.name} has {count(height, 'line')} of {count(width, 'cell')}, so it is not a "
        "square matrix. For a list of pairs, name its columns with origin=, destination= and "
        "value=."
    )


def _matrix(body: Cells, rows: pd.Index, columns: pd.Index, decimal: str | None) -> Links:
    n = len(rows)
    if body.separator == " " and (short := body.lengths != body.lengths.max()).any():
        raise BayespatialError(f"{body.where(short.argmax())}: a cell is missing from this row.")
    values = weight_values(body, body.places.ravel(), np.repeat(body.lines, n), decimal)
    linked = np.flatnonzero(values != 0)
    i, j = np.divmod(linked, n)
    return Links(body.name, rows[i], columns[j], body.lines[i], values[linked], units=rows)


def _edges(cells: Cells, roles: dict[str, str | None], decimal: str | None) -> Links:
    if any(roles.values()) or _has_header(cells):
        names, body = split_header(cells)
    else:
        body = without_extras(cells, int(cells.lengths[0]))
        body = body.columns(body.filled.any(axis=0))
        names = [f"column_{j + 1}" for j in range(body.places.shape[1])]
    origin, destination, value = _columns(names, roles, cells)
    for j in (origin, destination):
        if not (filled := body.filled[:, j]).all():
            raise BayespatialError(
                f"{body.where(filled.argmin())}: an id is missing. For a unit without neighbours, "
                "pair it with itself at weight 0, or pass ids= with every unit's id."
            )
    ends = as_ids(body.column(origin)), as_ids(body.column(destination))
    if value is None:
        return Links(body.name, *ends, body.lines, normalize="row")
    values = weight_values(body, body.places[:, value], body.lines, decimal)
    doubt = f"the column is named {names[value]!r}" if "dist" in names[value].lower() else ""
    return Links(body.name, *ends, body.lines, values, doubt=doubt)


def _has_header(cells: Cells) -> bool:
    """A header has words over a column of numbers, or words that no link repeats."""
    top = [cell for cell in cells.row(0) if cell]
    if top == ["0", "1", "2"]:
        warn(
            f"{cells.where(0)} was read as a link from 0 to 1. If pandas wrote it as a header, "
            'pass origin="0", destination="1" and value="2".'
        )
    if top[0].lower() in _ROLES["origin"] and len(top[0]) > 1:
        return True
    if any(map(is_number, top)):
        return False
    if len(cells) == 1 or (len(top) > 2 and top[-1].lower() not in MISSING):
        return True
    body = cells.rows(slice(1, None))
    return not any(body.column(j).isin(top).any() for j in range(body.places.shape[1]))


def _columns(
    names: list[str], roles: dict[str, str | None], cells: Cells
) -> tuple[int, int, int | None]:
    """The columns of origin, destination and value: as told, as named, or else in that order."""
    found = {}
    for role, name in roles.items():
        if name is not None:
            found[role] = names.index(str(find_column(names, name, cells.name)))
    free = [j for j, name in enumerate(names) if name and j not in found.values()]
    for role, words in _ROLES.items():
        named = [j for j in free if words & set(re.findall("[a-z]+", names[j].lower()))]
        named = [j for j in named if not names[j].startswith("column_")]
        if role not in found and len(named) == 1 and (role != "value" or len(free) <= 3):
            found[role] = named[0]
            free.remove(named[0])
    wanted = [role for role in _ROLES if role not in found]
    ends = [role for role in wanted if role != "value"]
    ends_told = roles["origin"] is not None and roles["destination"] is not None
    if len(free) < len(ends) or (wanted and len(free) > len(wanted) and not ends_told):
        raise BayespatialError(
            f"{cells.where(0)}: a list of links has two or three columns (origin, destination, "
            f"weight), and this has {len(names)}: {listing(map(repr, names))}. Name them with "
            "origin=, destination= and value=."
        )
    if ends_told and "value" not in found and len(free) > 1:
        raise BayespatialError(
            f"{cells.name}: pass value= to name the column of weights, one of "
            f"{listing(repr(names[j]) for j in free)}."
        )
    found.update(zip(wanted, free))
    return found["origin"], found["destination"], found.get("value")
