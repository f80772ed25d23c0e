"""The choice of standard errors: plain, White's, clustered, or Conley's (1999) for space."""

from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.linalg import block_diag
from scipy.spatial import KDTree

from bayespatial.base import limits
from bayespatial.base.arrays import Array
from bayespatial.base.checks import check_choice, check_flag, check_positive
from bayespatial.base.errors import BayespatialError, IdentificationWarning, listing, warn
from bayespatial.equation.binding import unit_table
from bayespatial.equation.spec import Spec
from bayespatial.estimators.solution import Solution, normal_solution
from bayespatial.gaussian.covariance import Clusters, homoskedastic, sandwich
from bayespatial.tables.names import column
from bayespatial.terms.projection import indicators
from bayespatial.weights.coordinates import Coords, LonLat, along_surface, embedded, points

Kernel: TypeAlias = Literal["triangular", "uniform"]
FEW_CLUSTERS = 30


@dataclass(frozen=True)
class Errors:
    """The options of `estimate` that choose among them."""

    robust: bool | None
    cluster: str | None
    covariance: Literal["hac"] | None
    coords: Coords
    cutoff: float | None
    kernel: Kernel
    lonlat: LonLat

    def __post_init__(self) -> None:
        check_choice("covariance", self.covariance, [None, "hac"])
        check_choice("kernel", self.kernel, get_args(Kernel))
        of_space = self.coords is not None or self.cutoff is not None or self.kernel != "triangular"
        if (of_space or self.lonlat) and not self.covariance:
            raise BayespatialError(
                'coords=, cutoff=, kernel= and lonlat= go with covariance="hac".'
            )
        if (self.cluster is not None) + bool(self.covariance) + (self.robust is False) > 1:
            raise BayespatialError('Choose one of cluster=, covariance="hac" and robust=False.')

    def solution(
        self, spec: Spec, regressors: Array, y: Array, influence: Array, df: int
    ) -> Solution:
        """Of the estimate influence @ y, in which any lag comes first."""
        residuals, lags = y - regressors @ (b := influence @ y), len(spec.lag.factors)
        variance = (sse := float(residuals @ residuals)) / df
        of_b, kind = self._covariance(spec, influence, residuals, variance)
        point = {"sigma": np.sqrt([variance]), **({"rho": b[:1]} if lags else {})}
        point["coefficients"], covariance = b[None, lags:], block_diag(variance / (2 * df), of_b)
        return normal_solution(spec, point, covariance, {"standard errors": kind}, {"sse": sse})

    def _covariance(
        self, spec: Spec, influence: Array, residuals: Array, variance: float
    ) -> tuple[Array, str]:
        """The covariance of influence @ y, and its name."""
        scores = (influence * residuals).T
        if self.cluster is not None:
            return _clustered(spec, scores, self.cluster)
        if self.covariance:
            return self._conleys(spec, scores)
        if not spec.noise.is_known if self.robust is None else check_flag("robust", self.robust):
            inflation = spec.n / (spec.n - spec.design.absorbed_rank)
            return inflation * sandwich(scores), "robust to heteroskedasticity"
        return homoskedastic(influence, variance), "homoskedastic"

    def _conleys(self, spec: Spec, scores: Array) -> tuple[Array, str]:
        """A panel's rows count as near if their units are, in whichever periods."""
        check_positive("cutoff", cutoff := self.cutoff)  # type: ignore[arg-type]
        assert cutoff is not None
        table = unit_table(spec.fitted_rows(), spec.rows).reset_index(drop=True)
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
        units = np.unique(spec.rows.unit, return_inverse=True)[1]
        out, share = sandwich(scores, None, Clusters(units, kernel)), kernel.sum() / len(table) ** 2
        if not len(first) or share > 0.1:
            fault = "No two units lie" if not len(first) else "Much of the sample lies"
            warn(
                f"{fault} within cutoff={cutoff:g} of each other, so these standard errors are "
                "probably too small. Check the units of the coordinates.",
                IdentificationWarning,
            )
        if (out.diagonal() <= 0).any():
            raise BayespatialError("This kernel gives a negative variance. Pass a smaller cutoff=.")
        return out, f"Conley's, with a {self.kernel} kernel up to {cutoff:g}"


def _clustered(spec: Spec, scores: Array, name: str) -> tuple[Array, str]:
    """With Stata's factor for small samples. Effects that lie within the clusters cost nothing."""
    codes, groups = pd.factorize(column(spec.fitted_rows(), name))
    if (codes < 0).any():
        raise BayespatialError(
            f"The cluster, {name}, is missing for ids {listing(spec.ids[codes < 0])}."
        )
    if len(groups) < 2:
        raise BayespatialError(f"{name} has one value, and clustered errors need many.")
    if len(groups) < FEW_CLUSTERS:
        warn(
            f"With only {len(groups)} clusters of {name}, the standard errors are probably too "
            "small.",
            IdentificationWarning,
        )
    size = scores.shape[1] + spec.design.absorbed_rank
    members, absorbed = indicators(codes, len(groups)), spec.design.projection
    effects = [indicators(c, c.max() + 1) for c in absorbed.codes] if absorbed else []
    nested = [d.shape[1] for d in effects if (d.T @ members).nnz == d.shape[1]]
    size -= max(nested, default=1) - 1
    factor = len(groups) / (len(groups) - 1) * (spec.n - 1) / (spec.n - size)
    covariance = factor * sandwich(scores, None, Clusters(codes))
    return covariance, f"clustered by {name} ({len(groups):,} clusters)"
