"""Tests of a model against one that nests it."""

from typing import Any, cast

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from bayespatial.base.arithmetic import numerical_work
from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, IdentificationWarning, listing, warn
from bayespatial.base.notices import silenced
from bayespatial.equation.clusters import TEXTBOOK
from bayespatial.equation.spec import Spec
from bayespatial.estimators.registry import Method
from bayespatial.estimators.standard_errors import is_nested
from bayespatial.estimators.strength import beyond, span
from bayespatial.operators.dependence.base import Dependence
from bayespatial.results.comparability import (
    check_comparable,
    check_fits,
    counted_effects,
    of_adjustments,
    row_order,
)
from bayespatial.results.effects_score import effects_score
from bayespatial.results.estimate import Estimate
from bayespatial.results.fit import Fit
from bayespatial.results.groupings import groupings_of, unabsorbed
from bayespatial.results.probabilities import controls_beyond, fitted_order, inflations, same_links

_LIKELIHOODS = ("ols", "ml", "reml")


def _not_nested(small: Spec, large: Spec, order: Array) -> str | None:
    """What the restricted model has and the full one lacks. A Durbin model nests spatial errors."""
    lag, error = small.lag.weights, small.filter.weights
    fitted = fitted_order(small, large)

    def is_held(ours: Dependence, theirs: Dependence | None) -> bool:
        if theirs and theirs.form != ours.form:
            return False
        # Over different unseen rows, the same weights give different matrices.
        return theirs is not None if fitted is None else same_links(ours, theirs, fitted)

    if lag and not is_held(lag, large.lag.weights):
        return "its lag"
    durbin = large.lag.weights if large.design.has_lags and not lag else None
    if error and not any(is_held(error, d) for d in (large.filter.weights, durbin)):
        return "its spatial errors"
    held = {factor.name for factor in large.filter.factors}
    if in_time := [f.name for f in small.filter.factors if not f.weights and f.name not in held]:
        return listing(in_time)
    if lacking_groups := unabsorbed(small, large, np.argsort(order), by_columns=True):
        return listing(lacking_groups)
    inner, outer = small.seen_design, large.seen_design
    fixed, columns = (
        np.flatnonzero(inner.unpenalised),
        inner.unpenalised_columns()[np.argsort(order)],
    )
    basis = span(outer.within(outer.ungrouped.matrix()))
    has_constant = not outer.lacks(np.ones((outer.n, 1)))[0]
    columns = columns - has_constant * np.where(np.ptp(columns, axis=0), columns.mean(axis=0), 0)
    outside = np.linalg.norm(beyond(basis, outer.within(columns)), axis=0)
    lacking = fixed[outside > 1e-6 * np.linalg.norm(columns, axis=0)]
    if fitted is None:  # a spatial lag of the same name stands for it, as the weights do
        lagged = {name for block in outer.blocks if block.lagged for name in block.names}
        lacking = lacking[[inner.names[j] not in lagged for j in lacking]]
    return listing(inner.names[j] for j in lacking) or None


def _check_nested(small: Spec, large: Spec) -> None:
    if lacking := _not_nested(small, large, row_order(small, large)):
        raise BayespatialError(
            f"The full model does not nest the restricted one: it lacks {lacking}. Give the "
            "restricted model first, or pass the two to bsp.compare."
        )


def _added_groupings(small: Spec, large: Spec) -> dict[str, Array]:
    held = groupings_of(small)
    return {label: codes for label, codes in groupings_of(large).items() if label not in held}


def _beyond_columns(small: Spec, large: Spec) -> list[str]:
    """What the full model adds that is neither an effect nor a linear term."""

    def parts(spec: Spec) -> list[str]:
        groupings, design = groupings_of(spec), spec.design
        blocks = [b for b in design.blocks if b.is_smooth or b in design.response_lags]
        labels = [block.label for block in blocks if block.label not in groupings]
        return [factor.name for factor in spec.autoregressions] + labels

    held = parts(small)
    return [name for name in parts(large) if name not in held]


