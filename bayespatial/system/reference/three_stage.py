"""Two- and three-stage least squares for a system with constant coefficients, spatial or not."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import block_diag

from bayespatial.base.arrays import Array
from bayespatial.base.checks import check_choice, check_flag
from bayespatial.base.encoding import State
from bayespatial.base.errors import BayespatialError, IdentificationWarning, warn
from bayespatial.estimators.error_options import ErrorOptions
from bayespatial.estimators.standard_errors import Errors
from bayespatial.estimators.strength import describe_strength, span, warn_if_weak
from bayespatial.estimators.two_stage import check_lags
from bayespatial.gaussian.covariance import inverse, mapped, normal_draws
from bayespatial.system.equation import check_independent
from bayespatial.system.reference.moments import (
    Moments,
    errors_of,
    first_stages,
    share_instruments,
    system_moments,
)
from bayespatial.system.spec import SystemSpec, in_equation
from bayespatial.terms.projection import Projection
from bayespatial.terms.rank import dependent_columns

_SIMULATED = 2000  # draws from the estimates' normal distribution, for impacts


def residuals(equations: Sequence[Moments], coefficients: Array) -> Array:
    """One column an equation, from the stacked coefficients."""
    edges = np.cumsum([e.regressors.shape[1] for e in equations])[:-1]
    pieces = zip(equations, np.split(coefficients, edges))
    return np.column_stack([e.y - e.regressors @ b for e, b in pieces])


def error_covariance(equations: Sequence[Moments], errors: Array) -> Array:
    """From residuals by equation. Effects absorbed in one equation alone must not dilute it."""
    sds = np.sqrt((errors**2).sum(axis=1) / [e.freedom for e in equations])
    if codes := {c.tobytes(): c for e in equations if e.absorbed for c in e.absorbed.codes}:
        errors = Projection(list(codes.values())).within(errors.T).T
    errors = errors * (sds / (np.linalg.norm(errors, axis=1) + 1e-300))[:, None]
    return errors @ errors.T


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
    sigma = error_covariance(equations, (y - X @ coefficients).reshape(size, n))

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
    """`state` is what a saved fit holds, from which the rest follows.

    Its coefficients are those of each equation's design in turn, and then any rho of each.
    """

    def __init__(self, spec: SystemSpec, method: str, state: State) -> None:
        self.state, self._spec = state, spec
        self.moments = system_moments(spec, state.get("lags", 2))

    @cached_property
    def _draws(self) -> list[Array]:
        estimate = self.state["coefficients"]
        covariance = self.state["calibrated" if "calibrated" in self.state else "covariance"]
        draws = normal_draws(estimate, covariance, max(_SIMULATED, 2 * len(estimate)), False)
        edges = np.cumsum([equation.constant.size for equation in self._spec.equations])
        return np.split(np.vstack([estimate, draws]), edges, axis=1)

    @property
    def draws(self) -> list[Array]:
        """For each equation: the estimate, then normal draws with the intervals' covariance."""
        return self._draws[:-1]

    @property
    def rho(self) -> Array | None:
        """The same draws by equations, under a spatial lag."""
        return self._draws[-1] if self._spec.lag else None

    def errors(self) -> Array:
        """Less the effects of any fe() terms."""
        order = np.argsort(_lags_last(self._spec))
        return residuals(self.moments, self.state["coefficients"][order])

    def predictor(self) -> Callable[[Array, Array], Array]:
        """From some rows, the responses at others."""
        if self._spec.lag or any(m.absorbed for m in self.moments):
            raise BayespatialError(
                "Under lag= or fe(), a row that is held out still enters the others' lags or "
                "means, so its error would look too small. Use a posterior's loo()."
            )
        return partial(_predict, self.moments, self.state["form"])


def _lags_last(spec: SystemSpec) -> Array:
    """The order that moves each equation's rho behind the coefficients of all."""
    is_lag = [[False] * e.constant.size + [True] * bool(spec.lag) for e in spec.equations]
    return np.argsort(np.concatenate(is_lag), kind="stable")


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


