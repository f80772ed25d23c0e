"""A quick fit of a model with normal noise and known weights, which needs no PyMC."""

from dataclasses import dataclass

import numpy as np

from bayespatial.base.arithmetic import numerical_work
from bayespatial.base.arrays import Array, Values
from bayespatial.base.errors import BayespatialError
from bayespatial.base.notices import silenced
from bayespatial.equation.spec import Spec
from bayespatial.equation.specify import with_default_priors
from bayespatial.gaussian.collapsed import Collapsed
from bayespatial.gaussian.draw_map import Charts, charts_of
from bayespatial.gaussian.stack import Stack
from bayespatial.numerics.optimize import find_mode

_PRIOR_MOVES = 3.0  # the sd of the hyperparameters' priors on the real line, in modest moves


@dataclass
class Pilot:
    """`values` are a posterior's variables at the mode, and `y` has the unseen outcomes there.

    The evidence is Laplace's, and lacks a constant that depends on the hyperparameters alone.
    """

    spec: Spec
    values: Values
    y: Array
    log_evidence: float


def pilot_of(spec: Spec) -> Pilot:
    """Under the default priors of the coefficients."""
    with silenced(), numerical_work(), np.errstate(all="ignore"):
        spec = with_default_priors(spec)
        likelihood, charts = Collapsed(spec, Stack(spec)), Charts(charts_of(spec.parameters))
        start = {p.name: np.array([p.start], dtype=float) for p in spec.parameters}
        first = charts.read(start)
        is_open = [np.isinf(chart.low) and np.isinf(chart.high) for chart in charts.charts]
        moves = np.where(is_open, 3 * likelihood.layout.units, 1.0)

        def density(x: Array) -> Array:
            found = likelihood.log_density(likelihood.layout.join(charts.written(start, x)))[:, 0]
            return found - (((x - first) / moves / _PRIOR_MOVES) ** 2).sum(axis=1) / 2

        if (mode := find_mode(density, first, moves)) is None:
            raise BayespatialError("the likelihood cannot be computed")
        core, values = likelihood.core, charts.written(start, mode.point[None])
        values, shocks = likelihood.completed(values), np.zeros((1, core.size + spec.effects.size))
        b, effects, _ = core.located(core.factor(values, True), shocks)
        y = spec.y.copy()
        if spec.unseen:
            y[spec.unseen.positions] += effects[0, -spec.effects.n_unseen :]
        return Pilot(spec, likelihood.named(values, np.c_[b, effects]), y, mode.log_mass)
