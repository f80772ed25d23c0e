"""A model of the variance for when nothing is known about it.

Under a wrong variance the score of rho has mean sum_i G_ii (true_i / modelled_i - 1), where G_ii
is unit i's feedback. A log sd that may move with the feedback pulls that sum towards 0, and one
that may move with the regressors keeps their intervals honest. Ranks stand in for both: a far
outlier in a column would get a variance of its own, and then be fitted exactly.
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.equation.spec import Spec
from bayespatial.noise.options import rank_name
from bayespatial.priors.prior import Prior
from bayespatial.terms.block import Level
from bayespatial.terms.rank import dependent_columns
from bayespatial.terms.variables import variable_values

# Of the change in log sd from the lowest rank to the highest: 0.5 for each sd of a rank.
SLOPE_PRIOR = Prior("Normal", 0, 0.5 * np.sqrt(12))
MOST_FEEDBACKS, MOST_REGRESSORS, ROWS_A_REGRESSOR = 4, 10, 15


def _ranks(values: Array) -> Array:
    """From 0 to 1. Values that differ only by rounding tie."""
    if np.ptp(values) <= 1e-12 * np.abs(values).max():
        return np.zeros(len(values))
    distinct, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    group = np.r_[0, np.cumsum(np.diff(distinct) > 1e-12 * np.abs(distinct[1:]))]
    sizes = np.bincount(group, counts)
    ranks = (np.cumsum(sizes) - sizes / 2)[group[which]]
    return (ranks - ranks.min()) / np.ptp(ranks)


def _independent(columns: dict[str, Array]) -> dict[str, Array]:
    if not columns:
        return columns
    matrix = np.column_stack(list(columns.values()))
    spare = dependent_columns([np.c_[np.ones(len(matrix)), matrix]])
    return {name: c for j, (name, c) in enumerate(columns.items(), 1) if j not in spare}


def _at_most(most: int, columns: dict[str, Array], label: str) -> dict[str, Array]:
    """Too many columns give way to their principal components."""
    columns = _independent({name: _ranks(column) for name, column in columns.items()})
    if len(columns) <= most:
        return columns
    matrix = np.column_stack(list(columns.values()))
    matrix -= matrix.mean(axis=0)
    axes = np.linalg.svd(matrix, full_matrices=False)[2][:most]
    return {f"{label}, component {j + 1}": _ranks(matrix @ axis) for j, axis in enumerate(axes)}


def variance_columns(specs: Mapping[str, Spec]) -> pd.DataFrame:
    """Ranks of the regressors and of each candidate's diag(W^2), on the fitted rows.

    All candidates get all the columns, so that none can win by explaining the variance.
    """
    spec = next(iter(specs.values()))
    frame, endogenous = spec.design.frame, spec.endogenous_columns
    regressors = {}
    for label, variable in spec.design.variables.items():
        expression = variable.expression if isinstance(variable, Level) else variable
        if not endogenous & set(expression.columns):
            regressors[label] = variable_values(variable, frame)
    lags = {name: other.fixed_lag.matrix for name, other in specs.items()}
    feedbacks = {f"feedback in {name}": (W * W.T).sum(axis=1) for name, W in lags.items()}
    most = int(np.clip(spec.n // ROWS_A_REGRESSOR, 3, MOST_REGRESSORS))
    columns = _at_most(most, regressors, "regressors")
    columns |= _at_most(MOST_FEEDBACKS, feedbacks, "feedback")
    table = pd.DataFrame(index=spec.ids)
    for label, column in _independent(columns).items():
        name = rank_name(label)
        while name in table or name in spec.given:
            name += "_"
        table[name] = column
    return table
