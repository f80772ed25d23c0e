"""event(first): a policy's effect on each cohort in each period (Wooldridge 2021).

Every treated row has its cell's coefficient, so only untreated rows tell the fixed effects.
"""

from collections.abc import Sequence

import numpy as np

from bayespatial.base.arrays import ALL, Array, Positions
from bayespatial.base.checks import check_count
from bayespatial.base.errors import BayespatialError, IdentificationWarning, count, listing, warn
from bayespatial.terms.absorbed import Absorbed
from bayespatial.terms.adoption import event_of, is_part, policy_calls
from bayespatial.terms.block import Block, Unpenalised, check_coefficients
from bayespatial.terms.distance_to import REACHES, check_distances
from bayespatial.terms.expression import Expression
from bayespatial.terms.formula import Term
from bayespatial.terms.frame import Frame
from bayespatial.terms.rank import dependent_columns


def is_event(term: Term) -> bool:
    return len(term) == 1 and term[0].function == "event"


def _periods_before(call: Expression) -> int:
    if len(call.arguments) != 1 or set(call.keywords) - {"before"}:
        raise BayespatialError(
            f"{call.label}: event() takes the column of first treated periods, and perhaps how "
            "many earlier periods to test, as in event(first, before=3)."
        )
    before = call.keywords["before"].constant() if call.keywords else 0
    check_count(f"In {call.label}, before", before, 0)  # type: ignore[arg-type]
    return int(before)  # type: ignore[call-overload]


class Event(Block):
    """`cohorts`, `steps` and `sizes` are those of each column's cell."""

    def __init__(self, call: Expression, frame: Frame) -> None:
        before, self.variable = _periods_before(call), event_of(call)
        self.label, self.expressions = self.variable.label, [self.variable]
        self.adoption, cohort, step = frame.adoption(call)
        # A cohort keeps its first period to compare with. So does the last keep all of its
        # untreated ones, if there is no other control.
        is_lead = (step >= cohort - before) & (cohort < cohort.max())
        for start in np.unique(cohort[is_lead]):
            is_lead &= (cohort != start) | (step > step[cohort == start].min())
        if before and not (is_lead & (step < cohort)).any():
            raise BayespatialError(
                f"{call.label} has no earlier period to test. That needs a cohort with two "
                "untreated periods, and units that adopt later or never."
            )
        cells = np.c_[cohort, step][is_lead | (step >= cohort)]
        cells, self.sizes = np.unique(cells, axis=0, return_counts=True)
        check_coefficients({call.label: len(cells)}, frame.n)
        self.cohorts, self.steps = cells.T
        self._fitted, self._ids = set(map(tuple, cells)), frame.data.index
        self._fitted_cohorts = cohort
        self.penalty_names, self._reaches = [], frame.learned.setdefault(REACHES, {})
        self.keep(np.ones(len(cells), dtype=bool))

    def keep(self, kept: Array) -> None:
        self.cohorts, self.steps = self.cohorts[kept], self.steps[kept]
        self.sizes = self.sizes[kept]
        self.names = [f"{self.label}[{self._named(*c)}]" for c in zip(self.cohorts, self.steps)]
        self.penalties = np.zeros((0, len(self.names)))

    def _named(self, cohort: float, step: float) -> str:
        return f"{self.adoption.period(cohort)} in {self.adoption.period(step)}"

    def _indicators(self, frame: Frame, rows: Positions) -> Array:
        _, cohort, step = frame.adoption(self.variable)
        frame.remember((self, "checked"), lambda: self._are_fitted(cohort, step))
        return 1.0 * ((cohort[rows, None] == self.cohorts) & (step[rows, None] == self.steps))

    def _are_fitted(self, cohort: Array, step: Array) -> bool:
        cells = np.unique(np.c_[cohort, step][step >= cohort], axis=0)
        if new := [self._named(*cell) for cell in cells if tuple(cell) not in self._fitted]:
            raise BayespatialError(
                f"{self.label} has an effect only for the cohorts and periods that were fitted, "
                f"and not for the adopters of {listing(new)}. For the outcome without the policy, "
                f"leave {self.adoption.name} missing in those rows."
            )
        return True

    def _mask(self, part: Expression) -> Array:
        return self.adoption.are_in(part, self.cohorts, self.steps)

    def columns(self, frame: Frame, rows: Positions = ALL) -> Array:
        out = self._indicators(frame, rows)
        for part in (e for e in frame.replaced_expressions if is_part(e, self.variable)):
            out[:, self._mask(part)] *= frame.numbers(part)[rows, None]
        return out

    def slope(self, frame: Frame, variable: Expression, rows: Positions = ALL) -> Array | None:
        if not is_part(variable, self.variable):
            return None
        return self._indicators(frame, rows) * self._mask(variable)

    @property
    def event_times(self) -> list[int]:
        """The periods since adoption that have an identified effect."""
        is_identified = self.adoption.are_identified(self.cohorts, self.steps)
        return [int(since) for since in np.unique((self.steps - self.cohorts)[is_identified])]

    def parts(self) -> dict[str, Expression]:
        return {e.label: e for e in (event_of(self.variable, s) for s in self.event_times)}

    def average(self, part: Expression) -> Array:
        """The weights on its coefficients that give their mean over a part's rows."""
        sizes = self.sizes * self._mask(part)
        return sizes / max(sizes.sum(), 1)

    def averages(self) -> Array:
        """The test of trends weighs the earlier periods jointly, so their contrasts count too."""
        means = np.array([self.average(e) for e in (self.variable, *self.parts().values())])
        earlier = means[1:][np.less(self.event_times, 0)]
        if len(earlier) < 2:
            return means
        later, sooner = np.tril_indices(len(earlier), -1)
        return np.vstack([means, earlier.mean(axis=0), earlier[later] - earlier[sooner]])

    def facts(self) -> dict[str, str]:
        is_in = self._mask(self.variable)
        rows = count(int(self.sizes[is_in].sum()), "treated row")
        reaches = {r.label: f"no effect from {r.distance:.6g} on" for r in self._reaches.values()}
        return {self.label: f"{count(len(set(self.cohorts[is_in])), 'cohort')}, {rows}", **reaches}

    def extrapolated(self, frame: Frame) -> list[str]:
        adoption, cohort, step = frame.adoption(self.variable)
        places = self._ids.get_indexer(frame.data.index)
        fitted = np.where(places >= 0, self._fitted_cohorts[places], cohort)
        are_known = np.logical_and(
            *(self.adoption.are_identified(c, step) for c in (cohort, fitted))
        )
        moved = int(((fitted != cohort) & ~are_known).sum())
        sentence = (
            f"{self.adoption.name} changes in {count(moved, 'row')} whose effect the data do not "
            "identify, so the results for those rows and their neighbours are arbitrary."
        )
        return [sentence] if moved else []


