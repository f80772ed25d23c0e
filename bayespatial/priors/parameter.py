"""The parameters that samplers move, and how they lie in one vector."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from bayespatial.base.arrays import Array, Values, spans
from bayespatial.base.errors import BayespatialError
from bayespatial.priors.prior import Prior

POSITIVE = (0.0, np.inf)


@dataclass
class Parameter:
    """A number, or a vector along a named dimension, with a prior for each element."""

    name: str
    priors: list[Prior]  # a single one for a number, or for a simplex
    start: Array | float
    dim: str | None = None
    labels: list[str] | None = None
    bounds: tuple[float, float] = (-np.inf, np.inf)
    unit: Array | float = 0.0  # the size of a modest change; 0 where changes are relative
    scan: bool = False  # whether to look along it for a second mode
    reported: bool = True
    is_mapped: bool = True  # if it is of the lag or the filter: whether robust intervals widen it

    @property
    def size(self) -> int:
        return 1 if self.labels is None else len(self.labels)

    @property
    def rows(self) -> list[str]:
        """Its rows in a summary."""
        return [self.name] if self.labels is None else [f"{self.name}[{x}]" for x in self.labels]

    @property
    def is_one_variable(self) -> bool:
        """Whether its priors are of one family and uncut, so that one PyMC variable holds them."""
        family, (least, most) = self.priors[0].family, self.bounds
        return family == "Dirichlet" or all(
            prior.family == family != "TruncatedNormal"
            and prior.parameters
            and least <= prior._support[0]
            and prior._support[1] <= most
            for prior in self.priors
        )

    @property
    def is_unsigned(self) -> bool:
        """Whether its bounds or its priors rule out negative values."""
        return self.bounds[0] >= 0 or all(prior._support[0] >= 0 for prior in self.priors)

    @property
    def is_improper(self) -> bool:
        return any(prior._is_flat for prior in self.priors) and any(np.isinf(self.bounds))


def interval(prior: Prior, parameter: Parameter) -> tuple[float, float]:
    """Where both the prior and the model allow a value."""
    if not prior.parameters and prior._variable is None:
        raise BayespatialError(
            f"A saved fit keeps only the name of the prior {prior}. To sample again, build the "
            "Model with that prior."
        )
    (low, high), (least, most) = prior._support, parameter.bounds
    if not max(low, least) < min(high, most):
        raise BayespatialError(
            f"The prior {prior} lies outside the range of {parameter.name}, {least:g} to {most:g}."
        )
    return max(low, least), min(high, most)


def elements(parameter: Parameter) -> Iterator[tuple[str, Parameter]]:
    """For each prior, what a message calls its element, and that element as a scalar."""
    starts, units = (np.broadcast_to(x, parameter.size) for x in (parameter.start, parameter.unit))
    for row, prior, first, unit in zip(parameter.rows, parameter.priors, starts, units):
        scalar = replace(parameter, priors=[prior], dim=None, labels=None, start=first, unit=unit)
        yield row if parameter.reported else "a coefficient", scalar


def start(parameter: Parameter) -> Array:
    """The parameter's usual start, moved inside its prior where need be."""
    values = np.array(parameter.start, dtype=float, ndmin=1)
    units = np.broadcast_to(parameter.unit, values.shape)
    for j, prior in enumerate(parameter.priors):
        low, high = interval(prior, parameter)
        if not low < values[j] < high:
            step = min(units[j] or abs(low) or 1.0, (high - low) / 2)
            values[j] = low + step if values[j] <= low else high - step
    return values if parameter.dim else values[0]


def free_values(parameters: Iterable[Parameter], values: Values) -> Values:
    """Values of parameters under the names of the PyMC variables that hold them."""
    out = {}
    for parameter in parameters:
        value = values[parameter.name]
        if parameter.dim is None or parameter.is_one_variable:
            out[parameter.name] = value
        else:
            out |= {f"{parameter.name}_{j}": value[..., j] for j in range(parameter.size)}
    return out


def whole_values(parameters: Iterable[Parameter], values: Values) -> Values:
    """The same with each vector whose elements are variables of their own."""
    out = dict(values)
    for p in parameters:
        if p.name not in values and f"{p.name}_0" in values:
            out[p.name] = np.column_stack([values[f"{p.name}_{j}"] for j in range(p.size)])
    return out


class Layout:
    """Where each parameter stands in one flat vector."""

    def __init__(self, parameters: list[Parameter]) -> None:
        self.parameters = parameters
        self._spans = spans(parameter.size for parameter in parameters)
        self.size = sum(parameter.size for parameter in parameters)
        self.units = np.concatenate([[], *(np.broadcast_to(p.unit, p.size) for p in parameters)])

    def split(self, points: Array) -> Values:
        pairs = zip(self.parameters, self._spans)
        return {p.name: points[:, where if p.dim else where.start] for p, where in pairs}

    def join(self, values: Values) -> Array:
        return np.column_stack([values[parameter.name] for parameter in self.parameters])
