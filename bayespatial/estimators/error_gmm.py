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
from bayespatial.estimators.solution import Solution, needs, normal_solution
from bayespatial.estimators.two_stage import influence_of, instrumented

_EDGE = 0.99


def unsuitable(spec: Spec) -> str | None:
    return needs(spec, "static", "fixed weights", "parametric", "no fe", "no case weights")


class _Moments:
    """For regressors Z and a basis of their instruments, or None if they are exogenous."""

    def __init__(self, links: Sparse, regressors: Array, basis: Array | None) -> None:
        square = links.T @ links
        self._forms = [2 * (square - sp.diags_array(square.diagonal())), links + links.T]  # A + A'
        self._links, self._regressors, self._basis = links, regressors, basis

    def filtered(self, columns: Array, lam: float) -> Array:
        return columns - lam * (self._links @ columns)

    def influence(self, lam: float) -> Array:
        own, basis = self.filtered(self._regressors, lam), self._basis
        return influence_of(own if basis is None else basis @ (basis.T @ own))

    def polynomials(self, u: Array) -> list[Polynomial]:
        pair = np.c_[u, -(self._links @ u)]
        products = (pair.T @ (form @ pair) / 2 for form in self._forms)
        return [Polynomial([own[0, 0], 2 * own[0, 1], own[1, 1]]) for own in products]

    def covariance(self, u: Array, lam: float) -> Array:
        """Of the coefficients, and then the two moments."""
        e, influence = self.filtered(u, lam), self.influence(lam)
        pulls = np.array([form @ e for form in self._forms]) * (self._basis is not None)
        linear = np.vstack([influence, -pulls @ self.filtered(self._regressors, lam) @ influence])
        out, squares = linear * e**2 @ linear.T, e**2
        out[-2:, -2:] += [
            [squares @ (a.multiply(b) @ squares) / 2 for a in self._forms] for b in self._forms
        ]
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
    assert spec.error_weights is not None
    own = instrumented(spec, 2) if spec.lag_weights or spec.stages else None
    regressors, y = own[:2] if own else (spec.design.matrix(), spec.y - spec.offset())
    moments = _Moments(
        spec.error_weights.matrix / spec.error_weights.scale, regressors, own.basis if own else None
    )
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
    joint, slopes = (
        moments.covariance(u, lam),
        np.array([-m.deriv()(lam) for m in moments.polynomials(u)]),
    )
    weighted = slopes @ np.linalg.pinv(joint[-2:, -2:])
    order = np.r_[len(b), : len(b)]
    mapping = block_diag(np.eye(len(b)), weighted / (weighted @ slopes) / spec.error_weights.scale)[
        order
    ]
    squares = moments.filtered(u, lam) ** 2
    point = {
        "sigma": np.sqrt([squares.mean()]),
        "lambda": np.array([lam / spec.error_weights.scale]),
    }
    point |= {"rho": b[:1]} if spec.lag_weights else {}
    point["coefficients"] = b[None, bool(spec.lag_weights) :]
    covariance = block_diag(squares.var() / (4 * squares.sum()), mapping @ joint @ mapping.T)
    facts = (own.facts if own else {}) | {"standard errors": "robust to heteroskedasticity"}
    return normal_solution(
        spec, point, covariance, facts, {"sse": float(squares.sum()), "converged": abs(lam) < _EDGE}
    )
