"""The methods for impacts on units and between them, which fits and their averages share."""

from collections.abc import Callable, Hashable, Iterable
from functools import partial, reduce
from operator import add
from typing import Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from bayespatial.base import limits
from bayespatial.base.arrays import Array, Values
from bayespatial.base.checks import check_choice, check_count, check_flag, names_in, warn_of_idle
from bayespatial.base.draws import n_draws, take
from bayespatial.base.errors import BayespatialError, warn
from bayespatial.base.foreign import Axes, OnAxes
from bayespatial.base.notices import silenced
from bayespatial.base.parallel import generator
from bayespatial.equation import clusters, spatial_effects
from bayespatial.equation.spec import Spec
from bayespatial.impacts import averages, pairs
from bayespatial.impacts.averages import Effect
from bayespatial.impacts.held import Held, held_at
from bayespatial.impacts.horizons import Horizon, check_horizon
from bayespatial.impacts.linear import LinearImpacts
from bayespatial.impacts.multiplier import Multipliers
from bayespatial.impacts.pairs import Grouping
from bayespatial.prediction.places import places
from bayespatial.prediction.scales import Scale, scale_of
from bayespatial.prediction.what_if import changed_frame, shifts_of_z, totals_of
from bayespatial.results.cautions import warn_of_steps, with_long_run
from bayespatial.results.result import Result
from bayespatial.tables.kinds import Table
from bayespatial.terms.design import Design
from bayespatial.terms.formula import parse
from bayespatial.terms.frame import Frame
from bayespatial.terms.projection import indicators
from bayespatial.terms.variables import variable_values
from bayespatial.weights.coordinates import Coords, points

Names: TypeAlias = str | Iterable[str] | None  # of one variable, of several, or all
UnitEffect: TypeAlias = Literal[Effect, "received", "emitted", "total_emitted"]
OfDraws: TypeAlias = Callable[[Multipliers, Values], Array]  # gives draws by rows
FEWEST_DRAWS = 200
UNIT_NUMBERS = 12_000_000  # the most draws times units that a table by unit is built from
NETWORK_UNITS = 500


