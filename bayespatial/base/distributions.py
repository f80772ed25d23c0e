"""What a user's PyMC distribution is: its family, its arguments under PyMC's names, its support."""

import inspect
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.transforms import _default_transform
from pytensor.graph.traversal import ancestors
from pytensor.tensor import TensorVariable
from pytensor.tensor.random.op import RandomVariable

from bayespatial.base.arrays import Array
from bayespatial.base.compiler import without_compiler
from bayespatial.base.errors import BayespatialError

_RATES = {"Gamma": "beta", "Exponential": "lam"}  # these hold 1 over the argument that they take
_NAMES = {"Lognormal": "LogNormal", "MarginalMixture": "Mixture", "_Hurdle": "Hurdle"}
# PyMC's transform does not tell these families' ends, and it has no logp to name these arguments.
_ENDS = {"VonMises": (-np.pi, np.pi), "LogitNormal": (0.0, 1.0)}
_ARGUMENTS = {"Mixture": ["w"], "LogitNormal": ["mu", "sigma"]}


def _is_random(variable: TensorVariable) -> bool:
    kinds = RandomVariable | SymbolicRandomVariable
    return isinstance(variable, TensorVariable) and isinstance(_operation(variable), kinds)


def _operation(variable: TensorVariable) -> Any:
    return getattr(variable.owner, "op", None)


def _class_of(variable: TensorVariable) -> Any:
    classes = (getattr(pm, name) for name in pm.distributions.__all__)
    rv_type = type(_operation(variable))
    return next((kind for kind in classes if getattr(kind, "rv_type", None) is rv_type), None)


def family_of(variable: TensorVariable) -> str:
    operation = _operation(variable)
    if hasattr(operation, "base_rv_op"):
        return "Truncated"
    name = getattr(_class_of(variable), "__name__", type(operation).__name__.removesuffix("RV"))
    return _NAMES.get(name, name)


@without_compiler()
def _number(value: TensorVariable, family: str) -> Array:
    if any(map(_is_random, ancestors([value]))):
        raise BayespatialError(
            f"An argument of this {family} prior is itself random, and priors= takes no "
            "hierarchy. Give numbers; for a shared scale write re(), or extend model.pymc."
        )
    try:
        return np.asarray(value.eval(mode="FAST_COMPILE"))
    except Exception as error:  # a symbolic input has no value
        raise BayespatialError(f"The arguments of a {family} prior must be numbers.") from error


def _components(variable: TensorVariable) -> list[TensorVariable]:
    inputs = variable.owner.inputs if family_of(variable) == "Mixture" else []
    return list(filter(_is_random, inputs))


def _inner(variable: TensorVariable) -> TensorVariable:
    """What a Truncated truncates."""
    operation, inputs = _operation(variable), variable.owner.inputs
    return operation.base_rv_op.make_node(*inputs[:-2]).default_output()


def arguments_of(variable: TensorVariable) -> dict[str, Array]:
    """Under the names that its dist() takes."""
    family, operation = family_of(variable), _operation(variable)
    if family == "Truncated":
        ends = (_number(end, family) for end in variable.owner.inputs[-2:])
        return dict(zip(("lower", "upper"), ends))
    given = operation.dist_params(variable.owner)
    values = [_number(value, family) for value in given if value not in _components(variable)]
    density = getattr(_class_of(variable), "logp", None)
    usual = _ARGUMENTS.get(family, [])
    names = list(inspect.signature(density).parameters)[1:] if density else usual
    if len(names) != len(values):
        names = [f"argument{j + 1}" for j in range(len(values))]
    out = dict(zip(names, values))
    if family in _RATES:
        out[_RATES[family]] = 1 / out.pop(names[-1])
    return out if family != "HalfNormal" else {"sigma": values[-1]}


def described(variable: TensorVariable) -> str:
    family = family_of(variable)
    parts = [described(_inner(variable))] if family == "Truncated" else []
    for name, value in arguments_of(variable).items():
        numbers = ", ".join(f"{v:.4g}" for v in value.ravel()[:6]) + ", ..." * (value.size > 6)
        parts.append(f"{name}={numbers if value.size == 1 else f'[{numbers}]'}")
    if components := _components(variable):
        parts.append(f"comp_dists=[{', '.join(map(described, components))}]")
    return f"{family}({', '.join(parts)})"


@without_compiler()
def support_of(variable: TensorVariable) -> tuple[float, float]:
    if components := _components(variable):
        lowest, highest = zip(*map(support_of, components))
        return min(lowest), max(highest)
    if family_of(variable) == "Truncated":
        (low, high), limits = support_of(_inner(variable)), arguments_of(variable)
        return max(low, float(limits["lower"].min())), min(high, float(limits["upper"].max()))
    if (family := family_of(variable)) in _ENDS:
        return _ENDS[family]
    if family == "Wald":
        return float(arguments_of(variable)["alpha"].min()), np.inf
    transform = _default_transform(_operation(variable), variable)
    if transform is None:
        return -np.inf, np.inf
    ends = [transform.backward(pt.constant(end), *variable.owner.inputs) for end in (-1e3, 1e3)]
    with np.errstate(over="ignore"):
        lows, highs = (end.eval(mode="FAST_COMPILE") for end in ends)
    return float(np.min(lows)), float(np.max(highs))


def check_distribution(variable: TensorVariable) -> None:
    if not _is_random(variable):
        raise BayespatialError(
            f"{variable} is an expression, and not a PyMC distribution, as pm.Normal.dist(0, 2) is."
        )
    family = family_of(variable)
    if variable.dtype != "float64" or family in ("Censored", "DiracDelta", "Hurdle"):
        raise BayespatialError(
            f"{family} is not a continuous PyMC distribution, as pm.Normal.dist(0, 2) is."
        )
    if variable.name is not None:
        raise BayespatialError(
            f"The prior {variable.name!r} belongs to another model. Make it with .dist(), as in "
            "pm.Normal.dist(0, 2)."
        )
    for component in _components(variable):
        if family_of(component) in ("Flat", "HalfFlat"):
            raise BayespatialError(
                f"A Mixture prior cannot hold the improper {family_of(component)}."
            )
        check_distribution(component)
