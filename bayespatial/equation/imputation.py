"""The regressors of the cells that a panel lacks, from their units, periods and neighbours.

No guess reads its own cell, so the guesses at the seen cells show how good the others are.
"""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array, Sparse
from bayespatial.base.errors import BayespatialError
from bayespatial.terms.expression import Expression
from bayespatial.terms.formula import reads_of
from bayespatial.terms.rows import Rows

_MOST_CHANGES = 0.1  # the share of a category's values that may differ from the nearest period's
_SWEEPS = 20


def read_by(expressions: Sequence[Expression], *functions: str) -> set[str]:
    """The columns that are the argument of one of those functions."""
    calls = (e for top in expressions for e in top.walk() if e.function in functions)
    return {
        part.column for e in calls if e.arguments for part in e.arguments[0].crossed if part.column
    }


class Imputer:
    """`links` are among the rows that are fitted. `groups` are further columns of categories."""

    def __init__(
        self,
        rows: Rows,
        is_seen: Array,
        is_fitted: Array,
        links: Sparse,
        regressors: Sequence[Expression],
        groups: Collection[str],
    ) -> None:
        self._rows, self._seen = rows, np.flatnonzero(is_seen)
        self._is_fitted, self._links, self._names = is_fitted, links, list(reads_of(regressors))
        self._coded = read_by(regressors, "C", "fe", "re", "car") | set(groups)
        self._logged = read_by(regressors, "log", "log2", "log10")
        size, every = len(rows.periods), np.arange(rows.n)
        at = np.full((len(rows.units), size + 2), -1)  # with a period before and after
        at[rows.unit[self._seen], rows.period[self._seen] + 1] = self._seen
        steps, now = np.arange(size + 2), rows.period + 1
        before = np.maximum.accumulate(np.where(at >= 0, steps, -size), axis=1)[rows.unit, now - 1]
        later = np.minimum.accumulate(np.where(at >= 0, steps, 3 * size)[:, ::-1], axis=1)[:, ::-1]
        after = later[rows.unit, now + 1]
        nearest = np.where(now - before <= after - now, before, after).clip(0, size + 1)
        self._of_unit, self._of_period = (
            np.where(found >= 0, found, every)
            for found in (at[rows.unit, nearest], at.max(axis=0)[now])
        )

    def _agrees(self, column: pd.Series, source: Array) -> bool:
        first, second = (column.iloc[r] for r in (self._seen, source[self._seen]))
        return first.reset_index(drop=True).equals(second.reset_index(drop=True))

    def _source(self, column: pd.Series) -> Array:
        """For each row, the seen one whose value of this column is most like its own."""
        return self._of_period if self._agrees(column, self._of_period) else self._of_unit

    def extended(self, table: pd.DataFrame, is_lacking: Array) -> pd.DataFrame:
        """With the added rows. Those, and the entries that are lacking, copy the likeliest."""
        every = np.arange(self._rows.n)
        is_added = every >= len(table)
        out = table.iloc[np.where(is_added, self._of_unit, every)].set_axis(self._rows.ids)
        for j, lacks in enumerate(is_lacking.T):
            column, is_copied = table.iloc[:, j], np.r_[lacks, is_added[len(table) :]]
            out.isetitem(j, column.array[np.where(is_copied, self._source(column), every)])
        return out

    def filled(self, table: pd.DataFrame, is_imputed: Array) -> pd.DataFrame:
        """The table of used columns, with every regressor of those rows."""
        is_missing = table.isna()
        out = self.extended(table, is_missing.to_numpy() & is_imputed[: len(table), None])
        for name in self._names:
            is_known = np.pad(~is_missing[name].to_numpy(), (0, len(out) - len(table)))
            if (guesses := self._numbers(name, out[name], is_known)) is not None:
                out[name] = np.where(is_imputed & ~is_known, guesses, out[name].astype(float))
        return out

    def guessed(self, table: pd.DataFrame) -> pd.DataFrame:
        """With every regressor of every row as if it were lacking."""
        out = table.copy()
        for name, column in table[self._names].items():
            guesses = self._numbers(name, column, column.notna().to_numpy())
            out[name] = column.array[self._source(column)] if guesses is None else guesses
        return out

    def _numbers(self, name: str, column: pd.Series, is_known: Array) -> Array | None:
        """None where a copy serves."""
        if self._agrees(column, source := self._source(column)):
            return None
        if name in self._coded or column.dtype.kind not in "iuf":
            codes = pd.factorize(column)[0]
            if np.mean(codes[self._seen] != codes[source[self._seen]]) > _MOST_CHANGES:
                raise BayespatialError(f"the category {name} changes too often to be imputed")
            return None
        x, is_known = column.to_numpy(float, na_value=np.nan), is_known & self._is_fitted
        if name in self._logged:
            return np.exp(self._regressed(np.log(np.where(is_known, x, 1.0)), is_known))
        return self._regressed(x, is_known)

    def _regressed(self, x: Array, is_known: Array) -> Array:
        """The period's level, and the unit's mean, adjacent periods and neighbours beyond it."""
        rows, centre = self._rows, x[is_known].mean()
        cells, known = np.zeros((2, len(rows.units), len(rows.periods)))
        where = rows.unit, rows.period
        cells[where], known[where] = np.where(is_known, x - centre, 0.0), is_known
        by_unit, by_period = known.sum(axis=1, keepdims=True), np.maximum(known.sum(axis=0), 1)
        of_units = np.zeros(by_unit.shape)
        for _ in range(_SWEEPS):
            levels = ((cells - of_units) * known).sum(axis=0) / by_period
            left = (cells - levels) * known
            of_units = left.sum(axis=1, keepdims=True) / np.maximum(by_unit, 1)
        others = (of_units * by_unit - left) / np.maximum(by_unit - known, 1)
        sums, sizes = (
            np.pad(a[:, 1:], ((0, 0), (0, 1))) + np.pad(a[:, :-1], ((0, 0), (1, 0)))
            for a in (left, known)
        )
        adjacent = sums - sizes * others
        parts = others, adjacent * (sizes == 1), adjacent * (sizes == 2)
        columns, target = np.column_stack([part[where] for part in parts]), left[where]

        def fitted(columns: Array) -> Array:
            return columns @ np.linalg.lstsq(columns[is_known], target[is_known], rcond=1e-9)[0]

        residuals, lags = (target - fitted(columns)) * is_known, np.zeros(rows.n)
        lags[self._is_fitted] = self._links @ residuals[self._is_fitted]
        guesses = centre + levels[rows.period] + fitted(np.c_[columns, lags])
        return guesses.clip(x[is_known].min(), x[is_known].max())
