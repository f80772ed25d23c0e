"""From a system's equations to the arrays that its reference estimators take."""

from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from bayespatial.dependence.links import Equation
from bayespatial.errors import BayespatialError, listing
from bayespatial.reference.instrument_strength import strength
from bayespatial.reference.kernels import Moderators
from bayespatial.reference.three_stage import Moments, orthonormal
from bayespatial.terms.expression import Expression
from bayespatial.terms.smooth import Smooth


def moments_of(equation: Equation, method: str) -> Moments:
    smooths = [block.label for block in equation.constant.blocks if block.is_smooth]
    if smooths:
        raise BayespatialError(
            f"{method!r} takes linear formulas, and equation {equation.name!r} holds "
            f"{listing(smooths)}. Use sample(); or move the moderators to varying=, and use "
            '"local_gmm" or "local_gmm_gls".'
        )
    _, _, exogenous, excluded = equation.linear_form
    return Moments(equation.y, equation.constant.matrix(), np.c_[exogenous, excluded])


def share_instruments(moments: Sequence[Moments]) -> bool:
    ranks = [orthonormal(m.instruments).shape[1] for m in moments]
    return min(ranks) == orthonormal(np.hstack([m.instruments for m in moments])).shape[1]


def moderators_of(
    equations: Sequence[Equation], ordered: Collection[Expression]
) -> tuple[list[Expression], Moderators]:
    """s() and te() name continuous moderators, and re() categorical ones."""
    found = {}
    for equation in equations:
        for block in (b for b in equation.design.blocks if isinstance(b, Smooth)):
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
        classical, robust, joint = strength(endogenous, exogenous, excluded)
        for name, *own in zip(names, classical, robust):
            rows[f"{equation.name}: {name}"] = [*own, joint, excluded.shape[1]]
    columns = ["F", "robust_F", "cragg_donald_F", "instruments"]
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=columns)
