"""The methods that every fit of a System has."""

import warnings
from collections.abc import Iterable
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from bayespatial.base import limits
from bayespatial.base.arrays import Array
from bayespatial.base.errors import (
    BayespatialError,
    BayespatialWarning,
    IdentificationWarning,
    check_choice,
    listing,
    suggestion,
    warn,
)
from bayespatial.base.summaries import normal_table, summarize
from bayespatial.equation import rows
from bayespatial.priors import Prior
from bayespatial.reference.strength import WEAK_F
from bayespatial.results.encoding import encode
from bayespatial.system.equation import feed_back, mentions, slope_columns
from bayespatial.system.model import System
from bayespatial.system.results.groups import Groups
from bayespatial.terms.block import Level
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame, find_column, is_numeric
from bayespatial.terms.variables import common_variables

EFFECTS = ["direct", "indirect", "total"]


class SystemFit(Groups):
    """Tables have the columns estimate, sd, lower and upper. Labels read "equation: term".

    A subclass gives `_designs`, and `_apply`, which turns columns of one into draws by rows. In a
    reference estimate, the first draw is the estimate itself.
    """

    method: str
    _designs: list[Design]

    def __init__(self, system: System) -> None:
        self.system, self._equations = system, system._equations

    def _apply(self, j: int, columns: Array) -> Array:
        raise NotImplementedError

    def _derivative(self, j: int, term: str, moderator: Expression) -> Array:
        raise NotImplementedError

    def _slope(self, j: int, variable: Expression) -> Array:
        """Of an equation's right-hand side."""
        design = self._designs[j]
        return self._apply(j, slope_columns(design, design.frame, variable))

    def _table(self, values: Array, index: Any, prob: float) -> pd.DataFrame:
        if not self._has_point:
            return summarize(values, index, prob)
        return normal_table(values[0], values[1:].std(axis=0, ddof=1), index, prob)

    def _ratio_table(self, values: Array, index: Any, prob: float) -> pd.DataFrame:
        """For what (I - Lambda)^-1 multiplies, whose distribution may have no mean."""
        if self._has_point:
            return summarize(values[1:], index, prob, values[0])
        return summarize(values, index, prob, np.median(values, axis=0))

    def _responses(self) -> pd.DataFrame:
        responses = {equation.response.label: equation.y for equation in self._equations}
        return pd.DataFrame(responses, index=self.system._data.index)

    def _term(self, label: str) -> tuple[int, str]:
        known = {
            f"{equation.name}: {term}": (j, term)
            for j, equation in enumerate(self._equations)
            for term in equation.terms
        }
        packed = {name.replace(": ", ":", 1): value for name, value in known.items()}
        if not isinstance(label, str) or label not in (known | packed):
            raise BayespatialError(
                f'The system has no coefficient {label!r}; a label reads "equation: term". '
                f"{suggestion(label, known)}"
            )
        return (known | packed)[label]

    def _moderator(self, j: int, name: str | None) -> Expression:
        blocks: list[Any] = [b for b in self._equations[j].design.blocks if b.is_smooth]
        known = {e.label: e for b in blocks if b.function != "re" for e in b.moderators}
        if name is None and len(known) == 1:
            return next(iter(known.values()))
        if name not in known:
            hint = suggestion(name, known) if known else "It has none."
            raise BayespatialError(
                f"Name a continuous moderator of equation {self._equations[j].name!r}. {hint}"
            )
        return known[name]

    def _row_draws(self, term: str, derivative: str | None = None) -> Array:
        j, name = self._term(term)
        if derivative is None:
            return self._apply(j, self._designs[j].coefficient_columns(name))
        return self._derivative(j, name, self._moderator(j, derivative))

    def coefficients(
        self, term: str, *, derivative: str | None = None, prob: float = 0.95
    ) -> pd.DataFrame:
        """A coefficient at each row of the data, or its derivative in a continuous moderator."""
        return self._table(self._row_draws(term, derivative), self.system._data.index, prob)

    def _links(self, frames: list[Frame] | None = None) -> Array:
        """Lambda, as draws by rows by equations by equations."""
        responses = [equation.response for equation in self._equations]
        frames = frames or [design.frame for design in self._designs]
        shape = self._apply(0, self._designs[0].columns(frames[0])).shape + (len(responses),) * 2
        limits.check_dense(3.0 * np.prod(shape), "The feedback between equations", "Fit fewer.")
        out = np.zeros(shape)
        for j, (equation, design) in enumerate(zip(self._equations, self._designs)):
            for variable, link in zip(equation.endogenous, equation.links(design, frames[j])):
                if variable in responses:
                    out[..., j, responses.index(variable)] = self._apply(j, link)
        return out

    def _right_hand_sides(self, frames: list[Frame]) -> Array:
        pairs = enumerate(zip(self._designs, frames))
        return np.stack([self._apply(j, d.columns(frame)) for j, (d, frame) in pairs], axis=-1)

    def _frames(self, data: pd.DataFrame) -> list[Frame]:
        return [design.frame_for(data) for design in self._designs]

    def _variables(self) -> dict[str, Expression | Level]:
        """What has an impact: all but the responses and the grouping variables."""
        designs = self._variable_designs()
        held = [(e, d) for d in designs for block in d.blocks for e in block.expressions]
        responses = [equation.response for equation in self._equations]
        numeric = [
            e for e, d in held if is_numeric(d.frame.value(e)) and not mentions(e, responses)
        ]
        frame = designs[0].frame
        found: dict[str, Expression | Level] = {}
        for variable in common_variables(numeric):
            around = [e for top in numeric for e in top.walk() if variable in e.arguments]
            found |= {
                e.label: e for e in ([variable] if is_numeric(frame.value(variable)) else around)
            }
        return found | {v.label: v for d in designs for b in d.blocks for v in b.levels()}

    def _variable_designs(self) -> list[Design]:
        return self._designs

    def _level_effects(self, level: Level) -> tuple[Array, Array]:
        """Moving every row from the reference level to this one, with its errors as they are."""
        data, observed = self.system._data, self._right_hand_sides(self._frames(self.system._data))
        inner = (
            level.expression.arguments[0] if level.expression.function == "C" else level.expression
        )
        ends = []
        for value in (level.value, level.reference):
            if inner.column is None:
                same = pd.Series([value] * len(data))
                frames = [d.frame.replacing({level.expression: same}) for d in self._designs]
            else:
                moved, column = data.copy(), find_column(data, inner.column)
                moved[column] = pd.Series(value, index=data.index, dtype=data[column].dtype)
                frames = self._frames(moved)
            shift = self._right_hand_sides(frames) - observed
            ends.append(np.array([shift, feed_back(self._links(frames), shift)]))
        direct, total = ends[0] - ends[1]
        return direct, total

    @cached_property
    def _impacts(self) -> tuple[list[str], Array, float]:
        """Labels, draws by labels by effects, and how often det(I - Lambda) changes its sign."""
        variables, links = self._variables(), self._links()
        operator = np.eye(len(self._equations)) - links
        positive = (np.linalg.det(operator) > 0).mean(axis=1)
        crossing = float(np.mean(positive != np.round(np.median(positive))))
        multiplier = np.linalg.inv(operator)
        out = np.empty((len(links), len(self._equations), len(variables), 3))
        for k, variable in enumerate(variables.values()):
            if isinstance(variable, Level):
                direct, total = self._level_effects(variable)
            else:
                direct = np.stack([self._slope(j, variable) for j in range(out.shape[1])], axis=-1)
                total = np.einsum("snjk,snk->snj", multiplier, direct)
            direct, total = direct.mean(axis=1), total.mean(axis=1)
            out[:, :, k] = np.stack([direct, total - direct, total], axis=-1)
        labels = [f"{equation.name}: {name}" for equation in self._equations for name in variables]
        return labels, out.reshape(len(out), -1, 3), crossing

    def impacts(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Each variable's average impact on each response, through (I - Lambda)^-1.

        "direct" holds the other responses still, and "indirect" is the feedback through them.
        A posterior's estimates are medians, because a ratio need not have a mean.
        """
        labels, values, crossing = self._impacts
        if crossing > 0.025:
            warn(
                f"det(I - Lambda) changes its sign in {crossing:.0%} of the draws, at one row or "
                "more. The data do not bound the feedback, so indirect and total impacts are "
                "unreliable, and their sd means nothing.",
                IdentificationWarning,
            )
        index = pd.MultiIndex.from_product([labels, EFFECTS], names=["variable", "effect"])
        return self._ratio_table(values.reshape(len(values), -1), index, prob)

    def predict(
        self, new: pd.DataFrame | None = None, kind: str = "reduced", *, prob: float = 0.95
    ) -> pd.DataFrame:
        """Expected responses, by equation and row, without the errors' own spread.

        "reduced" solves the system from the exogenous variables. "structural" is each right-hand
        side at the observed values of the other responses.
        """
        check_choice("kind", kind, ["reduced", "structural"])
        data = self.system._data if new is None else self._new_rows(new, kind)
        frames = self._frames(data)
        values = self._right_hand_sides(frames)
        if kind == "reduced":
            y = np.column_stack([frames[0].numbers(e.response) for e in self._equations])
            values = y + feed_back(self._links(frames), values - y)
        table = self._ratio_table if kind == "reduced" else self._table
        tables = {
            e.name: table(values[..., j], data.index, prob) for j, e in enumerate(self._equations)
        }
        return pd.concat(tables, names=["equation"])

    def _new_rows(self, new: pd.DataFrame, kind: str) -> pd.DataFrame:
        fitted, new = self.system._data, rows.identified(new, None)
        formulas = [e.formula for e in self._equations] + [*filter(None, [self.system._varying])]
        responses = [c for e in self._equations for c in e.response.columns]
        needed = [c for f in formulas for t in f.terms for e in t for c in _columns(e)]
        # Any value will do for a response that cancels, as all do in the reduced form.
        spare = {c for c in responses if kind == "reduced" or c not in needed}
        new = new.assign(**{c: fitted[find_column(fitted, c)].iloc[0] for c in spare})
        data = rows.complete_rows(rows.used_columns(new, [*needed, *responses]), "raise")
        pairs = zip(self._designs, self._frames(data))
        for sentence in dict.fromkeys(s for d, frame in pairs for s in d.extrapolated(frame)):
            warn(sentence)
        return data

    def instrument_strength(self) -> pd.DataFrame:
        """Weak-instrument statistics of each equation, with its coefficients held constant."""
        return self.system.instrument_strength()

    def _with_strength(self, summary: pd.DataFrame) -> pd.DataFrame:
        statistics = {}
        for label, row in self.instrument_strength().iterrows():
            equation, term = str(label).split(": ", 1)
            statistics[f"{equation}: first-stage F[{term}]"] = row["F"]
            statistics[f"{equation}: Cragg-Donald F"] = row["cragg_donald_F"]
        extra = pd.DataFrame({"estimate": pd.Series(statistics, dtype=float)})
        return pd.concat([summary, extra]) if statistics else summary

    def _weak_instruments(self) -> str:
        table = self.instrument_strength()
        weak = table[~(table[["F", "robust_F"]].min(axis=1) >= WEAK_F)]
        found = [
            f"{label} (F = {r.F:.3g}, robust F = {r.robust_F:.3g})" for label, r in weak.iterrows()
        ]
        sentence = (
            f"The instruments are weak for {listing(found)}; {WEAK_F:.0f} or more is wanted. The "
            "data say little about those effects, and estimates lean towards least squares or the "
            "prior."
        )
        return sentence if found else ""

    def _system_state(self) -> dict[str, Any]:
        system = self.system
        kept = [c in system._data.columns or _can_save(v) for c, v in system._table.items()]
        return {
            "arguments": system._arguments,
            "table": system._table.loc[:, kept],
            "priors": {name: prior._to_state() for name, prior in system._overrides.items()},
            "fingerprint": _fingerprint(system),
        }


def _columns(expression: Expression) -> list[str]:
    return expression.columns + (
        expression.keywords["by"].columns if "by" in expression.keywords else []
    )


def _can_save(values: pd.Series) -> bool:
    """Columns beyond the model's are kept for by=, unless they hold objects such as shapes."""
    try:
        encode(values, [])
    except BayespatialError:
        return False
    return True


def _fingerprint(system: System) -> Array:
    """Each column of the designs against a fixed vector, and the size of that sum's terms."""
    columns = np.hstack([equation.design.matrix(slice(200)) for equation in system._equations])
    return np.array([np.cos(np.arange(len(columns))) @ columns, np.abs(columns).sum(axis=0)])


def system_from_state(state: dict[str, Any]) -> System:
    priors = {name: Prior._from_state(saved) for name, saved in state["priors"].items()}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", BayespatialWarning)  # they were given when it was fitted
        system = System(data=state["table"], priors=priors, **state["arguments"])
    saved, rebuilt = state["fingerprint"], _fingerprint(system)
    if saved.shape != rebuilt.shape or (np.abs(saved - rebuilt) > 1e-7 * saved[1] + 1e-12).any():
        raise BayespatialError(
            "its formulas and data no longer give the columns that it was fitted on"
        )
    return system


def check_labels(saved: Iterable[str], rebuilt: list[str]) -> None:
    """A system's draws are read by position, which is right only under the same labels."""
    for old, new in zip_longest(map(str, saved), rebuilt):
        if old != new:
            raise BayespatialError(
                f"it holds the parameter {old!r} where its formulas now give {new!r}. Open it "
                "with the release that saved it, or fit the system again."
            )
