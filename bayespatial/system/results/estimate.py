"""A system's reference estimates, with the methods of its posterior."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.encoding import State
from bayespatial.base.errors import BayespatialError
from bayespatial.base.summaries import Labels
from bayespatial.estimators.standard_errors import intervals_of
from bayespatial.estimators.strength import strengths_in
from bayespatial.system.reference.holdout import goodness_of_fit
from bayespatial.system.reference.moments import weak_instruments
from bayespatial.system.reference.registry import SystemSolution
from bayespatial.system.reference.three_stage import error_covariance
from bayespatial.system.reference.varying import LocalSolution
from bayespatial.system.results.fit import SystemFit, system_state
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression

if TYPE_CHECKING:
    from bayespatial.system.model import System


class SystemEstimate(SystemFit):
    """A system's estimate by 2SLS or 3SLS, from `System.estimate`.

    Tables have the columns estimate, sd, lower and upper. Labels read "equation: term".

    Attributes
    ----------
    system
        The `System` that was estimated.
    method
        The estimator's name.
    covariance
        That of the coefficients.

    Examples
    --------
    >>> estimate = bsp.System(equations, countries).estimate("2sls")
    >>> list(estimate.covariance.index[:3])
    ['growth: Intercept', 'growth: fdi', 'growth: saving']
    """

    _kind, _has_point = "system_estimate", True

    def __init__(self, system: "System", method: str, solution: SystemSolution) -> None:
        super().__init__(system.spec)
        self.system, self.method, self._solution = system, method, solution
        self._designs = [equation.constant for equation in self._equations]
        self._labels = self.spec.coefficient_labels()
        self._labels += [f"{e.name}: rho" for e in self._equations if self.spec.lag]
        self._rho = solution.rho

    @cached_property
    def _coefficients(self) -> list[Array]:  # type: ignore[override]
        return self._solution.draws

    @cached_property
    def _some(self) -> Array:  # type: ignore[override]
        return np.arange(len(self._coefficients[0]))

    @property
    def covariance(self) -> pd.DataFrame:
        """The covariance of the coefficients, labelled on both axes."""
        return pd.DataFrame(self._solution.state["covariance"], self._labels, self._labels)

    def _averages(self) -> Array:
        return np.hstack(self._coefficients + ([] if self._rho is None else [self._rho]))

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Coefficients (if they vary, their means), the errors, and weak-instrument statistics.

        Parameters
        ----------
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            By label: estimate, sd, lower and upper. Only the coefficients have the last three.

        Examples
        --------
        >>> bsp.System(equations, countries).estimate("2sls").summary().head(3).round(2)
                           estimate    sd  lower  upper
        growth: Intercept     -0.01  0.04  -0.09   0.06
        growth: fdi            0.61  0.03   0.55   0.67
        growth: saving         0.96  0.04   0.89   1.04
        """
        errors, names = self._solution.errors(), [equation.name for equation in self._equations]
        moments = error_covariance(self._solution.moments, errors.T)
        sigma = np.sqrt(np.diag(moments))
        extra = {f"{name}: sigma": value for name, value in zip(names, sigma)}
        for a, b in zip(*np.triu_indices(len(names), 1)):
            extra[f"corr[{names[a]}, {names[b]}]"] = moments[a, b] / (sigma[a] * sigma[b])
        table = self._table(self._averages(), self._labels, prob)
        table["sd"] = np.sqrt(np.diag(self.covariance))
        table = self._with_strength(pd.concat([table, pd.Series(extra).to_frame("estimate")]))
        if chosen := self._solution.state.get("first_stage_F"):
            table.loc[table.index.str.contains(": first-stage F[", regex=False), "estimate"] = (
                chosen
            )
        return table

    def _covariance(self) -> pd.DataFrame:
        return pd.DataFrame(self._averages()[1:], columns=self._labels).cov()

    def goodness_of_fit(
        self,
        splits: int = 1000,
        *,
        share: float = 0.8,
        seed: int | None = None,
        n_jobs: int | None = None,
    ) -> pd.DataFrame:
        """R2 in the sample, and R2 and the average squared prediction error (ASPE) outside it.

        R2 is the squared correlation of a response with its right-hand side.

        Parameters
        ----------
        splits, share
            Each of so many splits fits a random `share` of the rows and predicts the rest (McCloud
            et al., section 4.5).
        seed, n_jobs
            One seed gives one result, for any number of workers.

        Returns
        -------
        pandas.DataFrame
            By equation: r2, and the means r2_out and aspe over the splits. A few splits can
            dominate the mean ASPE, so aspe_median is given too.

        Examples
        --------
        >>> gmm.goodness_of_fit(50, seed=1).round(2)
                  r2  r2_out  aspe  aspe_median
        growth  0.92    0.91  0.21         0.21
        fdi     0.90    0.89  0.23         0.24
        """
        columns = goodness_of_fit(self._solution, splits, share, seed, n_jobs)
        return pd.DataFrame(columns, index=[equation.name for equation in self._equations])

    @property
    def _intervals(self) -> str:
        return intervals_of(self._solution.state["facts"])

    @property
    def _first_stage_f(self) -> dict[str, str]:
        of_lags = strengths_in(self._solution.state["facts"].get("first stage", ""))
        return super()._first_stage_f | of_lags

    def _facts(self) -> tuple[str, dict[str, str]]:
        facts = self.spec.description() | self._solution.state["facts"]
        facts["intervals"], strength = self._intervals, self.instrument_strength()
        if chosen := self._solution.state.get("first_stage_F"):
            strength = strength.assign(robust_F=chosen)
        facts |= self._impact_facts()
        caution = weak_instruments(strength)
        facts |= {"caution": caution} if caution else {}
        return f"Estimate of a system: {self.method}", facts

    def _to_state(self) -> State:
        state = {"system": system_state(self.spec), "method": self.method, "labels": self._labels}
        return state | {"state": self._solution.state}


