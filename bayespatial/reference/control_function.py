"""The two-step control function estimator (Basile et al., section 3.3).

Each endogenous regressor, Wy among them, is regressed on the exogenous terms and its instruments.
The outcome is then regressed on its terms, Wy, and a smooth of each first-stage residual.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.linalg import block_diag
from scipy.stats import chi2

from bayespatial.arrays import Array
from bayespatial.errors import BayespatialError, check_choice, check_count
from bayespatial.parallel import parallel_map, spawn_seeds
from bayespatial.priors import Values
from bayespatial.reference import strength
from bayespatial.reference.profile import PenalisedFit, Profile, criteria
from bayespatial.reference.reml import values_of
from bayespatial.reference.solution import Solution, admissible, needs, normal_solution
from bayespatial.rows import complete_rows, used_columns
from bayespatial.spec.endogenous import exogenous_part, joined
from bayespatial.spec.spec import Spec
from bayespatial.spec.stack import Stack
from bayespatial.terms.bases import PSpline
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression
from bayespatial.terms.formula import Formula, parse
from bayespatial.terms.rank import dependent_columns

CONTROL_FUNCTIONS = 10


def unsuitable(spec: Spec) -> str | None:
    return needs(spec, "fixed weights", "endogeneity", "no error")


@dataclass
class Stage:
    columns: Array
    response: Array
    penalties: Array
    start: Array | None = None

    def fit(self, rows: Array | slice = slice(None)) -> PenalisedFit:
        """By REML. The first fit leaves its optimum as the start of later ones."""
        table = np.c_[self.columns, self.response][rows]
        profile = Profile((table.T @ table)[None], len(table), self.penalties)
        point = profile.maximise(self.start).point
        if self.start is None:
            # A smooth that came out straight must be free to bend in a resample.
            weight = np.einsum("ij,ij->j", self.columns, self.columns)
            limits = [np.log((weight[row > 0] / row[row > 0]).max()) for row in self.penalties]
            self.start = np.minimum(point, limits)
        return profile.fit(point)


def _lag_instruments(spec: Spec, included: Formula) -> tuple[Formula, pd.DataFrame]:
    """W(x) for each linear term, s(W(x)) for each s(x), and W(W(x)) for each W(x)."""
    terms, lagged, squares = [], [], {}
    for term in included.terms:
        if any(e.function == "W" for factor in term for e in factor.walk()):
            continue
        if len(term) == 1 and term[0].function == "s" and "by" not in term[0].keywords:
            options = "".join(f", {key}={value.text}" for key, value in term[0].keywords.items())
            terms.append((Expression.parse(f"s(W({term[0].arguments[0].text}){options})"),))
        elif term and term[0].function not in ("s", "te", "re"):
            lagged.append(term)
    assert spec.lag is not None
    if included.lagged:
        first = Design(Formula(None, [], included.lagged), spec.data, spec.lag.family)
        columns = spec.lag.family.lag(first.matrix())
        fixed = ~first.penalties.any(axis=0)
        squares = {f"W({n})": c for n, c, own in zip(first.names, columns.T, fixed) if own}
        terms += [(Expression.of_column(name),) for name in squares]
    return Formula(None, terms, lagged), spec.data.assign(**squares)


def _first_designs(spec: Spec, first_stage: str | None) -> dict[str, tuple[Design, Array]]:
    endogenous = {column for e in spec.instruments for column in e.columns}
    included, data = exogenous_part(spec.formula, endogenous), spec.data
    excluded = list(spec.instruments.values())
    if first_stage is not None:
        excluded.append(parse(first_stage, response=False))
        if banned := (endogenous | set(spec.response.columns)) & set(excluded[-1].columns):
            raise BayespatialError(f"first_stage= holds {banned.pop()}, which is endogenous.")
        data = used_columns(spec.fitted_rows(), spec.columns + excluded[-1].columns)
        data = complete_rows(data, "raise")
    elif spec.lag:
        lags, data = _lag_instruments(spec, joined(included, *excluded))
        excluded.append(lags)
    if spec.lag and spec.durbin is not spec.lag and spec.has_durbin_terms:
        raise BayespatialError("The control function needs W(x) and the lag on the same weights.")
    weights = spec.lag or spec.durbin
    design = Design(joined(included, *excluded), data, weights.family if weights else None)
    if not strength.excluded_columns(design, spec.design).any():
        raise BayespatialError(
            "The model is not identified: the first stage has no term that the formula leaves "
            'out. Name some, as in first_stage="W(x) + s(W(z))".'
        )
    responses = {f"W({spec.response.label})": spec.lagged_y[:, 0]} if spec.lag else {}
    responses |= {stage.expression.label: stage.regression.response for stage in spec.stages}
    return {name: (design, response) for name, response in responses.items()}


@dataclass
class TwoStep:
    firsts: list[Stage]
    outcome: Stage  # without the controls
    smooth: bool
    start: Array | None = None

    def fit(self, rows: Array | slice = slice(None)) -> tuple[list[PenalisedFit], Stage]:
        fits = [stage.fit(rows) for stage in self.firsts]
        columns, penalties = [self.outcome.columns[rows]], [self.outcome.penalties]
        for stage, fit in zip(self.firsts, fits):
            residual = stage.response[rows] - stage.columns[rows] @ fit.coefficients
            if self.smooth:
                basis = PSpline(residual, CONTROL_FUNCTIONS)
                values = basis.values(residual)[:, 1:]
                columns.append(values - values.mean(axis=0))
                penalties.append(basis.penalty[None, 1:])
            else:
                columns.append(residual[:, None])
                penalties.append(np.zeros((0, 1)))
        response = self.outcome.response[rows]
        return fits, Stage(np.hstack(columns), response, block_diag(*penalties), self.start)


def _resample(steps: TwoStep, seed: int) -> tuple[list[Array], PenalisedFit] | None:
    n = len(steps.outcome.response)
    try:
        fits, second = steps.fit(np.random.default_rng(seed).integers(0, n, n))
        fit = second.fit()
    except BayespatialError:  # a resample can lose a rare category altogether
        return None
    fit.covariance = np.empty(0)
    return [first.coefficients for first in fits], fit


def _values(spec: Spec, fit: PenalisedFit) -> Values:
    size = spec.design.size
    strengths = {"rho": fit.coefficients[size]} if spec.lag else {}
    return values_of(spec, fit, fit.coefficients[:size], **strengths)


def _first_stage_report(
    spec: Spec, designs: dict[str, tuple[Design, Array]], fits: list[PenalisedFit], draws: Array
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each first stage's estimates, and the F of its excluded terms on effective df."""
    rows, strengths = {}, {}
    for k, ((name, (design, response)), fit) in enumerate(zip(designs.items(), fits)):
        for block, where in design:
            if block.is_smooth:
                rows[name, f"edf[{block.label}]"] = (fit.edf[where].sum(), np.nan, np.nan)
            for j in range(where.start, where.stop) if not block.is_smooth else ():
                own = draws[:, k, j] if len(draws) else None
                spread = np.sqrt(fit.covariance[j, j]) if own is None else own.std(ddof=1)
                rows[name, design.names[j]] = (fit.coefficients[j], spread, equal_tail_p(own))
        kept = ~strength.excluded_columns(design, spec.design)
        penalties = design.penalties[:, kept]
        without = Stage(design.matrix()[:, kept], response, penalties[penalties.any(axis=1)]).fit()
        df, rest = max(fit.edf[~kept].sum(), 1.0), spec.n - fit.edf.sum()
        gain = without.sse - fit.sse
        strengths[name] = (gain / df / (fit.sse / rest), df, rest, gain / without.sse)
    table = pd.DataFrame(rows, index=["estimate", "sd", "p_value"]).T
    return table, pd.DataFrame(strengths, index=["F", "df", "df_residual", "partial_r2"]).T


