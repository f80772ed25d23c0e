"""Restricted maximum likelihood for smooths, a lag and spatial errors (Basile et al., 3.1-3.2)."""

from bayespatial.equation.spec import Spec
from bayespatial.estimators.likelihood import Maximum
from bayespatial.estimators.solution import Solution
from bayespatial.gaussian.stack import Stack


def estimate(spec: Spec, stack: Stack, adjust: bool | None = None) -> Solution:
    maximum = Maximum(spec, stack, True, adjust)
    return maximum.solution(maximum.observed_covariance, {})
