"""Distances between units, as a checked list of pairs."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayespatial.base import limits
from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, count, listing, warn
from bayespatial.tables.ids import Ids, checked, counts_from, positions
from bayespatial.weights.provenance import Provenance


@dataclass(frozen=True)
class Distances:
    """Ordered pairs of different units, sorted by row and then column. The row is affected."""

    ids: pd.Index
    rows: Array
    cols: Array
    values: Array
    has_ids: bool = True
    provenance: Provenance = Provenance().settled()

    @classmethod
    def from_table(cls, table: Any, ids: Ids | None, cutoff: float | None) -> "Distances":
        shape = getattr(table, "shape", None) or np.shape(table)
        if len(shape) != 2 or shape[0] != shape[1] or shape[0] < 2 or hasattr(table, "nnz"):
            raise BayespatialError(
                "Distances must be a dense square table, labelled by id on both axes. For "
                "coordinates use Decay.from_coords; for a table of pairs, pivot it first."
            )
        n = shape[0]
        if cutoff is None:
            check_pairs(n * (n - 1), n)
        labelled = isinstance(table, pd.DataFrame)
        # Row numbers on both axes are what a DataFrame has when nobody labelled it.
        labelled = labelled and not all(counts_from(a, 0) and a.name is None for a in table.axes)
        found = table.index if labelled else range(n)
        labels = checked(found if ids is None else ids, "distances")
        if len(labels) != n:
            raise BayespatialError(f"The distances have {n:,} rows, and {len(labels):,} ids.")
        if isinstance(table, pd.DataFrame):
            order = positions(table.index, checked(table.columns, "the columns of the distances"))
            if (order < 0).any():
                raise BayespatialError(
                    f"The distances have rows without a column ({listing(table.index[order < 0])})"
                    ". Label both axes by id."
                )
            table = table.iloc[:, order]
            # Its own ids in another order choose the rows, as they do for Weights.
            if labelled and ((rows := positions(labels, table.index)) >= 0).all():
                table = table.iloc[rows, rows]
        try:
            values = np.array(table, dtype=float)
        except (TypeError, ValueError) as error:
            raise BayespatialError(f"Distances must be numbers: {error}") from error
        np.fill_diagonal(values, 0.0)
        endless = np.isinf(values) & (cutoff is None)
        for bad, what in ((np.isnan(values) | endless, "missing"), (values < 0, "negative")):
            if bad.any():
                pairs = [f"{labels[i]} to {labels[j]}" for i, j in np.argwhere(bad)[:5]]
                raise BayespatialError(
                    f"The distance is {what} for {count(int(bad.sum()), 'pair')} "
                    f"({listing(pairs)}). Correct them; for pairs that cannot interact, give a "
                    "distance beyond cutoff=."
                )
        near = values <= (np.inf if cutoff is None else cutoff * (1 + 1e-12))
        np.fill_diagonal(near, False)
        rows, cols = np.nonzero(near)
        provenance = Provenance.of_ids(labels if labelled and ids is None else None)
        return cls(labels, rows, cols, values[near], labelled or ids is not None, provenance)

    @classmethod
    def stacked(
        cls, parts: Sequence["Distances"], rows: Sequence[Array], ids: pd.Index
    ) -> "Distances":
        """Each period's pairs on its own rows of a panel."""
        check_pairs(sum(len(part.values) for part in parts), len(ids))
        pairs = [(at[part.rows], at[part.cols], part.values) for part, at in zip(parts, rows)]
        first, second, values = map(np.concatenate, zip(*pairs))
        order = np.lexsort((second, first))
        return cls(ids, first[order], second[order], values[order])

    def aligned(self, data: pd.DataFrame) -> "Distances":
        """In the order of the data, which must hold the same units."""
        ids = data.index
        if self.has_ids:
            return self.taken(self.provenance.order(self.ids, data), ids)
        if len(ids) != len(self.ids):
            raise BayespatialError(
                f"The data have {count(len(ids), 'row')} and the distances {len(self.ids):,}, "
                "with no ids to match them by. Pass ids= to Decay."
            )
        warn("The distances have no ids, so they are matched to the data by position.")
        return Distances(ids, self.rows, self.cols, self.values)

    def subset(self, ids: pd.Index) -> "Distances":
        found = positions(ids, self.ids)
        if (found < 0).any():
            raise BayespatialError(f"The distances lack the ids {listing(ids[found < 0])}.")
        return replace(self.taken(found, ids), provenance=self.provenance.taken(found))

    def taken(self, units: Array, ids: pd.Index) -> "Distances":
        place = np.full(len(self.ids), -1)
        place[units] = np.arange(len(units))
        rows, cols = place[self.rows], place[self.cols]
        kept = np.flatnonzero((rows >= 0) & (cols >= 0))
        kept = kept[np.argsort(rows[kept] * len(units) + cols[kept], kind="stable")]
        return Distances(ids, rows[kept], cols[kept], self.values[kept])

    def nearest(self) -> float:
        """The median distance from a unit to the nearest one in another place."""
        closest = np.full(len(self.ids), np.inf)
        apart = self.values > 0
        np.minimum.at(closest, self.rows[apart], self.values[apart])
        if not apart.any():
            raise BayespatialError(
                "No two units are a positive distance apart, within any cutoff. Check the "
                "distances, and that cutoff= is in their unit."
            )
        return float(np.median(closest[np.isfinite(closest)]))


def check_pairs(pairs: float, n: int) -> None:
    way_out = "Pass cutoff= to keep only the pairs within some distance, or a smaller one."
    what = f"Learning weights on {pairs:,.0f} pairs of {n:,} units"
    limits.check_dense(20 * pairs, what, way_out)
