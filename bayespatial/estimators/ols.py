"""Least squares, with which a study starts."""

from typing import Literal

from bayespatial.base.errors import BayespatialError
from bayespatial.base.notices import silenced
from bayespatial.equation.spec import Spec
from bayespatial.estimators.likelihood import Maximum
from bayespatial.estimators.solution import Solution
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
    solution = errors.solution(spec, columns, y, influence_of(columns), df)
    if not spec.unfit_for("ml"):
        with silenced():
            solution.details |= Maximum(spec, stack, False, None).criteria()
    return solution
