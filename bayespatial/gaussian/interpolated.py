"""The likelihood of a latent model, interpolated between a few runs of expectation propagation.

Those run over the `charts`: the parameters that the sparse factor depends on. Each gives a normal
likelihood of the coefficients. So their priors need no run, and nor do the smooths' taus in those.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from bayespatial.base.arrays import Array, Values, blocks
from bayespatial.base.draws import n_draws, take
from bayespatial.equation.spec import Spec
from bayespatial.gaussian import recovery
from bayespatial.gaussian.base import Likelihood
from bayespatial.gaussian.covariance import inverse
from bayespatial.gaussian.draw_map import Charts, charts_of
from bayespatial.gaussian.propagation import Propagated
from bayespatial.gaussian.sparse_field import GivenParameters, Joint, NormalSites, SparseField
from bayespatial.numerics.kriging import NOISE, Covariance, likeliest
from bayespatial.numerics.stacks import factorised, solved
from bayespatial.operators.dependence.base import Evaluates
from bayespatial.priors.parameter import POSITIVE, Layout

STEP = 1e-4  # of differences, on the real line
_STENCIL = 0.1  # in sds
_DOUBTFUL, _DEEP = 2.0, 8.0  # an error of the log evidence, and a fall from its top


def field_charts(spec: Spec) -> Charts:
    """Of all the sampled parameters but the taus of dense terms."""
    taus = [regression.tau for regression in spec.regressions]
    return Charts([
        chart
        for chart in charts_of(spec.parameters)
        if not any(chart.parameter is tau for tau in taus)
        or (chart.parameter is spec.main.tau and chart.index[0] in spec.effects.taus)
    ])  # fmt: skip


def around(charts: Charts, values: Values, moves: Array) -> Values:
    """One draw, and then that less and plus each row of moves on the real line."""
    return charts.written(
        values, charts.read(values) + np.vstack([0 * moves.sum(0), -moves, moves])
    )


def slopes_of(found: Array, step: float = STEP) -> Array:
    """From a function's values `around` a draw."""
    below, above = found[1:].reshape(2, -1)
    return (above - below) / (2 * step)


def cautious(log_evidence: Array, error: Array) -> Array:
    """Low where little is known, so that no false peak draws the chains away."""
    return log_evidence - 3 * np.maximum(error - _DOUBTFUL, 0)


class Support(NamedTuple):
    """What is kept of a run. The fields from `correction` on are interpolated by their values."""

    values: Values
    log_evidence: float
    slopes: Array  # of that, on the real line
    units: Array  # one over each sd of b
    correction: Array
    b: Array
    root: Array  # R, where DRR'D is the likelihood's precision of b, so that no blend is negative
    log_sizes: Array  # of D, which varies most, and in logs cannot be blended to 0
    x: Array
    sites: Array
    edf: Array

    @classmethod
    def of(cls, run: Propagated, values: Values, slopes: Array) -> "Support":
        units = np.sqrt(run.joint.precision.diagonal())
        information = run.joint.precision - np.diag(run.given.prior_precision)
        sizes, vectors = np.linalg.eigh(information / np.outer(units, units))
        root = (vectors * np.sqrt(np.maximum(sizes, 0))) @ vectors.T
        (b, x), correction = run.means, np.array(run.pair_correction[0])
        sds = np.sqrt(inverse(run.joint.precision).diagonal())
        rest = np.log(units), x, np.array(run.sites), run.effects_edf()
        return cls(values, run.log_evidence, slopes, 1 / sds, correction, b, root, *rest)


