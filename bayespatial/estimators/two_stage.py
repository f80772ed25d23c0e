"""Spatial two-stage least squares (Kelejian and Prucha 1998)."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayespatial.base import limits
from bayespatial.base.arrays import Array
from bayespatial.base.checks import check_count, warn_of_idle
from bayespatial.base.encoding import State
from bayespatial.base.errors import BayespatialError, count, listing
from bayespatial.equation.spec import Spec
from bayespatial.estimators import strength
from bayespatial.estimators.error_options import ErrorOptions
from bayespatial.estimators.linear import Weighted, linear_solution
from bayespatial.estimators.solution import Solution
from bayespatial.estimators.standard_errors import Errors
from bayespatial.gaussian.covariance import score_statistic
from bayespatial.gaussian.stack import Stack
from bayespatial.operators.dynamic import Dynamic
from bayespatial.terms.expression import Read
from bayespatial.terms.rank import dependent_columns


class Instrumented(NamedTuple):
    """What fe() terms leave of a model's columns. Any lag is the first regressor."""

    regressors: Array
    y: Array
    basis: Array  # of the instruments, and orthonormal
    names: list[str]
    strength: pd.DataFrame
    errors: Errors

    @property
    def facts(self) -> dict[str, str]:
        return {
            "instruments": ", ".join(self.names),
            "first stage": strength.describe_strength(self.strength),
        }


def check_lags(lags: int, has_lag: bool) -> None:
    check_count("lags", lags)
    if lags > limits.INSTRUMENT_LAGS:
        raise BayespatialError(f"lags={lags} is past the limit of {limits.INSTRUMENT_LAGS}.")
    warn_of_idle("without a lag", lags=lags != 2 and not has_lag)


def instrumented(spec: Spec, lags: int, errors: Errors) -> Instrumented:
    """By X, WX, ..., W^lags X, any named instruments and, if dynamic, X's lags in time."""
    check_lags(lags, bool(spec.lag.weights))
    design, endogenous = spec.design, spec.endogenous_columns
    holds = [any(endogenous & set(e.columns) for e in b.expressions) for b in design.blocks]
    exogenous = ~np.repeat(holds, [block.size for block in design.blocks]).astype(bool)
    exogenous[spec.main.of_past] = False
    candidates = {n: c for n, c, keep in zip(design.names, design.matrix().T, exogenous) if keep}
    for stage in spec.stages:
        first = stage.regression.design
        excluded = strength.excluded_columns(first, design)
        candidates |= {n: c for n, c, keep in zip(first.names, first.matrix().T, excluded) if keep}
    given = {name: column for name, column in candidates.items() if name != "Intercept"}
    is_levelled = spec.options.get("controls") and (design.absorbed or design.intercept is not None)
    if is_levelled and not design.has_lags:  # levels that fe() absorbs must not return as lags
        given = {name: design.within(column) for name, column in given.items()}
    power = dict(given)
    if is_levelled:  # a period without a past gets 0, which must be the mean
        given = {name: column - column.mean() for name, column in given.items()}
    for steps in range(1, spec.lag.depth + 1):
        shift = spec.rows.shift(steps)
        earlier = {Read(name, steps).name: shift @ design.within(c) for name, c in given.items()}
        power = power | {name: column for name, column in earlier.items() if name not in power}
    candidates |= {name: column for name, column in power.items() if name not in candidates}
    weights = spec.lag.past.weights if isinstance(spec.lag, Dynamic) else spec.lag.weights
    for matrices in [weights.matrices] * lags if weights else []:
        lagged = ((name, matrices.lag(column[:, None]).T) for name, column in power.items())
        power = {k: x for name, each in lagged for k, x in zip(matrices.labels(name), each)}
        candidates |= power
    weighted = Weighted(design, spec.noise.roots(), errors)
    candidates = {name: weighted(column) for name, column in candidates.items()}
    regressors = weighted(np.c_[spec.lagged_y, design.matrix()])
    y, errors = weighted(spec.y - spec.offset()), weighted.errors
    df = spec.n - design.absorbed_rank
    of_lag = spec.lag.weights.matrices.labels(spec.response.label) if spec.lag.weights else []
    labels = np.array(of_lag + design.names)
    are_moved = np.r_[[True] * len(of_lag), ~exogenous].astype(bool)
    spare = dependent_columns([np.column_stack(list(candidates.values()))]) if candidates else {}
    names = [name for j, name in enumerate(candidates) if j not in spare]
    if len(names) < len(labels):
        raise BayespatialError(
            f"The model is not identified: it has {count(len(labels), 'coefficient')} and only "
            f"{count(len(names), 'instrument')} ({listing(names) or 'none'}). Add regressors or "
            "instruments, or use a likelihood method."
        )
    if len(names) >= df:
        raise BayespatialError(
            f"There are as many instruments as rows ({df:,}), so the estimate would be least "
            "squares. Write fe() in place of C() for many dummies, pass a smaller lags=, or use a "
            "likelihood method."
        )
    instruments = np.column_stack([candidates[name] for name in names])
    basis = strength.span(instruments)
    fitted = basis @ (basis.T @ regressors)
    if dependent_columns([fitted]):
        raise BayespatialError(
            f"The model is not identified: the instruments ({listing(names)}) do not move "
            f"{listing(labels[are_moved])} apart from the other regressors."
        )
    sides = regressors[:, are_moved], regressors[:, ~are_moved]
    table = strength.first_stage_table(
        *sides, instruments, labels[are_moved].tolist(), design.absorbed_rank, errors
    )
    strength.warn_if_weak(table)
    return Instrumented(regressors, y, basis, names, table, errors)


def _overidentification(spare: Array, residuals: Array, errors: Errors) -> tuple[str, State]:
    """Hansen's J, which under one variance is Sargan's statistic, in words and as attributes.

    `spare` is a basis of the instruments beyond the fitted regressors.
    """
    df, statistic = spare.shape[1], np.nan
    words = f"no test, since it takes more clusters than spare instruments ({df})"
    if not df:
        words = "no test, since there is no spare instrument"
    elif df < errors.n_clusters - 1:
        statistic = score_statistic(residuals @ spare, errors.plain(spare.T, residuals))
        name = "Hansen's J" if errors.is_robust else "Sargan's statistic"
        words = f"{name} = {statistic:.3g} on {df} df (p = {chdtrc(df, statistic):.2g})"
    return words, {"j_statistic": statistic, "j_df": df, "j_p_value": float(chdtrc(df, statistic))}


def estimate(spec: Spec, stack: Stack, options: ErrorOptions, lags: int = 2) -> Solution:
    """b = (Z'PZ)^-1 Z'Py, where P projects on the instruments."""
    regressors, y, basis, names, table, errors = found = instrumented(spec, lags, options.of(spec))
    explained, df = basis.T @ regressors, spec.n - spec.design.absorbed_rank
    solution, residuals = linear_solution(spec, errors, regressors, basis @ explained, y, df)
    spare = basis @ np.linalg.qr(explained, "complete").Q[:, regressors.shape[1] :]
    words, test = _overidentification(spare, residuals, errors)
    solution.facts = found.facts | {"overidentification": words} | solution.facts
    solution.details = {"instruments": names, "strength": table} | test | solution.details
    return solution
