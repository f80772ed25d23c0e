"""From a user's matrix, table or libpysal object to one checked sparse matrix and its ids."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import PurePath
from typing import Any, Protocol, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp

from bayespatial.base.arrays import Array, Sparse
from bayespatial.base.errors import BayespatialError, count, listing
from bayespatial.tables.ids import Ids, checked, counts_from, positions
from bayespatial.weights.normalize import by_link
from bayespatial.weights.provenance import Places, Provenance


class _Shaped(Protocol):
    """A NumPy or SciPy matrix, or a DataFrame."""

    @property
    def shape(self) -> tuple[int, ...]: ...


class _Linked(Protocol):
    """Weights, or a libpysal Graph or W."""

    @property
    def sparse(self) -> _Shaped: ...


MatrixLike: TypeAlias = _Shaped | Sequence[Sequence[float]]
WeightsLike: TypeAlias = _Linked | MatrixLike
ByPeriod: TypeAlias = Mapping[Any, WeightsLike]  # for a panel


def labelled_matrix(
    source: WeightsLike, given: Ids | None, diagonal: str
) -> tuple[Sparse, pd.Index | None]:
    """A canonical copy of the source, and its ids if it has any."""
    values, labels = _unpacked(source)
    matrix = _square(values)
    if given is not None:
        ids = checked(given, "ids=")
        if len(ids) != matrix.shape[0]:
            raise BayespatialError(
                f"ids= has {count(len(ids), 'id')} and the matrix has {matrix.shape[0]:,} rows. "
                "Give one id a row; to keep only some units, use W.subset(ids)."
            )
        if labels is not None and not counts_from(labels, 0):
            order = positions(ids, labels)
            if (order < 0).any():
                raise BayespatialError(
                    f"The source has ids of its own ({listing(labels, 4)}), and some in ids= are "
                    f"not among them ({listing(ids[order < 0])}). Leave ids= out; to rename the "
                    "units, use W.relabel(ids)."
                )
            matrix = taken(matrix, order)
        labels = ids
    names = pd.RangeIndex(matrix.shape[0]) if labels is None else labels
    if diagonal == "drop":
        matrix.data[by_link(matrix, np.arange(len(names))) == matrix.indices] = 0
        matrix.eliminate_zeros()
    _check_values(matrix, names)
    return matrix, labels


def provenance_of(source: Any, ids: pd.Index | None) -> Provenance:
    """For a source that brings its own ids. libpysal keeps the points that it searched."""
    found, points = Provenance.of_ids(ids), getattr(source, "data", None)
    is_libpysal = type(source).__module__.startswith("libpysal")
    if is_libpysal and ids is not None and np.shape(points) == (len(ids), 2):  # type: ignore[arg-type]
        return replace(found, places=Places.of_points(np.asarray(points, dtype=float), []))
    return found


def from_links(rows: Array, columns: Array, values: Array | float, n: int) -> Sparse:
    values = np.broadcast_to(np.asarray(values, dtype=float), np.shape(rows))
    dtype = np.int32 if max(n, len(rows)) < 2**31 else np.int64
    places = np.asarray(rows, dtype=dtype), np.asarray(columns, dtype=dtype)
    return sp.csr_array((values, places), shape=(n, n))


def taken(matrix: Sparse, units: Array) -> Sparse:
    """Those rows and columns, in that order."""
    part = matrix[units][:, units]
    part.sort_indices()
    return part


def _unpacked(source: Any) -> tuple[MatrixLike, pd.Index | None]:
    if isinstance(source, str | PurePath):
        raise BayespatialError(f"To read weights from a file, use Weights.read({str(source)!r}).")
    if isinstance(source, pd.DataFrame):
        return _from_frame(source)
    # Recognised by name, since importing libpysal takes seconds.
    kinds = {c.__name__ for c in type(source).__mro__ if c.__module__.startswith("libpysal")}
    if "Graph" in kinds:
        links, labels = source.adjacency, checked(source.unique_ids, "the graph").rename(None)
        rows, columns = (labels.get_indexer(links.index.get_level_values(i)) for i in (0, 1))
        return from_links(rows, columns, links.to_numpy(dtype=float), len(labels)), labels
    if kinds & {"W", "WSP"}:
        order = source.id_order
        return source.sparse, None if order is None else checked(order, "the weights")
    return source, None


def _from_frame(frame: pd.DataFrame) -> tuple[Array, pd.Index | None]:
    if frame.shape[0] != frame.shape[1]:
        raise BayespatialError(
            f"Weights must be square, and this table has {count(frame.shape[0], 'row')} and "
            f"{count(frame.shape[1], 'column')}. If a column holds the ids, use set_index; for a "
            "table with one row a pair, use Weights.from_pairs."
        )
    rows = checked(frame.index, "the table's index")
    columns = checked(frame.columns, "the table's columns")
    unlabelled = [counts_from(axis, 0) and axis.name is None for axis in (rows, columns)]
    order = positions(rows, columns)
    if (order < 0).any():
        hint = " One of the two holds only row numbers." if any(unlabelled) else ""
        raise BayespatialError(
            f"The table's rows and columns must carry the same ids, and these rows have no "
            f"column: {listing(rows[order < 0])}. The columns are {listing(columns, 4)}.{hint} "
            "Label both alike."
        )
    try:
        values = frame.to_numpy(dtype=float, na_value=np.nan)[:, order]
    except (TypeError, ValueError) as error:
        raise BayespatialError(f"Weights must be numbers ({error}).") from None
    return values, None if all(unlabelled) else rows


def _square(values: Any) -> Sparse:
    kind = type(values).__name__
    if not sp.issparse(values):
        try:
            if isinstance(values, np.ma.MaskedArray):
                values = np.ma.filled(values.astype(float), np.nan)
            values = np.asarray(values)
            if values.dtype.kind in "biufO":
                values = values.astype(float, copy=False)
        except (TypeError, ValueError):
            values = np.array("")
    if values.dtype.kind not in "biuf":
        raise BayespatialError(
            "Weights take a libpysal Graph or W, a SciPy or NumPy matrix of real numbers, or a "
            f"labelled DataFrame, and this {kind} is none of those."
        )
    if values.ndim != 2 or values.shape[0] != values.shape[1] or values.shape[0] == 0:
        raise BayespatialError(
            f"Weights must be a square matrix with a row a unit, and this one has the shape "
            f"{values.shape}. For coordinates, use Weights.knn or Weights.distance."
        )
    matrix = sp.csr_array(values, dtype=np.float64, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if max(matrix.nnz, matrix.shape[0]) < 2**31:  # SuperLU and csgraph take only these
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix


def _check_values(matrix: Sparse, ids: pd.Index) -> None:
    looped = np.flatnonzero(matrix.diagonal())
    if len(looped):
        raise BayespatialError(
            f"The diagonal of the weights is not zero for {count(len(looped), 'unit')} (ids "
            f"{listing(ids[looped])}), and a unit cannot be its own neighbour. Pass "
            'diagonal="drop" to set it to zero.'
        )
    bad = np.flatnonzero(~np.isfinite(matrix.data))
    if len(bad):
        rows = np.searchsorted(matrix.indptr, bad[:5], side="right") - 1
        pairs = [f"({ids[i]}, {ids[j]})" for i, j in zip(rows, matrix.indices[bad[:5]])]
        raise BayespatialError(
            f"The weights hold {count(len(bad), 'missing or infinite value')}, first at (row, "
            f"column) {listing(pairs)}. Use 0 where there is no link."
        )
