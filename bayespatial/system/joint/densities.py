"""What a reduced form says of the responses: fresh ones, and each row's density given the rest."""

import numpy as np
from scipy.special import logsumexp
from scipy.stats import gamma

from bayespatial.base.arrays import Array, Values
from bayespatial.system.joint.form import ReducedForm
from bayespatial.terms.projection import indicators

# Logs of a row's precision in the t's scale mixture, spaced in units of their sd.
_GRID = np.sinh(np.linspace(-3.2, 1.7, 20))


def drawn(
    form: ReducedForm,
    sides: Array,
    whitening: Array,
    nu: float | None,
    psi: Array | None,
    rng: np.random.Generator,
) -> Array:
    """For one draw: rows by responses, in their own units and the equations' order."""
    shocks = rng.standard_normal((*sides.shape, 1))
    shocks /= 1.0 if nu is None else np.sqrt(rng.chisquare(nu, (len(sides), 1, 1)) / nu)
    out = sides + np.linalg.solve(whitening, shocks)[..., 0]
    out = form.space.solved(psi, out) if form.space and psi is not None else out
    return (out * form.responses.unit)[:, form.responses.shown]


def _psi(form: ReducedForm, values: Values) -> Array | None:
    return (
        form.space.spread(form.standard_links(values), values["phi"])[0][0] if form.space else None
    )


def replicate(form: ReducedForm, values: Values, rng: np.random.Generator) -> Array:
    """From one draw."""
    sides, psi = (
        form.mean(values)[0] + form.responses.offset / form.responses.unit,
        _psi(form, values),
    )
    if form.space and psi is not None:
        sides -= form.space.offset @ psi.T
    nu = float(values["nu"][0]) if "nu" in values else None
    return drawn(form, sides, form.errors.whitening(values)[0], nu, psi, rng)


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("nij,nj->ni", matrices, vectors)


def _given_group(
    form: ReducedForm, values: Values, whitening: Array, errors: Array, mixing: Array
) -> tuple[Array, Array]:
    """Each row's standard errors and their further variance, with its group's effects integrated
    out given the group's other rows. They are turned so that the variance is diagonal."""
    assert form.groups is not None
    columns, roots = whitening @ form.of_groups @ form.triangle(values)[0], np.sqrt(mixing)[:, None]
    errors = (errors + _times(columns, values["effect"][0, form.groups])) * roots
    columns, summing, width = (
        columns * roots[..., None],
        indicators(form.groups, form.n_groups).T,
        columns.shape[2],
    )
    products = (summing @ (columns.mT @ columns).reshape(len(errors), -1)).reshape(-1, width, width)
    covariance = np.linalg.inv(products + np.eye(width))
    fitted = _times(covariance, summing @ _times(columns.mT, errors))
    errors -= _times(columns, fitted[form.groups])
    leverage, axes = np.linalg.eigh(columns @ covariance[form.groups] @ columns.mT)
    left = np.maximum(1 - leverage, 1e-12)
    return _times(axes.mT, errors) / left / roots, leverage / left / roots**2


def _given_neighbours(
    form: ReducedForm, psi: Array, whitening: Array, errors: Array, mixing: Array
) -> tuple[Array, Array, Array]:
    """Each row's standard errors, and the slope and the curvature that its neighbours' densities
    have in them. They are turned so that the curvature is diagonal."""
    assert form.space is not None
    matrix, shape = form.space.weights.matrix, whitening.shape
    moved = whitening @ psi @ np.eye(shape[1])[form.space.at]
    curvature = matrix.power(2).T @ (moved.mT @ moved * mixing[:, None, None]).reshape(shape[0], -1)
    slope, roots = matrix.T @ (_times(moved.mT, errors) * mixing[:, None]), np.linalg.inv(whitening)
    curvature, axes = np.linalg.eigh(roots.mT @ curvature.reshape(shape) @ roots)
    return _times(axes.mT, errors), _times(axes.mT @ roots.mT, slope), curvature


def row_densities(form: ReducedForm, values: Values, rng: np.random.Generator) -> Array:
    """At one draw. A row's own precision is integrated out, and those of the others are drawn."""
    responses, psi, whitening = form.responses, _psi(form, values), form.errors.whitening(values)[0]
    residuals = responses.y - form.mean(values)[0]
    if form.space and psi is not None:
        residuals -= form.space.lags @ psi.T
    errors, mixing = _times(whitening, residuals), np.ones(responses.n)
    precisions, weights = np.ones(1), np.zeros(1)
    if "nu" in values:
        nu = values["nu"][0]
        mixing = (
            2 * rng.gamma((nu + responses.size) / 2, size=responses.n) / (nu + (errors**2).sum(1))
        )
        precisions = np.exp(np.maximum(_GRID * np.sqrt(2 / nu), -40))
        weights = gamma.logpdf(precisions, nu / 2, scale=2 / nu) + np.log(
            precisions * np.hypot(1, _GRID)
        )
    further = slope = curvature = np.zeros((1, 1))
    if psi is not None:
        errors, slope, curvature = _given_neighbours(form, psi, whitening, errors, mixing)
    elif form.grouped:
        errors, further = _given_group(form, values, whitening, errors, mixing)
    variances, pull = further + 1 / precisions[:, None, None], slope + curvature * errors
    seen = -(errors**2 / variances + np.log(2 * np.pi * variances)).sum(axis=-1) / 2
    grown = 1 + variances * curvature
    every = pull**2 * variances / grown - np.log(grown) - (slope + pull) * errors
    out = logsumexp(seen.T + weights, axis=1) - logsumexp(
        every.sum(axis=-1).T / 2 + weights, axis=1
    )
    return out + np.log(np.einsum("nii->ni", whitening) / responses.unit).sum(axis=1)
