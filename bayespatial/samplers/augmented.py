"""Chains over a latent z and the parameters, which advance side by side.

A step sweeps over z, moves the hyperparameters given z with the coefficients integrated out, and
draws the coefficients. Any parameters of the family move next, and take z along if they bound it.
Where the outcomes say little, a non-centred move then shifts them all again, and z with them.
"""

from itertools import cycle

import numpy as np

from bayespatial.base.arrays import Array, Values
from bayespatial.base.draws import take
from bayespatial.families.base import Field
from bayespatial.gaussian.base import STANDARD
from bayespatial.gaussian.collapsed import Collapsed
from bayespatial.gaussian.core import Factored
from bayespatial.gaussian.latent import GivenLatent
from bayespatial.gaussian.products import CHAIN
from bayespatial.gaussian.transported import Transported
from bayespatial.gaussian.uncentred import MANY_UNITS, Placed, Uncentred
from bayespatial.priors.parameter import whole_values
from bayespatial.samplers import ensemble, training
from bayespatial.samplers.kept import latent_state, stride_for
from bayespatial.samplers.loop import Chains, Kernel
from bayespatial.samplers.run import Run, checked
from bayespatial.samplers.target import Target

_WARM_UP = (10, 15, 25, 25, 25, 25, 25)  # steps between adaptations
_MOST_APPROACHES, _SETTLED_SCALE = 30, 0.01

_COSTLY_PROPOSALS, _WELL_HIT = 5, 0.15


