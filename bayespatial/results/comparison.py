"""Comparing fits of the same data: leave-one-out, evidence and likelihood ratios."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import chdtrc, softmax

from bayespatial.base.arrays import Array
from bayespatial.base.errors import (
    BayespatialError,
    ConvergenceWarning,
    IdentificationWarning,
    count,
    listing,
    warn,
)
from bayespatial.base.foreign import ELPDData
from bayespatial.base.notices import for_each, quoted, silenced
from bayespatial.equation.clusters import TEXTBOOK
from bayespatial.equation.spec import Spec
from bayespatial.estimators.strength import beyond, span
from bayespatial.results.estimate import Estimate
from bayespatial.results.posterior import Posterior
from bayespatial.results.probabilities import (
    controls_beyond,
    inflations,
    robust_evidence,
    same_links,
)
from bayespatial.results.result import Result, Sampled
from bayespatial.tables.ids import positions


def check_fits(fits: Mapping[str, Result], least: int) -> None:
    if not isinstance(fits, Mapping) or len(fits) < least:
        raise BayespatialError(
            f'Give {least} or more fits by name, as in {{"a": fit, "b": other}}.'
        )
    for name, fit in fits.items():
        if not isinstance(fit, Result):
            raise BayespatialError(f"{name!r} is not a fit. Call sample() or estimate() first.")


def common_order(fits: Mapping[str, Result]) -> dict[str, Array]:
    """For each fit, where the first fit's rows stand. All must hold the same observations."""
    first_name, first = next((name, fit.spec.responses()) for name, fit in fits.items())
    orders = {}
    for name, fit in fits.items():
        other, pair = fit.spec.responses(), f"{first_name!r} and {name!r}"
        same = other.index.equals(first.index)
        unique = other.index.is_unique and first.index.is_unique
        order = np.arange(len(other)) if same or not unique else positions(first.index, other.index)
        if len(other) != len(first) or (order < 0).any() or not (same or unique):
            apart = first.index.symmetric_difference(other.index, sort=False)
            raise BayespatialError(
                f"{pair} were fitted to different rows ({count(len(first), 'row')} and "
                f"{len(other):,}; ids {listing(apart)}). Fit both to the same rows."
            )
        other = other[first.columns] if set(other.columns) == set(first.columns) else other
        values, scale = other.to_numpy()[order], 1e-9 * first.std().max()
        if values.shape != first.shape or not np.allclose(values, first, rtol=1e-9, atol=scale):
            raise BayespatialError(
                f"{pair} have different responses ({listing(first.columns)} and "
                f"{listing(other.columns)}), so their densities cannot be compared."
            )
        orders[name] = order
    return orders


def _in_order(loo: ELPDData, order: Array, like: ELPDData) -> ELPDData:
    """The same ELPDData with its pointwise values in another fit's order."""
    from bayespatial.base import compat

    if (order == np.arange(len(order))).all() and loo.elpd_i.coords.equals(like.elpd_i.coords):
        return loo
    elpd_i, k = (like.elpd_i.copy(data=np.asarray(v)[order]) for v in (loo.elpd_i, loo.pareto_k))
    return compat.with_pointwise(loo, elpd_i, k)


def _absorbed(spec: Spec) -> list[str]:
    return spec.design.absorbed.labels if spec.design.absorbed else []


def also_in_evidence(fit: Result) -> frozenset[str]:
    """The regressors that the evidence covers, and the groups within which it does."""
    if not isinstance(fit.spec, Spec) or not fit.spec.stages:
        return frozenset()
    return frozenset([*(stage.expression.label for stage in fit.spec.stages), *_absorbed(fit.spec)])


def _check_measures(fits: Mapping[str, Result], orders: Mapping[str, Array]) -> None:
    """A probability and a density are in different units."""
    masses = {
        name: fit.spec.family.is_discrete(fit.spec.y)[orders[name]]
        if isinstance(fit.spec, Spec)
        else np.zeros(len(orders[name]), dtype=bool)
        for name, fit in fits.items()
    }
    first, *others = masses
    for name in (name for name in others if (masses[name] != masses[first]).any()):
        raise BayespatialError(
            f"Where one of {first!r} and {name!r} gives an outcome a probability, the other gives "
            "it a density, so they cannot be compared. Use one family, with the same limits, or "
            "look at each one's predictive_check()."
        )