def effects_test(restricted: Fit, full: Fit) -> pd.Series:
    """Test whether the effects of some groups are there: those of units, periods or regions.

    It is the F test of the effects, on the response as the restricted model's lag and errors
    filter it, so it holds with few rows to a group. If the restricted fit is robust, the p-value
    allows for unequal variances, and for dependence within clusters that the groups cut across.
    Errors that persist within a group count as its effect, unless the model has them.

    Parameters
    ----------
    restricted, full
        Posteriors or estimates of models that "ml" or "reml" can fit, on the same rows. The second
        adds `fe()`, `re()` or many dummies. Any linear term that it adds is tested with those.

    Returns
    -------
    pandas.Series
        statistic (F), df, df_residual and p_value.

    Examples
    --------
    >>> aged = houses.assign(decade=(10 * houses["age"]).round())
    >>> formulas = ["log(price) ~ baths", "log(price) ~ baths + fe(decade)"]
    >>> fits = [bsp.Model(text, aged, lag=W).estimate("ml") for text in formulas]
    >>> print(bsp.effects_test(*fits)["p_value"] < 0.01)
    True
    """
    check_fits(fits := {"restricted": restricted, "full": full}, 2)
    for name, fit in fits.items():
        reason = fit.spec.unfit_for("reml") if isinstance(fit, Fit) else "it is not one Model's"
        if reason:
            raise BayespatialError(
                f"The test does not suit the {name} fit: {reason}. Pass the two posteriors to "
                "bsp.compare, and go by elpd_loo."
            )
    check_comparable(fits, "loo")
    small, large = restricted.spec, full.spec
    _check_nested(small, large)
    if others := _beyond_columns(small, large):
        raise BayespatialError(
            f"The full model also adds {listing(others)}. Give both models that, so that they "
            "differ in their effects alone."
        )
    if small.formula.common or large.formula.common:
        raise BayespatialError(
            "Effects cannot be tested beside factors(), which are estimated from the same "
            "residuals. Test them without that term, and let factors() choose its own number."
        )
    if not (added := _added_groupings(small, large)):
        raise BayespatialError(
            "The full model adds no fe(), re() or category of many levels. Test other terms with "
            "bsp.likelihood_ratio."
        )
    intervals = restricted._intervals
    if not (isinstance(restricted, Estimate) and restricted.method in _LIKELIHOODS):
        with silenced():
            method: Method = "reml" if small.unfit_for("ml") else "ml"
            restricted = restricted.model.estimate(method, progressbar=False)
    with numerical_work():
        test = effects_score(restricted, large, list(added.values()), intervals)
    units = large.seen_rows.unit
    if small.past and test["p_value"] > 0.05 and any(is_nested(units, g) for g in added.values()):
        warn(
            "In a short panel a lag of the response stands in for lasting effects, so this test "
            "often misses even large ones. Keep them if that lag is weaker in the full fit.",
            IdentificationWarning,
        )
    return test


def _added_inflations(restricted: Estimate, full: Estimate) -> Array:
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
    is_new[controls_beyond(small, large)] = True
    if not (added or is_new.any()):
        return np.zeros(0)
    options: dict[str, Any] = {} if full.method == "ols" else {"adjust": full.details.get("adjust")}
    if options and counted_effects(full):  # as the statistic is scaled for them
        options = {"adjust": True}
    with silenced():
        textbook = full.model.estimate(
            cast(Method, full.method), robust=False, progressbar=False, **options
        )
    draws = (fit._solution.draws for fit in (textbook, full))
    return inflations(
        *(
            np.column_stack([*(d[name] for name in added), d["coefficients"][:, is_new]])
            for d in draws
        )
    )


def likelihood_ratio(restricted: Estimate, full: Estimate) -> pd.Series:
    """Test an estimate against one that nests it, on the difference in effective df.

    If the full estimate is robust, so is the p-value: the statistic is scaled by how far the added
    parameters' variances exceed the textbook's (Rao and Scott 1984).
    A control that only the full model has is tested too, and counts in the df.
    With smooths the chi-squared distribution is an approximation. Where the full model adds the
    effects of groups, the p-value is that of `effects_test`.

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
    if any(fit.method not in _LIKELIHOODS or fit.loglik is None for fit in fits.values()):
        raise BayespatialError('A likelihood ratio needs two estimates by "ml" or "reml".')
    check_comparable(fits, "loo")
    small, large = restricted.spec, full.spec
    _check_nested(small, large)
    is_of_effects = _added_groupings(small, large) and not _beyond_columns(small, large)
    # The p-value of effects alone does not rest on the ratio, which need only exist.
    if not is_of_effects or of_adjustments(restricted, full):
        check_comparable(fits, "ratio")
    statistic = 2 * (full.loglik - restricted.loglik)
    df = full.n_parameters - restricted.n_parameters
    if full.spec.main.tau is None and df < 0.5:
        raise BayespatialError(
            "The full model has no more parameters than the restricted, so there is nothing to "
            "test. Give the restricted model first."
        )
    if is_of_effects:
        p_value = effects_test(restricted, full)["p_value"]
    else:
        # A smooth that came out straight adds no parameter, and is no evidence against the line.
        ratios, least = _added_inflations(restricted, full), max(df, 1.0)
        # Two moments of a weighted sum of chi-squares. What is shrunk away adds nothing.
        mean, square = (max(least + (ratios**power - 1).sum(), least / 100) for power in (1, 2))
        # Effects that a likelihood counts as coefficients shrink its variance (Bartlett's factor).
        rows = full.details.get("n_effective", large.n_seen)
        left = 1 - (counted_effects(restricted) + counted_effects(full)) / (2 * rows)
        p_value = float(chdtrc(mean**2 / square, max(statistic, 0.0) * left * mean / square))
    test = {"statistic": statistic, "df": df, "p_value": p_value}
    return pd.Series(test | {"sse_difference": restricted.sse - full.sse})
