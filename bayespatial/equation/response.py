"""From the observed response and its offsets to the z that the linear model is of."""

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, listing, warn
from bayespatial.equation import separation
from bayespatial.equation.exposure import warn_of_missing_log
from bayespatial.equation.regression import check_response
from bayespatial.families.base import Family
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression
from bayespatial.terms.formula import Formula
from bayespatial.terms.frame import Frame
from bayespatial.terms.history import refuse_past


def offsets_of(formula: Formula, family: Family, frame: Frame) -> tuple[Array, Array]:
    """Inside the multiplier, and outside it."""
    none = np.broadcast_to(0.0, frame.n)
    total = frame.remember(formula.offsets, lambda: sum(map(frame.numbers, formula.offsets), none))
    return family.offsets(total)


def check_offsets(formula: Formula, design: Design, response: Expression) -> None:
    refuse_past(list(formula.offsets), response, "offset()")
    columns = {column for offset in formula.offsets for column in offset.columns}
    if set(response.columns) <= columns:
        raise BayespatialError(f"An offset holds the response, {response.label}.")
    if shared := [column for e in design.regressors for column in e.columns if column in columns]:
        warn(
            f"{listing(dict.fromkeys(shared))} stands in an offset and in a term. Its impacts and "
            "curves are those of the term, with the offset held still."
        )


def linear_response(
    formula: Formula, family: Family, design: Design, y: Array, label: str
) -> tuple[Array, Array]:
    """z, and what the terms have to explain of it, whose mean and sd scale the default priors."""
    offset, exposure = offsets_of(formula, family, design.frame)
    for sentence in family.doubts(y, label):
        warn(sentence)
    if not family.is_latent:
        return y, check_response(y - offset, f"{label} less its offset") if formula.offsets else y
    if family.needs_level and design.intercept is None and not design.absorbed:
        raise BayespatialError(
            f"With family={family.name!r} the intercept stands for the first cut point, so keep it "
            "in the formula. The summary's cut points are those of a model without one."
        )
    separation.check_absorbed(family, design, y, label)
    separation.warn_of_separation(family, design, y, label)
    mean, sd = family.moments(y, exposure)
    if exposure.any():
        warn_of_missing_log(formula, design, y, exposure)
    return family.start(y, exposure), mean - offset.mean() + sd * (y - y.mean()) / y.std()
