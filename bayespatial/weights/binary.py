"""Weights in the binary files of R, MATLAB and ArcGIS."""

import io
import re
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.io import loadmat

from bayespatial.base.errors import BayespatialError, listing
from bayespatial.tables import r
from bayespatial.tables.decode import beginning, content, suffix, text_or_nothing
from bayespatial.tables.ids import checked, positions
from bayespatial.weights.links import Links


def binary_kind(file: Path) -> str | None:
    """Stata's users give the suffix .mat to text, too."""
    start = beginning(file)
    if start.startswith(b"MATLAB ") and b"\0" in start:
        return ".mat"
    if re.match(rb"VERSION@[^\n]*\n", start):
        return ".swm"
    is_named = suffix(file) in (".mat", ".swm") and b"\0" in start and not start.startswith(b"PK")
    return suffix(file) if is_named and not text_or_nothing(start, None).count("\n") > 2 else None


@contextmanager
def _reading(file: Path, kind: str) -> Iterator[None]:
    try:
        yield
    except BayespatialError:
        raise
    except Exception as error:  # each library has its own kinds
        raise BayespatialError(
            f"{file.name} cannot be read as {kind}. It may be cut short, or in another format. "
            f"({type(error).__name__}: {error})"
        ) from error


def _of_lists(units: pd.Index, neighbours: list[Any], values: Iterable[Any] | None) -> Links:
    """From the positions of each unit's neighbours."""
    rows = np.repeat(np.arange(len(units)), [len(some) for some in neighbours])
    columns = np.concatenate([[], *neighbours]).astype(int)
    if len(units) != len(neighbours) or ((columns < 0) | (columns >= len(units))).any():
        raise ValueError("some neighbours are not among its units")
    links = Links("", units[rows], units[columns], rows + 1, units=units, normalize="row")
    if values is not None:
        links.values = np.concatenate([[], *values])
        sums = np.bincount(rows, links.values)
        links.normalize = "row" if np.allclose(sums[sums != 0], 1, rtol=1e-9) else None
    return links


def _members(items: Any) -> list[Any]:
    return list(items.values() if isinstance(items, dict) else items)


def _nb(neighbours: Any, attributes: r.Attributes) -> Links:
    """spdep counts from 1, and gives an island the neighbour 0."""
    lists = [some[some != 0] - 1 for some in map(np.asarray, _members(neighbours))]
    if "region.id" not in attributes:
        return replace(_of_lists(pd.RangeIndex(len(lists)), lists, None), labelled=False)
    return _of_lists(checked(r.labels_of(attributes["region.id"]), "region.id"), lists, None)


def _listw(parts: Any, attributes: r.Attributes) -> Links:
    links, values = parts["neighbours"], _members(parts["weights"])
    values = [np.zeros(0) if some is None else np.asarray(some, dtype=float) for some in values]
    if [len(some) for some in values] != list(np.bincount(links.lines - 1, minlength=len(values))):
        raise ValueError("its weights do not match its neighbours")
    normalize = "row" if parts["style"][0] == "W" else None
    return replace(links, values=np.concatenate(values), normalize=normalize)


def _of_matrix(matrix: Any, names: Any = None) -> Links:
    cells = sp.coo_array(matrix, dtype=float)
    sides = [checked(r.labels_of(s), "the matrix") for s in _members(names or []) if s is not None]
    units = sides[0] if sides else pd.RangeIndex(cells.shape[0])
    # Columns go by their names only if those are the rows', and not V1, V2 and so on.
    is_named = bool(sides) and (positions(sides[-1], units) >= 0).all()
    ends = units[cells.row], (sides[-1] if is_named else units)[cells.col]
    has_placeholders = bool(sides) and list(units) == [f"V{j + 1}" for j in range(len(units))]
    if not sides or has_placeholders:
        units, ends = pd.RangeIndex(len(units)), (pd.Index(cells.row), pd.Index(cells.col))
    is_labelled = bool(sides) and not has_placeholders
    return Links("", *ends, cells.row + 1, cells.data, units=units, labelled=is_labelled)


