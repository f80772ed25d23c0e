"""A blocked Gibbs sampler for one factor of the limited-information likelihood.

Given the errors' precisions and the other regressions, every error is linear in one regression's
coefficients, so those are Gaussian. All chains advance together, as the first axis of each array.
Shared smooths and random effects are held as b - rho_bar pi, in which the priors are independent
and the first stage can move however strong the endogeneity is.
"""

from dataclasses import dataclass
from itertools import cycle

import numpy as np
from scipy import sparse

from bayespatial.base import limits
from bayespatial.base.arrays import Array, spans
from bayespatial.base.progress import Progress
from bayespatial.numerics.ess import ess_and_rhat
from bayespatial.samplers.convergence import LEAST_ESS, MOST_NUISANCE_R_HAT, MOST_R_HAT
from bayespatial.system.factors import Factor
from bayespatial.system.sampling.blocks import Block, draw_block, draw_terms, errors_of, fitted
from bayespatial.system.sampling.layout import Schedule, columns_of, shrinkage_of
from bayespatial.system.sampling.ridge import RidgeStep
from bayespatial.system.sampling.scales import NoiseSteps

MOST_THINNING = 16
_GROWTH = 1.2


@dataclass
class FactorDraws:
    """Chains by draws by parameters, in the order of the factor's predictors."""

    coefficients: list[Array]
    tau: list[Array]
    nu: Array
    thin: int


class Gibbs:
    def __init__(self, factor: Factor, chains: int, seed: int) -> None:
        self.rng = rng = np.random.default_rng(seed)
        self.factor = factor
        means, last = [regression.mean for regression in factor.regressions], factor.regressions[-1]
        numbers = 6 * len(means) * sum(mean.values.size for mean in means)
        limits.check_dense(numbers, "The sampler", "Use smaller bases.")
        controls = last.controls if factor.is_instrumented else []
        ridges = [RidgeStep(control, factor) for control in controls]
        self.ridges = [ridge for ridge in ridges if ridge.level is not None]
        self.data = data = columns_of(factor)
        schedule, self.priors = Schedule(factor, data), shrinkage_of(factor)
        self._terms, self._turns = schedule.terms, cycle(schedule.turns)
        self._theta, scales = np.tile(self.priors.mean, (chains, 1)), self.priors.tau_scale
        self._tau = scales * rng.uniform(0.05, 0.5, (chains, len(scales)))
        self.theta = [self._theta[:, span] for span in spans(mean.size for mean in means)]
        self.tau = [self._tau[:, span] for span in spans(len(mean.tau_scale) for mean in means)]
        self._penalties = sparse.csr_array(self.priors.penalties.T)
        self.noise = NoiseSteps([r.noise for r in factor.regressions], factor.nu_prior, chains, rng)
        self.errors = np.stack([errors_of(fitted(data, theta)) for theta in self._theta], axis=1)

    def _draw(self, blocks: list[Block], roots: Array) -> None:
        precisions = self.priors.precision + (self._penalties @ self._tau.T**-2.0).T
        states = zip(roots.swapaxes(0, 1).copy(), self._theta, self._tau, precisions.copy())
        for chain, state in enumerate(states):
            fit = fitted(self.data, state[1])
            for terms in self._terms:
                draw_terms(self.data, self.priors, terms, fit, *state, self.rng)
            for block in blocks:
                draw_block(self.data, self.priors, block, fit, *state, self.rng)
            self.errors[:, chain] = errors_of(fit)

    def sweep(self, with_noise: bool = True) -> None:
        roots = np.sqrt(self.noise.weights(self.errors))
        self._draw(next(self._turns), roots)
        for ridge in self.ridges:
            ridge.move(self.theta, self.tau, self.errors, roots, self.rng)
        if with_noise:
            self.noise.update_levels(self.errors * roots)
            self.noise.update(self.errors)

    def state(self) -> tuple[list[Array], list[Array]]:
        """The coefficients, structural ones as such, and the smoothing parameters."""
        thetas = self.factor.inheriting(self.theta)
        coefficients = [item for pair in zip(thetas, self.noise.theta) for item in pair]
        return coefficients, [item for pair in zip(self.tau, self.noise.tau) for item in pair]


def _converged(factor: Factor, kept: list[Array]) -> bool:
    """Its equations' average coefficients, and loosely their taus and the errors."""
    own = [j for j, r in enumerate(factor.regressions) if r.equation]
    averages = [factor.regressions[j].averages(kept[2 * j]) for j in own]
    ess, r_hat = ess_and_rhat(np.concatenate(averages, axis=-1))
    if not ((ess >= LEAST_ESS) & (r_hat <= MOST_R_HAT)).all():
        return False
    others = [kept[len(factor.predictors) + 2 * j] for j in own] + kept[-1:] * factor.student
    others += [noise[..., :1] for noise in kept[1 : len(factor.predictors) : 2]]
    r_hat = ess_and_rhat(np.concatenate(others, axis=-1))[1]
    return bool((r_hat <= MOST_NUISANCE_R_HAT).all())


def sample_factor(
    task: tuple[Factor, int],
    draws: int,
    tune: int,
    chains: int,
    thin: int | None,
) -> FactorDraws:
    """With thin=None, the run goes on, and keeps fewer of its sweeps, until it converges."""
    factor, seed = task
    # Once it has freed a block this large, glibc keeps our temporaries, which saves time.
    np.empty(4_000_000)
    sampler = Gibbs(factor, chains, seed)
    sizes = [p.size for p in factor.predictors] + [len(p.tau_scale) for p in factor.predictors]
    kept = [np.empty((chains, draws, size)) for size in [*sizes, 1]]
    number = len(factor.predictors)

    def advance(sweeps: int) -> None:
        """Between draws the errors' scales, which are costly, can wait for two sweeps."""
        for left in reversed(range(sweeps)):
            sampler.sweep(left % 3 == 0)
            progress()

    with Progress(f"Sampling {factor.name}", tune + draws * (thin or 1)) as progress:
        for done in range(tune):
            sampler.noise.climbing = done < tune // 4
            advance(1)
        sampler.noise.climbing = False
        first, spacing = 0, float(thin or 1)
        while True:
            for draw in range(first, draws):
                advance(int((draw + 1) * spacing) - int(draw * spacing))
                coefficients, tau = sampler.state()
                for array, value in zip(kept, [*coefficients, *tau, sampler.noise.nu]):
                    array[:, draw] = value
            if thin or spacing >= MOST_THINNING or _converged(factor, kept):
                break
            first, spacing = int(draws / _GROWTH), spacing * _GROWTH
            progress.expect(progress.stage, int(draws * spacing) - int(first * spacing))
            staying = np.linspace(0, draws - 1, first).round().astype(int)
            for array in kept:
                array[:, :first] = array[:, staying]
    return FactorDraws(kept[:number], kept[number:-1], kept[-1], int(np.ceil(spacing)))
