"""A fit's predictions and residuals, and the dependence that is left in those."""

from collections.abc import Hashable, Mapping
from functools import partial
from typing import Literal, get_args

import numpy as np
import pandas as pd

from bayespatial.base import limits
from bayespatial.base.arithmetic import numerical_work
from bayespatial.base.arrays import ALL, Positions, Sparse, Values
from bayespatial.base.checks import (
    check_choice,
    check_count,
    check_flag,
)
from bayespatial.base.draws import n_draws, take
from bayespatial.base.errors import BayespatialError, warn
from bayespatial.base.parallel import generator
from bayespatial.base.progress import showing
from bayespatial.base.summaries import summarize, tails
from bayespatial.diagnostics import residuals
from bayespatial.diagnostics.residuals import Residual
from bayespatial.prediction.new_units import Sources
from bayespatial.prediction.places import places
from bayespatial.prediction.predict import (
    Kind,
    PredictionSample,
)
from bayespatial.prediction.scales import Scale, scale_of
from bayespatial.results.draws import CHEAP_NUMBERS, MOST_NUMBERS, USUAL_DRAWS, FitDraws
from bayespatial.tables.kinds import Table
from bayespatial.weights.coordinates import Coords, LonLat, points
from bayespatial.weights.sources import ByPeriod, WeightsLike


class FitPredictions(FitDraws):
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
        self.spec.check_result(f'predict(kind="{kind}")')
        chosen, progressbar = scale_of(self.spec, scale), check_flag("progressbar", progressbar)
        noise = chosen.has_noise if noise is None else check_flag("noise", noise)
        tails(prob)
        if kind != "trend":
            self._check_multiplier()
        sample, rng = PredictionSample(self.spec, new, weights, kind), generator(seed)
        if kind == "trend":
            values = self._for_outcomes(draws, len(sample.wanted))
            values = sample.with_new_groups(values, self._point, rng)
            return self._table(partial(chosen.trend, sample), values, sample.labels, prob)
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
            drawn, centre = chosen.predicted(sample, values, point, kind, noise, rng)
        return self._masked(summarize(drawn, sample.labels, prob, centre), self._some(2))

    def _predictive(self, draws: int | None, n: int) -> Values:
        """The draws that carry fresh noise. Where there are too few, each is used again."""
        spec = self.spec
        if draws is None:
            costly = spec.lag.is_learned or not spec.noise.is_normal
            most = USUAL_DRAWS if costly else np.clip(CHEAP_NUMBERS // n, USUAL_DRAWS, 4000)
            draws = int(np.clip(MOST_NUMBERS // n, 200, most))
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
        values = self._for_outcomes(None, spec.n, USUAL_DRAWS)
        return self._table(function, values, spec.seen_rows.ids, prob)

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
        rows, matrix = self.spec.seen_rows, residuals.moran_matrix(self.spec, weights)
        if by_period := check_flag("by_period", by_period):
            rows.check_panel("by_period=")
        parts: Mapping[Hashable, Positions] = rows.by_period if by_period else {0: ALL}
        point = None if self.spec.family.is_latent else self._whole_point  # z's mean is too smooth
        table = self._correlations(matrix, parts, residuals.KINDS, prob, seed, point)
        if not by_period:
            return table.droplevel(0)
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
        rows = self.spec.seen_rows
        rows.check_panel("Serial correlation")
        if not rows.shift(lags).nnz:
            raise BayespatialError(f"No unit has two fitted rows that are lags={lags} apart.")
        shifts = (rows.shift(k + 1) for k in range(lags))
        # At the point estimate, the units' effects would pull it down by 1 / (T - 1).
        tables = [self._correlations(s, {0: ALL}, ["filtered"], prob, seed, None) for s in shifts]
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
        self._check_multiplier()
        if n_draws(self._some(2)) < 2:
            raise BayespatialError("Moran's test needs the bootstrap. Estimate with bootstrap=999.")
        values = self._for_outcomes(None, 4 * self.spec.n, USUAL_DRAWS)
        sample = PredictionSample(self.spec)
        return residuals.moran_table(sample, values, point, matrix, parts, kinds, prob, seed)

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
        rows = self.spec.seen_rows
        some = ALL if period is None else rows.in_period(period)[1]
        xy = points(*places(self.spec, data, coords, rows.ids), lonlat)[1][some]
        residual = self.residuals(kind)["estimate"].to_numpy()[some]
        options = bins, max_distance, permutations, seed, rows.period[some]
        return residuals.semivariogram(residual, xy, lonlat, *options)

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
            predicted = spec.seen_y - self.residuals("raw")["estimate"].to_numpy()
        else:
            values = self._whole_point or self._working.values
            if (spec.design.absorbed or spec.unseen) and not self._point:  # they may need drawing
                values = self._for_outcomes(None, spec.n)
            predicted = scale_of(spec).structural(spec, values)
        varies = predicted.std() > 1e-9 * spec.seen_y.std()
        return float(np.corrcoef(spec.seen_y, predicted)[0, 1] ** 2) if varies else 0.0
