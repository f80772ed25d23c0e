"""The draws of a latent z that a posterior keeps: every one or, with many units, every few."""

import numpy as np

from bayespatial.base.arrays import Array, Values
from bayespatial.base.draws import Draws, take
from bayespatial.base.encoding import State
from bayespatial.base.errors import BayespatialError
from bayespatial.equation.spec import Spec

_KEPT_NUMBERS, _FEWEST_DRAWS = 2**24, 200


def stride_for(spec: Spec, chains: int, draws: int) -> int:
    wanted = max(_KEPT_NUMBERS // spec.n, _FEWEST_DRAWS)
    return min(-(-chains * draws // wanted), max(draws // 4, 1))


def latent_state(departures: Array, stride: int) -> State:
    """From z less its start, which single precision can hold, as chains by draws by units."""
    return {"latent": departures.astype(np.float32, copy=False), "latent_stride": stride}


def with_latent(spec: Spec, draws: Draws, info: State, most: int | None) -> Values:
    """At most so many of the draws that have a z, with it."""
    if "latent" not in info:
        raise BayespatialError("The draws lack z, which this needs. Keep it when you sample.")
    every = draws.by_chain(np.arange(len(draws)))[:, :: info["latent_stride"]].ravel()
    some = Draws({"kept": np.arange(len(every))}, draws.chains).thinned(most)["kept"]
    z = spec.z + info["latent"].reshape(len(every), -1)[some]
    return take(draws.values, every[some]) | {"z": z}
