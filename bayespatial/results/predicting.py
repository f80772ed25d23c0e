"""A fit's methods for predictions and residuals."""

from typing import Any

import numpy as np
import pandas as pd

from bayespatial.arrays import Array
from bayespatial.errors import BayespatialError, check_choice
from bayespatial.parallel import one_thread
from bayespatial.priors import Values
from bayespatial.results import residuals
from bayespatial.results.conditional import Conditionals
from bayespatial.results.prediction import World, in_blocks
from bayespatial.results.result import Result
from bayespatial.results.tables import summarize, tails
from bayespatial.spec.spec import Spec
from bayespatial.terms.smooth import Smooth
from bayespatial.weights.coordinates import LonLat, points
from bayespatial.weights.edits import covering
from bayespatial.weights.weights import Weights

PREDICTIVE_DRAWS = 1000


class Predicting(Result):
    _spec: Spec
    _point: Values | None
    _for_units: Any
    _table: Any

    def predict(
        self,
        new: pd.DataFrame | None = None,
        kind: str = "conditional",
        weights: Any = None,
        *,
        noise: bool = True,
        prob: float = 0.95,
        draws: int | None = None,
        seed: int | None = 0,
    ) -> pd.DataFrame:
        """Predict the response, on its scale in the formula.

        "trend" is the right-hand side alone, "reduced" is that times the multiplier, and
        "conditional" also uses the other units' observed outcomes. The intervals of the last two
        are for the outcome, or with noise=False for its mean. `weights` covers old and new units.
        """
        check_choice("kind", kind, ["trend", "reduced", "conditional"])
        tails(prob)
        spec, rng = self._spec, np.random.default_rng(seed)
        world = World(spec, new, weights, kind)
        values = self._for_units(draws, world.n, 4000 if kind == "trend" else PREDICTIVE_DRAWS)
        if kind == "trend":
            return self._table(
                lambda v: world.trend(v)[:, world.wanted], values, world.labels, prob
            )

        def compute(some: Values) -> tuple[Array, Array]:
            if kind == "reduced":
                return tuple(in_blocks(world.reduced, some, world.n, rng))  # type: ignore[return-value]
            fitted = (world.wanted < spec.n) & (not world.alone)
            means, outcomes = np.empty((2, len(some["sigma"]), len(fitted)))
            if fitted.any():
                pairs = zip(*Conditionals(spec, some).predictions(rng))
                for out, parts in zip((means, outcomes), pairs):
                    out[:, fitted] = np.hstack(parts)[:, world.wanted[fitted]]
            if not fitted.all():
                parts = in_blocks(world.conditional, some, world.n, rng)  # type: ignore[assignment]
                means[:, ~fitted], outcomes[:, ~fitted] = parts
            return means, outcomes

        with one_thread():
            means, outcomes = compute(values)
            estimate = (means if self._point is None else compute(self._point)[0]).mean(axis=0)
        return summarize(outcomes if noise else means, world.labels, prob, estimate)

    def residuals(self, kind: str = "filtered", *, prob: float = 0.95) -> pd.DataFrame:
        """ "raw" is y less its expectation; "filtered" also has the spatial dependence removed."""
        check_choice("kind", kind, residuals.KINDS)
        spec, world = self._spec, World(self._spec)
        values = self._for_units(None, spec.n, PREDICTIVE_DRAWS)
        return self._table(lambda v: residuals.residuals(v, world, kind), values, spec.ids, prob)

    def moran(
        self, weights: Any = None, *, prob: float = 0.95, seed: int | None = 0
    ) -> pd.DataFrame:
        """Moran's I of the raw and the filtered residuals, beside what the model would generate.

        `p_value` is the share of draws whose replicated I is at least the observed one. Near 0, the
        model leaves positive dependence unexplained.
        """
        spec, world, rng = self._spec, World(self._spec), np.random.default_rng(seed)
        fixed = [d for d in (spec.error, spec.lag, spec.durbin) if d and not d.learned]
        if weights is None and not fixed:
            raise BayespatialError("The model has no fixed weights. Pass some as weights=.")
        matrix = (
            fixed[0].source() if weights is None else Weights(weights)._aligned(spec.ids)
        ).sparse
        values, rows = self._for_units(None, 4 * spec.n, PREDICTIVE_DRAWS), []
        for kind in residuals.KINDS:
            observed = residuals.morans_i(residuals.residuals(values, world, kind), matrix)
            replicated = residuals.morans_i(residuals.replicated(values, world, kind, rng), matrix)
            point = self._point and residuals.residuals(self._point, world, kind)
            estimate = None if self._point is None else residuals.morans_i(point, matrix)  # type: ignore[arg-type]
            row = summarize(observed[:, None], [kind], prob, estimate)
            row[["replicated_lower", "replicated_upper"]] = np.quantile(replicated, tails(prob))
            rows.append(row.assign(p_value=(replicated >= observed).mean()))
        return pd.concat(rows).rename_axis("residuals")

    def semivariogram(
        self,
        kind: str = "filtered",
        coords: Any = None,
        *,
        data: Any = None,
        lonlat: LonLat = False,
        bins: int = 15,
        max_distance: float | None = None,
        permutations: int = 99,
        seed: int | None = 0,
    ) -> pd.DataFrame:
        """The residuals' semivariance by distance; lower and upper are its permutation envelope."""
        residual = self.residuals(kind)["estimate"].to_numpy()
        xy = points(*self._places(data, coords), lonlat)[1]
        return residuals.semivariogram(residual, xy, lonlat, bins, max_distance, permutations, seed)

    def _trend(self) -> Smooth:
        found = [
            block
            for block in self._spec.design.blocks
            if isinstance(block, Smooth) and len(block.margins) == 2 and block.by is None
        ]
        if len(found) != 1:
            raise BayespatialError(
                "The model has no single te(a, b) term to serve as its spatial trend. Name the "
                "term, and the coordinates as coords=."
            )
        return found[0]

    def _places(self, data: Any, coords: Any) -> tuple[pd.DataFrame, Any]:
        """A table in the order of the fitted rows, and its coordinate columns or None for shapes."""
        spec = self._spec
        if data is None:
            table = spec.fitted_rows()
        else:
            ids = pd.Index(data[spec.id]) if spec.id in data.columns else data.index
            table = data.iloc[covering(spec.ids, ids, "data=")]
        table = table.reset_index(drop=True)
        if coords is None and not hasattr(table, "geometry"):
            pairs = [
                b.moderators for b in spec.design.blocks if len(getattr(b, "margins", [])) == 2
            ]  # type: ignore[attr-defined]
            if not pairs or any(pair != pairs[0] for pair in pairs):
                raise BayespatialError('Name the coordinates, as in coords=("east", "north").')
            table = pd.DataFrame({e.label: spec.design.frame.numbers(e) for e in pairs[0]})
            coords = list(table)
        return table, coords
