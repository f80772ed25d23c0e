"""A known W that the response depends on through its matrix exponential."""

import pandas as pd

from bayespatial.base.encoding import State
from bayespatial.operators.dependence.base import Learnable, Source
from bayespatial.operators.dependence.fixed import Fixed
from bayespatial.weights.sources import WeightsLike
from bayespatial.weights.weights import Weights


class MESS(Learnable):
    """A lag with exp(alpha W) y on the left, in place of y - rho W y (LeSage and Pace 2007).

    A negative `alpha` is positive dependence. Where rows sum to 1, the total impacts are those of
    a lag with rho = 1 - exp(alpha).

    Parameters
    ----------
    weights
        W, which also serves any W(x) terms.

    Examples
    --------
    >>> model = bsp.Model(formula, houses, lag=bsp.MESS(W))
    >>> model.priors["alpha"]
    Normal(mu=0, sigma=1.5)
    """

    def __init__(self, weights: WeightsLike) -> None:
        self._weights = Weights(weights)

    @property
    def weights(self) -> Weights:
        """W."""
        return self._weights

    @property
    def ids(self) -> pd.Index:
        """The ids of the units."""
        return self._weights.ids

    @property
    def _units(self) -> pd.Index | None:
        return self._weights._labels

    def _bind(self, data: pd.DataFrame) -> "Exponential":
        return Exponential(self._weights._aligned(data.index, data))

    def _facts(self) -> tuple[str, dict[str, str]]:
        return f"MESS over {len(self.ids):,} units", {"weights": self._weights._description}


class Exponential(Fixed):
    kind, form = "mess", "MESS"

    @property
    def description(self) -> str:  # type: ignore[override]
        return f"the matrix exponential of {self.weights._description}"

    def extended(self, source: Source, data: pd.DataFrame) -> Fixed:
        return super().extended(source.weights if isinstance(source, MESS) else source, data)

    @staticmethod
    def from_state(state: State, ids: pd.Index) -> MESS:  # type: ignore[override]
        return MESS(Fixed.from_state(state, ids))

    def source(self) -> MESS:  # type: ignore[override]
        return MESS(self.weights)
