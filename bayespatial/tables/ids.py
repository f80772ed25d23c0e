"""Ids of units: checking them, and matching them across integer, float and text forms."""

from collections.abc import Collection, Hashable
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, count, listing
from bayespatial.tables.kinds import plain_index
from bayespatial.tables.names import column

Ids: TypeAlias = Collection[Hashable]


def as_index(ids: Ids) -> pd.Index:
    """Any ordered collection of ids as an Index of its own, with a plain dtype."""
    if isinstance(ids, set | frozenset | pd.DataFrame) or not pd.api.types.is_list_like(ids):
        raise BayespatialError(
            f"Ids must be a list, an Index or a column, with one id a unit, and not a "
            f"{type(ids).__name__}."
        )
    if isinstance(ids, pd.MultiIndex):
        return plain_index(ids)
    if isinstance(ids, np.ndarray) and ids.ndim != 1:
        raise BayespatialError(f"Ids must have one dimension, and these have {ids.ndim}.")
    is_known = isinstance(ids, range | np.ndarray | pd.Index | pd.Series)
    index = pd.Index(ids if is_known else list(ids))
    index = index if isinstance(index, pd.MultiIndex) else plain_index(index)
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index), name=index.name)
    return index.copy(deep=True)


def checked(ids: Ids, where: str, way_out: str = "Each unit needs an id of its own.") -> pd.Index:
    """The ids as an Index, refusing gaps and repeats."""
    index = as_index(ids)
    if not isinstance(index, pd.MultiIndex) and index.hasnans:
        rows = np.flatnonzero(index.isna())
        raise BayespatialError(
            f"The id is missing in {count(len(rows), 'row')} of {where} (at positions "
            f"{listing(rows)}, counted from 0). {way_out}"
        )
    if not index.is_unique:
        repeats = index[index.duplicated()].unique()
        raise BayespatialError(f"Some ids are repeated in {where} ({listing(repeats)}). {way_out}")
    return index


def ids_of(data: pd.DataFrame, id: Hashable = None) -> pd.Index:
    """The index of a table, or the column that `id` names."""
    if id is None:
        way_out = "Each unit needs one row; pass id= to name a column that tells them apart."
        return checked(data.index, "the data", way_out)
    return checked(column(data, id), f"the column {id!r}")


def counts_from(ids: pd.Index, start: int) -> bool:
    """Whether the ids are start, start + 1, ... in order, like mere row numbers."""
    return pd.api.types.is_integer_dtype(ids.dtype) and bool(
        np.array_equal(ids, np.arange(start, start + len(ids)))
    )


def positions(wanted: pd.Index, known: pd.Index) -> Array:
    """Where each wanted id stands among the known ones, or -1.

    Equal ids match. So do two spellings of one id ("007", "7", 7 and 7.0), provided that neither
    side holds a second spelling of it.
    """
    wanted, known = as_index(wanted), as_index(known)
    if not known.is_unique:
        checked(known, "the ids to match against")
    if isinstance(wanted, pd.MultiIndex) or isinstance(known, pd.MultiIndex):
        return known.to_flat_index().get_indexer(wanted.to_flat_index())
    wanted, known = _whole_as_integers(wanted), _whole_as_integers(known)
    numeric = [pd.api.types.is_numeric_dtype(index.dtype) for index in (wanted, known)]
    found = np.full(len(wanted), -1, dtype=np.intp)
    if all(numeric) or not any(numeric):
        found = known.get_indexer(wanted)
        if all(numeric) or (found >= 0).all():
            return found
    codes, distinct = pd.factorize(wanted)
    wanted_keys, known_keys = _keys(distinct), _keys(known)
    single = np.flatnonzero(~known_keys.duplicated(keep=False))
    matches = np.append(single, -1)[known_keys[single].get_indexer(wanted_keys)]
    matches[wanted_keys.duplicated(keep=False)] = -1
    return np.where(found >= 0, found, np.append(matches, -1)[codes])