class LocalEstimate(SystemEstimate):
    """A system's estimate by local-linear GMM, from `System.estimate`.

    Its intervals are the estimate plus and minus bootstrap standard errors. It has coefficients at
    the fitted rows only, so it predicts no new ones.

    Attributes
    ----------
    system
        The `System` that was estimated.
    method
        The estimator's name.
    bandwidths
        By equation and moderator. If they were cross-validated, `moderation` says what they mean:
        "irrelevant", "linear" or "nonlinear".
    covariance
        That of the coefficients' means over the rows.

    Examples
    --------
    >>> local = system.estimate("local_gmm", bandwidths={"corruption": 0.3}, seed=1)
    >>> local.bandwidths
            corruption
    growth         0.3
    fdi            0.3
    """

    _kind = "system_local_estimate"
    _solution: LocalSolution

    @property
    def bandwidths(self) -> pd.DataFrame:
        """By equation and moderator. A category's is 1 where it is smoothed away."""
        return self._solution.bandwidths

    @property
    def moderation(self) -> pd.DataFrame:
        """By equation and moderator: "irrelevant", "linear", "nonlinear" or "left out"."""
        return self._solution.moderation

    @property
    def covariance(self) -> pd.DataFrame:
        """Of the coefficients' means over the rows."""
        return self._covariance()

    def _apply(self, j: int, columns: Array) -> Array:
        return np.einsum("snm,nm->sn", self._solution.draws[j][:, :, 0], columns)

    def _ratio_table(self, values: Array, index: Labels, prob: float, plain: Array) -> pd.DataFrame:
        return self._table(values, index, prob)

    def _derivative(self, j: int, term: str, moderator: Expression) -> Array:
        slope = 1 + self._solution.continuous.index(moderator)
        return self._solution.draws[j][:, :, slope, self._designs[j].names.index(term)]

    def _slope(self, j: int, variable: Expression) -> Array:
        out, design = super()._slope(j, variable), self._designs[j]
        for d, moderator in enumerate(self._solution.continuous, start=1):
            inner = design.frame.slope(moderator, variable)
            if inner is not None:
                slopes = self._solution.draws[j][:, :, d]
                out += inner * np.einsum("snm,nm->sn", slopes, design.matrix())
        return out

    def _through_space(self, links: Array, feeds_back: bool) -> Array:
        raise BayespatialError(
            "Local GMM has no impacts through W() terms. Use sample(), or see coefficients()."
        )

    def _variable_designs(self) -> list[Design]:
        return [equation.design for equation in self._equations]

    def _averages(self) -> Array:
        return np.hstack([draws[:, :, 0].mean(axis=1) for draws in self._solution.draws])

    def _new_rows(self, new: pd.DataFrame, kind: str) -> pd.DataFrame:
        raise BayespatialError(
            "Local GMM has coefficients at the fitted rows only. goodness_of_fit() scores it on "
            "rows held out, and a posterior predicts new ones."
        )
