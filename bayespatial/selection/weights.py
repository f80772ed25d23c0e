"""Fits one model under each of several weights matrices, and averages over them."""

from collections.abc import Mapping
from typing import Any, Unpack

import numpy as np
import pandas as pd

from bayespatial.base.encoding import State
from bayespatial.base.errors import IdentificationWarning, warn
from bayespatial.base.notices import for_each, noticing
from bayespatial.base.summaries import titled
from bayespatial.equation.specify import seen_alone
from bayespatial.estimators.basis_size import with_sizes
from bayespatial.model import Model, model_of
from bayespatial.operators.dependence.candidates import (
    checked_by_period,
    first_twins,
    twins_sentence,
)
from bayespatial.priors.chooser import ADDED
from bayespatial.priors.prior import PriorLike
from bayespatial.results.posterior import Posterior
from bayespatial.selection.average import (
    Average,
    SharedOptions,
    rival_scores,
    sampled,
    score,
    sorted_options,
)
from bayespatial.selection.controls import shared_controls, with_controls
from bayespatial.selection.safe_noise import SLOPE_PRIOR, variance_columns
from bayespatial.tables.kinds import Table, as_pandas
from bayespatial.weights.sources import ByPeriod, WeightsLike

DECISIVE_FACTOR = 10.0  # the Bayes factor over no lag at all


def twins_among(fits: Mapping[str, Posterior]) -> dict[str, str]:
    return first_twins({name: fit.spec.fixed_lag.weights for name, fit in fits.items()})


