"""Gaussian maximum likelihood for a lag, spatial errors or both (Anselin 1988, chapter 6)."""

import numpy as np

from bayespatial.base.arrays import Array, Values, dense
from bayespatial.equation.spec import Spec
from bayespatial.likelihood.stack import Stack
from bayespatial.reference.profile import criteria
from bayespatial.reference.reml import profiled
from bayespatial.reference.solution import Solution, needs, normal_solution
from bayespatial.weights.logdet import solver

EXPECTED_INFORMATION_UNITS = 1000


def unsuitable(spec: Spec) -> str | None:
    return needs(spec, "fixed weights", "exogenous", "normal noise", "parametric")


def expected_covariance(spec: Spec, values: Values) -> Array:
    """The inverse of the information matrix of (rho, lambda, sigma, b)."""
    n, sigma, design = spec.n, values["sigma"][0], spec.design.matrix()
    operators, columns = [], design
    if spec.lag:
        lag = spec.fixed_lag.matrix
        operators.append(solver(values["rho"][0] * lag)(dense(lag)))
        columns = np.c_[operators[0] @ (design @ values["coefficients"][0]), design]
    if spec.error:
        links = values["lambda"][0] * spec.error.matrix
        columns = columns - links @ columns
        operators = [solver(links.T)((g - links @ g).T).T for g in operators]
        operators.append(solver(links)(dense(spec.error.matrix)))
    k = len(operators)
    information = np.zeros((k + 1 + design.shape[1],) * 2)
    in_mean = np.r_[[0] * bool(spec.lag), k + 1 : len(information)].astype(int)
    information[np.ix_(in_mean, in_mean)] = columns.T @ columns / sigma**2
    for i, first in enumerate(operators):
        information[i, :k] += [(first * (second + second.T)).sum() for second in operators]
        information[i, k] = information[k, i] = 2 * first.trace() / sigma
    information[k, k] = 2 * n / sigma**2
    scale = np.outer(*[information.diagonal() ** -0.5] * 2)
    return np.linalg.inv(information * scale) * scale


def estimate(spec: Spec, stack: Stack) -> Solution:
    values, covariance, fit = profiled(spec, stack, restricted=False)
    expected = spec.n <= EXPECTED_INFORMATION_UNITS
    if expected:
        covariance = expected_covariance(spec, values)
    facts = {"standard errors": f"{'expected' if expected else 'observed'} information"}
    return normal_solution(spec, values, covariance, facts, criteria(fit, spec.n))
