"""What a sampler hands back, with the checks of its summary."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from bayespatial.base import compat
from bayespatial.base.arrays import Array, Coordinates, Dims, Values
from bayespatial.base.draws import Draws
from bayespatial.base.encoding import State
from bayespatial.base.foreign import Container
from bayespatial.base.version import __version__
from bayespatial.equation.report import reported
from bayespatial.equation.spec import Spec
from bayespatial.samplers import convergence


@dataclass
class Run:
    draws: Draws
    stats: dict[str, Array]  # chains by draws
    info: State
    diagnostics: pd.DataFrame = field(default_factory=pd.DataFrame)  # if the sampler checks itself
    problems: list[str] = field(default_factory=list)

    def container(self, y: Array, dims: Dims, coords: Coordinates) -> Container:
        """ArviZ's, with the observed responses."""
        attrs = {"inference_library": "bayespatial", "inference_library_version": __version__}
        attrs["sampling_method"] = self.info["method"]
        groups = {"posterior": self.draws.group(dims, coords, **attrs)}
        if self.stats:
            groups["sample_stats"] = compat.dataset(self.stats, {}, {}, True, **attrs)
        observed = compat.dataset({"y": y.copy()}, dims, coords, sampled=False)
        return compat.container(groups | {"observed_data": observed})


def checked(spec: Spec, values: Values, chains: int, stats: Values, info: State) -> Run:
    draws, table = Draws(values, chains), reported(spec, values)
    found = convergence.diagnostics(draws.by_chain(table.to_numpy()), list(table))
    divergences = int(np.sum(stats.get("diverging", 0)))
    return Run(draws, stats, info, found, convergence.problems(found, divergences))


def draws_in(idata: Container) -> Draws:
    """The inverse of `Run.container`."""
    posterior = compat.groups(idata)["posterior"]
    return Draws.of_chains({str(name): value.to_numpy() for name, value in posterior.items()})
