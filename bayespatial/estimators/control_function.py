"""The two-step control function estimator (Basile et al., section 3.3).

Each endogenous regressor, Wy among them, is regressed on the exogenous terms and the instruments.
The outcome is then regressed on its terms, Wy, and a smooth of each first-stage residual.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import scipy.sparse as sp
from scipy.linalg import block_diag
from scipy.special import chdtrc

from bayespatial.base import limits
from bayespatial.base.arrays import Array, Values
from bayespatial.base.checks import check_choice
from bayespatial.base.draws import joined_draws
from bayespatial.base.encoding import State
from bayespatial.base.errors import BayespatialError, listing, warn
from bayespatial.base.parallel import parallel_map, spawn_seeds
from bayespatial.equation import row_sums
from bayespatial.equation.endogenous import (
    as_instruments,
    check_order,
    excluded_columns,
    exogenous_part,
    joined,
)
from bayespatial.equation.spec import Spec
from bayespatial.estimators import strength
from bayespatial.estimators.error_options import ErrorOptions
from bayespatial.estimators.likelihood import values_of
from bayespatial.estimators.profile import PenalisedFit, criteria
from bayespatial.estimators.solution import Solution, admissible, flatten, normal_solution
from bayespatial.estimators.stage import Stage
from bayespatial.estimators.standard_errors import Errors, is_nested
from bayespatial.gaussian.covariance import homoskedastic, wald
from bayespatial.gaussian.stack import Stack
from bayespatial.terms.bases import PSpline
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression
from bayespatial.terms.formula import Formula, Term, parse
from bayespatial.terms.functions import SMOOTHS
from bayespatial.terms.projection import Projection, indicators
from bayespatial.terms.rank import dependent_columns

CONTROL_FUNCTIONS = 10
SMALL_GROUP = 20  # below this mean size, repeated rows would distort what fe() leaves of a group


def _lag_instruments(spec: Spec, exogenous: Formula) -> tuple[Formula, pd.DataFrame]:
    """W(x) for each linear term, s(W(x)) for each s(x), and W(W(x)) for each W(x)."""
    assert spec.lag.weights is not None
    sums = spec.lag.weights.matrices.row_sums
    is_centred = spec.options.get("controls") and row_sums.are_unequal(sums)
    terms: list[Term] = []
    lagged: list[Term] = []
    for term in exogenous.terms:
        if not term or any(e.function == "W" for factor in term for e in factor.walk()):
            continue
        call = term[0]
        if call.function == "s" and "by" not in call.keywords:
            options = "".join(f", {key}={value.text}" for key, value in call.keywords.items())
            inner = f"center({call.arguments[0].text})" if is_centred else call.arguments[0].text
            terms.append((Expression.parse(f"s(W({inner}){options})"),))
        elif call.function not in (*SMOOTHS, "fe"):
            lagged.append(term)
    twice = {}
    if exogenous.lagged:
        once = Design.of(Formula(None, [], exogenous.lagged), spec.data, spec.lag.weights.matrices)
        once = row_sums.centred(once) if is_centred else once
        columns, fixed = spec.lag.weights.matrices.lag(once.matrix()), once.unpenalised
        twice = {f"W({once.names[j]})": columns[:, j] for j in np.flatnonzero(fixed)}
        terms += [(Expression.of_column(name),) for name in twice]
    is_within = spec.options.get("controls") and spec.design.absorbed and not spec.design.has_lags
    new = _new_lags(spec, exogenous, lagged, bool(is_within))
    if not is_within:
        return Formula(None, terms, list(new)), spec.data.assign(**twice)
    within = {name: column for columns in new.values() for name, column in columns.items()}
    terms += [(Expression.of_column(name),) for name in within]
    return Formula(None, terms, []), spec.data.assign(**twice, **within)


def _new_lags(
    spec: Spec, exogenous: Formula, lagged: list[Term], is_within: bool
) -> dict[Term, dict[str, Array]]:
    """Without those that add nothing, as W(region) does when no link crosses a border.

    As in 2SLS, the lags may be of what fe() leaves, so that its levels do not return through them.
    """
    assert spec.lag.weights is not None
    design = Design.of(exogenous, spec.data, spec.lag.weights.matrices, absorbing=True)
    columns, kept = design.matrix()[:, design.unpenalised], {}
    for term in lagged:
        inner = Design.of(Formula(None, [(), term], []), spec.data)
        values = inner.matrix()[:, 1:]
        lags = spec.lag.weights.matrices.lag(design.within(values) if is_within else values)
        names = [f"W({name})" for name in inner.names[1:]]
        is_held = is_within and term in exogenous.lagged
        if not (is_held or dependent_columns([design.within(np.c_[columns, lags])])):
            columns, kept[term] = np.c_[columns, lags], dict(zip(names, lags.T))
    return kept


def first_design(spec: Spec, first_stage: str | None) -> Design:
    """The exogenous terms, the named instruments, and `first_stage` or else the spatial lags."""
    if spec.lag.weights and spec.durbin is not spec.lag.weights and spec.design.has_lags:
        raise BayespatialError("The control function needs W(x) and the lag on the same weights.")
    endogenous = spec.endogenous_columns
    included = exogenous_part(spec.formula, endogenous, spec.varying)
    exogenous, data = joined(included, *spec.instruments.values()), spec.data
    if first_stage is not None:
        chosen = as_instruments(parse(first_stage, response=False))
        if banned := (endogenous | set(spec.response.columns)) & set(chosen.columns):
            raise BayespatialError(
                f"first_stage= holds {listing(sorted(banned))}, which is endogenous. Remove it."
            )
        data = spec.columns_for(chosen)
        exogenous = joined(exogenous, chosen)
    elif spec.lag.weights:
        lags, data = _lag_instruments(spec, exogenous)
        exogenous = joined(exogenous, lags)
    weights = spec.lag.weights or spec.durbin
    design = Design.of(
        exogenous,
        data,
        weights.matrices if weights else None,
        absorbing=True,
        sizes=spec.design.sizes,
    )
    return row_sums.shared(design, spec.design)


def first_stage_estimates(design: Design, fit: PenalisedFit, draws: Array) -> pd.DataFrame:
    """Linear coefficients, with bootstrap p-values if there are draws, and each smooth's edf."""
    sd, p_value = np.sqrt(fit.covariance.diagonal()), np.full(design.size, np.nan)
    if len(draws):
        above = (draws > 0).mean(axis=0)
        sd, p_value = draws.std(axis=0, ddof=1), 2 * np.minimum(above, 1 - above)
    rows = {}
    for block, where in design:
        if block.is_smooth:
            rows[f"edf[{block.label}]"] = (fit.edf[where].sum(), np.nan, np.nan)
        elif not block.is_added:
            rows.update(zip(block.names, zip(fit.coefficients[where], sd[where], p_value[where])))
    return pd.DataFrame(rows, index=["estimate", "sd", "p_value"]).T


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
    errors: Errors
    start: Array | None = None

    @property
    def clusters(self) -> Array | None:
        """Each row's group, where whole groups are resampled."""
        if self.errors.groupings:
            return self.errors.codes
        groups = self.outcome.absorbed
        is_small = groups and groups.n < SMALL_GROUP * len(groups.first)
        return groups.codes[groups.largest] if groups and is_small else None

    def resampled(self, rng: np.random.Generator) -> "TwoStep":
        n, groups, clusters = len(self.outcome.response), self.outcome.absorbed, self.clusters
        if clusters is None:
            rows = rng.integers(0, n, n)
        else:
            members = sp.csr_array(indicators(clusters, size := clusters.max() + 1).T)
            copies, rows = members[rng.integers(0, size, size)].nonzero()
        if groups:
            codes = [
                copies * n + old[rows]
                if clusters is not None and is_nested(old, clusters)
                else old[rows]
                for old in groups.codes
            ]
            groups = Projection(
                [np.unique(new, return_inverse=True)[1] for new in codes],
                [None if values is None else values[rows] for values in groups.slopes],
            )
        firsts = [stage.resampled(rows, groups) for stage in self.firsts]
        return replace(self, firsts=firsts, outcome=self.outcome.resampled(rows, groups))

    def fit(self) -> tuple[Fits, Stage]:
        """Both stages' fits, and the second stage with its controls."""
        fits = [stage.fit() for stage in self.firsts]
        outcome = self.outcome
        columns, penalties = [outcome.columns], [outcome.penalties]
        for stage, fit in zip(self.firsts, fits):
            residual = stage.residuals(fit.coefficients)
            if self.smooth:
                basis = PSpline(residual, CONTROL_FUNCTIONS)
                values = basis.values(residual)[:, 1:]
                columns.append(values - values.mean(axis=0))
                penalties.append(basis.penalty[None, 1:])
            else:
                columns.append(residual[:, None])
                penalties.append(np.zeros((0, 1)))
        stage = replace(
            outcome, columns=np.hstack(columns), penalties=block_diag(*penalties), start=self.start
        )
        second = stage.fit()
        structural = outcome.residuals(second.coefficients[: outcome.columns.shape[1]])
        return Fits(fits, second, structural @ structural / second.sse), stage


