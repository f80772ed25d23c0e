"""GeoDa's GAL and GWT files."""

import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Any

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Sparse
from bayespatial.base.errors import BayespatialError, count, listing
from bayespatial.tables.cells import TEXT, gathered, tidied
from bayespatial.tables.columns import as_ids
from bayespatial.tables.numbers import is_number
from bayespatial.weights.links import Links
from bayespatial.weights.normalize import MEANINGS, by_link, normalized, with_values
from bayespatial.weights.tabular import is_zero, weight_values

# The layer's name in the files that we write. It says how to read the values back.
_OURS = re.compile(f"bayespatial_({'|'.join(MEANINGS)})")

Line = tuple[int, list[str]]


def read_gal(text: str, name: str) -> Links:
    lines = _lines(text)
    number, header = next(lines, (1, []))
    size = _size(header)
    if size is None:
        raise BayespatialError(
            f"{name}, line {number}: a GAL file starts with the number of units, or with "
            f"'0 number layer id-column', and this one starts with {' '.join(header)[:60]!r}."
        )
    try:
        units, starts, sizes, neighbours, places = _records(lines, name, wrapped=False)
    except BayespatialError as error:
        try:
            records = _records(islice(_lines(text), 1, None), name, wrapped=True)
        except BayespatialError:
            raise error from None
        if len(records[0]) != size:
            raise
        units, starts, sizes, neighbours, places = records
    if len(units) != size:
        raise BayespatialError(
            f"{name}, line {number}: the header counts {count(size, 'unit')}, and the file lists "
            f"{len(units):,}. {'It may be cut short.' if len(units) < size else 'Correct one.'}"
        )
    ids = as_ids(tidied(pd.Series(units, dtype=TEXT)))
    if not ids.is_unique:
        i = int(ids.duplicated().argmax())
        raise BayespatialError(f"{name}, line {starts[i]}: unit {ids[i]} is listed again.")
    ours = _OURS.fullmatch(header[2]) if len(header) > 2 else None
    normalize: Any = ours[1] if ours else "row"  # the pattern admits only our own names
    columns = as_ids(tidied(pd.Series(neighbours, dtype=TEXT)))
    rows, where = ids.repeat(sizes), np.repeat(places, sizes)
    return Links(
        name, rows, columns, where, units=ids, normalize=normalize, id_column=_id_column(header)
    )


def read_gwt(text: str, name: str, decimal: str | None) -> Links:
    lines = _lines(text)
    number, header = next(lines, (1, []))
    size = _size(header)
    if len(header) == 3 and is_number(header[2]):
        size, lines = None, chain([(number, header)], lines)
    elif size is None:
        raise BayespatialError(
            f"{name}, line {number}: a GWT file starts with the number of units, or with "
            f"'0 number layer id-column', and this one starts with {' '.join(header)[:60]!r}."
        )
    cells = gathered(name, lines, " ")
    if (bad := (cells.lengths != 3) | (cells.filled.sum(axis=1) != 3)).any():
        i = int(bad.argmax())
        raise BayespatialError(
            f"{cells.where(i)}: expected an origin, a destination and a value, and found "
            f"{' '.join(cells.row(i)).strip()[:60]!r}. Ids in a GWT file cannot hold spaces."
        )
    values = weight_values(cells, cells.places[:, 2], cells.lines, decimal)
    origins, destinations = as_ids(cells.column(0)), as_ids(cells.column(1))
    links = Links(name, origins, destinations, cells.lines, values, size=size)
    links.id_column = _id_column(header)
    sums = pd.Series(values).groupby(origins).sum()
    weights = len(np.unique(values[values != 0])) <= 1 or np.allclose(sums[sums != 0], 1, atol=1e-3)
    if not weights and not any(map(_OURS.fullmatch, header)) and not name.lower().endswith("kwt"):
        links.doubt = "GeoDa writes distances there"
    return links


def gal_text(matrix: Sparse, ids: pd.Index, normalize: str) -> str:
    binary = with_values(matrix, np.ones(matrix.nnz))
    for how in dict.fromkeys([normalize, "row", "none"]):
        if np.allclose(normalized(binary, how, ids).data, matrix.data, rtol=1e-12, atol=0):
            break
    else:
        raise BayespatialError(
            "A GAL file holds only who neighbours whom, and would lose these weights' values. "
            "Write a .gwt or a .csv file."
        )
    words = _words(ids)
    lines = [_header(ids, how)]
    for word, start, stop in zip(words, matrix.indptr, matrix.indptr[1:]):
        lines += [f"{word} {stop - start}", " ".join(words[matrix.indices[start:stop]])]
    return "\n".join(lines) + "\n"