class Selection(Average):
    """What `select_weights` returns.

    Every table but `table` averages over the candidates, by their probabilities.

    Attributes
    ----------
    fits
        Each candidate's `Posterior`, by name.
    probabilities, choice
        A Series of their probabilities, and the name of the most probable.
    decisive, verdict
        Whether the data single it out, and the same in words.
    table
        The candidates side by side.
    converged
        Whether every fit did.

    Examples
    --------
    >>> selection = bsp.select_weights(formula, houses, candidates, seed=1)
    >>> selection.choice, selection.decisive, list(selection.fits)
    ('near', True, ['near', 'wide'])
    """

    _kind = "selection"

    def __init__(self, fits: dict[str, Posterior], unlagged: float | None) -> None:
        """`unlagged` is the best's `score` less its log Bayes factor over no lag, if needed."""
        self._unlagged, self._twins = unlagged, twins_among(fits)
        super().__init__(fits)
        self.verdict = f"{self.verdict} {twins_sentence(self._twins)}".strip()

    def _judged(self) -> tuple[bool, str]:
        if len(likely := self._likely()) > 1:
            are_twins = len({self._twins[name] for name in likely}) == 1
            return (False, "") if are_twins else super()._judged()
        if self._unlagged is not None:
            gain = score(best := self.fits[self.choice]) - self._unlagged
            factor = "Bayes factor" if best._has_evidence else "pseudo-Bayes factor"
            if not gain >= np.log(DECISIVE_FACTOR):
                return False, (
                    "The data cannot tell the candidates apart: they show little dependence under "
                    f"any. The {factor} of {self.choice!r} over no lag is {np.exp(gain):.2g}."
                )
        return super()._judged()

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The parameters, averaged over the candidates.

        Where the candidates' spectral radii differ, their rhos are on different scales, and each
        has a row of its own, given that candidate.

        Parameters
        ----------
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            By parameter: estimate, sd, lower and upper.

        Examples
        --------
        >>> selection = bsp.select_weights(formula, houses, candidates, noise="normal", seed=1)
        >>> selection.summary().loc[["rho", "log(livingarea)"], ["estimate"]].round(1)
        SAR              estimate
        rho                   0.3
        log(livingarea)       0.8
        """
        draws = {name: fit.parameter_draws() for name, fit in self.fits.items()}
        rows = [r for r in draws[self.choice] if all(r in d for d in draws.values())]
        table = self._averaged(lambda name, _: draws[name][rows].to_numpy(), rows, prob)
        scales = [fit.spec.fixed_lag.scale for fit in self.fits.values()]
        if np.ptp(scales) > 1e-6 * max(scales):
            rhos = {f"rho[{name}]": fit.summary(prob).loc["rho"] for name, fit in self.fits.items()}
            table = pd.concat([pd.DataFrame(rhos).T[table.columns], table.drop("rho")])
        return titled(table, self.spec.acronym)

    def _facts(self) -> tuple[str, dict[str, str]]:
        facts = self.spec.description()
        lags = (f"{name}: {fit.spec.weights_description('lag')}" for name, fit in self.fits.items())
        facts["lag"] = "\n".join(lags)
        return f"Selection of weights: {self.spec.acronym}", facts | self._status()

    def _to_state(self) -> State:
        return super()._to_state() | {"unlagged": self._unlagged}


class _Options(SharedOptions, total=False):
    error: WeightsLike | None
    durbin: WeightsLike | None


def select_weights(
    formula: str,
    data: Table,
    candidates: Mapping[str, WeightsLike | ByPeriod],
    *,
    noise: str = "auto",
    seed: int | None = None,
    n_jobs: int | None = None,
    **options: Unpack[_Options],
) -> Selection:
    """The posterior probability of each candidate as `lag=`, all being equally likely beforehand.

    With `family=` the noise has one variance. Where exact chains had to run, which give no
    evidence, the probabilities come from leave-one-out.

    Parameters
    ----------
    formula, data
        As in `Model`. `W(x)` terms use each candidate in turn.
    candidates
        Two or more weights by name, over the same units. In a panel each may be a dict by period.
    noise
        Any that a `Model` takes, or "auto": normal, with a log sd that may move with each regressor
        and with each unit's feedback.
    seed, n_jobs
        The one seed of all the fits, and how many of them run at once.
    **options
        For `Model`: `error`, `durbin`, `serial`, `family`, `censor`, `trials`, `case_weights`,
        `varying`, `instruments`, `priors`, `id`, `time`, `missing`, `adjust`, `robust` and
        `cluster`.
        For `Model.sample`: `draws`, `chains`, `method`, `tune`, `target_accept` and `progressbar`.

    Returns
    -------
    Selection
        It comes with a warning unless it is decisive.

    Notes
    -----
    A decisive candidate must also beat the model with no lag: where there is no dependence, the
    matrix that says least about rho has the most evidence.

    The normal likelihood is inconsistent when a unit's variance is related to its feedback. So
    under noise="auto" the log sd is linear in the ranks, from 0 to 1, of each exogenous regressor
    and of the diagonal of each candidate's square. Every fit gets all of them, so that none wins by
    explaining the variance. Each slope is Normal(0, 1.73), under the name `log_sd`. More than 4
    candidates are replaced by 4 principal components, and more regressors than n / 15 by that
    many, from 3 to 10. The ranks exist only for the fitted rows.

    Examples
    --------
    >>> bsp.select_weights(formula, houses, candidates, seed=1).probabilities.round(1)
    candidate
    near    1.0
    wide    0.0
    Name: probability, dtype: float64
    """
    weights, data = checked_by_period(candidates), as_pandas(data)
    building, sampling = sorted_options("select_weights", options, seed, ["lag"])
    is_auto = isinstance(noise, str) and noise == "auto"
    building["noise"] = "normal" if is_auto else noise
    is_auto = is_auto and building.get("family", "normal") == "normal"
    priors = building.pop("priors", None)
    first: dict[str, Any] = building | {"priors": None if is_auto else priors}
    models = for_each(weights, lambda w: Model(formula, data, lag=w, **first))
    if is_auto:
        data, building["noise"], priors = _with_variance_columns(data, models, priors)
        for name, w in weights.items():
            models[name] = noticing(Model, formula, data, lag=w, priors=priors, **building)[0]
    controls = shared_controls(models)
    fits = sampled({n: with_controls(m, controls) for n, m in models.items()}, sampling, n_jobs)
    result = Selection(fits, None)
    if result.decisive:
        # With no dependence at all, the candidate that says least about rho can still win.
        unlagged = noticing(_without_lag, fits[result.choice].model, data, building)[0]
        unlagged = model_of(with_sizes(unlagged.spec, result.spec.design.sizes))
        unlagged = with_controls(unlagged, controls)
        pair = [fits[result.choice], noticing(unlagged.sample, **sampling)[0]]
        scores = rival_scores(pair)
        result = Selection(fits, float(score(pair[0]) - scores[0] + scores[1]))
    if not result.decisive or twins_sentence(twins_among(fits)):
        warn(result.verdict, IdentificationWarning)
    return result


def _with_variance_columns(
    data: pd.DataFrame, models: dict[str, Model], priors: Mapping[str, PriorLike] | None
) -> tuple[pd.DataFrame, str, Mapping[str, PriorLike] | None]:
    """The data, noise and priors that noise="auto" stands for."""
    specs = {name: seen_alone(model.spec) for name, model in models.items()}
    columns = variance_columns(specs)
    if columns.columns.empty:
        return data, "normal", priors
    every = np.full((len(data), columns.shape[1]), 0.5)
    every[next(iter(specs.values())).is_fitted] = columns
    data = data.assign(**dict(zip(columns, every.T)))
    if priors is None or isinstance(priors, Mapping):
        priors = {"log_sd": SLOPE_PRIOR, **(priors or {})}
    return data, "~ " + " + ".join(f"`{name}`" for name in columns), priors


def _without_lag(model: Model, data: pd.DataFrame, options: dict[str, Any]) -> Model:
    """The same model and priors, less the lag and the W(x) terms that use it."""
    spec, formula = model.spec, model.formula
    if spec.design.has_lags and options.get("durbin") is None:
        terms = [
            ":".join(factor.text for factor in term) or "1"
            for term in spec.formula.terms
            if all(e.function != "W" for factor in term for e in factor.walk())
        ]
        terms += [f"offset({offset.text})" for offset in spec.formula.offsets]
        formula = f"{spec.response.text} ~ {' + '.join(['0', *terms])}"
    sources = spec.sources()
    options = options | {"durbin": sources.get("durbin", sources["lag"])}
    needed = Model(formula, data, **options).priors
    priors = {name: p for name, p in model.priors.items() if name in needed and ADDED not in name}
    return Model(formula, data, priors=priors, **options)
