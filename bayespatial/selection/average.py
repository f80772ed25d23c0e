"""Candidate posteriors of one response: their fitting, their probabilities and their average."""

import inspect
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, Literal, TypedDict

import numpy as np
import pandas as pd
from scipy.special import softmax

from bayespatial.base import compat
from bayespatial.base.arithmetic import numerical_work
from bayespatial.base.arrays import Array
from bayespatial.base.checks import names_in
from bayespatial.base.draws import n_draws
from bayespatial.base.encoding import State
from bayespatial.base.errors import BayespatialError, suggestion
from bayespatial.base.notices import Notices, for_each, noticing, quoted, warn_by_candidate
from bayespatial.base.parallel import generator, parallel_map, spawn_seeds
from bayespatial.base.progress import showing
from bayespatial.base.summaries import summarize_mixture, tails
from bayespatial.equation.clusters import Cluster
from bayespatial.equation.endogenous import Instruments
from bayespatial.equation.table import Missing
from bayespatial.estimators.basis_size import largest_sizes, with_sizes
from bayespatial.families.registry import FamilyName
from bayespatial.families.tobit import Limits
from bayespatial.impacts.held import Held
from bayespatial.impacts.horizons import Horizon
from bayespatial.impacts.multiplier import Multipliers
from bayespatial.impacts.pairs import Grouping
from bayespatial.model import Model, SamplingMethod, model_of
from bayespatial.prediction.scales import Scale
from bayespatial.priors.prior import PriorLike
from bayespatial.results.comparability import check_rivals
from bayespatial.results.comparison import compare
from bayespatial.results.impacts import FEWEST_DRAWS, ImpactResult, Names, OfDraws, unit_draws
from bayespatial.results.posterior import Posterior, posterior_state
from bayespatial.results.probabilities import robust_evidence

DECISIVE_PROBABILITY = 0.9
_NEGLIGIBLE, _BOOTSTRAP = 1e-12, 1000


def score(fit: Posterior) -> float:
    """The log evidence or, from a family's exact chains, leave-one-out in its place."""
    if not fit._has_evidence:
        return float(np.sum(_pointwise(fit)))
    # An improper prior that all candidates share has no evidence, but cancels between them.
    return float(fit.info["log_evidence"])


def rival_scores(fits: list[Posterior]) -> Array:
    """All of one kind."""
    if all(fit._has_evidence for fit in fits):
        return robust_evidence(fits)
    return np.array([np.sum(_pointwise(fit)) for fit in fits])


def _pointwise(fit: Posterior) -> Array:
    return np.asarray(noticing(fit.loo)[0].elpd_i)


def _probabilities(fits: Mapping[str, Posterior], log_priors: Array | float) -> Array:
    """Leave-one-out's are averaged over a Bayesian bootstrap of the units (Yao et al. 2018)."""
    if all(fit._has_evidence for fit in fits.values()):
        return softmax(robust_evidence(list(fits.values())) + log_priors)
    pointwise, rng = np.column_stack(list(map(_pointwise, fits.values()))), generator(0)
    units = (rng.standard_exponential(len(pointwise)) for _ in range(_BOOTSTRAP))
    scores = [w @ pointwise / w.mean() + log_priors for w in units]
    return softmax(scores, axis=1).mean(axis=0)


