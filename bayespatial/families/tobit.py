"""y is z, or the limit that z has passed."""

from collections.abc import Iterator, Sequence
from numbers import Real
from typing import Self, TypeAlias

import numpy as np
from scipy.special import ndtr

from bayespatial.base.arrays import ALL, Array, Positions
from bayespatial.base.checks import refuse_rows
from bayespatial.base.errors import BayespatialError
from bayespatial.base.precision import SINGLE
from bayespatial.families.base import Sites
from bayespatial.families.truncated import Truncated, hazard, log_normal
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame
from bayespatial.terms.rounding import rounding_of

Limits: TypeAlias = Sequence[float | str | None]
_SIDES = {"lower": "below", "upper": "above"}
_NEGLIGIBLE = 1e-5  # in sds of the response


def checked_limits(censor: Limits) -> list[float | str | None]:
    """As plain numbers or the names of columns, with None for an open end."""
    is_list = isinstance(censor, tuple | list | np.ndarray)
    is_pair = is_list and len(np.atleast_1d(np.array(censor, object))) == 2
    if is_pair and all(isinstance(x, Real | str | None) and type(x) is not bool for x in censor):
        tobit = Tobit(censor)
        if tobit.lower < tobit.upper and tobit.ends:
            return [tobit.ends.get("lower"), tobit.ends.get("upper")]
    raise BayespatialError(
        f"censor={censor!r} must be a lower and a higher limit, each a number or the name of a "
        'column, and one of which may be None: (0, None), (None, 100) or ("floor", 1).'
    )


def _shown(end: float | str) -> str:
    return end if isinstance(end, str) else f"{end:g}"


class Tobit(Truncated):
    name, rows_per_effect, options = "tobit", 10, ("censor",)
    lower: Array | float = -np.inf
    upper: Array | float = np.inf

    def __init__(self, censor: Limits) -> None:
        given = {side: end for side, end in zip(_SIDES, censor) if end is not None}
        numbers = {side: float(end) for side, end in given.items() if not isinstance(end, str)}
        vars(self).update(numbers)
        self.columns = {s: Expression.of_column(e) for s, e in given.items() if isinstance(e, str)}
        self.ends = {s: e for s, e in (given | numbers).items() if e not in (-np.inf, np.inf)}

    def on(self, frame: Frame, rows: Positions = ALL) -> Self:
        out = super().on(frame, rows)
        if self.columns and (is_crossed := np.asarray(out.lower >= out.upper)).any():
            fault, way_out = "The lower limit is not below the upper", "Check censor=."
            refuse_rows(is_crossed, frame.data.index[rows], fault, way_out)
        return out

    def read(self, frame: Frame, response: Expression) -> Array:
        y, label = frame.numbers(response), response.label
        for end in (getattr(self, side) for side in self.ends):
            # A limit may be the same log, rounded otherwise or cut short in a text file.
            slack = np.minimum(2 * SINGLE * np.abs(end), _NEGLIGIBLE * y.std())
            y = np.where(np.abs(y - end) <= slack + rounding_of(frame, response), end, y)
        low, high = (_shown(self.ends.get(side, getattr(self, side))) for side in _SIDES)
        fault = f"{label} lies beyond the limits, {low} and {high},"
        way_out = "Give censor= the limits on the scale of the formula's response."
        refuse_rows((y < self.lower) | (y > self.upper), frame.data.index, fault, way_out)
        if np.ptp(y) and len(np.unique(y[self.sites(y).side == 0])) < 2:
            raise BayespatialError(
                f"{label} has fewer than two values between its limits, which leaves its scale "
                'unknown. For a yes or a no, pass family="probit".'
            )
        return y

    def described(self, frame: Frame, response: Expression) -> str:
        ends = (f"{_SIDES[side]} at {_shown(end)}" for side, end in self.ends.items())
        return f"tobit, censored {' and '.join(ends)}"

    def doubts(self, y: Array, label: str) -> Iterator[str]:
        if not self.sites(y).side.any():
            yield (
                f"No value of {label} is at a limit: it runs from {y.min():g} to {y.max():g}. "
                "Check censor=."
            )

    def sites(self, y: Array) -> Sites:
        return Sites(1.0 * (y >= self.upper) - (y <= self.lower), y)

    def moments(self, y: Array, exposure: Array) -> tuple[float, float]:
        """Those of a censored normal sample, by EM."""
        side, mean, sd = self.sites(y).side, y.mean(), y.std()
        seen, censored = y[side == 0], np.c_[side, y][side != 0]
        pairs, counts = np.unique(censored, axis=0, return_counts=True)
        sides, edges = pairs.T
        centre, spread = (seen.mean(), seen.var()) if len(seen) else (0.0, 0.0)
        for _ in range(200):
            cuts = sides * (edges - mean) / sd
            first, second = hazard(cuts), 1 + cuts * hazard(cuts)
            move = len(seen) * (centre - mean) + sd * counts @ (sides * first)
            squares = len(seen) * (spread + (centre - mean) ** 2) + sd**2 * counts @ second
            mean, sd = mean + move / len(y), np.sqrt(squares / len(y) - (move / len(y)) ** 2)
        return float(mean), float(sd)

    def observe(self, z: Array, rng: np.random.Generator) -> Array:
        return np.clip(z, self.lower, self.upper)

    def expected(self, mean: Array, sd: Array) -> Array:
        def excess(gap: Array) -> Array:
            return gap * ndtr(gap / sd) + sd * np.exp(log_normal(gap / sd))

        floored = self.lower + excess(mean - self.lower) if "lower" in self.ends else mean
        return floored - excess(mean - self.upper) if "upper" in self.ends else floored

    def slope(self, mean: Array, sd: Array) -> Array:
        return ndtr((mean - self.lower) / sd) - ndtr((mean - self.upper) / sd)

    def statistics(self, y: Array) -> dict[str, Array]:
        shares = {
            f"share at {_shown(end)}": (y == getattr(self, side)).mean(axis=1)
            for side, end in self.ends.items()
        }
        ends = {"minimum": y.min(axis=1)} if "lower" not in self.ends else {}
        ends |= {"maximum": y.max(axis=1)} if "upper" not in self.ends else {}
        return {**shares, "mean": y.mean(axis=1), "sd": y.std(axis=1), **ends}
