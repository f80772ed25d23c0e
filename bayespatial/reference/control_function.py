"""The two-step control function estimator (Basile et al., section 3.3).

Each endogenous regressor, Wy among them, is regressed on the exogenous terms and the instruments.
The outcome is then regressed on its terms, Wy, and a smooth of each first-stage residual.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.special import chdtrc

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, check_choice, check_count, warn
from bayespatial.base.parallel import parallel_map, spawn_seeds
from bayespatial.equation.endogenous import check_order, excluded_columns
from bayespatial.equation.spec import Spec
from bayespatial.likelihood.stack import Stack
from bayespatial.priors import Values
from bayespatial.reference import strength
from bayespatial.reference.first_stage import first_design, first_stage_estimates
from bayespatial.reference.profile import PenalisedFit, criteria
from bayespatial.reference.reml import values_of
from bayespatial.reference.solution import (
    Solution,
    admissible,
    flatten,
    needs,
    normal_solution,
)
from bayespatial.reference.stage import Stage
from bayespatial.terms.bases import PSpline
from bayespatial.terms.block import ALL, Rows
from bayespatial.terms.design import Design
from bayespatial.terms.rank import dependent_columns

CONTROL_FUNCTIONS = 10


def unsuitable(spec: Spec) -> str | None:
    return needs(spec, "fixed weights", "endogeneity", "no error")


@dataclass
class Fits:
    firsts: list[PenalisedFit]
    second: PenalisedFit
    inflation: float  # the variance of the structural error, over what the controls leave of it


@dataclass
class TwoStep:
    firsts: list[Stage]
    outcome: Stage  # without the controls
    smooth: bool
    start: Array | None = None

    def fit(self, rows: Rows = ALL) -> tuple[Fits, Stage]:
        """Both stages' fits, and the second stage with its controls."""
        fits = [stage.fit(rows) for stage in self.firsts]
        own, response = self.outcome.columns[rows], self.outcome.response[rows]
        columns, penalties = [own], [self.outcome.penalties]
        for stage, fit in zip(self.firsts, fits):
            residual = (stage.response - stage.columns @ fit.coefficients)[rows]
            if self.smooth:
                basis = PSpline(residual, CONTROL_FUNCTIONS)
                values = basis.values(residual)[:, 1:]
                columns.append(values - values.mean(axis=0))
                penalties.append(basis.penalty[None, 1:])
            else:
                columns.append(residual[:, None])
                penalties.append(np.zeros((0, 1)))
        stage = Stage(np.hstack(columns), response, block_diag(*penalties), self.start)
        second = stage.fit()
        structural = response - own @ second.coefficients[: own.shape[1]]
        return Fits(fits, second, structural @ structural / second.sse), stage


def _values(spec: Spec, fits: Fits) -> Values:
    """sigma is that of the structural error, as in 2SLS, since predictions do without controls."""
    size, coefficients = spec.design.size, fits.second.coefficients
    strengths = {"rho": coefficients[size]} if spec.lag else {}
    values = values_of(spec, fits.second, coefficients[:size], **strengths)
    return values | {"sigma": values["sigma"] * np.sqrt(fits.inflation)}


def _resample(steps: TwoStep, seed: int) -> Fits | None:
    n = len(steps.outcome.response)
    try:
        fits, _ = steps.fit(np.random.default_rng(seed).integers(0, n, n))
    except BayespatialError:  # a resample can lose a rare category altogether
        return None
    for fit in (*fits.firsts, fits.second):
        fit.covariance = np.empty(0)
    return fits


def _bootstrap(steps: TwoStep, number: int, seed: int | None, n_jobs: int | None) -> list[Fits]:
    results = parallel_map(partial(_resample, steps), spawn_seeds(seed, number), n_jobs)
    resamples = [result for result in results if result is not None]
    advice = "Merge rare categories, or pass bootstrap=0."
    fact = f"Only {len(resamples)} of {number} resamples could be fitted. {advice}"
    if len(resamples) < max(number / 2, 2):
        raise BayespatialError(fact)
    if len(resamples) < 0.95 * number:
        warn(fact)
    return resamples


