"""The terms of a control function's first stage, and the table of its estimates."""

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, listing
from bayespatial.equation.endogenous import exogenous_part, joined
from bayespatial.equation.rows import complete_rows, used_columns
from bayespatial.equation.spec import Spec
from bayespatial.reference.profile import PenalisedFit
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression
from bayespatial.terms.formula import Formula, Term, parse
from bayespatial.terms.functions import SMOOTHS
from bayespatial.terms.rank import dependent_columns


def _lag_instruments(spec: Spec, exogenous: Formula) -> tuple[Formula, pd.DataFrame]:
    """W(x) for each linear term, s(W(x)) for each s(x), and W(W(x)) for each W(x)."""
    assert spec.lag is not None
    terms: list[Term] = []
    lagged: list[Term] = []
    for term in exogenous.terms:
        if not term or any(e.function == "W" for factor in term for e in factor.walk()):
            continue
        call = term[0]
        if call.function == "s" and "by" not in call.keywords:
            options = "".join(f", {key}={value.text}" for key, value in call.keywords.items())
            terms.append((Expression.parse(f"s(W({call.arguments[0].text}){options})"),))
        elif call.function not in SMOOTHS:
            lagged.append(term)
    twice = {}
    if exogenous.lagged:
        once = Design(Formula(None, [], exogenous.lagged), spec.data, spec.lag.family)
        columns, fixed = spec.lag.family.lag(once.matrix()), ~once.penalties.any(axis=0)
        twice = {f"W({once.names[j]})": columns[:, j] for j in np.flatnonzero(fixed)}
        terms += [(Expression.of_column(name),) for name in twice]
    return Formula(None, terms, _new_lags(spec, exogenous, lagged)), spec.data.assign(**twice)


def _new_lags(spec: Spec, exogenous: Formula, lagged: list[Term]) -> list[Term]:
    """Without those that add nothing, as W(region) does when no link crosses a border."""
    assert spec.lag is not None
    own = Design(exogenous, spec.data, spec.lag.family)
    columns, kept = own.matrix()[:, ~own.penalties.any(axis=0)], []
    for term in lagged:
        inner = Design(Formula(None, [(), term], []), spec.data).matrix()[:, 1:]
        wider = np.c_[columns, spec.lag.family.lag(inner)]
        if not dependent_columns([wider]):
            columns = wider
            kept.append(term)
    return kept


def first_design(spec: Spec, first_stage: str | None) -> Design:
    """The exogenous terms, the named instruments, and `first_stage` or else the spatial lags."""
    if spec.lag and spec.durbin is not spec.lag and spec.has_durbin_terms:
        raise BayespatialError("The control function needs W(x) and the lag on the same weights.")
    endogenous = {column for e in spec.instruments for column in e.columns}
    included = exogenous_part(spec.formula, endogenous, spec.varying)
    exogenous, data = joined(included, *spec.instruments.values()), spec.data
    if first_stage is not None:
        chosen = parse(first_stage, response=False)
        if banned := (endogenous | set(spec.response.columns)) & set(chosen.columns):
            raise BayespatialError(
                f"first_stage= holds {listing(sorted(banned))}, which is endogenous. Remove it."
            )
        data = complete_rows(
            used_columns(spec.fitted_rows(), spec.columns + chosen.columns), "raise"
        )
        exogenous = joined(exogenous, chosen)
    elif spec.lag:
        lags, data = _lag_instruments(spec, exogenous)
        exogenous = joined(exogenous, lags)
    weights = spec.lag or spec.durbin
    return Design(exogenous, data, weights.family if weights else None)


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
        else:
            rows.update(zip(block.names, zip(fit.coefficients[where], sd[where], p_value[where])))
    return pd.DataFrame(rows, index=["estimate", "sd", "p_value"]).T
