"""Stars, read from each fit's own intervals, so that they never contradict those."""

from collections.abc import Callable, Hashable, Iterable, Mapping

import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError
from bayespatial.base.notices import silenced
from bayespatial.results.journal.layout import estimate_columns

PROBS = (0.9, 0.95, 0.99)
NOTE = "*, ** and ***: the 90%, 95% and 99% interval excludes 0."


class Stars:
    """Impacts can be slow, so the further intervals wait until they are asked for."""

    def __init__(
        self,
        table_at: Callable[[float], pd.DataFrame],
        unsigned: Mapping[str, Iterable[Hashable]],
    ) -> None:
        """`unsigned` has each fit's rows that cannot be negative, for which 0 is no test."""
        self._table_at, self._unsigned = table_at, unsigned
        self._counts: pd.DataFrame | None = None

    def __getstate__(self) -> dict[str, pd.DataFrame]:
        return {"_counts": self._counted()}  # a pickled table holds neither fits nor their data

    def _counted(self) -> pd.DataFrame:
        if self._counts is None:
            with silenced():
                tables = [self._table_at(prob) for prob in PROBS]
            ends = ([t.xs(end, axis=1, level=-1) for end in ("lower", "upper")] for t in tables)
            counts: pd.DataFrame = sum(
                (((lower > 0) | (upper < 0)) & (lower < upper)).astype(int) for lower, upper in ends
            )
            for name, rows in self._unsigned.items():
                counts.loc[counts.index.isin(list(rows)), name] = 0
            self._counts = counts
        return self._counts

    def of(self, table: pd.DataFrame) -> Array:
        counts = self._counted().reindex(index=table.index, columns=estimate_columns(table))
        if counts.isna().any(axis=None):
            raise BayespatialError(
                "The table has rows or columns that side_by_side did not give it, so their stars "
                "are not known. Rename rows with labels=."
            )
        return counts.to_numpy(int)
