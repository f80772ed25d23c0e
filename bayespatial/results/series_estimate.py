"""The series estimate of a model with a Decay."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array, Values
from bayespatial.base.checks import check_count
from bayespatial.base.draws import take
from bayespatial.base.errors import BayespatialError
from bayespatial.base.summaries import titled
from bayespatial.estimators.series_form import (
    linear_columns,
    series_form,
    series_lag,
    varying_terms,
)
from bayespatial.estimators.solution import Solution
from bayespatial.results.estimate import Estimate

if TYPE_CHECKING:
    from bayespatial.model import Model


class SeriesEstimate(Estimate):
    """The series estimate of a model with a `Decay`, from `Model.estimate("np2sls")`.

    Intervals are bootstrap percentiles, and are missing where there was no bootstrap. Coefficient
    curves are those of the second step. Whatever needs the multiplier uses the stable replications,
    and needs a `stable` estimate.

    Attributes
    ----------
    stable, spectral_radius
        Whether the estimated weights G have a spectral radius below 1, and that radius.
    unstable_share
        The share of the bootstrap's replications that are not stable.
    bandwidth, oversmoothed_bandwidth
        That of the second step, and that of the fit whose residuals are resampled.
    first_step
        The series' own varying coefficients at each unit.
    instruments, strength
        The instruments' names, and each lag's first-stage F.

    Notes
    -----
    The weight functions use the Decay's `basis`, `k` and `scale`, without shrinkage. Of the options
    of `Model.estimate`, `terms` is by default the `k` of `s(d, basis="laguerre")` or else the
    Decay's, and `moderator_scale` the range of the moderator d; Koroglu and Sun (2016) use 1. The
    second step has a Gaussian kernel, whose bandwidth is chosen by leave-one-out.

    The instruments are the paper's. For each basis matrix they are the lags of d, of every
    regressor or those of `instrument_lags` (the constant is "Intercept"), and the lag of the first
    `W(x)` variable times that variable. Without a moderator, second-order lags replace those of d.

    The bootstrap takes the residuals of a fit whose bandwidth is oversmoothed by `n^(1/5 - 1/9)`,
    and repeats both steps at the original bandwidth. A warning says if over 2.5% are unstable.

    Examples
    --------
    >>> decay = bsp.Decay.from_coords(houses, xy, k=1, scale=500, center=True)
    >>> series = bsp.Model(formula, houses, lag=decay).estimate("np2sls", bootstrap=99)
    >>> print(series.stable, round(series.spectral_radius, 2))
    True 0.24
    """

    _kind = "series_estimate"

    def __init__(
        self,
        model: "Model",
        method: str,
        solution: Solution,
        options: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__(model, method, solution, options)
        self.spec = series_form(model.spec, series_lag(model.spec), self.details["bandwidth"])

    def _named(self, values: Values) -> Values:
        return values

    def _check_multiplier(self) -> None:
        if not self.details["stable"]:
            raise BayespatialError(
                f"The estimate of G is unstable (spectral radius "
                f"{self.details['spectral_radius']:.3g}), so it has no multiplier and no impacts. "
                "Change the Decay's scale or k, or use sample(), whose every draw is stable."
            )

    def _some(self, most: int | None) -> Values:
        if most is not None:
            check_count("draws", most, 2)
        stable = np.flatnonzero(np.abs(self.draws.values["rho"]) < 1)[:most]
        return take(self.draws.values, stable) if len(stable) else self._solution.point

    def _for_coefficients(self) -> Values:
        return self.draws.values  # they need no multiplier, so the unstable replications count

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The estimates, with the bootstrap's standard errors and intervals.

        Parameters
        ----------
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            By parameter: estimate, sd, lower and upper. `rho` is the spectral radius of G, with the
            sign of `g[1]`; `g[l]` and `W(x)[l]` weigh the basis functions. A varying coefficient is
            averaged over the units.

        Examples
        --------
        >>> decay = bsp.Decay.from_coords(houses, xy, k=1, scale=500, center=True)
        >>> series = bsp.Model(formula, houses, lag=decay).estimate("np2sls", bootstrap=99)
        >>> series.summary()[["estimate"]].round(2)
        SAR              estimate
        rho                  0.24
        g[1]                 0.02
        sigma                0.25
        Intercept            5.09
        log(livingarea)      0.91
        age                 -1.06
        """
        labels, rows = self._rows()
        return titled(self._table(rows, self.draws.values, labels, prob), self.spec.acronym)

    def _covariance(self) -> pd.DataFrame:
        labels, rows = self._rows()
        return pd.DataFrame(rows(self.draws.values), columns=labels).cov(min_periods=2)

    def _rows(self) -> tuple[pd.Index, Callable[[Values], Array]]:
        """The summary's labels, and what gives their draws."""
        spec, design = self.spec, self.spec.design
        every, orders = np.eye(design.size), range(1, spec.lagged_y.shape[1] + 1)
        varying = (term.name for term in varying_terms(design))
        names = dict.fromkeys([*linear_columns(design), *varying])
        rows = {name: design.coefficient_columns(name).mean(axis=0) for name in names}
        for block, where in design:
            if block.lagged and not spec.weight_functions:
                rows |= dict(zip(block.names, every[where]))
        for name, columns in spec.weight_functions.items():
            rows |= {f"{name}[{order}]": every[j] for order, j in zip(orders, columns)}
        weights = np.reshape(list(rows.values()), (len(rows), design.size)).T
        return (
            pd.Index(["rho", *(f"g[{order}]" for order in orders), "sigma", *rows]),
            lambda v: np.c_[v["rho"], spec.theta(v), v["sigma"], v["coefficients"] @ weights],
        )
