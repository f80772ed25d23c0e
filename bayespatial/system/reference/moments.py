"""A system's equations as the arrays that its estimators take, and their instruments' strength."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, listing
from bayespatial.estimators.error_options import ErrorOptions
from bayespatial.estimators.standard_errors import Errors
from bayespatial.estimators.strength import (
    LEANING,
    WANTED,
    WEAK_F,
    first_stage_table,
    robust_and_joint,
    span,
)
from bayespatial.system.equation import Equation
from bayespatial.system.reference.kernels import Moderators
from bayespatial.system.spec import SystemSpec
from bayespatial.terms.expression import Expression
from bayespatial.terms.rows import Rows


@dataclass(frozen=True)
class Moments:
    """One equation, y = regressors @ b + error, whose error is orthogonal to the instruments."""

    y: Array
    regressors: Array
    instruments: Array  # the exogenous regressors among them

    def take(self, rows: Array) -> "Moments":
        return Moments(self.y[rows], self.regressors[rows], self.instruments[rows])


def moments_of(equation: Equation, method: str) -> Moments:
    smooths = [block.label for block in equation.constant.blocks if block.is_smooth]
    if smooths:
        raise BayespatialError(
            f"{method!r} takes linear formulas, and equation {equation.name!r} holds "
            f"{listing(smooths)}. Use sample(); or move the moderators to varying=, and use "
            '"local_gmm" or "local_gmm_gls".'
        )
    if equation.design.absorbed:
        raise BayespatialError(f"{method!r} takes no fe().")
    _, _, exogenous, excluded = equation.linear_form
    return Moments(equation.y, equation.constant.matrix(), np.c_[exogenous, excluded])


def errors_of(spec: SystemSpec, options: ErrorOptions) -> Errors:
    if spec.lag:
        raise BayespatialError("These estimators take no lag=.")
    if options.covariance == "driscoll-kraay":
        raise BayespatialError(
            "A System has no periods, so it cannot have covariance='driscoll-kraay'. Name the "
            "columns of the units and the periods as cluster=."
        )
    return options.of_rows(spec.table, Rows.of_units(spec.data.index))


def first_stage_fs(equations: Sequence[Equation], errors: Errors) -> list[float]:
    """Under those errors, for the rows of `strength_table`."""
    out = []
    for equation in (e for e in equations if e.endogenous):
        names, endogenous, exogenous, excluded = equation.linear_form
        every = np.c_[exogenous, excluded]
        out += first_stage_table(endogenous, exogenous, every, names, 0, errors)["F"].tolist()
    return out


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
    if not found:
        raise BayespatialError(
            'Local GMM needs moderators, as in varying="s(z) + re(group)". With constant '
            'coefficients, use "2sls" or "3sls".'
        )
    kinds, values = zip(*found.values())
    names = tuple(expression.label for expression in found)
    return list(found), Moderators(names, kinds, np.column_stack(values).astype(float))


def strength_table(equations: Sequence[Equation]) -> pd.DataFrame:
    rows = {}
    for equation in (e for e in equations if e.endogenous):
        names, endogenous, exogenous, excluded = equation.linear_form
        classical = first_stage_table(endogenous, exogenous, np.c_[exogenous, excluded], names)["F"]
        robust, joint = robust_and_joint(endogenous, exogenous, excluded)
        for name, *own in zip(names, classical, robust):
            rows[f"{equation.name}: {name}"] = [*own, joint, excluded.shape[1]]
    columns = ["F", "robust_F", "cragg_donald_F", "instruments"]
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=columns)


def weak_instruments(table: pd.DataFrame) -> str:
    """A sentence on the weak ones in a `strength_table`; empty if there are none."""
    weak = table[~(table[["F", "robust_F"]].min(axis=1) >= WEAK_F)]
    each = weak.iterrows()
    found = [f"{label} (F = {r.F:.3g}, robust F = {r.robust_F:.3g})" for label, r in each]
    return f"The instruments are weak for {listing(found)}; {WANTED}. {LEANING}" if found else ""
