"""Two- and three-stage least squares for a system with constant coefficients."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag

from bayespatial.base.arrays import Array
from bayespatial.base.checks import check_choice
from bayespatial.base.encoding import State
from bayespatial.base.errors import IdentificationWarning, warn
from bayespatial.estimators.error_options import ErrorOptions
from bayespatial.estimators.strength import span
from bayespatial.gaussian.covariance import (
    inverse,
    mapped,
    normal_draws,
)
from bayespatial.system.equation import check_independent
from bayespatial.system.reference.moments import (
    Moments,
    errors_of,
    first_stage_fs,
    moments_of,
    share_instruments,
)
from bayespatial.system.spec import SystemSpec

_SIMULATED = 2000  # draws from the estimates' normal distribution, for impacts


def residuals(equations: Sequence[Moments], coefficients: Array) -> Array:
    """One column an equation, from the stacked coefficients."""
    edges = np.cumsum([e.regressors.shape[1] for e in equations])[:-1]
    pieces = zip(equations, np.split(coefficients, edges))
    return np.column_stack([e.y - e.regressors @ b for e, b in pieces])


def stacked_least_squares(
    equations: Sequence[Moments], form: str = "2sls"
) -> tuple[Array, Array, Array]:
    """The stacked coefficients, the influence of y on them, and their classical covariance.

    Every form solves H'(y - X b) = 0 (Wooldridge, Econometric Analysis of Cross Section and Panel
    Data, section 8.3). With X^ the regressors projected on their own equation's instruments Z,
    and O the covariance of the 2SLS errors, Sigma kron I:

    - "2sls": H = X^.
    - "3sls": H = O^-1 X^, with X^ in place of X (Zellner and Theil 1962). It is consistent when
      all equations share their instruments.
    - "gmm": H = Z (Z' O Z)^-1 Z' X. It equals "3sls" then, and is consistent otherwise too.
    """
    n, size = len(equations[0].y), len(equations)
    # Orthonormal regressors and standardised responses, so that no unit or origin costs accuracy.
    factors = [np.linalg.qr(e.regressors) for e in equations]
    units = np.array([e.y.std() or 1.0 for e in equations])
    back = block_diag(*(unit * np.linalg.inv(qr.R) for unit, qr in zip(units, factors)))
    bases = block_diag(*(span(e.instruments) for e in equations))
    y = np.concatenate([e.y / unit for e, unit in zip(equations, units)])
    X = block_diag(*(qr.Q for qr in factors))
    H = projected = bases @ (bases.T @ X)
    coefficients = np.linalg.lstsq(projected, y)[0]
    errors = (y - X @ coefficients).reshape(size, n)
    sigma = errors @ errors.T / n

    def across(matrix: Array, stacked: Array) -> Array:
        return (matrix @ stacked.reshape(size, -1)).reshape(stacked.shape)

    if form == "3sls":
        H = across(np.linalg.inv(sigma), projected)
    elif form == "gmm":
        H = bases @ np.linalg.solve(bases.T @ across(sigma, bases), bases.T @ X)
    curvature = H.T @ (projected if form == "3sls" else X)
    bread = inverse(curvature)
    if form != "2sls":
        coefficients = bread @ (H.T @ y)
    classical = mapped(bread, H.T @ across(sigma, H))
    return back @ coefficients, back @ bread @ H.T / np.repeat(units, n), mapped(back, classical)


class ConstantSolution:
    """`state` is what a saved fit holds, from which the rest follows."""

    def __init__(self, spec: SystemSpec, method: str, state: State) -> None:
        self.state, self.moments = state, [moments_of(e, method) for e in spec.equations]

    @cached_property
    def draws(self) -> list[Array]:
        """The estimate, then normal draws that have exactly the covariance of its intervals."""
        estimate = self.state["coefficients"]
        covariance = self.state["calibrated" if "calibrated" in self.state else "covariance"]
        draws = normal_draws(estimate, covariance, max(_SIMULATED, 2 * len(estimate)), False)
        edges = np.cumsum([m.regressors.shape[1] for m in self.moments])[:-1]
        return np.split(np.vstack([estimate, draws]), edges, axis=1)

    def errors(self) -> Array:
        return residuals(self.moments, self.state["coefficients"])

    def predictor(self) -> Callable[[Array, Array], Array]:
        """From some rows, the responses at others."""
        return partial(_predict, self.moments, self.state["form"])


def _predict(moments: list[Moments], form: str, train: Array, test: Array) -> Array:
    held_out = [m.take(test) for m in moments]
    y = np.column_stack([m.y for m in held_out])
    if not all(m.regressors[train].any(axis=0).all() for m in moments):
        return y * np.nan
    try:
        coefficients = stacked_least_squares([m.take(train) for m in moments], form)[0]
        return y - residuals(held_out, coefficients)
    except np.linalg.LinAlgError:
        return y * np.nan


def without_rounding(spec: SystemSpec, errors: Array) -> Array:
    """With zeros for the errors of an equation that fits exactly."""
    sizes = np.array([equation.y.std() for equation in spec.equations])
    is_exact = errors.std(axis=0) < 1e-9 * sizes
    return errors * ~is_exact


def check_errors(spec: SystemSpec, errors: Array) -> None:
    """Weighting across equations needs their covariance to have an inverse."""
    names = [equation.name for equation in spec.equations]
    check_independent(names, without_rounding(spec, errors))


def least_squares(
    method: str,
    spec: SystemSpec,
    options: ErrorOptions,
    form: str | None = None,
) -> ConstantSolution:
    errors = errors_of(spec, options)
    check_choice("form", form, [None, "gmm"] if method == "3sls" else [None])
    moments = [moments_of(equation, method) for equation in spec.equations]
    facts = {"intervals": errors.description}
    if spec.varying:
        facts["varying"] = "not used: these coefficients are constant"
        warn(
            f"{method!r} holds the coefficients constant. To let them vary, use "
            '"local_gmm" or sample().'
        )
    endogenous = any(equation.endogenous for equation in spec.equations)
    if method == "3sls" and form is None and endogenous and not share_instruments(moments):
        warn(
            "The equations have different instruments, and then the usual 3SLS formula is not "
            'consistent in general. estimate("3sls", form="gmm") is.',
            IdentificationWarning,
        )
    if method == "3sls":
        check_errors(spec, residuals(moments, stacked_least_squares(moments)[0]))
    coefficients, influence, usual = stacked_least_squares(moments, form or method)
    calibrated = usual
    if errors.is_robust:
        fitted = [(z := span(m.instruments)) @ (z.T @ m.regressors) for m in moments]
        sizes = [m.regressors.shape[1] for m in moments]
        usual, calibrated = errors.covariances(
            influence,
            residuals(moments, coefficients).T.ravel(),
            block_diag(*map(span, fitted)),
            np.repeat(sizes, sizes),
        )
    state: State = {"coefficients": coefficients, "covariance": usual, "calibrated": calibrated}
    state |= {"form": form or method, "first_stage_F": first_stage_fs(spec.equations, errors)}
    return ConstantSolution(spec, method, state | {"facts": facts})
