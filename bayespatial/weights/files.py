"""Reading and writing weights, in the format that a file's suffix or content shows."""

import os
from itertools import chain
from pathlib import Path
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Sparse
from bayespatial.base.atomic import atomic_path
from bayespatial.base.checks import check_choice
from bayespatial.base.errors import BayespatialError
from bayespatial.base.limits import check_dense
from bayespatial.base.text import write_csv
from bayespatial.tables import typed
from bayespatial.tables.cells import Cells, from_values
from bayespatial.tables.decode import content, decoded, existing, suffix
from bayespatial.tables.read import read_cells
from bayespatial.weights import geoda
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
    # Windows hides suffixes, so Notepad turns w.gal into w.gal.txt.
    format = format or _BY_SUFFIX.get(suffix(Path(file.name.lower().removesuffix(".txt"))))
    if format in ("gal", "gwt"):
        text = decoded(content(file), file.name, encoding)
        if not text.strip():
            raise BayespatialError(f"{file.name} is empty.")
        if format == "gal":
            return geoda.read_gal(text, file.name)
        return geoda.read_gwt(text, file.name, decimal)
    if file.suffix.lower() in typed.SUFFIXES:
        cells = _cells_of(typed.read_typed(file, encoding=encoding), file.name)
    else:
        cells = read_cells(file, sep, encoding, sheet)
    top = [cell for cell in cells.row(0) if cell]
    counted = top[0].isdigit() if len(top) == 1 else top[0] == "0" and top[-1][0].isalpha()
    if format is None and cells.separator == " " and counted:
        raise BayespatialError(
            f'{file.name} starts like a GeoDa file. Pass format="gal" or format="gwt".'
        )
    return read_tabular(cells, format, roles, decimal)


def write(
    matrix: Sparse, ids: pd.Index, normalize: str, path: str | os.PathLike, format: str | None
) -> None:
    check_choice("format", format, _FORMATS)
    kind = Path(path).suffix.lower()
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
