"""The series estimate of a model with a Decay."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array
from bayespatial.base.draws import take
from bayespatial.base.errors import BayespatialError, check_count, suggestion
from bayespatial.priors import Values
from bayespatial.reference.series_spec import SeriesSpec
from bayespatial.reference.solution import Solution
from bayespatial.results.estimate import Estimate

if TYPE_CHECKING:
    from bayespatial.model import Model


class SeriesEstimate(Estimate):
    """Intervals are bootstrap percentiles, and are missing where there was no bootstrap.

    Coefficient curves are those of the second step; `first_step` holds the series' own at each
    unit. Whatever needs the multiplier uses the stable replications, and needs a `stable` estimate.
    """

    _kind = "series_estimate"
    _spec: SeriesSpec

    def __init__(self, model: "Model", method: str, solution: Solution) -> None:
        super().__init__(model, method, solution)
        self._spec = SeriesSpec(model._spec, self.details["bandwidth"])

    def _named(self, values: Values) -> Values:
        return values

    def _check_stable(self) -> None:
        if not self.details["stable"]:
            raise BayespatialError(
                f"The estimate of G is unstable (spectral radius "
                f"{self.details['spectral_radius']:.3g}), so it has no multiplier and no impacts. "
                "Change the Decay's scale or k, or use sample(), whose every draw is stable."
            )

    def _some(self, most: int | None) -> Values:
        if most is not None:
            check_count("draws", most, 2)
        stable = np.flatnonzero(np.abs(self._draws["rho"]) < 1)[:most]
        return take(self._draws, stable) if len(stable) else self._solution.point

    def _for_multipliers(self, draws: int | None) -> Values:
        self._check_stable()
        return super()._for_multipliers(draws)

    def _masked(self, table: pd.DataFrame, usable: bool = True) -> pd.DataFrame:
        if len(self._draws["rho"]) < 2 or not usable:
            table[["sd", "lower", "upper"]] = np.nan
        return table

    def _table(self, function: Any, draws: Values, index: Any, prob: float) -> pd.DataFrame:
        return self._masked(super()._table(function, draws, index, prob), len(draws["rho"]) > 1)

    def _linear_table(self, columns: Array, draws: Values, index: Any, prob: float) -> pd.DataFrame:
        return super()._linear_table(columns, self._draws, index, prob)

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """rho is the spectral radius of G, with the sign of g[1]; g[l] and W(x)[l] weigh the
        basis functions. A varying coefficient is averaged over the units."""
        spec, design = self._spec, self._spec.design
        every, orders = np.eye(design.size), range(1, spec.lag.family.size + 1)
        names = dict.fromkeys([*spec.linear, *(term.name for term in spec.functional)])
        rows = {name: design.coefficient_columns(name).mean(axis=0) for name in names}
        for block, where in design:
            if block.lagged and not spec.weight_functions:
                rows |= dict(zip(block.names, every[where]))
        for name, columns in spec.weight_functions.items():
            rows |= {f"{name}[{order}]": every[j] for order, j in zip(orders, columns)}
        weights = np.reshape(list(rows.values()), (len(rows), design.size)).T
        table = self._table(
            lambda v: np.c_[v["rho"], spec.theta(v), v["sigma"], v["coefficients"] @ weights],
            self._draws,
            pd.Index(["rho", *(f"g[{order}]" for order in orders), "sigma", *rows]),
            prob,
        )
        table.attrs["model"] = spec.acronym
        return table.rename_axis(columns=spec.acronym)

    def weight_curve(
        self, at: Any = None, term: str | None = None, *, prob: float = 0.95
    ) -> pd.DataFrame:
        """The weight by distance: g for the lag, or the function of one W(x) term."""
        if term is None:
            return super().weight_curve(at, prob=prob)
        spec, known = self._spec, self._spec.weight_functions
        own = known.get(term, known.get(f"W({term})"))
        if own is None:
            hint = suggestion(term, known) if known else "The formula has no W(x) on the Decay."
            raise BayespatialError(f"{term!r} has no weight function of its own. {hint}")
        grid, basis = spec.lag.at_distances(at)
        index = pd.Index(grid, name="distance")
        return self._table(lambda v: v["coefficients"][:, own] @ basis.T, self._draws, index, prob)

    def impacts(self, *variables: Any, **options: Any) -> pd.DataFrame:
        """Average direct, indirect and total impacts; see `Posterior.impacts`."""
        return self._masked(super().impacts(*variables, **options), len(self._some(2)["rho"]) > 1)

    def predict(
        self, new: Any = None, kind: str = "conditional", weights: Any = None, **options: Any
    ) -> pd.DataFrame:
        """Predict the response; see `Posterior.predict`."""
        if kind != "trend":
            self._check_stable()
        table = super().predict(new, kind, weights, **options)
        return self._masked(table, len(self._some(2)["rho"]) > 1)

    def residuals(self, kind: str = "filtered", *, prob: float = 0.95) -> pd.DataFrame:
        """Raw or filtered residuals; see `Posterior.residuals`."""
        if kind == "raw":
            self._check_stable()
        return super().residuals(kind, prob=prob)

    def moran(self, *weights: Any, **options: Any) -> pd.DataFrame:
        """Moran's I of the residuals; see `Posterior.moran`."""
        self._check_stable()
        if len(self._some(2)["rho"]) < 2:
            raise BayespatialError("Moran's test needs the bootstrap. Estimate with bootstrap=999.")
        return super().moran(*weights, **options)