class Interpolated(Likelihood):
    """`lag` stands in for costly weights."""

    def __init__(self, field: SparseField, lag: Evaluates | None = None) -> None:
        self.field, self.spec, self._lag = field, field.spec, lag
        self.parameters = list(self.spec.parameters)
        self.layout, self.charts = Layout(self.parameters), field_charts(self.spec)
        ends = [(c.low, c.high) for c in self.charts.charts for _ in range(c.size)]
        self._is_positive = np.array([pair == POSITIVE for pair in ends], dtype=bool)
        starts = {p.name: np.array([p.start], float) for p in self.parameters}
        self._usual = self._natural(starts)[0] if starts else np.zeros(0)
        self._covariances = [Covariance()] * 2

    def _natural(self, values: Values) -> Array:
        columns = [np.zeros((n_draws(values), 0))]
        for chart in self.charts.charts:
            whole = values[chart.parameter.name]
            columns.append(whole.reshape(len(whole), -1)[:, chart.index[: chart.size]])
        return np.hstack(columns)

    def _bent(self, values: Values) -> Array:
        """A likelihood is smooth in a small sd and in the log of a large one."""
        natural = self._natural(values)
        return np.where(self._is_positive, np.arcsinh(natural / self._units), natural)

    def placed(self, values: Values) -> Array:
        """Draws by coordinates, in units of the posterior's spread."""
        return (self._bent(values) - self._centre) @ self._whitening

    def learn(self, supports: list[Support], typical: Values, axes: Array) -> None:
        """`typical` are rough posterior draws, and the rows of `axes` are sds on the real line.

        The supports share their dense terms' taus.
        """
        means = np.maximum(self._natural(typical).mean(axis=0), self._usual)
        self._units = np.where(self._is_positive, means, 1.0)
        natural, k = self._bent(typical), self.charts.size
        self.supports, self._centre = supports, natural.mean(axis=0)
        gaps = natural - self._centre
        is_spread = len(gaps) > k  # a lone support needs no units
        root = np.linalg.cholesky(gaps.T @ gaps / len(gaps)) if is_spread else np.eye(k)
        self._whitening = np.linalg.inv(root).T * is_spread
        stencils = np.array(
            [self.placed(around(self.charts, s.values, _STENCIL * axes)) for s in supports]
        )
        differences = np.c_[np.zeros(k), -np.eye(k), np.eye(k)] / (2 * _STENCIL)
        self.places = stencils[:, 0]
        self._level = max(s.log_evidence for s in supports)
        observed = np.array([[s.log_evidence - self._level, *axes @ s.slopes] for s in supports])
        # One that lies far down need only keep the chains away, and must not ripple elsewhere.
        noise = NOISE + np.maximum(-observed[:, 0] - _DEEP - k, 0) / 5
        functionals, self._observed = np.r_[np.eye(1, 2 * k + 1), differences], observed.ravel()
        self._by_slopes = likeliest(
            stencils, functionals, noise, self._observed, self._covariances[0]
        )
        moves = np.array([s.b - supports[0].b for s in supports]) * supports[0].units
        widest = moves[:, np.argsort(-moves.std(axis=0))[:2]]
        widest = np.c_[widest, [s.correction - supports[0].correction for s in supports]]
        self._by_values = likeliest(stencils[:, :1], np.eye(1), noise, widest, self._covariances[1])
        self._covariances = [self._by_slopes.covariance, self._by_values.covariance]

    def weights(self, values: Values) -> Array:
        """Draws by supports. They sum to 1."""
        out = self._by_values.weights(self.placed(values))
        return out + (1 - out.sum(axis=1, keepdims=True)) / len(self.supports)

    def between(self, weights: Array, name: str) -> Array:
        """One of the supports' fields."""
        return np.tensordot(weights, np.array([getattr(s, name) for s in self.supports]), 1)

    def sites(self, values: Values) -> NormalSites:
        """At one draw."""
        precision, shift = self.between(self.weights(values)[0], "sites")
        return NormalSites(np.maximum(precision, 0.0), shift)

    def log_evidence(self, values: Values) -> tuple[Array, Array]:
        """Under the supports' dense taus, and the sd of its error."""
        found, error = self._by_slopes.at(self.placed(values), self._observed)
        return self._level + found, error

    def like_supports(self, values: Values) -> Values:
        """With their dense terms' taus."""
        out = dict(values)
        for regression in (r for r in self.spec.regressions if r.tau):
            name, sparse = regression.prefix + "tau", self.spec.effects.taus
            out[name] = np.repeat(self.supports[0].values[name], n_draws(values), axis=0)
            if regression is self.spec.main:
                out[name][:, sparse] = values[name][:, sparse]
        return out

    def _factored(self, values: Values, weights: Array) -> tuple[Array, Array, Array, Array]:
        """What the draws' own priors add to the log evidence; b's mean under the supports' priors;
        the bordered factor for its move from there; and its prior's precision."""
        core, b = self.field.core, self.between(weights, "b")
        precision, usual = core.precision(values), core.precision(self.like_supports(values))
        gaps, bordered = b - core.prior_mean, np.zeros((len(b), core.size + 1, core.size + 1))
        roots = self.between(weights, "root")
        roots *= np.exp(self.between(weights, "log_sizes"))[..., None]
        bordered[:, :-1, :-1] = roots @ roots.mT
        bordered[:, -1, :-1] = bordered[:, :-1, -1] = (usual - precision) * gaps
        diagonal = np.einsum("kii->ki", bordered)
        # A corner that no prior can take below 0.
        diagonal[:, -1] = corner = 1 + ((precision + usual**2 / precision) * gaps**2).sum(axis=1)
        diagonal[:, :-1] += usual
        before = np.einsum("kii->ki", factorised(bordered[:, :-1, :-1].copy()))
        diagonal[:, :-1] += precision - usual
        factors = factorised(bordered)
        after = np.einsum("kii->ki", factors)
        gain = np.log(np.sqrt(precision / usual) * before / after[:, :-1]).sum(axis=1)
        gain += (corner - after[:, -1] ** 2 - ((precision - usual) * gaps**2).sum(axis=1)) / 2
        return gain, b, factors, precision

    def _runs(self, values: Values) -> list[slice]:
        width = (self.field.core.size + 1) ** 2 + 4 * self.places.size
        return list(blocks(n_draws(values), width, 2**20))

    def _log_density(self, values: Values) -> Array:
        weights = self.weights(values)
        out = cautious(*self.log_evidence(values)) + self.between(weights, "correction")
        return out + self._factored(values, weights)[0]

    def log_density(self, points: Array) -> Array:
        values = self.spec.completed(self.layout.split(points), self._lag)
        out = np.concatenate([self._log_density(take(values, run)) for run in self._runs(values)])
        is_possible = np.isfinite(out) & (self.spec.lag.stability(values) > 0)
        return np.where(is_possible, out, -np.inf)[:, None]

    def recover(self, values: Values, rng: np.random.Generator) -> Values:
        values, size = self.spec.completed(values, self._lag), self.field.core.size
        effects = recovery.effects_kept(self.spec, n_draws(values))
        drawn, edf = rng.standard_normal((n_draws(values), size + effects)), np.empty((0, size))
        weights, moves = self.weights(values), np.empty((n_draws(values), size))
        for run in self._runs(values):
            _, b, factors, precision = self._factored(take(values, run), weights[run])
            shocks = factors[:, -1, :-1] + drawn[run, :size]
            moves[run], variances = solved(factors, np.arange(len(b)), shocks)
            drawn[run, :size], edf = b + moves[run], np.r_[edf, 1 - precision * variances]
        if effects:
            drawn[:, size:] = self._effects(values, weights, moves, rng)
        edf = np.c_[edf, self.between(weights, "edf")]
        stack = self.field.stack
        return recovery.named(stack, values, drawn) | recovery.by_term(stack, edf)

    def _effects(
        self, values: Values, weights: Array, moves: Array, rng: np.random.Generator
    ) -> Array:
        """Around their interpolated mean, as the nearest support has them given b's moves."""
        field, last = self.field, slice(self.field.n_open, None)
        out = weights @ np.array([support.x[last] for support in self.supports])
        nearest = cdist(self.placed(values), self.places).argmin(axis=1)
        for k in np.unique(nearest):
            support, draws = self.supports[k], np.flatnonzero(nearest == k)
            given = GivenParameters(field, self.spec.completed(support.values))
            joint = Joint(given, NormalSites(*support.sites))
            out[draws] -= moves[draws] @ joint.follows[last, :-1].T
            for run in blocks(len(draws), field.size, 2**21):
                shocks = rng.standard_normal((1, field.size, len(draws[run])))
                out[draws[run]] += joint.factor.backward(shocks)[0, last].T
        return out
