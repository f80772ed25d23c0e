"""The methods that a posterior and a reference estimate share."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Literal, TypeAlias, TypedDict, Unpack, get_args

import numpy as np
import pandas as pd

from bayespatial.base import limits
from bayespatial.base.arithmetic import numerical_work
from bayespatial.base.arrays import ALL, Array, ArrayLike, Positions, Sparse, Values
from bayespatial.base.checks import (
    check_choice,
    check_count,
    check_flag,
    check_text,
    warn_of_idle,
)
from bayespatial.base.draws import Draws, joined_draws, n_draws, take
from bayespatial.base.errors import BayespatialError, ConvergenceWarning, listing, suggestion, warn
from bayespatial.base.foreign import Axes, Container, OnAxes
from bayespatial.base.notices import silenced
from bayespatial.base.parallel import generator
from bayespatial.base.progress import showing
from bayespatial.base.summaries import COLUMNS, Labels, summarize, tails
from bayespatial.diagnostics import residuals
from bayespatial.diagnostics.residuals import Residual
from bayespatial.gaussian.absorbed import with_absorbed
from bayespatial.impacts import curves
from bayespatial.impacts.averages import (
    EFFECTS,
    Effect,
    impact_container,
    impact_rows,
)
from bayespatial.impacts.held import Held
from bayespatial.impacts.horizons import Horizon, impacts_at
from bayespatial.impacts.multiplier import Multipliers
from bayespatial.impacts.pairs import Grouping
from bayespatial.impacts.responses import (
    Scale,
    is_curved,
    moderated_responses,
    on_latent_only,
    response_curve,
    response_impacts,
)
from bayespatial.prediction.expected import expected_alone, latent_predictions
from bayespatial.prediction.new_units import Sources
from bayespatial.prediction.places import of_period, places, surfaces
from bayespatial.prediction.predict import (
    NEW_GROUPS,
    Kind,
    PredictionSample,
    conditional_predictions,
)
from bayespatial.results.cautions import with_long_run
from bayespatial.results.impacts import ImpactResult, Names, OfDraws, unit_draws
from bayespatial.tables.kinds import Table
from bayespatial.terms.coefficients import effect_columns
from bayespatial.terms.frame import Frame
from bayespatial.terms.smooth import Smooth
from bayespatial.weights.coordinates import Coords, LonLat, points
from bayespatial.weights.sources import ByPeriod, WeightsLike

if TYPE_CHECKING:
    from bayespatial.model import Model

CurveEffect: TypeAlias = Literal["partial", Effect, "coefficient"]
CurveMethod: TypeAlias = Literal["multiplier", "smoothed"]
Mapped: TypeAlias = Literal["trend", "coefficient", Effect, "emitted", "total_emitted", Residual]
USUAL_DRAWS = 1000
_CHEAP_NUMBERS, _MOST_NUMBERS = 2**20, 2**25  # of draws times units
_FEWEST_ON_RESPONSE = 400


class _SemivariogramOptions(TypedDict, total=False):
    data: pd.DataFrame | None
    lonlat: LonLat
    bins: int
    max_distance: float | None
    permutations: int
    seed: int | None
    period: Hashable


class Fit(ImpactResult):
    """What a `Posterior` and an `Estimate` share.

    Every table has the columns estimate, sd, lower and upper, equal-tailed at `prob`.

    Attributes
    ----------
    model
        The `Model` that was fitted.
    method
        The sampler or the estimator that ran.

    Examples
    --------
    >>> for own in (model.sample(seed=1), model.estimate("ml")):
    ...     print(own.method, list(own.impacts().columns))
    collapsed ['estimate', 'sd', 'lower', 'upper']
    ml ['estimate', 'sd', 'lower', 'upper']
    """

    def __init__(
        self, model: "Model", method: str, draws: Draws, point: Values | None = None
    ) -> None:
        self.model, self.spec, self.method = model, model.spec, method
        self.draws, self._point = draws, point
        self._impact_cache: dict[Hashable, tuple[Array, Array | None, Array]] = {}

    def _some(self, most: int | None) -> Values:
        """At most so many of the draws that have a multiplier."""
        return self.draws.thinned(most)

    def _paired(self, most: int | None) -> Values:
        """The same with a latent z, if the model has one."""
        return self._some(most)

    def _check_multiplier(self) -> None:
        """Refuse if there is none, which only a series estimate may lack."""

    def _masked(self, table: pd.DataFrame, draws: Values) -> pd.DataFrame:
        """A series estimate without a bootstrap has a lone draw, and so no interval."""
        if self._point is not None and n_draws(draws) < 2:
            table[COLUMNS[1:]] = np.nan
        return table

    def _for_multipliers(self, draws: int | None) -> Values:
        """Learned weights need an inverse for every draw, so large models use fewer."""
        self._check_multiplier()
        lag, n = self.spec.lag_weights, self.spec.n
        usual = None if not (lag and lag.learned) or n <= 150 else 1000 if n <= 1000 else 400
        return self._some(usual if draws is None else draws)

    def _for_responses(self, draws: int | None, numbers: int = _MOST_NUMBERS // 2) -> Values:
        """On the scale of the response, even an average passes over every unit of every draw."""
        usual = min(
            max(numbers // self.spec.n, _FEWEST_ON_RESPONSE), n_draws(self._for_multipliers(None))
        )
        return self._some(max(usual, 2) if draws is None else draws)

    def _for_units(self, draws: int | None, n: int, usual: int = 4000) -> Values:
        return self._some(unit_draws(draws, n, usual))

    def _outcome_width(self, n: int) -> int:
        """Absorbed effects that a fit does not hold are drawn from all its rows."""
        is_held = not self.spec.design.absorbed or "fe" in self.draws.values
        return n if is_held else max(n, self.spec.n)

    def _for_outcomes(self, draws: int | None, n: int, usual: int = 4000) -> Values:
        return self._with_absorbed(self._paired(unit_draws(draws, self._outcome_width(n), usual)))

    def _with_absorbed(self, values: Values) -> Values:
        if not self.spec.design.absorbed:
            return values
        held = {}
        if (
            self._point and self.spec.error_weights
        ):  # near 1, a draw of lambda hides the effects' level
            held["lambda"] = np.repeat(self._point["lambda"], n_draws(values))
        with numerical_work():
            return values | {"fe": with_absorbed(self.spec, values | held)["fe"]}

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

    def _evaluate(
        self, function: Callable[[Values], Array], draws: Values
    ) -> tuple[Array, Array | None]:
        """A function's draws, and its value at the point estimate if there is one."""
        with numerical_work():
            if (point := self._whole_point if "fe" in draws else self._point) is None:
                return function(draws), None
            idle = {name: 0 * own[:1] for name, own in draws.items() if name == NEW_GROUPS}
            out = function(joined_draws([point | idle, draws]))
        return out[1:], out[0]

    def _table(
        self, function: Callable[[Values], Array], draws: Values, index: Labels, prob: float
    ) -> pd.DataFrame:
        tails(prob)
        rows = 0 if index is None else len(index)
        what = f"A table of {rows:,} rows from {n_draws(draws):,} draws"
        limits.check_dense(2.0 * rows * n_draws(draws), what, "Ask for fewer rows or draws.")
        values, estimate = self._evaluate(function, draws)
        return self._masked(summarize(values, index, prob, estimate), draws)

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
        return self._table(partial(function, self._multipliers), values, index, prob)

    @cached_property
    def _multipliers(self) -> Multipliers:
        return Multipliers(self.spec, is_sampled=self._point is None)

    def _impacts(
        self, variables: Names, draws: int | None, horizons: Sequence[Horizon], scale: Scale
    ) -> tuple[list[str], Array, Array | None, Array]:
        """The names, the draws and the point by horizons by variables by effects, and errors."""
        check_count("draws", 2 if draws is None else draws, 2)
        names = self._checked_names(variables, horizons[-1], scale)
        curved = is_curved(self.spec, scale)
        values = self._for_responses(draws) if curved else self._for_multipliers(draws)
        if horizons[0] == "long":
            values = with_long_run(self.spec, values, self._point)
        if (key := (tuple(names), draws, tuple(horizons), curved)) not in self._impact_cache:
            errors = []

            def compute(values: Values) -> Array:
                function = response_impacts if curved else partial(impacts_at, horizons=horizons)
                out, error = function(self._multipliers, values, names)
                errors.append(error)
                return out

            self._impact_cache[key] = *self._evaluate(compute, values), errors[0]
        return names, *self._impact_cache[key]

    def _impact_table(
        self, values: Array, point: Array | None, errors: Array, index: pd.Index, prob: float
    ) -> pd.DataFrame:
        estimate = None if point is None else point.ravel()
        table = summarize(values.reshape(len(values), -1), index, prob, estimate)
        sds = values[..., :2].std(axis=0).min(axis=-1)
        shares = errors / np.where(sds > 0, sds, 1)
        table.attrs["trace_error"] = worst = float(shares.max(initial=0))
        if worst > 0.1:
            warn(
                f"The split into direct and indirect impacts rests on approximate traces, whose "
                f"error is up to {worst:.2f} of an impact's sd. Total impacts are exact.",
                ConvergenceWarning,
            )
        return self._masked(table, self._some(2))

    def impacts(
        self,
        variables: Names = None,
        *,
        horizon: Horizon = 0,
        scale: Scale = "response",
        at: Held | None = None,
        by: Grouping | None = None,
        prob: float = 0.95,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """Average direct, indirect and total impacts of each variable, through all its terms.

        Parameters
        ----------
        variables
            One name or several; by default all.
        horizon
            In a panel, how many periods after a lasting change began, or "long" for the limit.
        scale
            "response" for the probability, the censored outcome or the count, or "latent" for z.
        at
            Values at which to hold some variables in every unit, as {"z": 1.0}.
        by
            A column's name or a Series by id. The averages are then over each group's units, of
            what they receive from all.
        prob
            The probability of the intervals.
        draws
            The most draws to use.

        Returns
        -------
        pandas.DataFrame
            By variable and effect. Where traces are approximate, `attrs["trace_error"]` is the
            largest standard error that they leave in an impact, as a share of that impact's sd.

        Examples
        --------
        >>> ml.impacts()[["estimate", "sd"]].round(2)
                                  estimate    sd
        variable        effect
        log(livingarea) direct        0.84  0.04
                        indirect      0.36  0.06
                        total         1.20  0.08
        age             direct       -0.87  0.07
                        indirect     -0.37  0.06
                        total        -1.24  0.09
        >>> panel_fit.impacts("x", horizon="long")[["estimate"]].round(1)
                           estimate
        variable effect
        x        direct         1.7
                 indirect       1.6
                 total          3.3
        """
        if at is not None or by is not None:
            return self._impacts_where(variables, horizon, scale, at, by, prob, draws)
        names, values, point, errors = self._impacts(variables, draws, [horizon], scale)
        table = self._impact_table(values, point, errors, impact_rows(names), prob)
        self._warn_of_tails(values[:, 0], names, horizon)
        return table

    def impacts_over_time(
        self,
        variable: str,
        periods: int = 10,
        *,
        scale: Scale = "response",
        prob: float = 0.95,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """The impacts of a lasting change in one variable of a panel, period after period.

        Parameters
        ----------
        variable
            As `impacts` names it.
        periods
            The last horizon.
        scale, prob, draws
            As in `impacts`.

        Returns
        -------
        pandas.DataFrame
            By horizon and effect, with the columns estimate, sd, lower and upper.

        Examples
        --------
        >>> panel_fit.impacts_over_time("x", 3)["estimate"].unstack().round(1)
        effect   direct  indirect  total
        horizon
        0           1.0       0.4    1.4
        1           1.4       0.8    2.2
        2           1.6       1.1    2.7
        3           1.7       1.3    3.0
        """
        check_count("periods", periods)
        check_text("variable", "" if variable is None else variable)
        _, values, point, errors = self._impacts([variable], draws, range(periods + 1), scale)
        rows = pd.MultiIndex.from_product(
            [range(periods + 1), EFFECTS], names=["horizon", "effect"]
        )
        return self._impact_table(values, point, errors, rows, prob)

    def impact_draws(
        self,
        variables: Names = None,
        *,
        horizon: Horizon = 0,
        scale: Scale = "response",
        draws: int | None = None,
    ) -> Container:
        """The draws behind the table of `impacts`, for ArviZ.

        Parameters
        ----------
        variables, horizon, scale, draws
            As in `impacts`.

        Returns
        -------
        ArviZ container
            Its posterior group holds direct, indirect and total by variable.

        Examples
        --------
        >>> total = fit.impact_draws().posterior["total"].sel(variable="age")
        >>> total.shape, float((total < 0).mean())
        ((4, 1000), 1.0)
        """
        names, values, _, _ = self._impacts(variables, draws, [horizon], scale)
        return impact_container(
            values[:, 0], names, self.draws.chains, self.draws.labels(len(values))
        )

    def curve(
        self,
        variable: str,
        effect: CurveEffect = "partial",
        at: ArrayLike | None = None,
        *,
        method: CurveMethod = "multiplier",
        over: str | None = None,
        scale: Scale = "response",
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """The response to a variable along its range, centred on the data.

        Parameters
        ----------
        variable
            A numeric variable, as `impacts` names it.
        effect
            "partial" is the sum of its terms before the multiplier; "direct", "indirect" and
            "total" scale that by the average multiplier. "coefficient" is a coefficient along its
            moderator, which `over` names if need be.
        at
            The values on the horizontal axis; by default an even grid over the data.
        method
            "multiplier", or "smoothed" to follow Basile et al., who take the impact at each unit
            and smooth it on the variable.
        over
            A moderator. Every effect is then one along it: the variable's average impact, or for
            "partial" its coefficient, if the moderator had each value in all the units.
        scale
            With a latent z, "partial" and "coefficient" are on z. Unless this is "latent", the
            others are changes in the mean response if a unit's own variable, or every unit's, had
            each value.
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            By value of the variable, or of the moderator: estimate, sd, lower and upper.

        Examples
        --------
        >>> smooth = bsp.Model("log(price) ~ s(age)", houses, lag=W).estimate("reml")
        >>> smooth.curve("age", "total", at=[0.2, 0.5, 0.8])[["estimate"]].round(2)
             estimate
        age
        0.2      0.61
        0.5     -0.08
        0.8     -0.61
        """
        check_choice("effect", effect, get_args(CurveEffect))
        check_choice("method", method, get_args(CurveMethod))
        design = self.spec.design
        check_text("over", over)
        is_plain = effect in ("partial", "coefficient") or over is not None
        warn_of_idle("on this curve", method=is_plain and method == "smoothed")
        curved = is_curved(self.spec, scale) and effect in EFFECTS
        draws = self._for_responses(None, _CHEAP_NUMBERS) if curved else self.draws.values
        draws = self._for_multipliers(None) if effect in EFFECTS and not curved else draws
        if over is not None and effect not in ("partial", "coefficient"):
            moved, moderator = design.variable(variable), design.numeric_variable(over)
            grid = curves.grid_of(design, moderator, at, curved)

            def impacts(values: Values) -> Array:
                own = moderated_responses if curved else curves.moderated_impacts
                return own(self._multipliers, values, moved, moderator, grid, effect)

            along = pd.Index(grid, name=moderator.label)
            return self._table(impacts, draws, along, prob)
        if effect == "coefficient" or over is not None:
            term, moderator = curves.coefficient_axes(design, variable, over)
            grid = curves.grid_of(design, moderator, at)
            columns = curves.coefficient_columns(design, term, moderator, grid)
            along = pd.Index(grid, name=moderator.label)
            return self._linear_table(columns, self.draws.values, along, prob)
        found = design.numeric_variable(variable, lags_too=effect == "partial")
        grid = curves.grid_of(design, found, at, curved)
        smoothed = method == "smoothed" and effect != "partial"
        if smoothed and curved:
            raise on_latent_only('A curve by method="smoothed"')
        function = curves.smoothed_curve if smoothed else curves.effect_curve
        function = response_curve if curved else function
        compute = partial(function, self._multipliers, variable=found, grid=grid, effect=effect)
        return self._table(compute, draws, pd.Index(grid, name=found.label), prob)

    def coefficients(self, term: str, *, prob: float = 0.95) -> pd.DataFrame:
        """A linear term's coefficient at each row of the data, through all that multiplies it.

        Parameters
        ----------
        term
            Such as "x", whose coefficient may vary by `s(d, by=x)`, `varying=` or `x:d`.
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            By fitted unit: estimate, sd, lower and upper.

        Examples
        --------
        >>> varying = bsp.Model("log(price) ~ baths * age", houses, lag=W).estimate("ml")
        >>> varying.coefficients("baths").head(3).round(2)
             estimate    sd  lower  upper
        id
        5        0.39  0.05   0.30   0.47
        104      0.38  0.05   0.29   0.47
        190      0.43  0.04   0.35   0.52
        """
        spec = self.spec
        check_text("term", term)
        by_label = {block.label: block.by.name for block in spec.design.smooths if block.by}
        columns = effect_columns(spec.design, by_label.get(term, term))
        return self._linear_table(columns, self._for_coefficients(), spec.ids, prob)

    def term(self, label: str | None = None, *, prob: float = 0.95) -> pd.DataFrame:
        """One term's part of the right-hand side at each unit.

        Parameters
        ----------
        label
            The term, such as "s(x)"; by default the spatial trend, which is the one `te(a, b)`.
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            By fitted unit: estimate, sd, lower and upper.

        Examples
        --------
        >>> trend = bsp.Model("log(price) ~ age + te(east, north, k=5)", houses).estimate("reml")
        >>> trend.term()[["estimate"]].head(3).round(1)
             estimate
        id
        5         0.6
        104       0.4
        190       0.5
        """
        spec = self.spec
        found = {block.label: (block, where) for block, where in spec.design}
        check_text("label", label)
        label = self._trend().label if label is None else label
        if label not in found:
            raise BayespatialError(f"The model has no term {label!r}. {suggestion(label, found)}")
        block, where = found[label]
        columns = block.columns(spec.design.frame)
        return self._linear_table(columns, self._for_units(None, spec.n), spec.ids, prob, where)

    def fixed_effects(self, variable: str | None = None, *, prob: float = 0.95) -> pd.DataFrame:
        """The effects that one fe() term absorbs.

        The formula's first fe() term holds the intercept. The effects of each later one average 0
        over the rows.

        Parameters
        ----------
        variable
            What stands inside fe(). It can be left out if there is one such term.
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            One row a group, with the columns estimate, sd, lower and upper.

        Examples
        --------
        >>> by_wall = bsp.Model("log(price) ~ age + fe(wall)", houses, lag=W).estimate("ml")
        >>> by_wall.fixed_effects("wall")[["estimate"]].head(3).round(2)
                  estimate
        wall
        brick         6.20
        ccbtile       6.12
        metlvnyl      5.83
        """
        if not (absorbed := self.spec.design.absorbed):
            raise BayespatialError("The formula has no fe() term. C() terms are in summary().")
        groups, where = absorbed.groups(variable)
        absorbed.warn_if_disconnected("This table is one of many ways to split those sums.")
        draws = self._for_outcomes(None, len(groups))
        return self._table(lambda values: values["fe"][:, where], draws, groups, prob)

    def pseudo_r2(self, kind: Literal["reduced", "structural"] = "reduced") -> float:
        """The squared correlation of the response with its prediction.

        Parameters
        ----------
        kind
            "reduced" predicts from the regressors alone: the right-hand side times the multiplier.
            "structural" adds the observed lag A y to the right-hand side instead, and is refused
            with a latent z.

        Returns
        -------
        float

        Examples
        --------
        >>> round(ml.pseudo_r2(), 2), round(ml.pseudo_r2("structural"), 2)
        (0.82, 0.85)
        """
        check_choice("kind", kind, ["reduced", "structural"])
        spec = self.spec
        if kind == "reduced":
            predicted = spec.y - self.residuals("raw")["estimate"].to_numpy()
        elif spec.family.is_latent:
            raise BayespatialError('kind="structural" needs the lag of z, which is not observed.')
        else:
            values = self._point or self.draws.values
            if spec.design.absorbed:
                values = self._whole_point or self._for_outcomes(None, spec.n)
            means = {name: value.mean(axis=0, keepdims=True) for name, value in values.items()}
            b = spec.weights_on_columns(values).mean(axis=0, keepdims=True)
            predicted = spec.trend(means, b)[0] + spec.lagged_y @ spec.theta(values).mean(axis=0)
        varies = predicted.std() > 1e-9 * spec.y.std()
        return float(np.corrcoef(spec.y, predicted)[0, 1] ** 2) if varies else 0.0

    def weight_curve(
        self,
        at: ArrayLike | None = None,
        term: str | None = None,
        *,
        prior: bool = False,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """The weight that a `Decay` gives to each distance.

        Parameters
        ----------
        at
            The distances. By default they run to the cutoff, or else to 20 times the scale, but not
            beyond the data.
        term
            A `W(x)` term, for its own function. By default the curve is g, that of the lag.
        prior
            Whether to give the curve under the model's priors instead, from up to 2,000 draws with
            a fixed seed. Only a posterior has one.
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            By distance: estimate, sd, lower and upper.

        Examples
        --------
        >>> decay = bsp.Decay.from_coords(houses, xy, k=1, scale=500, center=True)
        >>> learned = bsp.Model(formula, houses, lag=decay).sample(seed=1)
        >>> learned.weight_curve(at=[500, 2000])[["estimate"]].round(2)
                  estimate
        distance
        500.0         0.02
        2000.0        0.00
        """
        spec = self.spec
        if spec.lag_weights is None:
            raise BayespatialError("The model has no lag. Use a Decay as lag= to learn weights.")
        grid, tents = spec.lag_weights.at_distances(at)
        index = pd.Index(grid, name="distance")
        draws = self._prior_draws if check_flag("prior", prior) else self.draws.values
        if term is None:
            return self._table(lambda v: spec.theta(v) @ tents.T, draws, index, prob)
        check_text("term", term)
        known = spec.weight_functions
        own = known.get(term, known.get(f"W({term})"))
        if own is None:
            hint = suggestion(term, known) if known else "The formula has no W(x) term."
            raise BayespatialError(f"{term!r} has no weight function of its own. {hint}")
        return self._linear_table(tents, draws, index, prob, own)

    def predict(
        self,
        new: Table | None = None,
        kind: Kind = "conditional",
        weights: Sources = None,
        *,
        noise: bool | None = None,
        scale: Scale = "response",
        prob: float = 0.95,
        draws: int | None = None,
        seed: int | None = 0,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Predict the response, on its scale in the formula, for the fitted units or for `new`.

        Parameters
        ----------
        new
            A table of the regressors, by id. In a panel it holds missing cells or later periods.
            Its outcomes are never read: a dynamic model carries its own predictions forward.
        kind
            "trend" is the right-hand side alone, "reduced" is that times the multiplier, and
            "conditional" also uses the other units' observed outcomes.
        weights
            Weights over the old and the new units, or a dict of them by role, such as
            `{"lag": W, "error": M}`. Rows that `missing="drop"` left out are in the model's own.
        noise
            Whether the intervals of "reduced" and "conditional" are for the family, or else for
            its mean. By default they are for the family, but a probit's for the probability.
        scale
            With a latent z the estimate is a probability, a censored outcome or a count, or z
            itself if this is "latent".
        prob
            The probability of the intervals.
        draws
            How many draws to simulate from. Where the fit holds fewer, each is used again with
            fresh noise.
        seed
            Of that noise.
        progressbar
            Whether long work shows a bar.

        Returns
        -------
        pandas.DataFrame
            By row of `new`, or by fitted unit: estimate, sd, lower and upper.

        Examples
        --------
        >>> sold, unsold = houses.iloc[3:], houses.iloc[:3].drop(columns="price")
        >>> known = bsp.Model(formula, sold, lag=bsp.Weights.knn(sold, xy, k=6)).estimate("ml")
        >>> known.predict(unsold, weights=W)[["estimate"]].round(2)
             estimate
        id
        5       12.04
        104     12.00
        190     11.83
        """
        check_choice("kind", kind, get_args(Kind))
        family, curved = self.spec.family, is_curved(self.spec, scale)
        noise = not (curved and family.sigma) if noise is None else noise
        noise, progressbar = check_flag("noise", noise), check_flag("progressbar", progressbar)
        tails(prob)
        if kind != "trend":
            self._check_multiplier()
        sample, rng = PredictionSample(self.spec, new, weights, kind), generator(seed)
        if kind == "trend":
            values = sample.with_new_groups(
                self._for_outcomes(draws, len(sample.wanted)), self._point, rng
            )
            trend = (
                partial(expected_alone, sample)
                if curved
                else partial(sample.trend, rows=sample.wanted)
            )
            return self._table(trend, values, sample.labels, prob)
        width = self._outcome_width(sample.n if kind == "reduced" else len(sample.wanted))
        values = sample.with_new_groups(self._predictive(draws, width), self._point, rng)
        point = self._whole_point
        if noise and not self.spec.noise.is_estimated(values):
            warn(
                "This method does not estimate the noise's tails or its variance formula, so the "
                "intervals take it to be normal with one variance. sample() does estimate them."
            )

        with numerical_work(), showing(progressbar):
            values, point = sample.stable(values), sample.stable(point) if point else None
            if curved:
                means, outcomes = latent_predictions(sample, values, kind, rng)
                drawn, centre = outcomes if noise else means, means.mean(axis=0)
            elif kind == "reduced":
                drawn = sample.reduced_draws(values, rng if noise else None)
                is_mean = point is None and not noise
                centre = None if is_mean else sample.mean_reduced(point or values)
            else:
                means, outcomes, *_ = conditional_predictions(sample, values, rng, noise)
                drawn, centre = outcomes if noise else means, means.mean(axis=0)
                if point:
                    centre = conditional_predictions(sample, point, rng, noise)[0].mean(axis=0)
        table = summarize(drawn, sample.labels, prob, centre)
        return self._masked(table, self._some(2))

    def _predictive(self, draws: int | None, n: int) -> Values:
        """The draws that carry fresh noise. Where there are too few, each is used again."""
        spec = self.spec
        if draws is None:
            costly = spec.noise.is_student or (spec.lag_weights and spec.lag_weights.learned)
            most = USUAL_DRAWS if costly else np.clip(_CHEAP_NUMBERS // n, USUAL_DRAWS, 4000)
            draws = int(np.clip(_MOST_NUMBERS // n, 200, most))
        limits.check_repetitions("draws", draws, 3 * n + 2 * spec.design.size, 2)
        values = self._with_absorbed(self._paired(draws))
        have = n_draws(values)
        return take(values, np.tile(np.arange(have), max(round(draws / have), 1)))

    def residuals(self, kind: Residual = "filtered", *, prob: float = 0.95) -> pd.DataFrame:
        """Each unit's residual.

        Parameters
        ----------
        kind
            "raw" is y less its expectation, and "filtered" is the innovation, which should be
            independent between units. With a latent z the innovations are those of its draws, so
            they should be normal too.
        prob
            The probability of the intervals.

        Returns
        -------
        pandas.DataFrame
            By fitted unit: estimate, sd, lower and upper.

        Examples
        --------
        >>> ml.residuals()[["estimate"]].head(3).round(2)
             estimate
        id
        5        0.10
        104     -0.30
        190      0.18
        """
        check_choice("kind", kind, residuals.KINDS)
        if kind == "raw":
            self._check_multiplier()
        spec = self.spec
        function = partial(residuals.residuals, sample=PredictionSample(spec), kind=kind)
        return self._table(function, self._for_outcomes(None, spec.n, USUAL_DRAWS), spec.ids, prob)

    def moran(
        self,
        weights: WeightsLike | ByPeriod | None = None,
        *,
        by_period: bool = False,
        prob: float = 0.95,
        seed: int | None = 0,
    ) -> pd.DataFrame:
        """Moran's I of the raw and the filtered residuals, beside what the model would generate.

        Parameters
        ----------
        weights
            By default the model's `error`, else its `lag`, else its `durbin`.
        by_period
            Whether each period of a panel has its own rows. Otherwise they are pooled.
        prob
            The probability of the intervals.
        seed
            Of the replicated data.

        Returns
        -------
        pandas.DataFrame
            By kind of residual: estimate, sd, lower and upper of the observed I, replicated_lower,
            replicated_upper and p_value. That is the share of draws whose replicated I is at least
            the observed one. Near 0, the model leaves positive dependence unexplained; near 1,
            negative.

        Examples
        --------
        >>> ml.moran()[["estimate"]].round(2)
                   estimate
        residuals
        raw            0.26
        filtered       0.11
        """
        rows, matrix = self.spec.rows, residuals.moran_matrix(self.spec, weights)
        if not check_flag("by_period", by_period):
            return self._correlations(
                matrix, {0: ALL}, residuals.KINDS, prob, seed, self._whole_point
            ).droplevel(0)
        rows.check_panel("by_period=")
        table = self._correlations(
            matrix, rows.by_period, residuals.KINDS, prob, seed, self._whole_point
        )
        return table.rename_axis([rows.ids.names[1] or "period", "residuals"])

    def serial_correlation(
        self, lags: int = 1, *, prob: float = 0.95, seed: int | None = 0
    ) -> pd.DataFrame:
        """The correlation of each unit's filtered residuals over time, which should be near 0.

        Parameters
        ----------
        lags
            The most periods apart.
        prob
            The probability of the intervals.
        seed
            Of the replicated data.

        Returns
        -------
        pandas.DataFrame
            One row a lag, with the columns of `moran`. A `p_value` near 0 means that the model
            lacks dynamics, and that its intervals are too narrow.

        Examples
        --------
        >>> table = panel_fit.serial_correlation(2)
        >>> (table["p_value"] < 0.05).to_dict()  # is there correlation that the model lacks?
        {1: False, 2: False}
        """
        check_count("lags", lags)
        rows = self.spec.rows
        rows.check_panel("Serial correlation")
        if not rows.shift(lags).nnz:
            raise BayespatialError(f"No unit has two fitted rows that are lags={lags} apart.")
        shifts = (rows.shift(k + 1) for k in range(lags))
        # At the point estimate, the units' effects would pull it down by 1 / (T - 1).
        tables = [
            self._correlations(own, {0: ALL}, ["filtered"], prob, seed, None) for own in shifts
        ]
        return pd.concat(tables).set_axis(pd.RangeIndex(1, lags + 1, name="lag"))

    def _correlations(
        self,
        matrix: Sparse,
        parts: Mapping[Hashable, Positions],
        kinds: list[str],
        prob: float,
        seed: int | None,
        point: Values | None,
    ) -> pd.DataFrame:
        """Moran's I under a matrix, by parts of the rows and kinds of residual.

        Its estimate is that at a point, or else the mean over the draws.
        """
        self._check_multiplier()
        if n_draws(self._some(2)) < 2:
            raise BayespatialError("Moran's test needs the bootstrap. Estimate with bootstrap=999.")
        sample, rng = PredictionSample(self.spec), generator(seed)
        values, tables = self._for_outcomes(None, 4 * sample.n, USUAL_DRAWS), []
        within = [(rows, matrix[rows][:, rows]) for rows in parts.values()]

        def statistics(own: Array) -> Array:
            return np.transpose([residuals.morans_i(own[:, rows], links) for rows, links in within])

        for kind in kinds:
            function = partial(residuals.residuals, sample=sample, kind=kind)
            with numerical_work():
                observed = statistics(function(values))
                estimate = statistics(function(point))[0] if point else None
                replicated = statistics(residuals.replicated(values, sample, kind, rng))
            table = summarize(observed, pd.Index(list(parts)), prob, estimate)
            tables.append(
                table.assign(**residuals.beside(observed, replicated, prob), residuals=kind)
            )
        order = np.arange(len(kinds) * len(parts)).reshape(len(kinds), -1).T.ravel()
        return pd.concat(tables).set_index("residuals", append=True).iloc[order]

    def semivariogram(
        self,
        kind: Residual = "filtered",
        coords: Coords = None,
        *,
        data: pd.DataFrame | None = None,
        lonlat: LonLat = False,
        bins: int = 15,
        max_distance: float | None = None,
        permutations: int = 99,
        seed: int | None = 0,
        period: Hashable = None,
    ) -> pd.DataFrame:
        """Half the mean squared difference between residuals, by distance.

        Parameters
        ----------
        kind
            As in `residuals`.
        coords
            Two columns; by default the shapes of a GeoDataFrame, else the variables of the model's
            `te()` term.
        data
            Another table by id, to take those columns or shapes from.
        lonlat
            True for longitude and latitude, which gives great-circle kilometres.
        bins, max_distance
            How many classes of distance there are, and where they end; by default at half the
            diagonal of the region.
        permutations, seed
            How often the residuals are permuted, and the seed of that and of any sample of pairs.
        period
            In a panel, the one period to take. By default the pairs within each are pooled.

        Returns
        -------
        pandas.DataFrame
            By distance: semivariance, lower, upper and the number of pairs. lower and upper are the
            envelope of the permutations, bin by bin.

        Examples
        --------
        >>> ml.semivariogram("raw", xy, bins=3, max_distance=3000).round(2).rename(index=round)
                  semivariance  lower  upper  pairs
        distance
        623               0.03   0.05   0.07    668
        1542              0.04   0.05   0.07   1291
        2536              0.05   0.05   0.07   1798
        """
        rows = self.spec.rows
        some = ALL if period is None else rows.in_period(period)[1]
        xy = points(*places(self.spec, data, coords, rows.ids), lonlat)[1][some]
        residual = self.residuals(kind)["estimate"].to_numpy()[some]
        options = bins, max_distance, permutations, seed, rows.period[some]
        return residuals.semivariogram(residual, xy, lonlat, *options)

    def _trend(self) -> Smooth:
        found = [surface for surface in surfaces(self.spec) if surface.by is None]
        if len(found) != 1:
            raise BayespatialError(
                "The model has no single te(a, b) term to serve as its spatial trend. Name the "
                'term, as in term("s(x)") or plot_map("trend", "s(x)").'
            )
        return found[0]

    def plot_curve(
        self,
        variable: str,
        effect: CurveEffect = "partial",
        at: ArrayLike | None = None,
        *,
        ax: OnAxes = None,
        label: str | None = None,
        method: CurveMethod = "multiplier",
        over: str | None = None,
        scale: Scale = "response",
        prob: float = 0.95,
    ) -> Axes:
        """Draw the table of `curve`. Like every plot, it takes `ax=` and returns it.

        Parameters
        ----------
        variable, effect, at, method, over, scale, prob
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
        >>> ax = fit.plot_curve("age", "direct", label="direct")
        >>> ax = fit.plot_curve("age", "total", label="total", ax=ax)
        """
        from bayespatial.plots.intervals import add_rug, plot_band
        from bayespatial.plots.style import with_dates

        table = self.curve(variable, effect, at, method=method, over=over, scale=scale, prob=prob)
        affected = self._affected(scale if effect in EFFECTS else "latent")
        design, along = self.spec.design, table.index.name
        ylabel = f"{effect} effect on {affected}"
        if over is not None and effect not in ("partial", "coefficient"):
            ylabel = f"{effect} impact of {variable} on {affected}"
        elif effect == "coefficient" or over is not None:
            ylabel = "coefficient" if variable == along else f"coefficient of {variable}"
        x = design.frame.numbers(design.numeric_variable(along, lags_too=True))
        ax = add_rug(plot_band(table, ylabel, ax, label), x, table)
        return with_dates(ax) if along in design.frame.dates.values() else ax

    def plot_impacts_over_time(
        self,
        variable: str,
        periods: int = 10,
        *,
        scale: Scale = "response",
        ax: OnAxes = None,
        prob: float = 0.95,
        draws: int | None = None,
    ) -> Axes:
        """Draw the table of `impacts_over_time`, as a line and a band for each effect.

        Parameters
        ----------
        variable, periods, scale, prob, draws
            As in `impacts_over_time`.
        ax
            The axes to draw on; by default new ones.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = panel_fit.plot_impacts_over_time("x", 5)
        """
        from bayespatial.plots.intervals import plot_over_time

        table = self.impacts_over_time(variable, periods, scale=scale, prob=prob, draws=draws)
        return plot_over_time(table, variable, self._affected(scale), prob, ax)

    def plot_weight_curve(
        self,
        at: ArrayLike | None = None,
        term: str | None = None,
        *,
        ax: OnAxes = None,
        label: str | None = None,
        prior: bool = False,
        prob: float = 0.95,
    ) -> Axes:
        """Draw the table of `weight_curve`.

        Parameters
        ----------
        at, term, prob
            As in `weight_curve`.
        ax, label
            As in `plot_curve`.
        prior
            Whether to draw the prior's band behind the posterior's. Where the two are alike, the
            data have said little.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> decay = bsp.Decay.from_coords(houses, xy, k=1, scale=500, center=True)
        >>> learned = bsp.Model(formula, houses, lag=decay).sample(seed=1)
        >>> ax = learned.plot_weight_curve(prior=True)
        """
        from bayespatial.plots.intervals import add_prior, plot_band

        table = self.weight_curve(at, term, prob=prob)
        if check_flag("prior", prior):
            with silenced():  # it would repeat the warnings
                band = self.weight_curve(at, term, prior=True, prob=prob)
            ax, label = add_prior(ax, band, prob), "posterior" if label is None else label
        return plot_band(table, f"weight in {term or 'the lag'}", ax, label)

    def plot_semivariogram(
        self,
        kind: Residual = "filtered",
        coords: Coords = None,
        *,
        ax: OnAxes = None,
        **options: Unpack[_SemivariogramOptions],
    ) -> Axes:
        """Draw the table of `semivariogram`.

        Parameters
        ----------
        kind, coords
            As in `semivariogram`.
        ax
            The axes to draw on; by default new ones.
        **options
            Those of `semivariogram`: `data`, `lonlat`, `bins`, `max_distance`, `permutations`,
            `seed` and `period`.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = fit.plot_semivariogram("raw", xy, max_distance=5000)
        """
        from bayespatial.plots.intervals import plot_semivariogram

        if unknown := options.keys() - _SemivariogramOptions.__annotations__.keys():
            raise BayespatialError(f"plot_semivariogram has no option {listing(unknown)}.")
        return plot_semivariogram(self.semivariogram(kind, coords, **options), kind, ax)

    def plot_map(
        self,
        what: Mapped | pd.Series | pd.DataFrame = "trend",
        variable: str | None = None,
        *,
        coords: Coords = None,
        data: pd.DataFrame | None = None,
        column: str = "estimate",
        period: Hashable = None,
        surface: bool = False,
        ax: OnAxes = None,
    ) -> Axes:
        """Map the trend, a coefficient, each unit's impact, residuals, or any table by unit.

        Parameters
        ----------
        what
            "trend" or "coefficient"; an impact, as "direct", "indirect", "total", "emitted" or
            "total_emitted"; residuals, as "raw" or "filtered"; or a Series or a DataFrame by id.
        variable
            Whose coefficient or impact it is. With "trend", any term in place of the spatial one.
        coords
            Two columns. Without it a GeoDataFrame, as the model's data or as `data`, is drawn by
            its shapes, and any other table at the variables of the model's `te()` term.
        data
            Another table by id, to take those columns or shapes from.
        column
            Which column of the table to show, such as "sd".
        period
            A panel's map shows one, by default the last, and its label says which.
        surface
            Whether to draw the trend of a `te()` term as contours between the units, which become
            dots. It is blank further from any unit than 4% of the map, or twice their spacing.
        ax
            The axes to draw on; by default new ones.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = fit.plot_map("emitted", "age", coords=xy)
        >>> trended = bsp.Model("log(price) ~ age + te(east, north, k=5)", houses)
        >>> ax = trended.estimate("reml").plot_map("trend", surface=True)
        """
        from bayespatial.plots.maps import plot_map

        if check_flag("surface", surface):
            if not isinstance(what, str) or what != "trend":
                raise BayespatialError(
                    'surface=True is for "trend", which alone has values between the units.'
                )
            warn_of_idle("on a surface", coords=coords is not None, data=data is not None)
            return self._plot_surface(variable, column, period, ax)
        series, label = of_period(self.spec, *self._mapped(what, variable, column), period)
        return plot_map(series, label, *places(self.spec, data, coords, series.index), ax)

    def _plot_surface(self, term: str | None, column: str, period: Hashable, ax: OnAxes) -> Axes:
        from bayespatial.plots.maps import plot_surface

        check_text("variable", term)
        check_choice("column", column, COLUMNS)
        spec, name = self.spec, term or "spatial trend"
        found = {own.label: own for own in surfaces(spec) if own.by is None}
        if term is not None and term not in found:
            hint = suggestion(term, found) if found else "The model has none."
            raise BayespatialError(
                f"A surface needs a te(a, b) term, which {term!r} is not. {hint}"
            )
        block = self._trend() if term is None else found[term]
        where = next(where for own, where in spec.design if own is block)
        name += f" ({column})" * (column != "estimate")
        rows, label = of_period(spec, pd.Series(range(spec.n), spec.ids), name, period)
        inputs = np.column_stack([spec.design.frame.numbers(e) for e in block.moderators])[rows]
        if np.ptp(inputs[:, 2:], axis=0).any():
            raise BayespatialError(
                f"The third variable of {block.label} varies within a period, so the term is no "
                "surface. Name the coordinates first, or leave out surface=True."
            )

        def heights(xy: Array) -> Array:
            table = pd.DataFrame(np.c_[xy, np.tile(inputs[0, 2:], (len(xy), 1))])
            frame = Frame(table, replaced=dict(zip(block.moderators, table.to_numpy().T)))
            draws = self._for_units(None, len(xy))
            found = self._linear_table(block.columns(frame), draws, table.index, 0.95, where)
            return found[column].to_numpy()

        names = [moderator.label for moderator in block.moderators]
        return plot_surface(heights, label, inputs[:, :2], names, ax)

    def _mapped(
        self, what: Mapped | pd.Series | pd.DataFrame, variable: str | None, column: str
    ) -> tuple[pd.Series, str]:
        is_table = isinstance(what, pd.Series | pd.DataFrame)
        has_none = is_table or (isinstance(what, str) and what in residuals.KINDS)
        warn_of_idle("on this map", variable=has_none and variable is not None)
        if isinstance(what, pd.Series):
            warn_of_idle("on the map of a Series", column=column != "estimate")
            return what, "" if what.name is None else str(what.name)
        if isinstance(what, pd.DataFrame):
            check_choice("column", column, what.columns)
            label = what.attrs.get("label")
            return what[column], label + f" ({column})" * (
                column != "estimate"
            ) if label else column
        check_choice("what", what, get_args(Mapped))
        check_choice("column", column, COLUMNS)
        if what == "trend":
            table, label = self.term(variable), variable or "spatial trend"
        elif what == "raw" or what == "filtered":
            table, label = self.residuals(what), f"{what} residual"
        elif variable is None:
            raise BayespatialError(f'Name the variable too, as in plot_map("{what}", "x").')
        elif what == "coefficient":
            table, label = self.coefficients(variable), f"coefficient of {variable}"
        else:
            table, label = self.unit_impacts(variable, what), f"{what} impact of {variable}"
        return table[column], label if column == "estimate" else f"{label} ({column})"
