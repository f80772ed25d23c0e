"""What every family offers. As it stands it is the normal one, in which y is z itself.

In the methods that take `mean` and `sd`, z is normal with those, and holds any exposure.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from functools import cache
from types import ModuleType
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from bayespatial.base.arrays import ALL, Array, Positions, Values
from bayespatial.base.checks import refuse_rows
from bayespatial.base.errors import BayespatialError
from bayespatial.priors.chooser import PriorChooser
from bayespatial.priors.parameter import Parameter
from bayespatial.priors.prior import Prior
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame
from bayespatial.terms.rounding import rounding_of

WORTH = "worth"  # among the values: what each category counts for, if not its own score
NO_NOISE = 1e-3  # the sigma of a z that has no noise of its own
_SMALL_COUNTS, _PILE = 10.0, 0.1  # a mean, and a share of the rows


class Sites(NamedTuple):
    """Where y puts each z: above its edge, below it or on it, for a `side` of 1, -1 or 0."""

    side: Array
    edge: Array


class Tilted(NamedTuple):
    """Of a normal z times p(y | z): the log of its mass, and its moments."""

    log_mass: Array
    mean: Array
    variance: Array
    skewness: Array
    excess: Array  # of its kurtosis

    @classmethod
    def of(cls, log_mass: Array, centre: Array, scale: Array, raw: Sequence[Array]) -> Self:
        """From the first four raw moments of (z - centre) / scale."""
        m1, m2, m3, m4 = raw
        square = m1 * m1
        second = m2 - square
        third = m3 - m1 * (3 * m2 - 2 * square)
        fourth = m4 - 4 * m1 * m3 + square * (6 * m2 - 3 * square)
        shape = np.sign(scale) * third / (second * np.sqrt(second)), fourth / second**2 - 3
        return cls(log_mass, centre + scale * m1, scale * scale * second, *shape)


class Field(NamedTuple):
    """The z of all chains, where R z less its mean is the innovations, which are N(0, sigma^2).

    Given the rest, z_i is normal with the mean and the precision of leave-one-out. Column i of R
    has entries[chain, link] in rows[link], for the links from starts[i].
    """

    starts: Array
    rows: Array
    entries: Array
    sigma: Array
    z: Array  # units by chains, like the innovations
    innovations: Array


@cache
def compiled_on_use(sweep: Callable[..., None]) -> Callable[..., None]:
    """So only sampling loads Numba. Its cache watches one file, so a sweep calls no other code."""
    from bayespatial.base.jit import compiled

    return compiled(sweep)


def whole_numbers(frame: Frame, expression: Expression, way_out: str) -> Array:
    values, fault = frame.numbers(expression), f"{expression.label} is not a whole number"
    slack = 1e-9 + 1e-14 * np.abs(values) + rounding_of(frame, expression)
    refuse_rows(np.abs(values - values.round()) > slack, frame.data.index, fault, way_out)
    return values.round()


class Family:
    """`specify` has it `learn` from the table and `settle` in its model. Then it stays as it is."""

    name = "normal"
    is_latent = False
    has_zero = False  # whether the zero of z and its unit are set, whatever the data
    sigma: float | None = None  # where the outcome cannot show it
    sigma_prior: Prior | None = None  # where it hardly can
    is_smooth = False  # whether log p(y | z) has `derivatives`
    is_whole = False  # whether y is always a whole number
    is_binary = False  # whether it is a yes or a no
    has_unit_noise = False  # whether the noise of z is what sets its unit
    needs_level = False  # whether the formula must have an intercept
    added = ""  # what the defaults added to it
    options: tuple[str, ...] = ()  # the arguments of Model that its constructor takes
    rows_per_effect = 0  # the fewest with which the effects of fe() leave the rest unbiased
    parameters: Sequence[Parameter] = ()  # its own, such as a dispersion
    columns: Mapping[str, Expression] = {}  # that it reads, by the attributes that hold them

    def on(self, frame: Frame, rows: Positions = ALL) -> Self:
        """With any columns that it reads at some rows. A model's is on its fitted rows."""
        out = copy(self)
        vars(out).update({name: self.column(frame, e)[rows] for name, e in self.columns.items()})
        return out

    def at(self, values: Values, frame: Frame, rows: Positions = ALL) -> Self:
        """The same with its parameters at some draws, which may be tensors.

        Its methods then take arrays of those draws by those rows.
        """
        out = self.on(frame, rows)
        vars(out).update({p.name: values[p.name][..., None] for p in self.parameters})
        return out

    def column(self, frame: Frame, expression: Expression) -> Array:
        """One of its `columns`, checked."""
        return frame.numbers(expression)

    def learn(self, frame: Frame, response: Expression) -> None:
        """Take from the table's response what holds for simulated ones too."""

    def settle(self, priors: PriorChooser, y: Array, is_dependent: bool, has_noise: bool) -> None:
        """Choose its priors and its sigma. `has_noise` says that a term gives each row some."""
        self.parameters = self.chosen(priors, y)

    def chosen(self, priors: PriorChooser, y: Array) -> list[Parameter]:
        return []

    def derived(self, values: Values, level: Array) -> dict[str, Array]:
        """Further rows of a summary. `level` is what the intercept adds to z in each draw."""
        return {}

    def read(self, frame: Frame, response: Expression) -> Array:
        """The response as numbers, checked."""
        return frame.numbers(response)

    def typed(self, y: Array) -> Array:
        """ArviZ tells a discrete outcome by its dtype."""
        return y.astype(np.int64 if self.is_whole else float)

    def as_column(self, y: Array) -> Array | pd.Categorical:
        """The reverse of `read`."""
        return self.typed(y)

    def indicator(self, category: str) -> Array:
        """The `WORTH` with which the response is 1 in one category, and else 0."""
        raise BayespatialError(f'scale="P({category})" goes with family="ordered".')

    def described(self, frame: Frame, response: Expression) -> str:
        return self.name

    def mean_of(self, label: str) -> str:
        """What the expected response is called."""
        return label

    def doubts(self, y: Array, label: str) -> Iterator[str]:
        """Signs that the response is of another family."""
        low, high = y.min(), y.max()
        at_low, at_high = np.mean(y == low), np.mean(y == high)
        if len(y) < 20:
            return
        if at_low + at_high > 1 - 0.5 / len(y):
            yield (
                f"{label} takes only two values, so a normal model can predict probabilities "
                'beyond 0 and 1. Pass family="probit" or "logit".'
            )
        elif low == 0 and y.mean() < _SMALL_COUNTS and (y == y.round()).all():
            yield (
                f"{label} looks like small counts, for which a normal model can predict less than "
                '0 and has the wrong variance. Pass family="poisson" or "negbin", or for ranked '
                'answers "ordered".'
            )
        elif at_low >= _PILE and at_low > 2 * np.unique_counts(y).counts[1:].max() / len(y):
            yield (
                f"{at_low:.0%} of {label} lie at its minimum, {low:g}. If it is censored there, a "
                f'normal model understates the effects. Pass family="tobit" with censor=({low:g}, '
                "None)."
            )

    def offsets(self, total: Array) -> tuple[Array, Array]:
        """The formula's offsets: those inside the multiplier, and the exposure outside it."""
        return total, np.broadcast_to(0.0, total.shape)

    def sites(self, y: Array) -> Sites:
        return Sites(np.zeros(len(y)), y)

    def is_discrete(self, y: Array) -> Array:
        """Which observations have a probability, and not a density."""
        return self.sites(y).side != 0

    def moments(self, y: Array, exposure: Array) -> tuple[float, float]:
        """A rough mean and sd of z, which scale the default priors."""
        raise NotImplementedError

    def start(self, y: Array, exposure: Array) -> Array:
        """A z that could have given y."""
        return y

    def sweep(self, y: Array, exposure: Array, field: Field, rng: np.random.Generator) -> None:
        """Draw each z_i in turn, given y and the rest. It updates z and the innovations."""

    def carried(self, before: Self, y: Array, z: Array) -> tuple[Array, Array]:
        """How z moves from other values of the parameters to these, as draws by units.

        Beside it, for each draw, the log of p(y | z) times that map's Jacobian.
        """
        raise NotImplementedError

    def observe(self, z: Array, rng: np.random.Generator) -> Array:
        return z

    def expected(self, mean: Array, sd: Array) -> Array:
        return mean

    def slope(self, mean: Array, sd: Array) -> Array:
        """Of `expected` in the mean."""
        return np.ones(np.shape(mean))

    def log_predictive(self, y: Array, mean: Array, sd: Array) -> Array:
        """Of y with z integrated out. Units are along the last axis."""
        raise NotImplementedError

    def tilted(self, y: Array, mean: Array, sd: Array, near: Array | None = None) -> Tilted:
        """Where y `is_discrete`, and else anything. `near` is a guess at the result's mean."""
        raise NotImplementedError

    def information(self, y: Array, mean: Array, sd: Array) -> float:
        """How much an observation says of its mean, as the precision of a normal one."""
        below, at, above = (self.log_predictive(y, mean + k * sd / 4, sd) for k in (-1, 0, 1))
        return float(np.mean((2 * at - below - above) * (4 / sd) ** 2))

    def width(self, y: Array, exposure: Array) -> Array | float:
        """A rough sd of each z, given y."""
        return self.moments(y, exposure)[1]

    def graph(
        self, free: Array, y: Array, start: Array, width: Array | float, pt: ModuleType
    ) -> tuple[Array, Array]:
        """z from unbounded tensors, and each log of p(y | z) times that map's slope."""
        raise NotImplementedError

    def statistics(self, y: Array) -> dict[str, Array]:
        """Of each row of data, for a posterior predictive check."""
        mean, sd = y.mean(axis=1), y.std(axis=1)
        scores = (y - mean[:, None]) / sd[:, None]
        squares = scores**2  # NumPy takes any higher power by way of a logarithm
        shape = {"skewness": (squares * scores).mean(axis=1), "kurtosis": (squares**2).mean(axis=1)}
        ends = {"minimum": y.min(axis=1), "maximum": y.max(axis=1)}
        return {"mean": mean, "sd": sd, **shape, **ends}
