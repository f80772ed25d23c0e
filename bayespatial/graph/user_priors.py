"""The density of a prior that was given as a PyMC distribution, and that has no name of ours."""

import threading
from collections.abc import Callable, Iterable

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.replace import vectorize_graph

from bayespatial.base import compat
from bayespatial.base.arrays import Array
from bayespatial.base.compiler import without_compiler
from bayespatial.base.errors import BayespatialError
from bayespatial.graph.variables import variable
from bayespatial.priors.parameter import Parameter, elements, interval, start
from bayespatial.priors.prior import Prior


@compat.quiet()
def compiled_density(prior: Prior, ends: tuple[float, float]) -> Callable[[Array], Array]:
    """The log density of each element of an array, under the prior cut to these ends."""
    one, many, lock = pt.dscalar(), pt.dvector(), threading.Lock()
    with pm.Model(model=None):
        logp = pm.logp(variable(Parameter("value", [prior], 0.0, bounds=ends)), one)
    logp = vectorize_graph(logp, {one: many})
    function = pytensor.function([many], logp, mode="FAST_COMPILE", on_unused_input="ignore")

    def flat(x: Array) -> Array:
        try:
            return np.broadcast_to(function(x), x.shape)
        except ParameterValueError:  # one value that fails a check must not take the others with it
            return np.concatenate([*map(flat, np.array_split(x, 2))]) if len(x) > 1 else x * np.nan

    def log_density(x: Array) -> Array:
        # A function holds its own storage, and links its inner graphs on first use.
        with lock, without_compiler(), np.errstate(all="ignore"):
            return flat(x.ravel()).reshape(x.shape)

    return log_density


def check_priors(parameters: Iterable[Parameter]) -> None:
    """Refuse, by name, a user's distribution whose density cannot be had on its parameter."""
    for parameter in parameters:
        if any(prior._variable is not None for prior in parameter.priors):
            for name, scalar in elements(parameter):
                if scalar.priors[0]._variable is not None:
                    _check_prior(name, scalar)


def _check_prior(name: str, scalar: Parameter) -> None:
    prior, first = scalar.priors[0], start(scalar)
    try:
        with compat.quiet():
            pm.logp(prior._variable, first).eval(mode="FAST_COMPILE")  # this checks its arguments
            values = compiled_density(prior, interval(prior, scalar))(np.full(2, first))
    except BayespatialError:
        raise
    except ParameterValueError as error:
        raise BayespatialError(f"The prior {prior} is not proper: it needs {error}.") from error
    except Exception as error:  # PyMC has no one error for what it cannot do
        cut = ", cut to its range," * (interval(prior, scalar) != prior._support)
        raise BayespatialError(
            f"The prior {prior} cannot stand on {name}: PyMC has no density for it{cut} "
            f"that we can evaluate ({type(error).__name__}). Choose another."
        ) from error
    if not np.isfinite(values).all():
        raise BayespatialError(
            f"The prior {prior} cannot stand on {name}: it has no density at {first:.4g}, where "
            "sampling starts. If it has ends, state them with pm.Truncated. Else choose another."
        )
