"""Endogenous regressors, each with a first stage whose error may move with the outcome's.

x_k = Q_k pi_k + v_k, and the outcome's innovation is sum_k control_k v_k plus noise. Each v_k
depends on those before it in the same way, so the errors may have any covariance.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayespatial.errors import BayespatialError, listing
from bayespatial.priors import POSITIVE, Parameter, Prior, Priors
from bayespatial.spec.regression import COEFFICIENT_SDS, Regression, check_response
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression
from bayespatial.terms.formula import Formula, Term, parse
from bayespatial.weights.family import Family


def _read(text: Any, data: pd.DataFrame) -> Formula:
    return parse(f"`{text}`" if text in data.columns else text, response=False)


def parse_instruments(instruments: Any, data: pd.DataFrame) -> dict[Expression, Formula]:
    if instruments is None:
        return {}
    if not isinstance(instruments, Mapping):
        raise BayespatialError('instruments= takes a dict, as in {"x": ["z1", "z2"]}.')
    out = {}
    for name, given in instruments.items():
        parts = [_read(text, data) for text in ([given] if isinstance(given, str) else given)]
        terms = [term for part in parts for term in part.terms if term]
        lagged = [term for part in parts for term in part.lagged]
        if not terms + lagged:
            raise BayespatialError(f"{name} has no instruments. Name at least one.")
        endogenous = Expression.parse(f"`{name}`" if name in data.columns else name)
        out[endogenous] = Formula(None, terms, lagged)
    return out


def holds(term: Term, columns: set[str]) -> bool:
    return bool(columns & set(Formula(None, [term], []).columns))


def exogenous_part(formula: Formula, endogenous: set[str]) -> Formula:
    terms = [term for term in formula.terms if term and not holds(term, endogenous)]
    return Formula(None, [(), *terms], [t for t in formula.lagged if not holds(t, endogenous)])


def joined(*formulas: Formula) -> Formula:
    terms = dict.fromkeys(term for formula in formulas for term in formula.terms)
    lagged = dict.fromkeys(term for formula in formulas for term in formula.lagged)
    return Formula(None, list(terms), list(lagged))


@dataclass
class FirstStage:
    expression: Expression
    excluded: Formula
    regression: Regression
    sigma: Parameter
    earlier: Parameter | None  # how its error depends on those of the stages before it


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


def first_stages(
    instruments: dict[Expression, Formula],
    formula: Formula,
    main: Regression,
    durbin: Family | None,
    priors: Priors,
) -> list[FirstStage]:
    frame = main.design.frame
    endogenous = {column for expression in instruments for column in expression.columns}
    included = exogenous_part(formula, endogenous)
    if durbin is not None and durbin.size > 1:
        included = Formula(None, included.terms, [])
    _check_order(instruments, formula, endogenous)
    stages: list[FirstStage] = []
    for k, (expression, excluded) in enumerate(instruments.items()):
        x = check_response(frame.numbers(expression), expression.label)
        design = Design(joined(included, excluded), frame.data, durbin)
        if any(block.copies > 1 for block in design.blocks):
            raise BayespatialError("W(z) as an instrument needs fixed weights: pass durbin=.")
        prefix = f"first_stage{k + 1}_"
        regression = Regression(design, x, priors, prefix=prefix, tag=f"{expression.label}: ")
        default = Prior("HalfNormal", regression.spread)
        sigma = priors._scalar(prefix + "sigma", default, regression.spread / 2, bounds=POSITIVE)
        earlier = controls(prefix, stages, regression.spread, priors)
        stages.append(FirstStage(expression, excluded, regression, sigma, earlier))
    return stages


def controls(
    prefix: str, stages: list[FirstStage], spread: float, priors: Priors
) -> Parameter | None:
    """The coefficients of one equation's error on the errors of some first stages."""
    if not stages:
        return None
    units = np.array([spread / stage.regression.spread for stage in stages])
    defaults = {
        stage.expression.label: Prior("Normal", 0, COEFFICIENT_SDS * unit)
        for stage, unit in zip(stages, units)
    }
    name, dim = prefix + "control", prefix + "endogenous"
    return priors._vector(name, dim, defaults, np.zeros(len(stages)), unit=units / 10)


def _check_order(
    instruments: dict[Expression, Formula], formula: Formula, endogenous: set[str]
) -> None:
    assert formula.response is not None
    outside: set[Any] = set()
    for expression, excluded in instruments.items():
        if used := (endogenous | set(formula.response.columns)) & set(excluded.columns):
            raise BayespatialError(
                f"The instruments of {expression.label} hold {listing(used)}, which is "
                "endogenous. Name variables that affect the response only through it."
            )
        own = {t for t in excluded.terms if t not in formula.terms}
        own |= {("W", t) for t in excluded.lagged if t not in formula.lagged}  # type: ignore[misc]
        if not own:
            raise BayespatialError(
                f"{expression.label} is not identified: all its instruments are regressors too. "
                "Name one that the formula leaves out."
            )
        outside |= own
    if len(outside) < len(instruments):
        raise BayespatialError(
            f"{listing(e.label for e in instruments)} are not identified: they need "
            f"{len(instruments)} instruments that the formula leaves out, and have {len(outside)}."
        )
