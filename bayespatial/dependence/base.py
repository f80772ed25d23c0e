"""What every kind of dependence offers: A = sum_k theta_k B_k, as a function of parameters."""

from typing import Any

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError
from bayespatial.priors import Parameter, Prior, Priors, Values
from bayespatial.weights.matrices import Family


class Dependence:
    """A = rho G, with its rows in the order of the data. G may have parameters of its own."""

    kind: str  # its name in a saved fit
    description: str
    family: Family
    ids: pd.Index
    scale: float = 1.0  # rho is stable for |rho| scale < 1
    learned: bool = True  # whether G has parameters
    own_durbin: bool = False  # whether each W(x) gets a weight function of its own

    def strength(self, priors: Priors, name: str) -> Parameter:
        """rho or lambda. The default is uniform on rho r(G), so evidence is comparable."""
        bound = 1 / self.scale
        default = Prior("Uniform", -bound, bound)
        return priors._scalar(name, default, 0.3 * bound, bounds=(-bound, bound), unit=bound / 10)

    def shape_parameters(self, priors: Priors) -> list[Parameter]:
        return []

    def evaluate(self, values: Values, rho: Array) -> tuple[Array, Array]:
        """The weights of G on the B_k, and log|I - rho G|, for each draw."""
        raise NotImplementedError

    def logdet_error(self, rho: Array, direction: Array) -> float:
        """The most that an approximate log-determinant moves a mean, in posterior sds."""
        raise NotImplementedError

    def durbin_basis(self, values: Values) -> Array:
        """Draws by B_k by basis functions, each scaled to its prior sd, under own_durbin."""
        raise NotImplementedError

    def at_distances(self, at: Any) -> tuple[Array, Array]:
        """A grid, and the matrix that turns weights on the B_k into a function on it."""
        raise BayespatialError(
            "These weights are not a function of distance. Use a Decay as lag= to learn one."
        )

    def islands(self) -> pd.Index:
        return self.ids[np.bincount(self.family.rows, minlength=self.family.n) == 0]

    def subset(self, ids: pd.Index) -> "Dependence":
        """The dependence among some of the units, as a new model would have it."""
        raise NotImplementedError

    def extended(self, source: Any, ids: pd.Index) -> "Dependence":
        """The same kind on other units, such that the fitted weights on the B_k still apply."""
        raise NotImplementedError

    def to_state(self) -> dict[str, Any]:
        raise NotImplementedError

    def source(self) -> Any:
        """The public object that this came from, in the order of `ids`."""
        raise NotImplementedError
