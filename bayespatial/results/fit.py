"""The methods that a posterior and a reference estimate share."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Literal, TypeAlias, TypedDict, Unpack, get_args

import numpy as np
import pandas as pd

from bayespatial.base import limits
from bayespatial.base.arrays import Array, ArrayLike, Sparse, Values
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
from bayespatial.base.numerics import numerical_work
from bayespatial.base.parallel import generator
from bayespatial.base.progress import showing
from bayespatial.base.summaries import COLUMNS, Labels, summarize, tails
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
from bayespatial.likelihood.absorbed import with_absorbed
from bayespatial.prediction import residuals
from bayespatial.prediction.latent import expected_alone, latent_predictions
from bayespatial.prediction.new_units import Sources
from bayespatial.prediction.places import of_period, places, surfaces
from bayespatial.prediction.predict import (
    NEW_GROUPS,
    Kind,
    World,
    conditional_predictions,
    in_blocks,
)
from bayespatial.prediction.residuals import Residual
from bayespatial.results.cautions import with_long_run
from bayespatial.results.impacts import ImpactResult, Names, OfDraws, unit_draws
from bayespatial.tables.kinds import Table
from bayespatial.terms.block import ALL, Positions
from bayespatial.terms.coefficients import effect_columns
from bayespatial.terms.smooth import Smooth
from bayespatial.weights.coordinates import Coords, LonLat, points
from bayespatial.weights.sources import ByPeriod, WeightsLike

if TYPE_CHECKING:
    from bayespatial.model import Model

CurveEffect: TypeAlias = Literal["partial", Effect, "coefficient"]
CurveMethod: TypeAlias = Literal["multiplier", "smoothed"]
Mapped: TypeAlias = Literal["trend", "coefficient", Effect, "emitted", Residual]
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
    """Every table has the columns estimate, sd, lower and upper, equal-tailed at `prob`."""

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
        lag, n = self.spec.lag, self.spec.n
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
        if self._point and self.spec.error:  # near 1, a draw of lambda hides the effects' level
            held["lambda"] = np.repeat(self._point["lambda"], n_draws(values))
        with numerical_work():
            return values | {"fe": with_absorbed(self.spec, values | held)["fe"]}

    @cached_property
    def _whole_point(self) -> Values | None:
        return self._point and with_absorbed(self.spec, self._point, drawn=False)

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
        return Multipliers(self.spec)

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
        >>> fit.impacts("log(price)", horizon="long")  # doctest: +SKIP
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
        >>> fit.impacts_over_time("log(price)").xs("total", level="effect")  # doctest: +SKIP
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
        """An ArviZ container whose posterior group holds direct, indirect and total by variable."""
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

        "partial" is the sum of its terms before the multiplier; "direct", "indirect" and "total"
        scale that by the average multiplier or, with method="smoothed", follow Basile et al.
        "coefficient" is a coefficient along its moderator, which `over` names if need be.

        With `over`, every effect is one along that moderator: the variable's average impact, or for
        "partial" its coefficient, if the moderator had each value in all the units.

        With a latent z, "partial" and "coefficient" are on z. Unless `scale` is "latent", the
        others are changes in the mean response if a unit's own variable, or every unit's, had each
        value.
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
        """A linear term's coefficient at each row of the data, through all that multiplies it."""
        spec = self.spec
        check_text("term", term)
        by_label = {block.label: block.by.name for block in spec.design.smooths if block.by}
        columns = effect_columns(spec.design, by_label.get(term, term))
        return self._linear_table(columns, self._for_coefficients(), spec.ids, prob)

    def term(self, label: str | None = None, *, prob: float = 0.95) -> pd.DataFrame:
        """One term's part of the right-hand side at each unit; by default the spatial trend."""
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
        >>> fit = bsp.Model("y ~ x + fe(region)", data, lag=W).sample()  # doctest: +SKIP
        >>> fit.fixed_effects("region")  # doctest: +SKIP
        """
        if not (absorbed := self.spec.design.absorbed):
            raise BayespatialError("The formula has no fe() term. C() terms are in summary().")
        groups, where = absorbed.groups(variable)
        absorbed.warn_if_disconnected("This table is one of many ways to split those sums.")
        draws = self._for_outcomes(None, len(groups))
        return self._table(lambda values: values["fe"][:, where], draws, groups, prob)

    def pseudo_r2(self, kind: Literal["reduced", "structural"] = "reduced") -> float:
        """The squared correlation of y with S C b or, for "structural", with A y + C b."""
        check_choice("kind", kind, ["reduced", "structural"])
        spec = self.spec
        if kind == "reduced":
            predicted = spec.y - self.residuals("raw")["estimate"].to_numpy()
        elif spec.outcome.is_latent:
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
        self, at: ArrayLike | None = None, term: str | None = None, *, prob: float = 0.95
    ) -> pd.DataFrame:
        """A Decay's weight by distance: g for the lag, or the function of one W(x) term."""
        spec = self.spec
        if spec.lag is None:
            raise BayespatialError("The model has no lag. Use a Decay as lag= to learn weights.")
        grid, tents = spec.lag.at_distances(at)
        index = pd.Index(grid, name="distance")
        if term is None:
            return self._table(lambda v: spec.theta(v) @ tents.T, self.draws.values, index, prob)
        check_text("term", term)
        known = spec.weight_functions
        own = known.get(term, known.get(f"W({term})"))
        if own is None:
            hint = suggestion(term, known) if known else "The formula has no W(x) term."
            raise BayespatialError(f"{term!r} has no weight function of its own. {hint}")
        return self._linear_table(tents, self.draws.values, index, prob, own)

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

        "trend" is the right-hand side alone, "reduced" is that times the multiplier, and
        "conditional" also uses the other units' observed outcomes. The intervals of the last two
        are for the outcome, or with noise=False for its mean. `weights` covers old and new units;
        rows that missing="drop" left out are in the model's own.

        With a latent z the estimate is a probability, a censored outcome or a count, or z itself if
        `scale` is "latent". A probit's intervals are by default for the probability.

        In a panel, `new` holds missing cells or later periods. Its outcomes are never read: a
        dynamic model carries its own predictions forward.
        """
        check_choice("kind", kind, get_args(Kind))
        outcome, curved = self.spec.outcome, is_curved(self.spec, scale)
        noise = not (curved and outcome.sigma) if noise is None else noise
        noise, progressbar = check_flag("noise", noise), check_flag("progressbar", progressbar)
        tails(prob)
        if kind != "trend":
            self._check_multiplier()
        world, rng = World(self.spec, new, weights, kind), generator(seed)
        if kind == "trend":
            values = world.with_new_groups(
                self._for_outcomes(draws, len(world.wanted)), self._point, rng
            )
            trend = (
                partial(expected_alone, world)
                if curved
                else partial(world.trend, rows=world.wanted)
            )
            return self._table(trend, values, world.labels, prob)
        width = self._outcome_width(world.n if kind == "reduced" else len(world.wanted))
        values = world.with_new_groups(self._predictive(draws, width), self._point, rng)
        point = self._whole_point
        if noise and not self.spec.noise.is_estimated(values):
            warn(
                "This method does not estimate the noise's tails or its variance formula, so the "
                "intervals take it to be normal with one variance. sample() does estimate them."
            )

        with numerical_work(), showing(progressbar):
            values, point = world.stable(values), world.stable(point) if point else None
            if curved:
                means, outcomes = latent_predictions(world, values, kind, rng)
                drawn, centre = outcomes if noise else means, means.mean(axis=0)
            elif kind == "reduced":
                (drawn,) = in_blocks(world.reduced, values, world.n, *[rng] * noise)
                is_mean = point is None and not noise
                centre = None if is_mean else world.mean_reduced(point or values)
            else:
                means, outcomes, *_ = conditional_predictions(world, values, rng, noise)
                drawn, centre = outcomes if noise else means, means.mean(axis=0)
                if point:
                    centre = conditional_predictions(world, point, rng, noise)[0].mean(axis=0)
        table = summarize(drawn, world.labels, prob, centre)
        return self._masked(table, self._some(2))

    def _predictive(self, draws: int | None, n: int) -> Values:
        """The draws that carry fresh noise. Where there are too few, each is used again."""
        spec = self.spec
        if draws is None:
            costly = spec.noise.is_student or (spec.lag and spec.lag.learned)
            most = USUAL_DRAWS if costly else np.clip(_CHEAP_NUMBERS // n, USUAL_DRAWS, 4000)
            draws = int(np.clip(_MOST_NUMBERS // n, 200, most))
        limits.check_repetitions("draws", draws, 3 * n + 2 * spec.design.size, 2)
        values = self._with_absorbed(self._paired(draws))
        have = n_draws(values)
        return take(values, np.tile(np.arange(have), max(round(draws / have), 1)))

    def residuals(self, kind: Residual = "filtered", *, prob: float = 0.95) -> pd.DataFrame:
        """Each unit's "raw" residual, y less its expectation, or its "filtered" innovation.

        With a latent z the innovations are those of its draws, so they should be normal too.
        """
        check_choice("kind", kind, residuals.KINDS)
        if kind == "raw":
            self._check_multiplier()
        spec = self.spec
        function = partial(residuals.residuals, world=World(spec), kind=kind)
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

        `p_value` is the share of draws whose replicated I is at least the observed one. Near 0, the
        model leaves positive dependence unexplained; near 1, negative. A panel's periods are
        pooled, or with `by_period` each has its own rows.
        """
        rows, matrix = self.spec.rows, residuals.moran_matrix(self.spec, weights)
        if not check_flag("by_period", by_period):
            return self._correlations(matrix, {0: ALL}, residuals.KINDS, prob, seed).droplevel(0)
        rows.check_panel("by_period=")
        table = self._correlations(matrix, rows.by_period, residuals.KINDS, prob, seed)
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
        >>> fit.serial_correlation(2)  # doctest: +SKIP
        """
        check_count("lags", lags)
        rows = self.spec.rows
        rows.check_panel("Serial correlation")
        if not rows.shift(lags).nnz:
            raise BayespatialError(f"No unit has two fitted rows that are lags={lags} apart.")
        shifts = (rows.shift(k + 1) for k in range(lags))
        tables = [self._correlations(own, {0: ALL}, ["filtered"], prob, seed) for own in shifts]
        return pd.concat(tables).set_axis(pd.RangeIndex(1, lags + 1, name="lag"))

    def _correlations(
        self,
        matrix: Sparse,
        parts: Mapping[Hashable, Positions],
        kinds: list[str],
        prob: float,
        seed: int | None,
    ) -> pd.DataFrame:
        """Moran's I under a matrix, by parts of the rows and kinds of residual."""
        self._check_multiplier()
        if n_draws(self._some(2)) < 2:
            raise BayespatialError("Moran's test needs the bootstrap. Estimate with bootstrap=999.")
        world, rng = World(self.spec), generator(seed)
        values, tables = self._for_outcomes(None, 4 * world.n, USUAL_DRAWS), []
        within = [(rows, matrix[rows][:, rows]) for rows in parts.values()]

        def statistics(own: Array) -> Array:
            return np.transpose([residuals.morans_i(own[:, rows], links) for rows, links in within])

        for kind in kinds:
            function = partial(residuals.residuals, world=world, kind=kind)
            with numerical_work():
                observed = statistics(function(values))
                point = statistics(function(self._whole_point))[0] if self._whole_point else None
                replicated = statistics(residuals.replicated(values, world, kind, rng))
            table = summarize(observed, pd.Index(list(parts)), prob, point)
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
        """The residuals' semivariance by distance; lower and upper are its permutation envelope.

        In a panel it pools the pairs within each period, or takes those of one `period`.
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
        """Draw the table of `curve`. Like every plot, it takes `ax=` and returns it."""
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
        >>> fit.plot_impacts_over_time("log(price)", 15)  # doctest: +SKIP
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
        prob: float = 0.95,
    ) -> Axes:
        """Draw the table of `weight_curve`."""
        from bayespatial.plots.intervals import plot_band

        table = self.weight_curve(at, term, prob=prob)
        return plot_band(table, f"weight in {term or 'the lag'}", ax, label)

    def plot_semivariogram(
        self,
        kind: Residual = "filtered",
        coords: Coords = None,
        *,
        ax: OnAxes = None,
        **options: Unpack[_SemivariogramOptions],
    ) -> Axes:
        """Draw the table of `semivariogram`."""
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
        ax: OnAxes = None,
    ) -> Axes:
        """Map the "trend", a "coefficient", each unit's impact, residuals, or any table by unit.

        Impacts go by "direct", "indirect", "total" or "emitted", and residuals by "raw" or
        "filtered". A GeoDataFrame, as the model's data or as `data`, is drawn by its shapes.
        A panel's map shows one `period`, by default the last, and its label says which.
        """
        from bayespatial.plots.maps import plot_map

        series, label = of_period(self.spec, *self._mapped(what, variable, column), period)
        return plot_map(series, label, *places(self.spec, data, coords, series.index), ax)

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
