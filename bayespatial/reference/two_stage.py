"""Spatial two-stage least squares (Kelejian and Prucha 1998)."""

import numpy as np
from scipy.linalg import block_diag

from bayespatial.base import limits
from bayespatial.base.checks import check_count, check_flag, warn_of_idle
from bayespatial.base.errors import BayespatialError, count, listing
from bayespatial.equation.spec import Spec
from bayespatial.likelihood.stack import Stack
from bayespatial.reference import strength
from bayespatial.reference.solution import Solution, needs, normal_solution
from bayespatial.terms.expression import Read
from bayespatial.terms.rank import dependent_columns


def unsuitable(spec: Spec) -> str | None:
    return needs(spec, "fixed weights", "endogeneity", "no error", "parametric")


def estimate(spec: Spec, stack: Stack, lags: int = 2, robust: bool | None = None) -> Solution:
    """b = (Z'PZ)^-1 Z'Py, where P projects on X, WX, ..., W^lags X and any named instruments.

    The response's lags in time are instrumented too, by those of X.
    `robust` gives White's standard errors; it is the default unless the noise is plain normal.
    """
    check_count("lags", lags)
    if lags > limits.INSTRUMENT_LAGS:
        raise BayespatialError(f"lags={lags} is past the limit of {limits.INSTRUMENT_LAGS}.")
    warn_of_idle("without a lag", lags=lags != 2 and not spec.lag)
    if isinstance(robust, str) and robust.lower() == "white":  # as spreg spells it
        robust = True
    robust = not spec.noise.is_plain if robust is None else check_flag("robust", robust)
    design, endogenous = spec.design, spec.endogenous_columns
    holds = [any(endogenous & set(e.columns) for e in b.expressions) for b in design.blocks]
    exogenous = ~np.repeat(holds, [block.size for block in design.blocks]).astype(bool)
    exogenous[spec.main.of_past] = False
    candidates = {n: c for n, c, own in zip(design.names, design.matrix().T, exogenous) if own}
    for stage in spec.stages:
        first = stage.regression.design
        excluded = strength.excluded_columns(first, design)
        candidates |= {n: c for n, c, own in zip(first.names, first.matrix().T, excluded) if own}
    given = {name: column for name, column in candidates.items() if name != "Intercept"}
    power = dict(given)
    for steps in range(1, spec.past.depth + 1) if spec.past else []:
        shift = spec.rows.shift(steps)
        earlier = {Read(name, steps).name: shift @ design.within(c) for name, c in given.items()}
        power = power | {name: column for name, column in earlier.items() if name not in power}
    candidates |= power
    weights = spec.past.weights if spec.past else spec.lag
    lag = weights.matrices.sparse(np.ones(1)) if weights else None
    for _ in range(lags if weights else 0):
        power = {f"W({name})": lag @ column for name, column in power.items()}
        candidates |= power
    # Lags come first, and fe() terms are taken out afterwards.
    candidates = {name: design.within(column) for name, column in candidates.items()}
    regressors, y = (
        design.within(np.c_[spec.lagged_y, design.matrix()]),
        design.within(spec.y - spec.offset()),
    )
    df = spec.n - design.absorbed_rank
    labels = np.array([f"W({spec.response.label})"] * bool(spec.lag) + design.names)
    instrumented = np.r_[[True] * bool(spec.lag), ~exogenous].astype(bool)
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
            f"{listing(labels[instrumented])} apart from the other regressors."
        )
    orthogonal, triangle = np.linalg.qr(fitted)
    influence = np.linalg.solve(triangle, orthogonal.T)
    b = influence @ y
    residuals = y - regressors @ b
    variance = residuals @ residuals / df
    covariance = (influence * (residuals**2 * (spec.n / df) if robust else variance)) @ influence.T
    sides = regressors[:, instrumented], regressors[:, ~instrumented]
    table = strength.first_stage_table(
        *sides, instruments, labels[instrumented].tolist(), design.absorbed_rank
    )
    strength.warn_if_weak(table)
    point = {"sigma": np.sqrt([variance]), **({"rho": b[:1]} if spec.lag else {})}
    point["coefficients"] = b[None, bool(spec.lag) :]
    facts = {
        "instruments": ", ".join(names),
        "first stage": strength.describe_strength(table),
        "standard errors": "robust to heteroskedasticity" if robust else "homoskedastic",
    }
    details = {"instruments": names, "strength": table, "sse": float(variance * df)}
    covariance = block_diag(variance / (2 * df), covariance)
    return normal_solution(spec, point, covariance, facts, details)
