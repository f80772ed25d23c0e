"""Endogenous regressors, each with a first stage whose error may move with the outcome's.

x_k = Q pi_k + v_k, and the outcome's innovation is sum_k control_k v_k plus noise. Each v_k
depends on those before it in the same way, so the errors may have any covariance. As in 2SLS, Q
holds the exogenous terms and every instrument: one left out of a stage would hide in its error.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from bayespatial.base.arrays import ALL, Array, Positions, Values, blocks
from bayespatial.base.errors import BayespatialError, count, listing
from bayespatial.equation import row_sums
from bayespatial.equation.regression import COEFFICIENT_SDS, Regression, check_response
from bayespatial.priors.chooser import PriorChooser
from bayespatial.priors.parameter import POSITIVE, Parameter
from bayespatial.priors.prior import Prior
from bayespatial.tables.names import has_column
from bayespatial.terms.design import Design, is_absorbed
from bayespatial.terms.expression import Expression
from bayespatial.terms.formula import Formula, Term, parse
from bayespatial.terms.frame import Frame
from bayespatial.terms.history import holds_past
from bayespatial.terms.rank import dependent_columns

Instruments: TypeAlias = Mapping[str, str | Iterable[str]]
_USAGE = (
    "instruments= takes a dict that maps each endogenous regressor to a list of names, as in "
    '{"x": ["z1", "z2"]}.'
)


def instrument_lists(instruments: Instruments | None) -> dict[str, list[str]]:
    """instruments= as plain data."""
    if not isinstance(instruments, Mapping | None):
        raise BayespatialError(_USAGE)
    out = {}
    for name, given in (instruments or {}).items():
        out[name] = [given] if isinstance(given, str) or not np.iterable(given) else list(given)
        if not all(isinstance(text, str) for text in [name, *out[name]]):
            raise BayespatialError(_USAGE)
    return out


def variable_named(text: str, data: pd.DataFrame) -> Expression:
    """A column's name needs no backticks here."""
    return Expression.of_column(text) if has_column(data, text) else Expression.parse(text)


def instrument_terms(name: str, texts: list[str], data: pd.DataFrame) -> Formula:
    """The excluded instruments of one regressor."""
    names = [text for text in texts if has_column(data, text)]
    columns = {t: Formula(None, [(Expression.of_column(t),)], []) for t in names}
    parts = [columns.get(text) or parse(text, response=False) for text in texts]
    whole = joined(*parts)
    if not any(whole.terms + whole.lagged):
        raise BayespatialError(f"{name} has no instruments. {_USAGE}")
    return as_instruments(whole)


def as_instruments(formula: Formula) -> Formula:
    """Without an intercept. A first stage absorbs the outcome's groups, and no others."""
    if absorbed := [term[0].label for term in formula.terms if is_absorbed(term)]:
        raise BayespatialError(
            f"{absorbed[0]} cannot be an instrument. Write C() in its place if the groups are "
            "excluded from the outcome's equation, or else move it to the model's formula."
        )
    return Formula(None, list(filter(None, formula.terms)), formula.lagged)


def holds(term: Term, columns: set[str]) -> bool:
    return bool(columns & set(Formula(None, [term], []).columns))


def exogenous_part(
    formula: Formula, endogenous: set[str], varying: Formula | None = None
) -> Formula:
    """The terms that hold no endogenous column. `varying` adds its terms to the intercept."""

    def is_exogenous(term: Term) -> bool:
        is_past = formula.response and any(holds_past(e, formula.response) for e in term)
        return not (is_past or holds(term, endogenous))

    every = joined(formula, varying) if varying else formula
    terms = [term for term in every.terms if term and is_exogenous(term)]
    return Formula(None, [(), *terms], list(filter(is_exogenous, every.lagged)))


def joined(*formulas: Formula) -> Formula:
    terms = dict.fromkeys(term for formula in formulas for term in formula.terms)
    lagged = dict.fromkeys(term for formula in formulas for term in formula.lagged)
    return Formula(None, list(terms), list(lagged))


@dataclass
class FirstStage:
    expression: Expression
    regression: Regression
    sigma: Parameter
    earlier: Parameter | None  # how its error depends on those of the stages before it

    @cached_property
    def _group_means(self) -> Array:
        """The fe() terms' fit to each column and, last, to the regressor."""
        design = self.regression.design
        assert design.absorbed is not None
        projection, columns = (
            design.absorbed.projection,
            np.c_[design.matrix(), self.regression.response],
        )
        return projection.normalised(projection.coefficients(columns).T).T

    def columns(self, rows: Positions = ALL, frame: Frame | None = None) -> Array:
        """Its columns and then the regressor, within the groups of any fe() terms."""
        design = self.regression.design
        frame = frame or design.frame
        out = design.matrix(rows) if frame is design.frame else design.columns(frame, rows)
        out = np.c_[out, frame.numbers(self.expression)[rows]]
        if design.absorbed:
            out -= design.absorbed.columns(frame)[rows] @ self._group_means
        return out


