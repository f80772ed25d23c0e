"""Whose and when each row is. A cross-section is one period."""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array, Sparse
from bayespatial.base.checks import refuse_rows
from bayespatial.base.errors import BayespatialError, listing
from bayespatial.tables.ids import as_index, positions
from bayespatial.terms.bases import sorted_levels
from bayespatial.terms.calendar import Calendar
from bayespatial.terms.projection import indicators


def check_cells(ids: pd.MultiIndex) -> None:
    """Refuse a panel's index that has gaps or repeats."""
    for codes, what in zip(ids.codes, ("unit", "period")):
        refuse_rows(codes < 0, ids, f"The {what} is missing", "Give every row one.")
    if ids.has_duplicates:
        raise BayespatialError(
            f"The panel repeats some pairs of a unit and a period "
            f"({listing(ids[ids.duplicated()].unique())}). Keep one row for each."
        )


@dataclass(frozen=True, eq=False)
class Rows:
    """`unit` and `period` are each row's positions among `units` and `periods`."""

    ids: pd.Index
    units: pd.Index
    unit: Array
    period: Array
    calendar: Calendar | None = None  # a panel's

    @classmethod
    def of_units(cls, ids: pd.Index) -> "Rows":
        return cls(ids, ids, np.arange(len(ids)), np.zeros(len(ids), dtype=np.intp))

    @classmethod
    def of_panel(cls, ids: pd.MultiIndex) -> "Rows":
        check_cells(ids)
        used = ids.remove_unused_levels()
        units = sorted_levels(pd.Series(as_index(used.levels[0]))).rename(ids.names[0])
        calendar = Calendar.of(used.levels[1])
        unit = units.get_indexer(as_index(used.levels[0]))[used.codes[0]]
        period = calendar.periods.get_indexer(used.levels[1])[used.codes[1]]
        return cls(ids, units, unit, period, calendar)

    @property
    def n(self) -> int:
        return len(self.ids)

    @property
    def is_panel(self) -> bool:
        return self.calendar is not None

    @property
    def periods(self) -> pd.Index:
        return self.calendar.periods if self.calendar else pd.RangeIndex(1)

    def check_panel(self, what: str) -> None:
        if not self.is_panel:
            raise BayespatialError(
                f"{what} needs a panel. Give the model id= for its units and time= for its periods."
            )

    def taken(self, which: Array) -> "Rows":
        """Some rows, among the same units and periods."""
        return replace(self, ids=self.ids[which], unit=self.unit[which], period=self.period[which])

    @cached_property
    def by_period(self) -> dict[Hashable, Array]:
        """The rows of each period that has any, in the order of time and then of the units."""
        order, sizes = np.lexsort((self.unit, self.period)), np.bincount(self.period)
        parts = zip(self.periods, np.split(order, np.cumsum(sizes)[:-1]))
        return {label: rows for label, rows in parts if len(rows)}

    @cached_property
    def first(self) -> Array:
        """For each row, its unit's earliest."""
        order = np.lexsort((self.period, self.unit))
        units, starts = np.unique(self.unit[order], return_index=True)
        return order[starts][np.searchsorted(units, self.unit)]

    @cached_property
    def n_units(self) -> int:
        return int(np.count_nonzero(np.bincount(self.unit)))

    @property
    def is_balanced(self) -> bool:
        return self.n == self.n_units * len(self.by_period)

    def last_period(self) -> Hashable:
        if self.calendar and not self.calendar.tells_order and len(self.by_period) > 1:
            raise BayespatialError(
                f"The periods have no known order. Pass period=, from {listing(self.by_period)}."
            )
        return [*self.by_period][-1]

    def in_period(self, period: Hashable) -> tuple[Hashable, Array]:
        """A period that a user named, as the data spell it, and its rows."""
        self.check_panel("period=")
        labels = list(self.by_period)
        is_label = pd.api.types.is_hashable(period)
        if not is_label or (j := positions(pd.Index([period]), pd.Index(labels))[0]) < 0:
            raise BayespatialError(
                f"There is no row of the period {period!r}. Choose from {listing(labels)}."
            )
        return labels[j], self.by_period[labels[j]]

    @cached_property
    def step(self) -> Array:
        """How many steps each row lies after the first period."""
        self.check_panel("A lag in time")
        assert self.calendar is not None
        return self.calendar.steps()[self.period]

    def earlier(self, steps: int) -> Array:
        """The row of the same unit so many steps before, or -1."""
        keys = self.unit * (int(self.step.max()) + 1) + self.step
        is_inside = (self.step >= steps) & (self.step - steps <= self.step.max())
        return np.where(is_inside, pd.Index(keys).get_indexer(keys - steps), -1)

    def shift(self, steps: int) -> Sparse:
        """The matrix that gives each row the value of that one."""
        return indicators(self.earlier(steps), self.n)

    @property
    def age(self) -> Array:
        """How many steps each row lies after its unit's first."""
        first = np.full(len(self.units), self.step.max())
        np.minimum.at(first, self.unit, self.step)
        return self.step - first[self.unit]

    def joined(self, ids: pd.MultiIndex) -> tuple["Rows", Array]:
        """A panel's rows and then those of `ids` that are new, and where `ids` stand among them."""
        assert self.calendar is not None
        other = Rows.of_panel(ids)
        units = self.units.append(other.units[positions(other.units, self.units) < 0])
        are_new = positions(other.periods, self.periods) < 0
        calendar = self.calendar.with_periods(other.periods[are_new])
        before, after = (
            positions(rows.periods, calendar.periods)[rows.period] for rows in (self, other)
        )
        unit, size = positions(other.units, units)[other.unit], len(calendar.periods)
        found = pd.Index(self.unit * size + before).get_indexer(unit * size + after)
        is_new = found < 0
        found[is_new] = self.n + np.arange(is_new.sum())
        codes = [np.r_[self.unit, unit[is_new]], np.r_[before, after[is_new]]]
        every = pd.MultiIndex([units, calendar.periods], codes, names=self.ids.names)
        return Rows(every, units, codes[0], codes[1], calendar), found

    def labels(self) -> pd.Index:
        """The ids as an ArviZ coordinate: flat, and numbers or text."""
        if self.is_panel:
            units = np.array([f"({unit}, " for unit in self.units], dtype=object)
            periods = np.array([f"{period})" for period in self.periods], dtype=object)
            return pd.Index(units[self.unit] + periods[self.period], dtype=object)
        if self.ids.has_duplicates:
            return pd.RangeIndex(self.n)
        plain = self.ids.nlevels == 1 and self.ids.dtype.kind in "iuf"
        labels = np.asarray(self.ids) if plain else [str(i) for i in self.ids]
        return pd.Index(labels, dtype=None if plain else object)

    def description(self) -> dict[str, str]:
        if not self.is_panel:
            return {"units": f"{self.n:,}"}
        first, *_, last = [*self.by_period] * 2
        balance = "balanced" if self.is_balanced else "unbalanced"
        assert self.calendar is not None
        span = f"from {first} to {last}" if self.calendar.tells_order else "in no known order"
        return {
            "units": f"{self.n_units:,}",
            "periods": f"{len(self.by_period):,}, {span} ({balance})",
            "rows": f"{self.n:,}",
        }