def _values(spec: Spec, fits: Fits) -> Values:
    """sigma is that of the structural error, as in 2SLS, since predictions do without controls."""
    size, coefficients = spec.design.size, fits.second.coefficients
    lag = {"rho": coefficients[size]} if spec.lag.weights else {}
    values = values_of(spec, fits.second, coefficients[:size], **lag)
    return values | {"sigma": values["sigma"] * np.sqrt(fits.inflation)}


def _resample(steps: TwoStep, seed: int) -> Fits | None:
    try:
        fits, _ = steps.resampled(np.random.default_rng(seed)).fit()
    except BayespatialError:  # a resample can lose a rare category altogether
        return None
    for fit in (*fits.firsts, fits.second):
        fit.covariance = np.empty(0)
    return fits


def _bootstrap(steps: TwoStep, number: int, seed: int | None, n_jobs: int | None) -> list[Fits]:
    results = parallel_map(
        partial(_resample, steps), spawn_seeds(seed, number), n_jobs, "Bootstrap"
    )
    resamples = [result for result in results if result is not None]
    advice = "Merge rare categories, or pass bootstrap=0."
    fact = f"Only {len(resamples)} of {number} resamples could be fitted. {advice}"
    if len(resamples) < max(number / 2, 2):
        raise BayespatialError(fact)
    if len(resamples) < 0.95 * number:
        warn(fact)
    return resamples


