"""What least squares and 2SLS share: the solution of an estimate that is linear in y."""

import numpy as np
from scipy.linalg import block_diag

from bayespatial.base.arrays import Array
from bayespatial.equation.spec import Spec
from bayespatial.estimators.solution import Solution, normal_solution
from bayespatial.estimators.standard_errors import Errors
from bayespatial.gaussian.covariance import homoskedastic


def linear_solution(
    spec: Spec, errors: Errors, regressors: Array, fitted: Array, y: Array, df: int
) -> tuple[Solution, Array]:
    """With the residuals. `fitted` is what instruments fit of the regressors, any lag first."""
    basis, triangle = np.linalg.qr(fitted)
    influence = np.linalg.solve(triangle, basis.T)
    residuals, lags = y - regressors @ (b := influence @ y), len(spec.lag.factors)
    variance = (sse := float(residuals @ residuals)) / df
    of_b = (homoskedastic(influence, variance),) * 2
    if errors.is_robust and len(b):
        of_b = errors.covariances(influence, residuals, basis)
    point = {"sigma": np.sqrt([variance]), **({"rho": b[:1]} if lags else {})}
    point["coefficients"], facts = b[None, lags:], {"intervals": errors.description}
    usual, calibrated = (block_diag(variance / (2 * df), part) for part in of_b)
    return normal_solution(spec, point, usual, facts, {"sse": sse}, calibrated), residuals
