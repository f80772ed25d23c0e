"""Two-step GMM that is robust to unknown heteroskedasticity (Lin and Lee 2010).

As in Debarsy and Ertur (2016, section 2.3), the moments are e'Pe and Q'e, with

    step 1   P = W,                    Q = [X, WX, W^2 X]
    step 2   P = G less its diagonal,  Q = [X, G X b],      G = W (I - rho W)^-1

Their first step weighs all moments alike, so its answer changes with the units of y and X. Ours
uses the weights that would be optimal under one variance. Many data sets are fitted at once.
Beside fe() terms every column is what those leave of it (Lee and Yu 2014).
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from bayespatial.base.arrays import Array, Sparse
from bayespatial.base.errors import (
    BayespatialError,
    ConvergenceWarning,
    IdentificationWarning,
    warn,
)
from bayespatial.equation.spec import Spec
from bayespatial.estimators.error_options import ErrorOptions
from bayespatial.estimators.lag_moments import LagMoments, SeriesMoments, lag_moments
from bayespatial.estimators.solution import Solution, normal_solution
from bayespatial.estimators.standard_errors import Errors
from bayespatial.estimators.strength import beyond, span
from bayespatial.gaussian.covariance import (
    between_clusters,
    inverse,
    mapped,
    of_quadratic_moments,
    of_sigma,
    sandwich,
)

DENSE_UNITS = 2_000
LEAST_SPREAD = 20  # what k nearest neighbours give when k is about n / 10
_GRID = np.linspace(-0.99, 0.99, 67)
_STEPS = np.array([1.0, 0.3, 0.03, 0.001])


@dataclass
class Fitted:
    """One row a data set. rho is in units of 1 / r(W), and b weighs an orthonormal basis of X."""

    rho: Array
    b: Array
    signal: Array  # X b
    residuals: Array
    converged: Array
    lagged_y: Array

    def taken(self, j: int) -> "Fitted":
        return Fitted(*(value[[j]] for value in vars(self).values()))


def _times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]


def _lag(matrix: Sparse, columns: Array) -> Array:
    flat = matrix @ columns.transpose(1, 0, 2).reshape(matrix.shape[0], -1)
    return flat.reshape(matrix.shape[0], len(columns), -1).transpose(1, 0, 2)


def minimise(quadratic: Array, linear: Array) -> tuple[Array, Array]:
    """The v = (1, -rho, -b) that minimises (v'Av)^2 + v'Bv, and whether the search settled.

    The quadratic moment has a second, spurious root, so the search starts from the best stable
    rho. It is not confined to that range.
    """
    size, rows = linear.shape[-1], np.arange(len(linear))
    quadratic, ridge = (quadratic + quadratic.mT) / 2, 1e-10 * np.eye(size - 1)

    def best(points: Array) -> tuple[Array, Array]:
        values = (points @ quadratic * points).sum(axis=-1) ** 2
        values += (points @ linear * points).sum(axis=-1)
        chosen = np.argmin(np.where(np.isfinite(values), values, np.inf), axis=1)
        return points[rows, chosen], values[rows, chosen]

    line = np.c_[np.ones(len(_GRID)), -_GRID]
    profiled = -np.linalg.solve(linear[:, 2:, 2:], linear[:, 2:, :2]) @ line.T
    v, value = best(np.concatenate([np.tile(line, (len(rows), 1, 1)), profiled.mT], axis=-1))
    for _ in range(60):
        pull = _times(quadratic, v)
        moment, pull = (pull * v).sum(axis=1)[:, None, None], pull[:, 1:, None]
        gradient = 2 * moment * pull + linear[:, 1:] @ v[..., None]
        gauss = 4 * pull * pull.mT + linear[:, 1:, 1:] + ridge
        newton = gauss + 2 * moment * quadratic[:, 1:, 1:]  # faster, but not always downhill
        moves = [_STEPS[:, None] * np.linalg.solve(h, gradient).mT for h in (newton, gauss)]
        before = value
        v, value = best(v[:, None] - np.pad(np.hstack(moves), ((0, 0), (0, 1), (1, 0))))
        if (settled := before - value < 1e-11 * (1 + value)).all():
            break
    return v, settled


def _first_step(moments: LagMoments, basis: Array, columns: Array) -> Array:
    once = _lag(moments.matrix, basis)
    extra = beyond(
        basis, moments.within(np.concatenate([once, _lag(moments.matrix, once)], axis=-1))
    )
    values, vectors = np.linalg.eigh(extra.mT @ extra)
    scales = (values > 1e-12) / np.sqrt(np.maximum(values, 1e-12))  # the independent ones
    linear = np.hstack([basis.mT @ columns, (vectors * scales[:, None]).mT @ (extra.mT @ columns)])
    form = columns.mT @ _lag(moments.first_form, columns)
    return minimise(form / np.sqrt(moments.spread), linear.mT @ linear)[0]


def robust_gmm(moments: LagMoments, y: Array, basis: Array) -> Fitted:
    """`y` is data sets by units, and `basis` an orthonormal basis of X, for all or for each."""
    basis = basis.reshape(-1, *basis.shape[-2:])
    pair = moments.within(np.stack([y, (moments.matrix @ y.T).T], axis=-1))
    lagged_y = pair[..., 1]
    explained, pair = basis.mT @ pair, beyond(basis, pair)
    least_squares = _times(pair, np.c_[np.ones(len(y)), -_slope(pair[..., 1], pair[..., 0])])
    sd = least_squares.std(axis=1)[:, None]
    every = np.broadcast_to(basis, (len(y), *basis.shape[1:]))
    columns = np.concatenate([pair / sd[..., None], every], axis=-1)  # e = sd columns @ v

    def unpacked(v: Array) -> tuple[Array, Array, Array]:
        return -v[:, 1], _times(explained, v[:, :2]) - sd * v[:, 2:], _times(columns, v)

    rho, b, errors = unpacked(_first_step(moments, basis, columns))
    lagged, form, variance, _ = moments.second_step(rho, _times(basis, b), errors, columns)
    instruments, precision = _linear_moments(every, lagged, errors)
    products = instruments.mT @ columns
    quadratic = form / np.sqrt(variance)[:, None, None]
    v, converged = minimise(quadratic, products.mT @ precision @ products)
    rho, b, errors = unpacked(v)
    return Fitted(rho, b, _times(basis, b), sd * errors, converged, lagged_y)


def _linear_moments(basis: Array, lagged: Array, errors: Array) -> tuple[Array, Array]:
    """An orthonormal basis Q of [G X b, X], and the inverse of Q' diag(e^2) Q."""
    extra = beyond(basis, lagged[..., None])
    size = np.linalg.norm(extra, axis=1, keepdims=True)
    usable = size > 1e-12 * np.linalg.norm(lagged, axis=1)[:, None, None]  # not with X = 1
    instruments = np.concatenate([extra * usable / np.where(usable, size, 1.0), basis], axis=-1)
    omega = sandwich(instruments * errors[..., None])
    return instruments, inverse(omega + 1e-10 * np.eye(omega.shape[-1]))


def _moved(moments: LagMoments, fit: Fitted, lagged: Array, sd: Array) -> Array:
    """What rho takes off the errors, as the instruments see it. G X b lacks the effects' lag."""
    return fit.lagged_y / sd if moments.absorbed else lagged


def robust_covariance(moments: LagMoments, fit: Fitted, basis: Array) -> tuple[Array, Array]:
    """(D' Omega^-1 D)^-1 of (rho, b) at the estimate, and the precision that e'Pe gives rho."""
    sd = fit.residuals.std(axis=1, keepdims=True)
    errors, size = fit.residuals / sd, 1 + basis.shape[-1]
    basis = np.broadcast_to(basis, (*errors.shape, size - 1))
    signal = fit.signal / sd
    lagged, _, variance, slope = moments.second_step(fit.rho, signal, errors, basis[..., :1])
    instruments, precision = _linear_moments(basis, lagged, errors)
    # For (rho, b + rho X'GXb) the matrix D is diagonal, however far the response lies from 0.
    along = _times(instruments.mT, _moved(moments, fit, lagged, sd))
    slopes = np.c_[along[:, 0], np.ones((len(sd), size - 1))]
    information = precision * slopes[:, :, None] * slopes[:, None]
    information[:, 0, 0] += slope**2 / variance
    back = np.where(np.arange(size) > 0, sd, 1.0)[:, None] * np.eye(size)
    back[:, 1:, 0] = -sd * along[:, 1:]
    return mapped(back, inverse(information)), slope**2 / variance


def linearised(
    moments: LagMoments, fit: Fitted, basis: Array, errors: Errors
) -> tuple[Array, Array, Array]:
    """Of one data set's (rho, b): the residuals' influence through the linear moments, the
    covariance that the quadratic one adds, and the instruments. The weights ignore clusters."""
    e = fit.residuals / (sd := fit.residuals.std())
    lagged, _, (variance,), (slope,) = moments.second_step(
        fit.rho, fit.signal / sd, e, basis[None, :, :1]
    )
    (instruments,), (precision,) = _linear_moments(basis[None], lagged, e)
    along = _moved(moments, fit, lagged, sd)[0] @ instruments
    slopes = np.r_[along[0], np.ones(basis.shape[1])]
    information = precision * np.outer(slopes, slopes)
    information[0, 0] += slope**2 / variance
    back = np.diag(np.r_[1, np.full(basis.shape[1], sd)])
    back[1:, 0] = -sd * along[1:]
    bread = back @ inverse(information)
    pull = bread[:, 0] * slope / variance
    if errors.groupings:
        assert isinstance(moments, SeriesMoments)
        twice = (form := moments.form(fit.rho[0])) + form.T
        variance = of_quadratic_moments(e[0], twice, twice, errors.codes)
    influence = bread * slopes @ precision @ instruments.T / sd
    return influence, variance * restoring(errors) * np.outer(pull, pull), instruments


def restoring(errors: Errors) -> float:
    """The factor on a quadratic moment's variance for what absorbed effects take of residuals."""
    return float(1 / errors.unfitted(errors.codes).mean())


def _covariances(
    moments: LagMoments, fit: Fitted, basis: Array, errors: Errors
) -> tuple[Array, Array]:
    influence, quadratic, instruments = linearised(moments, fit, basis, errors)
    usual, calibrated = errors.covariances(influence, fit.residuals[0], span(instruments))
    return usual + quadratic, calibrated + errors.widening * quadratic


def moment_errors(spec: Spec, options: ErrorOptions, links: Sparse) -> Errors:
    """Those under which a quadratic moment in the links has mean 0."""
    errors = options.of(spec).at_least_whites()
    options.check_one_way(errors, "The quadratic moment of 'gmm'", ", or use 'ml'")
    if not between_clusters(links, errors.codes).count_nonzero():
        raise BayespatialError(
            "No link joins two clusters, so 'gmm' has no quadratic moment under this cluster=. "
            "Name finer clusters, or use 'ml'."
        )
    return errors


def moments_of(spec: Spec, errors: Errors, dense_units: int) -> LagMoments:
    links, absorbed = spec.fixed_lag.matrix / spec.fixed_lag.scale, spec.design.projection
    if errors.groupings or absorbed:
        return SeriesMoments(links, errors.codes if errors.groupings else None, absorbed)
    return lag_moments(links, dense_units)


def regressors_of(spec: Spec) -> Array:
    return spec.design.within(spec.design.matrix())


def _slope(x: Array, y: Array) -> Array:
    return (x * y).sum(axis=1) / np.maximum((x * x).sum(axis=1), 1e-300)


def check_estimable(spec: Spec, added: int = 0) -> None:
    """Refuse data that leave the moments nothing to work on, once so many columns are added."""
    basis, added = np.linalg.qr(regressors_of(spec))[0], added + spec.design.absorbed_rank
    pair = spec.design.within(np.c_[spec.lagged_y, spec.y])
    left = np.abs(np.linalg.qr(beyond(basis, pair)).R.diagonal())
    if (left <= 1e-9 * pair.std(axis=0)).any() or spec.n < basis.shape[1] + added + 3:
        raise BayespatialError(
            f"The regressors fit {spec.response.label} or its lag exactly, or leave too few rows "
            "to estimate rho from. Remove terms from the formula."
        )


def unsuitable(spec: Spec) -> str | None:
    reason = spec.unfit_for("gmm")
    lacking = "beside fe()" if spec.design.absorbed else "not even an intercept"
    return reason or (None if spec.design.size else f"it has no regressor, {lacking}")


def estimate(spec: Spec, options: ErrorOptions) -> Solution:
    """Without clusters the covariance is (D' Omega^-1 D)^-1, at the final estimate."""
    check_estimable(spec)
    errors = moment_errors(spec, options, spec.fixed_lag.matrix)
    moments = moments_of(spec, errors, DENSE_UNITS)
    basis, triangle = np.linalg.qr(regressors_of(spec))
    fit = robust_gmm(moments, spec.y[None], basis)
    if not fit.converged[0]:
        warn("The GMM search did not settle, so do not report this estimate.", ConvergenceWarning)
    (covariance,), (from_quadratic,) = robust_covariance(moments, fit, basis)
    if not covariance[0, 0] < 0.5**2:
        warn(
            "The moments say little about rho: its 95% interval is as wide as its whole range.",
            IdentificationWarning,
        )
    elif moments.spread < LEAST_SPREAD and from_quadratic * covariance[0, 0] > 0.2:
        warn(
            "GMM's standard errors are probably too small: each unit has so many of the others as "
            "neighbours that the asymptotic theory fails. Use sample() with a formula as noise=.",
            IdentificationWarning,
        )
    back = block_diag(1 / spec.fixed_lag.scale, np.linalg.inv(triangle))
    theta, squares = back @ np.r_[fit.rho, fit.b[0]], fit.residuals[0] ** 2
    df = spec.n - spec.design.absorbed_rank
    point = {
        "sigma": np.sqrt([squares.sum() / df]),
        "rho": theta[:1],
        "coefficients": theta[None, 1:],
    }
    usual, calibrated = (
        block_diag(of_sigma(fit.residuals[0]) * (spec.n / df) ** 2, mapped(back, part))
        for part in _covariances(moments, fit, basis, errors)
    )
    facts = {"quadratic moment": moments.description, "intervals": errors.description}
    details = {"sse": float(squares.sum()), "converged": bool(fit.converged[0])}
    return normal_solution(spec, point, usual, facts, details, calibrated)