def _covariances(
    steps: TwoStep, stage: Stage, fit: PenalisedFit, fits: Fits, which: Array
) -> tuple[Array, Array]:
    """Of some of a second stage's coefficients, from the structural errors.

    Those hold the first stages' part, so that for lines this is the covariance of 2SLS.
    """
    variance, outcome = fits.second.variance * fits.inflation, steps.outcome
    textbook = fit.covariance[np.ix_(which, which)] * variance / fit.variance
    if not steps.errors.is_robust:
        return textbook, textbook
    size, influence = outcome.columns.shape[1], stage.influence(fit)
    structural = outcome.residuals(fits.second.coefficients[:size])
    basis = strength.span(influence[:size][~outcome.penalties.any(axis=0)].T)
    usual, calibrated = steps.errors.covariances(influence[which], structural, basis)
    of_penalties = (textbook - homoskedastic(influence[which], variance)) * stage.penalties.any()
    return usual + of_penalties, calibrated + of_penalties


def _instrument_check(
    first: Design, excluded: Array, steps: TwoStep, second: Stage, fits: Fits
) -> pd.DataFrame:
    """Footnote 14: an instrument should have no effect of its own beside the control function.

    Each enters alone and linearly; where that is collinear, as the only instrument is, NaN. The
    variance is that of the structural error, without which the test rejects far too often.
    """
    rows, linear = {}, excluded & first.unpenalised
    for block, where in first:
        extra = first.matrix()[:, where][:, linear[where]]
        if not (size := extra.shape[1]):
            continue
        rows[block.label] = (np.nan, size, np.nan)
        is_collinear = dependent_columns([second.within(np.c_[second.fixed_columns(), extra])])
        if not is_collinear and size < steps.errors.n_clusters - 1:
            penalties = np.pad(second.penalties, ((0, 0), (0, size)))
            wider = replace(second, columns=np.c_[second.columns, extra], penalties=penalties)
            covariance = _covariances(steps, wider, fit := wider.fit(), fits, np.arange(-size, 0))[
                1
            ]
            statistic = float(wald(fit.coefficients[-size:], covariance))
            rows[block.label] = (statistic, size, chdtrc(size, statistic))
    return pd.DataFrame(rows, index=["wald", "df", "p_value"]).T


