"""GMM for spatial errors under unknown heteroskedasticity (Kelejian and Prucha 2010).

Least squares, or with a lag 2SLS, gives residuals u. lambda makes the moments e'Ae small, for
e = u - lambda M u and A = M or M'M less its diagonal. The coefficients are then fitted to the
filtered data, and lambda once more with the efficient weights (Arraiz et al. 2010). With clusters,
A leaves out every pair within one.

Beside fe() terms e is what those leave (Mutl and Pfaffermayr 2011). Where the errors hold the
units' effects, e is less a share of each unit's mean, which the first residuals give.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.polynomial import Polynomial
from scipy.linalg import block_diag

from bayespatial.base.arrays import Array, Sparse
from bayespatial.base.errors import BayespatialError, ConvergenceWarning, warn
from bayespatial.equation.spec import Spec
from bayespatial.estimators.components import EDGE, components, is_textbook_panel, least, textbook
from bayespatial.estimators.error_options import ErrorOptions
from bayespatial.estimators.gmm import moment_errors, regressors_of, restoring
from bayespatial.estimators.lag_moments import centring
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
from bayespatial.operators.unit_effects import UnitEffects


class _Moments:
    """For regressors Z and a basis of their instruments, or None if they are exogenous."""

    def __init__(
        self, links: Sparse, regressors: Array, basis: Array | None, errors: Errors
    ) -> None:
        forms = 2 * links.T @ links, links + links.T  # A + A'
        between = (between_clusters(form, errors.codes) for form in forms)
        self._forms = [form + centring(form, errors.absorbed) for form in between]
        self._within = errors.absorbed.within if errors.absorbed else np.asarray
        self._scaled: Callable[[Array], Array] = np.asarray
        self._links, self._regressors, self._basis = links, regressors, basis

    def scale_by(self, scaled: Callable[[Array], Array]) -> None:
        """From now on the errors, and the instruments, pass through that too."""
        self._scaled = scaled
        self._basis = None if self._basis is None else span(scaled(self._basis))

    def unscaled(self, columns: Array, lam: float) -> Array:
        return columns - lam * self._within(self._links @ columns)

    def filtered(self, columns: Array, lam: float) -> Array:
        return self._scaled(self.unscaled(columns, lam))

    def influence(self, lam: float) -> Array:
        columns, basis = self.filtered(self._regressors, lam), self._basis
        return influence_of(columns if basis is None else basis @ (basis.T @ columns))

    def polynomials(self, u: Array) -> list[Polynomial]:
        pair = self._scaled(np.c_[u, -self._within(self._links @ u)])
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
        quadratic = mapped(slopes[:, -2:], self._quadratic(e, codes)) * restoring(errors)
        return usual + quadratic, calibrated + errors.widening * quadratic

    def least(self, u: Array, weights: Array) -> float:
        moments = self.polynomials(u)
        loss = sum(
            (moments[i] * moments[j] * w for (i, j), w in np.ndenumerate(weights)), Polynomial([0])
        )
        return least(loss)


def _unit_effects(spec: Spec) -> UnitEffects | None:
    return next((f for f in spec.filter.factors if isinstance(f, UnitEffects)), None)


def unsuitable(spec: Spec) -> str | None:
    """The moments need fixed effects that the errors' filter turns into other such effects."""
    if (reason := spec.unfit_for("error_gmm")) or not (projection := spec.design.projection):
        return reason
    if not (spec.design.size or spec.lag.weights):
        return "it has no regressor beside fe()"
    effects = projection.columns @ np.random.default_rng(0).standard_normal(projection.size)
    if any(projection.within(member @ effects).any() for member in spec.filter.members):
        return (
            "the neighbours' fixed effects would stay in its errors. Beside error= it takes the "
            "effects of a balanced panel's units, and those of periods if the weights' rows have "
            "one sum"
        )
    return None


def _check_edge(lam: float) -> bool:
    if abs(lam) == EDGE:
        warn(
            "The estimate of lambda is at the edge of its range. Do not report it.",
            ConvergenceWarning,
        )
    return abs(lam) < EDGE


def _textbook(spec: Spec, effects: UnitEffects, weights: Fixed, errors: Errors) -> Solution:
    columns, y = spec.design.matrix(), spec.y - spec.offset()
    found, covariance = textbook(effects, weights.matrix / weights.scale, columns, y)
    units = np.r_[1, 1, 1 / weights.scale, np.ones(columns.shape[1])]
    sigma, icc, lam, b = np.split(found * units, [1, 2, 3])
    point = {"sigma": sigma, "icc": icc, "lambda": lam, "coefficients": b[None]}
    u = y - columns @ b
    e = effects.scaled(u - lam * (weights.matrix @ u), icc[0])
    facts = {"moments": "Kapoor, Kelejian and Prucha's six", "intervals": errors.description}
    details = {"sse": float(e @ e), "converged": _check_edge(found[2])}
    return normal_solution(spec, point, covariance * np.outer(units, units), facts, details)


def estimate(spec: Spec, options: ErrorOptions) -> Solution:
    assert isinstance(weights := spec.filter.weights, Fixed)
    links, radius, effects = weights.matrix, weights.scale, _unit_effects(spec)
    errors, asked = moment_errors(spec, options, links), options.of(spec)
    found = instrumented(spec, 2, asked) if spec.lag.weights or spec.stages else None
    regressors, y = (
        found[:2] if found else (regressors_of(spec), spec.design.within(spec.y - spec.offset()))
    )
    moments = _Moments(links / radius, regressors, found.basis if found else None, errors)
    u = y - regressors @ (moments.influence(0.0) @ y)
    if not u.std() > 1e-9 * y.std():
        raise BayespatialError(f"The regressors fit {spec.response.label} exactly. Remove terms.")
    is_plain = not (asked.is_robust or found or spec.design.absorbed)
    if effects and is_plain and is_textbook_panel(effects, links):
        return _textbook(spec, effects, weights, asked)
    first = moments.least(u, np.eye(2))
    if effects:
        icc = components(effects, moments.unscaled(u, first), errors.codes)[0][1]
        moments.scale_by(partial(effects.scaled, icc=icc))
    u = y - regressors @ (b := moments.influence(first) @ moments.filtered(y, first))
    lam = moments.least(u, moments.weights(u, first))
    slopes = np.array([-m.deriv()(lam) for m in moments.polynomials(u)])
    weighted = slopes @ moments.weights(u, lam)
    to_estimates = block_diag(np.eye(len(b)), weighted / (weighted @ slopes) / radius)
    e, lags = moments.filtered(u, lam), spec.lagged_y.shape[1]
    restored = spec.n / (spec.n - spec.design.absorbed_rank)
    scales, of_scales = np.sqrt([e @ e / spec.n]), np.array([[of_sigma(e) * restored]])
    if effects:
        scales, of_scales = components(effects, moments.unscaled(u, lam), errors.codes)
    scales[0] *= np.sqrt(restored)
    point = dict(zip(["sigma", "icc"], scales[:, None])) | {"lambda": np.array([lam / radius])}
    point |= ({"rho": b[:1]} if lags else {}) | {"coefficients": b[None, lags:]}
    parts = moments.covariances(u, lam, np.roll(to_estimates, 1, axis=0), errors)
    usual, calibrated = (block_diag(of_scales * restored, part) for part in parts)
    facts = (found.facts if found else {}) | {"intervals": errors.description}
    if errors.groupings:
        facts["quadratic moments"] = "less the pairs within a cluster"
    details = {"sse": float(e @ e), "converged": _check_edge(lam)}
    return normal_solution(spec, point, usual, facts, details, calibrated)