def matched(data_ids: pd.Index, weight_ids: pd.Index) -> Array:
    """The row of the weights for each row of the data. Both must hold the same units."""
    found = positions(data_ids, weight_ids)
    unused = np.ones(len(weight_ids), dtype=bool)
    unused[found[found >= 0]] = False
    absent, extra = data_ids[found < 0], weight_ids[unused]
    if not len(absent) and not len(extra):
        return found
    facts = []
    if len(absent):
        verb = "is" if len(absent) == 1 else "are"
        facts.append(
            f"{count(len(absent), 'row')} of the data {verb} not in the weights "
            f"(ids {listing(absent)})."
        )
    if len(extra):
        verb = "is" if len(extra) == 1 else "are"
        facts.append(
            f"{count(len(extra), 'unit')} of the weights {verb} not in the data "
            f"(ids {listing(extra)})."
        )
    raise BayespatialError(f"{' '.join(facts)}\n{_advice(data_ids, weight_ids, absent, extra)}")


def ambiguity(absent: pd.Index, wanted: pd.Index, known: pd.Index) -> str:
    """A sentence on ids that failed to match only because of rival spellings, or ''."""
    if isinstance(wanted, pd.MultiIndex) or isinstance(known, pd.MultiIndex) or not len(absent):
        return ""
    shared = _keys(absent).intersection(_keys(known))[:1]
    if not len(shared):
        return ""
    forms = [*wanted[_keys(wanted).isin(shared)].unique(), *known[_keys(known).isin(shared)]]
    shown = listing(dict.fromkeys(repr(x) if isinstance(x, str) else str(x) for x in forms))
    return f"The ids {shown} could be matched in several ways: spell them alike on both sides. "


def _advice(data_ids: pd.Index, weight_ids: pd.Index, absent: pd.Index, extra: pd.Index) -> str:
    n, advice = len(data_ids), ambiguity(absent, data_ids, weight_ids)
    same_size = n == len(weight_ids)
    if counts_from(data_ids, 0) and data_ids.name is None:
        advice += (
            f"The data's index only numbers its rows from 0 to {n - 1}, so it may not hold the "
            "ids: pass id= to name the id column."
        )
        if same_size and (positions(pd.RangeIndex(1, n + 1), weight_ids) >= 0).all():
            return advice + (
                f" The weights count from 1 to {n}. If those are row numbers of this very table, "
                "in its present order, set data.index = range(1, len(data) + 1)."
            )
    elif same_size and any(counts_from(weight_ids, start) for start in (0, 1)):
        return advice + (
            f"The weights' ids run from {weight_ids[0]} to {weight_ids[-1]}, like row numbers. If "
            "they follow the rows of this very table, label them with W.relabel(ids); otherwise "
            "pass id= to name the column that holds them."
        )
    else:
        advice += "Build the weights from the same table, or pass id= to name the id column."
    if len(extra):
        advice += " To model only some of the units, use W.subset(ids)."
    return advice


def _whole_as_integers(ids: pd.Index) -> pd.Index:
    if pd.api.types.is_float_dtype(ids.dtype):
        values = ids.to_numpy(dtype=float, na_value=np.nan)
        if ((np.abs(values) <= 2**53) & (values == np.round(values))).all():
            return pd.Index(values.astype(np.int64))
    return ids


def _keys(ids: pd.Index) -> pd.Index:
    """One spelling for each id: no padding, and no idle zeros in a number."""
    ids = _whole_as_integers(ids)
    if pd.api.types.is_integer_dtype(ids.dtype):
        return ids.astype("int64[pyarrow]" if ids.dtype.kind == "i" else str).astype(
            "string[pyarrow]"
        )
    text = pd.Series(ids.astype(str), dtype="string[pyarrow]").str.strip()
    odd = text.str.contains(r"[^ -~]").fillna(False)
    if odd.any():
        text[odd] = text[odd].str.normalize("NFKC")
    idle = text.str.fullmatch(r"-?(?:0\d+|\d+\.\d*)").fillna(False)
    if idle.any():
        trimmed = text[idle].str.replace(r"^(-?)0*(\d+)", r"\1\2", regex=True)
        trimmed = trimmed.str.replace(r"(\.\d*?)0*$", r"\1", regex=True)
        text[idle] = trimmed.str.rstrip(".")
    return pd.Index(text)
