"""A blocked Gibbs sampler for one factor of the limited-information likelihood.

Given the errors' precisions and the other regressions, every error is linear in one regression's
coefficients, so those are Gaussian. All chains advance together, as the first axis of each array.
Shared smooths and random effects are held as b - rho_bar pi, in which the priors are independent
and the first stage can move however strong the endogeneity is.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bayespatial.base import compat, limits
from bayespatial.base.arrays import Array
from bayespatial.base.progress import Progress
from bayespatial.sampling.convergence import LEAST_ESS, MOST_R_HAT
from bayespatial.sampling.gibbs import Smoothing, batches, regression_step
from bayespatial.system.factors import Control, Factor
from bayespatial.system.sampling.noise import NoiseSteps
from bayespatial.system.sampling.ridge import RidgeStep
from bayespatial.terms.predictor import Predictor

MOST_THINNING = 8


@dataclass
class FactorDraws:
    """Chains by draws by parameters, in the order of the factor's predictors."""

    coefficients: list[Array]
    tau: list[Array]
    nu: Array
    thin: int


class _Edge:
    """A control, laid out for the sampler."""

    def __init__(self, control: Control, target: int, own: Predictor, source: Predictor) -> None:
        self.source, self.target = control.source, target
        self.average, self.inherited = control.average, control.inherited
        self.slope_matrix = own.matrix(control.slopes)
        self.columns = np.flatnonzero(control.slopes.any(axis=0))
        self.slopes = control.slopes[:, self.columns].T
        self.averages = control.average[own.index[0, self.columns], None]
        shared = np.isin(source.index[0], control.inherited[0])
        self.shared_matrix = source.matrix(source.values * shared)
        edges = [0, *(1 + np.flatnonzero(np.diff(shared))), len(shared)]
        self.runs = [(slice(a, b), int(shared[a])) for a, b in pairwise(edges)]


