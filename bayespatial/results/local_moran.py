"""Where a variable or a fit's residuals cluster on the map."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Sparse
from bayespatial.base.checks import check_count
from bayespatial.base.errors import BayespatialError, warn
from bayespatial.base.foreign import Axes, OnAxes
from bayespatial.diagnostics import residuals
from bayespatial.diagnostics.local_moran import local_moran, scatter
from bayespatial.prediction.places import of_period, places
from bayespatial.prediction.variables import numbers_of
from bayespatial.results.predictions import FitPredictions
from bayespatial.weights.coordinates import Coords
from bayespatial.weights.sources import ByPeriod, WeightsLike


class FitLocalMoran(FitPredictions):
    def _on_map(
        self, what: str | pd.Series, weights: WeightsLike | ByPeriod | None, period: Hashable
    ) -> tuple[pd.Series, Sparse]:
        """One period's values, named by their label, and the weights between them."""
        spec, matrix = self.spec, residuals.moran_matrix(self.spec, weights)
        ids = spec.seen_rows.ids
        found, when = of_period(spec, pd.Series(range(len(ids)), ids), "", period)
        rows, when = found.to_numpy(), when and f", {when}"
        if isinstance(what, str) and what in residuals.KINDS:
            label = f"{what} residual"
            values = self.residuals(what)["estimate"].to_numpy()[rows]  # type: ignore[arg-type]
        else:
            label = str(what if isinstance(what, str) else getattr(what, "name", None) or "value")
            values = numbers_of(spec, what, "what=", np.flatnonzero(spec.is_seen)[rows])
        return pd.Series(values, found.index, name=label + when), matrix[rows][:, rows]

    def local_moran(
        self,
        what: str | pd.Series = "filtered",
        weights: WeightsLike | ByPeriod | None = None,
        *,
        period: Hashable = None,
        permutations: int = 9999,
        fdr: float = 0.05,
        seed: int | None = 0,
    ) -> pd.DataFrame:
        """Each unit's local Moran's I, of residuals or a variable, with a permutation test.

        Parameters
        ----------
        what
            "filtered" or "raw" residuals, a column of the data, an expression such as
            "log(price)", or a Series by id.
        weights
            As in `moran`.
        period
            Of a panel; by default the last.
        permutations, seed
            How often each unit's neighbours are drawn from the other units, and the seed of that.
            No p-value is below 2 / (permutations + 1), so a lone cluster among many units needs
            more.
        fdr
            The false discovery rate up to which a unit is given a cluster.

        Returns
        -------
        pandas.DataFrame
            By unit: the standardised value, its lag, and their product local_i; the two-sided
            p_value, and Benjamini and Hochberg's q_value, which allows for testing every unit; and
            the cluster, such as "high-low" for a high value among low neighbours.

        Examples
        --------
        >>> table = ml.local_moran("log(price)")
        >>> print(round(table["local_i"].mean(), 2))  # the global I, as the rows of W sum to 1
        0.57
        """
        check_count("permutations", permutations, 19)
        values, matrix = self._on_map(what, weights, period)
        table = local_moran(values, matrix, permutations, fdr, seed)
        least, enough = 2 / (permutations + 1), 2 * len(table) / fdr
        if ((table["p_value"] <= least) & (table["q_value"] > fdr)).any():
            warn(
                f"Some units are more extreme than all {permutations:,} permutations, and yet are "
                f"not significant among so many tests. Pass permutations={enough:.0f}."
            )
        table.attrs["label"] = values.name
        return table

    def plot_moran(
        self,
        what: str | pd.Series = "filtered",
        weights: WeightsLike | ByPeriod | None = None,
        *,
        period: Hashable = None,
        ax: OnAxes = None,
    ) -> Axes:
        """Moran's scatterplot: each unit's spatial lag against its own standardised value.

        The line is that of least squares. Its slope is Moran's I if the weights' rows sum to 1.

        Parameters
        ----------
        what, weights, period
            As in `local_moran`.
        ax
            The axes to draw on; by default new ones.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = ml.plot_moran("log(price)")
        """
        from bayespatial.plots.moran import plot_moran

        values, matrix = self._on_map(what, weights, period)
        table = scatter(values, matrix)
        overall = residuals.morans_i(np.array([table["value"]]), matrix)[0]
        return plot_moran(table, overall, str(values.name), ax)

    def plot_local_moran(
        self,
        what: str | pd.Series | pd.DataFrame = "filtered",
        *,
        coords: Coords = None,
        data: pd.DataFrame | None = None,
        ax: OnAxes = None,
    ) -> Axes:
        """Map the clusters of `local_moran`.

        Parameters
        ----------
        what
            As in `local_moran`, or the table of that call, for any of its other options.
        coords, data, ax
            As in `plot_map`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = ml.plot_local_moran("log(price)", coords=xy)
        >>> ax = ml.plot_local_moran(ml.local_moran("raw", fdr=0.1), coords=xy)
        """
        from bayespatial.plots.moran import plot_clusters

        table = what if isinstance(what, pd.DataFrame) else self.local_moran(what)
        if "cluster" not in table or "local_i" not in table:
            raise BayespatialError("A table to map must be that of local_moran(), or a Series.")
        title = f"local Moran's I of {table.attrs.get('label', 'the values')}"
        rows, coords = places(self.spec, data, coords, table.index)
        return plot_clusters(table["cluster"], title, rows, coords, ax)