def _asymptotic(
    spec: Spec, steps: TwoStep, second: Stage, fits: Fits, facts: dict[str, str], details: State
) -> Solution:
    point, size, lags = _values(spec, fits), spec.design.size, len(spec.lag.factors)
    total = len(flatten(point))
    source, target = np.r_[size : size + lags, :size], np.r_[:lags, total - size : total]
    usual, calibrated = both = np.zeros((2, total, total))
    both[:, target[:, None], target] = _covariances(steps, second, fits.second, fits, source)
    both[:, lags, lags] = point["sigma"][0] ** 2 / (2 * (spec.n - spec.design.absorbed_rank))
    solution = normal_solution(spec, point, usual, facts, details, calibrated)
    assert solution.sd and solution.calibrated_sd
    unknown: Values = {name: np.nan * point[name] for name in ("edf", "tau") if name in point}
    solution.sd |= unknown
    solution.calibrated_sd |= unknown
    return solution


def estimate(
    spec: Spec,
    stack: Stack,
    options: ErrorOptions,
    first_stage: str | None = None,
    control: str = "smooth",
    bootstrap: int = 200,
    seed: int | None = 0,
    n_jobs: int | None = None,
) -> Solution:
    """`first_stage` names the excluded terms; `control="linear"` enters residuals linearly."""
    check_choice("control", control, ["smooth", "linear"])
    first, design = first_design(spec, first_stage), spec.design
    limits.check_repetitions("bootstrap", bootstrap, 200 + 4 * (first.size + design.size), 0)
    errors = options.of(spec)
    if bootstrap:
        options.check_one_way(
            errors, "The bootstrap of 'control_function'", ", or pass bootstrap=0"
        )
    names = [f"W({spec.response.label})"] * len(spec.lag.factors)
    names += [stage.expression.label for stage in spec.stages]
    endogenous = np.column_stack([spec.lagged_y, *(s.regression.response for s in spec.stages)])
    excluded = excluded_columns(first, design)
    check_order(names, excluded)
    penalties = np.pad(design.penalties, ((0, 0), (0, spec.lagged_y.shape[1])))
    outcome = Stage(np.c_[design.matrix(), spec.lagged_y], spec.y, penalties, design.projection)
    firsts = [Stage(first.matrix(), x, first.penalties, design.projection) for x in endogenous.T]
    steps = TwoStep(firsts, outcome, control == "smooth", errors)
    fits, second = steps.fit()
    steps.start = second.start
    first_f = strength.penalised_table(endogenous, first, excluded, names, errors, fits.firsts)
    strength.warn_if_weak(first_f)
    resamples = _bootstrap(steps, bootstrap, seed, n_jobs) if bootstrap else []
    again = [np.array([r.firsts[k].coefficients for r in resamples]) for k in range(len(names))]
    wider = np.sqrt(errors.widening)
    if resamples:
        again = [f.coefficients + wider * (b - f.coefficients) for f, b in zip(fits.firsts, again)]
    tables = dict(zip(names, map(partial(first_stage_estimates, first), fits.firsts, again)))
    instruments = [block.label for block, where in first if excluded[where].any()]
    control_edf = fits.second.edf[outcome.columns.shape[1] :].reshape(len(names), -1).sum(axis=1)
    # The second stage conditions on Wy, so it has a sum of squares but no likelihood of y.
    measures = criteria(fits.second, spec.n, design.absorbed_rank)
    details = {
        **{name: measures[name] for name in ("edf", "sse", "aic_paper", "bic_paper")},
        "instruments": instruments,
        "first_stage": pd.concat(tables),
        "strength": first_f,
        "instrument_check": _instrument_check(first, excluded, steps, second, fits),
        "control_edf": dict(zip(names, control_edf.tolist())),
    }
    kind = "pairs bootstrap" if steps.clusters is None else "bootstrap of whole groups"
    facts = {
        "instruments": ", ".join(instruments),
        "first stage": strength.describe_strength(first_f),
        "standard errors": f"{kind}, {len(resamples)} of {bootstrap} resamples",
        "intervals": (errors.at_least_whites() if bootstrap else errors).description,
    }
    if not bootstrap:
        facts["standard errors"] = "asymptotic (bootstrap=0)"
        return _asymptotic(spec, steps, second, fits, facts, details)
    point, draws = _values(spec, fits), joined_draws([_values(spec, r) for r in resamples])
    for name in point.keys() & {"rho", "coefficients"} if errors.groupings else ():
        draws[name] = point[name] + wider * (draws[name] - point[name])
    return Solution(point, admissible(spec, point, draws), None, facts, details)
