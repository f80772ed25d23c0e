"""A = rho times a convex combination of candidate matrices."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array, Values
from bayespatial.base.encoding import State
from bayespatial.base.errors import BayespatialError, IdentificationWarning, listing, warn
from bayespatial.base.notices import for_each
from bayespatial.operators.dependence.base import Learnable, Source
from bayespatial.operators.dependence.candidates import (
    checked_candidates,
    first_twins,
    twins_sentence,
)
from bayespatial.operators.dependence.fixed import covering
from bayespatial.operators.dependence.learned import Learned
from bayespatial.priors.chooser import PriorChooser
from bayespatial.priors.parameter import Parameter
from bayespatial.priors.prior import Prior
from bayespatial.weights.matrices import Matrices
from bayespatial.weights.sources import WeightsLike
from bayespatial.weights.weights import Weights


class Mixture(Learnable):
    """Lag weights that mix several candidates, with shares that are learned and sum to 1.

    The mix, `G = sum_m share_m W_m`, is divided by its spectral radius, which is 1 for
    row-normalised candidates.

    Parameters
    ----------
    candidates
        Two or more weights by name, over the same units. Shares weigh them as they are given, so
        normalise them alike.

    Examples
    --------
    >>> mixed = bsp.Model(formula, houses, lag=bsp.Mixture(candidates))
    >>> mixed.priors["share"]
    Dirichlet(a=[1, 1])
    """

    def __init__(self, candidates: Mapping[str, WeightsLike]) -> None:
        self._candidates = checked_candidates(candidates)
        ids = self.ids
        aligned = {n: w._aligned(ids) if w.has_ids else w for n, w in self._candidates.items()}
        if sentence := twins_sentence(first_twins(aligned)):
            warn(f"{sentence} Only the prior divides their share.", IdentificationWarning)
        radii = {name: w._spectrum.scale for name, w in self._candidates.items()}
        if max(radii.values()) > 3 * min(radii.values()):
            sizes = listing(f"{radius:.3g} for {name!r}" for name, radius in radii.items())
            warn(
                f"The candidates are on different scales (spectral radii {sizes}), so their shares "
                'do not measure their importance. Give each normalize="row" or "spectral".'
            )

    @classmethod
    def _of(cls, candidates: dict[str, Weights]) -> "Mixture":
        """From candidates that have been checked, and warned about, before."""
        mixture = cls.__new__(cls)
        mixture._candidates = candidates
        return mixture

    @property
    def candidates(self) -> dict[str, Weights]:
        """The weights by name."""
        return dict(self._candidates)

    @property
    def ids(self) -> pd.Index:
        """The ids of the units, in the order of the first candidate."""
        return next(iter(self._candidates.values())).ids

    @property
    def _units(self) -> pd.Index | None:
        return next(iter(self._candidates.values()))._labels

    def _bind(self, data: pd.DataFrame) -> "Mixed":
        return Mixed(for_each(self._candidates, lambda own: own._aligned(data.index, data)))

    def _facts(self) -> tuple[str, dict[str, str]]:
        facts = {name: weights._description for name, weights in self._candidates.items()}
        return f"Mixture over {len(self.ids):,} units", facts


class Mixed(Learned):
    kind = "mixture"

    def __init__(self, candidates: dict[str, Weights]) -> None:
        self.candidates = candidates
        self.ids = next(iter(candidates.values())).ids
        matrices = [weights.sparse for weights in candidates.values()]
        self.matrices = Matrices.of(matrices)
        sums = np.array([matrix.sum(axis=1) for matrix in matrices])
        if np.ptp(sums) < 1e-12 * sums.max() and all((m.data >= 0).all() for m in matrices):
            self.known_radius = float(sums.mean())

    @property
    def description(self) -> str:  # type: ignore[override]
        lines = (f"{name}: {weights._description}" for name, weights in self.candidates.items())
        return "\n".join([f"a mixture of {listing(self.candidates)}", *lines])

    def shape_parameters(self, priors: PriorChooser) -> list[Parameter]:
        size = len(self.candidates)
        prior = priors.choose("share", Prior("Dirichlet", np.ones(size)))
        start = np.full(size, 1 / size)
        return [Parameter("share", [prior], start, "candidate", list(self.candidates), unit=0.01)]

    def combination(self, values: Values) -> Array:
        return values["share"] / values["share"].sum(axis=1, keepdims=True)

    def subset(self, ids: pd.Index) -> "Mixed":
        return Mixed({name: weights.subset(ids) for name, weights in self.candidates.items()})

    def stacked(self, parts: Sequence["Mixed"], rows: Sequence[Array], ids: pd.Index) -> "Mixed":
        by_name = {name: [part.candidates[name] for part in parts] for name in self.candidates}
        return Mixed({name: Weights._stacked(each, rows, ids) for name, each in by_name.items()})

    def extended(self, source: Source, data: pd.DataFrame) -> "Mixed":
        if not isinstance(source, Mixture) or set(source.candidates) != set(self.candidates):
            raise BayespatialError(f"weights= must be a Mixture of {listing(self.candidates)}.")
        given = source.candidates
        pairs = {name: (given[name], data, fitted) for name, fitted in self.candidates.items()}
        return Mixed(for_each(pairs, lambda arguments: covering(*arguments)))

    def to_state(self) -> State:
        return {"candidates": {name: w._to_arrays() for name, w in self.candidates.items()}}

    @staticmethod
    def from_state(state: State, ids: pd.Index) -> Mixture:
        saved = state["candidates"]
        return Mixture._of(
            {name: Weights._from_arrays(arrays, ids) for name, arrays in saved.items()}
        )

    def source(self) -> Mixture:
        return Mixture._of(self.candidates)