def _by_criteria(fits: Mapping[str, Estimate]) -> pd.DataFrame:
    if lacking := [name for name, fit in fits.items() if fit.aic is None]:
        raise BayespatialError(
            f'{quoted(lacking)} has no likelihood. Compare estimates by "ols", "ml" or "reml".'
        )
    _check_adjusted_alike(fits, "their criteria cannot be compared")
    if len({fit.method for fit in fits.values() if fit.spec.main.tau}) > 1:
        raise BayespatialError(
            '"ml" integrates random effects out and "reml" counts their degrees of freedom, so '
            "their criteria cannot be compared. Use one method."
        )
    columns = ["loglik", "n_parameters", "aic", "bic"]
    table = pd.DataFrame([fit.details for fit in fits.values()], list(fits), columns)
    for name in ("aic", "bic"):
        table[f"{name}_diff"] = table[name] - table[name].min()
        table[f"{name}_weight"] = softmax(-table[name].to_numpy() / 2)
    return table.sort_values("aic", kind="stable")


def _check_adjusted_alike(fits: Mapping[str, Estimate], consequence: str) -> None:
    sizes = {fit.details.get("n_effective", fit.spec.n) for fit in fits.values()}
    if len(sizes) > 1 or any(fit.details.get("adjust") for fit in fits.values()):
        raise BayespatialError(
            f"These likelihoods are adjusted for different columns, so {consequence}. "
            "Give both models the same fe() terms and leave adjust= out, or pass adjust=False."
        )


def compare(fits: Mapping[str, Result]) -> pd.DataFrame:
    """Rank posteriors by leave-one-out, with stacking weights and the evidence beside it.

    Estimates by least squares, ML or REML are ranked by AIC instead, with BIC beside it.

    Parameters
    ----------
    fits
        Two or more by name, of the same rows and response: all posteriors, or all estimates.

    Returns
    -------
    pandas.DataFrame
        One row a fit, the best first. Posteriors get elpd_loo, its gap to the best as elpd_diff,
        the standard errors of both, p_loo, the stacking weight, a warning of high Pareto k,
        log_evidence with its Monte Carlo error, and probability.

        - `probability` is each model's posterior probability, given that one of them is true and
          that all are equally likely beforehand. Unlike LOO it depends on the width of the priors.
          With robust fits it is corrected to agree with their intervals, and log_evidence is not.
          It and the evidence are NaN if the fits treat different regressors as endogenous, or have
          a latent z.
        - Estimates get loglik, n_parameters, aic and bic, and each criterion's gap to the best and
          its weight.

    Examples
    --------
    >>> plain = bsp.Model(formula, houses).sample(seed=1)
    >>> bsp.compare({"no lag": plain, "lag": fit})[["probability"]].round(2)
            probability
    lag             1.0
    no lag          0.0
    """
    from bayespatial.base import compat

    check_fits(fits, 2)
    estimates = {name: fit for name, fit in fits.items() if isinstance(fit, Estimate)}
    if len(estimates) == len(fits):
        common_order(fits)
        return _by_criteria(estimates)
    for name, fit in fits.items():
        if not isinstance(fit, Sampled):
            raise BayespatialError(
                f"{name!r} is a reference estimate, which has no leave-one-out. Compare "
                "posteriors with posteriors, or estimates with estimates by their aic and bic."
            )
    orders = common_order(fits)
    _check_measures(fits, orders)
    sampled = {name: fit for name, fit in fits.items() if isinstance(fit, Sampled)}
    loos = for_each(sampled, Sampled.loo, always_named=True)
    first = next(iter(loos.values()))
    aligned = {n: _in_order(loo, orders[n], first) for n, loo in loos.items()}
    table = compat.stacked_comparison(aligned)
    table["warning"] = pd.Series({name: bool(loo.warning) for name, loo in loos.items()})
    # With instruments the evidence is that of the endogenous regressors too.
    same_data = len({also_in_evidence(fit) for fit in fits.values()}) == 1
    for column in ("log_evidence", "log_evidence_se"):
        values = {name: getattr(fit, column, np.nan) for name, fit in fits.items()}
        table[column] = pd.Series(values, dtype=float) if same_data else np.nan
    evidence = table["log_evidence"][list(fits)]
    posteriors = [fit for fit in fits.values() if isinstance(fit, Posterior)]
    if len(posteriors) == len(fits) and evidence.notna().all():
        evidence = robust_evidence(posteriors)
    table["probability"] = pd.Series(softmax(np.asarray(evidence)), list(fits))
    if improper := [name for name, fit in fits.items() if not getattr(fit, "_is_proper", True)]:
        warn(
            f"{quoted(improper)} has an improper prior, and so no evidence and no probability.",
            IdentificationWarning,
        )
    if failed := [repr(name) for name, fit in fits.items() if not getattr(fit, "converged", True)]:
        warn(
            f"{listing(failed)} did not converge, so this comparison is unsafe.", ConvergenceWarning
        )
    return table


