"""A latent z in a PyMC model, such that y stays one observed variable that can be drawn afresh."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayespatial.base.arrays import Array
from bayespatial.equation.spec import Spec
from bayespatial.families.truncated import log_normal
from bayespatial.gaussian.base import FREE_LATENT
from bayespatial.graph.variables import Tensor


def through_latent(
    spec: Spec, arguments: list[Tensor], options: dict[str, Any]
) -> tuple[list[Tensor], dict[str, Any]]:
    """From pm.CustomDist's arguments for the process of z, those for y.

    z is a map of free normal variables onto the values that the observed y allows. The density of y
    takes their normal one out again, and puts in that of z.
    """
    family, exposure = spec.family, np.array(spec.exposure())
    free = pm.Normal(FREE_LATENT, dims="unit")
    z, densities = family.graph(free, spec.y, exposure, pt)

    def logp(y: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
        *of_process, latent, rest = parameters
        return options["logp"](latent, *of_process) + rest + 0 * y.sum(axis=-1)

    def random(
        *parameters: Array, rng: np.random.Generator, size: Sequence[int] | None = None
    ) -> Array:
        return family.observe(
            options["random"](*parameters[:-2], rng=rng, size=size) + exposure, rng
        )

    more = [pm.Deterministic("z", z, dims="unit"), (densities - log_normal(free)).sum()]
    signature = options["signature"].replace("->", ",(n),()->")
    return arguments + more, options | {"logp": logp, "random": random, "signature": signature}
