"""Gaussian maximum likelihood for a lag, spatial errors or both (Anselin 1988, chapter 6)."""

from functools import partial

import numpy as np

from bayespatial.base.arrays import Array, Values, dense
from bayespatial.equation.spec import Spec
from bayespatial.estimators.likelihood import Maximum
from bayespatial.estimators.solution import Solution, needs
from bayespatial.estimators.strength import beyond, span
from bayespatial.gaussian.absorbed import with_absorbed
from bayespatial.gaussian.stack import Stack
from bayespatial.numerics.logdet import solver

EXPECTED_INFORMATION_UNITS, EXPECTED_INFORMATION_CELLS = 1000, 2000


def unsuitable(spec: Spec) -> str | None:
    return needs(spec, "fixed weights", "exogenous", "normal noise", "no smooths", "weighable")


def expected_covariance(spec: Spec, values: Values, adjust: bool | None = None) -> Array:
    """The inverse of the information matrix of (rho, lambda, sigma, b).

    Its traces run over the dimensions that the columns adjusted for leave (Lee and Yu 2010).
    """
    sigma, design, projection = values["sigma"][0], spec.design.matrix(), spec.design.projection
    operators, columns = [], design
    absorbed = dense(projection.columns) if projection else np.zeros((spec.n, 0))
    if spec.lag_weights:
        lag = spec.fixed_lag.matrix
        operators.append(solver(values["rho"][0] * lag)(dense(lag)))
        trend = spec.trend(with_absorbed(spec, values, drawn=False), values["coefficients"])[0]
        columns = np.c_[operators[0] @ trend, design]
    if spec.error_weights:
        links = values["lambda"][0] * spec.error_weights.matrix
        columns, absorbed = columns - links @ columns, absorbed - links @ absorbed
        operators = [solver(links.T)((g - links @ g).T).T for g in operators]
        operators.append(solver(links)(dense(spec.error_weights.matrix)))
    absorbed = span(absorbed)
    columns, k = beyond(absorbed, columns), len(operators)
    taken = absorbed[:, : 0 if adjust is False else None]
    taken = np.c_[taken, span(columns[:, bool(spec.lag_weights) :])] if adjust else taken
    information = np.zeros((k + 1 + design.shape[1],) * 2)
    in_mean = np.r_[[0] * bool(spec.lag_weights), k + 1 : len(information)].astype(int)
    information[np.ix_(in_mean, in_mean)] = columns.T @ columns / sigma**2
    for i, first in enumerate(beyond(taken, operator) for operator in operators):
        both = first.T + beyond(taken, first.T).T
        information[i, :k] += [(both * second).sum() for second in operators]
        information[i, k] = information[k, i] = 2 * first.trace() / sigma
    information[k, k] = 2 * (spec.n - taken.shape[1]) / sigma**2
    scale = np.outer(*[information.diagonal() ** -0.5] * 2)
    return np.linalg.inv((information + information.T) / 2 * scale) * scale


def estimate(spec: Spec, stack: Stack, adjust: bool | None = None) -> Solution:
    maximum = Maximum(spec, stack, False, adjust)
    most = EXPECTED_INFORMATION_CELLS if spec.rows.is_panel else EXPECTED_INFORMATION_UNITS
    if spec.n > most or spec.main.tau or spec.noise.case_weights:
        return maximum.solution(
            maximum.observed_covariance, {"standard errors": "observed information"}
        )
    expected = partial(expected_covariance, spec, adjust=maximum.adjust)
    return maximum.solution(expected, {"standard errors": "expected information"})
