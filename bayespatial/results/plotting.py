"""A fit's plots: thin doors to the plots package, which loads matplotlib."""

from typing import Any


class Plotting:
    """Each takes `ax=` and returns it. Other keywords go to the method that makes the table."""

    def plot_curve(
        self: Any,
        variable: str,
        effect: str = "partial",
        at: Any = None,
        *,
        ax: Any = None,
        label: str | None = None,
        **options: Any,
    ) -> Any:
        from bayespatial.plots.curves import plot_curve

        return plot_curve(self, variable, effect, at, ax, label, options)

    def plot_weight_curve(
        self: Any,
        at: Any = None,
        term: str | None = None,
        *,
        ax: Any = None,
        label: str | None = None,
        **options: Any,
    ) -> Any:
        from bayespatial.plots.curves import plot_band

        table = self.weight_curve(at, term, **options)
        return plot_band(table, f"weight in {term or 'the lag'}", ax, label)

    def plot_impacts(self: Any, variables: Any = None, *, ax: Any = None, **options: Any) -> Any:
        from bayespatial.plots.impacts import plot_impacts

        table = self.impacts(variables, **options)
        return plot_impacts(table, self._spec.response.label, options.get("prob", 0.95), ax)

    def plot_semivariogram(
        self: Any, kind: str = "filtered", coords: Any = None, *, ax: Any = None, **options: Any
    ) -> Any:
        from bayespatial.plots.curves import plot_semivariogram

        return plot_semivariogram(self.semivariogram(kind, coords, **options), kind, ax)

    def plot_map(
        self: Any,
        what: Any = "trend",
        variable: str | None = None,
        *,
        coords: Any = None,
        data: Any = None,
        column: str = "estimate",
        ax: Any = None,
    ) -> Any:
        """Map the "trend", a "coefficient", each unit's impact, residuals, or any table by unit.

        Impacts go by "direct", "indirect", "total" or "emitted", and residuals by "raw" or
        "filtered". A GeoDataFrame, as the model's data or as `data`, is drawn by its shapes.
        """
        from bayespatial.plots.maps import plot_map

        return plot_map(self, what, variable, coords, data, column, ax)
