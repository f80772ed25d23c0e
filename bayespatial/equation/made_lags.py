"""Lags that were made as columns of the data, and would pass for regressors of their own.

They are looked for on a sample of whole units, so the cost hardly grows with the data.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array, Sparse
from bayespatial.base.errors import BayespatialError, IdentificationWarning, warn
from bayespatial.base.precision import SINGLE
from bayespatial.equation.spec import Spec
from bayespatial.operators.dependence.fixed import Fixed
from bayespatial.terms.adoption import policy_calls
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame

_ROWS, _FEWEST_UNITS, _GLANCE, _MOST_STEPS = 2000, 20, 32, 12
_EVIDENCE = 8  # the fewest rows that must tell a lag from a coincidence
_MANY_VALUES = 20  # from which a match in most rows will do, since none comes by chance
_MOST, _SOME = 0.9, 0.25


class Stored(NamedTuple):
    """Values, and how far off single precision and then rounding may have put them."""

    values: Array
    fine: Array
    coarse: Array

    def at(self, rows: Array) -> "Stored":
        """Missing where a row is -1."""
        return Stored(*(np.where(rows >= 0, part[rows], np.nan) for part in self))

    def lagged(self, links: Sparse) -> "Stored":
        return Stored(links @ self.values, abs(links) @ self.fine, abs(links) @ self.coarse)


def _rounding(values: Array) -> Array:
    """Half the last place, be it a decimal or a significant digit. Small counts are exact."""
    sizes = np.abs(values[: 4 * _GLANCE][values[: 4 * _GLANCE] != 0])
    if not len(sizes) or (np.ptp(values) < _MANY_VALUES and (sizes == np.rint(sizes)).all()):
        return np.zeros(len(values))

    def last_place(numbers: Array) -> float:
        scaled = numbers * 10.0 ** np.arange(7)[:, None]
        fits = (np.abs(scaled - np.rint(scaled)) <= SINGLE * scaled).all(axis=1)
        return 10.0 ** -float(fits.argmax()) if fits.any() else 0.0

    def leading(numbers: Array) -> Array:
        return 10.0 ** np.floor(np.log10(np.abs(numbers) + 1e-300))

    return np.maximum(last_place(sizes), last_place(sizes / leading(sizes)) * leading(values)) / 2


def _stored(expression: Expression, frame: Frame) -> Stored:
    values = frame.numbers(expression)
    fine, coarse = SINGLE * np.abs(values), np.zeros(frame.n)
    for column in dict.fromkeys(e for e in expression.walk() if e.column):
        if (slope := frame.slope(expression, column)) is not None:
            slope, read = np.abs(np.nan_to_num(slope, posinf=0, neginf=0)), frame.numbers(column)
            fine, coarse = fine + slope * SINGLE * np.abs(read), coarse + slope * _rounding(read)
    return Stored(values, fine, fine + coarse)


def _agree(given: Stored, made: Stored, rival: Array, share: float) -> bool:
    """Whether they do, in rows where the `rival` values would not."""
    gaps, is_known = np.abs(given.values - made.values), ~np.isnan(given.values + made.values)
    for slack in (given.fine + made.fine, given.coarse + made.coarse):
        is_met, tells = gaps <= slack, is_known & (np.abs(made.values - rival) > 3 * slack)
        counts = np.unique(given.values[is_met & tells], return_counts=True)[1]
        if counts.sum() < _EVIDENCE:
            continue
        if is_met[is_known].all():
            usual = np.unique(given.values[is_known], return_counts=True)[1].max()
            if is_known.sum() - usual >= _EVIDENCE:
                return True
        elif len(counts) >= _MANY_VALUES:
            is_missed = is_known & ~is_met
            # Rows that lost a neighbour miss by far. A product with a dummy misses with zeros.
            is_sharp = np.median(gaps[is_missed]) > 30 * np.median(slack[is_missed])
            has_zeros = np.mean(given.values[is_missed] == 0) > 0.5
            least = share if is_sharp and not has_zeros else _MOST
            if min(is_met[is_known].mean(), is_met[tells].mean()) >= least:
                return True
    return False


def _numbers_in(tops: list[Expression], frame: Frame) -> list[Expression]:
    """Their parts that are one number a row and hold no W(), the outermost first."""

    def is_plain(e: Expression) -> bool:
        if not e.columns or any(part.function in ("W", "C") for part in e.walk()):
            return False
        is_number = all(frame.data[column].dtype.kind in "biuf" for column in e.columns)
        return is_number and np.ndim(frame.value(e)) == 1

    tops = list(tops)
    parts = (e for top in tops for e in top.walk())
    dates = [call.arguments[0] for call in policy_calls(tops)]
    return list(filter(is_plain, dict.fromkeys(e for e in parts if e not in dates)))


def _written(expression: Expression) -> str:
    """With backticks only where a name needs them."""
    return re.sub(r"`([^`]*)`", lambda m: m[1] if m[1].isidentifier() else m[0], expression.text)


def _columns(expression: Expression) -> set[str]:
    return {read.column for read in expression.reads.values()}


class Sample:
    """The rows of some units, and the values there of a model's variables and of their lags."""

    def __init__(self, spec: Spec) -> None:
        self.spec, rows = spec, spec.rows
        is_seen = spec.is_seen[spec.is_fitted]
        units = np.flatnonzero(np.bincount(rows.unit[is_seen]))
        size = min(len(units), max(_FEWEST_UNITS, _ROWS * len(units) // spec.n))
        units = np.random.default_rng(0).choice(units, size, replace=False)
        self.rows = np.flatnonzero(np.isin(rows.unit, units) & is_seen)
        self.unit, self.period = rows.unit[self.rows], rows.period[self.rows]
        self.earlier = {0: np.arange(len(self.rows))}
        cells = self.unit * len(rows.periods) + self.period
        for k in range(1, min(np.ptp(self.period), _MOST_STEPS) + 1):
            self.earlier[k] = np.where(self.period >= k, pd.Index(cells).get_indexer(cells - k), -1)
        roles = {w: role for role, w in reversed(spec.dependence.items()) if isinstance(w, Fixed)}
        links = {role: weights.matrix[self.rows] for weights, role in roles.items()}
        read = np.unique(np.concatenate([self.rows, *(m.indices for m in links.values())]))
        self.links = {role: matrix[:, read] for role, matrix in links.items()}
        self._places, self._is_seen = np.searchsorted(read, self.rows), is_seen[read]
        self._frame = spec.design.frame_for(spec.data.iloc[read])
        self._seen = spec.design.frame_for(spec.data.iloc[read[self._is_seen]])
        self.regressors = _numbers_in(spec.design.regressors, self._frame)
        parts = _numbers_in([spec.response], self._seen)
        self.responses = [e for e in parts if e.columns == spec.response.columns]
        self._stored = {e: _stored(e, self._frame) for e in self.regressors}
        among_seen = np.where(self._is_seen, np.cumsum(self._is_seen) - 1, -1)
        self._stored |= {e: _stored(e, self._seen).at(among_seen) for e in self.responses}

    def of(self, expression: Expression, role: str | None = None) -> Stored:
        """Its values, or their spatial lag under the weights of that role."""
        stored = self._stored[expression]
        return stored.lagged(self.links[role]) if role else stored.at(self._places)

    def is_schedule(self, values: Array) -> bool:
        """Dummies of periods, seasons and event times are each other's lags, and are meant so."""
        if np.isin(values, (0, 1)).all() and np.bincount(self.unit, values).max() <= 1:
            return True
        by_period = np.zeros(self.period.max() + 1)
        by_period[self.period] = values
        if (by_period[self.period] != values).any():
            return False
        return len(np.unique(values.round(9))) < max(4, 0.8 * len(np.unique(self.period)))


@dataclass(frozen=True)
class Lag:
    """Of a source, so many steps back, and under the weights of a role if it has one."""

    source: Expression
    steps: int
    role: str | None

    def term(self) -> str:
        text = _written(self.source.shifted(self.steps))
        return f"W({text})" if self.role else text


def _lags(sample: Sample) -> Iterator[tuple[Lag, Stored, Array]]:
    """Each with its source's own values."""
    spec = sample.spec
    for source in dict.fromkeys(sample.responses + sample.regressors):
        values, is_response = sample.of(source).values, source in sample.responses
        # A family's z has no lag in time, so last period's outcome is a regressor like any other.
        is_static = spec.family.is_latent if is_response else sample.is_schedule(values)
        for role in [None, *sample.links]:
            is_free = not (role and spec.design.has_lags) or spec.dependence[role] is spec.durbin  # type: ignore[index]
            now = sample.of(source, role)
            for k, earlier in sample.earlier.items():
                if (role or k) and not (k and is_static) and (is_free or (is_response and not k)):
                    yield Lag(source, k, role), now.at(earlier), values


def _stands_alone(part: Expression, spec: Spec) -> bool:
    """Whether it enters outside W(). A column inside is the way to a lag of the second order."""

    def reaches(e: Expression) -> bool:
        return e == part or (e.function != "W" and any(map(reaches, e.arguments)))

    return any(reaches(e) for b in spec.design.blocks if not b.lagged for e in b.expressions)


def _made_lags(sample: Sample) -> Iterator[str]:
    spec, lags = sample.spec, list(_lags(sample))
    if not lags:
        return
    values, slack = (np.array([made[part] for _, made, _ in lags]) for part in (0, 2))
    is_whole = spec.rows.is_balanced and spec.n == len(spec.table)
    for suspect in sample.regressors:
        given = sample.of(suspect)
        unusual = np.flatnonzero(given.values != np.median(given.values))
        some = np.random.default_rng(0).permutation(unusual)[: 4 * _GLANCE]
        gaps = np.abs(values[:, some] - given.values[some])
        met, known = (gaps <= slack[:, some] + given.coarse[some]).sum(axis=1), ~np.isnan(gaps)
        for j in np.flatnonzero((met > 0) & (met >= _SOME / 2 * known.sum(axis=1))):
            (lag, made, source), is_response = lags[j], lags[j][0].source in sample.responses
            is_instrumented = set(suspect.columns) & spec.endogenous_columns
            if _columns(suspect) & _columns(lag.source) or (lag.steps and is_instrumented):
                continue
            if lag.role and not is_response and not _stands_alone(suspect, spec):
                continue
            if _agree(given, made, source, _SOME if lag.role and not is_whole else _MOST):
                yield _advice(suspect, lag, is_response, spec)


def _advice(suspect: Expression, lag: Lag, is_response: bool, spec: Spec) -> str:
    name, fact = suspect.label, f"{suspect.label} equals {lag.term()}"
    if is_response and not lag.steps:
        return (
            f"{fact}, the response's spatial lag, which depends on the errors. Leave {name} out of "
            "the formula, and pass those weights as lag=."
        )
    if is_response:
        return (
            f"{fact}, the response's past. As a column of its own it is biased by the units' "
            f"effects, and has no long run. Write {Lag(spec.response, lag.steps, lag.role).term()} "
            f"in place of {name}, and keep the first periods in the data."
        )
    is_durbin = not lag.role or spec.dependence[lag.role] is spec.durbin
    lead = f", or {_written(suspect.shifted(-lag.steps))} in place of {lag.source.label}"
    return (
        f"{fact}, so the impacts of {lag.source.label} would leave it out. Write {lag.term()} in "
        f"place of {name}{lead * (not lag.role)}"
        f"{f', with the weights of {lag.role}= as durbin=' * (not is_durbin)}."
    )


def _changes(before: Stored, after: Stored) -> Iterator[Stored]:
    """A difference, a difference of logs, and a rate of growth from levels or from logs."""
    change = Stored(after.values - before.values, *(a + b for a, b in zip(after[1:], before[1:])))
    yield change
    rate = Stored(*(part / np.abs(before.values) for part in change))
    yield rate
    yield rate._replace(values=np.log1p(rate.values))
    yield change._replace(values=np.expm1(change.values))


def _level_of(sample: Sample, lag: Expression, steps: int) -> str:
    """The variable that it is a lag of, as a formula would have it; "y" if the data lack that."""
    if lag.shift == steps:
        return lag.child(lag.node).text
    spec, earlier = sample.spec, sample.earlier[steps]
    table = spec.given.iloc[np.flatnonzero(spec.is_fitted)[sample.rows]].select_dtypes("number")
    column = sample.of(next(e for e in lag.walk() if e.column))
    for name, series in table.items() if len(lag.columns) == 1 else []:
        gaps = np.abs(series.to_numpy(float, na_value=np.nan)[earlier] - column.values)
        if np.mean((gaps <= 2 * column.coarse)[earlier >= 0]) >= _MOST:
            level = str(name) if str(name).isidentifier() else f"`{name}`"
            pattern = rf"`?(?<!\w){re.escape(lag.columns[0])}(?!\w)`?"
            return level.join(re.split(pattern, lag.text))
    return "y"


def _made_changes(sample: Sample) -> Iterator[str]:
    """A response that is, in any unit, the change in a regressor over the periods that follow."""
    spec = sample.spec
    if spec.family.is_latent or spec.response not in sample.responses:
        return
    for lag in (e for e in sample.regressors if not set(e.columns) & spec.endogenous_columns):
        after = sample.of(lag)
        for steps, earlier in list(sample.earlier.items())[1:]:
            later = np.flatnonzero(earlier >= 0)
            y, before = sample.of(spec.response).at(earlier[later]), after.at(earlier[later])
            for change in _changes(before, after.at(later)):
                if _is_multiple(y, change):
                    level = _level_of(sample, lag, steps)
                    past = f"L({level})" if steps == 1 else f"L({level}, {steps})"
                    yield (
                        f"{spec.response.label} is the change in a variable whose lag is a "
                        f"regressor ({lag.label}). That is a dynamic model, which in this form is "
                        "biased by the units' effects, and has no long run. With the variable as "
                        f'{level}, write "{level} ~ {past} + ...", and take 1 from the coefficient '
                        f"of {past}."
                    )


def _is_multiple(y: Stored, change: Stored) -> bool:
    is_finite = np.isfinite(change.values)
    a, b = y.values[is_finite], change.values[is_finite]
    if len(a) < _EVIDENCE or not (a @ b) ** 2 > _MOST * (a @ a) * (b @ b):
        return False
    values = np.where(is_finite, change.values, np.nan)
    # A round factor, such as 100 or 1 / 5, is exact where an estimated one carries the rounding.
    factor = a @ b / (b @ b)
    for unit in (factor, float(f"{factor:.2g}"), 1 / float(f"{1 / factor:.2g}")):
        made = Stored(unit * values, *(abs(unit) * part for part in change[1:]))
        if _agree(y, made, np.median(a), _MOST):
            return True
    return False


def check_made_lags(spec: Spec) -> None:
    """The textbook model is fitted as other programs fit it, and only gets a warning."""
    if not (spec.design.regressors and (spec.dependence or spec.rows.is_panel)):
        return
    with np.errstate(all="ignore"):
        sample = Sample(spec)
        sentence = next(_made_changes(sample), None) or next(_made_lags(sample), None)
    if sentence and spec.options["adjust"]:
        raise BayespatialError(f"{sentence} adjust=False fits the columns as they are.")
    if sentence:
        warn(sentence, IdentificationWarning)
