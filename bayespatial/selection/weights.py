"""Fits one model under each of several weights matrices, and averages over them."""

import inspect
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, TypedDict, Unpack

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayespatial.base import compat
from bayespatial.base.arrays import Array
from bayespatial.base.checks import names_in
from bayespatial.base.draws import n_draws
from bayespatial.base.encoding import State
from bayespatial.base.errors import BayespatialError, IdentificationWarning, suggestion, warn
from bayespatial.base.notices import Notices, for_each, noticing, quoted, warn_by_candidate
from bayespatial.base.numerics import numerical_work
from bayespatial.base.parallel import generator, parallel_map, spawn_seeds
from bayespatial.base.progress import showing
from bayespatial.base.summaries import summarize_mixture, tails, titled
from bayespatial.dependence.candidates import (
    checked_by_period,
    first_twins,
    twins_sentence,
)
from bayespatial.equation.endogenous import Instruments
from bayespatial.equation.table import Missing
from bayespatial.impacts.horizons import Horizon
from bayespatial.impacts.multiplier import Multipliers
from bayespatial.impacts.responses import Scale
from bayespatial.model import Model, SamplingMethod
from bayespatial.outcomes.kinds import Family
from bayespatial.outcomes.tobit import Limits
from bayespatial.priors import PriorLike
from bayespatial.results.comparison import compare
from bayespatial.results.impacts import FEWEST_DRAWS, ImpactResult, Names, OfDraws, unit_draws
from bayespatial.results.posterior import Posterior, posterior_state
from bayespatial.sampling.run import draws_in
from bayespatial.selection.safe_noise import SLOPE_PRIOR, variance_columns
from bayespatial.tables.kinds import Table, as_pandas
from bayespatial.weights.sources import ByPeriod, WeightsLike

DECISIVE_PROBABILITY = 0.9
DECISIVE_FACTOR = 10.0  # the Bayes factor over no lag at all
_NEGLIGIBLE, _BOOTSTRAP = 1e-12, 1000


def twins_among(fits: Mapping[str, Posterior]) -> dict[str, str]:
    return first_twins({name: fit.spec.fixed_lag.weights for name, fit in fits.items()})


def _score(fit: Posterior) -> float:
    """The log evidence or, with a latent z, which has none, leave-one-out in its place."""
    if fit.spec.outcome.is_latent:
        return float(np.sum(_pointwise(fit)))
    # An improper prior that all candidates share has no evidence, but cancels between them.
    return float(fit.info["log_evidence"])


def _pointwise(fit: Posterior) -> Array:
    return np.asarray(noticing(fit.loo)[0].elpd_i)


def _probabilities(fits: Mapping[str, Posterior]) -> Array:
    """Leave-one-out's are averaged over a Bayesian bootstrap of the units (Yao et al. 2018)."""
    if not any(fit.spec.outcome.is_latent for fit in fits.values()):
        return softmax(list(map(_score, fits.values())))
    pointwise, rng = np.column_stack(list(map(_pointwise, fits.values()))), generator(0)
    units = (rng.standard_exponential(len(pointwise)) for _ in range(_BOOTSTRAP))
    return softmax([own @ pointwise / own.mean() for own in units], axis=1).mean(axis=0)


