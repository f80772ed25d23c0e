"""The posterior of a latent model by expectation propagation, and the checks that it must pass.

A search finds the mode. An interpolant then learns the likelihood around it, round by round, until
it foretells the runs at fresh draws from the posterior's edges. The chains sample that.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np
from scipy.special import logsumexp

from bayespatial.base.arrays import Array, Values
from bayespatial.base.draws import Draws, n_draws, take
from bayespatial.base.encoding import State
from bayespatial.base.errors import listing
from bayespatial.gaussian.draw_map import DrawMap
from bayespatial.gaussian.interpolated import (
    STEP,
    Interpolated,
    Support,
    around,
    cautious,
    slopes_of,
)
from bayespatial.gaussian.propagation import Propagated, first_sites
from bayespatial.gaussian.sparse_field import GivenParameters, NormalSites, Untrusted
from bayespatial.numerics.optimize import Mode, climbed, conditional_mode
from bayespatial.samplers import loop, robust, training
from bayespatial.samplers.independence import Independence, tempered
from bayespatial.samplers.kept import sites_state
from bayespatial.samplers.latent_map import latent_map
from bayespatial.samplers.modes import find_modes
from bayespatial.samplers.proposal import Blend, Proposal, Student, Warped, moments, resampled
from bayespatial.samplers.run import Run, checked
from bayespatial.samplers.target import Target

_FINE = 0.08  # a support's own error, in sds
_FORETOLD = 0.15  # the interpolant's at the edges, in the log density and in sds of b
_RISK, _MOST_SUPPORTS, _CANDIDATES = 0.08, 160, 1200
_WIDEST = 1.5  # an sd on the real line
# A coefficient's skewness moves its interval's ends by about half as many sds. What the pair
# correction leaves undone is a small share of what it does.
MOST_SKEWNESS, MOST_CORRECTION = 0.3, 0.6
_APART, _NOTABLE = 25.0, 6.0  # a second mode's squared distance, and how far its density may fall
_IRREGULAR = "the posterior is too irregular to interpolate"


@contextmanager
def _settling() -> Iterator[None]:
    try:
        with np.errstate(all="ignore"):
            yield
    except (FloatingPointError, np.linalg.LinAlgError) as error:
        raise Untrusted("its sweeps did not settle") from error


class _Learner:
    """`values` are the mode's, and the rows of `axes` are sds around it on the real line."""

    def __init__(self, target: Target) -> None:
        assert isinstance(target.likelihood, Interpolated)
        self.target, self.spec, self.likelihood = target, target.spec, target.likelihood
        self.field, self.charts = self.likelihood.field, self.likelihood.charts
        self.values, self.axes = dict(target.start), np.eye(self.charts.size)
        self.values |= self.spec.noise.constants(1)
        self.sites, self.sweeps = first_sites(self.field, self.values), 0

    def _run(self, values: Values, sites: NormalSites, tolerance: float) -> Support:
        near = self.spec.completed(around(self.charts, values, STEP * np.eye(self.charts.size)))
        self.last = Propagated(GivenParameters(self.field, take(near, slice(1))), sites, tolerance)
        self.sweeps += self.last.sweeps
        self.target.progress(self.last.sweeps)
        return Support.of(self.last, values, slopes_of(self.last.expected_log_density(near)))

    def _log_prior(self, values: Values) -> Array:
        """On the real line."""
        if not self.target.parameters:
            return np.zeros(n_draws(values))
        return self.target.prior.at(self.target.unconstrain(values))[1]

    def _gradient(self, support: Support) -> Array:
        near = around(self.charts, support.values, STEP * np.eye(self.charts.size))
        return support.slopes + slopes_of(self._log_prior(near))

    def _tune_smooths(self, support: Support) -> None:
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

    def _gradient_at(self, point: Array, tolerance: float) -> Array:
        values = self.charts.written(self.values, point[None])
        try:
            if not self.spec.lag.stability(values)[0] > 0:
                raise FloatingPointError
            loosest = max(0.05 * np.sqrt(self.spec.n), _FINE)
            support = self._run(values, self.sites, float(np.clip(tolerance, _FINE, loosest)))
        except (FloatingPointError, np.linalg.LinAlgError):
            return np.full(len(point), np.nan)
        self.sites = self.last.sites
        self._tune_smooths(support)
        return self._gradient(support)

    def climb(self, start: Array) -> list[Support]:
        """To the mode. It returns the runs there and an sd along each axis."""
        curvature = np.eye(len(start)) * (1 + self.spec.n / 20)
        for _ in range(5):
            start, curvature = climbed(self._gradient_at, start, curvature, 0.4)
            self.values = self.charts.written(self.values, start[None])
            supports = [self._run(self.values, self.sites, _FINE)]
            self.sites, self.top, gradient = self.last.sites, self.last, self._gradient(supports[0])
            self._set_axes(curvature)
            ends = (self.charts.written(self.values, start + a[None]) for a in self.axes)
            supports += [self._run(values, self.sites, _FINE) for values in ends]
            drops = np.reshape(
                [gradient - self._gradient(s) for s in supports[1:]], self.axes.shape
            )
            curvature = self._set_axes(np.linalg.solve(self.axes, drops))
            self.step = self.axes.T @ (self.axes @ gradient)
            if self.step @ gradient < 1.5**2:
                return supports
        raise Untrusted("the posterior has no clear mode")

    def _set_axes(self, curvature: Array) -> Array:
        sizes, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        sizes = np.maximum(np.abs(sizes), _WIDEST**-2)
        self.axes = (vectors / np.sqrt(sizes)).T
        return (vectors * sizes) @ vectors.T

    def height(self, support: Support) -> float:
        return support.log_evidence + float(self._log_prior(support.values)[0])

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
            is_foretold = np.mean([gap**2 for _, gap in tests]) < 1
            likelihood.learn(supports, self._typical, self.axes)
        raise Untrusted(_IRREGULAR)

    def _candidates(self) -> tuple[Array, Values, Array]:
        """On the real line and by name, with the logs of their prior over their proposal."""
        points = self._proposal.draw(_CANDIDATES, self.target.rng)
        values = self.charts.written(self.values, points)
        ratios = self._log_prior(values) - self._proposal.log_density(points)
        is_possible = np.isfinite(ratios) & (self.spec.lag.stability(values) > 0)
        return points[is_possible], take(values, is_possible), ratios[is_possible]

    def _adapted(self) -> Values:
        """Fit the proposal to the posterior as it is now thought to be, and give rough draws."""
        (points, values, ratios), rng = self._candidates(), self.target.rng
        weights = tempered(ratios + cautious(*self.likelihood.log_evidence(values)), 100)
        centre, covariance = moments(points, weights)
        parts = [Warped(points, weights, 1, rng), Student(centre, 1.5 * covariance, 5)]
        self._proposal = Blend([*parts], np.array([0.5, 0.5]))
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
            support = self._run(values, likelihood.sites(values), _FINE)
        except (FloatingPointError, np.linalg.LinAlgError):  # the guess at the sites was wild
            support = self._run(values, self.sites, _FINE)
        (found,), (error,) = likelihood.log_evidence(values)
        gaps = (likelihood.between(likelihood.weights(values), "b")[0] - support.b) * support.units
        gap = np.abs(gaps).max(initial=abs(found - support.log_evidence))
        return support, float(gap / np.hypot(_FORETOLD, 2 * error))

    def check_peak(self, run: Run) -> None:
        """The highest draw must be where the interpolant has it."""
        highest = take(run.draws.values, run.stats["lp"].argmax()[None])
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

    def check_correction(self, values: Values) -> float:
        """It returns how many sds the pair correction moved the posterior by, at most."""
        corrections = self.likelihood.between(self.likelihood.weights(values), "correction")
        spread = self.top.joint.of_b[:, 1:]
        of_b = spread @ self.top.pair_correction[1] / np.linalg.norm(spread, axis=1)
        if not (moved := np.abs(of_b).max(initial=corrections.std())) < MOST_CORRECTION:
            raise Untrusted("neighbours' outcomes are too closely tied")
        return float(moved)


def _at_highest_mode(target: Target) -> tuple[_Learner, list[Support]]:
    """A lag and spatial errors can stand in for each other, so the search is made from both."""
    learner = _Learner(target)
    charts, spec = learner.charts, target.spec
    supports = learner.climb(charts.read(learner.values))
    if not (spec.lag.weights and spec.filter.weights):
        return learner, supports
    other, first = _Learner(target), learner.values
    ratio = spec.lag.weights.bound / spec.filter.weights.bound
    swapped = first | {"rho": first["lambda"] * ratio, "lambda": first["rho"] / ratio}
    other.sites = learner.sites
    others = other.climb(np.clip(charts.read(swapped), -50, 50))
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
    with _settling():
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
    with _settling():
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
        moved = learner.check_correction(Draws(run.draws.values, chains).thinned(1000))
    checks = {"skewness": skewness, "correction": moved, "interpolation_error": error}
    run.info |= {"method": "ep", "sweeps": learner.sweeps, **checks}
    run.info |= sites_state(learner.field.open, learner.top)
    return robust.mapped(target, run, found)
