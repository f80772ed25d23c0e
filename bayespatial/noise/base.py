"""The innovations: their tails, and the scale of each row."""

from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeAlias

import numpy as np

from bayespatial.base.arrays import ALL, Array, Positions, Values
from bayespatial.noise.tails import TAILS
from bayespatial.priors.chooser import PriorChooser
from bayespatial.priors.parameter import POSITIVE, Parameter
from bayespatial.priors.prior import Prior
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression
from bayespatial.terms.formula import Formula
from bayespatial.terms.frame import Frame

FrameOf: TypeAlias = Callable[[Design], Frame]  # other rows, as each design reads them
MIXING = "mixing"  # among the values: each row's precision in a Student-t's scale mixture


class Scores(NamedTuple):
    """The penalised coefficients of the log scale. The parameter `name` has them in prior sds."""

    name: str
    tau: Parameter
    penalties: Array  # their prior precisions are tau^-2 @ penalties
    information: Array  # Fisher's, on the coefficients


class Noise:
    """As it stands, every row has the scale sigma, which is a parameter unless it is given."""

    formula: Formula | None = None  # of the log scale
    case_weights: Expression | None = None
    scores: Scores | None = None
    log_roots = 0.0  # the sum of the logs of `roots`

    def __init__(
        self, tails: str, priors: PriorChooser, spread: float, sigma: float | Prior | None = None
    ) -> None:
        self.parameters: list[Parameter] = []
        self._constants = {} if isinstance(sigma, Prior | None) else {"sigma": sigma}
        if isinstance(sigma, Prior | None):
            default = sigma or Prior("HalfNormal", spread)
            self.parameters.append(priors.scalar("sigma", default, spread / 2, bounds=POSITIVE))
        self.tails = TAILS[tails or "normal"](priors)
        self.parameters += self.tails.parameters
        self.is_normal = not self.tails.parameters

    @property
    def is_known(self) -> bool:
        """Whether it is normal, and known but for sigma."""
        return all(parameter.name == "sigma" for parameter in self.parameters)

    @property
    def is_plain(self) -> bool:
        """Whether it is normal with one variance."""
        return self.is_known and not self.case_weights

    def constants(self, draws: int) -> Values:
        """sigma, where it is known and so is no parameter."""
        return {name: np.full(draws, value) for name, value in self._constants.items()}

    def is_estimated(self, values: Values) -> bool:
        """Moment estimators leave out all but sigma. Their noise then counts as normal."""
        return all(parameter.name in values for parameter in self.parameters)

    def roots(self) -> Array:
        """Of the case weights, or a lone 1."""
        return np.ones(1)

    def sd(self, values: Values, rows: Positions = ALL, frame_of: FrameOf | None = None) -> Array:
        """Draws by rows, or draws by 1 where it is constant. For Student-t noise, the scale."""
        return values["sigma"][:, None]

    def precisions(self, values: Values) -> Array:
        """sigma^2 over the variance of each row, given any MIXING."""
        relative = (values["sigma"][:, None] / self.sd(values)) ** 2
        return relative * values[MIXING] if MIXING in values else relative

    def graph(self, tensors: Values, pt: ModuleType) -> Array:
        """`sd` at one point, given pytensor.tensor."""
        return tensors["sigma"]

    def extrapolated(self, frame_of: FrameOf) -> list[str]:
        """A sentence for each variable of the scale that other rows take beyond its range."""
        return []