def unit_draws(draws: int | None, width: int, usual: int = 4000) -> int:
    """How many draws to use, where each needs so many numbers."""
    check_count("draws", 2 if draws is None else draws, 2)
    return min(usual, max(FEWEST_DRAWS, UNIT_NUMBERS // width)) if draws is None else draws


class ImpactResult(Result):
    """A unit's variable is the source of an impact, and another unit's response is affected.

    `scale` is "response" for the expected response, or "latent" for z.
    """

    spec: Spec
    _point: Values | None = None  # an estimate's, which is then the first of the draws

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
        raise NotImplementedError

    @property
    def _intervals(self) -> str:
        spec = self.spec
        return clusters.described(spec.groupings) if spec.is_robust else clusters.TEXTBOOK

    @property
    def _tagged_designs(self) -> dict[str, Design]:
        return {"": self.spec.design}

    @property
    def _effects_in_errors(self) -> list[str]:
        call = spatial_effects.split(parse(self.spec.options["formula"]))[1]
        return [call.label] if call else []

    def _first_stage_rows(self, rows: pd.Index) -> list[str]:
        tags = tuple(f"{stage.expression.label}: " for stage in self.spec.stages)
        return [row for row in rows if isinstance(row, str) and row.startswith(tags)]

    def _unsigned_rows(self, rows: pd.Index) -> list[str]:
        spec = self.spec
        found = {row for p in spec.parameters if p.is_unsigned for row in p.rows}
        found |= {f"{stage.expression.label}: sigma" for stage in spec.stages}
        return [row for row in rows if row in found or str(row).startswith("edf[")]

    def _checked_names(self, variables: Names, last: Horizon) -> list[str]:
        """The variables whose impacts are asked for, up to the `last` horizon."""
        design = self.spec.design
        asked = design.impact_rows if variables is None else names_in("variables", variables)
        names = [row for name in asked for row in design.rows_of(name)]
        check_horizon(self.spec, last)
        warn_of_steps(design, names)
        return names

    def _impacts_where(
        self,
        variables: Names,
        horizon: Horizon,
        scale: Scale,
        at: Held | None,
        by: Grouping | None,
        prob: float,
        draws: int | None,
    ) -> pd.DataFrame:
        """`impacts` with some variables held, or averaged over the units of each group."""
        spec, chosen = self.spec, scale_of(self.spec, scale)
        names, members = self._checked_names(variables, horizon), None
        index, width = averages.impact_rows(names), chosen.width(spec.n)
        if by is not None:
            codes, groups = pd.factorize(pairs.group_labels(spec, by), sort=True)
            level = by if isinstance(by, str) else getattr(by, "name", None) or "group"
            labels, levels = [groups, names, averages.EFFECTS], [level, *index.names]
            index, width = pd.MultiIndex.from_product(labels, names=levels), spec.n
            members = indicators(codes, len(groups), 1 / np.bincount(codes)[codes])
        frame_of = self._frames(
            lambda fitted: fitted.design.frame if at is None else held_at(fitted, at)
        )

        def compute(multipliers: Multipliers, values: Values) -> Array:
            if horizon == "long":
                point = self._point and take(values, slice(1))
                values = with_long_run(multipliers.spec, values, point)
            impacts = chosen.impacts(multipliers, values, frame_of(multipliers.spec))
            if members is None:
                out = impacts.averages(names, [horizon])[0]
            else:
                out = impacts.group_means(names, horizon, members)
            return out.reshape(len(out), -1)

        return self._unit_table(compute, index, prob, draws, width)

    def _frames(self, build: Callable[[Spec], Frame]) -> Callable[[Spec], Frame]:
        """Each model of an average needs a frame of its own, but only the first may warn."""
        first = build(self.spec)

        def frame_of(spec: Spec) -> Frame:
            with silenced():
                return first if spec is self.spec else build(spec)

        return frame_of

    def what_if(
        self,
        changed: Table | pd.Series,
        *,
        summed: bool = False,
        by: Grouping | list[str] | None = None,
        weights: str | pd.Series | None = None,
        scale: Scale = "response",
        prob: float = 0.95,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """How each unit's expected response changes if the regressors become `changed`.

        Parameters
        ----------
        changed
            New values by id. It may hold only the rows and the columns that differ.
        summed
            Whether to give one row, for the sum over all the units.
        by
            A column's name, a list of them, or a Series by id, for the sum over each group's units.
        weights
            A column, an expression or a Series by id, such as population, that multiplies each
            unit's change. They are not rescaled: weights that sum to 1 in a group give its mean.
        scale, prob, draws
            As in `impacts`.

        Returns
        -------
        pandas.DataFrame
            By fitted unit: estimate, sd, lower and upper. `plot_map` draws it. Or by group, with
            the intervals of the sums themselves.

        Examples
        --------
        If ten houses were larger by a fifth, the log prices of all would rise by this in sum:

        >>> larger = houses.iloc[:10][["livingarea"]] * 1.2
        >>> ml.what_if(larger, summed=True)[["estimate"]].round(2)
             estimate
        sum      1.86
        """
        summed, chosen = check_flag("summed", summed), scale_of(self.spec, scale)
        totals, index = totals_of(self.spec, summed, by, weights)
        frame_of = self._frames(partial(changed_frame, changed=changed))

        def compute(impacts: LinearImpacts) -> Array:
            frame = frame_of(impacts.spec)
            out = impacts.change(shifts_of_z(impacts.spec, impacts.values, frame), frame)
            return out @ totals

        table = self._table_on(scale, compute, index, prob, draws)
        table.attrs["label"] = "weighted " * (weights is not None) + f"change in {chosen.label}"
        return table

    def _table_on(
        self,
        scale: Scale,
        function: Callable[[LinearImpacts], Array],
        index: pd.Index,
        prob: float,
        draws: int | None,
        width: int | None = None,
    ) -> pd.DataFrame:
        """Of some impacts on a scale. By default they hold a number a unit for each draw."""
        impacts = scale_of(self.spec, scale).impacts

        def compute(multipliers: Multipliers, values: Values) -> Array:
            return function(impacts(multipliers, values)).reshape(n_draws(values), -1)

        return self._unit_table(compute, index, prob, draws, width or self.spec.n)

    def _unit_table(
        self, function: OfDraws, index: pd.Index, prob: float, draws: int | None, width: int
    ) -> pd.DataFrame:
        """Summarise a function that holds about `width` numbers for each draw."""
        raise NotImplementedError

    def unit_impacts(
        self,
        variable: str,
        effect: UnitEffect = "total",
        *,
        scale: Scale = "response",
        prob: float = 0.95,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """Each unit's own impact.

        Parameters
        ----------
        variable
            As `impacts` names it.
        effect
            "direct" is the impact of a unit's own variable on itself, and "indirect" (or
            "received") that of all the others' on it; "total" is their sum. "emitted" is that of
            its variable on the others, and "total_emitted" adds the direct impact to it. So the two
            totals are the sums of a row and of a column of `pairwise_impacts`.
        scale, prob
            As in `impacts`.
        draws
            The most draws to use. By default a large table uses fewer, down to 200.

        Returns
        -------
        pandas.DataFrame
            By fitted unit: estimate, sd, lower and upper.

        Examples
        --------
        >>> ml.unit_impacts("age", "emitted")[["estimate"]].head(3).round(2)
             estimate
        id
        5       -0.05
        104     -0.20
        190     -0.26
        """
        check_choice("effect", effect, get_args(UnitEffect))
        sums = {"received": ["indirect"], "total_emitted": ["direct", "emitted"]}

        def compute(impacts: LinearImpacts) -> Array:
            return reduce(add, (impacts.units(variable, e) for e in sums.get(effect, [effect])))

        return self._table_on(scale, compute, self.spec.ids, prob, draws)

    def pairwise_impacts(
        self,
        variable: str,
        rows: pairs.Units = None,
        columns: pairs.Units = None,
        *,
        period: Hashable = None,
        scale: Scale = "response",
        prob: float = 0.95,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """The impact of each unit's variable on each unit's response.

        Parameters
        ----------
        variable
            As `impacts` names it.
        rows, columns
            The ids of the affected units, and of the sources; by default all.
        period
            In a panel, the period within which the impacts are; by default the last.
        scale, prob, draws
            As in `unit_impacts`.

        Returns
        -------
        pandas.DataFrame
            By (affected, source): estimate, sd, lower and upper. `table["estimate"].unstack()` is
            the matrix.

        Examples
        --------
        >>> some = houses.index[:3]
        >>> ml.pairwise_impacts("age", some, some)["estimate"].unstack().round(3)
        source      5      104    190
        affected
        5        -0.860 -0.053 -0.055
        104      -0.045 -0.868 -0.055
        190      -0.002 -0.048 -0.865
        """
        affected, first = pairs.chosen_units(self.spec, rows, "rows", period)
        sources, second = pairs.chosen_units(self.spec, columns, "columns", period)
        limits.check_dense(
            3 * unit_draws(draws, UNIT_NUMBERS) * len(affected) * len(sources),
            f"The draws of {len(affected):,} by {len(sources):,} impacts",
            "Choose some units with rows= and columns=, or use unit_impacts or group_impacts.",
        )
        index = pairs.pair_rows(first.to_flat_index(), second.to_flat_index())
        width = max(len(index), scale_of(self.spec, scale).width(self.spec.n))
        return self._table_on(
            scale, lambda i: i.entries(variable, affected, sources), index, prob, draws, width
        )

    def feedback(
        self,
        variable: str,
        *,
        scale: Scale = "response",
        prob: float = 0.95,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """The part of each unit's direct impact that comes back to it through other units.

        Parameters
        ----------
        variable
            As `impacts` names it.
        scale, prob, draws
            As in `unit_impacts`.

        Returns
        -------
        pandas.DataFrame
            By fitted unit: estimate, sd, lower and upper.

        Examples
        --------
        >>> ml.feedback("age")[["estimate"]].head(3).round(3)
             estimate
        id
        5      -0.003
        104    -0.011
        190    -0.008
        """
        return self._table_on(scale, lambda i: i.feedback(variable), self.spec.ids, prob, draws)

    def group_impacts(
        self,
        variable: str,
        groups: pairs.Grouping,
        per: Literal["source", "affected", "pair"] = "source",
        *,
        scale: Scale = "response",
        prob: float = 0.95,
        draws: int | None = None,
    ) -> pd.DataFrame:
        """Average indirect impacts within and between groups.

        Parameters
        ----------
        variable
            As `impacts` names it.
        groups
            A column's name or a Series by id.
        per
            "source" is the impact of one unit on all the others of a group, "affected" that of a
            whole group on one unit, and "pair" that of one unit on one other.
        scale, prob, draws
            As in `unit_impacts`.

        Returns
        -------
        pandas.DataFrame
            By (affected, source) group: estimate, sd, lower and upper.

        Examples
        --------
        >>> side = pd.qcut(houses["east"], 2, labels=["west", "east"])
        >>> ml.group_impacts("age", side)["estimate"].unstack().round(2)
        source    west  east
        affected
        west     -0.36 -0.02
        east     -0.01 -0.36
        """
        check_choice("per", per, ["source", "affected", "pair"])
        codes, names = pd.factorize(pairs.group_labels(self.spec, groups), sort=True)
        width = len(names) * self.spec.n
        size = 3 * unit_draws(draws, UNIT_NUMBERS) * width
        limits.check_dense(size, f"{len(names):,} groups", "Use fewer groups.")
        members = 1.0 * (np.arange(len(names))[:, None] == codes)
        sizes = members.sum(axis=1)
        by_period = np.array([members[:, r].sum(axis=1) for r in self.spec.rows.by_period.values()])
        links = np.maximum(by_period.T @ by_period - np.diag(sizes), 1)
        divisor = {"source": sizes, "affected": sizes[:, None], "pair": links}[per]

        def compute(impacts: LinearImpacts) -> Array:
            return impacts.group_sums(variable, members) / divisor

        return self._table_on(scale, compute, pairs.pair_rows(names, names), prob, draws, width)

    def plot_impacts(
        self,
        variables: Names = None,
        *,
        horizon: Horizon = 0,
        scale: Scale = "response",
        ax: OnAxes = None,
        prob: float = 0.95,
        draws: int | None = None,
    ) -> Axes:
        """Draw the table of `impacts`.

        Where some impacts dwarf others, each is shown per so many units as its variable typically
        moves. Categories of many levels are left out unless named. The plot says both.

        Parameters
        ----------
        variables, horizon, scale, prob, draws
            As in `impacts`.
        ax
            The axes to draw on; by default new ones.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = fit.plot_impacts()
        >>> ax.figure.savefig("impacts.png")
        """
        from bayespatial.plots.intervals import plot_impacts, without_many_levels

        table = self.impacts(variables, horizon=horizon, scale=scale, prob=prob, draws=draws)
        table, note = (
            without_many_levels(table) if variables is None and len(table) else (table, "")
        )
        when = {0: "", "long": " in the long run"}.get(horizon, f" at horizon {horizon}")
        design, names = self.spec.design, table.index.unique("variable")
        every = (variable_values(design.variable(name), design.frame) for name in names)
        spreads = pd.Series(
            [1.0 if np.isin(x, (0, 1)).all() else x.std() for x in every], names, float
        )
        return plot_impacts(table, spreads, scale_of(self.spec, scale).label + when, prob, ax, note)

    def plot_network(
        self,
        variable: str,
        coords: Coords = None,
        *,
        links: int | None = None,
        units: pairs.Units = None,
        groups: pairs.Grouping | None = None,
        data: pd.DataFrame | None = None,
        period: Hashable = None,
        scale: Scale = "response",
        prob: float = 0.95,
        draws: int | None = None,
        seed: int | None = 0,
        outline: pd.DataFrame | pd.Series | None = None,
        ax: OnAxes = None,
    ) -> Axes:
        """Draw the strongest impacts whose intervals exclude 0, as arrows from their sources.

        A unit's area grows with what it emits to those shown.

        Parameters
        ----------
        variable
            As `impacts` names it.
        coords
            Two columns of the data, or "geometry". Without it, units are laid out by force.
        links
            The most arrows; by default three a unit.
        units
            The ids of those to show, up to 500; by default all.
        groups
            A column's name or a Series by id, by which units are coloured.
        data
            Another table by id, to take the `coords` from.
        period, scale, prob, draws
            As in `pairwise_impacts`.
        seed
            Of the layout by force.
        outline
            A GeoDataFrame or a GeoSeries to draw behind the units, in the same coordinates as
            `coords`. With "geometry" it is projected to theirs.
        ax
            The axes to draw on; by default new ones.

        Returns
        -------
        matplotlib.axes.Axes

        Examples
        --------
        >>> ax = fit.plot_network("age", xy, units=houses.index[:20], draws=200)
        """
        from bayespatial.plots.network import plot_network

        spec, (shown, ids) = self.spec, pairs.chosen_units(self.spec, units, "units", period)
        labels = None if groups is None else pairs.group_labels(spec, groups).iloc[shown]
        n = len(shown)
        check_count("links", links := 3 * n if links is None else links)
        if n > NETWORK_UNITS:
            raise BayespatialError(
                f"A network of {n:,} units cannot be read. Choose up to {NETWORK_UNITS} with "
                "units=."
            )
        generator(seed)
        if outline is not None and not hasattr(getattr(outline, "geometry", None), "crs"):
            raise BayespatialError(
                f"outline= takes a GeoDataFrame or a GeoSeries, not {type(outline).__name__}. "
                "read_table opens a file of shapes."
            )
        if coords is None:
            warn_of_idle("without coords=", data=data is not None, outline=outline is not None)
        names = None if isinstance(coords, str) and coords == "geometry" else coords
        xy = shapes = None
        if coords is not None:
            located, columns = places(spec, data, names, ids)
            xy, shapes = points(located, columns, "planar")[1], outline
            if outline is not None and columns is None and outline.crs and located.crs:
                shapes = outline.to_crs(located.crs)
        table = self.pairwise_impacts(
            variable, ids, ids, period=period, scale=scale, prob=prob, draws=draws
        )
        ends = self.summary(prob).filter(
            spec.lag.parameters[0].rows if spec.lag.weights else [], axis=0
        )
        if len(ends) and (ends["lower"] * ends["upper"] < 0).all() and not spec.design.has_lags:
            warn(
                "The lag's interval holds 0, and so do those of the strongest impacts. Any arrows "
                "are slight ones, through a third unit. See pairwise_impacts for the others."
            )
        return plot_network(table, variable, xy, names, links, labels, prob, seed, ax, shapes)