def resolve_endogenous(
    instruments: dict[Expression, Formula], design: Design
) -> dict[Expression, Formula]:
    """A column that enters as log(x) has the first stage of log(x)."""
    variables = [v for v in design.variables.values() if isinstance(v, Expression)]
    out = {}
    for named, excluded in instruments.items():
        holding = [v for v in variables if set(named.columns) & set(v.columns)]
        if not holding:
            raise BayespatialError(
                f"{named.label} has instruments, but is not a numeric regressor of the formula."
            )
        alone = named.column is not None and holding[0].columns == named.columns
        out[holding[0] if alone else named] = excluded
    return out


def excluded_columns(first: Design, main: Design) -> Array:
    """Which columns of a first stage the outcome's equation lacks, by name and in substance."""
    labels = {"Intercept", *(block.label for block in main.blocks)}
    named = np.array([b.label not in labels for b in first.blocks for _ in range(b.size)], bool)
    # z is no instrument beside s(z), which holds the straight line under another name.
    suspects = np.flatnonzero(named & first.unpenalised)
    parts: Iterable[Array] = (
        np.c_[main.regressor_columns(rows), first.matrix(rows)[:, suspects]]
        for rows in blocks(main.n, main.ungrouped.size + first.size)
    )
    parts = [main.within(np.vstack(list(parts)))] if main.absorbed else parts
    pieces = (np.c_[np.ones(len(part)), part] for part in parts)
    start = 1 + main.regressor_columns(slice(1)).shape[1]
    named[[suspects[j - start] for j in dependent_columns(pieces) if j >= start]] = False
    return named


def check_order(names: list[str], excluded: Array) -> None:
    if excluded.sum() < len(names):
        raise BayespatialError(
            f"The model is not identified: for {listing(names)} it needs at least "
            f"{count(len(names), 'instrument')} that the formula leaves out, and it has "
            f"{excluded.sum()}. Name more, and not variables that are regressors too."
        )


def columns_of(instruments: Mapping[Expression, Formula]) -> set[str]:
    """The endogenous ones."""
    return {column for expression in instruments for column in expression.columns}


def first_design(
    instruments: dict[Expression, Formula], formula: Formula, varying: Formula | None, main: Design
) -> Design | None:
    """That of every first stage."""
    if not instruments:
        return None
    durbin, endogenous = main.frame.durbin, columns_of(instruments)
    included = exogenous_part(formula, endogenous, varying)
    if durbin is not None and durbin.size > 1:
        included = Formula(None, included.terms, [])
    _check_exogenous(instruments, formula, endogenous)
    terms = joined(included, *instruments.values())
    design = Design.of(terms, main.frame.data, durbin, absorbing=True, sizes=main.sizes)
    if any(block.copies > 1 for block in design.blocks):
        raise BayespatialError("W(z) as an instrument needs fixed weights: pass durbin=.")
    return design


def first_stages(
    instruments: dict[Expression, Formula], design: Design, main: Design, priors: PriorChooser
) -> list[FirstStage]:
    design = row_sums.shared(design, main)
    check_order([e.label for e in instruments], excluded_columns(design, main))
    stages: list[FirstStage] = []
    for k, expression in enumerate(instruments):
        x = check_response(main.frame.numbers(expression), expression.label)
        prefix = _prefix(k)
        spread = float(design.within(x).std() or x.std())
        regression = Regression(design, x, spread, priors, None, prefix, f"{expression.label}: ")
        default = Prior("HalfNormal", regression.spread)
        sigma = priors.scalar(prefix + "sigma", default, regression.spread / 2, bounds=POSITIVE)
        earlier = controls(prefix, stages, regression.spread, priors)
        stages.append(FirstStage(expression, regression, sigma, earlier))
    return stages


def controls(
    prefix: str, stages: list[FirstStage], spread: float, priors: PriorChooser
) -> Parameter | None:
    """The coefficients of one equation's error on the errors of some first stages."""
    if not stages:
        return None
    units = np.array([spread / stage.regression.spread for stage in stages])
    labels = [stage.expression.label for stage in stages]
    defaults = {x: Prior("Normal", 0, COEFFICIENT_SDS * unit) for x, unit in zip(labels, units)}
    name, dim = prefix + "control", prefix + "endogenous"
    return priors.vector(name, dim, defaults, np.zeros(len(stages)), unit=units / 10)


def error_variance(values: Values) -> Array:
    """Of the outcome's innovation in each draw, with the part that the controls predict."""
    out = values["sigma"] ** 2
    if "control" not in values:
        return out
    weights = values["control"].copy()
    for k in reversed(range(weights.shape[1])):
        out = out + (weights[:, k] * values[_prefix(k) + "sigma"]) ** 2
        if k:
            weights[:, :k] += weights[:, [k]] * values[_prefix(k) + "control"]
    return out


def _prefix(stage: int) -> str:
    return f"first_stage{stage + 1}_"


def _check_exogenous(
    instruments: dict[Expression, Formula], formula: Formula, endogenous: set[str]
) -> None:
    assert formula.response is not None
    for expression, excluded in instruments.items():
        if used := (endogenous | set(formula.response.columns)) & set(excluded.columns):
            raise BayespatialError(
                f"The instruments of {expression.label} hold {listing(sorted(used))}, which is "
                "endogenous. Name variables that affect the response only through it."
            )
