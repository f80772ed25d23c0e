"""A_ij = g(distance_ij), with g learned (Koroglu and Sun 2016, eq. 1 and 4)."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Literal, TypedDict, Unpack

import numpy as np
import pandas as pd
import scipy.sparse as sp

from bayespatial.base import limits
from bayespatial.base.arrays import Array, ArrayLike, Sparse, Values
from bayespatial.base.checks import (
    check_choice,
    check_count,
    check_flag,
    check_positive,
    checked_grid,
)
from bayespatial.base.encoding import State
from bayespatial.base.errors import BayespatialError, listing, warn
from bayespatial.base.notices import silenced
from bayespatial.operators.dependence import shapes
from bayespatial.operators.dependence.base import Learnable, Source
from bayespatial.operators.dependence.distances import Distances, check_pairs
from bayespatial.operators.dependence.learned import Learned
from bayespatial.priors.chooser import PriorChooser
from bayespatial.priors.parameter import POSITIVE, Parameter
from bayespatial.priors.prior import Prior
from bayespatial.tables.ids import Ids
from bayespatial.weights.coordinates import (
    Coords,
    LonLat,
    Points,
    built_from,
    one_row_a_unit,
    pair_distances,
    points,
    warn_of_repeats,
    warn_of_units,
)
from bayespatial.weights.matrices import Matrices
from bayespatial.weights.sources import MatrixLike

NODES = 80
MOST_FUNCTIONS = 12


class _Shape(TypedDict, total=False):
    basis: Literal["laguerre", "spline"]
    k: int
    scale: float | None
    monotone: bool
    center: bool


class _DecayOptions(_Shape):
    cutoff: float | None


class Decay(Learnable):
    """Lag weights that are an unknown function of distance.

    Parameters
    ----------
    distances
        A square table labelled by id; entry (i, j) is how far j is from i.
    basis, k
        The function has `k` basis functions of distance / scale, at most 12: "laguerre" functions,
        or a "spline".
    scale
        In the unit of the distances. It is learned unless given.
    monotone
        Whether to keep a spline non-negative and non-increasing. rho still carries a sign.
    cutoff
        Pairs further apart do not interact.
    ids
        The labels of a table that has none.
    center
        The rows of such weights have unequal sums. By default the model has those sums as a
        regressor, so the answer does not depend on where the zeros of the response and of the
        lagged regressors lie. True lags their deviations from their means instead.

    Notes
    -----
    With u the distance over the scale, the basis is `exp(-u/2) L_l(u)` or B-splines in `exp(-u/2)`.
    The diagonal of the distances is ignored, and negative or missing ones are refused. `monotone`
    does not constrain the function of a `W(x)` term. By default `weight_curve` runs to the cutoff,
    or else to 20 times the scale or its prior median.

    The functions are straight between 80 distances, evenly spaced on a log scale, and the reported
    curves are those. Above 50 units, or 25 for one-way distances, the spectral radius and the
    log-determinant are interpolated between some 35 to 150 exact values, as for a large `Mixture`.
    `fit.info["logdet_error"]` is the most that this moves a mean, in posterior sds, and above 0.1
    it gives a warning. `model.pymc` uses exact values.

    Another shape may mimic the lag at another scale, or with the other sign of rho. So the sampler
    follows both signs along the scale, and traces the thin ridge on which scale and shape lie.

    Examples
    --------
    >>> towns = ["Aue", "Bonn", "Celle"]
    >>> hours = pd.DataFrame([[0, 5, 4], [5, 0, 3], [4, 3, 0]], towns, towns)
    >>> list(bsp.Decay(hours, "spline", monotone=True).ids)
    ['Aue', 'Bonn', 'Celle']
    """

    def __init__(
        self,
        distances: MatrixLike | Distances,
        basis: Literal["laguerre", "spline"] = "laguerre",
        *,
        k: int = 4,
        scale: float | None = None,
        monotone: bool = False,
        cutoff: float | None = None,
        ids: Ids | None = None,
        center: bool = False,
    ) -> None:
        check_choice("basis", basis, shapes.FREE)
        check_count("k", k, 2 if monotone else 1)
        if k > MOST_FUNCTIONS:
            raise BayespatialError(f"k={k} is past the limit of {MOST_FUNCTIONS} basis functions.")
        for name, value in (("scale", scale), ("cutoff", cutoff)):
            if value is not None:
                check_positive(name, value)
        if check_flag("monotone", monotone) and basis != "spline":
            raise BayespatialError('monotone=True needs basis="spline".')
        if not isinstance(distances, Distances):
            distances = Distances.from_table(distances, ids, cutoff)
        check_pairs(len(distances.values), len(distances.ids))
        _check_scale(scale, distances.nearest())
        self._distances: Distances = distances
        self._options: _DecayOptions = {
            "basis": basis,
            "k": int(k),
            "scale": scale and float(scale),
            "monotone": bool(monotone),
            "cutoff": cutoff and float(cutoff),
            "center": check_flag("center", center),
        }

    @classmethod
    def from_coords(
        cls,
        data: Points,
        coords: Coords = None,
        *,
        lonlat: LonLat = False,
        id: Hashable = None,
        cutoff: float | None = None,
        **options: Unpack[_Shape],
    ) -> "Decay":
        """A `Decay` on the distances between points.

        Parameters
        ----------
        data, coords, id
            As in `Weights.knn`.
        lonlat
            False for planar coordinates, or True for degrees; distances are then in km.
        cutoff
            As in `Decay`.
        **options
            Those of `Decay`: `basis`, `k`, `scale`, `monotone` and `center`.

        Returns
        -------
        Decay

        Examples
        --------
        >>> decay = bsp.Decay.from_coords(houses, xy, center=True)
        >>> list(bsp.Model(formula, houses, lag=decay).priors)[:3]
        ['rho', 'distance_scale', 'alpha[2]']
        """
        if unknown := options.keys() - _Shape.__annotations__.keys():
            known = _Shape.__annotations__
            raise BayespatialError(
                f"from_coords has no option {listing(unknown)}. It takes {listing(known)}."
            )
        ids, xy = points(data := one_row_a_unit(data, coords, id), coords, lonlat, id)
        warn_of_repeats(ids, xy)
        if cutoff is None:
            check_pairs(len(ids) * (len(ids) - 1), len(ids))
        labelled = isinstance(data, pd.DataFrame | pd.Series)
        pairs, provenance = pair_distances(xy, lonlat, cutoff), built_from(data, coords, xy, "")
        decay = cls(Distances(ids, *pairs, labelled, provenance), cutoff=cutoff, **options)
        warn_of_units(data, coords, cutoff=cutoff, scale=options.get("scale"))
        return decay

    @property
    def ids(self) -> pd.Index:
        """The ids of the units."""
        return self._distances.ids.copy()

    @property
    def _units(self) -> pd.Index | None:
        return self.ids if self._distances.has_ids else None

    def _bind(self, data: pd.DataFrame) -> "Decaying":
        return Decaying(self._distances.aligned(data), self._options)

    def _facts(self) -> tuple[str, dict[str, str]]:
        pairs = f"{len(self._distances.values):,}"
        options = {name: str(value) for name, value in self._options.items()}
        options["scale"] = str(self._options["scale"] or "learned")
        return f"Decay over {len(self.ids):,} units", {"pairs": pairs, **options}


def _check_scale(scale: float | None, nearest: float) -> None:
    """A scale in the wrong unit leaves most units with no neighbour at all."""
    if scale is not None and nearest > 20 * scale:
        message = (
            f"scale={scale:g} is tiny beside the typical distance to the nearest unit, "
            f"{nearest:.4g}, so most units have no neighbour. Give it in the unit of the "
            "distances, or leave it out to learn it."
        )
        if nearest > 200 * scale:
            raise BayespatialError(message)
        warn(message)


class Decaying(Learned):
    """g is linear between NODES distances, evenly spaced in log distance.

    B_k is then the tent function at node k, which does not depend on the scale, so every
    cross-product is computed once, and theta_k is g at node k.
    """

    kind = "decay"
    has_weight_functions = True

    def __init__(
        self, distances: Distances, options: _DecayOptions, fitted: "Decaying | None" = None
    ) -> None:
        self.distances, self.options, self.ids = distances, options, distances.ids
        self.nearest: float = fitted.nearest if fitted else distances.nearest()
        # Twice the longest distance leaves room for units that are predicted later.
        reach = min(options["cutoff"] or np.inf, 2 * float(distances.values.max()))
        self.reach: float = fitted.reach if fitted else reach
        self._offset = self.nearest / 4
        self._step = np.log1p(self.reach / self._offset) / (NODES - 1)
        self.nodes = self._offset * np.expm1(self._step * np.arange(NODES))
        entries = self._functions(distances.values)
        self.matrices = Matrices(len(self.ids), distances.rows, distances.cols, entries)
        self.matrices.centred = options["center"]
        self._mean_row_sums = entries.sum(axis=0) / len(self.ids)
        kind = "monotone spline" if options["monotone"] else options["basis"]
        self.description = f"a function of distance ({options['k']} {kind} terms)"
        self.description += f" on {len(distances.values):,} pairs"
        self.description += f" within {options['cutoff']:g}" if options["cutoff"] else ""
        self.description += ", of deviations from the mean" * self.matrices.centred

    @property
    def typical(self) -> Array:
        weights = np.exp(-self.nodes / (2 * (self.options["scale"] or self.nearest)))
        return weights / max(weights @ self._mean_row_sums, 1e-100)

    def _functions(self, z: Array) -> Sparse:
        """The entry of each B_k at these distances."""
        position = np.log1p(np.minimum(z, self.reach) / self._offset) / self._step
        below = np.minimum(position.astype(np.int32), NODES - 2)
        beyond = z > self.reach * (1 + 1e-9)
        entries = np.c_[below + 1 - position, position - below] * ~beyond[:, None]
        layout = (np.c_[below, below + 1].ravel(), np.arange(0, 2 * len(z) + 1, 2))
        return sp.csr_array((entries.ravel(), *layout), shape=(len(z), NODES))

    def shape_parameters(self, priors: PriorChooser) -> list[Parameter]:
        k, out = self.options["k"], []
        if self.options["scale"] is None:
            default = Prior("LogNormal", np.log(self.nearest), 1.0)
            scale = priors.scalar(
                "distance_scale", default, self.nearest, bounds=POSITIVE, scan=True
            )
            out.append(scale)
        labels = [str(order + 1) for order in range(k)]
        if self.options["monotone"]:
            prior = priors.choose("alpha", Prior("Dirichlet", np.ones(k)))
            out.append(Parameter("alpha", [prior], np.full(k, 1 / k), "order", labels, unit=0.01))
        elif k > 1:
            # rho carries the sign and size of g, so the first coefficient is fixed at 1.
            sds = shapes.prior_sds(k)[1:]
            defaults = {label: Prior("Normal", 0, sd) for label, sd in zip(labels[1:], sds)}
            out.append(priors.vector("alpha", "order", defaults, np.zeros(k - 1), unit=sds))
        # A linear map would carry the draws off the curved ridge on which these lie.
        return [replace(parameter, is_mapped=False) for parameter in out]

    def _scaled_nodes(self, values: Values) -> Array:
        scale = values.get("distance_scale", np.array([self.options["scale"]]))
        return self.nodes / scale[:, None]

    def combination(self, values: Values) -> Array:
        z, k = self._scaled_nodes(values), self.options["k"]
        alpha = values.get("alpha", np.ones((1, 0)))
        if self.options["monotone"]:
            basis = shapes.monotone(z, k)
        else:
            basis = shapes.FREE[self.options["basis"]](z, k)
            alpha = np.c_[np.ones(len(alpha)), alpha]
        return np.einsum("...nk,...k->...n", basis, alpha)

    def durbin_basis(self, values: Values) -> Array:
        """Scaled so that the first function's rows sum to 1 on average, at any scale."""
        k = self.options["k"]
        basis = shapes.FREE[self.options["basis"]](self._scaled_nodes(values), k)
        row_sum = np.maximum(basis[..., 0] @ self._mean_row_sums, 1e-100)
        return basis * (shapes.prior_sds(k) / row_sum[:, None, None])

    def at_distances(self, at: ArrayLike | None) -> tuple[Array, Array]:
        known, cutoff = self.distances.values, self.options["cutoff"]
        if at is None:
            end = cutoff or 20 * (self.options["scale"] or self.nearest)
            at = np.linspace(known.min(), min(known.max(), max(end, 2 * self.nearest)), 100)
        grid = checked_grid(at, "distances, none negative or missing", lambda z: z >= 0)
        limits.check_dense(
            2 * NODES * len(grid), f"A curve at {len(grid):,} points", "Pass a shorter at=."
        )
        if ((grid > self.reach) & (grid <= (cutoff or np.inf))).any():
            warn(
                f"at= reaches far beyond the longest distance, {known.max():.6g}. The weight is "
                f"taken to be 0 beyond {self.reach:.6g}."
            )
        return grid, self._functions(grid).toarray()

    def subset(self, ids: pd.Index) -> "Decaying":
        return Decaying(self.distances.subset(ids), self.options)

    def in_period(self, ids: pd.Index) -> "Decaying":
        return Decaying(self.distances.subset(ids), self.options, fitted=self)

    def stacked(
        self, parts: Sequence["Decaying"], rows: Sequence[Array], ids: pd.Index
    ) -> "Decaying":
        distances = Distances.stacked([part.distances for part in parts], rows, ids)
        return Decaying(distances, self.options, fitted=self)

    def extended(self, source: Source, data: pd.DataFrame) -> "Decaying":
        if not isinstance(source, Decay):
            raise BayespatialError("weights= must be a Decay over the old and the new units.")
        given = source._distances
        distances = (given.subset(data.index) if given.has_ids else given).aligned(data)
        factor = self._unit_of(distances)
        if (source._options["cutoff"] or np.inf) * factor < self.reach * (1 - 1e-9):
            raise BayespatialError("weights= has a shorter cutoff than the fitted Decay has.")
        distances = replace(distances, values=distances.values * factor)
        return type(self)(distances, self.options, fitted=self)

    def _unit_of(self, distances: Distances) -> float:
        """What turns other distances, which cover the fitted units first, into the fitted ones."""
        old, n = self.distances, len(distances.ids)
        before, now = (pairs.rows.astype(np.int64) * n + pairs.cols for pairs in (old, distances))
        _, first, second = np.intersect1d(before, now, assume_unique=True, return_indices=True)
        fitted, given = old.values[first], distances.values[second]
        factor = float(np.median(fitted[given > 0] / given[given > 0])) if given.any() else np.nan
        if np.isclose(given * factor, fitted, rtol=0.02).sum() <= 0.9 * len(given):
            warn(
                "Among the fitted units, weights= has other distances than the fitted Decay. Build "
                "it in the same way, with the same ids for the same units."
            )
        elif abs(factor - 1) > 0.02 and n > len(old.ids):
            warn(f"weights= has its distances in another unit. They were taken times {factor:.4g}.")
            return factor
        return 1.0

    def to_state(self) -> State:
        pairs = {name: getattr(self.distances, name) for name in ("rows", "cols", "values")}
        return {"options": self.options, **pairs}

    @staticmethod
    def from_state(state: State, ids: pd.Index) -> Decay:
        rows, cols = (np.asarray(state[name], dtype=np.int64) for name in ("rows", "cols"))
        options = state["options"] | {"center": bool(state["options"].get("center"))}  # once None
        return Decay(Distances(ids, rows, cols, state["values"]), **options)

    def source(self) -> Decay:
        with silenced():
            return Decay(self.distances, **self.options)


class Series(Decaying):
    """For the series estimator: the B_k are the basis functions themselves, at one scale."""

    @property
    def unit(self) -> float:
        return self.options["scale"] or self.nearest

    @property
    def typical(self) -> Array:
        return np.eye(self.matrices.size)[0] / self._mean_row_sums[0]

    def _functions(self, z: Array) -> Sparse:
        basis = shapes.FREE[self.options["basis"]]
        near = z <= self.reach * (1 + 1e-9)
        scaled = np.where(near, z, 0) / self.unit
        return sp.csr_array(basis(scaled, self.options["k"]) * near[:, None])
