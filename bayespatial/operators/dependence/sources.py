"""From what the user passed, or a file holds, to a Dependence."""

from collections.abc import Callable

import pandas as pd

from bayespatial.base.encoding import State
from bayespatial.base.errors import BayespatialError
from bayespatial.operators.dependence.base import Dependence, Learnable, Source
from bayespatial.operators.dependence.decay import Decaying
from bayespatial.operators.dependence.exponential import Exponential
from bayespatial.operators.dependence.fixed import Fixed
from bayespatial.operators.dependence.layers import Layered
from bayespatial.operators.dependence.mixture import Mixed
from bayespatial.weights.weights import Weights

KINDS: dict[str, Callable[[State, pd.Index], Source]] = {
    kind.kind: kind.from_state for kind in (Fixed, Mixed, Layered, Decaying, Exponential)
}


def bind(source: Source, data: pd.DataFrame, argument: str) -> Dependence:
    """The dependence in the order of the data, whose index holds the ids."""
    if isinstance(source, str | dict):
        raise BayespatialError(
            f"{argument}= takes Weights. Use Weights.read(path) for a file, and Mixture or "
            "select_weights for several candidates. A dict by period needs time=."
        )
    if not isinstance(source, Learnable):
        return Fixed(Weights(source)._aligned(data.index, data))
    if argument not in source._roles:
        raise BayespatialError(
            f"{argument}= takes Weights; a Mixture, a Decay or MESS goes in lag=, and Layers in "
            "lag= or durbin=."
        )
    return source._bind(data)


def saved(dependence: Dependence) -> State:
    return {"kind": dependence.kind, "ids": dependence.ids, "state": dependence.to_state()}


def source_of(state: State) -> Source:
    """The inverse of `saved`."""
    return KINDS[state["kind"]](state["state"], state["ids"])
