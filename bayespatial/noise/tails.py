"""The distribution of an innovation over its scale: normal or Student-t."""

from collections.abc import Sequence
from types import ModuleType, SimpleNamespace

import numpy as np
from scipy.special import gammaln

from bayespatial.base.arrays import Array, Values
from bayespatial.base.draws import n_draws
from bayespatial.priors.chooser import PriorChooser
from bayespatial.priors.parameter import POSITIVE, Parameter
from bayespatial.priors.prior import Prior

_NUMPY = SimpleNamespace(gammaln=gammaln, log=np.log, log1p=np.log1p)


def default_tails() -> Prior:
    """Of nu (Juarez and Steel 2010)."""
    return Prior("Gamma", 2, 0.1)


def student_log_density(
    distance: Array, nu: Array | None, size: int = 1, math: SimpleNamespace | ModuleType = _NUMPY
) -> Array:
    """A standard t in `size` dimensions at a squared distance, or with nu=None a normal.

    `math` may be pytensor.tensor, for a graph.
    """
    if nu is None:
        return -0.5 * (distance + size * np.log(2 * np.pi))
    gammas = math.gammaln((nu + size) / 2) - math.gammaln(nu / 2)
    return gammas - size / 2 * math.log(np.pi * nu) - (nu + size) / 2 * math.log1p(distance / nu)


class NormalTails:
    name = "normal"
    parameters: Sequence[Parameter] = ()

    def __init__(self, priors: PriorChooser) -> None:
        pass

    def log_density(self, standardised: Array, values: Values) -> Array:
        """The first axis counts draws."""
        return student_log_density(standardised**2, None)

    def draw(self, values: Values, n: int, rng: np.random.Generator) -> Array:
        """Draws by units."""
        return rng.standard_normal((n_draws(values), n))


class StudentTails(NormalTails):
    name = "student"

    def __init__(self, priors: PriorChooser) -> None:
        self.parameters = [priors.scalar("nu", default_tails(), 8.0, bounds=POSITIVE)]

    def log_density(self, standardised: Array, values: Values) -> Array:
        nu = values["nu"].reshape(-1, *[1] * (standardised.ndim - 1))
        return student_log_density(standardised**2, nu)

    def draw(self, values: Values, n: int, rng: np.random.Generator) -> Array:
        if "nu" not in values:  # a moment estimator leaves it out
            return super().draw(values, n, rng)
        return rng.standard_t(values["nu"][:, None], (n_draws(values), n))


TAILS = {tails.name: tails for tails in (NormalTails, StudentTails)}
