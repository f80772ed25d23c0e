"""The scale of impacts and predictions: that of z, or of a response that is a curve of z."""

import re
from dataclasses import dataclass, field
from typing import ClassVar, Literal, TypeAlias, get_args

import numpy as np

from bayespatial.base.arrays import Array, Values
from bayespatial.base.checks import check_choice
from bayespatial.base.draws import n_draws
from bayespatial.base.errors import BayespatialError
from bayespatial.equation.endogenous import error_variance
from bayespatial.equation.spec import Spec
from bayespatial.families.base import WORTH, Family
from bayespatial.impacts.curved import CurvedImpacts
from bayespatial.impacts.curves import GRID_POINTS
from bayespatial.impacts.given_past import ImpactsGivenPast
from bayespatial.impacts.latent_sds import latent_sds
from bayespatial.impacts.linear import LinearImpacts
from bayespatial.impacts.multiplier import Multipliers
from bayespatial.prediction.predict import PredictionSample, conditional_predictions
from bayespatial.terms.frame import Frame

_Named: TypeAlias = Literal["response", "latent"]
Scale: TypeAlias = _Named | str  # or "P(high)", for the probability of a category
Generator: TypeAlias = np.random.Generator


@dataclass(frozen=True)
class LinearScale:
    """Arrays are draws by the sample's wanted units. `point` is an estimate's."""

    label: str  # of what is affected or predicted
    has_noise: bool = True  # in the intervals of predictions, by default
    grid_points: ClassVar = GRID_POINTS

    def impacts(
        self, multipliers: Multipliers, values: Values, frame: Frame | None = None
    ) -> LinearImpacts:
        return LinearImpacts(multipliers, values, frame)

    def width(self, n: int) -> int:
        """How many numbers an average impact holds for each draw."""
        return 1

    def trend(self, sample: PredictionSample, values: Values) -> Array:
        """If nothing came from the neighbours' z or their errors."""
        return sample.trend(values, sample.wanted)

    def expected(self, sample: PredictionSample, values: Values) -> Array:
        """Of the fitted units, given their regressors and observed lags in time."""
        return sample.G.within_period.solve(values, sample.sides(values))

    def replicated_residuals(
        self, sample: PredictionSample, values: Values, rng: Generator
    ) -> Array:
        """Outcomes that the model generates, less their expectation."""
        return sample.spread(values, sample.noise(values, rng) + sample.controls(values))

    def structural(self, spec: Spec, values: Values) -> Array:
        """By units, at the mean of the draws: the right-hand side and the observed lag."""
        means = {name: value.mean(axis=0, keepdims=True) for name, value in values.items()}
        b = spec.weights_on_columns(values).mean(axis=0, keepdims=True)
        lags = spec.lagged_y @ spec.theta(values).mean(axis=0)
        if spec.unseen:
            lags = (spec.outcomes(means) - spec.unlagged(means))[0]
        return (spec.trend(means, b)[0] + lags)[spec.seen]

    def predicted(
        self,
        sample: PredictionSample,
        values: Values,
        point: Values | None,
        kind: str,
        noise: bool,
        rng: Generator,
    ) -> tuple[Array, Array | None]:
        """The draws of a "reduced" or "conditional" prediction, and any estimate but their mean."""
        if kind == "reduced":
            drawn = sample.reduced_draws(values, rng if noise else None)
            return drawn, sample.mean_reduced(point or values) if point or noise else None
        means, outcomes, *_ = conditional_predictions(sample, values, rng, noise)
        centre = conditional_predictions(sample, point, rng, noise)[0] if point else means
        return outcomes if noise else means, centre.mean(axis=0)


@dataclass(frozen=True)
class CurvedScale(LinearScale):
    """Even an average impact passes over every unit of every draw."""

    scores: Array | None = field(default=None, compare=False)  # in place of the categories' own
    grid_points: ClassVar = 30

    def _scored(self, values: Values) -> Values:
        if self.scores is None:
            return values
        return values | {WORTH: np.tile(self.scores, (n_draws(values), 1))}

    def _family(self, sample: PredictionSample, values: Values) -> Family:
        return sample.spec.family.at(self._scored(values), sample.frame, sample.wanted)

    def impacts(
        self, multipliers: Multipliers, values: Values, frame: Frame | None = None
    ) -> LinearImpacts:
        return CurvedImpacts(multipliers, self._scored(values), frame)

    def width(self, n: int) -> int:
        return n

    def _curve(self, sample: PredictionSample, values: Values, mean: Array, sd: Array) -> Array:
        exposure = sample.spec.exposure(sample.frame)[sample.wanted]
        return self._family(sample, values).expected(mean + exposure, sd)

    def trend(self, sample: PredictionSample, values: Values) -> Array:
        sd = np.sqrt(error_variance(values))[:, None]
        return self._curve(sample, values, super().trend(sample, values), sd)

    def expected(self, sample: PredictionSample, values: Values) -> Array:
        sd = latent_sds(sample.G, sample.F, values)
        return self._curve(sample, values, super().expected(sample, values), sd)

    def replicated_residuals(
        self, sample: PredictionSample, values: Values, rng: Generator
    ) -> Array:
        return sample.replicate(values, rng) - self.expected(sample, values)

    def structural(self, spec: Spec, values: Values) -> Array:
        raise BayespatialError('kind="structural" needs the lag of z, which is not observed.')

    def predicted(
        self,
        sample: PredictionSample,
        values: Values,
        point: Values | None,
        kind: str,
        noise: bool,
        rng: Generator,
    ) -> tuple[Array, Array | None]:
        if kind == "reduced":
            mean = sample.reduced_draws(values, None)
            sd = latent_sds(sample.G, sample.F, values)
            sd = sd[:, sample.wanted] if sd.shape[1] > 1 else sd
            z = mean + sd * rng.standard_normal(mean.shape)
        else:
            mean, z, sd = conditional_predictions(sample, values, rng, True)
        means, exposure = self._curve(sample, values, mean, sd), sample.spec.exposure(sample.frame)
        family = self._family(sample, values)
        drawn = family.observe(z + exposure[sample.wanted], rng) if noise else means
        return drawn, means.mean(axis=0)


class ScaleGivenPast(CurvedScale):
    """Beside a lag of the latent z."""

    impacts: ClassVar = ImpactsGivenPast


def scale_of(spec: Spec, scale: Scale = "response") -> LinearScale:
    family, label = spec.family, spec.response.label
    if isinstance(scale, str) and (asked := re.fullmatch(r"P\((.*)\)", scale)):
        words = f"the probability that {label} is {asked[1]}"
        return CurvedScale(words, False, family.indicator(asked[1]))
    check_choice("scale", scale, get_args(_Named))
    if not family.is_latent:
        return LinearScale(label)
    if scale == "latent":
        return LinearScale(f"latent {label}")
    curved = ScaleGivenPast if spec.lag.has_latent_past else CurvedScale
    return curved(family.mean_of(label), has_noise=not family.is_binary)