def _instrument_check(first: Design, excluded: Array, second: Stage, fits: Fits) -> pd.DataFrame:
    """Footnote 14: an instrument should have no effect of its own beside the control function.

    Each enters alone and linearly; where that is collinear, as the only instrument is, NaN. The
    variance is that of the structural error, without which the test rejects far too often.
    """
    rows, linear = {}, excluded & ~first.penalties.any(axis=0)
    for block, where in first:
        extra = first.matrix()[:, where][:, linear[where]]
        if not (size := extra.shape[1]):
            continue
        rows[block.label] = (np.nan, size, np.nan)
        if not dependent_columns([np.c_[second.fixed_columns(), extra]]):
            penalties = np.pad(second.penalties, ((0, 0), (0, size)))
            fit = replace(second, columns=np.c_[second.columns, extra], penalties=penalties).fit()
            b, unscaled = fit.coefficients[-size:], fit.covariance[-size:, -size:] / fit.variance
            wald = b @ np.linalg.solve(unscaled, b) / (fits.second.variance * fits.inflation)
            rows[block.label] = (wald, size, chdtrc(size, wald))
    return pd.DataFrame(rows, index=["wald", "df", "p_value"]).T


def _asymptotic(spec: Spec, fits: Fits, **extras: Any) -> Solution:
    """The second stage's covariance at the structural variance, which for lines is that of 2SLS."""
    point, size, lags = _values(spec, fits), spec.design.size, int(bool(spec.lag))
    total = len(flatten(point))
    source, target = np.r_[size : size + lags, :size], np.r_[:lags, total - size : total]
    covariance = np.zeros((total, total))
    inflated = fits.second.covariance * fits.inflation
    covariance[np.ix_(target, target)] = inflated[np.ix_(source, source)]
    covariance[lags, lags] = point["sigma"][0] ** 2 / (2 * spec.n)
    solution = normal_solution(spec, point, covariance, **extras)
    assert solution.sd is not None
    solution.sd |= {name: np.nan * point[name] for name in ("edf", "tau") if name in point}
    return solution


def estimate(
    spec: Spec,
    stack: Stack,
    first_stage: str | None = None,
    control: str = "smooth",
    bootstrap: int = 200,
    seed: int | None = 0,
    n_jobs: int | None = None,
) -> Solution:
    """`first_stage` names the excluded terms; `control="linear"` enters residuals linearly."""
    check_choice("control", control, ["smooth", "linear"])
    check_count("bootstrap", bootstrap, 0)
    first, design = first_design(spec, first_stage), spec.design
    names = [f"W({spec.response.label})"] * bool(spec.lag)
    names += [stage.expression.label for stage in spec.stages]
    endogenous = np.column_stack([spec.lagged_y, *(s.regression.response for s in spec.stages)])
    excluded = excluded_columns(first, design)
    check_order(names, excluded)
    penalties = np.pad(design.penalties, ((0, 0), (0, spec.lagged_y.shape[1])))
    outcome = Stage(np.c_[design.matrix(), spec.lagged_y], spec.y, penalties)
    firsts = [Stage(first.matrix(), x, first.penalties) for x in endogenous.T]
    steps = TwoStep(firsts, outcome, control == "smooth")
    fits, second = steps.fit()
    steps.start = second.start
    strengths = strength.penalised_table(endogenous, first, excluded, names, fits.firsts)
    strength.warn_if_weak(strengths)
    resamples = _bootstrap(steps, bootstrap, seed, n_jobs) if bootstrap else []
    tables = {
        name: first_stage_estimates(
            first, fits.firsts[k], np.array([own.firsts[k].coefficients for own in resamples])
        )
        for k, name in enumerate(names)
    }
    instruments = [block.label for block, where in first if excluded[where].any()]
    control_edf = fits.second.edf[outcome.columns.shape[1] :].reshape(len(names), -1).sum(axis=1)
    # The second stage conditions on Wy, so it has a sum of squares but no likelihood of y.
    measures = criteria(fits.second, spec.n)
    details = {
        **{name: measures[name] for name in ("edf", "sse", "aic_paper", "bic_paper")},
        "instruments": instruments,
        "first_stage": pd.concat(tables),
        "strength": strengths,
        "instrument_check": _instrument_check(first, excluded, second, fits),
        "control_edf": dict(zip(names, control_edf.tolist())),
    }
    facts = {
        "instruments": ", ".join(instruments),
        "first stage": strength.describe_strength(strengths),
        "standard errors": f"pairs bootstrap, {len(resamples)} of {bootstrap} resamples",
    }
    if not bootstrap:
        facts["standard errors"] = "asymptotic and homoskedastic (bootstrap=0)"
        return _asymptotic(spec, fits, facts=facts, details=details)
    point, each = _values(spec, fits), [_values(spec, own) for own in resamples]
    draws = {name: np.concatenate([values[name] for values in each]) for name in point}
    return Solution(point, admissible(spec, point, draws), None, facts, details)
