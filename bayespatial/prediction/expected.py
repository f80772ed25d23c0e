"""Predictions of a response that comes from a latent z."""

import numpy as np

from bayespatial.base.arrays import Array, Values
from bayespatial.impacts.latent_sds import latent_sds
from bayespatial.prediction.predict import PredictionSample, conditional_predictions


def expected_alone(sample: PredictionSample, values: Values) -> Array:
    """The expected response if nothing came from the neighbours' z or their errors."""
    mean = sample.trend(values, sample.wanted) + sample.spec.exposure(sample.frame)[sample.wanted]
    return sample.spec.family.expected(mean, values["sigma"][:, None])


def latent_predictions(
    sample: PredictionSample, values: Values, kind: str, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The expected response and a draw of it, as draws by the wanted units."""
    if kind == "reduced":
        mean = sample.reduced_draws(values, None)
        sd = latent_sds(sample.lag, sample.error, values)
        sd = sd[:, sample.wanted] if sd.shape[1] > 1 else sd
        z = mean + sd * rng.standard_normal(mean.shape)
    else:
        mean, z, sd = conditional_predictions(sample, values, rng, True)
    family, exposure = sample.spec.family, sample.spec.exposure(sample.frame)[sample.wanted]
    return family.expected(mean + exposure, sd), family.observe(z + exposure, rng)
