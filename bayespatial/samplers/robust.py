"""The map that makes a posterior's intervals robust, from its modes alone.

So it is the same whichever sampler made the draws.
"""

from dataclasses import replace

import numpy as np

from bayespatial.base.arrays import Array, Values
from bayespatial.base.draws import Draws, with_working
from bayespatial.gaussian.base import STANDARD
from bayespatial.gaussian.collapsed import Collapsed
from bayespatial.gaussian.covariance import Clusters
from bayespatial.gaussian.draw_map import Charts, DrawMap, LocalMap, charts_of
from bayespatial.gaussian.linearised import Expansion
from bayespatial.gaussian.sandwich import Sandwich, mapped_parameters
from bayespatial.numerics.optimize import LogDensity, Mode, derivatives
from bayespatial.operators.dependence.base import MEMBER_WEIGHTS
from bayespatial.samplers.run import Run
from bayespatial.samplers.target import Target

_MOST_ROUNDS, _SETTLED, _LONGEST = 8, 1.0, 1.0  # a step in sds, and one on the real line
_MOST_WIDENING = 4.0
_APART, _NOTABLE = 9.0, 5.0  # a second mode's squared distance, and how far its log mass may fall


class _Curvature:
    """Of the posterior in the mapped parameters, with the noise's scale and tails left free."""

    def __init__(self, target: Target, values: Values, charts: Charts, mode: Mode) -> None:
        names = {"sigma", "nu", *(stage.sigma.name for stage in target.spec.stages)}
        free = charts_of([p for p in target.parameters if p.name in names])
        self._target, self._values, self.k = target, values, charts.size
        self._charts = Charts(charts.charts + free)
        self.point = self._charts.read(values)
        moved = self._points(self.point + np.eye(len(self.point)) * 1e-6) - self._points(self.point)
        moved = moved[:, : target.leading] / 1e-6
        sizes = np.linalg.norm(moved, axis=1, keepdims=True) + 1e-300
        slopes = np.linalg.pinv((moved / sizes).T) / sizes
        self._steps = np.minimum(np.sqrt((slopes @ mode.covariance @ slopes.T).diagonal()), 1) / 30

    def _points(self, x: Array) -> Array:
        return self._target.unconstrain(self._charts.written(self._values, np.atleast_2d(x)))

    def _density(self, x: Array) -> Array:
        return self._target.leading_density(self._points(x)[:, : self._target.leading])

    def _of(self, density: LogDensity, floor: float) -> tuple[Array, Array]:
        _, slope, hessian = derivatives(density, self.point, self._steps)
        if not np.isfinite(hessian).all():
            raise FloatingPointError
        values, axes = np.linalg.eigh(-hessian)
        units = np.outer(self._steps, self._steps)
        return slope / self._steps, (axes * np.maximum(values, floor)) @ axes.T / units

    def at_point(self) -> tuple[Array, Array]:
        """The covariance, which is never far wider than the mode's, and Newton's step."""
        slope, precision = self._of(self._density, 0.01 / 30**2)
        covariance = np.linalg.inv(precision)
        return covariance, covariance @ slope

    def of_prior(self) -> tuple[Array, Array]:
        """Its precision, and the slope of its log."""
        slope, precision = self._of(lambda x: self._target.prior.at(self._points(x))[1], 0.0)
        return precision[: self.k, : self.k], slope[: self.k]


def _expansion(target: Target, values: Values) -> Expansion:
    likelihood = target.likelihood
    assert isinstance(likelihood, Collapsed)
    core, completed = likelihood.core, likelihood.completed(values)
    factored = core.factor(completed)
    b = core.located(factored, np.zeros((1, core.size + target.spec.effects.size)))[0][0]
    precision = factored.precision[0] / completed["sigma"][0] ** 2
    return Expansion(values, b, precision, core.prior_mean, likelihood.working(completed))


def _local_map(target: Target, mode: Mode, charts: Charts) -> LocalMap:
    likelihood, values = target.likelihood, target.constrain(target.whole(mode.point))
    assert isinstance(likelihood, Collapsed)
    curvature, k = _Curvature(target, values, charts, mode), charts.size
    (covariance, newton), prior, first = curvature.at_point(), curvature.of_prior(), curvature.point
    point = _expansion(target, {name: v for name, v in values.items() if name != STANDARD})
    groupings = [Clusters(grouping.codes) for grouping in target.spec.groupings]
    textbook = covariance[:k, :k]
    sandwich = Sandwich(likelihood.stack, charts, point, likelihood.completed, textbook, groupings)
    recentring, start = sandwich.recentring, newton[:k]  # which the search for the mode left undone
    for _ in range(_MOST_ROUNDS):
        marginal = covariance[:k, :k]
        bread = recentring.bread(marginal)
        step = bread @ (np.linalg.solve(marginal, newton[:k]) - recentring.excess)
        step /= max(np.abs(step).max(initial=0) / _LONGEST, 1) if recentring.excess.any() else 1
        shift = (curvature.point - first)[:k] + step
        if step @ np.linalg.solve(marginal, step) < _SETTLED**2:
            break
        others = newton[k:] + covariance[k:, :k] @ np.linalg.solve(marginal, step - newton[:k])
        curvature.point = curvature.point + np.r_[step, others]
        try:
            covariance, newton = curvature.at_point()
        except FloatingPointError:  # beyond a dynamic model's stable region
            break
        if (covariance.diagonal()[:k] > _MOST_WIDENING * textbook.diagonal()).any():
            break  # the density is nearly flat there, so further steps would run away
        recentring.move_to(shift)
    return sandwich.local_map(bread, *prior, shift - start)


def draw_map(target: Target, modes: list[Mode]) -> DrawMap | None:
    """None if the model's intervals are to be the textbook's."""
    spec = target.spec
    charts = Charts(charts_of(mapped_parameters(spec), spec))
    if not spec.is_robust or not (
        charts.size or any(r.size > r.grouped.sum() for r in spec.regressions)
    ):
        return None
    pieces = [_local_map(target, modes[0], charts)]
    for mode in (mode for mode in modes[1:] if mode.log_mass > modes[0].log_mass - _NOTABLE):
        x = charts.read(target.constrain(target.whole(mode.point)))
        gaps = [(x - piece.centre, piece.textbook) for piece in pieces]
        if all(gap @ np.linalg.solve(textbook, gap) > _APART for gap, textbook in gaps):
            pieces.append(_local_map(target, mode, charts))
    return DrawMap(pieces, spec.margin if spec.lag.is_cut else None)


def mapped(target: Target, run: Run, found: DrawMap | None) -> Run:
    """With the robust draws beside the working ones, and a learned W that suits them."""
    if found is None:
        return run
    spec, values = target.spec, run.draws.values
    moved = found(values)
    if any(parameter.name in moved for parameter in spec.lag.parameters[1:]):
        moved[MEMBER_WEIGHTS] = target.member_weights(values | moved)
    return replace(run, draws=Draws(with_working(values, moved), run.draws.chains))
