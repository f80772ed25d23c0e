"""A system's posterior."""

from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespatial.base import compat, limits
from bayespatial.base.arithmetic import numerical_work
from bayespatial.base.arrays import ArrayLike
from bayespatial.base.draws import Draws, n_draws
from bayespatial.base.encoding import State
from bayespatial.base.errors import (
    BayespatialWarning,
    ConvergenceWarning,
    IdentificationWarning,
    count,
    listing,
    warn,
)
from bayespatial.base.foreign import Axes, Container, ELPDData, OnAxes
from bayespatial.base.parallel import generator, spawn_seeds
from bayespatial.base.summaries import summarize
from bayespatial.diagnostics.loo import psis_loo
from bayespatial.equation.clusters import TEXTBOOK
from bayespatial.impacts.averages import impact_container
from bayespatial.results.cautions import pressed_priors
from bayespatial.results.result import Sampled
from bayespatial.samplers import convergence
from bayespatial.samplers.run import Run, draws_in
from bayespatial.system.densities import replicated, row_densities
from bayespatial.system.parameters import DIMS, corr_label
from bayespatial.system.reference.moments import weak_instruments
from bayespatial.system.results.drawn import SystemDraws
from bayespatial.system.results.fit import FED_BACK, system_state
from bayespatial.system.sampling.coupling import coupled

if TYPE_CHECKING:
    from bayespatial.system.model import System

MOST_PRIOR_SHARE = 0.5
MOST_IGNORED_CORRELATION = 0.2


