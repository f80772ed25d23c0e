"""What every kind of fit can do, and what every posterior can."""

import os
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd

from bayespatial.base import limits
from bayespatial.base.arithmetic import numerical_work
from bayespatial.base.display import Shown
from bayespatial.base.draws import Draws, n_draws
from bayespatial.base.encoding import State
from bayespatial.base.errors import ConvergenceWarning, count, listing, warn
from bayespatial.base.foreign import Container, Dataset, ELPDData
from bayespatial.base.progress import showing
from bayespatial.results.storage import write

NEVER_WHOLE = "fit.loo() and compare() never hold it whole."


class Specification(Protocol):
    """A Spec or a SystemSpec."""

    def responses(self) -> pd.DataFrame:
        """The observed responses by id. Fits can be compared only if these are the same."""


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

    @property
    def _intervals(self) -> str:
        """Which errors its intervals allow for, as a fit and the foot of a table say it."""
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
        from bayespatial.base import compat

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
