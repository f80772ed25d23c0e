"""Least squares, with which a study starts."""

from dataclasses import replace

from bayespatial.base.errors import BayespatialError
from bayespatial.base.notices import silenced
from bayespatial.equation.spec import Spec
from bayespatial.estimators.adjustment import usual_adjustment
from bayespatial.estimators.error_options import ErrorOptions
from bayespatial.estimators.likelihood import Maximum
from bayespatial.estimators.linear import Weighted, linear_solution
from bayespatial.estimators.solution import Solution
from bayespatial.gaussian.stack import Stack


def estimate(spec: Spec, stack: Stack, options: ErrorOptions) -> Solution:
    """sigma^2 is the sum of squares over its degrees of freedom. The criteria are those of ML."""
    design = spec.seen_design
    errors = options.of(replace(spec, design=design, is_fitted=spec.is_seen, unseen=None))
    if (df := design.n - design.absorbed_rank - design.size) < 1:
        raise BayespatialError("There are as many coefficients as rows. Remove some terms.")
    roots = spec.noise.roots()
    weighted = Weighted(design, roots[spec.seen] if len(roots) > 1 else roots, errors)
    columns, y = weighted(design.matrix()), weighted(spec.seen_y - spec.offset()[spec.seen])
    solution = linear_solution(spec, weighted.errors, columns, columns, y, df)[0]
    if not spec.unfit_for("ml"):
        with silenced():
            solution.details |= Maximum(spec, stack, False, usual_adjustment(spec)).criteria()
    return solution
