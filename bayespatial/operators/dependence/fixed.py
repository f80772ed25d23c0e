"""A = rho W for a known W."""

from collections.abc import Sequence
from functools import cached_property
from types import ModuleType

import numpy as np
import pandas as pd
from numpy.polynomial import chebyshev, polynomial

from bayespatial.base.arrays import Array, Sparse, Values
from bayespatial.base.encoding import State
from bayespatial.base.errors import BayespatialError, count, warn
from bayespatial.base.foreign import TensorVariable
from bayespatial.numerics.logdet import PANEL_DEGREE, PANEL_EDGES
from bayespatial.numerics.spectrum import Spectrum
from bayespatial.operators.dependence.base import Dependence, Learnable, Source
from bayespatial.weights.matrices import Matrices
from bayespatial.weights.normalize import by_link
from bayespatial.weights.weights import Weights


class Fixed(Dependence):
    kind = "fixed"
    learned = False

    def __init__(self, weights: Weights) -> None:
        self.weights, self.ids = weights, weights.ids
        self.matrix = 1.0 * weights._matrix  # a copy, in which a panel's blocks stay held once
        self.spectrum = weights._spectrum

    @property
    def description(self) -> str:  # type: ignore[override]
        return self.weights._description

    @cached_property
    def matrices(self) -> Matrices:  # type: ignore[override]
        return Matrices.of([self.matrix])

    @property
    def scale(self) -> float:  # type: ignore[override]
        return self.spectrum.scale

    @property
    def bound(self) -> float:
        return self.spectrum.bound

    def limits(self, rho: Array | float = -np.inf) -> tuple[float, float]:
        high = self.spectrum.highest_rho
        return -high if np.min(rho) > -high else self.spectrum.lowest_rho, high

    def evaluate(self, values: Values, rho: Array) -> tuple[Array, Array]:
        return np.ones((len(rho), 1)), self.weights.logdet(rho)

    def logdet_error(self, rho: Array, member_weights: Array) -> float:
        return self.spectrum.logdet_error(rho)

    def _links(self, values: Values, draw: int) -> Sparse:
        return self.matrix

    def subset(self, ids: pd.Index) -> "Fixed":
        return type(self)(self.weights.subset(ids))

    def stacked(self, parts: Sequence["Fixed"], rows: Sequence[Array], ids: pd.Index) -> "Fixed":
        return type(self)(Weights._stacked([part.weights for part in parts], rows, ids))

    def extended(self, source: Source, data: pd.DataFrame) -> "Fixed":
        return type(self)(covering(source, data, self.weights))

    def to_state(self) -> State:
        return self.weights._to_arrays()

    @staticmethod
    def from_state(state: State, ids: pd.Index) -> Weights:
        return Weights._from_arrays(state, ids)

    def source(self) -> Weights:
        return self.weights


def symbolic_logdet(
    spectrum: Spectrum, rho: TensorVariable, lowest: float, pt: ModuleType
) -> TensorVariable:
    """log|I - rho W| in a graph, from `lowest` up if that lies below the stable range."""
    rho = pt.as_tensor(rho).astype("float64")
    if spectrum.radius == 0:
        return 0 * rho
    low = spectrum.lowest_rho if lowest < -spectrum.bound else -spectrum.bound
    middle, half = (spectrum.bound + low) / 2, (spectrum.bound - low) / 2
    standard = (rho - middle) / half
    stable = pt.abs(standard) < 1
    if spectrum.eigenvalues is not None:
        roots, r = spectrum.eigenvalues, rho[..., None]
        value = pt.log((1 - r * roots.real) ** 2 + (r * roots.imag) ** 2).sum(axis=-1) / 2
        return pt.switch(stable, value, -np.inf)
    nodes = chebyshev.chebpts2(PANEL_DEGREE + 1)
    middles, halves = (PANEL_EDGES[1:] + PANEL_EDGES[:-1]) / 2, np.diff(PANEL_EDGES) / 2
    values = spectrum.logdet(middle + half * np.tanh(middles + halves * nodes[:, None]))
    table = pt.as_tensor(polynomial.polyfit(nodes, values, PANEL_DEGREE).T)
    limit = np.tanh(PANEL_EDGES[-1])
    u = pt.arctanh(pt.clip(standard, -limit, limit))
    panel = (u[..., None] >= PANEL_EDGES[1:-1]).sum(axis=-1)
    position = (u - pt.as_tensor(middles)[panel]) / pt.as_tensor(halves)[panel]
    powers = position[..., None] ** np.arange(1.0, PANEL_DEGREE + 1)
    value = table[panel, 0] + (table[panel, 1:] * powers).sum(axis=-1)
    return pt.switch(stable, value, -np.inf)


def check_scaled_alike(weights: Weights, fitted: Weights) -> bool:
    """Refuse weights on which rho would mean something else. Says whether rows sum to 1."""
    stochastic = [
        np.isin(np.round(w.sparse.sum(axis=1), 9), (0, 1)).all() for w in (weights, fitted)
    ]
    if not all(stochastic) and (weights.normalize != fitted.normalize or any(stochastic)):
        raise BayespatialError(
            f"The model was fitted with normalize={fitted.normalize!r}, and these weights are "
            f"scaled otherwise (normalize={weights.normalize!r}). Build them in the same way."
        )
    return all(stochastic)


def covering(source: Source, data: pd.DataFrame, fitted: Weights) -> Weights:
    """Weights for prediction, on which the fitted rho must mean what it meant.

    The fitted units are the first rows of `data`.
    """
    if isinstance(source, Learnable):
        raise BayespatialError("The model was fitted with Weights, so weights= must be too.")
    weights = Weights(source)
    are_stochastic = check_scaled_alike(weights, fitted)
    if weights.has_ids and weights.n > len(data):
        weights = weights.subset(data.index)
    weights = weights._aligned(data.index, data)
    old, whole = fitted._matrix, weights._matrix
    new = whole[: fitted.n][:, : fitted.n]
    shared = old.multiply(new != 0), new.multiply(old != 0)
    ratios = shared[0].data / shared[1].data
    # Rows that gained no new neighbour are mostly as they were, but for a common factor.
    untouched = np.diff(whole.indptr)[: fitted.n] == np.diff(new.indptr)
    steady = ratios[by_link(shared[0], untouched)]
    factor = float(np.median(steady if len(steady) else ratios)) if len(ratios) else 1.0
    factor = 1.0 if are_stochastic else factor
    changed = abs(new * factor - old).sum(axis=1) > 1e-4 * abs(old).sum(axis=1)
    foreign = 1 - len(ratios) / new.nnz if new.nnz else 0.0
    if foreign > 0.1 or changed[untouched].sum() > 0.6 * max(untouched.sum(), 8):
        warn(
            f"Among the fitted units, weights= differs from the fitted weights: {foreign:.0%} of "
            f"its links are new, and {count(int(changed[untouched].sum()), 'row')} without a new "
            "neighbour changed. Build it in the same way, with the same ids for the same units."
        )
    if abs(factor - 1) < 1e-9:
        return weights
    if weights.normalize == "none":
        if weights.n == fitted.n:  # with no new units, another scale is a what-if
            return weights
        warn(f"weights= is not on the fitted weights' scale. It was taken times {factor:.4g}.")
    return weights._times(factor)
