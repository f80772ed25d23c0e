"""Comparing fits of the same data: leave-one-out, evidence and information criteria."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayespatial.base import compat
from bayespatial.base.arrays import Array
from bayespatial.base.errors import (
    BayespatialError,
    ConvergenceWarning,
    IdentificationWarning,
    listing,
    warn,
)
from bayespatial.base.foreign import ELPDData
from bayespatial.base.notices import for_each, quoted
from bayespatial.results.comparability import check_comparable, check_fits, objection, row_order
from bayespatial.results.estimate import Estimate
from bayespatial.results.posterior import Posterior
from bayespatial.results.probabilities import (
    robust_evidence,
)
from bayespatial.results.result import Result, Sampled


def _in_order(loo: ELPDData, order: Array, like: ELPDData) -> ELPDData:
    """The same ELPDData with its pointwise values in another fit's order."""
    if (order == np.arange(len(order))).all() and loo.elpd_i.coords.equals(like.elpd_i.coords):
        return loo
    elpd_i, k = (like.elpd_i.copy(data=np.asarray(v)[order]) for v in (loo.elpd_i, loo.pareto_k))
    return compat.with_pointwise(loo, elpd_i, k)


def _by_criteria(fits: Mapping[str, Estimate]) -> pd.DataFrame:
    if lacking := [name for name, fit in fits.items() if fit.aic is None]:
        raise BayespatialError(
            f'{quoted(lacking)} has no likelihood. Compare estimates by "ols", "ml" or "reml".'
        )
    check_comparable(fits, "likelihood")
    columns = ["loglik", "n_parameters", "aic", "bic"]
    table = pd.DataFrame([fit.details for fit in fits.values()], list(fits), columns)
    for name in ("aic", "bic"):
        table[f"{name}_diff"] = table[name] - table[name].min()
        table[f"{name}_weight"] = softmax(-table[name].to_numpy() / 2)
    return table.sort_values("aic", kind="stable")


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
          It and the evidence are NaN if the fits differ in their `fe()` terms, in many dummies or
          in their endogenous regressors, or if a family's exact chains ran.
        - Estimates get loglik, n_parameters, aic and bic, and each criterion's gap to the best and
          its weight.

    Notes
    -----
    Where one robust fit adds linear terms, a lag or correlated errors to another, their Bayes
    factor is the Savage-Dickey ratio of the robust draws, in its normal approximation. For any
    other pair, the gap in log evidence is divided by the mean ratio of robust to textbook variance,
    over the parameters in which they differ. The corrections add up along the tree of shortest
    steps between the models, so two good ones are never compared by way of a bad one.

    Leave-one-out uses each unit's density given the others, since a spatial likelihood is no
    product over units. It is exact for normal noise. For Student-t noise it is a 49-point
    quadrature, on 1,000 of the draws.

    Examples
    --------
    >>> plain = bsp.Model(formula, houses).sample(seed=1)
    >>> bsp.compare({"no lag": plain, "lag": fit})[["probability"]].round(2)
            probability
    lag             1.0
    no lag          0.0
    """
    check_fits(fits, 2)
    estimates = {name: fit for name, fit in fits.items() if isinstance(fit, Estimate)}
    if len(estimates) == len(fits):
        return _by_criteria(estimates)
    for name, fit in fits.items():
        if not isinstance(fit, Sampled):
            raise BayespatialError(
                f"{name!r} is a reference estimate, which has no leave-one-out. Compare "
                "posteriors with posteriors, or estimates with estimates by their aic and bic."
            )
    check_comparable(fits, "loo")
    orders = {name: row_order(next(iter(fits.values())).spec, f.spec) for name, f in fits.items()}
    sampled = {name: fit for name, fit in fits.items() if isinstance(fit, Sampled)}
    loos = for_each(sampled, Sampled.loo, always_named=True)
    first = next(iter(loos.values()))
    aligned = {n: _in_order(loo, orders[n], first) for n, loo in loos.items()}
    table = compat.stacked_comparison(aligned)
    table["warning"] = pd.Series({name: bool(loo.warning) for name, loo in loos.items()})
    doubt = objection(fits, "evidence")
    for column in ("log_evidence", "log_evidence_se"):
        values = {name: getattr(fit, column, np.nan) for name, fit in fits.items()}
        table[column] = np.nan if doubt else pd.Series(values, dtype=float)
    evidence = table["log_evidence"][list(fits)]
    posteriors = [fit for fit in fits.values() if isinstance(fit, Posterior)]
    if len(posteriors) == len(fits) and evidence.notna().all():
        evidence = robust_evidence(posteriors)
    table["probability"] = pd.Series(softmax(np.asarray(evidence)), list(fits))
    if doubt and all(getattr(fit, "_has_evidence", False) for fit in fits.values()):
        warn(f"There are no probabilities: {doubt}", IdentificationWarning)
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
