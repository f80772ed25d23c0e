"""The one model class."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Literal, TypeAlias, Unpack, get_args

import pandas as pd

from bayespatial.base import limits
from bayespatial.base.arithmetic import numerical_work
from bayespatial.base.checks import (
    check_choice,
    check_count,
    check_flag,
    check_share,
    check_text,
    warn_of_idle,
)
from bayespatial.base.display import Shown
from bayespatial.base.errors import BayespatialError, IdentificationWarning, warn
from bayespatial.base.foreign import Container, PyMCModel
from bayespatial.base.progress import showing
from bayespatial.equation.clusters import Cluster, robust_options
from bayespatial.equation.crossings import SERIAL
from bayespatial.equation.degenerate import check_degenerate
from bayespatial.equation.endogenous import Instruments, instrument_lists
from bayespatial.equation.identification import check_dependence
from bayespatial.equation.made_lags import check_made_lags
from bayespatial.equation.spec import Options, Spec
from bayespatial.equation.specify import as_written, respecified, specify
from bayespatial.equation.spellings import check_groupings, in_levels
from bayespatial.equation.table import Missing
from bayespatial.estimators.basis_size import grown
from bayespatial.estimators.factors import overlooked_factors, with_estimated_factors
from bayespatial.estimators.hausman import correlated_effects
from bayespatial.estimators.registry import ESTIMATORS, EstimateOptions, Method, chosen
from bayespatial.estimators.unseen import with_unseen
from bayespatial.families.registry import FamilyName, family_options
from bayespatial.families.tobit import Limits
from bayespatial.gaussian.stack import Stack
from bayespatial.noise.options import Tails, with_tails
from bayespatial.operators.dependence.decay import Decay
from bayespatial.operators.dependence.layers import Layers
from bayespatial.operators.dependence.mixture import Mixture
from bayespatial.prediction.prior import prior_predictive
from bayespatial.priors.chooser import Priors
from bayespatial.priors.prior import PriorLike
from bayespatial.results.estimate import Estimate
from bayespatial.results.posterior import posterior_of
from bayespatial.results.series_estimate import SeriesEstimate
from bayespatial.samplers.choice import explicit_graph, likelihood_of, sample
from bayespatial.samplers.foreign import has_controls, run_of
from bayespatial.tables.kinds import Table
from bayespatial.terms.rounding import refuse_rounded_copies
from bayespatial.weights.sources import ByPeriod, WeightsLike

if TYPE_CHECKING:
    from bayespatial.results.posterior import Posterior


SamplingMethod: TypeAlias = Literal["auto", "collapsed", "ep", "nuts"]


class Model(Shown):
    """z = A z + terms + u, with u = lambda M u + noise. The response is z, or comes from it.

    Parameters
    ----------
    formula
        formulaic's syntax, with s(), te(), re(), fe(), W(), L(), D() and offset().
    data
        One row a unit. Rows meet the weights by the index, or by the column that `id` names.
        A panel has one row for each unit and period, in any order.
    lag
        Weights, Layers, a Mixture or a Decay, for A. In a panel, Weights may be a dict by period.
    error
        Weights M for spatially correlated errors.
    serial
        "ar1" for errors that persist from one period of a panel to the next.
    durbin
        Weights for W(x) terms; by default `lag`, else `error`.
    family
        "normal" for z itself, "probit" for a yes where z is above 0, "logit" for a yes with the
        log odds z, "ordered" for ranked categories of z, "tobit" for z within limits, and
        "poisson" or "negbin" for a count with the mean exp(offset + z).
    censor
        A Tobit's lower and upper limit, each a number, a column or None; by default (0, None).
    trials
        For a logit whose response counts events, the column of the number of trials.
    noise
        "normal" (the default), "student", a formula for the log sd such as "~ x1", or
        "student ~ x1".
    tails
        "normal" or "student", if `noise` does not say.
    case_weights
        The column of each row's known precision, such as the population behind an average.
    varying
        Terms by which the intercept and each linear coefficient vary, such as "s(d)".
    instruments
        {"endogenous column": ["instrument", ...]}.
    priors
        By parameter name: PyMC distributions, or text such as "Normal(0, 1)".
    id, time
        The columns of units and, in a panel, of periods. An index of (unit, period) does for both.
    missing
        "raise", or "drop" to leave out incomplete rows. One that lacks only its outcome stays a
        neighbour. The others leave the weights, unless a panel shows that they still acted.
    adjust
        Whether the default priors follow the multiplier, without which dummies, fixed effects and
        trends pull rho down, and whether the model gets the controls that its data need. False
        gives the textbook model, as R and Stata fit it.
    robust
        Whether intervals allow for errors that differ in size, and that are dependent within
        clusters. By default they do, unless `adjust` is False. A `family` allows only for the
        second, so it needs a panel or `cluster`.
    cluster
        The column of those clusters, or a list of two. By default they are a panel's units, or
        else single rows.

    Examples
    --------
    >>> durbin = bsp.Model("log(price) ~ s(age) + baths + W(baths)", houses, lag=W)
    >>> durbin.acronym
    'PS-SDM'
    """

    def __init__(
        self,
        formula: str,
        data: Table,
        *,
        lag: WeightsLike | Layers | Mixture | Decay | ByPeriod | None = None,
        error: WeightsLike | ByPeriod | None = None,
        durbin: WeightsLike | Layers | ByPeriod | None = None,
        serial: Literal["ar1"] | None = None,
        family: FamilyName = "normal",
        censor: Limits | None = None,
        trials: str | None = None,
        noise: str | None = None,
        tails: Tails | None = None,
        case_weights: str | None = None,
        varying: str | None = None,
        instruments: Instruments | None = None,
        priors: Mapping[str, PriorLike] | None = None,
        id: str | None = None,
        time: str | None = None,
        missing: Missing = "raise",
        adjust: bool = True,
        robust: bool | None = None,
        cluster: Cluster = None,
    ) -> None:
        named = None if instruments is None else instrument_lists(instruments)
        options = Options(
            formula=formula,
            noise=with_tails(tails or "normal" if noise is None else noise, tails),
            varying=varying,
            missing=missing,
            instruments=named,
            adjust=check_flag("adjust", adjust),
            controls=bool(adjust),
            **family_options(family, censor, trials, adjust),
        )
        check_text("case_weights", case_weights)
        if case_weights is not None:
            options["case_weights"] = case_weights
        check_choice("serial", serial, [None, *SERIAL])
        if serial is not None:
            options["serial"] = serial
        options["robust"], options["cluster"] = robust_options(robust, cluster, bool(adjust))
        if adjust:
            options["unseen"] = "rows"
        sources = {"lag": lag, "error": error, "durbin": durbin}
        # A saved fit does not come this way, so it opens whatever these checks would say of it.
        check_groupings(formula, varying)
        options["formula"] = in_levels(formula, lag is not None)
        spec = specify(options, data, sources, priors, id, time=time)
        if robust and not spec.is_robust:
            raise BayespatialError(
                f"robust=True needs a panel or cluster= under family={family!r}. There, unequal "
                "variances change the mean too, which a wider interval cannot mend."
            )
        check_made_lags(spec)
        check_degenerate(spec)
        check_dependence(spec)
        self.spec = with_estimated_factors(with_unseen(grown(spec)))
        refuse_rounded_copies(self.spec.design)
        if any(prior._variable is not None for prior in self.priors.values()):
            from bayespatial.graph.user_priors import check_priors

            check_priors(self.spec.parameters)

    @property
    def formula(self) -> str:
        """The formula, as it was given; a dynamic model of changes has it in levels."""
        return self.spec.options["formula"]

    @property
    def acronym(self) -> str:
        """What the specification amounts to: SAR, PS-SDM and so on."""
        return self.spec.acronym

    @property
    def ids(self) -> pd.Index:
        """The ids of the rows whose outcomes are fitted."""
        return self.spec.seen_rows.ids.copy()

    @property
    def priors(self) -> Priors:
        """Every prior by name. Pass it as priors= to freeze them in another model."""
        return self.spec.priors

    @cached_property
    def _stack(self) -> Stack:
        return Stack(self.spec)

    @cached_property
    def pymc(self) -> PyMCModel:
        """The pm.Model, with every coefficient explicit and the response observed as "y"."""
        with numerical_work():
            return explicit_graph(self.spec, self._stack)

    @cached_property
    def pymc_collapsed(self) -> PyMCModel:
        """The pm.Model that `sample` runs on: the same, less the coefficients."""
        from bayespatial.graph.collapsed import collapsed_model

        if reason := self.spec.unfit_for("pymc_collapsed"):
            raise BayespatialError(f"The model has no collapsed graph: {reason}. Use model.pymc.")
        return collapsed_model(likelihood_of(self.spec, self._stack))

    def __getstate__(self) -> dict[str, Spec]:
        return {"spec": self.spec}  # graphs are rebuilt, not sent to workers

    def sample(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        seed: int | None = None,
        method: SamplingMethod = "auto",
        tune: int = 500,
        target_accept: float = 0.9,
        progressbar: bool = True,
    ) -> "Posterior":
        """Draw from the posterior.

        Parameters
        ----------
        draws, chains
            How many draws each chain keeps, and how many chains there are.
        seed
            One seed gives one result.
        method
            "auto" runs the collapsed sampler, and NUTS if that fails its checks; "collapsed" and
            "nuts" run only the one. With a `family`, "auto" runs expectation propagation, which
            "ep" runs alone, and the exact "collapsed" chains if that fails its checks.
        tune, target_accept
            For NUTS: the tuning steps of each chain, and the acceptance rate that they aim at.
        progressbar
            Whether long work shows a bar.

        Returns
        -------
        Posterior
            If it fails its checks, you get a `ConvergenceWarning` and `converged` is False.

        Examples
        --------
        >>> fit = model.sample(seed=1)
        >>> fit.method, fit.converged
        ('collapsed', True)
        """
        check_choice("method", method, get_args(SamplingMethod))
        for name, value, least in (("draws", draws, 4), ("chains", chains, 1), ("tune", tune, 1)):
            check_count(name, value, least)
        check_share("target_accept", target_accept, 0.9)
        if method != "nuts" and (method != "auto" or self.spec.family.is_latent):
            idle = {"tune": tune != 500, "target_accept": target_accept != 0.9}
            warn_of_idle("where NUTS does not run", **idle)
        self.spec.check_clusters()
        width = 3 * sum(r.size for r in self.spec.regressions) + 30
        # Sparse effects are drawn only for the draws that are kept, unless NUTS moves them.
        tuned = width - 3 * int(self.spec.main.grouped.sum()) * (method != "nuts")
        limits.check_dense(
            float(chains) * (draws * width + tune * tuned),
            f"{chains:,} chains of {draws:,} draws and {tune:,} for tuning",
            "Pass a smaller draws=.",
        )
        with numerical_work(), showing(progressbar):
            options = {"chains": chains, "draws": draws, "tune": tune}
            run = sample(
                self.spec, self._stack, seed, method, target_accept=target_accept, **options
            )
        return posterior_of(self, run)

    def posterior_from(self, idata: Container) -> "Posterior":
        """A fit from draws that you made with PyMC, for its impacts and other results.

        Parameters
        ----------
        idata
            What pm.sample returned for `pymc`, with any additions, or for a model of your own. Its
            variables have the names of those of `pymc`. A linear coefficient may have its term's
            name instead, and so may a smooth's values at every row.

        Returns
        -------
        Posterior
            With the convergence checks of any other, and no evidence.

        Examples
        --------
        Any container with those variables will do: `pm.sample(model=model.pymc)`, or a fit's own.

        >>> again = model.posterior_from(fit.idata)
        >>> again.method, again.converged
        ('pymc', True)
        """
        model = self if has_controls(self.spec, idata) else model_of(as_written(self.spec))
        with numerical_work():
            run = run_of(model.spec, idata)
        return posterior_of(model, run)

    def sample_prior_predictive(self, draws: int = 500, *, seed: int | None = None) -> Container:
        """Draw the parameters and the response from the prior.

        Parameters
        ----------
        draws
            How many data sets to draw.
        seed
            One seed gives one result.

        Returns
        -------
        ArviZ container
            With the groups `prior`, `prior_predictive` and `observed_data`.

        Examples
        --------
        >>> prior = model.sample_prior_predictive(100, seed=1)
        >>> prior.prior_predictive["y"].shape  # chains, draws, houses
        (1, 100, 293)
        """
        return prior_predictive(self._stack, draws, seed)

    def estimate(
        self, method: Method, *, progressbar: bool = True, **options: Unpack[EstimateOptions]
    ) -> Estimate:
        """A frequentist estimate, which ignores the priors.

        Parameters
        ----------
        method
            "ols", "ml", "reml", "2sls", "control_function", "gmm" or "np2sls". One that does not
            suit the model is refused, with the names of those that do.
        progressbar
            Whether long work shows a bar.
        **options
            Each method takes its own, and refuses the others'.

            - Any method: `robust` and `cluster`, by default as the model has them. `robust=False`
              gives the errors that R and Stata print. `covariance="hac"` gives Conley's, from
              `coords`, `cutoff`, `lonlat` and a `kernel` that is "triangular" or "uniform", and
              `covariance="driscoll-kraay"` a panel's, with `time_lags`. "gmm" and the bootstraps
              refuse those two, and two cluster columns.
            - "ml" and "reml": `adjust`, for the columns that the likelihood is adjusted for: "fe"
              for `fe()` terms, True for every unpenalised column, and False for none. The default
              is "fe", and True where that matters; for a model with `adjust=False` it is False.
            - "2sls": `lags`, the highest power of W in the instruments; by default 2.
            - "control_function": `first_stage`, terms that replace the spatial lags as instruments;
              `control`, "smooth" (the default) or "linear"; and `bootstrap`, by default 200
              resamples.
            - "np2sls": `terms`, the Laguerre functions of each varying coefficient, and
              `moderator_scale`, their unit; `bandwidth`, by default cross-validated;
              `instrument_lags`, the regressors whose lags are instruments, by default all; and
              `bootstrap`, by default 999 replications.
            - Any method: `seed` (by default 0) and `n_jobs`, which only a bootstrap uses.

        Returns
        -------
        Estimate
            For "np2sls", a `SeriesEstimate`.

        Examples
        --------
        >>> model.estimate("2sls", robust=True).summary().loc[["rho", "age"]].round(2)
        SAR  estimate    sd  lower  upper
        rho      0.23  0.05   0.14   0.33
        age     -0.93  0.10  -1.13  -0.74
        """
        function = chosen(ESTIMATORS, method, options, self.spec)
        with numerical_work(), showing(progressbar):
            solution = function(self.spec, self._stack)
        if method == "np2sls":
            return SeriesEstimate(self, method, solution, options)
        checks = () if self.spec.family.is_latent else (correlated_effects, overlooked_factors)
        doubts = [sentence for check in checks for sentence in check(self.spec, solution.point)]
        for sentence in doubts:
            warn(sentence, IdentificationWarning)
        if doubts:
            solution.facts["caution"] = "\n".join(doubts)
        return Estimate(self, method, solution, options)

    def _with_table(self, table: pd.DataFrame) -> "Model":
        spec = self.spec.with_options(factors=None) if self.spec.formula.common else self.spec
        return model_of(with_estimated_factors(respecified(spec, table)))

    def _facts(self) -> tuple[str, dict[str, str]]:
        return f"Model: {self.acronym}", self.spec.description() | {"priors": repr(self.priors)}


def model_of(spec: Spec) -> Model:
    """For a specification that has been checked already."""
    model = Model.__new__(Model)
    model.spec = spec
    return model
