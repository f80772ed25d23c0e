"""The first period of a latent z with a lag in time, whose own lag nobody saw (Heckman 1981).

That period stands in for its own lag, so whatever lasts, such as a unit's effect, has had its whole
long-run impact on it. What that leaves out is noise with a size and a pattern of its own.
"""

from collections.abc import Sequence
from functools import cached_property
from types import ModuleType

import numpy as np
import scipy.sparse as sp

from bayespatial.base.arrays import Array, Matrix, Sparse, Values
from bayespatial.base.errors import BayespatialError, count, listing
from bayespatial.operators.base import LOGDET, Inverse, Operator, Projected, Roles
from bayespatial.operators.dependence.base import Dependence, Evaluates, durbin_of
from bayespatial.operators.dependence.fixed import Fixed, symbolic_logdet
from bayespatial.operators.dynamic import PAST, Dynamic
from bayespatial.operators.multipliers import multiply
from bayespatial.priors.chooser import PriorChooser
from bayespatial.priors.parameter import Parameter
from bayespatial.priors.prior import Prior
from bayespatial.terms.rows import Rows

SCALE = "first_scale"
_MOST = 1 - 1e-6


def lag_rows(rows: Rows) -> Array:
    """Each row's previous one or, in the first period, itself."""
    earlier = rows.earlier(1)
    if len(late := rows.ids[(earlier < 0) & (rows.step > rows.step.min())]):
        raise BayespatialError(
            "A lag of the latent z needs every unit from the first period on, without gaps, and "
            f"the period before is lacking for {count(len(late), 'row')} (ids {listing(late)}). "
            "Leave those units out, or lag the observed outcome, as L(I(y > 0)) or L(log1p(y)) do."
        )
    return np.where(earlier < 0, np.arange(rows.n), earlier)


def _weights_of(lag: Dynamic, roles: Roles) -> Dependence | None:
    return roles.get("lag") or (durbin_of(roles) if lag.past.is_spatial.any() else None)


class _FirstPeriod:
    """I - x W on its rows, for any x. Without weights W is 0."""

    weights: Dependence | None
    rows: Array

    def __init__(self, rows: Rows, weights: Dependence | None) -> None:
        is_first = rows.step == rows.step.min()
        self.weights, self.rows = (
            weights.periods[0] if weights else (None, np.flatnonzero(is_first))
        )
        self.selection = sp.diags_array(1.0 * is_first, format="csr")

    def logdet(self, x: Array, math: ModuleType) -> Array:
        if self.weights is None:
            return 0 * x
        assert isinstance(self.weights, Fixed)
        if math is np:
            return self.weights.evaluate({}, x)[1]
        return symbolic_logdet(self.weights.spectrum, x, -np.inf, math)

    def solve(self, x: Array, right: Array) -> Array:
        return multiply(self.weights, {"rho": x}, right[:, self.rows])


class LatentDynamic(Dynamic):
    """For one lag in time and known weights. The design's columns hold the lags of z's start."""

    has_latent_past = True

    def on(self, rows: Rows, roles: Roles) -> Operator:
        return LatentDynamic(self._lag.on(rows, roles), self.past, self.coefficients, roles)

    def given_first(self, known: int) -> Operator:
        return self

    @cached_property
    def _first(self) -> _FirstPeriod:
        return _FirstPeriod(self.rows, _weights_of(self, self._roles))

    @cached_property
    def _in_time(self) -> list[Sparse]:
        shift = sp.eye_array(self.n, format="csr")[lag_rows(self.rows)]
        return self.past.members([shift] * len(self.past.terms), durbin_of(self._roles))

    def _gain(self, rho: Array, coefficients: Array, math: ModuleType) -> Array:
        """What the first period's own lags add to the log-determinant."""
        (factor, x), first = self.past.long_run(rho, coefficients), self._first
        return first.logdet(x, math) - first.logdet(rho, math) - len(first.rows) * math.log(factor)

    def _stable_gain(self, values: Values) -> Array:
        out, is_stable = np.full(len(self.rho(values)), -np.inf), self.stability(values) > 0
        if is_stable.any():
            rho, coefficients = self.rho(values)[is_stable], self.coefficients(values)[is_stable]
            out[is_stable] = self._gain(rho, coefficients, np)
        return out

    def logdet(self, values: Values) -> Array:
        return self._lag.logdet(values) + self._stable_gain(values)

    def evaluate(self, values: Values, by: Evaluates | None = None) -> Values:
        out = self._lag.evaluate(values, by)
        return out | {LOGDET: out[LOGDET] + self._stable_gain(values)}

    def graph(self, tensors: Values, pt: ModuleType) -> tuple[Array, Array]:
        theta, logdet = self._lag.graph(tensors, pt)
        gain = self._gain(tensors.get("rho", pt.zeros(())), tensors[PAST], pt)
        return pt.concatenate([theta, tensors[PAST]]), logdet + gain

    def logdet_on(self, bases: Sequence[Matrix]) -> Projected:
        return _ProjectedFirst(super().logdet_on(bases), self, self._first, bases)

    def solve(self, values: Values, right: Array) -> Array:
        factor, x = self.past.long_run(self.rho(values), self.coefficients(values))
        out = np.zeros((self.n, len(right)))
        out[self._first.rows] = self._first.solve(x, right).T * factor
        return self._forward(values, right, out, self._periods[1:])

    def inverse(self, values: Values) -> Inverse:
        return Operator.inverse(self, values)