class SystemPosterior(SystemDraws, Sampled):
    """Draws from a system's posterior, from `System.sample`.

    Tables have the columns estimate, sd, lower and upper. Labels read "equation: term".

    Attributes
    ----------
    system
        The `System` that was sampled.
    idata
        ArviZ's container.
    method, info
        Which sampler ran, and a dict of its own diagnostics.
    converged, problems
        The first is False, and the second says why, when the draws should not be reported.
    diagnostics
        The bulk ESS and R-hat of each row of the summary.

    Examples
    --------
    >>> reduced = {"growth": "growth ~ saving + schooling", "fdi": "fdi ~ saving + schooling"}
    >>> posterior = bsp.System(reduced, countries, noise="normal").sample(seed=1)
    >>> posterior.converged, posterior.problems
    (True, [])
    """

    _kind, _poor_loo, _row_noun = "system_posterior", "unreliable, and too kind,", "row"

    def __init__(self, system: "System", idata: Container, info: State) -> None:
        super().__init__(system.spec, system.spec.parameters, draws_in(idata), info["seed"])
        self.system, self.idata, self.info, self.method = system, idata, info, info["method"]

    @cached_property
    def _apart(self) -> SystemDraws:
        """The chains as they were sampled. Each factor's own density holds for these."""
        if not self.spec.is_coupled:
            return self
        draws = replace(self.draws, values=self._parameters.from_free(self.draws.values))
        return SystemDraws(self.spec, self._parameters, draws, self._seed)

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """The bulk ESS and R-hat of each row of the summary."""
        draws = self._apart.parameter_draws()
        return convergence.diagnostics(self.draws.by_chain(draws.to_numpy()), list(draws))

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Coefficients averaged over the rows, the errors, and weak-instrument statistics.

        The rows of tau say how much each coefficient varies. `idata` also holds the first stages
        and the variances.

        Parameters
        ----------
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            By label: estimate, sd, lower, upper, ess_bulk and r_hat.

        Examples
        --------
        >>> system_fit.summary().loc[["growth: fdi", "fdi: growth"], ["estimate"]].round(1)
                     estimate
        growth: fdi       0.6
        fdi: growth       0.3
        """
        table = summarize(self._reported.to_numpy(), self._reported.columns, prob)
        return self._with_strength(table.join(self.diagnostics))

    @cached_property
    def problems(self) -> list[str]:
        """Coefficients are held to the usual standard, and the other rows to a looser one."""
        table, main = self.diagnostics, list(self._averages)
        found = convergence.problems(table.loc[main], self.info["divergences"])
        apart = table.drop(main).query(f"not r_hat <= {convergence.MOST_NUISANCE_R_HAT}")
        if len(apart):
            found.append(
                f"The chains are far apart on {listing(apart.index, 5)} (R-hat up to "
                f"{apart['r_hat'].max():.2f})."
            )
        return found

    def prior_shares(self) -> pd.Series:
        """How much of each cross-effect's posterior is its prior: 0 for none, about 1 for all.

        It is the elasticity of the posterior sd in the prior sd. For a normal likelihood that is
        the prior's share of the precision. It also sees tails that only the prior cuts off.

        Returns
        -------
        pandas.Series
            By cross-effect, for those whose priors are normal. Above 0.5, `sample` warns.

        Examples
        --------
        >>> (system_fit.prior_shares() < 0.1).to_dict()
        {'growth: fdi': True, 'fdi: growth': True}
        """
        out, labels = {}, self._parameters.vectors["beta"].labels or []
        for r in self._parameters.structural:
            parts = zip(r.mean.parts, r.mean.spans)
            links = [(p, s) for p, s in parts if p.role == "link" and p.where is not None]
            for j in (j for _, s in links for j in range(s.start, s.stop) if r.mean.fixed[j]):
                name = r.mean.names[j]
                draws = self._apart.draws.values["beta"][:, labels.index(name)]
                if self._parameters.priors[name].family == "Normal":
                    squares = (draws - draws.mean()) ** 2
                    pull = ((draws - r.mean.prior_mean[j]) / r.mean.sd[j]) ** 2
                    out[name] = np.cov(squares, pull)[0, 1] / (2 * draws.var())
        return pd.Series(out, dtype=float, name="prior_share")

    def plot_curve(
        self,
        term: str,
        over: str | None = None,
        at: ArrayLike | None = None,
        *,
        ax: OnAxes = None,
        label: str | None = None,
        prob: float = 0.95,
    ) -> Axes:
        """Draw the table of `curve`.

        Parameters
        ----------
        term, over, at, prob
            As in `curve`.
        ax
            The axes to draw on; by default new ones. Each further curve takes the next colour.
        label
            The curve's name in a legend.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = system_fit.plot_curve("growth: fdi", over="corruption")
        """
        from bayespatial.plots.intervals import plot_band

        return plot_band(self.curve(term, over, at, prob=prob), term, ax, label)

    def _warn_of_ignored_dependence(self, what: str) -> None:
        """Factors are sampled apart, but correlated errors make their estimates err together."""
        draws, found = self._reported, []
        for a, b in self._parameters.pairs_apart():
            lower, median, upper = draws[corr_label(a, b)].quantile([0.025, 0.5, 0.975])
            if lower * upper > 0 and abs(median) > MOST_IGNORED_CORRELATION:
                found.append(f"{a} and {b} ({median:.2f})")
        linked = any(e.response in o.endogenous for e in self._equations for o in self._equations)
        if found and linked and not self.spec.is_coupled:
            warn(
                f"The errors of {listing(found)} are correlated, and likelihood='limited' leaves "
                f"these equations apart. The intervals of {what} may be too narrow or too wide. "
                "The default likelihood allows for the dependence.",
                BayespatialWarning,
            )

    def impact_draws(self) -> Container:
        """The draws behind the table of `impacts`, for ArviZ.

        Returns
        -------
        ArviZ container
            Its posterior group holds direct, indirect and total by variable.

        Examples
        --------
        >>> total = system_fit.impact_draws().posterior["total"].sel(variable="growth: schooling")
        >>> float((total > 0).mean())
        1.0
        """
        self._warn_of_ignored_dependence(FED_BACK)
        labels, values, _ = self._impacts
        return impact_container(values, labels, self.draws.chains, self.draws.labels(len(values)))

    def _leave_one_out(self) -> ELPDData:
        ids = self.spec.data.index
        plain = ids.is_unique and ids.nlevels == 1
        weights, densities = zip(*row_densities(self._parameters, self._apart.draws))
        labels = ids if plain else pd.RangeIndex(len(ids))
        return compat.weighted_loo([psis_loo(own, labels) for own in densities], weights)

    def add_log_likelihood(self) -> Container:
        """Put the log density of each row's responses into `idata`, for az.loo and az.compare.

        Returns
        -------
        ArviZ container
            `idata` itself.

        Examples
        --------
        >>> system_fit.add_log_likelihood().log_likelihood["y"].shape  # chains, draws, rows
        (4, 1000, 200)
        """
        size, way_out = len(self.draws) * len(self.spec.data), "fit.loo() never holds it whole."
        limits.check_dense(3 * size, "The log-likelihood", way_out)
        with numerical_work():
            parts = row_densities(self._parameters, self._apart.draws)
            total = sum(weight * np.concatenate(list(own), axis=-1) for weight, own in parts)
        group = compat.dataset({"y": np.asarray(total)}, {"y": ["row"]}, {})
        compat.set_group(self.idata, "log_likelihood", group)
        return self.idata

    def sample_posterior_predictive(
        self, draws: int | None = None, *, seed: int | None = None
    ) -> Container:
        """Put replicated responses into `idata`.

        The full likelihood replicates a row's responses together. The others replicate
        each given the observed values of its regressors and of the errors that it depends on.

        Parameters
        ----------
        draws
            How many of the draws to use; by default all.
        seed
            Of the fresh errors.

        Returns
        -------
        ArviZ container
            `idata` itself.

        Examples
        --------
        >>> idata = system_fit.sample_posterior_predictive(200, seed=1)
        >>> idata.posterior_predictive["y"].shape  # chains, draws, rows, equations
        (4, 50, 200, 2)
        """
        values, names = self._apart.draws.thinned(draws), [e.name for e in self._equations]
        size = n_draws(values) * len(self.spec.data) * len(names)
        limits.check_dense(2 * size, "The replicates", "Pass a smaller draws=.")
        with numerical_work():
            y = replicated(self._parameters, values, generator(seed))
        coords = {"equation": np.array(names), "draw": self.draws.labels(len(y))}
        group = Draws({"y": y}, self.draws.chains).group({"y": ["row", "equation"]}, coords)
        compat.set_group(self.idata, "posterior_predictive", group)
        return self.idata

    @property
    def _intervals(self) -> str:
        return TEXTBOOK

    def _facts(self) -> tuple[str, dict[str, str]]:
        facts = self.spec.description() | self.spec.likelihood_facts()
        chains, thin = self.draws.chains, max(self.info["thin"])
        length = len(self.draws) // chains
        facts["sampler"] = f"{self.method}, {count(chains, 'chain')} of {length:,} draws"
        facts["sampler"] += f", thinned by up to {thin}" * (thin > 1)
        facts["intervals"] = self._intervals
        facts["converged"] = self._convergence()
        table = self.diagnostics.drop(list(self._averages))
        if self.converged and convergence.problems(table):
            facts["converged"] += ", for the coefficients. Some other rows are rough: see ess_bulk."
        cautions = "\n".join(_cautions(self))
        return "Posterior of a system", facts | ({"caution": cautions} if cautions else {})

    def _to_state(self) -> State:
        return {"system": system_state(self.spec), "info": self.info}


def system_posterior_of(system: "System", run: Run) -> SystemPosterior:
    """The fit of a fresh run, with a warning for each doubt about it."""
    equations = system.spec.equations
    coords = system.spec.parameters.coords | {"equation": [e.name for e in equations]}
    y = np.column_stack([equation.y for equation in equations])
    values = {"u": np.empty((len(run.draws), 0))} | run.draws.values
    drawn = run.draws.values | system.spec.parameters.free(values)
    if system.spec.is_coupled:
        with numerical_work():
            drawn |= coupled(system.spec.parameters, values, spawn_seeds(run.info["seed"], 1)[0])
    every = Draws(drawn, run.draws.chains)
    dims = DIMS | {"fixed": DIMS["beta"], "z": DIMS["u"], "y": ["row", "equation"]}
    idata = replace(run, draws=every).container(y, dims, coords)
    info = run.info | {"divergences": int(np.sum(run.stats.get("diverging", 0)))}
    fit = SystemPosterior(system, idata, info)
    if fit.problems:
        warn(convergence.message(fit.problems), ConvergenceWarning)
    for sentence in _cautions(fit):
        warn(sentence, IdentificationWarning)
    return fit


def _cautions(fit: SystemPosterior) -> list[str]:
    weak = weak_instruments(fit.instrument_strength())
    if weak and fit.spec.full:
        weak += (
            " With feedback, the full likelihood may then have a second mode. The chains start "
            "together and may never reach it, so the intervals can be far too narrow even if they "
            "converge. Compare with the default likelihood."
        )
    found = weak, _led_by_prior(fit.prior_shares())
    vectors = fit.spec.parameters.vectors
    named = [replace(vector, name=name) for name, vector in vectors.items() if vector.labels]
    return [*filter(None, found), *pressed_priors(named, fit.draws.values)]


def _led_by_prior(shares: pd.Series) -> str:
    led = [f"{n} ({min(share, 1):.0%})" for n, share in shares.items() if share > MOST_PRIOR_SHARE]
    sentence = (
        f"The posterior is mostly its prior for {listing(led)}: the instruments say so little "
        "that a wider prior would give a wider interval. Find stronger ones, or set priors= "
        "deliberately."
    )
    return sentence if led else ""
