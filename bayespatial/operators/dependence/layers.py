"""A = sum_k rho_k W_k, with a rho of either sign for each of some known matrices."""

from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from bayespatial.base.arrays import Array, ArrayLike, Sparse, Values
from bayespatial.base.encoding import State
from bayespatial.base.errors import BayespatialError, count, listing, warn
from bayespatial.base.notices import for_each, quoted
from bayespatial.numerics.radii import Radii
from bayespatial.operators.dependence.base import Learnable, Source
from bayespatial.operators.dependence.candidates import checked_candidates
from bayespatial.operators.dependence.fixed import covering
from bayespatial.operators.dependence.learned import Learned, Method
from bayespatial.tables.ids import positions
from bayespatial.weights.matrices import Matrices
from bayespatial.weights.sources import WeightsLike
from bayespatial.weights.weights import Weights

_ALL_REGIMES = "W"  # the name of the one matrix whose rows the regimes divide


class Layers(Learnable):
    """Several weights matrices at once, each with a rho of its own, of either sign.

    As `lag=`, the model is `y = rho_1 W_1 y + rho_2 W_2 y + ...`, with the rows `rho[name]`. The
    rhos are kept where the spectral radius of that sum of matrices is below 1. As `lag=` or
    `durbin=`, `W(x, "name")` lags x by one matrix, and `W(x)` by each in turn.

    Parameters
    ----------
    layers
        Two or more weights by name, over the same units.

    Examples
    --------
    >>> layered = bsp.Model(formula, houses, lag=bsp.Layers(candidates))
    >>> [name for name in layered.priors if "rho" in name] == [f"rho[{n}]" for n in candidates]
    True
    """

    _roles = ("lag", "durbin")

    def __init__(self, layers: Mapping[str, WeightsLike]) -> None:
        self._weights, self._regimes = checked_candidates(layers), None

    @classmethod
    def by_group(
        cls, W: WeightsLike, groups: pd.Series | Mapping[Hashable, Hashable] | ArrayLike
    ) -> "Layers":
        """Regimes: the units of each group respond to their neighbours by a rho of their own.

        A group's layer holds its rows of W, so links between groups remain.

        Parameters
        ----------
        W
            The weights of all the units.
        groups
            Each unit's group: a Series or a dict by id, or an array in the order of `W.ids`.

        Returns
        -------
        Layers
            One for each group, in sorted order.

        Examples
        --------
        >>> ages = np.where(houses["age"] > houses["age"].median(), "old", "new")
        >>> regimes = bsp.Model(formula, houses, lag=bsp.Layers.by_group(W, ages))
        >>> list(regimes.priors)[:2]
        ['rho[new]', 'rho[old]']
        """
        weights = Weights(W)
        return cls._of({_ALL_REGIMES: weights}, _regimes_of(weights, groups))

    @classmethod
    def _of(cls, weights: dict[str, Weights], regimes: pd.Series | None) -> "Layers":
        layers = cls.__new__(cls)
        layers._weights, layers._regimes = weights, regimes
        return layers

    @property
    def names(self) -> list[str]:
        """Those of the layers, in the order of their rhos."""
        return list(self._weights if self._regimes is None else self._regimes.cat.categories)

    @property
    def ids(self) -> pd.Index:
        """The ids of the units, in the order of the first layer."""
        return next(iter(self._weights.values())).ids

    @property
    def _units(self) -> pd.Index | None:
        return next(iter(self._weights.values()))._labels

    def _regimes_at(self, ids: pd.Index) -> pd.Series | None:
        if self._regimes is None:
            return None
        order = slice(None) if self._units is None else positions(ids, self.ids)
        return self._regimes.iloc[order]

    def _bind(self, data: pd.DataFrame) -> "Layered":
        aligned = for_each(self._weights, lambda weights: weights._aligned(data.index, data))
        return Layered(aligned, self._regimes_at(data.index))

    def _facts(self) -> tuple[str, dict[str, str]]:
        facts = {name: weights._description for name, weights in self._weights.items()}
        return f"Layers {listing(self.names)} over {len(self.ids):,} units", facts


def _regimes_of(weights: Weights, groups: Any) -> pd.Series:
    """Categories of text, in the order of the weights."""
    groups = pd.Series(groups) if isinstance(groups, Mapping) else groups
    if np.ndim(groups) != 1:
        raise BayespatialError(
            'groups takes one label for each unit, as data.set_index("id")["region"] has them.'
        )
    if isinstance(groups, pd.Series) and weights.has_ids:
        groups = _by_id(groups, weights.ids)
    if len(groups) != weights.n:
        raise BayespatialError(f"groups has {len(groups):,} labels for {weights.n:,} units.")
    labels = pd.Series(groups).astype("category").cat.remove_unused_categories()
    if len(lacking := weights.ids[labels.isna().to_numpy()]):
        raise BayespatialError(f"groups is missing for some units (ids {listing(lacking)}).")
    names = [str(name) for name in labels.cat.categories]
    if len(set(names)) < max(len(names), 2):
        raise BayespatialError(f"Regimes take two or more distinct groups, not {quoted(names)}.")
    return labels.cat.rename_categories(names).reset_index(drop=True)


