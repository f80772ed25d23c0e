"""The steps of sampling a model of a latent z: a warm-up, and chains that run until they mix."""

from typing import Any

import numpy as np

from bayespatial.base import compat
from bayespatial.base.arrays import Array, Values
from bayespatial.base.encoding import State
from bayespatial.base.progress import is_shown
from bayespatial.gaussian.collapsed import Collapsed
from bayespatial.gaussian.latent import CHAIN, GivenLatent
from bayespatial.gaussian.uncentred import Uncentred
from bayespatial.graph.explicit import explicit_model
from bayespatial.priors.parameter import free_values, whole_values
from bayespatial.samplers.augmented import Chains
from bayespatial.samplers.foreign import run_of
from bayespatial.samplers.kept import latent_state, stride_for
from bayespatial.samplers.learned import TOLERANCE, LearnedSampler
from bayespatial.samplers.run import Run

MOST_THINNING = 32
EFFECTIVE_SHARE = 0.125  # of the draws; at the default 4,000 that is 500
_WARM_UP = (10, 15, 25, 25, 25, 25, 25)  # steps between adaptations
_MOST_APPROACHES = 30
_UNSETTLED = 1.1  # an R-hat at which a run counts as more warm-up


class LatentSampler(LearnedSampler):
    likelihood: GivenLatent

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._lag = self.emulator or self.spec.lag_weights
        self._visited: list[Array] = []

    def run(self, method: str, chains: int, draws: int, tune: int, target_accept: float) -> Run:
        if method == "nuts":
            return self._by_nuts(chains=chains, draws=draws, tune=tune, target_accept=target_accept)
        self.likelihood.effects_kept(chains * draws)
        with self.progress, np.errstate(all="ignore"):  # a far rival has no weight
            self.progress.expect("Warming up", sum(_WARM_UP) + draws)
            state = self._started(chains)
            self._warm_up(state)
            return self._until_mixed(state, draws)

    def _by_nuts(self, **options: Any) -> Run:
        start = {name: own[0] for name, own in free_values(self.parameters, self.start).items()}
        seed, model = int(self.rng.integers(2**31)), explicit_model(self.spec)
        start = {name: own for name, own in start.items() if model[name] in model.free_RVs}
        groups = compat.nuts(model, start, seed, progressbar=is_shown(), **options)
        run = run_of(self.spec, compat.container(groups))
        run.info |= {"method": "nuts", "added": []}
        return run

    def _prior(self, points: Array) -> tuple[Values, Array]:
        if not self.parameters:  # as in a probit without weights or smooths
            return {}, np.zeros(len(points))
        values, density = self.density.prior_at(points)
        return whole_values(self.parameters, values), density

    def _started(self, chains: int) -> Chains:
        if self.emulator:
            self._teach_emulator()
        spec, size = self.spec, self.density.size
        first = self.unconstrain(self.start) if size else np.zeros((1, 0))
        widest, are_smoothing = 2 * self._typical_moves(), np.zeros(size, dtype=bool)
        for name in free_values([spec.main.tau], self.start) if spec.main.tau else []:
            are_smoothing[self.density.slices[name]] = True
        points = first + widest * self.rng.uniform(-0.25, 0.25, (chains, size))
        uncentred = (
            Uncentred(spec, self.likelihood.stack, self._lag) if spec.family.is_count else None
        )
        return Chains(
            self.likelihood, uncentred, self._prior, points, widest, are_smoothing, self.rng
        )

    def _warm_up(self, state: Chains) -> None:
        state.adapt([1.0] * 3)
        for _ in range(_MOST_APPROACHES):  # many units or a tight prior make the way long, in sds
            before, state.reach = state.points.mean(axis=0), np.inf
            self._adapt_after(state, _WARM_UP[0], [1.0] * 2)
            if (np.abs(state.points.mean(axis=0) - before) < 3 * state.spread()).all():
                break
        for window, steps in enumerate(_WARM_UP[1:], 1):
            state.reach = 10.0 if window < 3 else 2.0
            if window > 3 and not self.emulator:  # a stock's steps take half as long
                state.stock_up(np.vstack(self._visited[-2:]))
            self._adapt_after(state, steps, [1.0, 0.5] if window < 4 else [0.4])
        for _ in range(len(_WARM_UP) if self.emulator else 0):
            if self._adapt_after(state, _WARM_UP[-1], []) < TOLERANCE:
                break
        state.stock_up(np.vstack(self._visited[-3:]))

    def _adapt_after(self, state: Chains, steps: int, trusts: list[float]) -> float:
        """It returns the error of the lag's emulator, before that learns from these steps."""
        visited, error = [], 0.0
        for _ in range(steps):
            state.step()
            state.watch()
            visited.append(state.points)
            self.progress()
        self._visited.append(np.vstack(visited))
        if self.emulator:
            error = self._train(self.rng.choice(self._visited[-1], self.emulator.points), TOLERANCE)
        state.adapt(trusts)
        return error

    def _until_mixed(self, state: Chains, draws: int) -> Run:
        """While the checks fail, the chains run twice as long, and every other draw is kept."""
        kept: list[Array] = []
        latent: list[Array] = []
        chains, thin = len(state.points), 1
        stride = stride_for(self.spec, chains, draws)
        while True:
            self.progress.expect("Sampling", (draws - len(kept)) * thin)
            while len(kept) < draws:
                for _ in range(thin):
                    state.step()
                self.progress(thin)
                if len(kept) % stride == 0:
                    latent.append((state.z.T - self.spec.z).astype(np.float32))
                kept.append(np.hstack([state.points, state.drawn]))
            run = self._run_of(state, np.stack(kept, axis=1), thin)
            worst = run.diagnostics["r_hat"].max()
            is_short = run.diagnostics["ess_bulk"].min() < EFFECTIVE_SHARE * chains * draws
            if thin == MOST_THINNING or not (is_short or (run.problems and chains * draws >= 4000)):
                break
            thin, kept, latent = 2 * thin, kept[::2], latent[::2]
            if worst > _UNSETTLED:
                kept, latent = [], []
                self._warm_up(state)
        run.info |= latent_state(np.stack(latent, axis=1), stride)
        return run

    def _run_of(self, state: Chains, kept: Array, thin: int) -> Run:
        info: State = {"method": "collapsed", "log_evidence": np.nan, "log_evidence_se": np.nan}
        points, drawn = np.hsplit(kept.reshape(-1, kept.shape[-1]), [self.density.size])
        own = self._settled(points, info) | {CHAIN: np.zeros(len(points))}
        values = self.likelihood.named(self.likelihood.completed(own), drawn)
        if self.spec.main.tau:  # given z a smooth would seem better known than it is
            normal = Collapsed(self.spec, self.likelihood.stack, self._lag)
            like = own | {"sigma": np.full(len(points), state.noise_like())}
            values["edf"] = normal.recover(like, self.rng)["edf"]
        del values[CHAIN]
        stats = {"diverging": np.zeros(kept.shape[:2], dtype=bool)}
        return self._checked(values, stats, info | {"thin": thin})