class Gibbs:
    def __init__(self, factor: Factor, chains: int, seed: int) -> None:
        self.rng = rng = np.random.default_rng(seed)
        self.regressions = factor.regressions
        self.means = means = [regression.mean for regression in factor.regressions]
        self.edges = [
            _Edge(control, r, means[r], means[control.source])
            for r, regression in enumerate(factor.regressions)
            for control in regression.controls
        ]
        last = factor.regressions[-1]
        ridges = {
            control.source: RidgeStep(control, factor.regressions[control.source], last)
            for control in (last.controls if last.equation and last.equation.endogenous else [])
        }
        self.ridges = {r: ridge for r, ridge in ridges.items() if ridge.level is not None}
        self.copies = [1 + sum(e.source == r for e in self.edges) for r in range(len(means))]
        numbers = 4 * chains * max(m.values.size * c for m, c in zip(means, self.copies))
        limits.check_dense(numbers, "The sampler", "Use fewer chains, or smaller bases.")
        self.batches = [batches(mean, copies) for mean, copies in zip(means, self.copies)]
        self.smoothing = [Smoothing(mean) for mean in means]
        self.matrices = [mean.matrix() for mean in means]
        self.values = [np.ascontiguousarray(mean.values.T) for mean in means]
        self.index = [np.tile(mean.index.T, copies) for mean, copies in zip(means, self.copies)]
        self.theta = [np.tile(mean.mean, (chains, 1)) for mean in means]
        self.tau = [m.tau_scale * rng.uniform(0.05, 0.5, (chains, len(m.tau_scale))) for m in means]
        self.noise = NoiseSteps(factor, chains, rng)
        # Each regression's own residual, and its error once the controls are taken out.
        self.residuals = np.array([np.tile(r.y, (chains, 1)) for r in self.regressions])
        at_prior = np.array([m @ mean.mean for m, mean in zip(self.matrices, means)])
        self.residuals -= at_prior[:, None]
        self.errors = self.residuals.copy()
        for edge in self.edges:
            own, source = means[edge.target].mean, means[edge.source].mean
            self.errors[edge.target] -= (edge.slope_matrix @ own) * self.residuals[edge.source]
            self.errors[edge.target] -= (edge.average @ own) * (edge.shared_matrix @ source)

    def sweep(self) -> None:
        roots = np.sqrt(self.noise.weights(self.errors))
        for r in range(len(self.means)):
            self._update(r, roots)
        for r, ridge in self.ridges.items():
            self._slide(r, ridge, roots)
        self.noise.update_levels(self.errors * roots)
        self.noise.update(self.errors)

    def _slide(self, r: int, ridge: RidgeStep, roots: Array) -> None:
        """Every error is linear in the share of its instruments' fit that stage r gives up."""
        fit = (ridge.fit @ self.theta[r].T).T
        slopes = np.zeros_like(self.errors)
        slopes[r] = fit
        for edge in (e for e in self.edges if e.source == r):
            theta = self.theta[edge.target]
            slopes[edge.target] = fit * ((theta @ edge.average) - edge.slope_matrix @ theta.T).T
        weighted = slopes * roots**2
        sums = [(weighted * other).sum(axis=(0, 2)) for other in (slopes, self.errors)]
        s = ridge.move(self.theta[r], self.tau[r], self.theta[-1], sums, self.rng)
        self.errors += (1 - s)[:, None] * slopes
        self.residuals[r] += (1 - s)[:, None] * fit

    def _rows(self, r: int, roots: Array) -> Array:
        """Chains by (columns, error) by rows, for every error that depends on regression r."""
        values, (chains, n) = self.values[r], roots.shape[1:]
        rows = np.empty((chains, len(values) + 1, self.copies[r], n))
        own = rows[:, :-1, 0]
        np.multiply(values, roots[r][:, None], out=own)
        rows[:, -1, 0] = self.errors[r] * roots[r]
        for edge in (e for e in self.edges if e.target == r):
            shared = (edge.shared_matrix @ self.theta[edge.source].T).T
            columns = edge.slopes * self.residuals[edge.source][:, None]
            own[:, edge.columns] += (columns + edge.averages * shared[:, None]) * roots[r][:, None]
        for copy, edge in enumerate((e for e in self.edges if e.source == r), start=1):
            theta, root = self.theta[edge.target], roots[edge.target]
            slope = (edge.slope_matrix @ theta.T).T
            weights = np.stack([-slope, (theta @ edge.average)[:, None] - slope], axis=1)
            weights *= root[:, None]
            for run, shared in edge.runs:
                np.multiply(values[run], weights[:, shared, None], out=rows[:, run, copy])
            rows[:, -1, copy] = self.errors[edge.target] * root
        return rows.reshape(chains, len(values) + 1, -1)

    def _update(self, r: int, roots: Array) -> None:
        mean, theta, tau = self.means[r], self.theta[r], self.tau[r]
        rows = self._rows(r, roots)
        precision = mean.precision(tau)
        for batch in self.batches[r]:
            batch.draw(rows, theta, precision, mean.mean, self.rng)
        self.smoothing[r].given_coefficients(theta, tau, self.rng)
        affected = [r, *(e.target for e in self.edges if e.source == r)]
        if tau.size or len(affected) > 1:
            self._stretch(r, rows, affected, roots)
        errors = rows[:, -1].reshape(len(rows), len(affected), -1).swapaxes(0, 1)
        self.errors[affected] = errors / roots[affected]
        for s in affected:
            self.residuals[s] = self.regressions[s].y - (self.matrices[s] @ self.theta[s].T).T

    def _stretch(self, r: int, rows: Array, affected: list[int], roots: Array) -> None:
        """Draw a factor for each penalised term, together with the unpenalised coefficients.

        The linear terms of the structural equation join in, since they must follow its first stage.
        """
        mean, theta, tau, smoothing = self.means[r], self.theta[r], self.tau[r], self.smoothing[r]
        chains, n = roots.shape[1:]
        free = np.flatnonzero(mean.fixed[mean.index[0]])
        directions = smoothing.directions(rows[:, :-1], theta, self.index[r])
        columns = [directions, rows.take(free, axis=1)]
        moved = [(r, mean.index[0, free])]
        for copy, s in enumerate(affected[1:], start=1):
            if self.copies[s] == 1:
                other = self.means[s]
                linear = other.fixed[other.index[0]]
                for edge in (e for e in self.edges if e.target == s):
                    linear[edge.columns] = False
                extra = np.zeros((chains, linear.sum(), rows.shape[2]))
                extra[..., copy * n : (copy + 1) * n] = self.values[s][linear] * roots[s][:, None]
                columns.append(extra)
                moved.append((s, other.index[0, linear]))
        stiffness = smoothing.stretch_precision(tau)
        precision = [np.tile(self.means[s].sd[at] ** -2.0, (chains, 1)) for s, at in moved]
        offsets = [self.theta[s][:, at] - self.means[s].mean[at] for s, at in moved]
        stacked = np.concatenate([*columns, rows[:, -1:]], axis=1)
        offset = np.hstack([np.ones_like(stiffness), *offsets])
        gram = stacked @ stacked.mT
        step = regression_step(gram, np.hstack([stiffness, *precision]), offset, self.rng)
        edges = np.cumsum([column.shape[1] for column in columns])[:-1]
        jacobian = smoothing.log_jacobian(1 + step[:, : edges[0]])
        step *= (self.rng.standard_exponential(chains) > -jacobian)[:, None]
        rows[:, -1] -= (step[:, None] @ stacked[:, :-1])[:, 0]
        factors, *changes = np.split(step, edges, axis=1)
        smoothing.stretch(theta, tau, 1 + factors)
        for (s, at), change in zip(moved, changes):
            self.theta[s][:, at] += change

    def state(self) -> tuple[list[Array], list[Array]]:
        """The coefficients, structural ones as such, and the smoothing parameters."""
        thetas = [theta.copy() for theta in self.theta]
        for edge in self.edges:
            source, own = edge.inherited
            average = self.theta[edge.target] @ edge.average
            thetas[edge.target][:, own] += average[:, None] * self.theta[edge.source][:, source]
        coefficients = [item for pair in zip(thetas, self.noise.theta) for item in pair]
        return coefficients, [item for pair in zip(self.tau, self.noise.tau) for item in pair]


