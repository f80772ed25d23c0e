"""The log densities of the priors that have names, each cut to an interval, by NumPy and SciPy."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from bayespatial.base.arrays import Array
from bayespatial.priors.prior import Prior

_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2


class _Form(NamedTuple):
    """A distribution at location 0 and scale 1. Its functions take a value and then its shapes."""

    log_density: Callable[..., Array]
    log_below: Callable[..., Array]
    log_above: Callable[..., Array]


def _symmetric(log_density: Callable[..., Array], log_below: Callable[..., Array]) -> _Form:
    return _Form(log_density, log_below, lambda z, *shapes: log_below(-z, *shapes))


_NORMAL = _symmetric(lambda z: -(z**2) / 2 - _LOG_ROOT_TWO_PI, special.log_ndtr)
_STUDENT = _symmetric(
    lambda z, nu: (
        -(nu + 1) / 2 * np.log1p(z**2 / nu) - np.log(nu) / 2 - special.betaln(nu / 2, 0.5)
    ),
    lambda z, nu: np.log(special.stdtr(nu, z)),
)
_LAPLACE = _symmetric(
    lambda z: -np.abs(z) - np.log(2),
    lambda z: np.where(z < 0, z - np.log(2), np.log1p(-np.exp(-z) / 2)),
)
_BETA = _Form(
    lambda z, a, b: special.xlogy(a - 1, z) + special.xlog1py(b - 1, -z) - special.betaln(a, b),
    lambda z, a, b: np.log(special.betainc(a, b, z)),
    lambda z, a, b: np.log(special.betainc(b, a, 1 - z)),
)
_GAMMA = _Form(
    lambda z, a: special.xlogy(a - 1, z) - z - special.gammaln(a),
    lambda z, a: np.log(special.gammainc(a, z)),
    lambda z, a: np.log(special.gammaincc(a, z)),
)
_EXPONENTIAL = _Form(np.negative, lambda z: np.log(-np.expm1(-z)), np.negative)
_INVERSE_GAMMA = _Form(
    lambda z, a: -(a + 1) * np.log(z) - 1 / z - special.gammaln(a),
    lambda z, a: _GAMMA.log_above(1 / z, a),
    lambda z, a: _GAMMA.log_below(1 / z, a),
)
_LOG_NORMAL = _Form(
    lambda z, mu, sigma: _NORMAL.log_density((np.log(z) - mu) / sigma) - np.log(sigma * z),
    lambda z, mu, sigma: _NORMAL.log_below((np.log(z) - mu) / sigma),
    lambda z, mu, sigma: _NORMAL.log_above((np.log(z) - mu) / sigma),
)

# From a family's arguments: its form, location, scale and shapes. A half is the whole, cut at 0.
_FORMS: dict[str, Callable[..., tuple]] = {
    "Normal": lambda mu, sigma: (_NORMAL, mu, sigma),
    "TruncatedNormal": lambda mu, sigma, lower, upper: (_NORMAL, mu, sigma),
    "HalfNormal": lambda sigma: (_NORMAL, 0.0, sigma),
    "StudentT": lambda nu, mu, sigma: (_STUDENT, mu, sigma, nu),
    "HalfStudentT": lambda nu, sigma: (_STUDENT, 0.0, sigma, nu),
    "Cauchy": lambda alpha, beta: (_STUDENT, alpha, beta, 1.0),
    "HalfCauchy": lambda beta: (_STUDENT, 0.0, beta, 1.0),
    "Laplace": lambda mu, b: (_LAPLACE, mu, b),
    "Beta": lambda alpha, beta: (_BETA, 0.0, 1.0, alpha, beta),
    "Exponential": lambda lam: (_EXPONENTIAL, 0.0, 1 / lam),
    "Gamma": lambda alpha, beta: (_GAMMA, 0.0, 1 / beta, alpha),
    "InverseGamma": lambda alpha, beta: (_INVERSE_GAMMA, 0.0, beta, alpha),
    "LogNormal": lambda mu, sigma: (_LOG_NORMAL, 0.0, 1.0, mu, sigma),
}


def _log_mass(form: _Form, low: Array, high: Array, shapes: list[Array]) -> Array:
    """By the nearer tail, in which the difference does not cancel."""
    below = form.log_below(high, *shapes), form.log_below(low, *shapes)
    above = form.log_above(low, *shapes), form.log_above(high, *shapes)
    more, less = np.where(below[0] < above[0], below, above)
    return more + np.log(-np.expm1(less - more))


def log_density(priors: list[Prior], low: Array, high: Array) -> Callable[[Array], Array]:
    """Of values between `low` and `high`, with a column for each of some priors of one family."""
    first = priors[0]
    if first.family == "Uniform" or first._is_flat:
        height = np.where(np.isfinite(high - low), -np.log(high - low), 0.0)
        return lambda x: np.broadcast_to(height, x.shape)
    arguments = {key: np.array([p.parameters[key] for p in priors]) for key in first.parameters}
    form, location, scale, *shapes = _FORMS[first.family](**arguments)
    with np.errstate(all="ignore"):
        mass = _log_mass(form, (low - location) / scale, (high - location) / scale, shapes)
    constant = np.log(scale) + mass
    return lambda x: form.log_density((x - location) / scale, *shapes) - constant
