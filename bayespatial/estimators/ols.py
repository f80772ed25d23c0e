"""Least squares, with which a study starts."""

from typing import Literal

import numpy as np
from scipy.linalg import block_diag

from bayespatial.base.errors import BayespatialError
from bayespatial.base.notices import silenced
from bayespatial.equation.spec import Spec
from bayespatial.estimators.likelihood import Maximum
from bayespatial.estimators.solution import Solution, normal_solution
from bayespatial.estimators.standard_errors import Errors, Kernel
from bayespatial.gaussian.covariance import influence_of
from bayespatial.gaussian.stack import Stack
from bayespatial.weights.coordinates import Coords, LonLat


def estimate(
    spec: Spec,
    stack: Stack,
    robust: bool | None = None,
    cluster: str | None = None,
    covariance: Literal["hac"] | None = None,
    coords: Coords = None,
    cutoff: float | None = None,
    kernel: Kernel = "triangular",
    lonlat: LonLat = False,
) -> Solution:
    """sigma^2 is the sum of squares over its degrees of freedom. The criteria are those of ML."""
    errors = Errors(robust, cluster, covariance, coords, cutoff, kernel, lonlat)
    design = spec.design
    if (df := spec.n - design.absorbed_rank - design.size) < 1:
        raise BayespatialError("There are as many coefficients as rows. Remove some terms.")
    roots = spec.noise.roots()
    columns = roots[:, None] * design.within(design.matrix())
    y = roots * design.within(spec.y - spec.offset())
    influence = influence_of(columns)
    residuals = y - columns @ (b := influence @ y)
    variance = residuals @ residuals / df
    of_b, kind = errors.of(spec, influence, residuals, variance)
    details = {"sse": float(variance * df)}
    if not spec.unfit_for("ml"):
        with silenced():
            details |= Maximum(spec, stack, False, None).criteria()
    point = {"sigma": np.sqrt([variance]), "coefficients": b[None]}
    return normal_solution(
        spec, point, block_diag(variance / (2 * df), of_b), {"standard errors": kind}, details
    )
