"""Finding the table among the cells: its header, its columns and its last row."""

import re
import unicodedata

import numpy as np

from bayespatial.base.errors import BayespatialError, count, listing, warn
from bayespatial.tables.cells import Cells
from bayespatial.tables.numbers import MISSING, is_number

_TOTAL = re.compile(r"(grand )?(totals?|totale|totaal|sum|summe|gesamt|average|mean):?", re.I)


def without_title(cells: Cells, header: int | None = None) -> Cells:
    """The cells from the table's first row on, without empty columns."""
    if header is not None:
        if header not in cells.lines:
            raise BayespatialError(f"header={header!r}: {cells.name} has nothing on that line.")
        return cells.rows(cells.lines >= header)
    sample = cells.rows(slice(0, 200))
    sizes = sample.filled.sum(axis=1)
    usual = np.median(sizes[len(sizes) // 2 :])
    for i, size in enumerate(sizes[:-1]):
        corner = usual == 2 and sample.lengths[i] > 1 and not sample.filled[i, 0]
        if size <= usual / 2 and not (corner and sample.filled[i, 1]):
            continue
        below = [_words_only(sample, j) for j in range(i + 1, min(i + 4, len(sample)))]
        # A title with commas in it, or labels over groups of columns, has the header below it.
        header_below = len(below) > 1 and below[0] and not any(below[1:])
        narrower = size + (not sample.filled[i, 0]) < sizes[i + 1]
        if not (header_below and narrower and _words_only(sample, i)):
            break
    else:
        i = 0
    for j in range(i):
        if sizes[j] > 1 and not _words_only(sample, j):
            warn(
                f"{cells.name}: the table starts on line {cells.lines[i]}, and the lines above it "
                "were left out. If that is wrong, pass header= with the header's line number."
            )
            break
    return cells.rows(slice(i, None))


def split_header(cells: Cells) -> tuple[list[str], Cells]:
    """The first row as names ('' where there is none), and the rows of data below it."""
    names, body = [clean_name(name) for name in cells.row(0)], cells.rows(slice(1, None))
    width = int(cells.lengths[0])
    if not len(body):
        raise BayespatialError(f"{cells.where(0)}: there are no rows of data below this line.")
    if (body.lengths == width + 1).all() and body.filled[:, width].any() and names[width - 1]:
        # R's write.table leaves the column of row names without a name.
        numbered = body.column(0).tolist() == [str(i + 1) for i in range(len(body))]
        if names[0].lower() == "id" or not (numbered or cells.separator != ","):
            _check_widths(body, width)
        warn(
            f"{cells.where(0)}: the header is one name short, so the first column was taken to "
            "hold row names, as in files from R."
        )
        names, width = ["", *names[:-1]], width + 1
    body = without_extras(body, width, cells.row(0))
    keep = np.array([bool(name) for name in names]) | body.filled.any(axis=0)
    return [name for name, kept in zip(names, keep) if kept], body.columns(keep)


def without_extras(body: Cells, width: int, header: list[str] | None = None) -> Cells:
    """The rows of data, without notes, totals and repeated headers."""
    filled = body.filled
    sizes, drop = filled.sum(axis=1), np.zeros(len(body), dtype=bool)
    usual, lead = np.median(sizes), int(filled.sum(axis=0).astype(bool).argmax())
    if header is not None:
        j = next(j for j, name in enumerate(header) if name)
        for i in np.flatnonzero((body.column(j) == header[j]).to_numpy(dtype=bool))[:1000]:
            drop[i] = usual > 1 and body.row(i) == header
        drop[0] |= len(body) > 2 and width > 1 and _is_units(body)
    if usual > 1:
        drop |= (sizes == 1) & body.column(lead).str.startswith("#").to_numpy(dtype=bool)
    for i in range(len(body) - 1, max(0, len(body) - 50), -1):
        words = [cell for cell in body.row(i) if cell]
        prose = " " in words[0] and not any(map(is_number, words))
        apart = body.lines[i] > body.lines[i - 1] + 1 or body.lengths[i] == 1
        alone = sizes[i] == 1 < usual and filled[i, lead] and not is_number(words[0])
        labelled = prose and ":" in words[0] and sizes[i] < usual
        if not (drop[i] or labelled or (alone and (prose or apart)) or _is_total(body, i)):
            break
        drop[i] = True
    if drop.any():
        shown = [
            f"{body.lines[i]} ({next(cell for cell in body.row(i) if cell)[:40]!r})"
            for i in np.flatnonzero(drop)[:20]
        ]
        warn(
            f"{body.name}: left out {count(int(drop.sum()), 'line')} of notes, units, totals or "
            f"further headers: {listing(shown, 5)}."
        )
        body = body.rows(~drop)
    if not len(body):
        raise BayespatialError(f"{body.name} has no rows of data.")
    _check_widths(body, width)
    return body


def clean_name(name: str) -> str:
    """Single spaces, and accents in the form in which a keyboard types them."""
    return unicodedata.normalize("NFC", " ".join(name.split()))


def _words_only(cells: Cells, i: int) -> bool:
    return not any(map(is_number, cells.row(i)))


def _is_units(body: Cells) -> bool:
    """Whether the first row has no number, and either only dashes or words over numbers."""
    first, below = body.row(0), [body.row(i) for i in range(1, min(len(body), 8))]
    given = [j for j, cell in enumerate(first) if cell.lower() not in MISSING]
    numeric = [j for j in given if sum(is_number(row[j]) for row in below) > len(below) / 2]
    return not any(map(is_number, first)) and (len(numeric) > 1 or len(numeric) == len(given))


def _is_total(body: Cells, i: int) -> bool:
    row = body.row(i)
    j = next(j for j, cell in enumerate(row) if cell)
    if not _TOTAL.fullmatch(row[j]) or (body.column(j) == row[j]).sum() > 1:
        return False
    return all(is_number(cell) or cell.lower() in MISSING for cell in row[j + 1 :])


def _check_widths(body: Cells, width: int) -> None:
    filled = body.filled
    long = np.flatnonzero(filled[:, width:].any(axis=1))
    if len(long):
        raise BayespatialError(
            f"{body.where(long[0])}: there are {body.lengths[long[0]]} fields, where the header "
            f"has {width} ({count(len(long), 'line')} in all). A cell that holds the separator "
            f"{body.separator!r} needs quotes; if that is not the separator, pass sep=."
        )
    used = np.flatnonzero(filled.any(axis=0))[-1] + 1
    short = np.flatnonzero(body.lengths < used)
    if len(short):
        message = (
            f"{body.where(short[0])}: there are {body.lengths[short[0]]} fields, where other "
            f"lines have {used} ({count(len(short), 'line')} in all)."
        )
        if body.separator == " ":
            raise BayespatialError(f"{message} Write NA for a missing value.")
        warn(f"{message} The last cells were taken as missing; check that none has shifted.")
