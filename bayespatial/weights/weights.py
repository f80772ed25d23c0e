"""The spatial weights matrix, with the ids of its units."""

import os
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from bayespatial.base.arrays import Array, Sparse
from bayespatial.base.errors import BayespatialError, check_choice, count, listing, warn
from bayespatial.tables.ids import checked, matched
from bayespatial.weights import edits
from bayespatial.weights.builders import Builders
from bayespatial.weights.coordinates import LonLat, embedded, points
from bayespatial.weights.normalize import MEANINGS, normalized, rows_sum_to_one, with_values
from bayespatial.weights.sources import labelled_matrix, taken

if TYPE_CHECKING:
    from bayespatial.weights.spectrum import Spectrum


class _LazySpectrum:
    """One spectrum for a matrix and all its reorderings, computed when first needed."""

    def __init__(self, matrix: Sparse) -> None:
        self.matrix = matrix

    @cached_property
    def value(self) -> "Spectrum":
        from bayespatial.weights.spectrum import Spectrum

        return Spectrum(self.matrix.copy())


class Weights(Builders):
    """A spatial weights matrix W. Entry (i, j) is the weight of unit j in the lag of unit i.

    `source` is a libpysal Graph or W, a SciPy or NumPy matrix, or a DataFrame labelled by id on
    both axes. `ids` labels the rows of a source that has no ids. Values are used as given, unless
    `normalize` is "row", "spectral" or "minmax". A diagonal that is not zero is an error, unless
    `diagonal="drop"`. Weights never change: every method returns new ones.
    """

    def __init__(
        self, source: Any, *, ids: Any = None, normalize: str | None = None, diagonal: str = "raise"
    ) -> None:
        if isinstance(source, Weights):
            same = source if ids is None else source._aligned(ids)
            same = same if normalize is None else same.renormalize(normalize)
            self.__dict__.update(same.__dict__)
            return
        raw, labels = labelled_matrix(source, ids, diagonal)
        self._set(raw, labels, normalize, rows_sum_to_one(raw))

    def _set(
        self,
        raw: Sparse,
        ids: pd.Index | None,
        normalize: str | None,
        shares: bool,
        matrix: Sparse = None,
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

    @classmethod
    def _of(cls, *state: Any) -> "Weights":
        weights = cls.__new__(cls)
        weights._set(*state)
        return weights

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
        return self._has_ids

    @property
    def n(self) -> int:
        return len(self._ids)

    @property
    def normalize(self) -> str:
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
    def _spectrum(self) -> "Spectrum":
        return self._lazy.value

    @property
    def spectral_radius(self) -> float:
        return float(self._spectrum.radius)

    @property
    def rho_range(self) -> tuple[float, float]:
        """The open interval of rho on which the spatial multiplier is stable."""
        bound = 1 / float(self._spectrum.scale)
        return -bound, bound

    def logdet(self, rho: Any) -> Any:
        """log |I - rho W|, for a number or an array of them."""
        return self._spectrum.logdet(rho)

    def subset(self, ids: Any) -> "Weights":
        """Those units, in that order, normalised afresh as these weights were."""
        ids = checked(ids, "the ids to keep")
        units = edits.located(ids, self._ids)
        raw = edits.subset(self._raw, units, self._shares)
        cut_off = (np.diff(raw.indptr) == 0) & (np.diff(self._raw.indptr)[units] > 0)
        if cut_off.any():
            warn(
                f"The subset leaves {count(int(cut_off.sum()), 'new island')} without neighbours "
                f"(ids {listing(ids[cut_off])}). Build the weights afresh on the units that "
                "remain, or use W.link_islands(data, coords=)."
            )
        return self._of(raw, ids if self._has_ids else None, self._normalize, self._shares)

    def renormalize(self, how: str) -> "Weights":
        """The original values under another normalisation; "none" gives them back."""
        return self._of(self._raw, self._labels, how, self._shares)

    def relabel(self, ids: Any) -> "Weights":
        """The same matrix with new ids, one for each row in its present order."""
        ids = checked(ids, "the new ids")
        if len(ids) != self.n:
            raise BayespatialError(f"The weights have {self.n:,} units, and got {len(ids):,} ids.")
        return self._reordered(None, ids)

    def scale_rows(self, by: pd.Series, normalize: str | None = None) -> "Weights":
        """Multiply each row, as normalised, by its unit's value in a Series indexed by id.

        With `normalize="minmax"` this is the interaction matrix of Debarsy and Ertur.
        """
        if normalize == "row":
            raise BayespatialError('normalize="row" would undo the scaling. Try "minmax".')
        raw = edits.scaled(self._matrix, by, self._ids)
        return self._of(raw, self._labels, normalize, self._shares or self._normalize == "row")

    def link_islands(
        self, data: Any, coords: Any = None, *, lonlat: LonLat = False, id: Any = None
    ) -> "Weights":
        """Link each island to its nearest unit, with the smallest weight of any present link.

        The link runs both ways if all the present links do.
        """
        ids, xy = points(data, coords, lonlat, id)
        if self._has_ids and isinstance(data, pd.DataFrame | pd.Series):
            xy = xy[edits.covering(self._ids, ids, "the data")]
        else:
            self._match_by_position(len(xy))
        if not len(self.islands):
            return self
        raw = edits.islands_linked(self._raw, self._ids, embedded(xy, lonlat), self._shares)
        return self._of(raw, self._labels, self._normalize, self._shares)

    def write(self, path: str | os.PathLike, format: str | None = None) -> None:
        """Write a .gal, .gwt or .csv file from which `Weights.read` gives this matrix back.

        A CSV file lists the links, or with `format="matrix"` is a square table.
        """
        from bayespatial.weights import files

        files.write(self._matrix, self._ids, self._normalize, path, format)

    @property
    def _labels(self) -> pd.Index | None:
        return self._ids if self._has_ids else None

    def _aligned(self, index: pd.Index) -> "Weights":
        """The same matrix in the order of the data's ids."""
        index = checked(index, "the data", "Each unit needs one row; id= names the id column.")
        if not self._has_ids:
            self._match_by_position(len(index))
            return self._reordered(None, index)
        order = matched(index, self._ids)
        return self._reordered(None if (order == np.arange(self.n)).all() else order, index)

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
        return weights

    def _to_arrays(self) -> dict[str, Array | str]:
        """Everything but the ids."""
        return {
            "data": self._matrix.data.copy(),
            "raw": self._raw.data.copy(),
            "indices": self._matrix.indices.copy(),
            "indptr": self._matrix.indptr.copy(),
            "normalize": self._normalize,
            "rows": "shares" if self._shares else "values",
        }

    @classmethod
    def _from_arrays(cls, state: dict[str, Any], ids: pd.Index | None = None) -> "Weights":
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
        return cls._of(raw, ids, normalize, shares, matrix)

    def _facts(self) -> dict[str, str]:
        degrees, islands = np.diff(self._matrix.indptr), self.islands
        meaning = MEANINGS[self._normalize]
        if self._normalize == "none" and rows_sum_to_one(self._matrix):
            meaning += "; rows sum to 1"
        return {
            "units": f"{self.n:,}" + ("" if self._has_ids else " (no ids: matched by position)"),
            "links": f"{self._matrix.nnz:,} ({degrees.min():,} to {degrees.max():,} a unit, "
            f"mean {degrees.mean():.1f})",
            "normalisation": f"{self._normalize} ({meaning})",
            "islands": f"{len(islands):,} (ids {listing(islands)})" if len(islands) else "0",
            "components": f"{self.n_components:,}",
        }

    def __repr__(self) -> str:
        return "\n".join(["Weights", *(f"  {k:<15}{v}" for k, v in self._facts().items())])

    def _repr_html_(self) -> str:
        cell = 'style="text-align:left"'
        rows = "".join(
            f"<tr><th {cell}>{name}</th><td {cell}>{escape(fact)}</td></tr>"
            for name, fact in self._facts().items()
        )
        classes = "tex2jax_ignore mathjax_ignore"
        return f'<table class="{classes}"><caption>Weights</caption>{rows}</table>'
