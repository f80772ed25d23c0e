"""A system's posterior."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespatial.base import compat
from bayespatial.base.arrays import Array, ArrayLike
from bayespatial.base.checks import check_count, warn_of_idle
from bayespatial.base.draws import WORKING, Draws, split_working
from bayespatial.base.encoding import State
from bayespatial.base.errors import (
    BayespatialError,
    ConvergenceWarning,
    IdentificationWarning,
    count,
    listing,
    warn,
)
from bayespatial.base.foreign import Axes, Container, Dataset, ELPDData, OnAxes
from bayespatial.base.notices import silenced
from bayespatial.base.parallel import generator, spawn_seeds
from bayespatial.diagnostics.loo import psis_loo
from bayespatial.equation import clusters
from bayespatial.impacts.averages import impact_container
from bayespatial.priors.parameter import POSITIVE, Parameter
from bayespatial.results.cautions import pressed_priors
from bayespatial.results.result import Sampled
from bayespatial.samplers import convergence
from bayespatial.samplers.run import Run, draws_in
from bayespatial.system.reference.moments import weak_instruments
from bayespatial.system.results.drawn import SystemDraws
from bayespatial.system.results.fit import system_state
from bayespatial.system.structure import DIMS, Structure, SystemLikelihood

if TYPE_CHECKING:
    from bayespatial.system.model import System

MOST_PRIOR_SHARE = 0.5


class SystemPosterior(SystemDraws, Sampled):
    """Draws from a system's posterior, from `System.sample`.

    Tables have the columns estimate, sd, lower and upper. Labels read "equation: term". With
    endogenous regressors the estimates are medians, since weak instruments skew the posterior.

    Attributes
    ----------
    system
        The `System` that was sampled.
    idata
        ArviZ's container. Where intervals are robust, it also holds the draws of the likelihood
        itself, as `beta_working` and so on.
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
        draws = draws_in(idata)
        mapped, self._working = (Draws(v, draws.chains) for v in split_working(draws.values))
        super().__init__(system.spec, mapped, info["seed"])
        self.system, self.idata, self.info, self.method = system, idata, info, info["method"]
        self._is_old = bool(info.get("is_old"))
        self._has_medians = not self._is_old and any(e.endogenous for e in self._equations)

    def _likelihood(self, what: str) -> SystemLikelihood:
        if self._is_old:
            raise BayespatialError(
                f"{what} needs the likelihood that this fit was sampled under, which only the "
                "release that saved it has. Use that release, or fit.system.sample() again."
            )
        return self.spec.likelihood

    def _row_labels(self) -> dict[str, list[str]]:
        labels, nu = super()._row_labels(), self.idata.posterior.get("nu")
        if nu is not None and nu.ndim > 2:  # older releases saved one for each equation
            labels["nu"] = [str(label) for label in nu[nu.dims[-1]].to_numpy()]
        return labels

    @cached_property
    def diagnostics(self) -> pd.DataFrame:
        """The bulk ESS and R-hat of each row of the summary."""
        table = self._reported
        if self._is_old:
            # Older releases reordered the draws that they reported, which hides slow mixing.
            chains = self._working.values
            table = table.assign(**SystemDraws(self.spec, Draws(chains), 0)._averages)
        return convergence.diagnostics(self.draws.by_chain(table.to_numpy()), list(table))

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Coefficients averaged over the rows, the errors, and weak-instrument statistics.

        The rows of tau say how much each coefficient varies.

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
        table = self._table(self._reported.to_numpy(), self._reported.columns, prob)
        return self._with_strength(table.join(self.diagnostics))

    def _covariance(self) -> pd.DataFrame:
        return self._reported.cov()

    @property
    def _main_rows(self) -> list[str]:
        return [*self._averages, *self._row_labels()["rho"] * ("rho" in self.draws.values)]

    @cached_property
    def problems(self) -> list[str]:
        """Coefficients and rho are held to the usual standard, and other rows to a looser one."""
        table, main = self.diagnostics, self._main_rows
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
        out, links = {}, self._likelihood("prior_shares()").normal_links(self._working.values)
        order = [e.name for e in self._equations]
        for name in sorted(links, key=lambda label: order.index(label.split(": ")[0])):
            draws, mean, sd = links[name]
            squares, pull = (draws - draws.mean()) ** 2, ((draws - mean) / sd) ** 2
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
        labels, values, _ = self._impacts
        return impact_container(values, labels, self.draws.chains, self.draws.labels(len(values)))

    def goodness_of_fit(
        self,
        folds: int | None = 5,
        *,
        draws: int = 200,
        seed: int | None = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """R2 in the sample, and R2 and the average squared prediction error (ASPE) outside it.

        R2 is the squared correlation of a response with its right-hand side, as for an estimate.

        Parameters
        ----------
        folds
            The rows are dealt into so many, and each is predicted by a new run on the others. Five
            hold out 20%, as an estimate's splits do. None gives R2 in the sample alone, which is
            all that a system with `lag=` or W() terms has.
        draws
            Of each of the two chains of those runs. Only their estimates are used.
        seed, progressbar
            As in `System.sample`.

        Returns
        -------
        pandas.DataFrame
            By equation: r2; the means r2_out and aspe over the folds; and aspe_median.

        Examples
        --------
        >>> system_fit.goodness_of_fit(None).round(1)
                 r2
        growth  0.9
        fdi     0.9
        """
        y = self.spec.responses().set_axis([e.name for e in self._equations], axis=1)
        y = y.reset_index(drop=True)
        fitted = self._estimated(self._right_hand_sides(self._frames()))
        table = (y.corrwith(pd.DataFrame(fitted, columns=y.columns)) ** 2).to_frame("r2")
        if folds is None:
            return table
        r2, aspe = [], []
        for rows, predicted in self._held_out(folds, draws, seed, progressbar):
            r2.append(y.iloc[rows].corrwith(pd.DataFrame(predicted, rows, y.columns)) ** 2)
            aspe.append(((y.iloc[rows] - predicted) ** 2).mean())
        means = {"r2_out": np.mean(r2, axis=0), "aspe": np.mean(aspe, axis=0)}
        return table.assign(**means, aspe_median=np.median(aspe, axis=0))

    def _held_out(
        self, folds: int, draws: int, seed: int | None, progressbar: bool
    ) -> Iterator[tuple[Array, Array]]:
        """Each fold's rows and their predictions.

        Leave-one-out weights would be too kind: the draws of a group's effects have seen the row.
        """
        spec, n = self.spec, len(self.spec.data)
        check_count("folds", folds, 2)
        self._likelihood("Predicting rows that are held out")
        if 3 * folds > n:
            raise BayespatialError(f"folds={folds} leaves fewer than 3 of the {n} rows in a fold.")
        if self._is_spatial:
            raise BayespatialError(
                "Holding rows out would change their neighbours' lags. Pass folds=None for R2 in "
                "the sample, and use loo() for accuracy outside it."
            )
        first, *seeds = spawn_seeds(seed, 1 + folds)
        # Dealing within the groups of fe() leaves each of them some rows to be fitted to.
        groups = [d.projection.codes[0] for d in self._designs if d.projection][:1]
        order = np.lexsort([generator(first).permutation(n), *groups])
        for k, run_seed in enumerate(seeds):
            rows, system = np.sort(order[k::folds]), copy.copy(self.system)
            system.spec = spec.rebuilt(
                spec.table.iloc[np.delete(np.arange(n), rows)], spec.given_priors
            )
            with silenced():
                fit = system.sample(draws, chains=2, seed=run_seed, progressbar=progressbar)
                sides = fit._right_hand_sides(fit._frames(spec.data.iloc[rows]))
            yield rows, self._estimated(sides)

    def _estimated(self, draws: Array) -> Array:
        return np.median(draws, axis=0) if self._has_medians else draws.mean(axis=0)

    def _log_densities(self) -> Iterator[Array]:
        """Chains by draws by a few rows at a time."""
        if self._is_old and (saved := compat.groups(self.idata).get("log_likelihood")):
            return iter([saved["y"].to_numpy()])
        likelihood = self._likelihood("Leave-one-out")
        return map(self.draws.by_chain, likelihood.log_densities(self._working.values))

    def _leave_one_out(self) -> ELPDData:
        ids = self.spec.responses().index
        is_plain = ids.is_unique and ids.nlevels == 1
        return psis_loo(self._log_densities(), ids if is_plain else pd.RangeIndex(len(ids)))

    def _log_likelihood(self) -> Dataset:
        densities = np.concatenate(list(self._log_densities()), axis=-1)
        return compat.dataset({"y": densities}, {"y": ["row"]}, {})

    def _replicates(self, draws: int | None, seed: int | None) -> Dataset:
        if self._is_old and (saved := compat.groups(self.idata).get("posterior_predictive")):
            warn_of_idle("on replicates that were saved", draws=bool(draws), seed=seed is not None)
            return saved
        likelihood = self._likelihood("Replicating the responses")
        y = likelihood.replicated(self._working.thinned(draws), generator(seed))
        coords = {"equation": self._structure.coords["equation"], "draw": self.draws.labels(len(y))}
        return Draws({"y": y}, self.draws.chains).group(DIMS, coords)

    @property
    def _intervals(self) -> str:
        if not self._is_old and any(name.endswith(WORKING) for name in self.idata.posterior):
            return f"{clusters.described(self.spec.groupings)}, for the average coefficients"
        return "those of the draws" if self.method == "pymc" else clusters.TEXTBOOK

    def _facts(self) -> tuple[str, dict[str, str]]:
        facts = self.spec.description() | self.spec.likelihood_facts()
        chains, thin = self.draws.chains, int(np.max(self.info["thin"]))
        length = len(self.draws) // chains
        facts["sampler"] = f"{self.method}, {count(chains, 'chain')} of {length:,} draws"
        facts["sampler"] += f", thinned by {thin}" * (thin > 1)
        facts["intervals"] = self._intervals
        facts |= self._impact_facts()
        facts["converged"] = self._convergence()
        table = self.diagnostics.drop(self._main_rows)
        if self.converged and convergence.problems(table):
            facts["converged"] += ", for the coefficients. Some other rows are rough: see ess_bulk."
        cautions = "\n".join(_cautions(self))
        return "Posterior of a system", facts | ({"caution": cautions} if cautions else {})

    def _to_state(self) -> State:
        return {"system": system_state(self.spec), "info": self.info}


def system_posterior_of(system: "System", run: Run) -> SystemPosterior:
    """The fit of a fresh run, with a warning for each doubt about it."""
    spec = system.spec
    y = np.column_stack([equation.y for equation in spec.equations])
    dims = {**DIMS, **spec.likelihood.dims}
    dims |= {name + WORKING: names for name, names in dims.items()}
    coords = {**Structure(spec.equations).coords, **spec.likelihood.coords}
    filled = {name: values for name, values in run.draws.values.items() if values.size}
    idata = replace(run, draws=Draws(filled, run.draws.chains)).container(y, dims, coords)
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
    found = [weak] if fit._is_old else [weak, _led_by_prior(fit.prior_shares()), *_pressed(fit)]
    found += [] if fit._is_old else fit.spec.likelihood.cautions(fit._working.values)
    return list(filter(None, found))


def _pressed(fit: SystemPosterior) -> Iterator[str]:
    """Of the rows that have a prior of the user's. An intercept's holds at other regressors."""
    likelihood, labels = fit._likelihood("A check of the priors"), fit._row_labels()
    values = {str(row): draws.to_numpy() for row, draws in fit._reported.items()}
    for row in (row for row in values if row in likelihood.priors):
        if row not in likelihood.defaults and not row.endswith(": Intercept"):
            is_positive = row in labels["sigma"] + labels["nu"] + labels["tau"]
            bounds = POSITIVE if is_positive else (-np.inf, np.inf)
            parameter = Parameter(row, [likelihood.priors[row]], 0.0, bounds=bounds)
            yield from pressed_priors([parameter], values)


def _led_by_prior(shares: pd.Series) -> str:
    led = [f"{n} ({min(share, 1):.0%})" for n, share in shares.items() if share > MOST_PRIOR_SHARE]
    sentence = (
        f"The posterior is mostly its prior for {listing(led)}: the instruments say so little "
        "that a wider prior would give a wider interval. Find stronger ones, or set priors= "
        "deliberately."
    )
    return sentence if led else ""
