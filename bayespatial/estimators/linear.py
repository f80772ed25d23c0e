"""What least squares and 2SLS share: the solution of an estimate that is linear in y."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from bayespatial.base.arrays import Array
from bayespatial.equation.spec import Spec
from bayespatial.estimators.solution import Solution, normal_solution
from bayespatial.estimators.standard_errors import Errors
from bayespatial.gaussian.covariance import homoskedastic
from bayespatial.priors.parameter import Layout
from bayespatial.terms.design import Design


class Weighted:
    """Takes columns to what weighted least squares on any fe() terms leaves, times the `roots`."""

    def __init__(self, design: Design, roots: Array, errors: Errors) -> None:
        self._design, self._roots = design, roots
        projection = design.projection
        self._projection = projection.times(roots) if projection and len(roots) > 1 else None
        self.errors = replace(errors, absorbed=self._projection) if self._projection else errors

    def __call__(self, columns: Array) -> Array:
        left = (self._roots * self._design.within(columns).T).T
        return self._projection.within(left) if self._projection else left


def linear_solution(
    spec: Spec, errors: Errors, regressors: Array, fitted: Array, y: Array, df: int
) -> tuple[Solution, Array]:
    """With the residuals. `fitted` is what instruments fit of the regressors, any lag first."""
    basis, triangle = np.linalg.qr(fitted)
    influence = np.linalg.solve(triangle, basis.T)
    residuals, lags = y - regressors @ (b := influence @ y), spec.lagged_y.shape[1]
    variance = (sse := float(residuals @ residuals)) / df
    of_b = (homoskedastic(influence, variance),) * 2
    if errors.is_robust and len(b):
        of_b = errors.covariances(influence, residuals, basis)
    point = {"sigma": np.sqrt([variance]), **Layout(list(spec.lag.parameters)).split(b[None])}
    point["coefficients"], facts = b[None, lags:], {"intervals": errors.description}
    usual, calibrated = (block_diag(variance / (2 * df), part) for part in of_b)
    return normal_solution(spec, point, usual, facts, {"sse": sse}, calibrated), residuals
