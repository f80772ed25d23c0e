"""Gaussian maximum likelihood for a lag, spatial errors or both (Anselin 1988, chapter 6)."""

import numpy as np

from bayespatial.base.arrays import Array, Values, dense
from bayespatial.equation.spec import Spec
from bayespatial.estimators.adjustment import Adjust
from bayespatial.estimators.error_options import ErrorOptions
from bayespatial.estimators.likelihood import Maximum, maximised
from bayespatial.estimators.solution import Solution
from bayespatial.estimators.strength import beyond, span
from bayespatial.gaussian.absorbed import with_absorbed
from bayespatial.gaussian.stack import Stack
from bayespatial.numerics.logdet import solver

EXPECTED_INFORMATION_UNITS, EXPECTED_INFORMATION_CELLS = 1000, 2000


def expected_covariance(spec: Spec, values: Values, adjust: bool | None = None) -> Array:
    """The inverse of the information matrix of (rho, the filter's coefficients, sigma, b).

    Its traces run over the dimensions that the columns adjusted for leave (Lee and Yu 2010).
    """
    sigma, design, projection = values["sigma"][0], spec.design.matrix(), spec.design.projection
    absorbed = dense(projection.columns) if projection else np.zeros((spec.n, 0))
    F, operators, columns = spec.filter.matrix(values), [], design
    of_filter = solver(spec.filter.links(spec.filter.theta(values)[0]).T)
    for lag in spec.lag.factors:
        inverse = lag.inverse(values)(np.eye(spec.n), False)
        multipliers = [derivative @ inverse for derivative in lag.derivatives(values)]
        trend = spec.trend(with_absorbed(spec, values, drawn=False), values["coefficients"])[0]
        operators += [of_filter((F @ multiplier).T).T for multiplier in multipliers]
        columns = np.column_stack([*(multiplier @ trend for multiplier in multipliers), design])
    lagged = len(operators)
    for factor in spec.filter.factors:
        operators.append(of_filter(dense(spec.filter.derivative(values, factor.name)).T).T)
    columns, absorbed = F @ columns, F @ absorbed
    absorbed = span(absorbed)
    columns, k = beyond(absorbed, columns), len(operators)
    taken = absorbed[:, : 0 if adjust is False else None]
    taken = np.c_[taken, span(columns[:, lagged:])] if adjust else taken
    information = np.zeros((k + 1 + design.shape[1],) * 2)
    in_mean = np.r_[:lagged, k + 1 : len(information)].astype(int)
    information[np.ix_(in_mean, in_mean)] = columns.T @ columns / sigma**2
    for i, first in enumerate(beyond(taken, operator) for operator in operators):
        inside = beyond(taken, first.T)  # the filter's likelihood is restricted, the lag's adjusted
        both = (first.T if i < lagged else inside) + inside.T
        information[i, :k] += [(both * second).sum() for second in operators]
        information[i, k] = information[k, i] = 2 * first.trace() / sigma
    information[k, k] = 2 * (spec.n - taken.shape[1]) / sigma**2
    scale = np.outer(*[information.diagonal() ** -0.5] * 2)
    return np.linalg.inv((information + information.T) / 2 * scale) * scale


def estimate(spec: Spec, stack: Stack, options: ErrorOptions, adjust: Adjust = None) -> Solution:
    most = EXPECTED_INFORMATION_CELLS if spec.rows.is_panel else EXPECTED_INFORMATION_UNITS
    is_observed = spec.n > most or spec.main.tau or spec.noise.case_weights or spec.unseen

    def covariance_at(maximum: Maximum, values: Values) -> Array:
        if is_observed:
            return maximum.observed_covariance(values)
        return expected_covariance(spec, values, maximum.adjust)

    solution = maximised(spec, stack, False, adjust, errors := options.of(spec), covariance_at)
    if not errors.is_robust:
        solution.facts["standard errors"] = (
            f"{'observed' if is_observed else 'expected'} information"
        )
    return solution