def _check_lag(moments: Moments) -> None:
    basis = span(moments.instruments)
    if basis.shape[1] >= moments.freedom:
        raise BayespatialError(
            f"There are as many instruments as rows ({moments.freedom:,}), so the estimate would "
            "be least squares. Write fe() in place of C() for many dummies, or pass lags=1."
        )
    if dependent_columns([basis @ (basis.T @ moments.regressors)]):
        raise BayespatialError(
            "It is not identified: the lags of its exogenous variables do not move the lag of its "
            "response apart from the other regressors. Add a regressor, or pass a larger lags=."
        )


def _robust(
    moments: list[Moments], errors: Errors, influence: Array, coefficients: Array
) -> tuple[Array, Array]:
    """The conventional covariance and the calibrated one."""
    basis = block_diag(*(span((z := span(m.instruments)) @ (z.T @ m.regressors)) for m in moments))
    sizes, left = [m.regressors.shape[1] for m in moments], residuals(moments, coefficients)
    found = {
        absorbed: replace(errors, absorbed=absorbed).covariances(
            influence, left.T.ravel(), basis, np.repeat(sizes, sizes)
        )
        for absorbed in dict.fromkeys(m.absorbed for m in moments)
    }
    # Each equation's variances allow for the effects that it absorbs.
    owners, out = np.repeat(np.arange(len(moments)), sizes), []
    for k, shape in enumerate(found[min(moments, key=lambda m: m.freedom).absorbed]):
        variances = np.array([found[moments[j].absorbed][k][i, i] for i, j in enumerate(owners)])
        factors = np.sqrt((variances + 1e-300) / (shape.diagonal() + 1e-300))
        out.append(shape * np.outer(factors, factors))
    return out[0], out[1]


def least_squares(
    method: str,
    spec: SystemSpec,
    options: ErrorOptions,
    form: str | None = None,
    lags: int = 2,
    constant: bool = False,
) -> ConstantSolution:
    errors = errors_of(spec, options)
    check_choice("form", form, [None, "gmm", "traditional"] if method == "3sls" else [None])
    check_lags(lags, bool(spec.lag))
    if not check_flag("constant", constant) and spec.varying:
        raise BayespatialError(
            f"{method!r} has constant coefficients, which are not the averages of those that "
            'varying= describes. Use sample() or, without lag= and fe(), "local_gmm". To fit the '
            "system as if it had no varying=, pass constant=True."
        )
    moments, facts = system_moments(spec, lags), {"intervals": errors.description}
    if spec.varying:
        facts["varying"] = "not used: these coefficients are constant"
    for equation, m in zip(spec.equations, moments) if spec.lag else ():
        with in_equation(equation.name):
            _check_lag(m)
    stages = first_stages(spec.equations, moments, errors)
    if len(of_lags := stages[stages["is_lag"]]):
        facts["first stage"] = describe_strength(of_lags)
        warn_if_weak(of_lags)
    if form == "traditional" and len(stages) and not share_instruments(moments):
        warn(
            "The equations have different instruments, and then the traditional 3SLS is not "
            "consistent in general. Leave form= out for one that is.",
            IdentificationWarning,
        )
    if method == "3sls":
        check_errors(spec, residuals(moments, stacked_least_squares(moments)[0]))
    form = "gmm" if method == "3sls" and form != "traditional" else method
    coefficients, influence, usual = stacked_least_squares(moments, form)
    both = _robust(moments, errors, influence, coefficients) if errors.is_robust else (usual,) * 2
    order = _lags_last(spec)
    usual, calibrated = (covariance[np.ix_(order, order)] for covariance in both)
    state: State = {"coefficients": coefficients[order], "form": form, "lags": lags}
    state |= {"covariance": usual, "calibrated": calibrated, "facts": facts}
    state |= {"first_stage_F": stages["F"][~stages["is_lag"]].tolist()}
    return ConstantSolution(spec, method, state)
