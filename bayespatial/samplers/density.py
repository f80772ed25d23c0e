"""A PyMC model's log density on a matrix of unconstrained points, with nothing compiled."""

from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import Elemwise

from bayespatial.base import compat
from bayespatial.base.arrays import Array, Values, spans
from bayespatial.base.compiler import without_compiler
from bayespatial.base.errors import BayespatialError
from bayespatial.graph.variables import elements, interval, start, variable
from bayespatial.priors.parameter import Parameter, free_values

# PyTensor has no NumPy version of these, and would loop over the elements in Python.
_UFUNCS: dict[str, Callable[..., Array]] = {
    "Softplus": lambda x: np.logaddexp(0, x),
    "Identity": lambda x: x,
    "Second": lambda a, b: np.broadcast_arrays(a, b)[1],
    "Clip": np.clip,
}


def _without_checks(outputs: list[Variable]) -> list[Variable]:
    """Checks of parameters would raise for a whole batch; a bad point gets NaN without them."""
    new: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        inputs = [new.get(variable, variable) for variable in node.inputs]
        if isinstance(node.op, CheckAndRaise):
            new[node.outputs[0]] = inputs[0]
        elif any(a is not b for a, b in zip(inputs, node.inputs)):
            new.update(zip(node.outputs, node.clone_with_new_inputs(inputs).outputs))
    return [new.get(output, output) for output in outputs]


def _step(node: Apply) -> Callable[..., list[Array]]:
    operation = node.op
    scalar = type(operation.scalar_op).__name__ if isinstance(operation, Elemwise) else None
    if scalar in _UFUNCS:
        return lambda *inputs: [_UFUNCS[scalar](*inputs)]
    if scalar == "Cast":
        return lambda x: [np.asarray(x, dtype=node.outputs[0].dtype)]
    if scalar in ("Add", "Mul"):
        return lambda *inputs: [reduce(np.add if scalar == "Add" else np.multiply, inputs)]
    if scalar == "Switch":
        return lambda *inputs: [np.where(*inputs).astype(node.outputs[0].dtype, copy=False)]
    name, arity, _ = (scalar and getattr(operation.scalar_op, "nfunc_spec", None)) or ("", 0, 0)
    # This skips PyTensor's slow checks. NumPy would give a small integer a half-precision log.
    doubles = any(variable.type.dtype == "float64" for variable in node.inputs if scalar)
    if arity == len(node.inputs) and hasattr(np, name) and doubles:
        return lambda *inputs: [np.asarray(getattr(np, name)(*inputs), node.outputs[0].dtype)]
    operation.prepare_node(node, None, None, "py")

    def run(*inputs: Array) -> list[Array]:
        cells: list[list[Any]] = [[None] for _ in node.outputs]
        operation.perform(node, inputs, cells)
        return [cell[0] for cell in cells]

    return run


def interpreted(inputs: list[Variable], outputs: list[Variable]) -> Callable[..., list[Array]]:
    """Runs a graph by each Op's NumPy method. Linking it would take longer than sampling does."""
    known: dict[Variable, Array] = {}
    steps = []
    for node in toposort(outputs, blockers=inputs):
        known |= {v: v.data for v in node.inputs if isinstance(v, Constant)}
        known |= {v: v.get_value() for v in node.inputs if hasattr(v, "get_value")}
        if all(variable in known for variable in node.inputs):
            with np.errstate(all="ignore"):
                known.update(zip(node.outputs, _step(node)(*(known[v] for v in node.inputs))))
        else:
            steps.append((_step(node), node.inputs, node.outputs))

    def function(*arguments: Array) -> list[Array]:
        values = known | dict(zip(inputs, arguments))
        with np.errstate(all="ignore"), without_compiler():  # inner graphs are linked on first use
            for run, needs, gives in steps:
                values.update(zip(gives, run(*(values[variable] for variable in needs))))
        return [values[output] for output in outputs]

    return function


class Density:
    """`example` holds one draw of each free variable, from which their sizes are read."""

    @without_compiler()
    def __init__(self, model: pm.Model, example: Values) -> None:
        self._names = [rv.name for rv in model.free_RVs]
        self.untransformed = {v.name for v in model.free_RVs if not model.rvs_to_transforms[v]}
        natural, forward, backward = [], [], []
        for rv in model.free_RVs:
            value, transform = model.rvs_to_values[rv], model.rvs_to_transforms[rv]
            natural.append(given := rv.type())
            forward.append(transform.forward(given, *rv.owner.inputs) if transform else given)
            backward.append(transform.backward(value, *rv.owner.inputs) if transform else value)
        self._forward = self._batched(natural, forward)
        self._backward = self._batched(model.value_vars, backward)
        self._both = self._batched(model.value_vars, [*backward, model.logp()])
        first = self._forward(*(example[name] for name in self._names))
        self._shapes = [value.shape[1:] for value in first]
        self.slices = dict(zip(self._names, spans(value[0].size for value in first)))
        self.size = sum(value[0].size for value in first)

    @staticmethod
    def _batched(inputs: list[Variable], outputs: list[Variable]) -> Callable[..., list[Array]]:
        rows = [pt.tensor(dtype="float64", shape=(None, *v.type.shape)) for v in inputs]
        return interpreted(rows, vectorize_graph(_without_checks(outputs), dict(zip(inputs, rows))))

    def _split(self, points: Array) -> list[Array]:
        pieces = zip(self.slices.values(), self._shapes)
        return [points[:, where].reshape(len(points), *shape) for where, shape in pieces]

    def at(self, points: Array) -> tuple[Values, Array]:
        """`constrain`, and the log density, in one pass."""
        *values, density = self._both(*self._split(points))
        return dict(zip(self._names, values)), density

    def constrain(self, points: Array) -> Values:
        return dict(zip(self._names, self._backward(*self._split(points))))

    def unconstrain(self, values: Values) -> Array:
        parts = self._forward(*(values[name] for name in self._names))
        return np.column_stack([part.reshape(len(part), -1) for part in parts])


_last_priors: list[tuple[Any, Density]] = []


def prior_density(parameters: list[Parameter], example: Values) -> Density:
    """Building it is half of a small fit, so the last one is kept for a fit with its priors."""
    key = [
        (p.name, p.dim, p.size, p.bounds, [(q.family, dict(q.parameters)) for q in p.priors])
        for p in parameters
    ]
    for known, density in _last_priors[:]:
        if known == key:
            return density
    # Recording where each node was made takes a quarter of the time to build the graph.
    with pytensor.config.change_flags(traceback__limit=0), pm.Model(model=None) as model:
        for parameter in parameters:
            variable(parameter)
        density = Density(model, free_values(parameters, example))
    if all(prior.parameters for p in parameters for prior in p.priors):  # else it has no key
        _last_priors[:] = [(key, density)]
    return density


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
            interpreted([], [pm.logp(prior._variable, first)])()  # with the checks of its arguments
            example = {scalar.name: np.array([first])}
            density = prior_density([scalar], example)
            values = density.at(np.tile(density.unconstrain(example), (2, 1)))[1]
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