def _compressed(slots: Any, attributes: r.Attributes) -> Links | None:
    """A sparse matrix of R's package Matrix. A symmetric one stores a triangle."""
    rows, columns = map(int, slots.Dim)
    if rows != columns:
        return None
    is_by_row = hasattr(slots, "j")
    places = np.asarray(slots.j if is_by_row else slots.i)
    parts = (
        np.asarray(getattr(slots, "x", np.ones(len(places))), float),
        places,
        np.asarray(slots.p),
    )
    matrix = (sp.csr_array if is_by_row else sp.csc_array)(parts, shape=(rows, rows))
    matrix.check_format(full_check=True)
    if hasattr(slots, "uplo"):
        matrix = matrix + matrix.T - sp.diags_array(matrix.diagonal())
    return _of_matrix(matrix, slots.Dimnames)


_R_CLASSES = {"nb": _nb, "listw": _listw}
_R_CLASSES |= {f"{kind}Matrix": _compressed for kind in ("dgC", "dsC", "dgR", "ngC", "nsC", "lgC")}  # type: ignore[misc]


def _is_weights(value: Any) -> bool:
    if isinstance(value, Links | pd.DataFrame):
        return isinstance(value, Links)
    shape: tuple[int, ...] = getattr(value, "shape", ())
    return len(shape) == 2 and shape[0] == shape[1] > 1 and value.dtype.kind in "biuf"


def _as_links(value: Any, file: Path) -> Links:
    if hasattr(value, "coords") and not sp.issparse(value):  # a matrix with dimnames
        value = _of_matrix(
            value.values, [value.coords.get(d) if d in value.coords else None for d in value.dims]
        )
    elif not isinstance(value, Links):
        value = _of_matrix(
            value if sp.issparse(value) else np.ma.filled(value.astype(float), np.nan)
        )
    return replace(value, name=file.name, part="row")


def read_r(file: Path, encoding: str | None, sheet: str | int | None) -> Links | None:
    """None if it has no neighbours or matrix of that name, and so can only hold a table."""
    with _reading(file, "an R file"):
        objects = r.r_objects(file, encoding, _R_CLASSES)
        if isinstance(objects.get(str(sheet)), pd.DataFrame):
            return None
        found = r.found_among(objects, _is_weights, sheet, file.name)
        if found is None and not any(isinstance(o, pd.DataFrame) for o in objects.values()):
            raise BayespatialError(f"{file.name} holds no nb, listw, square matrix or data frame.")
        return None if found is None else _as_links(found, file)


def read_mat(file: Path, sheet: str | int | None) -> Links:
    data = content(file)
    if data.startswith(b"MATLAB 7.3"):
        raise BayespatialError(
            f"{file.name} is in MATLAB's format 7.3. Save it again with save(..., '-v7')."
        )
    with _reading(file, "a MATLAB file"):
        variables = loadmat(io.BytesIO(data), simplify_cells=True)
        found = r.found_among(variables, _is_weights, sheet, file.name)
        if found is None:
            shapes = [f"{n} {np.shape(v)}" for n, v in variables.items() if not n.startswith("__")]
            raise BayespatialError(f"{file.name} holds no square matrix, only {listing(shapes)}.")
        return _as_links(found, file)


def read_swm(file: Path) -> Links:
    import libpysal

    with _reading(file, "ArcGIS weights"), warnings.catch_warnings(action="ignore"):  # of islands
        reader = libpysal.io.open(str(file), "r", "swm")
        try:
            theirs = reader.read()
            if any(reader.file.read()):
                raise ValueError("it goes on after its last unit")
        finally:
            reader.close()
        units = pd.Index(list(theirs.neighbors))
        neighbours = [units.get_indexer(theirs.neighbors[unit]) for unit in units]
        links = _of_lists(units, neighbours, (theirs.weights[unit] for unit in units))
    column = None if reader.varName == "Unknown" else reader.varName
    return replace(links, name=file.name, part="row", id_column=column)