class _ProjectedFirst(Projected):
    """The first period's own lag counts for each basis's share there, at its mean eigenvalue."""

    def __init__(
        self, traces: Projected, lag: Dynamic, first: _FirstPeriod, bases: Sequence[Matrix]
    ) -> None:
        self._traces, self._lag = traces, lag
        parts = [basis[first.rows] for basis in bases]
        self._shares, self._at = np.array([(q * q).sum() for q in parts]), np.zeros(len(parts))
        if first.weights:
            links, ends = first.weights.matrices.sparse(np.ones(1)), lag.past.nodes[[0, -1]]
            lagged = np.array([(q * (links @ q)).sum() for q in parts])
            self._at = np.clip(lagged / np.maximum(self._shares, 1e-300), *ends)

    def _of_first(self, rho: Array, coefficients: Array, math: ModuleType) -> Array:
        phi = self._lag.past.phi(rho, coefficients, self._at, math)[..., 0]
        return self._shares * math.log(math.maximum(1 - phi, 1e-12))

    def __call__(self, values: Values, logdet: Array) -> Array:
        lag = self._lag
        later = self._traces(values, lag.within_period.logdet(values))
        return later + self._of_first(lag.rho(values), lag.coefficients(values), np)

    def graph(self, tensors: Values, logdet: Array, pt: ModuleType) -> Array:
        later = self._traces.graph(tensors, self._lag.within_period.graph(tensors, pt)[1], pt)
        return later + self._of_first(tensors.get("rho", pt.zeros(())), tensors[PAST], pt)


class FirstErrors(Operator):
    """The filter (I - spread W) / sd on the first period, and I on the others.

    In a stationary process, that noise has the variance (1 - phi) / (1 + phi) at each eigenvalue of
    W. The sd and the spread follow it to first order. Earlier regressors or a recent start change
    the sd, by the factor `first_scale`. A choice hardly shows that, and the first period's own
    slopes would drive it up, so it is learned only where the outcome `is_scaled`.
    """

    def __init__(self, lag: Dynamic, roles: Roles, priors: PriorChooser, is_scaled: bool) -> None:
        super().__init__(lag.rows)
        self._lag = lag
        self._place(roles)
        if is_scaled:
            scale = priors.choose(SCALE, Prior("LogNormal", 0, 0.35))
            self.parameters = [Parameter(SCALE, [scale], 1.0, bounds=(0, np.inf))]

    def _place(self, roles: Roles) -> None:
        self._spatial = _weights_of(self._lag, roles)
        self._first = _FirstPeriod(self.rows, self._spatial)

    def on(self, rows: Rows, roles: Roles) -> Operator:
        other = self._moved_to(rows)
        other._place(roles)
        return other

    @cached_property
    def members(self) -> list[Sparse]:
        first, links = self._first.selection, self._spatial.matrices if self._spatial else None
        return [first, *(sp.csr_array(first @ b) for b in (links.members() if links else []))]

    def _shape(
        self, scale: Array | float, rho: Array, lags: Array, math: ModuleType
    ) -> tuple[Array, Array]:
        """The sd and the spread, which stay finite and in range for an unstable draw too."""
        is_spatial, weights = 1.0 * self._lag.past.is_spatial, self._lag.past.weights
        gamma, eta = math.clip(lags @ (1 - is_spatial), -_MOST, _MOST), lags @ is_spatial
        slope, radius = (gamma * rho + eta) / (1 - gamma**2), weights.scale if weights else 1.0
        spread = -_MOST * math.tanh(slope * radius) / radius
        return scale * math.sqrt((1 - gamma) / (1 + gamma)), spread

    def _shape_at(self, values: Values) -> tuple[Array, Array]:
        return self._shape(
            values.get(SCALE, 1.0), self._lag.rho(values), self._lag.coefficients(values), np
        )

    def _theta(self, sd: Array, spread: Array, math: ModuleType) -> Array:
        return math.stack([1 - 1 / sd, spread / sd][: len(self.members)], axis=-1)

    def _logdet(self, sd: Array, spread: Array, math: ModuleType) -> Array:
        return self._first.logdet(spread, math) - len(self._first.rows) * math.log(sd)

    def theta(self, values: Values) -> Array:
        return self._theta(*self._shape_at(values), np)

    def logdet(self, values: Values) -> Array:
        return self._logdet(*self._shape_at(values), np)

    def graph(self, tensors: Values, pt: ModuleType) -> tuple[Array, Array]:
        shape = self._shape(
            tensors.get(SCALE, 1.0), tensors.get("rho", pt.zeros(())), tensors[PAST], pt
        )
        return self._theta(*shape, pt), self._logdet(*shape, pt)

    def solve(self, values: Values, right: Array) -> Array:
        out, (sd, spread) = right.copy(), self._shape_at(values)
        out[:, self._first.rows] = sd[:, None] * self._first.solve(spread, right)
        return out
