"""Weights whose ids are the areas of a car() term. They keep the areas that have no row."""

from collections.abc import Mapping, Sequence

import pandas as pd

from bayespatial.equation.binding import Sources, Whole
from bayespatial.operators.dependence.base import durbin_of
from bayespatial.operators.dependence.fixed import Fixed
from bayespatial.tables.ids import positions
from bayespatial.terms.car import Areas
from bayespatial.terms.design import is_car
from bayespatial.terms.expression import Expression
from bayespatial.terms.formula import Formula
from bayespatial.weights.weights import Weights


def _labels(formula: Formula, data: pd.DataFrame) -> dict[Expression, pd.Index]:
    """Each row's area, for the car() terms that name a column."""
    calls = (term[0] for term in formula.terms if is_car(term) and term[0].arguments)
    return {c: pd.Index(data[name]) for c in calls if (name := c.arguments[0].column) is not None}


def _covers(ids: pd.Index, labels: pd.Index) -> bool:
    return bool((positions(labels.unique(), ids) >= 0).all())


def _has_lags(formulas: Sequence[Formula]) -> bool:
    inner = (e for formula in formulas for factor in formula.factors for e in factor.walk())
    return any(formula.lagged for formula in formulas) or any(e.function == "W" for e in inner)


def are_only_a_map(whole: Whole, formulas: Sequence[Formula]) -> bool:
    """Whether car() alone reads the weights. Then no row acts on another, so none is missed."""
    has_car = any(map(is_car, formulas[0].terms))
    return has_car and set(whole) == {"durbin"} and not _has_lags(formulas)


def of_groups(sources: Sources, formulas: Sequence[Formula], data: pd.DataFrame) -> Fixed | None:
    """durbin=, if its ids are those of groups above the units, and no W() term needs it."""
    if _has_lags(formulas):
        return None
    weights, terms = sources.get("durbin"), _labels(formulas[0], data).values()
    if not (terms and isinstance(weights, Weights) and weights.has_ids):
        return None
    units = data.index if isinstance(weights.ids[0], tuple) else data.index.get_level_values(0)
    is_above = not _covers(weights.ids, units) and all(_covers(weights.ids, t) for t in terms)
    return Fixed(weights) if is_above else None


def areas_of(
    formula: Formula, data: pd.DataFrame, whole: Whole, groups: Fixed | None
) -> Mapping[Expression, Areas]:
    """For each car() term whose areas are the ids of some weights."""
    weights = groups or durbin_of(whole)  # type: ignore[arg-type]
    if not isinstance(weights, Fixed):
        return {}
    terms = _labels(formula, data).items()
    areas = Areas(weights.ids, weights.matrix)
    return {call: areas for call, labels in terms if groups or labels.equals(data.index)}
