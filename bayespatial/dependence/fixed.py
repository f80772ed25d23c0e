"""A = rho W for a known W."""

from functools import cached_property

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array, Values
from bayespatial.base.encoding import State
from bayespatial.base.errors import BayespatialError
from bayespatial.dependence.base import Dependence, Learnable, Source
from bayespatial.weights.matrices import Matrices
from bayespatial.weights.weights import Weights


class Fixed(Dependence):
    kind = "fixed"
    learned = False

    def __init__(self, weights: Weights) -> None:
        self.weights, self.ids, self.matrix = weights, weights.ids, weights.sparse
        self.spectrum = weights._spectrum
        if self.matrix.nnz == 0:
            raise BayespatialError("The weights have no links. Build them with more neighbours.")
        self.description = f"{self.matrix.nnz:,} links, normalize={weights.normalize!r}"

    @cached_property
    def matrices(self) -> Matrices:  # type: ignore[override]
        return Matrices.of([self.matrix])

    @property
    def scale(self) -> float:  # type: ignore[override]
        return self.spectrum.scale

    @property
    def lowest_rho(self) -> float:
        return self.spectrum.lowest_rho

    def evaluate(self, values: Values, rho: Array) -> tuple[Array, Array]:
        return np.ones((len(rho), 1)), self.weights.logdet(rho)

    def logdet_error(self, rho: Array, direction: Array) -> float:
        return self.spectrum.logdet_error(rho)

    def subset(self, ids: pd.Index) -> "Fixed":
        return Fixed(self.weights.subset(ids))

    def extended(self, source: Source, ids: pd.Index) -> "Fixed":
        return Fixed(covering(source, ids, self.weights))

    def to_state(self) -> State:
        return self.weights._to_arrays()

    @staticmethod
    def from_state(state: State, ids: pd.Index) -> Weights:
        return Weights._from_arrays(state, ids)

    def source(self) -> Weights:
        return self.weights


def covering(source: Source, ids: pd.Index, fitted: Weights) -> Weights:
    """Weights for prediction, on which the fitted rho must mean what it meant."""
    if isinstance(source, Learnable):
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