class Average(ImpactResult):
    """`fits` holds each candidate's Posterior, and `choice` names the most probable.

    `decisive` says whether the data single it out, and `verdict` says so in words. `table` sets the
    candidates side by side. Every other table averages over them, by their probabilities.
    """

    method, _candidate = "model average", "candidate"

    def __init__(self, fits: dict[str, Posterior], log_priors: Array | float = 0.0) -> None:
        self.fits, index = fits, pd.Index(list(fits), name=self._candidate)
        self.probabilities = pd.Series(_probabilities(fits, log_priors), index, name="probability")
        self.choice = str(self.probabilities.idxmax())
        self.converged = all(fit.converged for fit in fits.values())
        self.spec = fits[self.choice].spec
        self._multipliers = {name: Multipliers(fit.spec) for name, fit in fits.items()}
        self.decisive, self.verdict = self._judged()

    def _likely(self) -> list[str]:
        """The fewest that hold most of the probability."""
        ranked = self.probabilities.sort_values(ascending=False, kind="stable")
        return list(ranked.index[: 1 + (ranked.cumsum() < DECISIVE_PROBABILITY).sum()])

    def _judged(self) -> tuple[bool, str]:
        likely, best = self._likely(), self.probabilities.max()
        if len(likely) > 1:
            return False, (
                f"The data cannot tell {quoted(likely)} apart: the most probable has probability "
                f"{best:.2f}. The averaged impacts carry that uncertainty."
            )
        return True, f"The data favour {self.choice!r}, with probability {best:.3f}."

    @cached_property
    def table(self) -> pd.DataFrame:
        """Each candidate's probability, evidence, leave-one-out, stacking weight and rho."""
        for_each(self.fits, Posterior.loo, always_named=True)
        loo = noticing(compare, self.fits)[0].rename(
            columns={"weight": "stacking_weight", "warning": "loo_warning"}
        )
        columns = ["log_evidence", "log_evidence_se", "elpd_loo", "elpd_diff", "dse"]
        shown = loo[[*columns, "stacking_weight", "loo_warning"]]
        table = self.probabilities.to_frame().join(shown)
        rho = [fit.draws.values.get("rho", np.zeros(2)) for fit in self.fits.values()]
        return table.assign(rho=[r.mean() for r in rho], rho_sd=[r.std(ddof=1) for r in rho])

    def _averaged(
        self,
        function: Callable[[str, float], Array],
        index: pd.Index,
        prob: float,
        of_impacts: bool = False,
    ) -> pd.DataFrame:
        """The table of function(candidate, its probability), which gives draws by rows."""
        tails(prob)
        likely = self.probabilities[self.probabilities > _NEGLIGIBLE]
        parts = [function(name, share) for name, share in likely.items()]
        moments = not of_impacts or all(fit._impacts_have_moments for fit in self.fits.values())
        return summarize_mixture(parts, list(likely), index, prob, moments)

    def _unit_table(
        self, function: OfDraws, index: pd.Index, prob: float, draws: int | None, width: int
    ) -> pd.DataFrame:
        def compute(name: str, share: float) -> Array:
            every = self.fits[name].draws
            total = n_draws(every.thinned(unit_draws(draws, width)))
            values = every.thinned(max(int(share * total), min(total, FEWEST_DRAWS // 2)))
            with numerical_work():
                return function(self._multipliers[name], values)

        return self._averaged(compute, index, prob, of_impacts=True)

    def impacts(
        self,
        variables: Names = None,
        *,
        horizon: Horizon = 0,
        scale: Scale = "response",
        at: Held | None = None,
        by: Grouping | None = None,
        prob: float = 0.95,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """Average direct, indirect and total impacts, with the doubt among the candidates.

        Parameters
        ----------
        variables, horizon, scale, at, by, prob, draws
            As in `Fit.impacts`.

        Returns
        -------
        pandas.DataFrame
            By variable and effect: estimate, sd, lower and upper, from the candidates' posteriors
            mixed by their probabilities. If any has a lag, the estimate is that mixture's median.

        Examples
        --------
        >>> selection = bsp.select_weights(formula, houses, candidates, noise="normal", seed=1)
        >>> selection.impacts("log(livingarea)")[["estimate"]].round(1)
                                  estimate
        variable        effect
        log(livingarea) direct         0.8
                        indirect       0.4
                        total          1.2
        """
        if at is not None or by is not None:
            return self._impacts_where(variables, horizon, scale, at, by, prob, draws)
        names = None if variables is None else names_in("variables", variables)
        of_best = partial(
            Posterior.impacts, variables=names, horizon=horizon, scale=scale, prob=prob, draws=draws
        )
        best = for_each({self.choice: self.fits[self.choice]}, of_best, True)[self.choice]
        names = list(best.index.unique("variable"))

        def compute(name: str, share: float) -> Array:
            values = self.fits[name]._impacts(names, draws, [horizon], scale)[1]
            return values.reshape(len(values), len(best))

        table = self._averaged(compute, best.index, prob, of_impacts=True)
        table.attrs = best.attrs
        return table

    def _covariance(self) -> pd.DataFrame:
        raise BayespatialError(
            "An average over models is too far from normal for a covariance or a Wald test. Use "
            f"one of its fits, as in .fits[{self.choice!r}]."
        )

    def _status(self) -> dict[str, str]:
        failed = [name for name, fit in self.fits.items() if not fit.converged]
        return {
            "converged": f"NO, not with {quoted(failed)}" if failed else "yes",
            "verdict": self.verdict,
        }

    def _shown_table(self) -> pd.DataFrame:
        return self.table

    def _to_state(self) -> State:
        def plain(fit: Posterior) -> State:
            groups = compat.groups(fit.idata)
            return {name: group.to_dict(data="array") for name, group in groups.items()}

        fits = {name: (posterior_state(fit), plain(fit)) for name, fit in self.fits.items()}
        return {"fits": fits}


class SharedOptions(TypedDict, total=False):
    serial: Literal["ar1"] | None
    robust: bool | None
    cluster: Cluster
    case_weights: str | None
    family: FamilyName
    censor: Limits | None
    trials: str | None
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


def _sample(task: tuple[Model, dict[str, Any]]) -> tuple[Posterior, Notices]:
    return noticing(task[0].sample, **task[1])


def sampled(
    models: Mapping[str, Model], sampling: dict[str, Any], n_jobs: int | None
) -> dict[str, Posterior]:
    """With one seed for all, so that equal candidates get equal evidence in any order."""
    check_rivals({name: model.spec for name, model in models.items()})
    sizes = largest_sizes(model.spec for model in models.values())
    with showing(sampling.get("progressbar", True)):
        tasks = [(model_of(with_sizes(m.spec, sizes)), sampling) for m in models.values()]
        runs = parallel_map(_sample, tasks, n_jobs, "Candidates", True)
    warn_by_candidate({name: notices for name, (_, notices) in zip(models, runs)}, True)
    fits = {name: fit for name, (fit, _) in zip(models, runs)}
    if failed := [name for name, fit in fits.items() if np.isnan(score(fit))]:
        raise BayespatialError(
            f"There are too few draws to estimate the evidence of {quoted(failed)}. Raise draws=."
        )
    return fits


def sorted_options(
    caller: str, options: Mapping[str, Any], seed: int | None, taken: list[str]
) -> list[dict[str, Any]]:
    """Those for Model, and those for Model.sample. The caller itself sets those `taken`."""
    building, sampling = (list(inspect.signature(f).parameters) for f in (Model, Model.sample))
    known = [n for n in building + sampling if n not in ("self", "formula", "data", *taken)]
    if unknown := [name for name in options if name not in known]:
        hint = (
            f"The candidates are the {unknown[0]}."
            if unknown[0] in taken
            else suggestion(unknown[0], known)
        )
        raise BayespatialError(f"{caller} has no option {quoted(unknown)}. {hint}")
    options = {**options, "seed": spawn_seeds(None, 1)[0] if seed is None else seed}
    return [{k: v for k, v in options.items() if k in names} for names in (building, sampling)]
