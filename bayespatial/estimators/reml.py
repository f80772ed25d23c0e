"""Restricted maximum likelihood for smooths, a lag and spatial errors (Basile et al., 3.1-3.2)."""

from bayespatial.equation.spec import Spec
from bayespatial.estimators.adjustment import Adjust
from bayespatial.estimators.error_options import ErrorOptions
from bayespatial.estimators.likelihood import Maximum, maximised
from bayespatial.estimators.solution import Solution
from bayespatial.gaussian.stack import Stack


def estimate(spec: Spec, stack: Stack, options: ErrorOptions, adjust: Adjust = None) -> Solution:
    return maximised(spec, stack, True, adjust, options.of(spec), Maximum.observed_covariance)
