"""What every kind of dependence offers: A = sum_k theta_k B_k, as a function of parameters."""

from collections.abc import Mapping, Sequence
from typing import Protocol, Self, TypeAlias

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array, ArrayLike, Sparse, Values, blocks
from bayespatial.base.display import Shown
from bayespatial.base.encoding import State
from bayespatial.base.errors import BayespatialError
from bayespatial.base.parallel import threaded
from bayespatial.priors.chooser import PriorChooser
from bayespatial.priors.parameter import Parameter
from bayespatial.weights.matrices import Matrices
from bayespatial.weights.repeats import Repeats
from bayespatial.weights.sources import WeightsLike
from bayespatial.weights.weights import Weights

MEMBER_WEIGHTS = "direction"  # among the values: the weights of a learned W on its B_k


class Evaluates(Protocol):
    """Weights, or what stands in for costly ones."""

    def evaluate(self, values: Values, rho: Array) -> tuple[Array, Array]: ...


class Dependence:
    """A = rho G, with its rows in the order of the data. G may have parameters of its own."""

    kind: str  # its name in a saved fit
    description: str
    form = "SAR"  # how the response depends on it
    matrices: Matrices
    ids: pd.Index
    scale: float = 1.0  # rho is stable for |rho| scale < 1
    learned: bool = True  # whether G has parameters
    has_weight_functions: bool = False  # whether each W(x) gets one of its own
    periods: Sequence[tuple["Dependence", Array]] = ()  # in a panel: each one's own, and its rows
    repeats: Repeats | None = None

    @property
    def bound(self) -> float:
        """Of the usual range of rho, on either side of 0."""
        return 1 / self.scale

    @property
    def typical(self) -> Array:
        """Weights on the B_k that give a usual G."""
        return np.full(self.matrices.size, 1 / self.matrices.size)

    def limits(self, rho: Array | float = -np.inf) -> tuple[float, float]:
        """Where I - rho G has an inverse, which may reach beyond the usual range.

        That can be costly to find, so the usual lower end stands for it if all of `rho` is above.
        """
        return -self.bound, self.bound

    def shape_parameters(self, priors: PriorChooser) -> list[Parameter]:
        return []

    def evaluate(self, values: Values, rho: Array) -> tuple[Array, Array]:
        """The weights of G on the B_k, and log|I - rho G|, for each draw."""
        raise NotImplementedError

    def logdet_error(self, rho: Array, member_weights: Array) -> float:
        """The most that an approximate log-determinant moves a mean, in posterior sds."""
        raise NotImplementedError

    def durbin_basis(self, values: Values) -> Array:
        """Draws by B_k by basis functions, each scaled to its prior sd."""
        raise NotImplementedError

    def at_distances(self, at: ArrayLike | None) -> tuple[Array, Array]:
        """A grid, and the matrix that turns weights on the B_k into a function on it."""
        raise BayespatialError(
            "These weights are not a function of distance. Use a Decay as lag= to learn one."
        )

    def swept(self, values: Values, rho: Array, right: Array) -> Array:
        """(I - rho G)^-1 times each row, a few at a time so that they stay in the cache."""
        from bayespatial.numerics.relaxation import multiplied

        out = np.empty_like(right, float)
        together = 32 * int(np.clip(2**16 // right.shape[1], 1, 8))  # fills the vector registers

        def solve(run: slice) -> None:
            out[run] = multiplied(self._links(values, run.start), rho[run], right[run].T).T

        runs = blocks(len(rho), 1, 1 if self.learned else together)
        list((threaded if right.size > 2**17 else map)(solve, runs))
        return out

    def _links(self, values: Values, draw: int) -> Sparse:
        """G."""
        return self.matrices.sparse(values[MEMBER_WEIGHTS][draw])

    def islands(self) -> pd.Index:
        return self.ids[np.bincount(self.matrices.rows, minlength=self.matrices.n) == 0]

    def subset(self, ids: pd.Index) -> "Dependence":
        """The dependence among some of the units, as a new model would have it."""
        raise NotImplementedError

    def in_period(self, ids: pd.Index) -> "Dependence":
        """Among some of the units, such that the same weights on the B_k apply."""
        return self.subset(ids)

    def stacked(self, parts: Sequence[Self], rows: Sequence[Array], ids: pd.Index) -> "Dependence":
        """Those of a panel's periods, each on its own rows."""
        raise NotImplementedError

    def extended(self, source: "Source", data: pd.DataFrame) -> "Dependence":
        """The same kind on more rows, such that the fitted weights on the B_k still apply."""
        raise NotImplementedError

    def to_state(self) -> State:
        raise NotImplementedError

    def source(self) -> "Weights | Learnable":
        """The public object that this came from, in the order of `ids`."""
        raise NotImplementedError


def durbin_of(roles: Mapping[str, Dependence]) -> Dependence | None:
    """The weights of W(x) terms."""
    return roles.get("durbin") or roles.get("lag") or roles.get("error")


class Learnable(Shown):
    """What users pass as lag= for weights that are learned."""

    _roles: tuple[str, ...] = ("lag",)  # the arguments that take it

    @property
    def ids(self) -> pd.Index:
        raise NotImplementedError

    @property
    def _units(self) -> pd.Index | None:
        """Their ids, if they have any."""
        raise NotImplementedError

    def _bind(self, data: pd.DataFrame) -> Dependence:
        """The dependence in the order of the data, whose index holds the ids."""
        raise NotImplementedError


Source: TypeAlias = WeightsLike | Learnable