def gwt_text(matrix: Sparse, ids: pd.Index) -> str:
    if len(islands := ids[np.diff(matrix.indptr) == 0]):
        raise BayespatialError(
            f"A GWT file lists only links, and so cannot hold islands (ids {listing(islands)}). "
            "Write a .gal or a .csv file."
        )
    words = _words(ids)
    rows, columns, values = listed_links(matrix)
    lines = map("{} {} {!r}".format, words[rows], words[columns], values.tolist())
    return "\n".join([_header(ids, "none"), *lines]) + "\n"


def listed_links(matrix: Sparse) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Rows, columns and values. An island gets a link of weight 0 to itself, to keep its id."""
    islands = np.flatnonzero(np.diff(matrix.indptr) == 0)
    at = matrix.indptr[islands]
    rows = np.insert(by_link(matrix, np.arange(matrix.shape[0])), at, islands)
    return rows, np.insert(matrix.indices, at, islands), np.insert(matrix.data, at, 0.0)


def _header(ids: pd.Index, normalize: str) -> str:
    column = "_".join(str(ids.name or "").split()) or "id"
    return f"0 {len(ids)} bayespatial_{normalize} {column}"


def _words(ids: pd.Index) -> np.ndarray:
    words = [str(id) for id in ids]
    bad = [word for word in words if not re.fullmatch(r"[^\s\"'=#]\S*", word)]
    if bad:
        raise BayespatialError(
            f"GAL and GWT files cannot hold ids with spaces, or that start with a quote, = or # "
            f"({listing(map(repr, bad))}). Write a .csv file."
        )
    return np.array(words, dtype=object)


def _lines(text: str) -> Iterator[Line]:
    """The words of each line that has any. Quotes keep spaces in an id."""
    for number, line in enumerate(text.split("\n"), 1):
        if '"' in line:
            words = [a or b for a, b in re.findall(r'"([^"]+)"(?!\S)|(\S+)', line)]
        else:
            words = line.split()
        if words and not words[0].startswith("#"):
            yield number, words


def is_header(words: list[str]) -> bool:
    """Whether a line is a count, or a flag and a count followed by names."""
    if len(words) == 1:
        return _count(words[0]) is not None
    is_flagged = words[0] == "0" or (words[0] == "1" and len(words) > 3)
    return is_flagged and _count(words[1]) is not None and not all(map(is_number, words[2:]))


def formats_of(text: str) -> list[str]:
    """Those of "gal", "gwt" and "matrix", after a count of units, whose layout the text has."""
    header, *rest = [words for _, words in islice(_lines(text), 200)] or [["?"]]
    if not rest or not is_header(header) or (size := _size(header)) is None:
        return []
    # Stata writes the count, and then each row of the matrix, with or without its id.
    is_matrix = len(header) == 1 and len(rest) == min(size, 199) > 2
    is_matrix = is_matrix and any(
        all(len(words) == size + ids and is_zero(words[ids + j]) for j, words in enumerate(rest))
        for ids in (1, 0)
    )
    fits = {"matrix": is_matrix, "gwt": all(len(words) == 3 for words in rest)}
    fits["gal"] = len(rest[0]) == 2 and _count(rest[0][1]) is not None
    return [name for name, does in fits.items() if does]


def _size(header: list[str]) -> int | None:
    """The number of units, from 'n' or from '0 n layer column'."""
    if len(header) > 1 and (header[0] == "0" or (header[0] == "1" and is_header(header))):
        header = header[1:]
    elif len(header) > 1 and _count(header[1]) is not None:
        return None
    return (_count(header[0]) or None) if header else None


def _id_column(header: list[str]) -> str | None:
    return header[-1] if len(header) > 3 else None


def _count(word: str) -> int | None:
    return int(word) if word.isascii() and word.isdigit() and len(word) < 12 else None


def _records(
    lines: Iterator[Line], name: str, wrapped: bool
) -> tuple[list[str], list[int], list[int], list[str], list[int]]:
    """Each unit's id, line and count, all the neighbours, and the line of each unit's list."""
    units, starts, sizes, neighbours, places = [], [], [], [], []
    for number, words in lines:
        size = _count(words[1]) if len(words) > 1 else None
        if size is None or (len(words) > 2 and not wrapped):
            raise BayespatialError(
                f"{name}, line {number}: expected a unit's id and its number of neighbours, and "
                f"found {' '.join(words)[:60]!r}. Check the count of the unit before it; ids "
                "cannot hold spaces."
            )
        place, listed = number, words[2:]
        while len(listed) < size and (wrapped or not listed) and (line := next(lines, None)):
            place, listed = line[0], listed + line[1]
        if len(listed) != size:
            raise BayespatialError(
                f"{name}, line {place}: unit {words[0]} should have {count(size, 'neighbour')} "
                f"(line {number}), and has {len(listed)}. Correct the count or the list."
            )
        units.append(words[0])
        starts.append(number)
        sizes.append(size)
        places.append(place)
        neighbours += listed
    return units, starts, sizes, neighbours, places
