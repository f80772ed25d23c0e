"""Which of a fit's draws a result uses, and the table that summarises them."""

from collections.abc import Callable, Hashable
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespatial.base import limits
from bayespatial.base.arithmetic import numerical_work
from bayespatial.base.arrays import ALL, Array, Positions, Values
from bayespatial.base.draws import Draws, joined_draws, n_draws, split_working
from bayespatial.base.encoding import State
from bayespatial.base.errors import BayespatialError
from bayespatial.base.summaries import COLUMNS, Labels, summarize, tails
from bayespatial.gaussian.absorbed import with_absorbed
from bayespatial.impacts.multiplier import Multipliers
from bayespatial.prediction.predict import (
    NEW_GROUPS,
)
from bayespatial.results.impacts import ImpactResult, OfDraws, unit_draws
from bayespatial.samplers.kept import SITES, drawn_latent, mean_latent, with_latent

if TYPE_CHECKING:
    from bayespatial.model import Model

USUAL_DRAWS = 1000
CHEAP_NUMBERS, MOST_NUMBERS = 2**20, 2**25  # of draws times units
_FEWEST_FOR_IMPACTS = 400


class FitDraws(ImpactResult):
    draws: Draws

    def __init__(
        self, model: "Model", method: str, draws: Draws, point: Values | None = None
    ) -> None:
        self.model, self.spec, self.method = model, model.spec, method
        self._point, self._sites = point, point.pop(SITES, None) if point else None
        if point and self._sites is not None:
            point["z"] = mean_latent(self.spec, self._sites[0])[None]
        self.draws, self._working = (Draws(v, draws.chains) for v in split_working(draws.values))
        self._impact_cache: dict[Hashable, tuple[Array, Array | None, Array]] = {}

    def _some(self, most: int | None) -> Values:
        """At most so many of the draws that have a multiplier."""
        return self.draws.thinned(most)

    def _paired(self, most: int | None) -> Values:
        """Those of the likelihood itself, which outcomes are drawn from, with any latent z."""
        if self.spec.family.is_latent:
            return with_latent(self.spec, self._working, self._latent, most)
        return self._some(most) if self._point else self._working.thinned(most)

    def _drawn_latent(self, sites: Array) -> State:
        with numerical_work():
            return drawn_latent(self.spec, self._working, sites)

    @cached_property
    def _latent(self) -> State:
        """The draws of z."""
        assert self._sites is not None
        return self._drawn_latent(self._sites[0])

    @property
    def _impacts_have_moments(self) -> bool:
        """A multiplier has none. Without one, an impact agrees with its row of the summary."""
        return not (self.spec.lag.factors or self.spec.lag.depth)

    def _check_multiplier(self) -> None:
        """Refuse if there is none, which only a series estimate may lack."""

    def _masked(self, table: pd.DataFrame, draws: Values) -> pd.DataFrame:
        """A series estimate without a bootstrap has a lone draw, and so no interval."""
        if self._point is not None and n_draws(draws) < 2:
            table[COLUMNS[1:]] = np.nan
        return table

    def _for_multipliers(
        self, draws: int | None, width: int = 1, numbers: int = MOST_NUMBERS // 2
    ) -> Values:
        """Fewer where each needs an inverse of its own, or `width` out of so many numbers."""
        self._check_multiplier()
        n, usual = self.spec.n, max(numbers // width, _FEWEST_FOR_IMPACTS)
        if self.spec.lag.is_learned and n > 150:
            usual = min(usual, USUAL_DRAWS if n <= 1000 else _FEWEST_FOR_IMPACTS)
        return self._some(usual if draws is None else draws)

    def _for_units(self, draws: int | None, n: int, usual: int = 4000) -> Values:
        return self._some(unit_draws(draws, n, usual))

    def _outcome_width(self, n: int) -> int:
        """Absorbed effects that a fit does not hold are drawn from all its rows."""
        holds_all = self.spec.holds_effects(self.draws.values) and not self.spec.unseen
        return n if holds_all else max(n, self.spec.n)

    def _for_outcomes(self, draws: int | None, n: int, usual: int = 4000) -> Values:
        return self._with_absorbed(self._paired(unit_draws(draws, self._outcome_width(n), usual)))

    def _with_absorbed(self, values: Values) -> Values:
        # Near 1, a draw of the errors' coefficient hides the effects' level, so estimates hold it.
        point, size = self._point or {}, n_draws(values)
        held = {
            p.name: np.repeat(point[p.name], size) for p in self.spec.filter.parameters if point
        }
        with numerical_work():
            return with_absorbed(self.spec, values | held) | values

    @cached_property
    def _whole_point(self) -> Values | None:
        return self._point and with_absorbed(self.spec, self._point, drawn=False)

    @cached_property
    def _prior_draws(self) -> Values:
        raise BayespatialError(
            f"An estimate by {self.method!r} has no prior. Pass prior=True to a fit from sample()."
        )

    def _for_coefficients(self) -> Values:
        return self._for_units(None, self.spec.n)

    def _impact_estimate(self, function: Callable[[Values], Array], draws: Values) -> Array | None:
        """What stands in for the median of all the draws, if anything does."""
        return None

    def _evaluate(
        self, function: Callable[[Values], Array], draws: Values, moments: bool = True
    ) -> tuple[Array, Array | None]:
        """A function's draws, and its value at the point estimate if there is one."""
        with numerical_work():
            if self._point is None:
                return function(draws), None if moments else self._impact_estimate(function, draws)
            idle = {name: 0 * value[:1] for name, value in draws.items() if name == NEW_GROUPS}
            point = self._point
            if self.spec.holds_effects(draws):
                point = self._whole_point or point
            out = function(joined_draws([point | idle, draws]))
        return out[1:], out[0]

    def _table(
        self,
        function: Callable[[Values], Array],
        draws: Values,
        index: Labels,
        prob: float,
        moments: bool = True,
    ) -> pd.DataFrame:
        tails(prob)
        rows = 0 if index is None else len(index)
        what = f"A table of {rows:,} rows from {n_draws(draws):,} draws"
        limits.check_dense(2.0 * rows * n_draws(draws), what, "Ask for fewer rows or draws.")
        values, estimate = self._evaluate(function, draws, moments)
        return self._masked(summarize(values, index, prob, estimate, moments), draws)

    def _linear_table(
        self, columns: Array, draws: Values, index: Labels, prob: float, where: Positions = ALL
    ) -> pd.DataFrame:
        """Of some columns, which stand `where` among the design's, times their coefficients."""
        weights = self.spec.weights_on_columns
        return self._table(lambda v: weights(v)[:, where] @ columns.T, draws, index, prob)

    def _unit_table(
        self, function: OfDraws, index: pd.Index, prob: float, draws: int | None, width: int
    ) -> pd.DataFrame:
        values = self._for_units(draws, width, n_draws(self._for_multipliers(None)))
        compute = partial(function, self._multipliers)
        return self._table(compute, values, index, prob, self._impacts_have_moments)

    @cached_property
    def _multipliers(self) -> Multipliers:
        return Multipliers(self.spec, is_sampled=self._point is None)
