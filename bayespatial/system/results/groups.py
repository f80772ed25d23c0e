"""How a system's coefficients differ between groups of rows: tables, a test and plots."""

from itertools import combinations

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.checks import check_count, check_flag
from bayespatial.base.errors import (
    BayespatialError,
    listing,
)
from bayespatial.base.foreign import Axes, OnAxes
from bayespatial.system.reference.density_test import equal_densities
from bayespatial.system.results.base import SystemResult, group_means


class SystemGroups(SystemResult):
    def contrast(
        self, term: str, by: str, *, derivative: str | None = None, prob: float = 0.95
    ) -> pd.DataFrame:
        """Each group's average coefficient, and the difference between every two groups.

        Parameters
        ----------
        term, derivative, prob
            As in `coefficients`.
        by
            The column of the groups, of which there may be 50.

        Returns
        -------
        pandas.DataFrame
            By group and then by pair: estimate, sd, lower and upper. A posterior adds p_positive,
            the probability of a value above 0.

        Examples
        --------
        >>> gmm.contrast("growth: fdi", "region")[["estimate"]].round(2)
                                             estimate
        region = north                           0.60
        region = south                           0.62
        (region = south) - (region = north)      0.02
        """
        levels, codes = self.spec.groups(by)
        if len(levels) > 50:
            raise BayespatialError(
                f"{by} has {len(levels):,} groups, and a contrast takes up to 50."
            )
        means = group_means(self._row_draws(term, derivative), codes)
        pairs = list(combinations(range(len(levels)), 2))
        values = np.column_stack([means, *(means[:, b] - means[:, a] for a, b in pairs)])
        labels = [f"{by} = {level}" for level in levels]
        labels += [f"({labels[b]}) - ({labels[a]})" for a, b in pairs]
        # A constant coefficient's differences are rounding errors, which have no sign.
        values[np.abs(values) < 1e-12 * np.abs(means).max(axis=1, keepdims=True)] = 0.0
        return self._signed_table(values, labels, prob)

    def density_test(
        self,
        term: str,
        by: str,
        *,
        derivative: str | None = None,
        cluster: str | None = None,
        replications: int = 999,
        seed: int | None = None,
    ) -> pd.Series:
        """Li, Maasoumi and Racine's test that two groups' estimates have one density.

        As in the paper, it takes the estimates for data, so it ignores their error: `contrast` does
        not.

        Parameters
        ----------
        term, derivative
            As in `coefficients`.
        by
            A column with two groups.
        cluster
            A column of units, whose rows are kept together under the null.
        replications, seed
            How often the groups are dealt out again, and the seed of that.

        Returns
        -------
        pandas.Series
            statistic, p_value and the kernel's bandwidth.

        Examples
        --------
        >>> gmm.density_test("growth: fdi", "region", seed=1).round(2)
        statistic   -0.26
        p_value      0.58
        bandwidth    0.07
        dtype: float64
        """
        check_count("replications", replications, 19)
        (levels, codes), clusters = self.spec.groups(by), self.spec.groups(cluster)[1]
        if len(levels) != 2 or np.bincount(codes).min() < 2:
            raise BayespatialError(
                f"The test compares two groups of several rows; {by} has {listing(levels)}."
            )
        if len(np.unique(2 * clusters + codes)) != len(np.unique(clusters)):
            raise BayespatialError(f"{by} changes within {cluster}, so that cannot be the cluster.")
        values = self.coefficients(term, derivative=derivative)["estimate"].to_numpy()
        if not np.ptp(values) > 1e-10 * np.abs(values).max():
            raise BayespatialError(f"{term} is the same in every row, so it has no density.")
        found = equal_densities(values, codes == 0, replications, seed, clusters)
        return pd.Series(found, ["statistic", "p_value", "bandwidth"])

    def plot_coefficients(
        self, term: str, *, derivative: str | None = None, prob: float = 0.95, ax: OnAxes = None
    ) -> Axes:
        """The 45-degree plot: each row's estimate against itself, between its interval's ends.

        Parameters
        ----------
        term, derivative, prob
            As in `coefficients`.
        ax
            The axes to draw on; by default new ones.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = system_fit.plot_coefficients("growth: fdi")
        """
        from bayespatial.system.plots import plot_diagonal

        table = self.coefficients(term, derivative=derivative, prob=prob)
        return plot_diagonal(table, _label(term, derivative), prob, ax)

    def _samples(self, term: str, by: str | None, derivative: str | None) -> dict[str, Array]:
        values = self.coefficients(term, derivative=derivative)["estimate"].to_numpy()
        if by is None:
            return {"all rows": values}
        levels, codes = self.spec.groups(by)
        return {f"{by} = {level}": values[codes == j] for j, level in enumerate(levels)}

    def plot_density(
        self, term: str, by: str | None = None, *, derivative: str | None = None, ax: OnAxes = None
    ) -> Axes:
        """Draw the density of the rows' estimates in each group.

        Parameters
        ----------
        term, derivative
            As in `coefficients`.
        by
            The column of the groups; by default all the rows are one.
        ax
            The axes to draw on; by default new ones.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = system_fit.plot_density("growth: fdi", by="region")
        """
        from bayespatial.system.plots import plot_densities

        return plot_densities(self._samples(term, by, derivative), _label(term, derivative), ax)

    def plot_box(
        self,
        term: str,
        by: str | None = None,
        *,
        derivative: str | None = None,
        quartiles: bool = False,
        ax: OnAxes = None,
    ) -> Axes:
        """Draw box plots of the rows' estimates by group.

        Parameters
        ----------
        term, by, derivative, ax
            As in `plot_density`.
        quartiles
            Whether to draw a box within each quartile of each group.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = system_fit.plot_box("growth: fdi", by="region", quartiles=True)
        """
        from bayespatial.system.plots import plot_boxes

        samples = self._samples(term, by, derivative)
        return plot_boxes(samples, _label(term, derivative), check_flag("quartiles", quartiles), ax)


def _label(term: str, derivative: str | None) -> str:
    return term if derivative is None else f"slope of {term} in {derivative}"
