"""The spatial weights matrix, with the ids of its units."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, Self, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from bayespatial.base.arrays import Array, Sparse
from bayespatial.base.checks import check_choice, check_count, check_flag, warn_of_idle
from bayespatial.base.display import Shown
from bayespatial.base.encoding import State
from bayespatial.base.errors import BayespatialError, count, listing, warn
from bayespatial.numerics.spectrum import Spectrum
from bayespatial.tables.ids import Ids, checked, matched
from bayespatial.tables.kinds import Table
from bayespatial.weights import contiguity, edits, files, neighbours, pairs
from bayespatial.weights.coordinates import (
    Coords,
    LonLat,
    Points,
    built_from,
    embedded,
    one_row_a_unit,
    points,
    warn_of_units,
)
from bayespatial.weights.links import assembled
from bayespatial.weights.normalize import (
    MEANINGS,
    Normalize,
    normalized,
    rows_sum_to_one,
    with_exact_shares,
    with_values,
)
from bayespatial.weights.provenance import Places, Provenance
from bayespatial.weights.repeats import StackedSpectrum, stacked
from bayespatial.weights.sources import WeightsLike, labelled_matrix, provenance_of, taken

_Diagonal: TypeAlias = Literal["raise", "drop"]


class _LazySpectrum:
    """One spectrum for a matrix and all its reorderings, computed when first needed."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix = matrix

    @cached_property
    def value(self) -> Spectrum:
        return Spectrum(self.matrix.copy())


