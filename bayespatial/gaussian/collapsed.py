"""The likelihood with every normal coefficient integrated out.

With t and D the filtered response and design, prior precision P and Q = D'D / sigma^2 + P,

    log p(y | h) = log|I - A| + log|I - lambda M| - n log sigma - (n / 2) log 2 pi
                   + (log|P| - log|Q|) / 2 - (t't / sigma^2 - m'Q^-1 m) / 2,    m = D't / sigma^2.

One Cholesky factorisation of Q bordered by m gives both the determinant and the last term.
"""

from collections.abc import Iterator
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrsv

from bayespatial.base import limits
from bayespatial.base.arrays import ALL, Array, Values, blocks
from bayespatial.base.draws import n_draws, take
from bayespatial.base.errors import warn
from bayespatial.base.parallel import threaded
from bayespatial.base.progress import tracked
from bayespatial.equation.spec import Spec
from bayespatial.gaussian.base import Likelihood, Working
from bayespatial.gaussian.groups import Eliminated, Groups, Moments
from bayespatial.gaussian.stack import Stack
from bayespatial.numerics.stacks import TILED, by_factor, factorised, polynomial, solved
from bayespatial.operators.dependence.base import Dependence
from bayespatial.operators.dependence.emulator import Emulator
from bayespatial.priors.parameter import Layout

MIXING = "mixing"  # among the values: factors of each row's precision
_LOG_TWO_PI = np.log(2 * np.pi)
_SLOW_WORK = 3e8  # multiplications for one evaluation, of which sampling makes some ten thousand
_KEPT_EFFECTS, _KEPT_WORK = 2**22, 2e9  # beyond these, fixed effects are drawn when they are needed
_STEP, _WIDE_MAP = 1e-5, 32


class Factored(NamedTuple):
    factors: Array  # the bordered factor of sigma^2 Q
    precision: Array  # sigma^2 P
    mapping: Array  # the outcome equation's
    groups: Eliminated | None

    def taken(self, draws: Array) -> "Factored | None":
        """Of some draws, unless there are groups, whose factors are all one band."""
        return (
            None
            if self.groups
            else Factored(self.factors[draws], self.precision[draws], self.mapping[draws], None)
        )

    def log_determinants(self, plus: Array | float = 0.0) -> Array:
        """(log|P| - log|Q|) / 2, over the groups' effects too."""
        diagonal = np.einsum("kii->ki", self.factors)[:, :-1]
        own = plus + np.log(self.precision).sum(axis=1) / 2 - np.log(diagonal).sum(axis=1)
        return own + self.groups.log_ratio if self.groups else own


def _effects(groups: Eliminated, which: Array, combination: Array, shocks: Array) -> Array:
    def effects(wide: Array) -> Array:
        return groups.effects(*np.split(wide, [combination.shape[1]], axis=1))

    return by_factor(effects, which, np.c_[combination, shocks])


def are_kept(groups: Groups, draws: int) -> bool:
    """Whether a posterior holds the draws of the groups' effects."""
    if len(groups.taus) or groups.spec.noise.is_student or groups.spec.family.is_latent:
        return True
    return draws * groups.size <= _KEPT_EFFECTS and draws * groups.band.work <= _KEPT_WORK


def _add_to_diagonal(stack: Array, values: Array) -> None:
    np.einsum("kii->ki", stack)[:, : values.shape[1]] += values


