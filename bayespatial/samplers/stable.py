"""The prior of a dynamic model is cut to the stable region. This is what that leaves of it."""

from dataclasses import replace

import numpy as np

from bayespatial.base import compat
from bayespatial.base.arrays import Array, Values
from bayespatial.base.draws import take
from bayespatial.base.errors import BayespatialError
from bayespatial.equation.spec import Spec
from bayespatial.priors.parameter import Parameter, elements, interval
from bayespatial.priors.prior import Prior

_DRAWS = 40_000


def _prior_draws(parameter: Parameter, rng: np.random.Generator) -> Array:
    if parameter.dim:
        return np.transpose([_prior_draws(scalar, rng) for _, scalar in elements(parameter)])
    if (prior := parameter.priors[0]).family == "Uniform":  # the default, which needs no PyMC
        return rng.uniform(*interval(prior, parameter), _DRAWS)
    from bayespatial.graph.variables import many_from

    with compat.quiet():
        return many_from(parameter, _DRAWS, rng)


class StablePrior:
    """`log_mass` is that of the region before the cut, with the standard error `error`."""

    def __init__(self, spec: Spec) -> None:
        names = {"rho", *map(spec.main.sampled_name, spec.main.of_past)}
        bounded = [p for p in spec.parameters if p.name in names]
        flat = [Prior("Uniform", 0, 1)]
        proper = [replace(p, priors=flat) if p.is_improper else p for p in bounded]
        rng = np.random.default_rng(0)  # its own, so that compared models share the error
        self._draws = {p.name: _prior_draws(p, rng) for p in proper}
        self._margins, self._spec = spec.lag.stability(self._draws), spec
        stable = int((self._margins > 0).sum())
        self.log_mass = np.log(stable / _DRAWS) if stable >= 10 else np.nan
        self.error = np.sqrt(1 / stable - 1 / _DRAWS) if stable >= 10 else np.nan

    def start(self, usual: Values) -> Values:
        """The usual one, unless the priors have moved it out of the region."""
        if self._spec.lag.stability(usual)[0] > 0:
            return usual
        if not self._margins.max() > 0:
            raise BayespatialError(
                "The priors of rho and of the response's lags leave no stable model. Widen them; "
                "for a response that wanders without bound, model its changes."
            )
        stable = np.flatnonzero(self._margins > 0)
        typical = stable[np.argsort(self._margins[stable])[len(stable) // 2]]
        return usual | take(self._draws, slice(typical, typical + 1))