class _State:
    """`points` and `drawn`, the coefficients, have a row for each chain, and `z` a column."""

    def __init__(self, target: Target, uncentred: Uncentred, chains: int) -> None:
        assert isinstance(target.likelihood, GivenLatent)
        self.likelihood, self._target, self._uncentred = target.likelihood, target, uncentred
        spec, size, widest = target.spec, target.prior.size, 2 * target.typical_moves()
        self.spec, self._rng, self._exposure = spec, target.rng, spec.exposure()
        first = target.unconstrain(target.start) if size else np.zeros((1, 0))
        points = first + widest * self._rng.uniform(-0.25, 0.25, (chains, size))
        self.points, self._chains = points, np.arange(len(points))
        self._given_z, self._with_z = ensemble.Steps(widest), ensemble.Steps(widest)
        taus = target.coordinates(spec.main.tau) if spec.main.tau else np.zeros(0, dtype=int)
        of_family = np.concatenate([taus[:0], *map(target.coordinates, spec.family.parameters)])
        self._main = np.setdiff1d(np.arange(size), np.r_[taus, of_family])
        self._of_family, self._in_family = of_family, ensemble.Steps(widest)
        self._taus = cycle([taus[j : j + 2] for j in range(0, len(taus), 2)] or [taus])
        self._is_noncentred, self.insists, self.reach = False, False, 2.0
        # A second sweep gains rho a third more effective draws, and with few units costs less.
        self._sweeps = 2 if spec.dependence and spec.n <= MANY_UNITS else 1
        self._cached: ensemble.CachedProposals | None = None
        matrices = spec.operator.by_columns
        self._links = matrices.pattern.indptr, matrices.pattern.indices
        self._members = matrices.values.T.toarray(order="C")
        self.z = np.repeat(spec.z[:, None], len(points), axis=1)
        self._sums, self._summed = np.zeros((3, spec.n)), 0
        self.likelihood.condition_on(self.z)
        self.values = self._at(points[None])[0]
        self._draw(None)
        if (
            spec.family.is_smooth
        ):  # a sweep goes a few sds at most, and a small sigma makes those small
            curvature = self._local()[2]
            seen = self.values["sigma"] ** 2 * curvature[:, None]
            self.z -= self._innovations / (1 + seen)

    def _local(self) -> Array:
        return self._uncentred.local(self.values, self.z.T, self._innovations.T)

    def _at(self, points: Array) -> tuple[Values, Array]:
        """For points by chains, flattened."""
        chain, target = np.tile(self._chains, len(points)), self._target
        free, prior = Values(), np.zeros(len(chain))
        if target.parameters:  # a probit without weights or smooths has none
            free, prior = target.prior.at(points.reshape(len(chain), -1))
        values = whole_values(target.parameters, free) | {CHAIN: chain}
        return self.likelihood.completed(values), prior

    def _centred(self, points: Array) -> tuple[Array, Values, Factored]:
        values, prior = self._at(points)
        factored = self.likelihood.factored(values)
        density = prior + self.likelihood.density(values, factored)
        return density.reshape(len(points), -1), values, factored

    def _noncentred(self, points: Array, held: Values) -> tuple[Array, Values, Placed]:
        values, prior = self._at(points)
        values |= take(held, values[CHAIN])
        placed = self._uncentred.placed(values)
        return (prior + placed.log_density).reshape(len(points), -1), values, placed

    def _carried(self, points: Array) -> tuple[Array, Values, Array, Array]:
        """With other parameters of the family. z and the innovations are draws by units."""
        (values, prior), spec = self._at(points), self.spec
        chain = values[CHAIN]
        before, z = self._uncentred.family(take(self.values, chain)), self.z.T[chain]
        moves, logs = self._uncentred.family(values).carried(before, spec.y, z + self._exposure)
        innovations = self._innovations.T[chain]
        if moves.any():
            innovations += spec.operator.times(values, lambda rows: moves.copy())
        squares = np.einsum("ij,ij->i", innovations, innovations) / values["sigma"] ** 2
        return (prior + logs - squares / 2).reshape(len(points), -1), values, z + moves, innovations

    def _rows(self, density: Array, places: Array) -> Array:
        return ensemble.picked(density, places, self._rng) * len(self._chains) + self._chains

    def _draw(self, factored: Factored | None) -> None:
        factored = factored or self.likelihood.factored(self.values)
        self.drawn, self._innovations = self.likelihood.draw(self.values, factored, self._rng)

    def step(self) -> None:
        entries = self.spec.operator.on_columns(self.values) @ self._members
        sigma = np.ascontiguousarray(self.values["sigma"])
        field = Field(*self._links, entries, sigma, self.z, self._innovations)
        family = self._uncentred.family(self.values)
        for _ in range(self._sweeps):
            family.sweep(self.spec.y, self._exposure, field, self._rng)
        self.likelihood.condition_on(self.z)
        if self._cached:
            self._from_cache(self._cached)
            return
        taus, factored = next(self._taus), None
        for which in (block for block in (taus, self._main) if len(block)):
            points, places = self._given_z.around(self.points, which, self.reach, self._rng)
            density, values, every = self._centred(points)
            rows = self._rows(density, places)
            self.points, self.values = points.reshape(density.size, -1)[rows], take(values, rows)
            factored = every.taken(rows)
        self._draw(factored)
        for which in self._of_family:
            self._move_family(which[None])
        if self._is_noncentred:  # a dispersion trades off with sigma, so they move together
            blocks = [taus, np.r_[self._main, self._of_family]]
            self._move_noncentred([block for block in blocks if len(block)])

    def _move_family(self, which: Array) -> None:
        points, places = self._in_family.around(self.points, which, self.reach, self._rng)
        density, values, z, innovations = self._carried(points)
        rows = self._rows(density, places)
        self.points, self.values = points.reshape(density.size, -1)[rows], take(values, rows)
        self.z[:], self._innovations[:] = z[rows].T, innovations[rows].T

    def _from_cache(self, cached: ensemble.CachedProposals) -> None:
        values, chains = cached.proposals(self._rng), len(self._chains)
        factored = self.likelihood.factored(values)
        density = values[ensemble.WEIGHT] + self.likelihood.density(values, factored)
        places = values[ensemble.POINTS][:, self._rng.integers(self.points.shape[1])]
        rows = self._rows(density.reshape(-1, chains), places.reshape(-1, chains))
        self.values = take(values, rows)
        self.points = self.values[ensemble.POINTS]
        cached.move_to(self.values)
        self._draw(factored.taken(rows))

    def cache_proposals(self, visited: Array) -> None:
        """Where so few hyperparameters vary so little that a proposal for them all will hit."""
        is_simple = 0 < self.points.shape[1] == len(self._main) and not self._is_noncentred
        hits = np.prod(np.minimum(self._given_z.sizes / visited.std(axis=0), 1) * 0.8)
        if is_simple and hits > _WELL_HIT:
            self._cached = ensemble.CachedProposals(self._at, visited, self.points)

    def _held(self) -> Values:
        return self._uncentred.coordinates(self.values, self.drawn, self.z.T, self._innovations.T)

    def _move_noncentred(self, blocks: list[Array]) -> None:
        held = self._held()
        for which in blocks:
            points, places = self._with_z.around(self.points, which, self.reach, self._rng)
            if self.spec.n > MANY_UNITS:
                points, places = points[:_COSTLY_PROPOSALS], places[:_COSTLY_PROPOSALS]
            density, values, _ = self._noncentred(points, held)
            rows = self._rows(density, places)
            self.points, self.values = points.reshape(density.size, -1)[rows], take(values, rows)
        proposals = ensemble.around_standard(held[STANDARD], _COSTLY_PROPOSALS, self._rng)
        values = take(self.values | held, np.tile(self._chains, len(proposals)))
        values[STANDARD] = proposals.reshape(len(values[CHAIN]), -1)
        density, z, innovations = self._uncentred.placed(values)
        density = density.reshape(len(proposals), -1)
        rows, moved = self._rows(density, self._rng.random(density.shape)), np.isfinite(density[0])
        self.drawn[moved] = self._uncentred.coefficients(take(values, rows))[moved]
        self.z[:, moved], self._innovations[:, moved] = z[rows[moved]].T, innovations[rows[moved]].T

    def position(self) -> tuple[Array, Array]:
        """Of the hyperparameters and of the log sd of z, which grows slowly under separation.

        Beside it is the spread of each: between the chains, and given everything else.
        """
        sizes = np.r_[self._given_z.sizes, _SETTLED_SCALE]
        sizes[self._of_family] = self._in_family.sizes[self._of_family]
        every = np.c_[self.points, np.log(self.z.std(axis=0))]
        return every.mean(axis=0), every.std(axis=0) + sizes

    def watch(self) -> None:
        """Count the present state towards the next `adapt`."""
        self._sums += self._local()
        self._summed += 1

    def adapt(self, trusts: list[float]) -> None:
        """Only before any draw is kept. Steps are learned once for each degree of trust."""
        self._cached = None
        self.likelihood.condition_on(self.z)
        self.values = self._at(self.points[None])[0]  # an emulator of the lag may have learned
        self._draw(None)
        for trust in trusts if self.points.size else []:
            self._given_z.learn(lambda points: self._centred(points)[0], self.points, trust)
            if len(self._of_family):
                self._in_family.learn(lambda points: self._carried(points)[0], self.points, trust)
        if not self._summed:
            return
        local = self._sums / self._summed
        self._sums[:], self._summed = 0.0, 0
        typical = self._at(np.repeat(self.points.mean(axis=0)[None, None], len(self.points), 1))[0]
        seen = typical["sigma"][0] ** 2 * local[2]
        was_noncentred = self._is_noncentred
        share = 0.0 if self.insists else np.mean(seen / (1 + seen))
        self._is_noncentred = self._uncentred.pays(share, typical)
        if self._is_noncentred:
            self._uncentred.settle_on(local, take(typical, slice(1)))
            held = self._held()
            for trust in (trusts if was_noncentred else [1.0] * 3) if self.points.size else []:
                self._with_z.learn(
                    lambda points: self._noncentred(points, held)[0], self.points, trust
                )

    def noise_like(self) -> float:
        """The sd of normal observations that would say as much as the outcomes do."""
        spec, means = self.spec, (self.z - self._innovations).T + self._exposure
        sd = self.values["sigma"][:, None]
        information = self._uncentred.family(self.values).information(spec.y, means, sd)
        return max(information, 1e-300) ** -0.5


