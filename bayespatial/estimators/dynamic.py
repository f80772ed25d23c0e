"""Corrects the likelihood's maximum for the bias that estimated effects give a dynamic model.

The score has the mean of the slope of tr(P log(I - A)). A balanced panel with effects of its units
gets one Newton step along its limit for many periods (Yu, de Jong and Lee 2008; Lee and Yu 2010).
Any other gets the exact one, repeated until it rests.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayespatial.base.arrays import Array, Values
from bayespatial.equation.spec import Spec
from bayespatial.estimators.adjustment import bases_of
from bayespatial.estimators.solution import flatten, unflatten
from bayespatial.numerics.optimize import derivatives
from bayespatial.operators.dependence.fixed import Fixed
from bayespatial.operators.past import PastTraces

_STEP, _MOST_ROUNDS, _TOLERATED = 1e-5, 500, 0.5


class Corrected(NamedTuple):
    values: Values
    stretch: Array | None  # from the covariance of the maximum to its own, if that differs
    how: str
    is_settled: bool = True
    biased: tuple[str, ...] = ()  # what the correction for every column would move


class Correction:
    """`covariance` is that of flatten(values). A point is rho and the response's lags."""

    def __init__(self, spec: Spec, values: Values, covariance: Array) -> None:
        assert spec.past is not None
        self.spec, self.past, self.values, self._covariance = spec, spec.past, values, covariance
        self._flat, self._df = flatten(values), spec.n - spec.design.absorbed_rank
        places = unflatten(np.arange(len(self._flat))[None], values)
        self._sigma, lags = places["sigma"][0], spec.main.past_coefficients(places)[0]
        self._where = np.r_[places["rho"] if spec.lag.weights else [], lags].astype(int)
        others = [where.ravel() for name, where in places.items() if name in ("edf", "tau")]
        self._slopes = covariance[:, self._where].copy()
        self._slopes[np.concatenate([lags[:0], *others])] = 0.0

    def _split(self, points: Array) -> tuple[Array, Array]:
        return (
            (points[:, 0], points[:, 1:]) if self.spec.lag.weights else (0 * points[:, 0], points)
        )

    def _score(self, trace: Callable[[Array], Array], flat: Array) -> tuple[Array, Array]:
        """What the adjustment adds to the score, and to its slope."""
        _, slope, curvature = derivatives(
            trace, flat[self._where], np.full(len(self._where), _STEP)
        )
        return -slope / _STEP, -curvature / _STEP**2

    def _has_period_effects(self) -> bool | None:
        """None unless the panel is as the published correction needs it."""
        spec, rows, weights = self.spec, self.spec.rows, self.past.weights
        if not (spec.design.absorbed and rows.is_balanced) or spec.noise.case_weights:
            return None
        if spec.design.absorbed.projection.has_slopes:
            return None
        periods, kinds = len(rows.by_period), []
        if np.ptp(rows.step) >= periods or (
            weights and weights.repeats and len(weights.repeats.blocks) > 1
        ):
            return None
        for codes in spec.design.absorbed.projection.codes:
            for name, grouping, size in (
                ("unit", rows.unit, rows.n_units),
                ("period", rows.period, periods),
            ):
                if (
                    codes.max() + 1
                    == size
                    == len(np.unique(codes * (grouping.max() + 1) + grouping))
                ):
                    kinds.append(name)
        if "unit" not in kinds or len(kinds) != len(spec.design.absorbed.labels):
            return None
        is_even = not isinstance(weights, Fixed) or np.allclose(
            weights.matrices.row_sums / weights.scale, 1
        )
        return "period" in kinds if is_even or "period" not in kinds else None

    def analytic(self) -> Corrected | None:
        """None where it does not apply."""
        spec, has_periods = self.spec, self._has_period_effects()
        if has_periods is None or not spec.lag.stability(self.values)[0] > 0:
            return None
        periods, weights = len(spec.rows.by_period), self.past.weights

        def logdet(x: Array) -> Array:
            if not isinstance(weights, Fixed):
                return 0 * x
            return weights.spectrum.logdet(x) / periods - has_periods * np.log1p(-x * weights.scale)

        def trace(points: Array) -> Array:
            factor, x = self.past.long_run(*(parts := self._split(points)))
            return logdet(x) - logdet(parts[0]) - (spec.rows.n_units - has_periods) * np.log(factor)

        kept = 1 - 1 / periods  # their likelihood counts every period, and ours one fewer
        move = kept * self._slopes @ self._score(trace, self._flat)[0]
        flat, sigma = self._flat + move, self._flat[self._sigma]
        variance = kept * sigma * ((2 - kept) * sigma + 2 * move[self._sigma])
        flat[self._sigma] = np.sqrt(max(variance, kept * sigma**2))
        return Corrected(unflatten(flat[None], self.values), None, "Yu, de Jong and Lee's")

    def iterated(self, every: bool, once: bool = False) -> Corrected | None:
        """For the fe() terms and, if `every`, all the other columns. None if it does not rest."""
        if not (bases := bases_of(self.spec, every)):
            return Corrected(self.values, None, "none is needed")
        traces, variance = (
            PastTraces(self.past, self.spec.rows.shift(1), bases),
            self._slopes[self._where],
        )

        def trace(points: Array) -> Array:
            return traces(*self._split(points), np.ones(1)).sum(axis=1)

        flat, ratio, sds = self._flat, 1.0, np.sqrt(variance.diagonal())
        for _ in range(_MOST_ROUNDS):
            score, slope = self._score(trace, flat)
            before, flat = flat[self._where], self._flat + ratio * self._slopes @ score
            ratio = 1 + ratio**2 * score @ variance @ score / self._df  # of the variances
            if not ratio < 100:
                return None
            if once or (np.abs(flat[self._where] - before) < 1e-6 * sds).all():
                break
        else:
            return None
        flat[self._sigma] = self._flat[self._sigma] * np.sqrt(ratio)
        if once:
            return Corrected(unflatten(flat[None], self.values), None, "one step")
        slope = ratio * (slope + 2 * np.outer(score, score) / self._df)
        stretch = np.eye(len(flat))
        stretch[:, self._where] += (
            self._slopes @ slope @ np.linalg.inv(np.eye(len(variance)) - variance @ slope)
        )
        return Corrected(unflatten(flat[None], self.values), np.sqrt(ratio) * stretch, "iterated")

    def corrected(self, adjust: bool | None) -> Corrected:
        exact, none = self.iterated(True), Corrected(self.values, None, "none")
        chosen = exact if adjust else none
        if adjust is None:
            chosen = self.analytic() or self.iterated(False)
        if chosen is None or exact is None:
            chosen = chosen or self.iterated(bool(adjust), once=True) or none
            return chosen._replace(is_settled=False)
        ours, theirs = (flatten(found.values)[self._where] for found in (chosen, exact))
        gaps = np.abs(ours - theirs) / np.sqrt(self._covariance.diagonal()[self._where])
        names = ["rho"] * bool(self.spec.lag.weights) + [
            self.spec.main.names[j] for j in self.spec.main.of_past
        ]
        return chosen._replace(biased=tuple(n for n, gap in zip(names, gaps) if gap > _TOLERATED))
