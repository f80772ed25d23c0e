"""When each unit adopts a policy, counted in the steps of a panel's periods."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, count, listing
from bayespatial.tables.ids import positions
from bayespatial.tables.kinds import elapsed_days, is_time, plain
from bayespatial.tables.names import find_column, has_column
from bayespatial.tables.periods import readings_of
from bayespatial.terms.calendar import Calendar, is_ordered
from bayespatial.terms.expression import Expression

POLICY_FUNCTIONS = ("event", "distance_to")
_NEVER, _LAST_DAY = "never", "2250-01-01"


def policy_calls(expressions: Iterable[Expression]) -> list[Expression]:
    calls = [e for top in expressions for e in top.walk() if e.function in POLICY_FUNCTIONS]
    for call in calls:
        if not call.arguments or call.arguments[0].column is None or any(call.steps):
            raise BayespatialError(
                f"{call.label}: {call.function}() takes the column of each unit's first treated "
                "period, as it is. It cannot be computed in the formula, or lagged in time."
            )
    return calls


def with_never(table: pd.DataFrame, expressions: Iterable[Expression]) -> pd.DataFrame:
    """With a value for the units that never adopt, so that their rows count as complete."""
    for name in {str(call.arguments[0].column) for call in policy_calls(expressions)}:
        if has_column(table, name):
            table, label = table.copy(deep=False), find_column(table, name)
            table[label] = _filled(table[label])
    return table


def _filled(first: pd.Series) -> pd.Series:
    first = plain(first.astype(object).where(first.notna(), np.nan).infer_objects())
    if first.dtype.kind == "b":
        raise BayespatialError(f"{first.name} must hold periods, and not True or False.")
    if first.dtype.kind in "iuf":
        return first.astype(float).fillna(np.inf)
    if first.dtype.kind == "M":
        return first.fillna(pd.Timestamp(_LAST_DAY, tz=first.dt.tz))
    return first.astype(str).where(first.notna() & (first != ""), _NEVER)


def _are_never(labels: pd.Index) -> Array:
    def is_never(label: object) -> bool:
        if isinstance(label, pd.Timestamp):
            return label.year >= pd.Timestamp(_LAST_DAY).year
        return label in (_NEVER, np.inf)

    return np.array([is_never(label) for label in labels], dtype=bool)


def _on_one_axis(periods: pd.Index, labels: pd.Index) -> list[Array]:
    """The times of the periods and then of the labels, under each reading that orders both."""
    if is_ordered(periods) and (found := positions(labels, periods.categories)).min() >= 0:
        return [np.r_[periods.codes, found]]
    both = [pd.Series(list(index)) for index in (periods, labels)]
    if all(part.dtype.kind in "iuf" for part in both):
        readings = [np.concatenate(both)]
    elif any(map(is_time, both)) and not any(part.dtype.kind in "iuf" for part in both):
        try:
            readings = [np.concatenate([elapsed_days(part) for part in both])]
        except (BayespatialError, ValueError):
            readings = []
    else:
        spelled = [f"{x:.15g}" if isinstance(x, float) else str(x) for x in (*periods, *labels)]
        codes, distinct = pd.factorize(pd.Index(spelled))
        readings = [times[codes] for times in readings_of(distinct).values()]
    return [t for t in readings if np.isfinite(t).all() and (np.diff(t[: len(periods)]) > 0).all()]


@dataclass(eq=False)
class Adoption:
    """A cell is a cohort, by the step at which it adopts, and the step of a period.

    Units that are treated from the first period on are the cohort 0, whenever they adopted.
    """

    name: str
    periods: pd.Index
    steps: Array
    unidentified: set[tuple[float, float]] = field(default_factory=set)  # cells

    @classmethod
    def of(cls, first: pd.Series, name: str) -> "Adoption":
        """From the fitted rows, by unit and period."""
        if first.index.nlevels != 2:
            raise BayespatialError(
                f"A policy, as {name} is, needs a panel. Give the model id= for its units and "
                "time= for its periods."
            )
        calendar = Calendar.of(first.index.get_level_values(1).unique())
        if not calendar.tells_order:
            raise BayespatialError(
                f"The periods ({listing(calendar.periods)}) have no known order, so {name} cannot "
                "be placed among them. Give them as numbers, as dates, or as an ordered category."
            )
        if len(calendar.periods) < 2:
            raise BayespatialError(f"A policy, as {name} is, needs two periods at least.")
        try:
            steps = calendar.steps()
        except BayespatialError:  # uneven periods count one step each
            steps = np.arange(len(calendar.periods))
        adoption = cls(name, calendar.periods, steps * 1.0)
        adoption._check(first)
        return adoption

    def _check(self, first: pd.Series) -> None:
        values = first.groupby(level=0, observed=True).nunique()
        if len(units := values.index[values > 1]):
            raise BayespatialError(
                f"{self.name} differs between the rows of {count(len(units), 'unit')} (ids "
                f"{listing(units)}). Give all of a unit's rows its first treated period, or leave "
                "it missing in all if the unit is never treated."
            )
        starts = self.steps_of(first)
        if first.dtype.kind in "iuf" and (starts[first.to_numpy() == 0] < 0).any():
            raise BayespatialError(
                f"{self.name} is 0 for some units, and 0 is no period. If they are never treated, "
                f"make it missing, with .replace(0, np.nan). If they always are, give them "
                f"{self.periods[0]}."
            )
        if not ((starts > 0) & (starts <= self.steps[-1])).any():
            raise BayespatialError(
                f"No unit adopts the policy after {self.periods[0]} and by {self.periods[-1]}. "
                f"{self.name} must hold each unit's first treated period, and it holds "
                f"{listing(first[np.isfinite(starts)].unique()) or 'none'}."
            )

    def steps_of(self, values: pd.Series | pd.Index) -> Array:
        """Of the first period at or after each, within the sample or beyond it. Never is inf."""
        codes, labels = pd.factorize(pd.Index(values))
        labels, out = pd.Index(list(labels)), np.full(len(labels), np.inf)
        if len(dated := np.flatnonzero(~_are_never(labels))):
            known = pd.Index(list(labels[dated]))
            found = positions(known, self.periods)
            out[dated] = self.steps[found] if found.min() >= 0 else self._placed(known, found < 0)
        return out[codes]

    def _placed(self, labels: pd.Index, are_new: Array) -> Array:
        placed, steps = [], self.steps
        for times in _on_one_axis(self.periods, labels):
            known, wanted = np.split(times * 1.0, [len(steps)])
            length = np.median(np.diff(known) / np.diff(steps))
            beyond = (wanted - wanted.clip(known[0], known[-1])) / length
            # Months and years differ in length, so a step beyond the sample is not exact.
            outside = np.where(beyond > 0, np.ceil(beyond - 0.15).clip(1), np.floor(beyond))
            placed.append(np.ceil(np.interp(wanted, known, steps) - 1e-9) + outside)
        if not placed or any((other != placed[0]).any() for other in placed):
            raise BayespatialError(
                f"For {self.name}, {listing(labels[are_new])} cannot be placed among the periods "
                f"({listing(self.periods)}). Write both alike, as numbers or as dates, or list "
                "them all in an ordered category of the periods."
            )
        return placed[0]

    def cells(self, first: pd.Series) -> tuple[Array, Array]:
        """Each row's cohort and step."""
        return self.steps_of(first).clip(0), self.steps_of(first.index.get_level_values(1))

    def period(self, step: float) -> str:
        """In words, though the panel may not have it."""
        j = max(int(np.searchsorted(self.steps, step, "right")) - 1, 0)
        label = str(self.periods[j]).removesuffix(" 00:00:00")
        return label if self.steps[j] == step else f"{label}{step - self.steps[j]:+.0f}"

    def are_identified(self, cohort: Array, step: Array) -> Array:
        return ~np.isin(
            cohort.clip(max=2**53) + 1j * step, [complex(*c) for c in self.unidentified]
        )

    def are_in(self, part: Expression, cohort: Array, step: Array) -> Array:
        """Whether cells count in event(first), or in its part event(first, since=2)."""
        since = part.keywords.get("since")
        is_in = step >= cohort if since is None else step - cohort == since.constant()
        return is_in & self.are_identified(cohort, step)


def event_of(call: Expression, since: int | None = None) -> Expression:
    """The variable whose impacts are those of a call's policy, or of one period since adoption."""
    return Expression.parse(
        f"event({call.arguments[0].text}{f', since={since}' * (since is not None)})"
    )


def is_part(variable: object, call: Expression) -> bool:
    """Whether it is such a variable."""
    is_event = isinstance(variable, Expression) and variable.function == "event"
    return is_event and variable.arguments[0] == call.arguments[0]  # type: ignore[attr-defined]
