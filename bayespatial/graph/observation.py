"""A family in a PyMC model, such that y stays one observed variable that can be drawn afresh."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorVariable

from bayespatial.base.arrays import Array
from bayespatial.equation.spec import Spec
from bayespatial.families.base import NO_NOISE, Family
from bayespatial.families.smooth import Smooth
from bayespatial.families.truncated import log_normal
from bayespatial.gaussian.base import FREE_LATENT
from bayespatial.graph.variables import Tensor


def noiseless_precisions(spec: Spec) -> Array | None:
    """Where z is just the regression's mean, roughly how precisely each outcome shows it."""
    family = spec.family
    if not isinstance(family, Smooth) or family.sigma != NO_NOISE or spec.operator.members:
        return None
    return family.curvature(spec.y, spec.z + spec.exposure())


def add_outcomes(
    spec: Spec, tensors: dict[str, TensorVariable], arguments: list[Tensor], options: dict[str, Any]
) -> None:
    """Add y and z, from pm.CustomDist's arguments for the process of z. The first is its mean.

    A z with noise is a map of free normal variables onto the values that y allows. The density of y
    takes their normal one out again, and puts in that of z. It reads y from the graph alone, so
    that pm.observe can replace it.
    """
    family, exposure, frame = spec.family, np.array(spec.exposure()), spec.design.frame
    start, width = spec.z + exposure, family.width(spec.y, exposure)
    has_noise, first = noiseless_precisions(spec) is None, len(arguments) + 1
    source = pm.Normal(FREE_LATENT, dims="unit") if has_noise else arguments[0]
    names = [p.name for p in family.parameters]

    def bound(of_family: Sequence[Any]) -> Family:
        return family.at(dict(zip(names, of_family)), frame)

    def placed(y: TensorVariable, free: Any, *of_family: Tensor) -> tuple[Tensor, Tensor]:
        z, densities = bound(of_family).graph(free, y.astype("float64"), start, width, pt)
        return z - exposure, (densities - log_normal(free)).sum(axis=-1)

    def logp(y: TensorVariable, *parameters: TensorVariable) -> TensorVariable:
        if has_noise:
            z, rest = placed(y, *parameters[first - 1 :])
            return options["logp"](z, *parameters[: first - 1]) + rest
        smooth = bound(parameters[first:])
        assert isinstance(smooth, Smooth)
        return smooth.log_density(y.astype("float64"), parameters[0] + exposure, pt).sum(axis=-1)

    def random(
        *parameters: Array, rng: np.random.Generator, size: Sequence[int] | None = None
    ) -> Array:
        z = options["random"](*parameters[: first - 1], rng=rng, size=size)
        z = z if has_noise else np.broadcast_to(parameters[0], z.shape)
        return bound(parameters[first:]).observe(z + exposure, rng)

    of_family = [tensors[name] for name in names]
    axes = "".join(f",({p.dim or ''})" for p in family.parameters)
    signature = options["signature"].replace("->", f",(n){axes}->")
    dtype = "int64" if family.is_smooth else "float64"
    custom = options | {"logp": logp, "random": random, "signature": signature, "dtype": dtype}
    observed = spec.y.astype(dtype)
    y = pm.CustomDist("y", *arguments, source, *of_family, **custom, observed=observed, dims="unit")
    pm.Deterministic("z", placed(y, source, *of_family)[0] if has_noise else source, dims="unit")
