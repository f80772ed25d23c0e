"""A = rho W for a known W."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError
from bayespatial.dependence.base import Dependence
from bayespatial.priors import Values
from bayespatial.weights.matrices import Family
from bayespatial.weights.weights import Weights


class Fixed(Dependence):
    kind = "fixed"
    learned = False

    def __init__(self, weights: Weights) -> None:
        self.weights, self.ids, self.matrix = weights, weights.ids, weights.sparse
        if self.matrix.nnz == 0:
            raise BayespatialError("The weights have no links. Build them with more neighbours.")
        self.description = f"{self.matrix.nnz:,} links, normalize={weights.normalize!r}"

    @cached_property
    def family(self) -> Family:  # type: ignore[override]
        return Family.of([self.matrix])

    @property
    def scale(self) -> float:  # type: ignore[override]
        return self.weights._spectrum.scale

    def evaluate(self, values: Values, rho: Array) -> tuple[Array, Array]:
        return np.ones((len(rho), 1)), self.weights.logdet(rho)

    def logdet_error(self, rho: Array, direction: Array) -> float:
        return self.weights._spectrum.logdet_error(rho)

    def subset(self, ids: pd.Index) -> "Fixed":
        return Fixed(self.weights.subset(ids))

    def extended(self, source: Any, ids: pd.Index) -> "Fixed":
        return Fixed(covering(source, ids, self.weights))

    def to_state(self) -> dict[str, Any]:
        return self.weights._to_arrays()

    @staticmethod
    def from_state(state: dict[str, Any], ids: pd.Index) -> Weights:
        return Weights._from_arrays(state, ids)

    def source(self) -> Weights:
        return self.weights


def covering(source: Any, ids: pd.Index, fitted: Weights) -> Weights:
    """Weights for prediction, on which the fitted rho must mean what it meant."""
    if hasattr(source, "_bind"):
        raise BayespatialError("The model was fitted with Weights, so weights= must be too.")
    weights = Weights(source)
    stochastic = [
        np.isin(np.round(w.sparse.sum(axis=1), 9), (0, 1)).all() for w in (weights, fitted)
    ]
    if not all(stochastic) and (weights.normalize != fitted.normalize or any(stochastic)):
        raise BayespatialError(
            f"The model was fitted with normalize={fitted.normalize!r}, and these weights are "
            f"scaled otherwise (normalize={weights.normalize!r}). Build them in the same way."
        )
    if weights.has_ids and weights.n > len(ids):
        weights = weights.subset(ids)
    return weights._aligned(ids)