class Augmented(Kernel):
    """Its points are the hyperparameters beside the coefficients."""

    def __init__(
        self, target: Target, uncentred: Uncentred | None, chains: int, draws: int
    ) -> None:
        assert isinstance(target.likelihood, GivenLatent)
        target.likelihood.effects_kept(chains * draws)
        training.teach(target)
        target.progress.expect("Warming up", sum(_WARM_UP) + draws)
        uncentred = uncentred or Transported(target.spec, target.likelihood.stack)
        self._target, self._state = target, _State(target, uncentred, chains)
        self._visited, self._thin = list[Array](), 1

    def adapt(self) -> None:
        state, is_emulated = self._state, self._target.emulator is not None
        has_failed = bool(self._visited) and self._is_coefficient_stuck()
        self._kept, self._latent = list[Array](), list[Array]()
        state.insists = has_failed or state.spec.n <= MANY_UNITS
        state.adapt([1.0] * 3)
        for turn in range(_MOST_APPROACHES):  # many units or a tight prior make the way long
            before, state.reach = state.position()[0], np.inf
            self._adapt_after(_WARM_UP[0], [1.0] * 2)
            after, spread = state.position()
            if turn and (np.abs(after - before) < 3 * spread).all():
                break
        state.insists = has_failed
        for window, steps in enumerate(_WARM_UP[1:], 1):
            state.reach = 10.0 if window < 3 else 2.0
            if window > 3 and not is_emulated:  # steps from cached proposals take half as long
                state.cache_proposals(np.vstack(self._visited[-2:]))
            self._adapt_after(steps, [1.0, 0.5] if window < 4 else [0.4])
        for _ in range(len(_WARM_UP) if is_emulated else 0):
            if self._adapt_after(_WARM_UP[-1], []) < training.TOLERANCE:
                break
        state.cache_proposals(np.vstack(self._visited[-3:]))

    def _is_coefficient_stuck(self) -> bool:
        """Whether one mixed worst, as where a dummy separates. For rho, thinning is cheaper."""
        kept = np.array(self._kept)
        jumps = (np.diff(kept, axis=0) ** 2).sum(axis=(0, 1)) / kept.var(axis=(0, 1))
        return bool(np.nan_to_num(jumps, nan=np.inf).argmin() >= self._target.prior.size)

    def _adapt_after(self, steps: int, trusts: list[float]) -> float:
        """It returns the error of the lag's emulator, before that learns from these steps."""
        target, state, visited = self._target, self._state, []
        for _ in range(steps):
            state.step()
            state.watch()
            visited.append(state.points)
            target.progress()
        self._visited.append(np.vstack(visited))
        error = training.train(target, lambda size: target.rng.choice(self._visited[-1], size))
        state.adapt(trusts)
        return error

    def advance(self, chains: int, draws: int, thin: int) -> Chains:
        """It reports no shortfall, so the thinning only doubles. Every other draw then stays."""
        state, spec, progress = self._state, self._target.spec, self._target.progress
        every, stride = thin // self._thin, stride_for(spec, chains, draws)
        self._kept, self._latent, self._thin = self._kept[::every], self._latent[::every], thin
        progress.expect("Sampling", (draws - len(self._kept)) * thin)
        for draw in range(len(self._kept), draws):
            for _ in range(thin):
                state.step()
            progress(thin)
            if draw % stride == 0:
                self._latent.append((state.z.T - spec.z).astype(np.float32))
            self._kept.append(np.hstack([state.points, state.drawn]))
        info = latent_state(np.stack(self._latent, axis=1), stride)
        return Chains(np.stack(self._kept, axis=1), {}, info)

    def finish(self, chains: Chains) -> Run:
        target, spec, likelihood = self._target, self._target.spec, self._state.likelihood
        points, drawn = np.hsplit(np.concatenate(chains.points), [target.prior.size])
        hyper, info = target.settled(points)
        hyper[CHAIN] = np.zeros(len(points))
        values = likelihood.named(likelihood.completed(hyper), drawn)
        if spec.main.tau:  # given z a smooth would seem better known than it is
            normal = Collapsed(spec, likelihood.stack, target.emulator)
            like = hyper | {"sigma": np.full(len(points), self._state.noise_like())}
            values["edf"] = normal.recover(like, target.rng)["edf"]
        del values[CHAIN]
        info |= {"method": "collapsed", "log_evidence": np.nan, "log_evidence_se": np.nan}
        return checked(spec, values, len(chains.points), chains.stats, info | chains.info)