class Weights(Shown):
    """A spatial weights matrix W. Entry (i, j) is the weight of unit j in the lag of unit i.

    Weights never change: every method returns new ones. `knn`, `distance`, `sphere_of_influence`,
    `contiguity`, `from_pairs` and `read` build them from other sources.

    Parameters
    ----------
    source
        A libpysal Graph or W, a SciPy or NumPy matrix, or a DataFrame labelled by id on both axes.
    ids
        Labels for the rows of a source that has no ids.
    normalize
        Values are used as given, unless this is "row", "spectral" or "minmax". Those divide by each
        row's sum, by the spectral radius, and by the smaller of the largest row sum and the largest
        column sum.
    diagonal
        A diagonal that is not zero is an error, unless this is "drop".

    Examples
    --------
    >>> links = np.array([[0, 1, 0], [1, 0, 1], [0, 1, 0]])
    >>> bsp.Weights(links, ids=["a", "b", "c"], normalize="row").sparse.toarray()
    array([[0. , 1. , 0. ],
           [0.5, 0. , 0.5],
           [0. , 1. , 0. ]])
    """

    def __init__(
        self,
        source: WeightsLike,
        *,
        ids: Ids | None = None,
        normalize: Normalize | None = None,
        diagonal: _Diagonal = "raise",
    ) -> None:
        check_choice("diagonal", diagonal, ["raise", "drop"])
        if isinstance(source, Weights):
            same = source if ids is None else source._aligned(ids)
            same = same if normalize is None else same.renormalize(normalize)
            self.__dict__.update(same.__dict__)
            return
        raw, labels = labelled_matrix(source, ids, diagonal)
        self._set(with_exact_shares(raw), labels, normalize, rows_sum_to_one(raw))
        if ids is None:
            self._provenance = provenance_of(source, labels)

    def _set(
        self,
        raw: Sparse,
        ids: pd.Index | None,
        normalize: str | None,
        shares: bool,
        matrix: Sparse | None = None,
    ) -> None:
        self._normalize = "none" if normalize is None else normalize
        check_choice("normalize", self._normalize, MEANINGS)
        self._has_ids = ids is not None
        self._ids = pd.RangeIndex(raw.shape[0]) if ids is None else ids
        self._raw = raw  # before normalisation
        self._shares = shares  # whether raw rows divide a fixed total among the neighbours
        if matrix is None:
            matrix = normalized(raw, self._normalize, self._ids)
            if not matrix.data.all():  # a weight too small beside the others to be represented
                self._raw = with_values(raw, raw.data * (matrix.data != 0)).copy()
                matrix = matrix.copy()
                self._raw.eliminate_zeros()
                matrix.eliminate_zeros()
        self._matrix = matrix
        self._lazy = _LazySpectrum(matrix)
        self._provenance = Provenance()

    def _from(self, provenance: Provenance) -> Self:
        self._provenance = provenance
        return self

    @classmethod
    def _of(cls, *state: Any) -> "Weights":
        weights = cls.__new__(cls)
        weights._set(*state)
        return weights

    @classmethod
    def knn(
        cls,
        data: Points,
        coords: Coords = None,
        k: int = 6,
        *,
        lonlat: LonLat = False,
        id: Hashable = None,
        ties: Literal["break", "all"] = "break",
        normalize: Normalize | None = "row",
    ) -> Self:
        """Link each unit to its `k` nearest.

        Parameters
        ----------
        data, coords
            A DataFrame with `coords` naming two columns, a GeoDataFrame (its centroids) or an n x 2
            array. A panel's long table serves too, since rows that repeat an id at one place count
            once.
        k
            The number of neighbours.
        lonlat
            True if coordinates are longitude and latitude; distances are then great-circle
            kilometres. "planar" vouches for planar coordinates that look like degrees.
        id
            The column of ids; by default the index.
        ties
            With "break", a tie for the last place goes to the lower coordinates and then the lower
            id, whatever the order of the rows. "all" keeps every tied unit instead.
        normalize
            As in `Weights`.

        Returns
        -------
        Weights

        Examples
        --------
        >>> bsp.Weights.knn(houses, ("east", "north"), k=4)
        Weights
          units          293
          links          1,172 (4 to 4 a unit, mean 4.0)
          normalisation  row (each row sums to 1)
          islands        0
          components     4
        """
        ids, xy = points(data := one_row_a_unit(data, coords, id), coords, lonlat, id)
        matrix = neighbours.knn(ids, xy, lonlat, k, ties)
        how = count(k, "nearest neighbour")
        return cls._of_points(matrix, data, ids, normalize)._from(built_from(data, coords, xy, how))

    @classmethod
    def distance(
        cls,
        data: Points,
        coords: Coords = None,
        *,
        threshold: float | None = None,
        power: float | None = None,
        scale: float | None = None,
        lonlat: LonLat = False,
        id: Hashable = None,
        normalize: Normalize | None = "row",
    ) -> Self:
        """Weigh a pair at distance d by `exp(-d / scale) / d**power`, if d is within `threshold`.

        Parameters
        ----------
        data, coords, lonlat, id, normalize
            As in `knn`.
        threshold, power, scale
            Give any of the three. `threshold` alone is a distance band; without it, every pair is
            linked.

        Returns
        -------
        Weights

        Examples
        --------
        >>> line = np.array([[0, 0], [1, 0], [3, 0]])
        >>> bsp.Weights.distance(line, power=1, normalize="none").sparse.toarray().round(2)
        array([[0.  , 1.  , 0.33],
               [1.  , 0.  , 0.5 ],
               [0.33, 0.5 , 0.  ]])
        """
        ids, xy = points(data := one_row_a_unit(data, coords, id), coords, lonlat, id)
        matrix = neighbours.by_distance(ids, xy, lonlat, threshold, power, scale)
        warn_of_units(data, coords, threshold=threshold, scale=scale)
        given = {"threshold": threshold, "power": power, "scale": scale}
        how = "distance with " + ", ".join(f"{n}={v:g}" for n, v in given.items() if v is not None)
        return cls._of_points(matrix, data, ids, normalize)._from(built_from(data, coords, xy, how))

    @classmethod
    def sphere_of_influence(
        cls,
        data: Points,
        coords: Coords = None,
        *,
        lonlat: LonLat = False,
        id: Hashable = None,
        exact: bool = False,
        normalize: Normalize | None = "row",
    ) -> Self:
        """Link Delaunay neighbours whose nearest-neighbour circles meet.

        Parameters
        ----------
        data, coords, lonlat, id, normalize
            As in `knn`.
        exact
            By default a circle on the plane is the 40-sided polygon that spdep's soi.graph draws,
            so the links are spdep's. True uses true circles, which adds a few links in 1,000.

        Returns
        -------
        Weights

        Examples
        --------
        >>> bsp.Weights.sphere_of_influence(bsp.datasets.lucas(1995), xy).sparse.nnz
        10024
        """
        ids, xy = points(data := one_row_a_unit(data, coords, id), coords, lonlat, id)
        matrix = neighbours.sphere_of_influence(ids, xy, lonlat, check_flag("exact", exact))
        how = "sphere of influence"
        return cls._of_points(matrix, data, ids, normalize)._from(built_from(data, coords, xy, how))

    @classmethod
    def contiguity(
        cls,
        data: pd.DataFrame,
        kind: Literal["queen", "rook"] = "queen",
        *,
        tolerance: float = 0.0,
        id: Hashable = None,
        normalize: Normalize | None = "row",
    ) -> Self:
        """Link polygons that touch.

        Parameters
        ----------
        data
            A GeoDataFrame of polygons.
        kind
            "queen" if they must share a point, or "rook" if an edge.
        tolerance
            Boundaries within this of each other, in the geometry's units, count as touching.
        id, normalize
            As in `knn`.

        Returns
        -------
        Weights

        Examples
        --------
        >>> import geopandas, shapely
        >>> squares = [shapely.box(x, y, x + 1, y + 1) for x in (0, 1) for y in (0, 1)]
        >>> grid = geopandas.GeoDataFrame(geometry=squares)
        >>> bsp.Weights.contiguity(grid, "rook").sparse.toarray()
        array([[0. , 0.5, 0.5, 0. ],
               [0.5, 0. , 0. , 0.5],
               [0.5, 0. , 0. , 0.5],
               [0. , 0.5, 0.5, 0. ]])
        """
        data = one_row_a_unit(data, None, id)
        matrix, ids = contiguity.contiguity(data, kind, tolerance, id)
        provenance = Provenance(f"{kind} contiguity", places=Places.of_shapes(data))
        return cls(matrix, ids=ids, normalize=normalize)._from(provenance)

    @classmethod
    def from_pairs(
        cls,
        table: Table,
        origin: Hashable,
        destination: Hashable,
        value: Hashable = None,
        *,
        ids: Ids | None = None,
        gaps: Literal["raise", "zero"] = "raise",
        symmetric: bool = False,
        normalize: Normalize | None = "row",
    ) -> Self:
        """Weights from a table with a row for each pair.

        Parameters
        ----------
        table
            A pair that is repeated in it is an error.
        origin, destination
            The columns of the two ids. The origin is the unit affected.
        value
            A column's name, or the values themselves; without it each row is a link of weight 1.
        ids
            The units to keep, in their order.
        gaps
            A pair that is absent or has no value is an error, unless this is "zero".
        symmetric
            Whether to mirror pairs that are listed once.
        normalize
            As in `Weights`.

        Returns
        -------
        Weights

        Examples
        --------
        >>> trade = pd.DataFrame([("FR", "DE", 3), ("FR", "IT", 1), ("DE", "IT", 2)])
        >>> trade.columns = ["one", "other", "volume"]
        >>> shares = bsp.Weights.from_pairs(trade, "one", "other", "volume", symmetric=True)
        >>> pd.DataFrame(shares.sparse.toarray(), shares.ids, shares.ids).round(2)
              DE    FR    IT
        DE  0.00  0.60  0.40
        FR  0.75  0.00  0.25
        IT  0.67  0.33  0.00
        """
        symmetric = check_flag("symmetric", symmetric)
        matrix, units = pairs.from_pairs(table, origin, destination, value, ids, gaps, symmetric)
        provenance = Provenance.of_ids(units if ids is None else None, "a table of pairs")
        return cls(matrix, ids=units, normalize=normalize)._from(provenance)

    @classmethod
    def read(
        cls,
        path: str | os.PathLike,
        *,
        ids: Ids | None = None,
        normalize: Normalize | None = None,
        format: files.Format | None = None,
        values: Literal["given", "binary", "inverse"] | None = None,
        symmetric: bool | None = None,
        diagonal: _Diagonal = "raise",
        gaps: Literal["raise", "zero"] = "raise",
        origin: str | None = None,
        destination: str | None = None,
        value: str | None = None,
        sep: str | None = None,
        decimal: Literal[".", ","] | None = None,
        encoding: str | None = None,
        sheet: str | int | None = None,
    ) -> Self:
        """Read a GAL, GWT, Matrix Market, R, MATLAB or ArcGIS file, or a table of links or cells.

        Parameters
        ----------
        path
            The file.
        ids
            Every unit. It supplies the islands that a list of links leaves out, and it labels, in
            order, the units of a file that only numbers them.
        normalize
            As in `Weights`. By default links without values are row-normalised, and values are used
            as given.
        format
            "gal", "gwt", "edges" or "matrix"; by default found from the file.
        values
            If the values are distances, "binary" ignores them and "inverse" inverts them; both are
            then row-normalised. "given" vouches that they are weights.
        symmetric
            Whether to mirror pairs that are listed once.
        diagonal
            As in `Weights`.
        gaps
            "zero" counts empty cells as zero.
        origin, destination, value
            The columns of a list of links.
        sep, decimal, encoding, sheet
            As in `read_table`. `sheet` also names an object of an R or a MATLAB file.

        Returns
        -------
        Weights

        Examples
        --------
        >>> with open("links.csv", "w") as file:
        ...     print("from,to", "a,b", "b,c", sep="\\n", file=file)
        >>> bsp.Weights.read("links.csv", symmetric=True).sparse.toarray()
        array([[0. , 1. , 0. ],
               [0.5, 0. , 0.5],
               [0. , 1. , 0. ]])
        """
        check_choice("values", values, [None, "given", "binary", "inverse"])
        check_choice("diagonal", diagonal, ["raise", "drop"])
        check_choice("gaps", gaps, ["raise", "zero"])
        symmetric = None if symmetric is None else check_flag("symmetric", symmetric)
        roles = {"origin": origin, "destination": destination, "value": value}
        links = files.read_links(path, format, roles, sep, decimal, encoding, sheet)
        warn_of_idle("on links without values", values=links.values is None and values == "inverse")
        ids = None if ids is None else checked(ids, "ids=")
        matrix, units = assembled(links, ids, values, diagonal, gaps, symmetric)
        default = "row" if values in ("binary", "inverse") else links.normalize
        weights = cls(matrix, ids=units, normalize=default if normalize is None else normalize)
        return weights._from(links.provenance(units, ids is not None))

    @classmethod
    def _of_points(
        cls, matrix: Sparse, data: Points, ids: pd.Index, normalize: Normalize | None
    ) -> Self:
        labelled = isinstance(data, pd.DataFrame | pd.Series)
        return cls(matrix, ids=ids if labelled else None, normalize=normalize)

    @property
    def sparse(self) -> Sparse:
        """A copy of the matrix, as normalised: a SciPy csr_array in the order of `ids`."""
        return self._matrix.copy()

    @property
    def ids(self) -> pd.Index:
        """The id of each row; 0 to n - 1 if none were given."""
        return self._ids.copy(deep=True)

    @property
    def has_ids(self) -> bool:
        """Whether ids were given. Without them, rows meet the data by position."""
        return self._has_ids

    @property
    def n(self) -> int:
        """The number of units."""
        return len(self._ids)

    @property
    def normalize(self) -> str:
        """The name of the normalisation: "row", "spectral", "minmax" or "none"."""
        return self._normalize

    @property
    def islands(self) -> pd.Index:
        """Ids of the units without neighbours, whose lag is 0."""
        return self._ids[np.diff(self._matrix.indptr) == 0]

    @property
    def n_components(self) -> int:
        """The number of groups of units with no link between them, in either direction."""
        return int(connected_components(self._matrix, directed=False, return_labels=False))

    @property
    def _spectrum(self) -> Spectrum:
        return self._lazy.value

    @property
    def spectral_radius(self) -> float:
        """The largest modulus of an eigenvalue."""
        return float(self._spectrum.radius)

    @property
    def rho_range(self) -> tuple[float, float]:
        """The open interval of rho on which the spatial multiplier is stable.

        Without cycles every rho is, and this is 1 over the largest weight, on either side of 0.
        """
        bound = float(self._spectrum.bound)
        return -bound, bound

    def logdet(self, rho: float | Array) -> Array:
        """The log-determinant of I - rho W.

        Parameters
        ----------
        rho
            A number, or an array of them.

        Returns
        -------
        numpy.ndarray
            Of the shape of `rho`.

        Examples
        --------
        >>> W.logdet(np.array([0.25, 0.5])).round(2)
        array([-1.27, -5.92])
        """
        if np.asarray(rho).dtype.kind not in "iuf":
            raise BayespatialError(f"rho={rho!r} must be a number, or an array of them.")
        return self._spectrum.logdet(rho)

    def subset(self, ids: Ids) -> "Weights":
        """Some of the units, normalised afresh as these weights were.

        It finds no new neighbours, and warns of units that lose all of theirs.

        Parameters
        ----------
        ids
            The units to keep, in their order.

        Returns
        -------
        Weights

        Examples
        --------
        >>> W.n, W.subset(houses.index[10:]).n
        (293, 283)
        """
        kept = checked(ids, "the ids to keep")
        units = edits.located(kept, self._ids)
        raw = edits.subset(self._raw, units, self._shares)
        cut_off = (np.diff(raw.indptr) == 0) & (np.diff(self._raw.indptr)[units] > 0)
        if cut_off.any():
            warn(
                f"The subset leaves {count(int(cut_off.sum()), 'new island')} without neighbours "
                f"(ids {listing(kept[cut_off])}). Build the weights afresh on the units that "
                "remain, or use W.link_islands(data, coords=)."
            )
        part = self._of(raw, kept if self._has_ids else None, self._normalize, self._shares)
        return part._from(self._provenance.taken(units))

    def renormalize(self, how: Normalize) -> "Weights":
        """The original values under another normalisation.

        Parameters
        ----------
        how
            "row", "spectral" or "minmax", as in `Weights`; "none" gives those values back.

        Returns
        -------
        Weights

        Examples
        --------
        >>> print(W.renormalize("none").sparse.sum(axis=1)[:3])
        [6. 6. 6.]
        """
        return self._of(self._raw, self._labels, how, self._shares)._from(self._provenance)

    def relabel(self, ids: Ids) -> "Weights":
        """The same matrix with new ids.

        Parameters
        ----------
        ids
            One for each row, in its present order. `W.relabel(W.ids)` vouches for the ids as they
            are.

        Returns
        -------
        Weights

        Examples
        --------
        >>> list(W.relabel([f"house {number}" for number in W.ids]).ids[:2])
        ['house 5', 'house 104']
        """
        ids = checked(ids, "the new ids")
        if len(ids) != self.n:
            raise BayespatialError(f"The weights have {self.n:,} units, and got {len(ids):,} ids.")
        return self._reordered(None, ids)

    def scale_rows(self, by: pd.Series, normalize: Normalize | None = None) -> "Weights":
        """Multiply each row, as normalised, by its unit's value.

        Parameters
        ----------
        by
            A Series indexed by id.
        normalize
            What to do afterwards, as in `Weights`, but not "row". With "minmax" this is the
            interaction matrix of Debarsy and Ertur.

        Returns
        -------
        Weights

        Examples
        --------
        >>> print(W.scale_rows(houses["rooms"]).sparse.sum(axis=1)[:3].round(2))
        [7. 5. 5.]
        """
        if normalize == "row":
            raise BayespatialError('normalize="row" would undo the scaling. Try "minmax".')
        raw = edits.scaled(self._matrix, by, self._ids)
        scaled = self._of(raw, self._labels, normalize, self._shares or self._normalize == "row")
        return scaled._from(self._provenance)

    def higher_order(
        self, order: int = 2, *, cumulative: bool = False, normalize: Normalize | None = "row"
    ) -> "Weights":
        """Link each unit to the neighbours of its neighbours, and so on, with equal weights.

        Parameters
        ----------
        order
            The number of links on the shortest way between two units.
        cumulative
            Whether to keep the nearer neighbours too.
        normalize
            As in the builders.

        Returns
        -------
        Weights

        Examples
        --------
        >>> W.sparse.nnz, W.higher_order(2, cumulative=True).sparse.nnz
        (1758, 3880)
        """
        check_count("order", order)
        raw = edits.further(self._raw, order, check_flag("cumulative", cumulative))
        how = f"{self._provenance.how or 'neighbours'} {'up to' if cumulative else 'of'} order "
        how += str(order)
        return self._of(raw, self._labels, normalize, False)._from(
            replace(self._provenance, how=how)
        )

    def link_islands(
        self, data: Points, coords: Coords = None, *, lonlat: LonLat = False, id: Hashable = None
    ) -> "Weights":
        """Link each island to its nearest unit, with the smallest weight of any present link.

        The link runs both ways if all the present links do.

        Parameters
        ----------
        data, coords, lonlat, id
            The places of the units, as in `knn`.

        Returns
        -------
        Weights

        Examples
        --------
        >>> band = bsp.Weights.distance(houses, xy, threshold=2000)
        >>> len(band.islands), len(band.link_islands(houses, xy).islands)
        (10, 0)
        """
        ids, xy = points(data := one_row_a_unit(data, coords, id), coords, lonlat, id)
        if self._has_ids and isinstance(data, pd.DataFrame | pd.Series):
            rows = np.sort(edits.covering(self._ids, ids, "the data"))
            table = data.to_frame() if isinstance(data, pd.Series) else data
            order = self._provenance.order(self._ids, table.set_axis(ids).iloc[rows])
            xy = xy[rows][np.argsort(order)]
        else:
            self._match_by_position(len(xy))
        if not len(self.islands):
            return self
        raw = edits.islands_linked(self._raw, self._ids, embedded(xy, lonlat), self._shares)
        return self._of(raw, self._labels, self._normalize, self._shares)._from(self._provenance)

    def write(self, path: str | os.PathLike, format: files.Format | None = None) -> None:
        """Write a file from which `Weights.read` gives this matrix back.

        Parameters
        ----------
        path
            It ends in .gal, .gwt or .csv. A GAL file is refused if values would be lost, and a GWT
            file if islands would be.
        format
            By default that of the suffix. A CSV file lists the links, or with "matrix" is a square
            table.

        Examples
        --------
        >>> W.write("houses.gal")
        >>> (bsp.Weights.read("houses.gal").sparse != W.sparse).nnz
        0
        """
        files.write(self._matrix, self._ids, self._normalize, path, format)

    @property
    def _labels(self) -> pd.Index | None:
        return self._ids if self._has_ids else None

    def _aligned(self, index: Ids, data: pd.DataFrame | None = None) -> "Weights":
        """The same matrix in the order of the data's ids. Their table checks the join."""
        index = checked(index, "the data", "Each unit needs one row; id= names the id column.")
        if not self._has_ids:
            self._match_by_position(len(index))
            return self._reordered(None, index)
        provenance = self._provenance
        order = matched(index, self._ids) if data is None else provenance.order(self._ids, data)
        weights = self._reordered(None if (order == np.arange(self.n)).all() else order, index)
        return weights._from(provenance.taken(order)) if data is None else weights

    def _match_by_position(self, rows: int) -> None:
        if rows != self.n:
            raise BayespatialError(
                f"The data have {count(rows, 'row')} and the weights {count(self.n, 'unit')}, with "
                "no ids to match them by. Pass ids= to Weights, then use W.subset(ids)."
            )
        warn(
            "There are no ids to match by, so the rows of the weights are matched to the data by "
            "position. Pass ids= to Weights to match by id."
        )

    def _reordered(self, order: Array | None, ids: pd.Index) -> "Weights":
        raw, matrix = self._raw, self._matrix
        if order is not None:
            moved = taken(with_values(raw, np.arange(raw.nnz)), order)
            raw, matrix = (with_values(moved, m.data[moved.data]) for m in (raw, matrix))
        weights = self._of(raw, ids, self._normalize, self._shares, matrix)
        weights._lazy = self._lazy
        return weights._from(self._provenance.settled())

    @classmethod
    def _stacked(
        cls, parts: Sequence["Weights"], rows: Sequence[Array], ids: pd.Index
    ) -> "Weights":
        """Each period's weights on its own rows of a panel."""
        matrix, first = stacked([part._matrix for part in parts], rows), parts[0]
        weights = cls._of(matrix, ids, first._normalize, first._shares, matrix)
        weights._lazy.value = StackedSpectrum(matrix, [part._spectrum for part in parts])
        return weights._from(first._provenance.settled())

    def _times(self, factor: float) -> "Weights":
        matrix = self._matrix * factor
        scaled = self._of(self._raw, self._labels, self._normalize, self._shares, matrix)
        return scaled._from(self._provenance)

    @property
    def _description(self) -> str:
        """One line, for a fit to print."""
        matrix, parts, islands = self._matrix, self.n_components, len(self.islands)
        facts = [self._provenance.how] if self._provenance.how else []
        if rows_sum_to_one(matrix):
            facts.append("rows sum to 1")
        else:
            sums = matrix.sum(axis=1)
            facts += ["binary"] * bool((matrix.data == 1).all())
            facts.append(f"row sums from {sums.min():.3g} to {sums.max():.3g}")
        facts += [count(parts, "component")] * (parts > 1)
        facts += [count(islands, "island")] * (islands > 0)
        return f"{matrix.nnz:,} links, normalize={self._normalize!r} ({'; '.join(facts)})"

    def _to_arrays(self) -> dict[str, Array | str]:
        """Everything but the ids."""
        return {
            "data": self._matrix.data.copy(),
            "raw": self._raw.data.copy(),
            "indices": self._matrix.indices.copy(),
            "indptr": self._matrix.indptr.copy(),
            "normalize": self._normalize,
            "rows": "shares" if self._shares else "values",
            "how": self._provenance.how,
        }

    @classmethod
    def _from_arrays(cls, state: State, ids: pd.Index | None = None) -> "Weights":
        try:
            links = [np.array(state[key], dtype=np.int32) for key in ("indices", "indptr")]
            n = len(links[1]) - 1
            raw, matrix = (
                sp.csr_array((np.array(state[key], dtype=float), *links), shape=(n, n))
                for key in ("raw", "data")
            )
            matrix.check_format()  # SciPy trusts the indices from here on
            if not (np.isfinite(raw.data).all() and np.isfinite(matrix.data).all()):
                raise ValueError("some values are not finite")
            if ids is not None and len(ids) != n:
                raise ValueError(f"{len(ids)} ids for {n} units")
            normalize, shares = str(state["normalize"]), str(state["rows"]) == "shares"
        except (KeyError, TypeError, ValueError) as error:
            raise BayespatialError(f"The saved weights are damaged ({error}).") from None
        ids = None if ids is None else checked(ids, "the saved weights")
        provenance = Provenance(str(state.get("how", ""))).settled()
        return cls._of(raw, ids, normalize, shares, matrix)._from(provenance)

    def _facts(self) -> tuple[str, dict[str, str]]:
        degrees, islands = np.diff(self._matrix.indptr), self.islands
        meaning = MEANINGS[self._normalize]
        if self._normalize == "none" and rows_sum_to_one(self._matrix):
            meaning += "; rows sum to 1"
        return "Weights", {
            "units": f"{self.n:,}" + ("" if self._has_ids else " (no ids: matched by position)"),
            "links": f"{self._matrix.nnz:,} ({degrees.min():,} to {degrees.max():,} a unit, "
            f"mean {degrees.mean():.1f})",
            "normalisation": f"{self._normalize} ({meaning})",
            "islands": f"{len(islands):,} (ids {listing(islands)})" if len(islands) else "0",
            "components": f"{self.n_components:,}",
        }