def _converged(factor: Factor, coefficients: list[Array]) -> bool:
    pairs = zip(factor.regressions, coefficients[::2])
    averages = np.concatenate([r.averages(c) for r, c in pairs if r.equation], axis=-1)
    ess, r_hat = compat.ess_and_rhat(averages)
    return bool((ess >= 1.25 * LEAST_ESS).all() and (r_hat <= MOST_R_HAT).all())


def sample_factor(
    task: tuple[Factor, int],
    draws: int,
    tune: int,
    chains: int,
    thin: int | None,
) -> FactorDraws:
    """With thin=None, the run doubles in length until the equations' coefficients converge."""
    factor, seed = task
    # Once it has freed a block this large, glibc keeps our temporaries, which halves the time.
    np.empty(4_000_000)
    sampler = Gibbs(factor, chains, seed)
    sizes = [p.size for p in factor.predictors] + [len(p.tau_scale) for p in factor.predictors]
    kept = [np.empty((chains, draws, size)) for size in [*sizes, 1]]

    def advance(sweeps: int) -> None:
        for _ in range(sweeps):
            sampler.sweep()
            progress()

    with Progress(f"Sampling {factor.name}", tune + draws * (thin or 1)) as progress:
        sampler.noise.climbing = True
        advance(tune // 4)
        sampler.noise.climbing = False
        advance(tune - tune // 4)
        first, spacing, number = 0, thin or 1, len(factor.predictors)
        while True:
            for draw in range(first, draws):
                advance(spacing)
                coefficients, tau = sampler.state()
                for array, value in zip(kept, [*coefficients, *tau, sampler.noise.nu]):
                    array[:, draw] = value
            if thin or spacing == MOST_THINNING or _converged(factor, kept[:number]):
                break
            first, spacing = draws // 2, 2 * spacing
            progress.expect(progress.stage, (draws - first) * spacing)
            for array in kept:
                array[:, :first] = array[:, 1 + draws % 2 :: 2]
    return FactorDraws(kept[:number], kept[number:-1], kept[-1], spacing)