def equal_tail_p(draws: Array | None) -> float:
    return np.nan if draws is None else 2 * min((draws <= 0).mean(), (draws > 0).mean())


def _instrument_check(spec: Spec, design: Design, second: Stage) -> pd.DataFrame:
    """Footnote 14: an instrument should have no effect of its own beside the control function.

    Each enters alone and linearly. Where that is collinear, as the only instrument is, NaN.
    """
    excluded, rows = strength.excluded_columns(design, spec.design), {}
    fixed = second.columns[:, ~second.penalties.any(axis=0)]
    for block, where in design:
        extra = design.matrix()[:, where][:, ~block.penalties.any(axis=0)]
        size = extra.shape[1]
        if not excluded[where.start] or not size:
            continue
        rows[block.label] = (np.nan, size, np.nan)
        if not dependent_columns([np.c_[fixed, extra]]):
            penalties = np.pad(second.penalties, ((0, 0), (0, size)))
            fit = Stage(
                np.c_[second.columns, extra], second.response, penalties, second.start
            ).fit()
            b = fit.coefficients[-size:]
            wald = b @ np.linalg.solve(fit.covariance[-size:, -size:], b)
            rows[block.label] = (wald, size, chi2.sf(wald, size))
    return pd.DataFrame(rows, index=["wald", "df", "p_value"]).T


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
    designs, design = _first_designs(spec, first_stage), spec.design
    firsts = [
        Stage(first.matrix(), response, first.penalties) for first, response in designs.values()
    ]
    penalties = np.pad(design.penalties, ((0, 0), (0, spec.lagged_y.shape[1])))
    outcome = Stage(np.c_[design.matrix(), spec.lagged_y], spec.y, penalties)
    steps = TwoStep(firsts, outcome, control == "smooth")
    fits, second = steps.fit()
    fit = second.fit()
    steps.start, point = second.start, _values(spec, fit)
    results = parallel_map(partial(_resample, steps), spawn_seeds(seed, bootstrap), n_jobs)
    resamples = [result for result in results if result is not None]
    if bootstrap and len(resamples) < max(bootstrap / 2, 2):
        raise BayespatialError(
            f"Only {len(resamples)} of {bootstrap} resamples could be fitted. Merge rare "
            "categories, or pass bootstrap=0."
        )
    first_draws = np.array([coefficients for coefficients, _ in resamples])
    table, strengths = _first_stage_report(spec, designs, fits, first_draws)
    strength.warn_if_weak(strengths)
    first = next(iter(designs.values()))[0]
    excluded = strength.excluded_columns(first, design)
    names = [block.label for block, where in first if excluded[where.start]]
    control_edf = fit.edf[outcome.columns.shape[1] :].reshape(len(designs), -1).sum(axis=1)
    details = {
        # The second stage conditions on Wy, so it has a sum of squares but no likelihood of y.
        **{k: v for k, v in criteria(fit, spec.n).items() if k in ("edf", "sse") or "paper" in k},
        "instruments": names,
        "first_stage": table,
        "strength": strengths,
        "instrument_check": _instrument_check(spec, first, second),
        "control_edf": dict(zip(designs, control_edf.tolist())),
    }
    facts = {"instruments": ", ".join(names), "first stage": strength.describe_strength(strengths)}
    if not bootstrap:
        facts["standard errors"] = "too small: they ignore the first stage (bootstrap=0)"
        where = np.r_[[design.size] * bool(spec.lag), : design.size].astype(int)
        total = sum(value.size for value in point.values())
        slots = np.r_[[0] * bool(spec.lag), total - design.size : total].astype(int)
        covariance = np.zeros((total, total))
        covariance[np.ix_(slots, slots)] = fit.covariance[np.ix_(where, where)]
        covariance[int(bool(spec.lag)), int(bool(spec.lag))] = fit.variance / (2 * spec.n)
        solution = normal_solution(spec, point, covariance, facts=facts, details=details)
        assert solution.sd is not None
        solution.sd |= {name: np.nan * point[name] for name in ("edf", "tau") if name in point}
        return solution
    facts["standard errors"] = f"pairs bootstrap, {len(resamples)} of {bootstrap} resamples"
    each = [_values(spec, own) for _, own in resamples]
    draws = {name: np.concatenate([values[name] for values in each]) for name in point}
    return Solution(point, admissible(spec, point, draws), None, facts, details)
