"""A fit's methods for predictions and residuals."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bayespatial.base.arrays import Array, Sparse
from bayespatial.base.draws import take
from bayespatial.base.errors import BayespatialError, check_choice, check_count, warn
from bayespatial.base.parallel import one_thread
from bayespatial.base.summaries import summarize, tails
from bayespatial.equation.spec import Spec
from bayespatial.likelihood.conditional import Conditionals
from bayespatial.prediction import residuals
from bayespatial.prediction.places import places, surfaces
from bayespatial.prediction.predict import GIBBS_SWEEPS, World, in_blocks
from bayespatial.priors import Values
from bayespatial.results.result import Result
from bayespatial.terms.smooth import Smooth
from bayespatial.weights.coordinates import LonLat, points
from bayespatial.weights.weights import Weights

USUAL_DRAWS = 1000
_CHEAP_NUMBERS, _MOST_NUMBERS = 2**20, 2**25  # of draws times units


class Predicting(Result):
    _spec: Spec
    _point: Values | None
    _for_units: Any
    _some: Any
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
        """Predict the response, on its scale in the formula, for the fitted units or for `new`.

        "trend" is the right-hand side alone, "reduced" is that times the multiplier, and
        "conditional" also uses the other units' observed outcomes. The intervals of the last two
        are for the outcome, or with noise=False for its mean. `weights` covers old and new units;
        rows that missing="drop" left out are in the model's own.
        """
        check_choice("kind", kind, ["trend", "reduced", "conditional"])
        tails(prob)
        world, rng = World(self._spec, new, weights, kind), np.random.default_rng(seed)
        if kind == "trend":
            values = self._for_units(draws, len(world.wanted))
            return self._table(partial(world.trend, rows=world.wanted), values, world.labels, prob)
        values = self._predictive(draws, world.n if kind == "reduced" else len(world.wanted))
        if noise and not self._spec.noise.is_estimated(values):
            warn(
                "This method does not estimate the noise's tails or its variance formula, so the "
                "intervals take it to be normal with one variance. sample() does estimate them."
            )

        def simulate(some: Values) -> Any:
            if kind == "reduced":
                return in_blocks(world.reduced, some, world.n, rng)
            # An interval for the mean would show the noise that few sweeps leave in it.
            return _conditional(world, some, rng, GIBBS_SWEEPS * (1 if noise else 6))

        with one_thread():
            means, outcomes = simulate(world.stable(values))
            centres = means if self._point is None else simulate(world.stable(self._point))[0]
        return summarize(outcomes if noise else means, world.labels, prob, centres.mean(axis=0))

    def _predictive(self, draws: int | None, n: int) -> Values:
        """The draws that carry fresh noise. Where there are too few, each is used again."""
        spec = self._spec
        if draws is None:
            costly = spec.noise.is_student or (spec.lag and spec.lag.learned)
            most = USUAL_DRAWS if costly else np.clip(_CHEAP_NUMBERS // n, USUAL_DRAWS, 4000)
            draws = int(np.clip(_MOST_NUMBERS // n, 200, most))
        check_count("draws", draws, 2)
        values = self._some(draws)
        have = len(values["sigma"])
        return take(values, np.tile(np.arange(have), max(round(draws / have), 1)))

    def residuals(self, kind: str = "filtered", *, prob: float = 0.95) -> pd.DataFrame:
        """Each unit's "raw" residual, y less its expectation, or its "filtered" innovation."""
        check_choice("kind", kind, residuals.KINDS)
        spec = self._spec
        function = partial(residuals.residuals, world=World(spec), kind=kind)
        return self._table(function, self._for_units(None, spec.n, USUAL_DRAWS), spec.ids, prob)

    def moran(
        self, weights: Any = None, *, prob: float = 0.95, seed: int | None = 0
    ) -> pd.DataFrame:
        """Moran's I of the raw and the filtered residuals, beside what the model would generate.

        `p_value` is the share of draws whose replicated I is at least the observed one. Near 0, the
        model leaves positive dependence unexplained; near 1, negative.
        """
        world, matrix, rng = World(self._spec), self._links(weights), np.random.default_rng(seed)
        values, rows = self._for_units(None, 4 * world.n, USUAL_DRAWS), []
        for kind in residuals.KINDS:

            def statistic(some: Values, kind: str = kind) -> Array:
                return residuals.morans_i(residuals.residuals(some, world, kind), matrix)

            with one_thread():
                observed = statistic(values)
                estimate = None if self._point is None else statistic(self._point)
                replicates = residuals.replicated(values, world, kind, rng)
            replicated = residuals.morans_i(replicates, matrix)
            row = summarize(observed[:, None], [kind], prob, estimate)
            row[["replicated_lower", "replicated_upper"]] = np.quantile(replicated, tails(prob))
            rows.append(row.assign(p_value=(replicated >= observed).mean()))
        return pd.concat(rows).rename_axis("residuals")

    def _links(self, weights: Any) -> Sparse:
        spec = self._spec
        if weights is None:
            fixed = [d for d in (spec.error, spec.lag, spec.durbin) if d and not d.learned]
            if not fixed:
                raise BayespatialError("The model has no fixed weights. Pass some as weights=.")
            return fixed[0].source().sparse
        given = Weights(weights)
        if given.n == len(spec.table) > spec.n:  # they cover the dropped rows too
            return given._aligned(spec.table.index).subset(spec.ids).sparse
        return given._aligned(spec.ids).sparse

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
        xy = points(*places(self._spec, data, coords, self._spec.ids), lonlat)[1]
        residual = self.residuals(kind)["estimate"].to_numpy()
        return residuals.semivariogram(residual, xy, lonlat, bins, max_distance, permutations, seed)

    def _trend(self) -> Smooth:
        found = [surface for surface in surfaces(self._spec) if surface.by is None]
        if len(found) != 1:
            raise BayespatialError(
                "The model has no single te(a, b) term to serve as its spatial trend. Name the "
                'term, as in term("s(x)") or plot_map("trend", "s(x)").'
            )
        return found[0]


def _conditional(
    world: World, values: Values, rng: np.random.Generator, sweeps: int
) -> tuple[Array, Array]:
    """A fitted unit is conditioned on the other fitted ones, and new units on them all."""
    first_new = 0 if world.alone else world.spec.n
    fitted, parts = world.wanted < first_new, []
    if fitted.any():
        parts.append(Conditionals(world.spec, values).predictions(world.wanted[fitted], rng))
    if not fitted.all():
        means, outcomes = in_blocks(world.conditional, values, world.new_links, rng, sweeps)
        parts.append((means, outcomes))
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.argsort(~fitted, kind="stable"))
    means, outcomes = (np.hstack(pair)[:, order] for pair in zip(*parts))
    return means, outcomes
