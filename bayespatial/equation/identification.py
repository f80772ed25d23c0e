"""Designs that leave rho or lambda unidentified."""

import numpy as np

from bayespatial.base.arrays import blocks
from bayespatial.base.errors import BayespatialError, IdentificationWarning, warn
from bayespatial.equation.spec import Spec
from bayespatial.operators.dependence.fixed import Fixed
from bayespatial.terms.design import Design
from bayespatial.terms.rank import dependent_columns


def check_dependence(spec: Spec) -> None:
    design, y, dependence = spec.design, spec.z, spec.dependence
    linear = [block for block in design.blocks if not block.is_smooth and block.copies == 1]
    fixed = {
        name: weights
        for name, role in (("rho", "lag"), ("lambda", "error"))
        if isinstance(weights := dependence.get(role), Fixed)
    }
    # W must be a multiple of I but for the columns' span, which takes few and full rows.
    size = sum(block.size for block in linear) + design.absorbed_rank
    for name, weights in fixed.items():
        links = abs(weights.matrix)
        used = min(np.count_nonzero(side @ np.ones(design.n)) for side in (links, links.T))
        if used > size and size * (weights.matrix.nnz + design.n) < design.n**2 / 2:
            continue
        columns = np.c_[Design(design.frame, linear).matrix(), y, weights.matrix @ y]
        within = design.within(columns)
        if columns.shape[1] - 1 in dependent_columns(within[r] for r in blocks(*within.shape)):
            raise BayespatialError(
                f"The design does not identify {name}: the lag of the response is an exact "
                "function of the response and the terms, as with equal groups as weights beside "
                "dummies for those groups. Remove those terms, or use weights that cut across "
                "the groups."
            )
    if len(fixed) == 2 and not design.variables:
        lag, error = (weights.matrix / weights.scale for weights in fixed.values())
        if abs(lag - error).max() < 1e-9:
            warn(
                "With one matrix for both and no regressor, the design cannot tell rho from "
                "lambda. Add a regressor, or leave out lag= or error=.",
                IdentificationWarning,
            )
