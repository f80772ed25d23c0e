"""Columns that the defaults add to a formula. No change in a variable moves them."""

import numpy as np
import pandas as pd

from bayespatial.base.arrays import ALL, Array, Positions
from bayespatial.priors.chooser import ADDED
from bayespatial.terms.block import Block
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame
from bayespatial.terms.smooth import GroupMargin, Smooth
from bayespatial.weights.matrices import Matrices


class Added(Block):
    """They average 0 over the rows that the intercept is of, so that it keeps its meaning."""

    is_added = True

    def __init__(self, label: str, names: list[str]) -> None:
        self.label, self.names, self.expressions = label, [ADDED + name for name in names], []
        self.penalties, self.penalty_names = np.zeros((0, len(names))), []

    def slope(self, frame: Frame, variable: Expression, rows: Positions = ALL) -> Array | None:
        return None


class RowSums(Added):
    """The lag of the constant, for each B_k. `typical` weighs the B_k as a usual draw does.

    `role` is that of its weights in the model, if they are the model's. `members` are its B_k.
    """

    typical: Array

    def __init__(
        self,
        label: str,
        sums: Array,
        typical: Array,
        ids: pd.Index,
        role: str | None = None,
        members: list[int] | slice = ALL,
    ) -> None:
        super().__init__(label, [label])
        self.copies, self.typical, self.role = sums.shape[1], typical, role
        self.means, self._ids, self._members = sums.mean(axis=0), ids, members
        self.fitted = sums - self.means

    def under(self, matrices: Matrices) -> Array:
        """Its columns on other rows, with their weights."""
        return matrices.row_sums[:, self._members] - self.means

    def columns(self, frame: Frame, rows: Positions = ALL) -> Array:
        return frame.remember(self, lambda: self._by_id(frame.data.index))[rows]

    def _by_id(self, ids: pd.Index) -> Array:
        """A row that was not fitted, and comes without weights, has the average."""
        if ids.equals(self._ids):
            return self.fitted
        places = self._ids.get_indexer(ids)
        return self.fitted[places] * (places >= 0)[:, None]

    def in_one(self) -> "RowSums":
        """For a regression that does not learn the weights."""
        if self.copies == 1:
            return self
        return RowSums(self.label, self.fitted @ self.typical[:, None], np.ones(1), self._ids)


class FirstPeriod(Added):
    """The first period's own coefficients. Its columns are 0 on every other row, new ones too."""

    def __init__(self, columns: dict[str, Array], ids: pd.Index) -> None:
        super().__init__(
            "first period's own slopes", [f"{n}, in the first period" for n in columns]
        )
        self._table = pd.DataFrame(columns, ids)

    def columns(self, frame: Frame, rows: Positions = ALL) -> Array:
        table, ids = self._table, frame.data.index
        return frame.remember(self, lambda: table.reindex(ids, fill_value=0.0).to_numpy())[rows]


def groups_of(effects: Smooth) -> pd.Index:
    """The fitted ones, in the order of their codes."""
    assert isinstance(margin := effects.margins[0], GroupMargin)
    return margin.basis.levels


class GroupLevels(Added):
    """What predicts the effects of an re() term, as groups by columns.

    `sources` are the terms and columns whose means they are, where a new group can have its own.
    """

    def __init__(
        self,
        effects: Smooth,
        label: str,
        levels: dict[str, Array],
        sources: dict[str, tuple[Block, int]],
        frame: Frame,
    ) -> None:
        super().__init__(label, [f"{name}, for {effects.label}" for name in levels])
        self.effects, table = effects, np.transpose(list(levels.values()))
        self._sources = {k: sources[name] for k, name in enumerate(levels) if name in sources}
        self._centres = table[effects.margins[0].inputs(frame)].mean(axis=0)
        self._table = table - self._centres
        self.levels_by_group = pd.DataFrame(levels, groups_of(effects))

    def _levels(self, frame: Frame) -> Array:
        codes = self.effects.margins[0].inputs(frame)
        out, is_new = self._table[codes] * (codes >= 0)[:, None], codes < 0
        if self._sources and is_new.any():
            groups = np.asarray(self.effects.groups(frame))[is_new]
            for k, (block, j) in self._sources.items():
                column = pd.Series(block.columns(frame)[is_new, j])
                out[is_new, k] = column.groupby(groups).transform("mean") - self._centres[k]
        return out

    def columns(self, frame: Frame, rows: Positions = ALL) -> Array:
        return frame.remember(self, lambda: self._levels(frame))[rows]

    def coefficient(self, frame: Frame, term: str) -> Array | None:
        """It is a part of the groups' effects."""
        return self.columns(frame) if term == "Intercept" else None
