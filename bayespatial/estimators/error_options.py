"""The options of `estimate` that say which errors its intervals allow for."""

from dataclasses import dataclass, replace
from typing import Literal, TypeAlias, TypedDict, get_args

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.spatial import KDTree

from bayespatial.base import limits
from bayespatial.base.checks import check_choice, check_count, check_positive
from bayespatial.base.errors import BayespatialError, IdentificationWarning, count, warn
from bayespatial.equation import clusters
from bayespatial.equation.binding import unit_table
from bayespatial.equation.spec import Spec
from bayespatial.estimators.standard_errors import Errors
from bayespatial.gaussian.covariance import Clusters
from bayespatial.terms.rows import Rows
from bayespatial.weights.coordinates import Coords, LonLat, along_surface, embedded, points

Kernel: TypeAlias = Literal["triangular", "uniform"]
Covariance: TypeAlias = Literal["robust", "classical", "hac", "driscoll-kraay"]


class ErrorKeywords(TypedDict, total=False):
    """As users pass them."""

    robust: bool | None
    cluster: clusters.Cluster
    covariance: Covariance | None
    coords: Coords
    cutoff: float | None
    kernel: Kernel
    lonlat: LonLat
    time_lags: int | None


@dataclass(frozen=True)
class ErrorOptions:
    """Those that are left out are the model's."""

    robust: bool | None = None
    cluster: clusters.Cluster = None
    covariance: Covariance | None = None
    coords: Coords = None
    cutoff: float | None = None
    kernel: Kernel = "triangular"
    lonlat: LonLat = False
    time_lags: int | None = None

    def __post_init__(self) -> None:
        check_choice("covariance", self.covariance, [None, *get_args(Covariance)])
        check_choice("kernel", self.kernel, get_args(Kernel))
        of_space = self.coords is not None or self.cutoff is not None or self.kernel != "triangular"
        if (of_space or self.lonlat) and self.covariance != "hac":
            raise BayespatialError(
                'coords=, cutoff=, kernel= and lonlat= go with covariance="hac".'
            )
        if self.time_lags is not None and self.covariance != "driscoll-kraay":
            raise BayespatialError('time_lags= goes with covariance="driscoll-kraay".')
        is_classical = self.covariance == "classical"
        is_robust, names = clusters.robust_options(self.robust, self.cluster, not is_classical)
        if self.covariance and (is_robust == is_classical or (names and self._has_kernel)):
            other = "cluster=" if names else f"robust={self.robust}"
            raise BayespatialError(f"Choose one of covariance={self.covariance!r} and {other}.")

    @property
    def _has_kernel(self) -> bool:
        return self.covariance in ("hac", "driscoll-kraay")

    def of(self, spec: Spec) -> Errors:
        names = spec.options.get("cluster", [])
        is_read = self.cluster is not None or names or self.covariance == "hac"
        table = spec.fitted_rows() if is_read else spec.data
        found = self.of_rows(table, spec.rows, spec.is_robust, names)
        return replace(found, absorbed=spec.design.projection, means=spec.main.averages)

    def of_rows(
        self, table: pd.DataFrame, rows: Rows, robust: bool = True, cluster: clusters.Cluster = ()
    ) -> Errors:
        """`robust` and `cluster` are the model's."""
        usual = self.covariance != "classical" if self.covariance else robust
        is_robust, names = clusters.robust_options(self.robust, self.cluster, usual)
        if not is_robust:
            return Errors(rows.n)
        if self._has_kernel:
            return self._conleys(table, rows) if self.covariance == "hac" else self._by_period(rows)
        found = clusters.groupings(names or clusters.cluster_names(cluster or None), table, rows)
        pairs = [pd.unique(rows.unit * rows.n + grouping.codes) for grouping in found]
        are_units = len(found) == 1 and found[0].size == len(pairs[0]) == rows.n_units < rows.n
        groupings = [Clusters(grouping.codes) for grouping in found]
        periods = rows.period if are_units else None
        return Errors(rows.n, clusters.described(found), groupings, periods=periods)

    def check_one_way(self, errors: Errors, what: str, way_out: str = "") -> None:
        """Refuse a kernel and two groupings, for what needs clusters that are independent."""
        if self._has_kernel or len(errors.groupings) > 1:
            option = (
                f"covariance={self.covariance!r}" if self._has_kernel else "cluster= of two columns"
            )
            raise BayespatialError(
                f"{what} needs clusters that are independent of each other, so it cannot have "
                f"{option}. Name one column as cluster={way_out}."
            )

    def _by_period(self, rows: Rows) -> Errors:
        """Driscoll and Kraay (1998), by default with Newey and West's (1994) number of lags."""
        rows.check_panel('covariance="driscoll-kraay"')
        steps, codes = np.unique(rows.step, return_inverse=True)
        if len(steps) < clusters.FEWEST_CLUSTERS:
            raise BayespatialError(
                f"{rows.ids.names[1]} has {count(len(steps), 'value')}, and Driscoll and Kraay's "
                f"intervals need {clusters.FEWEST_CLUSTERS} periods at least. Leave "
                "covariance= out."
            )
        lags = int(4 * (len(steps) / 100) ** (2 / 9)) if self.time_lags is None else self.time_lags
        check_count("time_lags", lags, 0)
        if lags >= np.ptp(steps):
            raise BayespatialError(
                f"time_lags={lags} spans the whole panel. Pass fewer than {np.ptp(steps)}."
            )
        kernel = sp.csr_array(np.maximum(1 - np.abs(steps[:, None] - steps) / (lags + 1), 0))
        words = f"Driscoll and Kraay's, with {count(lags, 'lag')} ({len(steps):,} periods)"
        return Errors(rows.n, words, [Clusters(codes, kernel)])

    def _conleys(self, table: pd.DataFrame, rows: Rows) -> Errors:
        """Conley (1999). A panel's rows count as near if their units are, in whichever periods."""
        check_positive("cutoff", cutoff := self.cutoff)  # type: ignore[arg-type]
        assert cutoff is not None
        table = unit_table(table, rows).reset_index(drop=True)
        tree = KDTree(space := embedded(points(table, self.coords, self.lonlat)[1], self.lonlat))
        near = float(tree.count_neighbors(tree, cutoff))
        limits.check_dense(2 * near, "The pairs within the cutoff", "Pass a smaller cutoff=.")
        first, second = tree.query_pairs(cutoff, output_type="ndarray").T
        apart = along_surface(np.linalg.norm(space[first] - space[second], axis=1), self.lonlat)
        weights = (
            np.maximum(1 - apart / cutoff, 0) if self.kernel == "triangular" else apart <= cutoff
        )
        between = sp.csr_array((1.0 * weights, (first, second)), (len(table),) * 2)
        kernel = sp.eye_array(len(table)) + between + between.T
        if not len(first) or kernel.sum() / len(table) ** 2 > 0.1:
            fault = "No two units lie" if not len(first) else "Much of the sample lies"
            warn(
                f"{fault} within cutoff={cutoff:g} of each other, so these standard errors are "
                "probably too small. Check the units of the coordinates.",
                IdentificationWarning,
            )
        units = np.unique(rows.unit, return_inverse=True)[1]
        words = f"Conley's, with a {self.kernel} kernel up to {cutoff:g}"
        return Errors(rows.n, words, [Clusters(units, kernel)], is_calibrated=False)
