"""A fit's average impacts, and its curves, terms and effects."""

from collections.abc import Sequence
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array, ArrayLike, Values
from bayespatial.base.checks import (
    check_choice,
    check_count,
    check_flag,
    check_text,
    warn_of_idle,
)
from bayespatial.base.errors import BayespatialError, ConvergenceWarning, suggestion, warn
from bayespatial.base.foreign import Container
from bayespatial.base.summaries import summarize
from bayespatial.impacts import curves
from bayespatial.impacts.averages import (
    EFFECTS,
    Effect,
    impact_container,
    impact_rows,
)
from bayespatial.impacts.held import Held
from bayespatial.impacts.horizons import Horizon
from bayespatial.impacts.pairs import Grouping
from bayespatial.prediction.places import surfaces
from bayespatial.prediction.scales import Scale, scale_of
from bayespatial.results.cautions import with_long_run
from bayespatial.results.draws import CHEAP_NUMBERS, FitDraws
from bayespatial.results.impacts import Names
from bayespatial.terms.coefficients import effect_columns
from bayespatial.terms.smooth import Smooth

CurveEffect: TypeAlias = Literal["partial", Effect, "coefficient"]
CurveMethod: TypeAlias = Literal["multiplier", "smoothed"]


class FitCurves(FitDraws):
    def _impacts(
        self, variables: Names, draws: int | None, horizons: Sequence[Horizon], scale: Scale
    ) -> tuple[list[str], Array, Array | None, Array]:
        """The names, the draws and the point by horizons by variables by effects, and errors."""
        check_count("draws", 2 if draws is None else draws, 2)
        names, chosen = self._checked_names(variables, horizons[-1]), scale_of(self.spec, scale)
        values = self._for_multipliers(draws, chosen.width(self.spec.n))
        if horizons[0] == "long":
            values = with_long_run(self.spec, values, self._point)
        if (key := (tuple(names), draws, tuple(horizons), chosen)) not in self._impact_cache:
            errors = []

            def compute(values: Values) -> Array:
                out, error = chosen.impacts(self._multipliers, values).averages(names, horizons)
                errors.append(error)
                return out

            found = self._evaluate(compute, values, self._impacts_have_moments)
            self._impact_cache[key] = *found, errors[0]
        return names, *self._impact_cache[key]

    def _impact_table(
        self, values: Array, point: Array | None, errors: Array, index: pd.Index, prob: float
    ) -> pd.DataFrame:
        estimate = None if point is None else point.ravel()
        by_row = values.reshape(len(values), -1)
        table = summarize(by_row, index, prob, estimate, self._impacts_have_moments)
        sds = table["sd"].to_numpy().reshape(values.shape[1:])[..., :2].min(axis=-1)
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
            In an ordered probit, "P(high)" is for the probability of the category "high".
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
            By variable and effect. Under a lag, a posterior's estimate is the median, and any fit's
            sd is half the width of the central 68%. Where traces are approximate,
            `attrs["trace_error"]` is the largest standard error that they leave in an impact, as a
            share of that impact's sd.

        Examples
        --------
        >>> ml.impacts()[["estimate", "sd"]].round(2)
                                  estimate    sd
        variable        effect
        log(livingarea) direct        0.84  0.05
                        indirect      0.36  0.07
                        total         1.20  0.09
        age             direct       -0.87  0.09
                        indirect     -0.37  0.07
                        total        -1.24  0.12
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
        return self._impact_table(values, point, errors, impact_rows(names), prob)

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
        self.spec.design.variable(variable)  # a category has to be named by one of its levels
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
        chosen = scale_of(self.spec, scale)
        if effect not in EFFECTS:
            return self._curve_of_terms(variable, effect, at, over, prob)
        draws = self._for_multipliers(None, chosen.width(self.spec.n), CHEAP_NUMBERS)
        along = design.numeric_variable(variable if over is None else over)
        grid = curves.grid_of(design, along, at, chosen.grid_points)

        def compute(values: Values) -> Array:
            impacts = chosen.impacts(self._multipliers, values)
            if over is not None:
                return impacts.moderated(variable, along, grid, effect)
            curve = impacts.smoothed_curve if method == "smoothed" else impacts.curve
            return curve(along, grid, effect)

        index = pd.Index(grid, name=along.label)
        return self._table(compute, draws, index, prob, self._impacts_have_moments)

    def _curve_of_terms(
        self, variable: str, effect: str, at: ArrayLike | None, over: str | None, prob: float
    ) -> pd.DataFrame:
        """Before the multiplier, a curve is linear in the coefficients."""
        design = self.spec.design
        if effect == "partial" and over is None:
            along = design.numeric_variable(variable, lags_too=True)
            columns = curves.partial_columns(
                design, along, grid := curves.grid_of(design, along, at)
            )
        else:
            term, along = curves.coefficient_axes(design, variable, over)
            grid = curves.grid_of(design, along, at)
            columns = curves.coefficient_columns(design, term, along, grid)
        return self._linear_table(
            columns, self.draws.values, pd.Index(grid, name=along.label), prob
        )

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
        5        0.39  0.06   0.27   0.50
        104      0.38  0.06   0.27   0.50
        190      0.43  0.05   0.33   0.54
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
        draws = self._with_absorbed(self._for_units(None, self._outcome_width(len(groups))))
        return self._table(lambda values: values["fe"][:, where], draws, groups, prob)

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
        if spec.lag.weights is None:
            raise BayespatialError("The model has no lag. Use a Decay as lag= to learn weights.")
        grid, tents = spec.lag.weights.at_distances(at)
        index = pd.Index(grid, name="distance")
        draws = self._prior_draws if check_flag("prior", prior) else self.draws.values
        if term is None:
            return self._table(lambda v: spec.theta(v) @ tents.T, draws, index, prob)
        check_text("term", term)
        known = spec.weight_functions
        if (where := known.get(term, known.get(f"W({term})"))) is None:
            hint = suggestion(term, known) if known else "The formula has no W(x) term."
            raise BayespatialError(f"{term!r} has no weight function of its own. {hint}")
        return self._linear_table(tents, draws, index, prob, where)

    def _trend(self) -> Smooth:
        found = [surface for surface in surfaces(self.spec) if surface.by is None]
        if len(found) != 1:
            raise BayespatialError(
                "The model has no single te(a, b) term to serve as its spatial trend. Name the "
                'term, as in term("s(x)") or plot_map("trend", "s(x)").'
            )
        return found[0]
