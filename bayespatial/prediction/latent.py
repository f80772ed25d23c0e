"""Predictions of a response that comes from a latent z."""

import numpy as np

from bayespatial.base.arrays import Array, Values
from bayespatial.impacts.spread import latent_sds
from bayespatial.prediction.predict import World, conditional_predictions


def expected_alone(world: World, values: Values) -> Array:
    """The expected response if nothing came from the neighbours' z or their errors."""
    mean = world.trend(values, world.wanted) + world.spec.exposure(world.frame)[world.wanted]
    return world.spec.outcome.expected(mean, values["sigma"][:, None])


def latent_predictions(
    world: World, values: Values, kind: str, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The expected response and a draw of it, as draws by the wanted units."""
    if kind == "reduced":
        mean = world.reduced_draws(values, None)
        sd = latent_sds(world.lag, world.error, values)
        sd = sd[:, world.wanted] if sd.shape[1] > 1 else sd
        z = mean + sd * rng.standard_normal(mean.shape)
    else:
        mean, z, sd = conditional_predictions(world, values, rng, True)
    outcome, exposure = world.spec.outcome, world.spec.exposure(world.frame)[world.wanted]
    return outcome.expected(mean + exposure, sd), outcome.observe(z + exposure, rng)
