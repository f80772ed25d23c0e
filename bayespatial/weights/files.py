"""Reading and writing weights, in the format that a file's suffix or content shows."""

import os
import re
from itertools import chain
from pathlib import Path
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Sparse
from bayespatial.base.atomic import atomic_path
from bayespatial.base.checks import check_choice, warn_of_idle
from bayespatial.base.errors import BayespatialError
from bayespatial.base.limits import check_dense
from bayespatial.base.text import write_csv
from bayespatial.tables import typed
from bayespatial.tables.cells import Cells, from_values, is_workbook
from bayespatial.tables.decode import content, decoded, existing, suffix, text_or_nothing
from bayespatial.tables.read import read_cells
from bayespatial.weights import binary, geoda, market
from bayespatial.weights.links import Links
from bayespatial.weights.tabular import read_tabular

Format: TypeAlias = Literal["gal", "gwt", "edges", "matrix"]
_FORMATS = [None, *get_args(Format)]
_BY_SUFFIX = {".gal": "gal", ".gwt": "gwt", ".kwt": "gwt"}


def read_links(
    path: str | os.PathLike,
    format: str | None,
    roles: dict[str, str | None],
    sep: str | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | int | None,
) -> Links:
    check_choice("format", format, _FORMATS)
    check_choice("decimal", decimal, [None, ".", ","])
    file = existing(path)
    kind, links = typed.typed_kind(file) or binary.binary_kind(file), None
    if kind == ".rds":
        links = binary.read_r(file, encoding, sheet)
    elif kind in (".mat", ".swm"):
        links = binary.read_mat(file, sheet) if kind == ".mat" else binary.read_swm(file)
    if kind:
        is_idle = sheet is not None and kind not in (".rds", ".mat")
        warn_of_idle(f"on {file.name}", sep=sep is not None, sheet=is_idle)
        if links:
            options = roles | {"format": format, "decimal": decimal}
            warn_of_idle(
                f"on {file.name}", **{n: value is not None for n, value in options.items()}
            )
            return links
        frame = typed.read_typed(file, kind, encoding=encoding, sheet=sheet)
        return read_tabular(_cells_of(frame, file.name), format, roles, decimal)
    data = content(file)
    text = "" if is_workbook(data) else text_or_nothing(data, encoding)
    # Windows hides suffixes, so Notepad turns w.gal into w.gal.txt.
    named = _BY_SUFFIX.get(suffix(Path(file.name.lower().removesuffix(".txt"))))
    layouts, is_table = geoda.formats_of(text), _is_delimited(text) or is_workbook(data)
    shown = layouts[0] if layouts and named not in layouts else None if is_table else named
    format = format or ("market" if text.lower().startswith(market.BANNER) else shown)
    if format in ("gal", "gwt", "market"):
        given = roles | {"sep": sep, "sheet": sheet}
        idle = {name: value is not None for name, value in given.items()}
        warn_of_idle(f"on {file.name}", **idle, decimal=format != "gwt" and decimal is not None)
        if not (text := decoded(data, file.name, encoding)).strip():
            raise BayespatialError(f"{file.name} is empty.")
        if format == "gwt":
            return geoda.read_gwt(text, file.name, decimal)
        return (geoda.read_gal if format == "gal" else market.read_market)(text, file.name)
    is_counted = "matrix" in layouts
    cells = read_cells(file, " " if is_counted and sep is None else sep, encoding, sheet)
    if is_counted and format == "matrix":
        return read_tabular(cells.rows(slice(1, None)), format, roles, decimal)
    is_spaced = format is None and cells.separator == " "
    if is_spaced and geoda.is_header([c for c in cells.row(0) if c]):
        raise BayespatialError(
            f"{file.name} starts with a count of units, but is no whole GAL file, GWT file or "
            'matrix. Pass format="gal", "gwt" or "matrix" to learn what is wrong with it.'
        )
    return read_tabular(cells, format, roles, decimal)


def _is_delimited(text: str) -> bool:
    """Whether its first lines are cells that are set apart by something other than spaces."""
    lines = [line for line in text[:100_000].split("\n")[:3] if line.strip()]
    return len(lines) > 1 and all(
        re.search(r"[,;]", line) and " " not in line.strip() for line in lines
    )


def write(
    matrix: Sparse, ids: pd.Index, normalize: str, path: str | os.PathLike, format: str | None
) -> None:
    check_choice("format", format, _FORMATS)
    kind = Path(str(path)).suffix.lower()
    format = format or {".gal": "gal", ".gwt": "gwt", ".csv": "edges"}.get(kind)
    if format is None:
        raise BayespatialError(f"Cannot tell a format from {path}. End it in .gal, .gwt or .csv.")
    spelled = pd.Index([str(id).strip() for id in ids])
    if isinstance(ids, pd.MultiIndex) or not spelled.is_unique or "" in spelled:
        raise BayespatialError(
            "A file needs ids that are single values, and distinct as text. Use W.relabel(ids)."
        )
    if format == "edges":
        rows, columns, values = geoda.listed_links(matrix)
        table = {"origin": ids[rows], "destination": ids[columns], "weight": values}
        write_csv(pd.DataFrame(table), path, index=False)
    elif format == "matrix":
        check_dense(4 * len(ids) ** 2, "A square table", "Write a list of links instead.")
        square = pd.DataFrame(matrix.toarray(), index=ids.rename("id"), columns=ids.rename(None))
        write_csv(square, path)
    else:
        gal = format == "gal"
        text = geoda.gal_text(matrix, ids, normalize) if gal else geoda.gwt_text(matrix, ids)
        with atomic_path(path) as temporary:
            temporary.write_bytes(text.encode())


def _cells_of(frame: pd.DataFrame, name: str) -> Cells:
    if not np.array_equal(frame.index, np.arange(len(frame))) or frame.index.name is not None:
        frame = frame.reset_index(allow_duplicates=True)
    rows = frame.astype(object).where(frame.notna(), None).itertuples(index=False, name=None)
    return from_values(name, chain([[str(column) for column in frame.columns]], rows))
