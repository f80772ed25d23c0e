"""A system's equations as the arrays that its estimators take, and their instruments' strength."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import listing
from bayespatial.equation.clusters import FEWEST_CLUSTERS
from bayespatial.estimators.error_options import ErrorOptions
from bayespatial.estimators.standard_errors import Errors
from bayespatial.estimators.strength import (
    LEANING,
    WANTED,
    WEAK_F,
    cragg_donald,
    first_stage_table,
    span,
)
from bayespatial.system.equation import Equation
from bayespatial.system.reference.kernels import Moderators
from bayespatial.system.spec import SystemSpec
from bayespatial.terms.expression import Expression
from bayespatial.terms.projection import Projection
from bayespatial.terms.rank import independent


@dataclass(frozen=True)
class Moments:
    """One equation, y = regressors @ b + error, whose error is orthogonal to the instruments.

    All three are what the `absorbed` effects leave. Any spatial lag is the last regressor.
    """

    y: Array
    regressors: Array
    instruments: Array  # the exogenous regressors among them
    absorbed: Projection | None = None

    @property
    def freedom(self) -> int:
        return len(self.y) - (self.absorbed.rank if self.absorbed else 0)

    def take(self, rows: Array) -> "Moments":
        return Moments(self.y[rows], self.regressors[rows], self.instruments[rows])


def moments_of(equation: Equation) -> Moments:
    (_, _, exogenous, excluded), design = equation.linear_form, equation.constant
    y, regressors = design.within(equation.y), design.within(design.matrix())
    return Moments(y, regressors, np.c_[exogenous, excluded], design.projection)


def system_moments(spec: SystemSpec, lags: int) -> list[Moments]:
    """With the instruments X, WX, ..., W^lags X of any spatial lag (Kelejian and Prucha 2004).

    Unless instruments are named, X holds all the system's exogenous regressors in every equation.
    """
    out, every = [], [e.exogenous_matrix(e.constant) for e in spec.equations]
    for equation, exogenous in zip(spec.equations, every):
        moments, design = moments_of(equation), equation.constant
        takes_all = not (equation.endogenous or spec.arguments["instruments"])
        columns = [np.hstack(every if takes_all else [exogenous, equation.instruments])]
        if spec.lag:
            power = columns[0][:, np.ptp(columns[0], axis=0) > 0]
            if spec.arguments.get("adjust") and not design.has_lags:
                power = design.within(power)  # levels that fe() absorbs must not return as lags
            for _ in range(lags):
                columns.append(power := spec.lag.matrix @ power)
            lagged = design.within(spec.lag.matrix @ equation.y)
            moments = replace(moments, regressors=np.c_[moments.regressors, lagged])
        more = design.within(np.hstack(columns))
        more = more[:, independent(more, moments.instruments)]
        out.append(replace(moments, instruments=np.c_[moments.instruments, more]))
    return out


def errors_of(spec: SystemSpec, options: ErrorOptions) -> Errors:
    robust, cluster = spec.arguments.get("robust", True), spec.arguments.get("cluster", [])
    return options.of_rows(spec.table, spec.rows, robust, cluster)


def first_stages(
    equations: Sequence[Equation], moments: Sequence[Moments], errors: Errors
) -> pd.DataFrame:
    """Under those errors: the rows of `strength_table`, and then those of any spatial lags."""
    tables = []
    for equation, m in zip(equations, moments):
        names, _, exogenous, _ = equation.linear_form
        is_moved = equation.endogenous_columns(design := equation.constant) & design.unpenalised
        has_lag = m.regressors.shape[1] > design.size
        if labels := [f"{equation.name}: {name}" for name in names + ["rho"] * has_lag]:
            moved, rank = np.r_[is_moved, np.ones(int(has_lag), bool)], design.absorbed_rank
            sides = m.regressors[:, moved], exogenous, m.instruments
            table = first_stage_table(*sides, labels, rank, replace(errors, absorbed=m.absorbed))
            tables.append(table.assign(is_lag=np.arange(len(labels)) >= len(names)))
    if not tables:
        return pd.DataFrame({"F": [], "is_lag": np.zeros(0, bool)})
    return pd.concat(tables).sort_values("is_lag", kind="stable")


def share_instruments(moments: Sequence[Moments]) -> bool:
    ranks = [span(m.instruments).shape[1] for m in moments]
    return min(ranks) == span(np.hstack([m.instruments for m in moments])).shape[1]


def moderators_of(
    equations: Sequence[Equation], ordered: Collection[Expression]
) -> tuple[list[Expression], Moderators]:
    """s() and te() name continuous moderators, and re() categorical ones."""
    found: dict[Expression, tuple[str, Array]] = {}
    for equation in equations:
        for block in equation.design.smooths:
            for margin in block.margins:
                category = "ordered" if margin.expression in ordered else "unordered"
                kind = category if block.function == "re" else "continuous"
                if found.get(margin.expression, ("",))[0] != "continuous":
                    found[margin.expression] = kind, margin.inputs(equation.design.frame)
    kinds, values = zip(*found.values())
    names = tuple(expression.label for expression in found)
    used = np.array([[e in equation.moderators for e in found] for equation in equations])
    return list(found), Moderators(names, kinds, np.column_stack(values).astype(float), used)


def strength_table(spec: SystemSpec) -> pd.DataFrame:
    rows, errors = {}, Errors(spec.rows.n)
    if spec.arguments.get("cluster") or spec.rows.n_units >= FEWEST_CLUSTERS:
        errors = errors_of(spec, ErrorOptions())
    for equation in (e for e in spec.equations if e.endogenous):
        names, endogenous, exogenous, excluded = equation.linear_form
        errors = replace(errors.at_least_whites(), absorbed=equation.design.projection)
        every, rank = np.c_[exogenous, excluded], equation.design.absorbed_rank
        tables = (
            first_stage_table(endogenous, exogenous, every, names, rank, e) for e in (None, errors)
        )
        joint = cragg_donald(endogenous, exogenous, excluded, rank)
        for name, *statistics in zip(names, *(table["F"] for table in tables)):
            rows[f"{equation.name}: {name}"] = [*statistics, joint, excluded.shape[1]]
    columns = ["F", "robust_F", "cragg_donald_F", "instruments"]
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=columns)


def weak_instruments(table: pd.DataFrame) -> str:
    """A sentence on the weak ones in a `strength_table`; empty if there are none."""
    weak = table[~(table[["F", "robust_F"]].min(axis=1) >= WEAK_F)]
    each = weak.iterrows()
    found = [f"{label} (F = {r.F:.3g}, robust F = {r.robust_F:.3g})" for label, r in each]
    return f"The instruments are weak for {listing(found)}; {WANTED}. {LEANING}" if found else ""
