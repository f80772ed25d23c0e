"""Restricted maximum likelihood for smooths, a lag and spatial errors (Basile et al., 3.1-3.2)."""

import numpy as np

from bayespatial.equation.spec import Spec
from bayespatial.likelihood.stack import Stack
from bayespatial.reference.likelihood import Maximum
from bayespatial.reference.solution import Solution, needs


def unsuitable(spec: Spec) -> str | None:
    return needs(spec, "fixed weights", "exogenous", "normal noise")


def estimate(spec: Spec, stack: Stack, adjust: bool | None = None) -> Solution:
    maximum = Maximum(spec, stack, True, adjust)
    solution = maximum.solution(maximum.covariance, {})
    values = solution.point
    if "tau" in values and solution.sd:
        # The likelihood is flat in log tau as tau goes to 0, so there it gives no standard error.
        at_zero = solution.sd["tau"] > 20 * values["tau"]
        values["tau"][at_zero], solution.sd["tau"][at_zero] = 0.0, np.nan
    return solution
