"""A model's posterior."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespatial.base import compat
from bayespatial.base.arithmetic import numerical_work
from bayespatial.base.arrays import Array, Values
from bayespatial.base.draws import WORKING, Draws, n_draws, split_working, take
from bayespatial.base.encoding import State
from bayespatial.base.errors import (
    BayespatialError,
    ConvergenceWarning,
    IdentificationWarning,
    listing,
    warn,
)
from bayespatial.base.foreign import Container, Dataset, ELPDData
from bayespatial.base.parallel import generator
from bayespatial.base.summaries import summarize, titled
from bayespatial.diagnostics import residuals
from bayespatial.diagnostics.loo import psis_loo
from bayespatial.equation import clusters
from bayespatial.equation.report import dimensions, reported
from bayespatial.estimators import strength
from bayespatial.estimators.hausman import correlated_effects
from bayespatial.gaussian.base import STANDARD
from bayespatial.operators.base import LOGDET
from bayespatial.operators.dependence.base import MEMBER_WEIGHTS
from bayespatial.prediction.leave_one_out import conditionals_of
from bayespatial.prediction.predict import PredictionSample, in_blocks
from bayespatial.prediction.prior import draw_coefficients, draw_hyperparameters
from bayespatial.priors.parameter import free_values
from bayespatial.results.cautions import cautions
from bayespatial.results.draws import USUAL_DRAWS
from bayespatial.results.fit import Fit
from bayespatial.results.impacts import unit_draws
from bayespatial.results.modes import Modes
from bayespatial.results.placebo import Refit
from bayespatial.results.result import NEVER_WHOLE, Sampled
from bayespatial.results.storage import spec_state
from bayespatial.samplers import convergence
from bayespatial.samplers.kept import SITES, drawn_latent, with_latent
from bayespatial.samplers.run import Run, draws_in
from bayespatial.weights.sources import ByPeriod, WeightsLike

if TYPE_CHECKING:
    from bayespatial.model import Model

STUDENT_LOO_DRAWS = 1000  # each needs a quadrature for every unit
_OF_FIRST_MODE = "Estimates and impacts are those of mode 1. Their sds and intervals span both."


def _sampled_briefly(model: "Model", seed: int) -> "Posterior":
    fit = model.sample(250, chains=2, seed=seed, progressbar=False)
    # Enough for an estimate and its sd, though not for a report.
    if fit.diagnostics["ess_bulk"].min() < 100 or fit.diagnostics["r_hat"].max() > 1.05:
        raise BayespatialError("The chains did not mix.")
    return fit


class Posterior(Fit, Sampled):
    """Draws from a model's posterior, from `Model.sample` or `Model.posterior_from`.

    Attributes
    ----------
    model
        The `Model` that was sampled.
    idata
        ArviZ's container. Where intervals are robust, it also holds the draws of the likelihood
        itself, as `rho_working` and so on.
    method, info
        Which sampler ran, and a dict of its own diagnostics. `info["cautions"]` lists what the
        result owes to a prior or a bound.
    converged, problems
        The first is False, and the second says why, when the draws should not be reported.
    diagnostics
        The bulk ESS and R-hat of each row of the summary.
    log_evidence, log_evidence_se
        log p(y), and its Monte Carlo standard error. Under an improper prior, from a family's
        exact chains, or from `posterior_from`, both are NaN.

    Examples
    --------
    >>> fit = model.sample(seed=1)
    >>> fit.converged, fit.idata.posterior["rho"].shape
    (True, (4, 1000))
    """

    _kind = "posterior"

    def __init__(
        self, model: "Model", source: Run | Container, info: State, diagnostics: pd.DataFrame
    ) -> None:
        if isinstance(source, Run):
            made = source.draws
            draws = Draws({name: x.copy() for name, x in made.values.items()}, made.chains)
        else:
            draws = draws_in(source)
        self._is_mapped = any(name.endswith(WORKING) for name in draws.values)
        draws.values.update(model.spec.noise.constants(len(draws)))
        super().__init__(model, info["method"], draws)
        self._source, self.info, self.diagnostics = source, info, diagnostics
        self._has_evidence = not self.spec.family.is_latent or self.method == "ep"
        self._is_proper = not any(p.is_improper for p in self.spec.parameters)
        self.log_evidence = float(info["log_evidence"]) if self._is_proper else np.nan
        self.log_evidence_se = float(info["log_evidence_se"]) if self._is_proper else np.nan

    @cached_property
    def idata(self) -> Container:  # type: ignore[override]
        """ArviZ's container. It is made on first use, since ArviZ takes seconds to import."""
        if not isinstance(self._source, Run):
            return self._source
        return self._source.container(
            self.spec.family.typed(self.spec.seen_y), *dimensions(self.spec)
        )

    def parameter_draws(self) -> pd.DataFrame:
        """The draws of the parameters.

        Returns
        -------
        pandas.DataFrame
            One row a draw, chain after chain, with a column for each row of the summary.

        Examples
        --------
        >>> draws = fit.parameter_draws()
        >>> print((draws["rho"] > 0).mean())  # the probability that rho is positive
        1.0
        """
        return reported(self.spec, self.draws.values)

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Posterior means, sds and equal-tailed intervals, with bulk ESS and R-hat.

        Where the posterior has two `modes`, the estimates are the means in the more probable one.

        Parameters
        ----------
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            By parameter: estimate, sd, lower, upper, ess_bulk and r_hat.

        Examples
        --------
        >>> fit.summary().loc[["rho", "log(livingarea)"], ["estimate", "r_hat"]].round(1)
        SAR              estimate  r_hat
        rho                   0.3    1.0
        log(livingarea)       0.8    1.0
        """
        draws = self.parameter_draws()
        table = summarize(draws.to_numpy(), draws.columns, prob).join(self.diagnostics)
        if self._modes.are_several:
            table["estimate"] = draws[self._modes.of_draws(self.draws.values) == 0].mean()
        return titled(table, self.spec.acronym)

    def _refit(self) -> Refit:
        return _sampled_briefly

    def _covariance(self) -> pd.DataFrame:
        return self.parameter_draws().cov()

    @cached_property
    def _modes(self) -> Modes:
        return Modes(self.spec, self.draws.values)

    def modes(self, prob: float = 0.95) -> pd.DataFrame:
        """The parameters within each mode of the posterior, and the modes' probabilities.

        There can be two where a lag and spatial errors have the same or similar weights, since rho
        and lambda can then trade places. Any other model has the one.

        Parameters
        ----------
        prob
            The probability of the intervals, given the mode.

        Returns
        -------
        pandas.DataFrame
            By (mode, parameter): estimate, sd, lower, upper and the mode's probability. Mode 1 is
            the more probable.

        Examples
        --------
        >>> fit.modes().loc[1].loc[["rho"], ["estimate", "probability"]].round(1)
                   estimate  probability
        parameter
        rho             0.3          1.0
        """
        draws, which = self.parameter_draws(), self._modes.of_draws(self.draws.values)
        tables = {
            k + 1: summarize(draws.to_numpy()[which == k], draws.columns, prob).assign(
                probability=p
            )
            for k, p in enumerate(self._modes.probabilities)
        }
        return pd.concat(tables, names=["mode", "parameter"])

    def _described_modes(self) -> str:
        lines, table = [], self.modes()
        for k, probability in enumerate(self._modes.probabilities, 1):
            rows = table.loc[k].loc[["rho", "lambda"]].itertuples()
            parts = (f"{r.Index} {r.estimate:.3g} ({r.lower:.3g} to {r.upper:.3g})" for r in rows)
            lines.append(f"{k}, with probability {probability:.2f}: {', '.join(parts)}")
        return "\n".join([*lines, _OF_FIRST_MODE])

    def _impact_estimate(self, function: Callable[[Values], Array], draws: Values) -> Array | None:
        if not self._modes.are_several:
            return None
        is_first = self._modes.of_draws(draws) == 0
        return np.median(function(take(draws, is_first)), axis=0) if is_first.any() else None

    def _some(self, most: int | None) -> Values:
        has_z = self.spec.lag.has_latent_past and bool({"latent", SITES} & set(self.info))
        return self._paired(most) if has_z else super()._some(most)

    @cached_property
    def _latent(self) -> State:
        return self._drawn_latent(self.info[SITES]) if SITES in self.info else self.info

    @cached_property
    def _prior_draws(self) -> Values:
        """Each needs a spectral radius and a log-determinant, so large models get fewer."""
        n, rng = self.spec.n, generator(0)
        draws = 2000 if n <= 150 else USUAL_DRAWS if n <= 1000 else 400
        with numerical_work():
            values = draw_hyperparameters(self.spec, draws, {}, rng)
            return values | draw_coefficients(self.model._stack, values, {}, rng)

    def _leave_one_out(self) -> ELPDData:
        if added := self.info.get("added"):
            warn(
                f"Leave-one-out takes this Model's likelihood, and the draws are from a graph that "
                f"also has {listing(added)}. It is wrong if those enter the likelihood of y."
            )
        values = self._paired(None if self.spec.noise.is_normal else STUDENT_LOO_DRAWS)
        conditionals = conditionals_of(self.spec, self._with_absorbed(values))
        order = conditionals.nearby_order()
        densities = map(self.draws.by_chain, conditionals.log_densities(order))
        return psis_loo(densities, self.spec.id_labels(), order)

    def _log_likelihood(self) -> Dataset:
        if n_draws(values := self._paired(None)) < len(self.draws):
            raise BayespatialError(
                f"With so many units only some draws keep their z. {NEVER_WHOLE}"
            )
        conditionals = conditionals_of(self.spec, self._with_absorbed(values))
        densities = self.draws.by_chain(np.hstack(list(conditionals.log_densities())))
        return compat.dataset({"y": densities}, *dimensions(self.spec))

    def _replicates(self, draws: int | None, seed: int | None) -> Dataset:
        values, n = self._with_absorbed(self._working.thinned(draws)), self.spec.n
        (y,) = in_blocks(PredictionSample(self.spec).replicate, values, n, generator(seed))
        dims, coords = dimensions(self.spec)
        labelled = {**coords, "draw": self.draws.labels(len(y))}
        return Draws({"y": self.spec.family.typed(y)}, self.draws.chains).group(dims, labelled)

    def predictive_check(
        self,
        weights: WeightsLike | ByPeriod | None = None,
        *,
        prob: float = 0.95,
        seed: int | None = 0,
    ) -> pd.DataFrame:
        """Features of the response that suit its family, beside those of data from the posterior.

        Parameters
        ----------
        weights
            For the response's Moran's I; by default the model's own, if it has any.
        prob
            The probability of the replicates' interval.
        seed
            Of the replicated data.

        Returns
        -------
        pandas.DataFrame
            By statistic: observed, replicated_lower, replicated_upper, and as p_value the share of
            the replicates above the observed. Near 0 or 1, the model misses that feature.

        Examples
        --------
        >>> fit.predictive_check()[["observed"]].round(2)
                   observed
        statistic
        mean          11.17
        sd             0.59
        skewness       0.07
        kurtosis       3.18
        minimum        9.39
        maximum       13.05
        Moran's I      0.57
        """
        spec = self.spec
        has_weights = weights is not None or residuals.known_weights(spec)
        matrix = residuals.moran_matrix(spec, weights) if has_weights else None
        values = self._with_absorbed(self._working.thinned(unit_draws(None, spec.n, USUAL_DRAWS)))
        with numerical_work():
            (replicates,) = in_blocks(
                PredictionSample(spec).replicate, values, spec.n, generator(seed)
            )
            every = np.vstack([spec.seen_y, replicates])
            found = spec.family.statistics(every)
            if matrix is not None:  # a replicate of one value shows no dependence
                found["Moran's I"] = np.nan_to_num(residuals.morans_i(every, matrix))
        numbers = np.column_stack(list(found.values()))
        columns = {"observed": numbers[0], **residuals.beside(numbers[:1], numbers[1:], prob)}
        return pd.DataFrame(columns, index=pd.Index(found, name="statistic"))

    @property
    def _intervals(self) -> str:
        if self._is_mapped:
            return super()._intervals
        return "those of the draws" if self.method == "pymc" else clusters.TEXTBOOK

    @property
    def _first_stage_f(self) -> dict[str, str]:
        found = self.info["strength"]["F"] if "strength" in self.info else {}
        return {name: strength.f_text(f) for name, f in found.items()}

    def _facts(self) -> tuple[str, dict[str, str]]:
        info, chains, facts = self.info, self.draws.chains, self.spec.description()
        facts["sampler"] = f"{self.method}, {chains} chains of {len(self.draws) // chains:,} draws"
        if info.get("fallback"):
            first = "the collapsed sampler" if self._has_evidence else "expectation propagation"
            facts["sampler"] += f" ({first} gave way: {info['fallback']})"
        facts["intervals"] = self._intervals
        facts["converged"] = self._convergence()
        evidence, error = self.log_evidence, self.log_evidence_se
        facts["log evidence"] = f"{evidence:.2f} (Monte Carlo error {error:.2g})"
        if not self._is_proper:
            facts["log evidence"] = "none, because a prior is improper"
        if self.method == "pymc":
            facts["log evidence"] = "none, because the draws were made elsewhere"
        if not self._has_evidence:
            del facts["log evidence"]
        if info.get("added"):
            facts["added"] = f"{listing(info['added'])}, which predictions and residuals leave out"
        if error := info["logdet_error"]:
            facts["log-determinant"] = f"approximate, to {error:.1g} of a posterior sd"
        if "strength" in info:
            facts["first stage"] = strength.describe_strength(info["strength"])
        if self._modes.are_several:
            facts["modes"] = self._described_modes()
        if info.get("cautions"):
            facts["caution"] = "\n".join(info["cautions"])
        return f"Posterior: {self.spec.acronym}", facts

    def _to_state(self) -> State:
        return posterior_state(self)


def posterior_of(model: "Model", run: Run) -> Posterior:
    """The fit of a fresh run, with a warning for each doubt about it."""
    spec, values = model.spec, split_working(run.draws.values)[1]
    errors = [factor.logdet_error(values) for factor in spec.autoregressions]
    error = float(sum(errors, run.info.get("logdet_error", 0.0)))
    info: State = run.info | {"problems": run.problems, "logdet_error": error}
    info["cautions"] = cautions(spec, values, has_model_priors=not info.get("added"))
    if not spec.family.is_latent:
        info["cautions"] += correlated_effects(spec, values)
    elif "re" in spec.choices and info.keys() & {"latent", SITES}:
        # One draw of z is data from the model, as its mean is not.
        draws = Draws(spec.noise.constants(len(run.draws)) | values, run.draws.chains)
        draws = Draws(take(draws.values, slice(-1, None))) if SITES in info else draws
        latent = drawn_latent(spec, draws, info[SITES]) if SITES in info else info
        one = take(with_latent(spec, draws, latent, 2), slice(-1, None))
        info["cautions"] += correlated_effects(spec, one)
    if spec.stages:
        info["strength"] = strength.joint_first_stage_table(spec)
    hidden = {LOGDET, "scales", STANDARD, *spec.noise.constants(0)}
    hidden |= set() if spec.lag.is_learned else {MEMBER_WEIGHTS}
    vectors = [p for p in spec.explicit_parameters if p.name in values]
    free, values = free_values(vectors, values), run.draws.values  # as model.pymc names them
    values = values | {name: v for name, v in free.items() if name + WORKING not in values}
    shown = Draws({n: v for n, v in values.items() if n not in hidden}, run.draws.chains)
    _warn(fit := Posterior(model, replace(run, draws=shown), info, run.diagnostics))
    return fit


def _warn(fit: Posterior) -> None:
    spec = fit.spec
    if fit.problems:
        warn(convergence.message(fit.problems), ConvergenceWarning)
    if fit.info["logdet_error"] > 0.1:
        warn(
            "The log-determinant is approximate, and its error can move an estimate by "
            f"{fit.info['logdet_error']:.2f} of its posterior sd.",
            ConvergenceWarning,
        )
    if spec.stages:
        strength.warn_if_weak(fit.info["strength"])
    if fit._modes.are_several:
        warn(
            "The posterior has two modes, since the data hardly tell the lag from the errors. "
            f"Report both, from fit.modes():\n{fit._described_modes()}",
            IdentificationWarning,
        )
    for sentence in fit.info["cautions"]:
        warn(sentence, IdentificationWarning)


def posterior_state(fit: Posterior) -> State:
    """All but the draws, which are in `idata`."""
    return {"model": spec_state(fit.spec), "info": fit.info, "diagnostics": fit.diagnostics}
