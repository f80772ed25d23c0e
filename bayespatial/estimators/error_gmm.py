"""GMM for spatial errors under unknown heteroskedasticity (Kelejian and Prucha 2010).

Least squares, or with a lag 2SLS, gives residuals u. lambda makes the moments e'Ae small, for
e = u - lambda M u and A = M or M'M less its diagonal. The coefficients are then fitted to the
filtered data, and lambda once more with the efficient weights (Arraiz et al. 2010). With clusters,
A leaves out every pair within one.
"""

import numpy as np
from numpy.polynomial import Polynomial
from scipy.linalg import block_diag

from bayespatial.base.arrays import Array, Sparse
from bayespatial.base.errors import BayespatialError, ConvergenceWarning, warn
from bayespatial.equation.spec import Spec
from bayespatial.estimators.error_options import ErrorOptions
from bayespatial.estimators.gmm import moment_errors
from bayespatial.estimators.solution import Solution, normal_solution
from bayespatial.estimators.standard_errors import Errors
from bayespatial.estimators.strength import span
from bayespatial.estimators.two_stage import instrumented
from bayespatial.gaussian.covariance import (
    between_clusters,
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

    def __init__(self, links: Sparse, regressors: Array, basis: Array | None, codes: Array) -> None:
        forms = 2 * links.T @ links, links + links.T  # A + A'
        self._forms = [between_clusters(form, codes) for form in forms]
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

    def _linear(self, e: Array, lam: float) -> Array:
        """The errors' influence on the coefficients, and through those on the two moments."""
        influence = self.influence(lam)
        pulls = np.array([form @ e for form in self._forms]) * (self._basis is not None)
        return np.vstack([influence, -pulls @ self.filtered(self._regressors, lam) @ influence])

    def _quadratic(self, e: Array, codes: Array | None = None) -> Array:
        forms = self._forms
        return np.array([[of_quadratic_moments(e, a, b, codes) for a in forms] for b in forms])

    def weights(self, u: Array, lam: float) -> Array:
        """The moments' efficient ones, if the errors are independent."""
        e = self.filtered(u, lam)
        return np.linalg.pinv(sandwich((self._linear(e, lam)[-2:] * e).T) + self._quadratic(e))

    def covariances(
        self, u: Array, lam: float, slopes: Array, errors: Errors
    ) -> tuple[Array, Array]:
        """Of estimates that have those slopes in the coefficients and the two moments."""
        linear = self._linear(e := self.filtered(u, lam), lam)
        usual, calibrated = errors.covariances(slopes @ linear, e, span(linear[:-2].T))
        codes = errors.codes if errors.groupings else None
        quadratic = mapped(slopes[:, -2:], self._quadratic(e, codes))
        return usual + quadratic, calibrated + errors.widening * quadratic

    def least(self, u: Array, weights: Array) -> float:
        """The loss is a quartic, so its minima are among the roots of a cubic."""
        moments = self.polynomials(u)
        loss = sum(
            (moments[i] * moments[j] * w for (i, j), w in np.ndenumerate(weights)), Polynomial([0])
        )
        candidates = np.clip(np.r_[loss.deriv().roots().real, -1, 1], -_EDGE, _EDGE)
        return float(candidates[np.argmin(loss(candidates))])


def estimate(spec: Spec, options: ErrorOptions) -> Solution:
    assert isinstance(spec.filter.weights, Fixed)
    links, radius = spec.filter.weights.matrix, spec.filter.weights.scale
    errors = moment_errors(spec, options, links)
    found = instrumented(spec, 2, options.of(spec)) if spec.lag.weights or spec.stages else None
    regressors, y = found[:2] if found else (spec.design.matrix(), spec.y - spec.offset())
    moments = _Moments(links / radius, regressors, found.basis if found else None, errors.codes)
    u = y - regressors @ (moments.influence(0.0) @ y)
    if not u.std() > 1e-9 * y.std():
        raise BayespatialError(f"The regressors fit {spec.response.label} exactly. Remove terms.")
    first = moments.least(u, np.eye(2))
    u = y - regressors @ (b := moments.influence(first) @ moments.filtered(y, first))
    lam = moments.least(u, moments.weights(u, first))
    if abs(lam) == _EDGE:
        warn(
            "The estimate of lambda is at the edge of its range. Do not report it.",
            ConvergenceWarning,
        )
    slopes = np.array([-m.deriv()(lam) for m in moments.polynomials(u)])
    weighted = slopes @ moments.weights(u, lam)
    to_estimates = block_diag(np.eye(len(b)), weighted / (weighted @ slopes) / radius)
    e, lags = moments.filtered(u, lam), spec.lagged_y.shape[1]
    point = {"sigma": np.sqrt([e @ e / len(e)]), "lambda": np.array([lam / radius])}
    point |= ({"rho": b[:1]} if lags else {}) | {"coefficients": b[None, lags:]}
    parts = moments.covariances(u, lam, np.roll(to_estimates, 1, axis=0), errors)
    usual, calibrated = (block_diag(of_sigma(e), part) for part in parts)
    facts = (found.facts if found else {}) | {"intervals": errors.description}
    if errors.groupings:
        facts["quadratic moments"] = "less the pairs within a cluster"
    details = {"sse": float(e @ e), "converged": abs(lam) < _EDGE}
    return normal_solution(spec, point, usual, facts, details, calibrated)
