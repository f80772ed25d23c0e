"""A fit's plots, each of which draws one of its tables."""

from collections.abc import Hashable
from typing import Literal, TypeAlias, TypedDict, Unpack, get_args

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array, ArrayLike
from bayespatial.base.checks import (
    check_choice,
    check_flag,
    check_text,
    warn_of_idle,
)
from bayespatial.base.errors import BayespatialError, listing, suggestion
from bayespatial.base.foreign import Axes, OnAxes
from bayespatial.base.notices import silenced
from bayespatial.base.summaries import COLUMNS
from bayespatial.diagnostics import residuals
from bayespatial.diagnostics.residuals import Residual
from bayespatial.impacts.averages import (
    EFFECTS,
    Effect,
)
from bayespatial.prediction.places import of_period, places, surfaces
from bayespatial.prediction.scales import Scale, scale_of
from bayespatial.results.curves import CurveEffect, CurveMethod
from bayespatial.results.event_study import FitEvents
from bayespatial.results.latent import FitLatent
from bayespatial.results.predictions import FitPredictions
from bayespatial.terms.frame import Frame
from bayespatial.weights.coordinates import Coords, LonLat

Mapped: TypeAlias = Literal[
    "trend", "latent", "coefficient", Effect, "emitted", "total_emitted", Residual
]


class _SemivariogramOptions(TypedDict, total=False):
    data: pd.DataFrame | None
    lonlat: LonLat
    bins: int
    max_distance: float | None
    permutations: int
    seed: int | None
    period: Hashable


class FitPlots(FitEvents, FitPredictions, FitLatent):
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
        affected = scale_of(self.spec, scale if effect in EFFECTS else "latent").label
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
        return plot_over_time(table, variable, scale_of(self.spec, scale).label, prob, ax)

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
            "trend", "latent" or "coefficient"; an impact, as "direct", "indirect", "total",
            "emitted" or "total_emitted"; residuals, as "raw" or "filtered"; or a Series or a
            DataFrame by id, such as that of `latent(above=1)`.
        variable
            Whose coefficient or impact it is. With "trend", any term in place of the spatial one.
        coords
            Two columns. Without it a GeoDataFrame, as the model's data or as `data`, is drawn by
            its shapes, and any other table at the variables of the model's `te()` term.
        data
            Another table by id, to take those columns or shapes from.
        column
            Which column of the table to show, such as "sd". A "probability" runs from 0 to 1.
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
        table, coords = places(self.spec, data, coords, series.index)
        return plot_map(series, label, table, coords, ax, series.name == "probability")

    def _plot_surface(self, term: str | None, column: str, period: Hashable, ax: OnAxes) -> Axes:
        from bayespatial.plots.maps import plot_surface

        check_text("variable", term)
        check_choice("column", column, COLUMNS)
        spec, name = self.spec, term or "spatial trend"
        found = {s.label: s for s in surfaces(spec) if s.by is None}
        if term is not None and term not in found:
            hint = suggestion(term, found) if found else "The model has none."
            raise BayespatialError(
                f"A surface needs a te(a, b) term, which {term!r} is not. {hint}"
            )
        block = self._trend() if term is None else found[term]
        where = next(where for other, where in spec.design if other is block)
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
        has_none = is_table or (isinstance(what, str) and what in (*residuals.KINDS, "latent"))
        warn_of_idle("on this map", variable=has_none and variable is not None)
        if isinstance(what, pd.Series):
            warn_of_idle("on the map of a Series", column=column != "estimate")
            return what, "" if what.name is None else str(what.name)
        if isinstance(what, pd.DataFrame):
            check_choice("column", column, what.columns)
            if column == "probability":
                return what[column], what.attrs.get(column, column)
            if not (label := what.attrs.get("label")):
                return what[column], column
            return what[column], label if column == "estimate" else f"{label} ({column})"
        check_choice("what", what, get_args(Mapped))
        if (what, column) == ("latent", "probability"):
            raise BayespatialError(
                'Say of what, as in plot_map(fit.latent(above=1), column="probability").'
            )
        check_choice("column", column, COLUMNS)
        if what == "latent":
            table = self.latent()
            label = table.attrs["label"]
        elif what == "trend":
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