class Selection(ImpactResult):
    """What `select_weights` returns.

    `fits` holds each candidate's Posterior, and `choice` names the most probable. `decisive` says
    whether the data single it out, and `verdict` says so in words. `table` sets the candidates side
    by side. Every other table averages over them, by their probabilities.
    """

    _kind = "selection"
    method = "model average"

    def __init__(self, fits: dict[str, Posterior], unlagged: float | None) -> None:
        """`unlagged` is the `_score` without any candidate, where the verdict needs it."""
        self.fits, self._unlagged = fits, unlagged
        index = pd.Index(list(fits), name="candidate")
        self.probabilities = pd.Series(_probabilities(fits), index, name="probability")
        self.choice = str(self.probabilities.idxmax())
        self.converged = all(fit.converged for fit in fits.values())
        self.spec = fits[self.choice].spec
        self._twins = twins_among(fits)
        self._multipliers = {name: Multipliers(fit.spec) for name, fit in fits.items()}
        self.decisive, verdict = self._judged()
        self.verdict = f"{verdict} {twins_sentence(self._twins)}".strip()

    def _judged(self) -> tuple[bool, str]:
        ranked = self.probabilities.sort_values(ascending=False, kind="stable")
        likely = list(ranked.index[: 1 + (ranked.cumsum() < DECISIVE_PROBABILITY).sum()])
        if len(likely) > 1:
            if len({self._twins[name] for name in likely}) == 1:
                return False, ""
            return False, (
                f"The data cannot tell {quoted(likely)} apart: the most probable has probability "
                f"{ranked.iloc[0]:.2f}. The averaged impacts carry that uncertainty."
            )
        if self._unlagged is not None:
            gain = _score(self.fits[self.choice]) - self._unlagged
            factor = "pseudo-Bayes factor" if self.spec.outcome.is_latent else "Bayes factor"
            if not gain >= np.log(DECISIVE_FACTOR):
                return False, (
                    "The data cannot tell the candidates apart: they show little dependence under "
                    f"any. The {factor} of {self.choice!r} over no lag is {np.exp(gain):.2g}."
                )
        return True, f"The data favour {self.choice!r}, with probability {ranked.iloc[0]:.3f}."

    @cached_property
    def table(self) -> pd.DataFrame:
        """Each candidate's probability and evidence, leave-one-out and stacking weight, and rho."""
        for_each(self.fits, Posterior.loo, always_named=True)
        loo = noticing(compare, self.fits)[0].rename(
            columns={"weight": "stacking_weight", "warning": "loo_warning"}
        )
        columns = ["log_evidence", "log_evidence_se", "elpd_loo", "elpd_diff", "dse"]
        shown = loo[[*columns, "stacking_weight", "loo_warning"]]
        table = self.probabilities.to_frame().join(shown)
        rho = [fit.draws.values["rho"] for fit in self.fits.values()]
        return table.assign(rho=[r.mean() for r in rho], rho_sd=[r.std(ddof=1) for r in rho])

    def _averaged(
        self, function: Callable[[str, float], Array], index: pd.Index, prob: float
    ) -> pd.DataFrame:
        """The table of function(candidate, its probability), which gives draws by rows."""
        tails(prob)
        likely = self.probabilities[self.probabilities > _NEGLIGIBLE]
        parts = [function(name, share) for name, share in likely.items()]
        return summarize_mixture(parts, list(likely), index, prob)

    def _unit_table(
        self, function: OfDraws, index: pd.Index, prob: float, draws: int | None, width: int
    ) -> pd.DataFrame:
        def compute(name: str, share: float) -> Array:
            own = self.fits[name].draws
            total = n_draws(own.thinned(unit_draws(draws, width)))
            values = own.thinned(max(int(share * total), min(total, FEWEST_DRAWS // 2)))
            with numerical_work():
                return function(self._multipliers[name], values)

        return self._averaged(compute, index, prob)

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Averaged parameters.

        Where the candidates' spectral radii differ, their rhos are on different scales, and each
        has a row of its own, given that candidate.
        """
        draws = {name: fit.parameter_draws() for name, fit in self.fits.items()}
        rows = [r for r in draws[self.choice] if all(r in d for d in draws.values())]
        table = self._averaged(lambda name, _: draws[name][rows].to_numpy(), rows, prob)
        scales = [fit.spec.fixed_lag.scale for fit in self.fits.values()]
        if np.ptp(scales) > 1e-6 * max(scales):
            own = {f"rho[{name}]": fit.summary(prob).loc["rho"] for name, fit in self.fits.items()}
            table = pd.concat([pd.DataFrame(own).T[table.columns], table.drop("rho")])
        return titled(table, self.spec.acronym)

    def impacts(
        self,
        variables: Names = None,
        *,
        horizon: Horizon = 0,
        scale: Scale = "response",
        prob: float = 0.95,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """Average direct, indirect and total impacts, with the doubt about the matrix in them."""
        names = None if variables is None else names_in("variables", variables)
        chosen = {self.choice: self.fits[self.choice]}
        tables = for_each(
            chosen,
            lambda fit: fit.impacts(names, horizon=horizon, scale=scale, prob=prob, draws=draws),
            True,
        )
        best = tables[self.choice]

        def compute(name: str, share: float) -> Array:
            found = self.fits[name].impact_draws(names, horizon=horizon, scale=scale, draws=draws)
            values = np.stack(list(draws_in(found).values.values()), axis=-1)
            return values.reshape(len(values), len(best))

        table = self._averaged(compute, best.index, prob)
        table.attrs = best.attrs
        return table

    def _facts(self) -> tuple[str, dict[str, str]]:
        facts = self.spec.description()
        own = (f"{name}: {fit.spec.weights_description('lag')}" for name, fit in self.fits.items())
        facts["lag"] = "\n".join(own)
        failed = [name for name, fit in self.fits.items() if not fit.converged]
        facts["converged"] = f"NO, not with {quoted(failed)}" if failed else "yes"
        return f"Selection of weights: {self.spec.acronym}", facts | {"verdict": self.verdict}

    def _shown_table(self) -> pd.DataFrame:
        return self.table

    def _to_state(self) -> State:
        def plain(fit: Posterior) -> State:
            groups = compat.groups(fit.idata)
            return {name: group.to_dict(data="array") for name, group in groups.items()}

        fits = {name: (posterior_state(fit), plain(fit)) for name, fit in self.fits.items()}
        return {"fits": fits, "unlagged": self._unlagged}


class _Options(TypedDict, total=False):
    error: WeightsLike | None
    durbin: WeightsLike | None
    family: Family
    censor: Limits | None
    varying: str | None
    instruments: Instruments | None
    priors: Mapping[str, PriorLike] | None
    id: str | None
    time: str | None
    missing: Missing
    adjust: bool
    draws: int
    chains: int
    method: SamplingMethod
    tune: int
    target_accept: float
    progressbar: bool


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

    `noise` is any that a Model takes, or "auto": normal, with a log sd that may move with each
    regressor and with each unit's feedback. Other options go to `Model` (priors=, id=, error= and
    so on) or to `Model.sample` (draws=, method= and so on). W(x) terms use each candidate in turn.

    With family=, the probabilities come from leave-one-out, and the noise has one variance.
    """
    weights, data = checked_by_period(candidates), as_pandas(data)
    building, sampling = _sorted_options(options)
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
    # One seed for all: equal candidates then get equal evidence, in whatever order they come.
    sampling["seed"] = spawn_seeds(None, 1)[0] if seed is None else seed
    with showing(sampling.get("progressbar", True)):
        tasks = [(model, sampling) for model in models.values()]
        runs = parallel_map(_sample, tasks, n_jobs, "Candidates", True)
    warn_by_candidate({name: notices for name, (_, notices) in zip(models, runs)}, True)
    fits = {name: fit for name, (fit, _) in zip(models, runs)}
    if failed := [name for name, fit in fits.items() if np.isnan(_score(fit))]:
        raise BayespatialError(
            f"There are too few draws to estimate the evidence of {quoted(failed)}. Raise draws=."
        )
    result = Selection(fits, None)
    if result.decisive:
        # With no dependence at all, the candidate that says least about rho can still win.
        unlagged = noticing(_without_lag, fits[result.choice].model, data, building)[0]
        result = Selection(fits, _score(_sample((unlagged, sampling))[0]))
    if not result.decisive or twins_sentence(twins_among(fits)):
        warn(result.verdict, IdentificationWarning)
    return result


def _sample(task: tuple[Model, dict[str, Any]]) -> tuple[Posterior, Notices]:
    return noticing(task[0].sample, **task[1])


def _sorted_options(options: _Options) -> list[dict[str, Any]]:
    """Those for Model, and those for Model.sample."""
    building, sampling = (list(inspect.signature(f).parameters) for f in (Model, Model.sample))
    known = [n for n in building + sampling if n not in ("self", "formula", "data", "lag")]
    if unknown := [name for name in options if name not in known]:
        hint = "The candidates are the lag." if "lag" in unknown else suggestion(unknown[0], known)
        raise BayespatialError(f"select_weights has no option {quoted(unknown)}. {hint}")
    return [{k: v for k, v in options.items() if k in names} for names in (building, sampling)]


def _with_variance_columns(
    data: pd.DataFrame, models: dict[str, Model], priors: Mapping[str, PriorLike] | None
) -> tuple[pd.DataFrame, str, Mapping[str, PriorLike] | None]:
    """The data, noise and priors that noise="auto" stands for."""
    specs = {name: model.spec for name, model in models.items()}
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
    priors = {name: prior for name, prior in model.priors.items() if name in needed}
    return Model(formula, data, priors=priors, **options)
