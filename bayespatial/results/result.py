"""What every kind of fit can do, and what every posterior can."""

import os
from collections.abc import Sequence
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd

from bayespatial.base import compat, limits
from bayespatial.base.arithmetic import numerical_work
from bayespatial.base.checks import names_in
from bayespatial.base.display import Shown
from bayespatial.base.draws import Draws, n_draws
from bayespatial.base.encoding import State
from bayespatial.base.errors import BayespatialError, ConvergenceWarning, count, listing, warn
from bayespatial.base.foreign import Container, Dataset, ELPDData
from bayespatial.base.progress import showing
from bayespatial.diagnostics.restrictions import tested
from bayespatial.results.storage import write
from bayespatial.terms.design import Design

NEVER_WHOLE = "fit.loo() and compare() never hold it whole."


class Specification(Protocol):
    """A Spec or a SystemSpec."""

    def responses(self) -> pd.DataFrame:
        """The observed responses by id. Fits can be compared only if these are the same."""

    def description(self) -> dict[str, str]:
        """What a model prints of itself."""


class Result(Shown):
    """loading.py rebuilds a subclass from its `_kind` and its `_to_state()`."""

    _kind: str
    spec: Specification
    method: str

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The parameters, with their uncertainty.

        Parameters
        ----------
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            By parameter: estimate, sd, lower and upper, and whatever the kind of fit adds.

        Examples
        --------
        >>> list(fit.summary().index)
        ['rho', 'sigma', 'Intercept', 'log(livingarea)', 'age']
        """
        raise NotImplementedError

    def _covariance(self) -> pd.DataFrame:
        """Of the summary's rows, as their intervals have it. NaN where there is none."""
        raise NotImplementedError

    def cov(self) -> pd.DataFrame:
        """The covariance of the summary's rows, as the fit's intervals have it.

        It is robust or clustered if they are. Where few clusters or rows carry a coefficient, an
        estimate's interval is wider than its conventional sd implies, and so is this variance.

        Returns
        -------
        pandas.DataFrame
            Labelled on both axes. Rows that have no interval are left out.

        Examples
        --------
        >>> ml.cov().loc[["rho", "age"], ["rho", "age"]].round(3)
               rho    age
        rho  0.002  0.002
        age  0.002  0.009
        """
        covariance = self._covariance().rename_axis(index=None, columns=None)
        has_interval = np.isfinite(np.diag(covariance))
        if not has_interval.any():
            raise BayespatialError(
                "This fit has no intervals, and so no covariance. Estimate it with bootstrap=."
            )
        return covariance.loc[has_interval, has_interval]

    def test(self, restrictions: str | Sequence[str]) -> pd.Series:
        """A Wald test of linear restrictions on the summary's rows, from `cov`.

        For a posterior it is a normal approximation: the p-value is the probability outside the
        smallest ellipse about the estimate that reaches the restrictions.

        Parameters
        ----------
        restrictions
            Equations in the summary's labels, separated by commas or in a list, such as
            "x = 0, W(x) = 0", "a = b = c" or "2 * x + W(x) = 1 - rho". A label alone is tested
            against 0. Backticks set off a label that could be read in two ways.

        Returns
        -------
        pandas.Series
            The chi-square `statistic`, its `df` and its `p_value`.

        Examples
        --------
        >>> ml.test("log(livingarea) + rho = 1, age = -1").round(1)
        statistic    5.8
        df           2.0
        p_value      0.1
        Name: Wald test, dtype: float64
        """
        texts = names_in("restrictions", restrictions)
        return tested(texts, self.summary()["estimate"], self.cov())

    @property
    def _intervals(self) -> str:
        """Which errors its intervals allow for, as a fit and the foot of a table say it."""
        raise NotImplementedError

    @property
    def _tagged_designs(self) -> dict[str, Design]:
        """Of each equation, by the text that precedes its labels."""
        raise NotImplementedError

    @property
    def _effects_in_errors(self) -> list[str]:
        """The terms of effects that no design holds."""
        return []

    @property
    def _first_stage_f(self) -> dict[str, str]:
        """As the fit prints it, by instrumented variable."""
        return {}

    def _first_stage_rows(self, rows: pd.Index) -> list[str]:
        """Those of its summary's rows that describe a first stage."""
        return []

    def _unsigned_rows(self, rows: pd.Index) -> list[str]:
        """Those of its summary's rows that cannot be negative."""
        raise NotImplementedError

    def _to_state(self) -> State:
        """Nested dicts and lists of plain values, arrays and pandas objects."""
        raise NotImplementedError

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one NetCDF file, which `bayespatial.load` and ArviZ both open.

        The file holds data and weights too, so share it only as you would share those.

        Parameters
        ----------
        path
            Where to write. A file that is there is replaced, once the new one is complete.

        Examples
        --------
        >>> fit.save("fit.nc")
        >>> bsp.load("fit.nc").summary().equals(fit.summary())
        True
        """
        write(path, self._kind, self._to_state(), getattr(self, "idata", None))

    def _shown_table(self) -> pd.DataFrame:
        return self.summary()


class Sampled(Result):
    """`idata` is ArviZ's container, and `method` what ran.

    `converged` is False, and `problems` says why, when the draws should not be reported.
    """

    idata: Container
    info: State
    draws: Draws
    _poor_loo, _row_noun = "unreliable", "unit"  # for the warning of `loo`

    @cached_property
    def problems(self) -> list[str]:
        """Why the draws should not be reported, as sentences; empty if they may be."""
        return list(self.info["problems"])

    @cached_property
    def converged(self) -> bool:
        """Whether the draws passed every check. If not, `problems` says why."""
        return not self.problems

    def _leave_one_out(self) -> ELPDData:
        raise NotImplementedError

    @cached_property
    def _loo(self) -> ELPDData:
        with numerical_work():
            return self._leave_one_out()

    def loo(self, *, progressbar: bool = True) -> ELPDData:
        """Leave-one-out cross-validation, by Pareto-smoothed importance sampling (PSIS).

        It rests on each unit's density given the others; in a system, on that of each row's whole
        vector of responses. A warning names those whose Pareto k is too high.

        Parameters
        ----------
        progressbar
            Whether long work shows a bar.

        Returns
        -------
        arviz.ELPDData
            It has `elpd`, `p`, `elpd_i` and `pareto_k` under both ArviZ 0 and 1.

        Examples
        --------
        >>> loo = fit.loo()
        >>> round(loo.elpd / len(houses), 1)  # the mean log density of a house
        0.1
        """
        with showing(progressbar):
            loo, ids = self._loo, self.spec.responses().index
        if len(poor := ids[np.asarray(loo.pareto_k) > loo.good_k]):
            warn(
                f"Leave-one-out is {self._poor_loo} for {count(len(poor), self._row_noun)} (ids "
                f"{listing(poor)}): each moves the fit so much that its Pareto k is above "
                f"{loo.good_k:.2f}.",
                ConvergenceWarning,
            )
        return loo

    def _log_likelihood(self) -> Dataset:
        raise NotImplementedError

    def _replicates(self, draws: int | None, seed: int | None) -> Dataset:
        raise NotImplementedError

    def _with_group(self, name: str, group: Dataset) -> Container:
        compat.set_group(self.idata, name, group)
        return self.idata

    def add_log_likelihood(self) -> Container:
        """Put each unit's log density given the others into `idata`, for `az.loo` and `az.compare`.

        That takes 8 bytes for each draw of each unit. `loo` and `compare` do without it. In a
        system, a unit is a row's whole vector of responses.

        Returns
        -------
        ArviZ container
            `idata` itself, with the group `log_likelihood`.

        Examples
        --------
        >>> fit.add_log_likelihood().log_likelihood["y"].shape  # chains, draws, houses
        (4, 1000, 293)
        """
        size = len(self.draws) * len(self.spec.responses())
        limits.check_dense(size, "The log-likelihood", NEVER_WHOLE)
        with numerical_work():
            return self._with_group("log_likelihood", self._log_likelihood())

    def sample_posterior_predictive(
        self, draws: int | None = None, *, seed: int | None = None
    ) -> Container:
        """Put replicated responses into `idata`.

        Parameters
        ----------
        draws
            How many of the draws to use, over all the chains; by default all.
        seed
            Of the fresh noise.

        Returns
        -------
        ArviZ container
            `idata` itself, with the group `posterior_predictive`. A system's has a last axis
            of equations.

        Examples
        --------
        >>> idata = fit.sample_posterior_predictive(200, seed=1)
        >>> idata.posterior_predictive["y"].shape  # chains, draws, houses
        (4, 50, 293)
        """
        size = n_draws(self.draws.thinned(draws)) * self.spec.responses().size
        limits.check_dense(2 * size, "The replicates", "Pass a smaller draws=.")
        with numerical_work():
            return self._with_group("posterior_predictive", self._replicates(draws, seed))

    def _convergence(self) -> str:
        return "yes" if self.converged else "NO. " + " ".join(self.problems)