def _not_nested(small: Spec, large: Spec, order: Array) -> str | None:
    """What the restricted model has and the full one lacks. A Durbin model nests spatial errors."""
    lag, error = small.lag.weights, small.filter.weights
    if lag and not same_links(lag, large.lag.weights, order):
        return "its lag"
    durbin = large.lag.weights if large.design.has_lags and not lag else None
    if error and not any(same_links(error, d, order) for d in (large.filter.weights, durbin)):
        return "its spatial errors"
    held = {factor.name for factor in large.filter.factors}
    if in_time := [f.name for f in small.filter.factors if not f.weights and f.name not in held]:
        return listing(in_time)
    if lacking_groups := [label for label in _absorbed(small) if label not in _absorbed(large)]:
        return listing(lacking_groups)
    fixed = np.flatnonzero(small.design.unpenalised)
    columns = small.design.unpenalised_columns()[np.argsort(order)]
    basis = span(large.design.within(large.design.ungrouped.matrix()))
    has_constant = not large.design.lacks(np.ones((large.n, 1)))[0]
    columns = columns - has_constant * np.where(np.ptp(columns, axis=0), columns.mean(axis=0), 0)
    outside = np.linalg.norm(beyond(basis, large.design.within(columns)), axis=0)
    lacking = fixed[outside > 1e-6 * np.linalg.norm(columns, axis=0)]
    return listing(small.design.names[j] for j in lacking) or None


def _added_inflations(restricted: Estimate, full: Estimate, order: Array) -> Array:
    """Of the variances of what the full model adds, over the textbook's."""
    if full._solution.facts.get("intervals", TEXTBOOK) == TEXTBOOK:
        return np.zeros(0)
    small, large = restricted.spec, full.spec
    held = {factor.name for factor in small.autoregressions}
    added = [factor.name for factor in large.autoregressions if factor.name not in held]
    if small.filter.weights and not large.filter.weights:  # rho takes the place of lambda
        added.remove("rho")
    is_new = ~np.isin(large.design.names, small.design.names) & ~large.design.grouped
    for block, where in large.design:
        is_new[where] &= not block.is_added
    is_new[controls_beyond(small, large, order)] = True
    if not (added or is_new.any()):
        return np.zeros(0)
    options = {} if full.method == "ols" else {"adjust": full.details.get("adjust")}
    with silenced():
        textbook = full.model.estimate(full.method, robust=False, progressbar=False, **options)
    draws = (fit._solution.draws for fit in (textbook, full))
    return inflations(
        *(np.column_stack([*map(d.get, added), d["coefficients"][:, is_new]]) for d in draws)
    )


def likelihood_ratio(restricted: Estimate, full: Estimate) -> pd.Series:
    """Test an estimate against one that nests it, on the difference in effective df.

    If the full estimate is robust, so is the p-value: the statistic is scaled by how far the added
    parameters' variances exceed the textbook's (Rao and Scott 1984).
    A control that only the full model has is tested too, and counts in the df.
    With smooths the chi-squared distribution is an approximation.

    Parameters
    ----------
    restricted, full
        Estimates by "ols", "ml" or "reml", of the same rows and response.

    Returns
    -------
    pandas.Series
        statistic, df, p_value and sse_difference. The last is what Basile et al. call the deviance
        in their Table 2. The statistic is the plain ratio, before any scaling.

    Examples
    --------
    >>> plain = bsp.Model(formula, houses).estimate("ols")
    >>> bsp.likelihood_ratio(plain, ml).round(2)
    statistic         52.89
    df                 1.00
    p_value            0.00
    sse_difference     3.35
    dtype: float64
    """
    fits = {"restricted": restricted, "full": full}
    check_fits(fits, 2)
    if any(fit.method not in ("ols", "ml", "reml") or fit.loglik is None for fit in fits.values()):
        raise BayespatialError('A likelihood ratio needs two estimates by "ml" or "reml".')
    order = common_order(fits)["full"]
    if lacking := _not_nested(restricted.spec, full.spec, order):
        raise BayespatialError(
            f"The full model does not nest the restricted one: it lacks {lacking}. Give the "
            "restricted model first, or compare the two by aic and bic."
        )
    _check_adjusted_alike(fits, "their ratio is no test")
    statistic = 2 * (full.loglik - restricted.loglik)
    df = full.n_parameters - restricted.n_parameters
    if full.spec.main.tau is None and df < 0.5:
        raise BayespatialError(
            "The full model has no more parameters than the restricted, so there is nothing to "
            "test. Give the restricted model first."
        )
    # A smooth that came out straight adds no parameter, and is no evidence against the line.
    ratios, least = _added_inflations(restricted, full, order), max(df, 1.0)
    # Two moments of a weighted sum of chi-squares. A coefficient that is shrunk away adds nothing.
    mean, square = (max(least + (ratios**power - 1).sum(), least / 100) for power in (1, 2))
    p_value = float(chdtrc(mean**2 / square, max(statistic, 0.0) * mean / square))
    test = {"statistic": statistic, "df": df, "p_value": p_value}
    return pd.Series(test | {"sse_difference": restricted.sse - full.sse})
