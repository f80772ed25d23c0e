"""From what the user passed, or a file holds, to a Dependence."""

from typing import Any

import pandas as pd

from bayespatial.base.errors import BayespatialError
from bayespatial.dependence.base import Dependence
from bayespatial.dependence.decay import Decaying
from bayespatial.dependence.fixed import Fixed
from bayespatial.dependence.mixture import Mixed
from bayespatial.weights.weights import Weights

KINDS: dict[str, Any] = {kind.kind: kind for kind in (Fixed, Mixed, Decaying)}


def bind(source: Any, ids: pd.Index, argument: str) -> Dependence:
    """The dependence in the order of the data's ids."""
    if isinstance(source, str | dict):
        raise BayespatialError(
            f"{argument}= takes Weights. Use Weights.read(path) for a file, and Mixture or "
            "select_weights for several candidates."
        )
    if not hasattr(source, "_bind"):
        return Fixed(Weights(source)._aligned(ids))
    if argument != "lag":
        raise BayespatialError(f"{argument}= takes Weights; a Mixture or a Decay goes in lag=.")
    return source._bind(ids)
