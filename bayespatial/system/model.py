"""Simultaneous equations whose coefficients may vary."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Literal, Unpack, get_args, overload

import pandas as pd

from bayespatial.base.arithmetic import explained, numerical_work
from bayespatial.base.checks import check_choice, check_flag, names_in
from bayespatial.base.display import Shown
from bayespatial.base.errors import BayespatialError, IdentificationWarning, count, warn
from bayespatial.base.foreign import Container, PyMCModel
from bayespatial.base.progress import showing
from bayespatial.equation.clusters import Cluster, robust_options
from bayespatial.equation.endogenous import Instruments, instrument_lists
from bayespatial.equation.spellings import check_groupings
from bayespatial.equation.table import Missing
from bayespatial.estimators.registry import chosen
from bayespatial.noise.options import Tails
from bayespatial.priors.chooser import Priors
from bayespatial.priors.parameter import Parameter
from bayespatial.priors.prior import PriorLike
from bayespatial.system.reference import registry
from bayespatial.system.reference.moments import strength_table, weak_instruments
from bayespatial.system.reference.varying import LocalSolution
from bayespatial.system.results.estimate import LocalEstimate, SystemEstimate
from bayespatial.system.results.posterior import system_posterior_of
from bayespatial.system.run import made_elsewhere, sample
from bayespatial.system.spec import Arguments, Information, SystemSpec, in_equation, specify_system
from bayespatial.tables.kinds import Table
from bayespatial.terms.rounding import refuse_rounded_copies
from bayespatial.weights.sources import ByPeriod, WeightsLike

if TYPE_CHECKING:
    from bayespatial.system.results.posterior import SystemPosterior


class System(Shown):
    """Equations (I - Lambda(z)) y = diag(rho) W y + Gamma(z) x + error, with correlated errors.

    Parameters
    ----------
    equations
        Formulas by name, with s(), te(), re(), fe() and W(). A response that appears on another
        right-hand side is endogenous.
    data
        One row an observation. A panel may be unbalanced.
    lag
        Weights by which each response depends on its own spatial lag, with a rho for each
        equation. In a panel, any weights may be a dict by period.
    durbin
        Weights for W(x) terms; by default `lag`.
    instruments
        The excluded instruments of each endogenous variable. One with none named is instrumented
        by the system's other exogenous variables. Naming a regressor here makes it endogenous.
    varying
        Terms by which every intercept and linear coefficient varies: "s(z) + re(group)". A dict by
        equation gives each its own, and those that it leaves out are constant.
    ordered
        The re() variables whose levels are in order. An ordered categorical needs no mention.
    likelihood
        "joint" identifies each equation by its instruments alone, and lets the equations err
        together. "full" uses every exclusion, and the errors' distribution too, so it is more
        precise if all of that is right.
    noise
        A formula for the log of the errors' scale, "~ s(z)" or "normal ~ s(z)"; by default, the
        terms that the coefficients vary with. "student" and "normal" alone mean a constant scale.
    tails
        "student" (the default) or "normal".
    priors
        Priors by the names that `System.priors` lists.
    id, time
        The columns of units and, in a panel, of periods.
    missing
        "raise", or "drop" to leave incomplete rows out of the data and the weights.
    adjust
        Whether the system gets the controls that its weights need, and robust intervals. False
        gives the textbook model.
    robust
        Whether intervals allow for errors that differ in size, and that are dependent within
        clusters. By default they do, unless `adjust` is False.
    cluster
        The column of those clusters, or a list of two. By default they are a panel's units, or
        else single rows.

    Examples
    --------
    >>> equations = {"growth": "growth ~ fdi + saving", "fdi": "fdi ~ growth + schooling"}
    >>> constant = bsp.System(equations, countries)
    >>> constant.estimate("3sls").summary().loc[["growth: fdi", "fdi: growth"]].round(2)
                 estimate    sd  lower  upper
    growth: fdi      0.61  0.03   0.55   0.67
    fdi: growth      0.31  0.03   0.25   0.37
    """

    def __init__(
        self,
        equations: Mapping[str, str],
        data: Table,
        *,
        lag: WeightsLike | ByPeriod | None = None,
        durbin: WeightsLike | ByPeriod | None = None,
        instruments: Instruments | None = None,
        varying: str | Mapping[str, str] | None = None,
        ordered: str | Sequence[str] = (),
        likelihood: Information = "joint",
        noise: str | None = None,
        tails: Tails | None = None,
        priors: Mapping[str, PriorLike] | None = None,
        id: str | None = None,
        time: str | None = None,
        missing: Missing = "raise",
        adjust: bool = True,
        robust: bool | None = None,
        cluster: Cluster = None,
    ) -> None:
        if str(likelihood) == "limited":
            raise BayespatialError(
                'There is no likelihood="limited", since it would leave out how the equations err '
                "together. Leave likelihood= out: the default rests on the same instruments."
            )
        check_choice("likelihood", likelihood, get_args(Information))
        arguments = Arguments(
            equations=equations,
            instruments=instrument_lists(instruments),
            varying=dict(varying) if isinstance(varying, Mapping) else varying,
            ordered=names_in("ordered", ordered),
            likelihood=likelihood,
            noise=noise,
            tails=tails,
            adjust=check_flag("adjust", adjust),
        )
        arguments["robust"], arguments["cluster"] = robust_options(robust, cluster, bool(adjust))
        sources = {"lag": lag, "durbin": durbin}
        self.spec = specify_system(arguments, data, priors, id, missing, time, sources)
        for equation in self.spec.equations:
            with in_equation(equation.name):
                text = varying.get(equation.name) if isinstance(varying, Mapping) else varying
                check_groupings(self.spec.arguments["equations"][equation.name], text)
                refuse_rounded_copies(equation.constant)
        if given := [(n, p) for n, p in self.spec.given_priors.items() if p._variable is not None]:
            from bayespatial.graph.user_priors import check_priors

            check_priors(Parameter(name, [prior], 1.0) for name, prior in given)

    @property
    def likelihood(self) -> Information:
        """Which likelihood it has: "joint" or "full"."""
        return self.spec.arguments["likelihood"]

    @property
    def priors(self) -> Priors:
        """Every prior, by the name that replaces it. An intercept's is at the regressors' means."""
        return self.spec.likelihood.priors

    @cached_property
    def pymc(self) -> PyMCModel:
        """The pm.Model that `sample` draws from, with the responses observed as "y"."""
        with numerical_work():
            return self.spec.likelihood.graph()

    def __getstate__(self) -> dict[str, SystemSpec]:
        return {"spec": self.spec}  # the graph is rebuilt, not sent to workers

    def instrument_strength(self) -> pd.DataFrame:
        """Weak-instrument statistics of each equation, with its coefficients held constant.

        Returns
        -------
        pandas.DataFrame
            By "equation: endogenous regressor": its conditional F (Sanderson and Windmeijer),
            robust_F (under any clusters), the equation's cragg_donald_F, and the number of
            excluded instruments. Where either of the first two is below 10, every fit warns.

        Examples
        --------
        >>> system.instrument_strength().round()
                         F  robust_F  cragg_donald_F  instruments
        growth: fdi  919.0     913.0           919.0            1
        fdi: growth  438.0     491.0           438.0            1
        """
        return strength_table(self.spec)

    def sample(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        tune: int | None = None,
        seed: int | None = None,
        method: Literal["auto", "gibbs", "nuts"] = "auto",
        progressbar: bool = True,
        thin: int | None = None,
        target_accept: float = 0.9,
        n_jobs: int | None = None,
    ) -> "SystemPosterior":
        """Draw from the posterior.

        Parameters
        ----------
        draws, chains
            How many draws each chain keeps, and how many chains there are.
        tune
            The steps of each chain that come first and are not kept; by default 48 sweeps of the
            Gibbs sampler, and 1,000 for NUTS.
        seed
            One seed gives one result.
        method
            "gibbs" or "nuts". "auto" takes the Gibbs sampler, unless the likelihood is "full" or a
            prior has been replaced by one of another family.
        progressbar
            Whether long work shows a bar.
        thin
            The Gibbs sampler keeps every `thin`-th draw. By default, a run of 2,000 draws or more
            goes on until the coefficients converge, for up to 32 times as long.
        target_accept
            The acceptance rate that NUTS aims at.
        n_jobs
            How many chains the Gibbs sampler runs side by side.

        Returns
        -------
        SystemPosterior
            If it fails its checks, you get a `ConvergenceWarning` and `converged` is False.

        Examples
        --------
        >>> one, instruments = {"growth": "growth ~ fdi + saving"}, {"fdi": ["schooling"]}
        >>> single = bsp.System(one, countries, instruments=instruments, noise="normal")
        >>> posterior = single.sample(seed=1)
        >>> posterior.method, posterior.converged
        ('gibbs', True)
        """
        with explained(), numerical_work(), showing(progressbar):
            arguments = method, seed, thin, target_accept, n_jobs
            run = sample(
                self.spec, lambda: self.pymc, *arguments, draws=draws, chains=chains, tune=tune
            )
        return system_posterior_of(self, run)

    def posterior_from(self, idata: Container) -> "SystemPosterior":
        """A fit from draws that you made with PyMC, for its impacts and other results.

        Parameters
        ----------
        idata
            What pm.sample returned for `pymc`.

        Returns
        -------
        SystemPosterior
            With the convergence checks of any other.

        Examples
        --------
        Any container with those variables will do: `pm.sample(model=system.pymc)`, or a fit's own.

        >>> system.posterior_from(system_fit.idata).method
        'pymc'
        """
        with numerical_work():
            run = made_elsewhere(self.spec, self.pymc, idata)
        return system_posterior_of(self, run)

    @overload
    def estimate(
        self,
        method: Literal["2sls", "3sls"],
        *,
        progressbar: bool = True,
        **options: Unpack[registry.Options],
    ) -> SystemEstimate: ...
    @overload
    def estimate(
        self,
        method: Literal["local_gmm", "local_gmm_gls"],
        *,
        progressbar: bool = True,
        **options: Unpack[registry.Options],
    ) -> LocalEstimate: ...

    def estimate(
        self,
        method: registry.Method,
        *,
        progressbar: bool = True,
        **options: Unpack[registry.Options],
    ) -> SystemEstimate:
        """A frequentist fit, which ignores the priors.

        Parameters
        ----------
        method
            "2sls" or "3sls", whose coefficients are constant, and which under a lag are Kelejian
            and Prucha's (2004); or "local_gmm" or "local_gmm_gls", which are eq. 2.15 and 2.13 of
            McCloud et al., and take neither a lag nor fe().
        progressbar
            Whether long work shows a bar.
        **options
            Each method takes its own, and refuses the others'.

            - "2sls" and "3sls": `robust=False` for classical errors, and `covariance="hac"` with
              `coords`, `cutoff`, `lonlat` and `kernel`, as in `Model.estimate`. Driscoll and
              Kraay's errors, and their `time_lags`, need a panel. `lags` is the highest power of W
              among a lag's instruments, by default 2. `constant=True` sets `varying` aside.
            - "3sls" also: `form="traditional"`, as most programs compute it. Unlike the default,
              "gmm", it is not consistent when the equations have different instruments.
            - The local ones: `bandwidths`, a dict by moderator or such a dict for each equation, by
              default cross-validated; `bootstrap`, by default 399 wild replications; and
              `weighting` of the moments, "system" (the default), "instruments" or "identity".
            - Any method: `cluster`, a column of groups for the intervals, or for "2sls" and "3sls"
              a list of two; and `seed` and `n_jobs`, which only the local ones use.

        Returns
        -------
        SystemEstimate
            For the local methods, a `LocalEstimate`.

        Examples
        --------
        >>> local = system.estimate("local_gmm", bandwidths={"corruption": 0.3}, seed=1)
        >>> local.summary().loc[["growth: fdi", "fdi: growth"], ["estimate"]].round(2)
                     estimate
        growth: fdi      0.61
        fdi: growth      0.31
        """
        function = chosen(registry.ESTIMATORS, method, options, self.spec, "a System")
        with numerical_work(), showing(progressbar):
            solution = function(self.spec)
        if weak := weak_instruments(self.instrument_strength()):
            warn(weak, IdentificationWarning)
        kind = LocalEstimate if isinstance(solution, LocalSolution) else SystemEstimate
        return kind(self, method, solution)

    def _facts(self) -> tuple[str, dict[str, str]]:
        facts = self.spec.description() | self.spec.likelihood_facts()
        title = f"System of {count(len(self.spec.equations), 'equation')}"
        return title, facts | {"priors": self._outline()}

    def _outline(self) -> str:
        """The priors of the cross-effects and the user's own, and a count of the rest."""
        priors, defaults = self.priors, self.spec.likelihood.defaults
        links = {f"{e.name}: {v.label}" for e in self.spec.equations for v in e.endogenous}
        lines = [f"{n} ~ {prior}" for n, prior in priors.items() if n in links or n not in defaults]
        return "\n".join([*lines, f"{count(len(priors) - len(lines), 'other')}: see .priors"])


def system_of(spec: SystemSpec) -> System:
    """For a specification that has been checked already."""
    system = System.__new__(System)
    system.spec = spec
    return system