def _by_id(groups: pd.Series, ids: pd.Index) -> pd.Series:
    if groups.index.has_duplicates:  # as in a panel
        if (changes := groups.groupby(level=0).nunique(dropna=False) > 1).any():
            culprits = listing(changes.index[changes])
            raise BayespatialError(f"A unit stays in one group, but some do not (ids {culprits}).")
        groups = groups[~groups.index.duplicated()]
    if not len(lacking := ids[(places := positions(ids, groups.index)) < 0]):
        return groups.iloc[places]
    if not groups.index.equals(pd.RangeIndex(len(ids))):
        raise BayespatialError(
            f"groups lacks {count(len(lacking), 'unit')} of the weights (ids {listing(lacking)}). "
            'Index it by id, as in data.set_index("id")["region"].'
        )
    warn("groups has no ids, so it is matched to the weights by position. Index it by id.")
    return groups


class Layered(Learned):
    """Its rho has a column for each B_k, whose weights are then all 1.

    With `regimes`, the B_k are those groups' rows of one matrix.
    """

    kind, known_radius = "layers", 1.0

    def __init__(self, weights: dict[str, Weights], regimes: pd.Series | None) -> None:
        self.weights, self.regimes, first = weights, regimes, next(iter(weights.values()))
        self.ids, layers = first.ids, {name: w.sparse for name, w in weights.items()}
        if regimes is not None:
            layers = {name: _rows(first.sparse, regimes == name) for name in regimes.cat.categories}
        self.matrices = Matrices.of(list(layers.values()))
        self.matrices.names = list(layers)

    @property
    def description(self) -> str:  # type: ignore[override]
        lines = (f"{name}: {weights._description}" for name, weights in self.weights.items())
        kind = "layers" if self.regimes is None else "regimes"
        return "\n".join([f"the {kind} {listing(self.matrices.names)}", *lines])

    @cached_property
    def scales(self) -> Array:
        """The spectral radius of each layer, or of the matrix that regimes divide."""
        return np.resize([w._spectrum.scale for w in self.weights.values()], self.matrices.size)

    @cached_property
    def radii(self) -> Radii:
        return Radii([self._distinct(member) for member in self.matrices.members()], self.scales)

    def combination(self, values: Values) -> Array:
        return np.ones(values["rho"].shape)

    def evaluate(self, values: Values, rho: Array, by: Method | None = None) -> tuple[Array, Array]:
        radius, logdet = np.maximum(self.radii(rho), 1e-3), np.full(len(rho), -np.inf)
        if (is_stable := radius < 1).any():
            shapes = rho[is_stable] / radius[is_stable, None]
            logdet[is_stable] = (by or self.exactly)(shapes, radius[is_stable])[1]
        return np.ones(rho.shape), logdet

    def subset(self, ids: pd.Index) -> "Layered":
        kept = {name: weights.subset(ids) for name, weights in self.weights.items()}
        order = positions(ids, self.ids)
        return Layered(kept, None if self.regimes is None else self.regimes.iloc[order])

    def stacked(
        self, parts: Sequence["Layered"], rows: Sequence[Array], ids: pd.Index
    ) -> "Layered":
        by_name = {name: [part.weights[name] for part in parts] for name in self.weights}
        weights = {name: Weights._stacked(each, rows, ids) for name, each in by_name.items()}
        if self.regimes is None:
            return Layered(weights, None)
        regimes = pd.concat([part.regimes for part in parts])
        return Layered(weights, regimes.iloc[np.argsort(np.concatenate(rows))])

    def extended(self, source: Source, data: pd.DataFrame) -> "Layered":
        names = list(self.matrices.names)
        if not (
            isinstance(source, Layers)
            and set(source.names) == set(names)
            and source._weights.keys() == self.weights.keys()
        ):
            kind = "Layers" if self.regimes is None else "Layers.by_group"
            raise BayespatialError(f"weights= must be {kind} of {listing(names)}.")
        pairs = {name: (source._weights[name], data, w) for name, w in self.weights.items()}
        weights = for_each(pairs, lambda arguments: covering(*arguments))
        regimes = source._regimes_at(data.index)
        return Layered(weights, None if regimes is None else regimes.cat.reorder_categories(names))

    def to_state(self) -> State:
        state: State = {"weights": {name: w._to_arrays() for name, w in self.weights.items()}}
        if self.regimes is None:
            return state
        return state | {"names": self.matrices.names, "codes": self.regimes.cat.codes.to_numpy()}

    @staticmethod
    def from_state(state: State, ids: pd.Index) -> Layers:
        weights = {name: Weights._from_arrays(x, ids) for name, x in state["weights"].items()}
        if "codes" not in state:
            return Layers._of(weights, None)
        regimes = pd.Categorical.from_codes(state["codes"], list(state["names"]))
        return Layers._of(weights, pd.Series(regimes))

    def source(self) -> Layers:
        return Layers._of(self.weights, self.regimes)


def _rows(matrix: Sparse, is_kept: pd.Series) -> Sparse:
    out = sp.csr_array(sp.diags_array(is_kept.to_numpy(float)) @ matrix)
    out.eliminate_zeros()
    return out