class Collapsed(Likelihood):
    """log p(y | hyperparameters) for normal noise, and exact draws of the coefficients."""

    _tiled = TILED

    def __init__(self, spec: Spec, stack: Stack, lag: Dependence | Emulator | None) -> None:
        self.spec, self.stack, self._lag = spec, stack, lag
        self.parameters = list(spec.parameters)
        self.layout = Layout(self.parameters)
        self.size = len(stack.order)
        self._mean = np.concatenate([r.prior_mean for r in spec.regressions])[stack.order]
        self._whole = None if spec.noise.is_plain or stack.is_weighted else stack.whole()
        self._sd_columns = spec.noise.columns() if spec.noise.design else None
        self._groups = stack.groups
        self._plain = stack.plain_groups if spec.noise.is_plain else None
        self._is_pooled = not self._groups or bool(self._plain and self._plain.is_pooled)
        if self._groups and not self._is_pooled and self._groups.band.work > _SLOW_WORK:
            warn(
                f"Spatial errors or crossed groupings tie {self._groups.size:,} groups together, "
                "so sampling will be slow. Fewer groups make it faster."
            )
        own = [stack.order[stack.order < spec.main.size]]
        own += [
            np.setdiff1d(np.arange(s.regression.size), s.regression.sampled) for s in spec.stages
        ]
        self._integrated = own

    def completed(self, values: Values) -> Values:
        """The values with the lag's direction, the priors' factors and the log-determinants."""
        spec, out = self.spec, self.spec.noise.constants(n_draws(values)) | values
        out["jacobian"] = np.zeros(n_draws(values))
        direction = np.ones(1)
        if self._lag and (spec.adjustment or "direction" not in values):
            direction, out["jacobian"] = self._lag.evaluate(values, values["rho"])
            out.setdefault("direction", direction)
        out |= spec.scales(values, direction, out["jacobian"])
        if spec.error_weights:
            out["jacobian"] = out["jacobian"] + spec.error_weights.weights.logdet(values["lambda"])
        return out | spec.absorbed_sd(out)

    def _chunks(self, values: Values, for_effects: bool = False) -> Iterator[Values]:
        stack = self.stack
        width = stack.width * (self.size + 1 if self._whole is None else stack.width)
        width += 0 if self._whole is None else self.spec.n
        if self._groups and (for_effects or not self._is_pooled):
            rows = self._groups.size if self._whole is None else self.spec.n
            width += rows * stack.width + self._groups.band.numbers
        for draws in blocks(n_draws(values), width, 2**20 if self.size + 1 in TILED else 2**18):
            yield take(values, draws)

    def _gram(self, values: Values) -> Array:
        """Z' diag(sigma^2 / variance) Z, once for all draws or for each."""
        if self._whole is None:
            return polynomial(self.stack.gram, values)
        weights, width = self._precisions(values), self.stack.width
        if self._by_row and len(weights) > 4:
            products, places = self._by_row
            return (weights @ products)[:, places]
        out = np.empty((len(weights), width, width))
        for k, roots in enumerate(np.sqrt(weights)):
            filtered = self._whole[0]
            if self.spec.error_weights:
                filtered = filtered - values["lambda"][k] * self._whole[1]
            filtered = filtered * roots[:, None]
            np.matmul(filtered.T, filtered, out=out[k])
        return out

    @cached_property
    def _by_row(self) -> tuple[Array, Array] | None:
        """Each row's products of pairs of columns, if they are few, and where each pair stands."""
        assert self._whole is not None
        z, width = self._whole[0], self.stack.width
        if self.spec.error_weights or z.size * width > 2**21:
            return None
        first, second = np.triu_indices(width)
        places = np.empty((width, width), int)
        places[first, second] = places[second, first] = np.arange(len(first))
        return z[:, first] * z[:, second], places

    def _precisions(self, values: Values) -> Array:
        """sigma^2 over the variance of each row."""
        own = (values["sigma"][:, None] / self.spec.noise.sd(values, self._sd_columns)) ** 2
        return own * values[MIXING] if MIXING in values else own

    def _moments(self, groups: Groups, values: Values) -> Moments:
        assert self._whole is not None
        weights = self._precisions(values)
        return Moments(groups.cross(self._whole, ALL, weights), groups.entries(weights))

    def _eliminated(self, values: Values, for_effects: bool) -> Eliminated | None:
        if not (groups := self._groups):
            return None
        if self._plain:
            return self._plain.eliminate(values, groups.ridge(values), for_effects)
        moments = self._moments(groups, values)
        return groups.eliminate(self._gram(values), moments, values, groups.ridge(values))

    def _maps(self, values: Values) -> list[Array]:
        return self.stack.maps(values)

    def _factor(self, values: Values, for_effects: bool = False) -> Factored:
        spec, plain = self.spec, self.stack.n_plain
        variance, groups = values["sigma"] ** 2, self._eliminated(values, for_effects)
        gram = groups.gram if groups else self._gram(values)
        mapping, *first_maps = self._maps(values)
        bordered = np.empty((len(variance), self.size + 1, self.size + 1))
        bordered[:, :plain, :plain] = gram[:, :plain, :plain]
        if len(gram) == 1 and mapping.shape[1] > _WIDE_MAP:  # one product serves all the draws
            edge = np.tensordot(mapping, gram[0, plain:], (1, 0))
        else:
            edge = mapping.transpose(0, 2, 1) @ gram[:, plain:]
        bordered[:, plain:, :plain] = edge[:, :, :plain]
        bordered[:, :plain, plain:] = edge[:, :, :plain].transpose(0, 2, 1)
        bordered[:, plain:, plain:] = edge[:, :, plain:] @ mapping
        for stage, first in zip(spec.stages, first_maps):
            products = first.transpose(0, 2, 1) @ self.stack.gram[0, plain:, plain:] @ first
            ratio = variance / values[stage.sigma.name] ** 2
            bordered[:, plain:, plain:] += ratio[:, None, None] * products
        pairs = zip(spec.regressions, self._integrated)
        precision = np.hstack([r.precision(values, own) * variance[:, None] for r, own in pairs])
        _add_to_diagonal(bordered, precision)
        if self._mean.any():
            bordered[:, -1, :-1] += precision * self._mean
            bordered[:, :-1, -1] += precision * self._mean
            bordered[:, -1, -1] += precision @ self._mean**2
        return Factored(factorised(bordered, self._tiled), precision, mapping, groups)

    def _normal_density(self, values: Values, factored: Factored) -> Array:
        spec = self.spec
        sds = [values["sigma"], *(values[stage.sigma.name] for stage in spec.stages)]
        logs = np.log(sds) + _LOG_TWO_PI / 2
        return (
            factored.log_determinants(values["jacobian"] - spec.n * logs.sum(axis=0))
            + spec.noise.log_roots
            + spec.design.absorbed_rank * logs[1:].sum(axis=0)  # first stages are within groups
            - (factored.factors[:, -1, -1] / values["sigma"]) ** 2 / 2
        )

    def _log_density(self, values: Values) -> Array:
        # The log sds are centred, so a variance formula adds nothing to their sum.
        return self._normal_density(values, self._factor(values))

    def log_density(self, points: Array) -> Array:
        values = self.completed(self.layout.split(points))
        out = np.concatenate(list(threaded(self._log_density, self._chunks(values))))
        return np.where(np.isfinite(out) & (self.spec.stability(values) > 0), out, -np.inf)[:, None]

    def working(self, values: Values) -> Working:
        zeros = np.zeros(self.spec.n)
        return zeros + self._precisions(values)[0], zeros

    def _standard_draws(self, values: Values, size: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((n_draws(values), size))

    def _combination(self, b: Array, mapping: Array) -> Array:
        """The weights on Z of the innovations, before the groups' effects."""
        plain = self.stack.n_plain
        other = mapping[..., -1:] - mapping[..., :-1] @ b[:, plain:, None]
        return np.concatenate([-b[:, :plain], other[..., 0]], axis=1)

    def _located(self, factored: Factored, shocks: Array) -> tuple[Array, Array, Array]:
        """The coefficients that lie sigma^-1 shocks from their mean, in units of their spread.

        They come as b, the groups' effects, and the `_combination` of b.
        """
        factors = factored.factors
        b = factors[:, -1, :-1] + shocks[:, : self.size]
        if self.size > len(factors) // 8:
            roots = factors[:, :-1, :-1]
            b = np.array([dtrsv(root, z, lower=1, trans=1) for root, z in zip(roots, b)])
        else:
            for j in reversed(range(self.size)):
                b[:, j] -= (factors[:, j + 1 : -1, j] * b[:, j + 1 :]).sum(axis=1)
                b[:, j] /= factors[:, j, j]
        combination, effects = self._combination(b, factored.mapping), shocks[:, self.size :]
        if factored.groups:
            effects = factored.groups.effects(combination[..., None], effects[..., None])[..., 0]
        return b, effects, combination

    def effects_kept(self, draws: int) -> int:
        """How many effects of groups each draw holds: all, or none."""
        if not (groups := self._groups) or not are_kept(groups, draws):
            return 0
        what = "The draws of the groups' effects"
        limits.check_dense(4 * draws * groups.size, what, "Pass a smaller draws=, or use fe().")
        return groups.size

    def _random_edf(self, values: Values, factored: Factored) -> Array:
        """Draws by sparse re() terms. It is minus the slope of the determinants in log tau."""
        taus = self._groups.taus if self._groups else np.zeros(0, dtype=int)
        out, before = np.empty((n_draws(values), len(taus))), factored.log_determinants()
        for k, j in enumerate(taus):
            tau = values["tau"] * np.exp(_STEP * (np.arange(values["tau"].shape[1]) == j))
            out[:, k] = (before - self._factor(values | {"tau": tau}).log_determinants()) / _STEP
        return out

    def recover(self, values: Values, rng: np.random.Generator) -> Values:
        """The values with coefficients drawn given them, and each term's effective df."""
        points, size = self.layout.join(values), self.size
        fresh = np.r_[True, (points[1:] != points[:-1]).any(axis=1)]  # chains repeat their state
        which, kept = np.cumsum(fresh) - 1, self.effects_kept(len(points))
        distinct = self.completed(take(values, fresh))
        drawn = self._standard_draws(values, size + kept, rng) * values["sigma"][:, None]
        chunks = list(self._chunks(distinct, bool(kept)))

        def draw(task: tuple[Values, int]) -> Array:
            chunk, done = task
            factored = self._factor(chunk, bool(kept))
            factors, precision, mapping, groups = factored
            rows = slice(*np.searchsorted(which, [done, done + len(factors)]))
            local = which[rows] - done
            shocks = factors[local, -1, :-1] + drawn[rows, :size]
            drawn[rows, :size], variances = solved(factors, local, shocks)
            if groups and kept:
                combination = self._combination(drawn[rows, :size], mapping[local])
                drawn[rows, size:] = _effects(groups, local, combination, drawn[rows, size:])
            return np.c_[1 - precision * variances, self._random_edf(chunk, factored)][local]

        found = threaded(draw, zip(chunks, accumulate(map(n_draws, chunks), initial=0)))
        edf = list(tracked("Drawing coefficients", found, len(chunks)))
        return self.named(take(distinct, which), drawn) | self._by_term(np.vstack(edf))

    def named(self, out: Values, drawn: Array) -> Values:
        """The values with the variables of a posterior, from b and any effects side by side."""
        spec, groups, size = self.spec, self._groups, self.size
        integrated = np.delete(drawn, np.s_[size : size + spec.design.absorbed_rank], axis=1)
        for regression, own in zip(spec.regressions, self.stack.coefficients(integrated, out)):
            out |= regression.named(own)
            if regression.u:
                unit = own * np.sqrt(regression.precision(out))
                out[regression.prefix + "u_unit"] = unit[:, regression.u]
        if groups and groups.n_absorbed and drawn.shape[1] > size:
            out |= groups.absorbed(drawn[:, size:], spec.absorbed_mean(out))
        return out

    def _by_term(self, edf: Array) -> Values:
        main, groups = self.spec.main, self._groups
        if not (counted := [part.coefficients for part in main.parts if part.has_edf]):
            return {}
        order = np.r_[
            self.stack.order, main.penalties[groups.taus if groups else []].argmax(axis=1)
        ]
        return {"edf": edf @ np.array([(c.start <= order) & (order < c.stop) for c in counted]).T}
