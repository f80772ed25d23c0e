"""The posterior of a latent model by expectation propagation, and the checks that it must pass.

A search finds the mode. An interpolant then learns the likelihood around it, round by round, until
it foretells the runs at fresh draws from the posterior's edges. The chains sample that.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.special import logsumexp

from bayespatial.base.arrays import Array, Values
from bayespatial.base.draws import Draws, take
from bayespatial.base.encoding import State
from bayespatial.base.errors import listing
from bayespatial.gaussian.ascent import Ascent, settling
from bayespatial.gaussian.draw_map import DrawMap
from bayespatial.gaussian.interpolated import (
    Interpolated,
    Support,
    around,
    cautious,
)
from bayespatial.gaussian.sparse_field import Untrusted
from bayespatial.numerics.optimize import Mode, conditional_mode
from bayespatial.samplers import loop, robust, training
from bayespatial.samplers.independence import Independence, tempered
from bayespatial.samplers.kept import SITES, sites_of
from bayespatial.samplers.latent_map import latent_map
from bayespatial.samplers.modes import find_modes
from bayespatial.samplers.proposal import Blend, Proposal, Student, Warped, moments, resampled
from bayespatial.samplers.run import Run, checked
from bayespatial.samplers.target import Target

_FORETOLD = 0.15  # the interpolant's at the edges, in the log density and in sds of b
_RISK, _MOST_SUPPORTS, _CANDIDATES = 0.08, 160, 1200
MOST_SKEWNESS = 0.3  # it moves the ends of a coefficient's interval by about half as many sds
_APART, _NOTABLE = 25.0, 6.0  # a second mode's squared distance, and how far its density may fall
_IRREGULAR = "the posterior is too irregular to interpolate"


class _Learner(Ascent):
    """Of the posterior, and then of the likelihood all around its mode."""

    def __init__(self, target: Target) -> None:
        assert isinstance(likelihood := target.likelihood, Interpolated)
        self.target, self.likelihood = target, likelihood
        super().__init__(likelihood.field, likelihood.charts, target.start, target.progress)

    def log_prior(self, values: Values) -> Array:
        if not self.target.parameters:
            return super().log_prior(values)
        return self.target.prior.at(self.target.unconstrain(values))[1]

    def _follow(self, support: Support) -> None:
        """Move the dense terms' taus to their mode, given that run."""
        if not (target := self.target).parameters:
            return
        point = target.unconstrain(support.values)[0]
        moved = target.unconstrain(around(self.charts, support.values, np.eye(self.charts.size)))
        if len(dense := np.flatnonzero(np.ptp(moved, axis=0) == 0)):
            self.likelihood.learn([support], support.values, 0 * self.axes)
            if mode := conditional_mode(target.density, point, dense, 0.05):
                point[dense] = mode.point
                self.values = self.values | target.constrain(point[None])

    def learn(self, supports: list[Support]) -> float:
        """It returns the share of the posterior that the interpolant may still have wrong."""
        likelihood, k = self.likelihood, self.charts.size
        if not k:
            likelihood.learn(supports, self.values, self.axes)
            return 0.0
        self._proposal: Proposal = Student(
            self.charts.read(self.values) + self.step, self.axes.T @ self.axes, 30
        )
        likelihood.learn(supports, self._candidates()[1], self.axes)
        is_foretold = False
        while len(supports) < _MOST_SUPPORTS:
            likelihood.learn(supports, self._adapted(), self.axes)
            _, values, ratios = self._candidates()
            found, errors = likelihood.log_evidence(values)
            total = logsumexp(ratios + cautious(found, errors))
            # What each may hold beyond what it is thought to, up to the edge of what is known.
            risks = np.exp(ratios + cautious(found, errors / 2) - total)
            risks *= np.expm1(np.minimum(errors, 4.0))
            if is_foretold and risks.sum() < _RISK:
                return float(risks.sum())
            tests = [self._tested(one) for one in self._riskiest(values, risks)]
            supports += [support for support, _ in tests]
            is_foretold = bool(np.mean([gap**2 for _, gap in tests]) < 1)
            likelihood.learn(supports, self._typical, self.axes)
        raise Untrusted(_IRREGULAR)

    def _candidates(self) -> tuple[Array, Values, Array]:
        """On the real line and by name, with the logs of their prior over their proposal."""
        points = self._proposal.draw(_CANDIDATES, self.target.rng)
        values = self.charts.written(self.values, points)
        ratios = self.log_prior(values) - self._proposal.log_density(points)
        is_possible = np.isfinite(ratios) & (self.spec.lag.stability(values) > 0)
        return points[is_possible], take(values, is_possible), ratios[is_possible]

    def _adapted(self) -> Values:
        """Fit the proposal to the posterior as it is now thought to be, and give rough draws."""
        (points, values, ratios), rng = self._candidates(), self.target.rng
        weights = tempered(ratios + cautious(*self.likelihood.log_evidence(values)), 100)
        centre, covariance = moments(points, weights)
        parts: list[Proposal] = [
            Warped(points, weights, 1, rng),
            Student(centre, 1.5 * covariance, 5),
        ]
        self._proposal = Blend(parts, np.array([0.5, 0.5]))
        self._typical = take(values, resampled(weights, _CANDIDATES // 4, rng))
        return self._typical

    def kernel(self, modes: list[Mode]) -> Independence:
        target = self.target
        return Independence(target.density, modes, target.prior.size, target.rng, target.progress)

    def _riskiest(self, values: Values, risks: Array) -> Iterator[Values]:
        """Apart from one another."""
        places = self.likelihood.placed(values)
        for _ in range(self.charts.size + 1 + len(self.likelihood.supports) // 8):
            j = int(risks.argmax())
            risks = risks * np.minimum(np.square(places - places[j]).sum(axis=1) / 9, 1) ** 2
            yield take(values, slice(j, j + 1))

    def _tested(self, values: Values) -> tuple[Support, float]:
        """A fresh run, and the interpolant's error there over what may be borne."""
        likelihood = self.likelihood
        try:
            support = self.run(values, likelihood.sites(values))
        except (FloatingPointError, np.linalg.LinAlgError):  # the guess at the sites was wild
            support = self.run(values, self.sites)
        (found,), (error,) = likelihood.log_evidence(values)
        gaps = (likelihood.between(likelihood.weights(values), "b")[0] - support.b) * support.units
        gap = np.abs(gaps).max(initial=abs(found - support.log_evidence))
        return support, float(gap / np.hypot(_FORETOLD, 2 * error))

    def check_peak(self, run: Run) -> None:
        """The highest draw must be where the interpolant has it."""
        highest = take(run.draws.values, np.array([run.stats["lp"].argmax()]))
        values = self.values | {p.name: highest[p.name] for p in self.spec.parameters}
        if not self._tested(self.likelihood.like_supports(values))[1] < 2:
            raise Untrusted(_IRREGULAR)

    def check_shape(self) -> float:
        """It returns the greatest skewness of a linear coefficient."""
        main, order = self.spec.main, self.field.stack.order
        linear = np.flatnonzero(np.isin(order, list(main.linear)))
        skewness = np.abs(self.top.skewness(linear))
        if len(skewed := linear[~(skewness < MOST_SKEWNESS)]):
            names = listing((main.names[j] for j in order[skewed]), 3)
            raise Untrusted(f"too few events bear on {names}, whose posterior is skewed")
        return float(skewness.max(initial=0.0))


def _at_highest_mode(target: Target) -> tuple[_Learner, list[Support]]:
    """A lag and spatial errors can stand in for each other, so the search is made from both."""
    learner = _Learner(target)
    charts = learner.charts
    supports = learner.climb(charts.read(learner.values))
    if (start := learner.swapped()) is None:
        return learner, supports
    other, first = _Learner(target), learner.values
    other.sites = learner.sites
    others = other.climb(start)
    gap = np.linalg.solve(learner.axes.T, charts.read(other.values) - charts.read(first))
    gain = other.height(others[0]) - learner.height(supports[0])
    if gap @ gap > _APART and abs(gain) < _NOTABLE:
        raise Untrusted("the posterior has two modes")
    return (other, others) if gain > _NOTABLE else (learner, supports)


def _draw_map(learner: _Learner, supports: list[Support]) -> DrawMap | None:
    if not learner.spec.is_robust:
        return None
    return latent_map(learner.target, learner.top, supports, learner.axes, learner.step)


def draw_map(target: Target) -> DrawMap | None:
    """For draws that were made otherwise. It needs a mode, and none of the other checks."""
    with settling():
        training.teach(target)
        return _draw_map(*_at_highest_mode(target))


def _without_parameters(learner: _Learner, chains: int, draws: int) -> Run:
    """As in a probit without weights or smooths."""
    spec, (support,) = learner.spec, learner.likelihood.supports
    values = learner.likelihood.recover(spec.noise.constants(chains * draws), learner.target.rng)
    info: State = {"log_evidence": support.log_evidence, "log_evidence_se": 0.0, "thin": 1}
    return checked(spec, values, chains, {"diverging": np.zeros((chains, draws), bool)}, info)


def propagated(target: Target, chains: int, draws: int) -> Run:
    """It raises `Untrusted` rather than return an approximation that failed a check."""
    target.progress.expect("Propagating", 60)
    with settling():
        training.teach(target)
        learner, supports = _at_highest_mode(target)
        found = _draw_map(learner, supports)
        skewness, error = learner.check_shape(), learner.learn(supports)
        if target.parameters:
            target.start = {name: learner.values[name] for name in target.start}
            search = partial(find_modes, target, [])
            kernel = training.adapted(target, learner.kernel, search(), search)
            run, fault = loop.run(kernel, target.finish, chains, draws)
            if fault:
                raise Untrusted(fault)
            learner.check_peak(run)
        else:
            run = _without_parameters(learner, chains, draws)
        likelihood, some = learner.likelihood, Draws(run.draws.values, chains).thinned(1000)
        corrections = likelihood.between(likelihood.weights(some), "correction")
        moved = learner.check_correction(corrections.std())
    checks = {"skewness": skewness, "correction": moved, "interpolation_error": error}
    run.info |= {"method": "ep", "sweeps": learner.sweeps, **checks}
    run.info[SITES] = sites_of(learner.top)
    return robust.mapped(target, run, found)
