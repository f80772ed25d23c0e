"""Parameters as PyMC variables."""

from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from typing import TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.distributions.transforms import Interval
from pytensor.tensor import TensorVariable

from bayespatial.base.arrays import Array
from bayespatial.base.compiler import without_compiler
from bayespatial.base.errors import BayespatialError
from bayespatial.priors.parameter import Parameter, elements, interval
from bayespatial.priors.prior import Prior

Tensor: TypeAlias = TensorVariable | Array | float


def _scaled(arguments: Mapping[str, Tensor], factor: Tensor | None) -> Mapping[str, Tensor]:
    """Only normal priors follow the multiplier."""
    return arguments if factor is None else {**arguments, "sigma": arguments["sigma"] * factor}


def _scalar(name: str, prior: Prior, parameter: Parameter, factor: Tensor | None) -> TensorVariable:
    low, high = interval(prior, parameter)
    if prior.family == "Uniform" or (prior._is_flat and np.isfinite([low, high]).all()):
        return pm.Uniform(name, low, high)
    if prior._is_flat:
        return pm.HalfFlat(name) if low == 0 else pm.Flat(name)
    limits = [end if np.isfinite(end) else None for end in (low, high)]
    arguments, is_cut = _scaled(prior.parameters, factor), (low, high) != prior._support
    if prior.family == "TruncatedNormal":
        return pm.TruncatedNormal(name, **{**arguments, "lower": limits[0], "upper": limits[1]})
    if prior._variable is None:
        variable = getattr(pm, prior.family).dist(**arguments)
    else:
        variable = change_dist_size(prior._variable, ())
    if is_cut:
        return pm.Truncated(name, variable, *limits)
    options = {}
    if prior._variable is not None:  # PyMC finds no transform for some, though they have ends
        options["default_transform"] = Interval(*limits) if limits != [None, None] else None
    return pm.modelcontext(None).register_rv(variable, name, **options)


@without_compiler()
def variable(parameter: Parameter, factors: TensorVariable | None = None) -> TensorVariable:
    """Add a parameter to the current PyMC model. A prior is cut to the parameter's range.

    `factors` has one for each prior, and multiplies the scale of those that follow the multiplier.
    """
    name, priors, dim = parameter.name, parameter.priors, parameter.dim
    follows = [factors is not None and prior._follows for prior in priors]

    def element(label: str, j: int) -> TensorVariable:
        factor = factors[j] if factors is not None and follows[j] else None
        return _scalar(label, priors[j], parameter, factor)

    if dim is None:
        return element(name, 0)
    pm.modelcontext(None).add_coord(dim, parameter.labels)
    family, keys = priors[0].family, priors[0].parameters
    if family == "Dirichlet":
        return pm.Dirichlet(name, np.array(keys["a"]), dims=dim)
    if parameter.is_one_variable:
        arguments = {key: np.array([prior.parameters[key] for prior in priors]) for key in keys}
        return getattr(pm, family)(
            name, **_scaled(arguments, factors if any(follows) else None), dims=dim
        )
    scalars = [element(f"{name}_{j}", j) for j in range(len(priors))]
    return pm.Deterministic(name, pt.stack(scalars), dims=dim)


@without_compiler()
def drawn_from(
    parameters: Iterable[Parameter],
    draws: int,
    rng: np.random.Generator,
    given: Container[str] = (),
) -> list[Array]:
    """From each one's priors. The caller sets the rows that are `given`, which may be improper."""
    usable = []
    for p in parameters:
        pairs = list(zip(p.rows, p.priors)) if p.is_improper else []
        if flat := [prior for row, prior in pairs if prior._is_flat and row not in given]:
            raise BayespatialError(
                f"Nothing can be drawn from the improper prior {flat[0]}. Give a proper one or, to "
                "simulate, a value."
            )
        proper = [Prior("HalfNormal", 1) if prior._is_flat else prior for _, prior in pairs]
        usable.append(replace(p, priors=proper) if pairs else p)
    with _naming_priors(usable, draws), pm.Model(model=None):
        return pm.draw(list(map(variable, usable)), draws, random_seed=rng, mode="FAST_COMPILE")


@without_compiler()
def many_from(parameter: Parameter, draws: int, rng: np.random.Generator) -> Array:
    """Draws from a scalar's prior, made in one call."""
    with pm.Model(model=None):
        many = change_dist_size(variable(parameter), draws)
    with _naming_priors([parameter], draws):
        return pm.draw(many, random_seed=rng, mode="FAST_COMPILE")


@contextmanager
def _naming_priors(parameters: list[Parameter], draws: int) -> Iterator[None]:
    """If drawing fails, each prior is tried alone, to name the one that PyMC cannot draw from."""
    try:
        yield
    except (BayespatialError, MemoryError):
        raise
    except Exception:  # PyMC has no one error for what it cannot do
        scalars = (p for p in parameters if p.priors[0].family != "Dirichlet")
        for name, scalar in chain.from_iterable(map(elements, scalars)):
            try:
                with pm.Model(model=None):
                    pm.draw(variable(scalar), draws, random_seed=0, mode="FAST_COMPILE")
            except Exception as error:
                raise BayespatialError(
                    f"PyMC cannot draw from the prior {scalar.priors[0]} within the range of "
                    f"{name} ({type(error).__name__}). Simulation needs such draws, and so do rho "
                    "and the lags of the response in a dynamic model. Choose another prior."
                ) from error
        raise
