"""GMM for spatial errors under unknown heteroskedasticity (Kelejian and Prucha 2010).

Least squares, or with a lag 2SLS, gives residuals u. lambda makes the moments e'Ae small, for
e = u - lambda M u and A = M or M'M less its diagonal. The coefficients are then fitted to the
filtered data, and lambda once more with the efficient weights (Arraiz et al. 2010).
"""

import numpy as np
import scipy.sparse as sp
from numpy.polynomial import Polynomial
from scipy.linalg import block_diag

from bayespatial.base.arrays import Array, Sparse
from bayespatial.base.errors import BayespatialError, ConvergenceWarning, warn
from bayespatial.equation.spec import Spec
from bayespatial.estimators.solution import Solution, normal_solution
from bayespatial.estimators.two_stage import instrumented
from bayespatial.gaussian.covariance import (
    influence_of,
    mapped,
    of_quadratic_moments,
    of_sigma,
    sandwich,
)
from bayespatial.operators.dependence.fixed import Fixed

_EDGE = 0.99


class _Moments:
    """For regressors Z and a basis of their instruments, or None if they are exogenous."""

    def __init__(self, links: Sparse, regressors: Array, basis: Array | None) -> None:
        square = links.T @ links
        self._forms = [2 * (square - sp.diags_array(square.diagonal())), links + links.T]  # A + A'
        self._links, self._regressors, self._basis = links, regressors, basis

    def filtered(self, columns: Array, lam: float) -> Array:
        return columns - lam * (self._links @ columns)

    def influence(self, lam: float) -> Array:
        columns, basis = self.filtered(self._regressors, lam), self._basis
        return influence_of(columns if basis is None else basis @ (basis.T @ columns))

    def polynomials(self, u: Array) -> list[Polynomial]:
        pair = np.c_[u, -(self._links @ u)]
        products = (pair.T @ (form @ pair) / 2 for form in self._forms)
        return [Polynomial([p[0, 0], 2 * p[0, 1], p[1, 1]]) for p in products]

    def covariance(self, u: Array, lam: float) -> Array:
        """Of the coefficients, and then the two moments."""
        e, influence = self.filtered(u, lam), self.influence(lam)
        pulls = np.array([form @ e for form in self._forms]) * (self._basis is not None)
        linear = np.vstack([influence, -pulls @ self.filtered(self._regressors, lam) @ influence])
        out, forms = sandwich((linear * e).T), self._forms
        out[-2:, -2:] += [[of_quadratic_moments(e, a, b) for a in forms] for b in forms]
        return out

    def least(self, u: Array, weights: Array) -> float:
        """The loss is a quartic, so its minima are among the roots of a cubic."""
        moments = self.polynomials(u)
        loss = sum(
            (moments[i] * moments[j] * w for (i, j), w in np.ndenumerate(weights)), Polynomial([0])
        )
        candidates = np.clip(np.r_[loss.deriv().roots().real, -1, 1], -_EDGE, _EDGE)
        return float(candidates[np.argmin(loss(candidates))])


def estimate(spec: Spec) -> Solution:
    assert isinstance(spec.filter.weights, Fixed)
    links, radius = spec.filter.weights.matrix, spec.filter.weights.scale
    found = instrumented(spec, 2) if spec.lag.weights or spec.stages else None
    regressors, y = found[:2] if found else (spec.design.matrix(), spec.y - spec.offset())
    moments = _Moments(links / radius, regressors, found.basis if found else None)
    u = y - regressors @ (moments.influence(0.0) @ y)
    if not u.std() > 1e-9 * y.std():
        raise BayespatialError(f"The regressors fit {spec.response.label} exactly. Remove terms.")
    first = moments.least(u, np.eye(2))
    u = y - regressors @ (b := moments.influence(first) @ moments.filtered(y, first))
    lam = moments.least(u, np.linalg.pinv(moments.covariance(u, first)[-2:, -2:]))
    if abs(lam) == _EDGE:
        warn(
            "The estimate of lambda is at the edge of its range. Do not report it.",
            ConvergenceWarning,
        )
    joint = moments.covariance(u, lam)
    slopes = np.array([-m.deriv()(lam) for m in moments.polynomials(u)])
    weighted = slopes @ np.linalg.pinv(joint[-2:, -2:])
    to_estimates = block_diag(np.eye(len(b)), weighted / (weighted @ slopes) / radius)
    e, lags = moments.filtered(u, lam), spec.lagged_y.shape[1]
    point = {"sigma": np.sqrt([e @ e / len(e)]), "lambda": np.array([lam / radius])}
    point |= ({"rho": b[:1]} if lags else {}) | {"coefficients": b[None, lags:]}
    covariance = block_diag(of_sigma(e), mapped(np.roll(to_estimates, 1, axis=0), joint))
    facts = (found.facts if found else {}) | {"standard errors": "robust to heteroskedasticity"}
    details = {"sse": float(e @ e), "converged": abs(lam) < _EDGE}
    return normal_solution(spec, point, covariance, facts, details)
