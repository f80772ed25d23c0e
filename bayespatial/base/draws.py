"""Where each parameter stands in one flat vector."""

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.priors import Parameter, Values


class Layout:
    def __init__(self, parameters: list[Parameter]) -> None:
        self.parameters = parameters
        self._edges = np.cumsum([0] + [parameter.size for parameter in parameters])
        self.size = int(self._edges[-1])
        self.units = np.concatenate([np.broadcast_to(p.unit, p.size) for p in parameters])

    def split(self, points: Array) -> Values:
        return {
            p.name: points[:, start:stop] if p.dim else points[:, start]
            for p, start, stop in zip(self.parameters, self._edges, self._edges[1:])
        }

    def join(self, values: Values) -> Array:
        return np.column_stack([values[parameter.name] for parameter in self.parameters])


def take(values: Values, draws: Array | slice) -> Values:
    return {name: value[draws] for name, value in values.items()}
