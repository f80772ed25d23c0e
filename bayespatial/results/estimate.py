"""A reference estimate, with the methods of a posterior."""

from collections.abc import Mapping
from dataclasses import fields
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayespatial.base.arrays import Array, Values
from bayespatial.base.display import number
from bayespatial.base.draws import Draws
from bayespatial.base.encoding import State
from bayespatial.base.errors import BayespatialError
from bayespatial.base.notices import silenced
from bayespatial.base.summaries import normal_table, summarize, titled
from bayespatial.equation.clusters import cluster_names
from bayespatial.equation.report import reported
from bayespatial.estimators.solution import Solution
from bayespatial.estimators.standard_errors import intervals_of
from bayespatial.estimators.strength import strengths_in
from bayespatial.priors.parameter import POSITIVE
from bayespatial.results.fit import Fit
from bayespatial.results.placebo import Refit
from bayespatial.results.storage import spec_state

if TYPE_CHECKING:
    from bayespatial.model import Model


def _rescaled(covariance: Array, sds: Array) -> Array:
    """The same correlations, with these sds."""
    factors = sds / np.sqrt(np.maximum(covariance.diagonal(), 1e-300))
    return factors[:, None] * covariance * factors


def _estimated(method: Any, options: Mapping[str, Any], model: "Model", seed: int) -> "Estimate":
    options = {**options, "seed": seed, "n_jobs": None}
    return model.estimate(method, progressbar=False, **options)


class Estimate(Fit):
    """A reference estimate, from `Model.estimate`, with the methods of a posterior.

    Impacts, curves and predictions get intervals from draws of the sampling distribution.

    Attributes
    ----------
    model
        The `Model` that was estimated.
    method
        The estimator's name.
    loglik, aic, bic
        None where the method has no likelihood.
    details
        A dict of those and of whatever else the method reports, each item also an attribute.

    Examples
    --------
    >>> ml = model.estimate("ml")
    >>> print(ml.method, round(ml.loglik, 1), round(ml.aic, 1))
    ml 11.9 -13.7
    """

    _kind = "estimate"

    def __init__(
        self,
        model: "Model",
        method: str,
        solution: Solution,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        self._solution, self._options = solution, options  # a file does not hold the options
        self.details: State = dict.fromkeys(["loglik", "aic", "bic"]) | solution.details
        self.spec = model.spec
        draws, point = self._named(solution.draws), self._named(solution.point)
        super().__init__(model, method, Draws(draws), point)

    def __getattr__(self, name: str) -> Any:
        details = self.__dict__.get("details", {})
        if name in details:
            return details[name]
        raise AttributeError(f"This estimate has no {name!r}.")

    def _named(self, values: Values) -> Values:
        rest = {name: value for name, value in values.items() if name != "coefficients"}
        return rest | self.spec.main.named(values["coefficients"])

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """Estimates, standard errors and intervals.

        Parameters
        ----------
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            By parameter: estimate, sd, lower and upper. A bootstrap gives percentile intervals, and
            adds an equal-tail p_value. Where few clusters or rows carry a coefficient, a robust
            interval is wider than its conventional sd implies.

        Examples
        --------
        >>> ml.summary().round(2)
        SAR              estimate    sd  lower  upper
        rho                  0.31  0.05   0.22   0.40
        sigma                0.23  0.01   0.21   0.25
        Intercept            2.13  0.55   1.06   3.20
        log(livingarea)      0.82  0.05   0.72   0.93
        age                 -0.86  0.09  -1.04  -0.67
        """
        spec, sd = self.spec, self._solution.sd
        assert self._point is not None
        point = reported(spec, self._point).iloc[0]
        rows = [row for p in spec.parameters if p.bounds == POSITIVE for row in p.rows]
        positive = point.index.str.startswith("edf[") | point.index.isin(rows)
        if sd is None:
            draws = reported(spec, self.draws.values).to_numpy()
            table = summarize(draws, point.index, prob, point.to_numpy())
            above = (draws > 0).mean(axis=0)
            table["p_value"] = np.where(positive, np.nan, 2 * np.minimum(above, 1 - above))
        else:
            errors = reported(spec, self._named(sd)).to_numpy()[0]
            wider = reported(spec, self._named(self._solution.calibrated_sd or sd)).to_numpy()[0]
            if spec.family.parameters:  # some of its rows combine several of them
                spread = reported(spec, self.draws.values).std()
                is_derived = point.index.isin(list(spec.family.derived(self._point, np.zeros(1))))
                errors, wider = (np.where(is_derived, spread, sds) for sds in (errors, wider))
            table = normal_table(point.to_numpy(), wider, point.index, prob).assign(sd=errors)
            table.loc[positive, "lower"] = table["lower"][positive].clip(lower=0)
        return titled(table, spec.acronym)

    def _covariance(self) -> pd.DataFrame:
        draws = reported(self.spec, self.draws.values)
        covariance = draws.cov()
        if self._solution.sd is None:
            return covariance
        table = self.summary(prob=2 * ndtr(1.0) - 1)
        sds = table["upper"] - table["estimate"]
        # Draws outside a lag's range were dropped, which leaves the regression on the lag as it is.
        cut = [name for a in self.spec.autoregressions if (name := a.name) in draws]
        if cut and sds[cut].gt(0).all():
            kept = covariance.loc[cut, cut].to_numpy()
            slopes = np.linalg.solve(kept, covariance.loc[cut].to_numpy())
            covariance += slopes.T @ (_rescaled(kept, sds[cut].to_numpy()) - kept) @ slopes
        rescaled = _rescaled(covariance.to_numpy(), sds[draws.columns].to_numpy())
        return pd.DataFrame(rescaled, draws.columns, draws.columns)

    def _refit(self) -> Refit:
        refit = partial(_estimated, self.method, self._options or {})
        if self._options is None:
            with silenced():
                mine, again = self.summary(), refit(self.model, 0).summary()
            if mine.shape != again.shape or not np.allclose(mine, again, 1e-4, 0, equal_nan=True):
                raise BayespatialError(
                    "This estimate had options, which its file does not hold. Estimate it again "
                    f"with them, as in fit.model.estimate({self.method!r}, ...), and use that."
                )
        return refit

    @property
    def _clusters(self) -> list[str]:
        return cluster_names((self._options or {}).get("cluster")) or super()._clusters

    @property
    def _intervals(self) -> str:
        return intervals_of(self._solution.facts)

    @property
    def _first_stage_f(self) -> dict[str, str]:
        return strengths_in(self._solution.facts.get("first stage", ""))

    def _facts(self) -> tuple[str, dict[str, str]]:
        defined = {name: self.details[name] for name in ("loglik", "aic", "bic")}
        facts = {name: f"{value:.2f}" for name, value in defined.items() if value is not None}
        if self.details.get("edf") and self.spec.main.tau:
            facts["edf"] = number(self.details["edf"])
        facts = {"intervals": self._intervals} | facts
        title = f"Estimate by {self.method}: {self.spec.acronym}"
        return title, self.model.spec.description() | self._solution.facts | facts

    def _to_state(self) -> State:
        solution = {f.name: getattr(self._solution, f.name) for f in fields(Solution)}
        return {"model": spec_state(self.model.spec), "method": self.method, "solution": solution}
