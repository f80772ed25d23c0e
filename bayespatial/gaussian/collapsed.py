"""What a sampler needs of a likelihood: its density with the normal coefficients integrated out."""

import numpy as np

from bayespatial.base.arrays import Array, Values
from bayespatial.base.draws import n_draws, take
from bayespatial.base.errors import warn
from bayespatial.base.parallel import threaded
from bayespatial.equation.spec import Spec
from bayespatial.gaussian import recovery
from bayespatial.gaussian.base import Likelihood, Working
from bayespatial.gaussian.core import Gaussian
from bayespatial.gaussian.products import products_of
from bayespatial.gaussian.stack import Stack
from bayespatial.operators.dependence.base import Evaluates
from bayespatial.priors.parameter import Layout

_SLOW_WORK = 3e8  # multiplications for one density, of which a run needs some ten thousand


class Collapsed(Likelihood):
    """For normal noise. `lag` stands in for the lag's weights, where those are costly."""

    def __init__(self, spec: Spec, stack: Stack, lag: Evaluates | None = None) -> None:
        self.spec, self.stack, self._lag = spec, stack, lag
        self.parameters = list(spec.parameters)
        self.layout = Layout(self.parameters)
        self.core = self._core()
        if not self.core.products.is_pooled and spec.effects.work > _SLOW_WORK:
            warn(
                "Spatial errors, crossed groupings or unseen outcomes tie "
                f"{spec.effects.size:,} groups together, so sampling will be slow. Fewer groups "
                "make it faster."
            )

    def _core(self) -> Gaussian:
        return Gaussian(self.stack, products_of(self.stack))

    def completed(self, values: Values) -> Values:
        return self.spec.completed(values, self._lag)

    def _log_density(self, values: Values) -> Array:
        return self.core.log_density(values, self.core.factor(values))

    def log_density(self, points: Array) -> Array:
        values = self.completed(self.layout.split(points))
        out = np.concatenate(list(threaded(self._log_density, self.core.chunks(values))))
        is_possible = np.isfinite(out) & (self.spec.lag.stability(values) > 0)
        return np.where(is_possible, out, -np.inf)[:, None]

    def working(self, values: Values) -> Working:
        zeros = np.zeros(self.spec.n)
        return zeros + self.spec.noise.precisions(values)[0], zeros

    def _standard_draws(self, values: Values, size: int, rng: np.random.Generator) -> Array:
        return rng.standard_normal((n_draws(values), size))

    def effects_kept(self, draws: int) -> int:
        return recovery.effects_kept(self.spec, draws)

    def recover(self, values: Values, rng: np.random.Generator) -> Values:
        """The values with coefficients drawn given them, and each term's effective df."""
        points = self.layout.join(values)
        fresh = np.r_[True, (points[1:] != points[:-1]).any(axis=1)]  # chains repeat their state
        which, size = np.cumsum(fresh) - 1, self.core.size + self.effects_kept(len(points))
        distinct = self.completed(take(values, fresh))
        drawn = self._standard_draws(values, size, rng) * values["sigma"][:, None]
        edf = recovery.recovered(self.core, distinct, which, drawn)
        return self.named(take(distinct, which), drawn) | edf

    def named(self, values: Values, drawn: Array) -> Values:
        return recovery.named(self.stack, values, drawn)
