"""Links as a file lists them, and their way to a matrix. Errors give the file's line."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array, Sparse
from bayespatial.base.errors import BayespatialError, count, listing, warn
from bayespatial.tables.ids import ambiguity, counts_from, positions
from bayespatial.weights.normalize import Normalize
from bayespatial.weights.provenance import Provenance, are_row_numbers
from bayespatial.weights.sources import from_links


@dataclass
class Links:
    name: str
    origins: pd.Index
    destinations: pd.Index
    lines: Array
    values: Array | None = None
    units: pd.Index | None = None  # where the file lists them all
    size: int | None = None  # where it only counts them
    normalize: Normalize | None = None  # what suits this kind of file
    doubt: str = ""  # why the values may be distances, not weights
    labelled: bool = True
    has_placeholders: bool = False  # whether its units may be no ids, as V1, V2 and so on are not
    id_column: str | None = None  # the one that its header names
    part: str = "line"  # what `lines` count

    def where(self, i: int) -> str:
        return f"{self.name}, {self.part} {self.lines[i]}"

    def pair(self, i: int) -> str:
        return f"{self.origins[i]} to {self.destinations[i]}"

    def provenance(self, units: pd.Index | None, were_given: bool) -> Provenance:
        """The ids are in doubt if the file counts its units, in the order in which it has them."""
        listed = self.units
        if listed is None:
            listed = self.origins.append(self.destinations).unique()
            listed = listed.sort_values() if listed.dtype.kind == "i" else listed
        found = Provenance(f"read from {self.name}", id_column=self.id_column)
        if units is None or not self.labelled or not are_row_numbers(listed):
            return found
        numbers = positions(units, listed)
        # Given ids that follow the file's order agree with it under both readings.
        is_agreed = (numbers < 0).any() or (were_given and (np.diff(numbers) > 0).all())
        return found if is_agreed else replace(found, numbers=numbers)


def assembled(
    links: Links,
    ids: pd.Index | None,
    values: str | None,
    diagonal: str,
    gaps: str,
    symmetric: bool | None,
) -> tuple[Sparse, pd.Index | None]:
    units, labels = _units(links, ids)
    rows, columns = positions(links.origins, units), positions(links.destinations, units)
    for found, ends in ((rows, links.origins), (columns, links.destinations)):
        if (found < 0).any():
            i, absent = int(found.argmin()), ends[found < 0].unique()
            raise BayespatialError(
                f"{links.where(i)}: {ends[i]} is not one of the file's units (unknown ids: "
                f"{listing(absent)}). {ambiguity(absent, ends.unique(), units)}Correct the id, "
                "or give that unit an entry of its own."
            )
    weights = _weights(links, rows == columns, values, diagonal, gaps)
    low, high = np.minimum(rows, columns), np.maximum(rows, columns)
    n = len(units)
    repeated = pd.Index(low * n + high if symmetric else rows * n + columns).duplicated()
    if repeated.any():
        i = int(repeated.argmax())
        both = " With symmetric=True, list each pair in one direction only." if symmetric else ""
        raise BayespatialError(
            f"{links.where(i)}: the link from {links.pair(i)} is listed again "
            f"({count(int(repeated.sum()), 'repeat')} in all). Keep one of each.{both}"
        )
    matrix = from_links(rows, columns, weights, n)
    matrix.eliminate_zeros()
    if symmetric:
        matrix = matrix + matrix.T
    elif symmetric is None and matrix.nnz > 1 and not (matrix != 0).multiply(matrix.T != 0).nnz:
        warn(
            f"No link in {links.name} runs both ways. If it lists each pair of neighbours once, "
            "pass symmetric=True; if the links are one-way, symmetric=False."
        )
    return matrix, labels if links.labelled or ids is not None else None


def _weights(
    links: Links, is_diagonal: Array, values: str | None, diagonal: str, gaps: str
) -> Array:
    weights = np.ones(len(is_diagonal)) if links.values is None else links.values.astype(float)
    if diagonal == "raise" and (bad := is_diagonal & (weights != 0) & ~np.isnan(weights)).any():
        i = int(bad.argmax())
        raise BayespatialError(
            f"{links.where(i)}: unit {links.origins[i]} is its own neighbour "
            f'({count(int(bad.sum()), "unit")} in all). Pass diagonal="drop" to leave such links '
            "out."
        )
    if values == "binary":
        # Zero in a list of neighbours is a distance; in a table of all pairs it is no link.
        listed = len(is_diagonal) - is_diagonal.sum() < (n := links.origins.nunique()) * (n - 1)
        weights = np.where(np.isnan(weights), np.nan, (weights != 0) | listed)
    elif values == "inverse":
        with np.errstate(divide="ignore", over="ignore"):
            weights = 1 / weights
    weights[is_diagonal | (np.isnan(weights) & (gaps == "zero"))] = 0
    if (bad := ~np.isfinite(weights)).any():
        i = int(bad.argmax())
        way_out = 'Write 0 for no link, or pass gaps="zero" to count gaps as zero.'
        raise BayespatialError(
            f"{links.where(i)}: the weight from {links.pair(i)} is missing or infinite "
            f"({bad.sum():,} in all). {'0 has no inverse.' if values == 'inverse' else way_out}"
        )
    if values is None and links.doubt:
        warn(
            f"The values in {links.name} are used as weights, but {links.doubt}, which would "
            'give far units the most weight. Pass values="binary" or "inverse" for distances, or '
            'values="given" for weights.'
        )
    return weights


def _units(links: Links, ids: pd.Index | None) -> tuple[pd.Index, pd.Index]:
    """Every unit as the file calls it, and the id that each one gets."""
    seen, size = links.units, links.size
    if seen is None:
        seen, others = links.origins.unique(), links.destinations.unique()
        others = others[positions(others, seen) < 0]
        seen = seen.append(others) if len(others) else seen
    else:
        size = len(seen)
    if size is not None and len(seen) > size:
        raise BayespatialError(
            f"{links.name}: the header counts {size:,} units, and the links hold {len(seen):,}. "
            "Correct the header, or look for a misspelt id."
        )
    if ids is not None:
        return _given_units(links, seen, size, ids), ids
    if size is None or len(seen) == size:
        return seen, seen
    starts = _possible_starts(seen, size)
    if len(starts) != 1 or size > 100 * len(seen):
        raise BayespatialError(
            f"{links.name}: the header counts {size:,} units, and the links hold only "
            f"{len(seen):,}. If the others have no neighbours, pass ids= with every unit's id; "
            "otherwise the file is cut short."
        )
    units = pd.RangeIndex(starts[0], starts[0] + size)
    warn(
        f"{links.name} has no link for {count(size - len(seen), 'unit')} of its {size:,}. They "
        f"were taken to be islands with the ids {listing(units.difference(seen))}."
    )
    return units, units


def _given_units(links: Links, seen: pd.Index, size: int | None, ids: pd.Index) -> pd.Index:
    if size is not None and size != len(ids):
        raise BayespatialError(
            f"{links.name} has {size:,} units, and ids= has {len(ids):,}. Give every unit's id; "
            "W.subset(ids) then keeps some of them."
        )
    found, starts = positions(seen, ids), _possible_starts(seen, len(ids))
    if not links.labelled or (links.has_placeholders and (found < 0).all()):
        return seen
    # Row numbers from 0 would hold a file's numbers from 1 too, if its last unit is an island.
    if (found >= 0).all() and not (counts_from(ids, 0) and len(starts) == 2 and ids.name is None):
        return ids
    if len(starts) == 1:
        warn(
            f"{links.name} numbers its units from {starts[0]}, so they are matched to ids= by "
            "position: its order must be the one that the file was made from."
        )
        return pd.RangeIndex(starts[0], starts[0] + len(ids))
    if starts:
        raise BayespatialError(
            f"{links.name} does not show whether it counts units from 0 or from 1. Pass "
            f"ids=pandas.RangeIndex(start, start + {len(ids)}, name='id'), then W.relabel(ids)."
        )
    absent = seen[found < 0]
    raise BayespatialError(
        f"{links.name} has {count(len(absent), 'unit')} not in ids= ({listing(absent)}). "
        f"{ambiguity(absent, seen, ids)}Give every unit's id; W.subset(ids) then keeps some."
    )


def _possible_starts(seen: pd.Index, size: int) -> list[int]:
    """Whether the ids can be row numbers from 0, from 1, or either."""
    if not len(seen) or not pd.api.types.is_integer_dtype(seen.dtype):
        return []
    return [start for start in (0, 1) if start <= seen.min() and int(seen.max()) < start + size]