def events_of(blocks: Sequence[Block]) -> list[tuple[Block, Event]]:
    """Each event() or W(event()) term, with its unlagged self."""
    return [(block, block.unlagged) for block in blocks if isinstance(block.unlagged, Event)]


def _check_terms(every: Sequence[Block]) -> None:
    events = dict(events_of(every))
    for block in (block for block in every if block not in events):
        if any(e.function == "event" for top in block.expressions for e in top.walk()):
            raise BayespatialError(
                f"In {block.label}, event() must be a term of its own, or stand alone in W(). For "
                "effects that differ by group, give each group a column of first periods."
            )
    for call in policy_calls(e for block in every for e in block.expressions):
        if not any(is_part(block.variable, call) for block in events if isinstance(block, Event)):
            raise BayespatialError(
                f"Add {event_of(call).label} to the formula, as a term of its own. Without it the "
                "treated units would serve as controls for the policy's spillovers."
            )
    check_distances(e for block in every for e in block.expressions)
    labels = [block.label for block in events]
    for block in events:
        if labels.count(block.label) > 1:
            raise BayespatialError(f"The model holds {block.label} twice. Remove one.")
        if block.copies > 1:
            raise BayespatialError(f"{block.label} needs fixed weights. Pass them as durbin=.")


def identify_events(every: Sequence[Block], absorbed: Absorbed | None, frame: Frame) -> None:
    """Give up the cells that other terms hold, and leave all that they touch out of averages."""
    _check_terms(every)
    if not (events := dict(events_of(every))):
        return
    frame = frame.replacing({})  # lagged columns are remembered, and are about to change
    others = [b for b in every if b not in events and b.copies == 1 and not b.is_smooth]
    given = [Unpenalised(block).columns(frame) for block in others]
    columns = np.hstack([*given, *(block.columns(frame) for block in events)])
    owners = [(event, j) for event in events.values() for j in range(event.size)]
    start = columns.shape[1] - len(owners)
    dependent = dependent_columns([absorbed.projection.within(columns) if absorbed else columns])
    for column, causes in dependent.items():
        # A cohort that is nobody's neighbour has no spillover to identify.
        if column >= start and columns[:, column].any():
            for event, j in (owners[c - start] for c in (column, *causes) if c >= start):
                event.adoption.unidentified.add((event.cohorts[j], event.steps[j]))
    for event in {event.label: event for event in events.values()}.values():
        _report(event, frame)
    for block, event in events.items():
        size = event.size
        block.keep(~np.isin(start + np.arange(size), list(dependent)))
        start += size


def _report(event: Event, frame: Frame) -> None:
    adoption, cohort, step = frame.adoption(event.variable)
    is_treated = step >= cohort
    is_lost = is_treated & ~adoption.are_identified(cohort, step)
    if is_lost.sum() == is_treated.sum():
        raise BayespatialError(
            f"The data identify no effect of {event.label}. Each needs units that are still "
            "untreated in its period, and no other term may hold the policy. Beside W(), some "
            "neighbours of the treated must be untreated."
        )
    causes = []
    if (is_always := is_lost & (cohort == 0)).any():
        units = frame.data.index[is_always].get_level_values(0).unique()
        causes.append(f"of units that are treated from the start (ids {listing(units)})")
    if (is_other := is_lost & ~is_always).any():
        periods = listing([adoption.period(s) for s in np.unique(step[is_other])])
        causes.append(f"that have no untreated rows to compare with (in {periods})")
    if causes:
        warn(
            f"The averages of {event.label} leave out {count(int(is_lost.sum()), 'treated row')} "
            f"whose effects the data do not identify: those {', and those '.join(causes)}. They "
            "serve as no controls, and their coefficients are only contrasts.",
            IdentificationWarning,
        )
