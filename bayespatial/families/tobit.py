"""y is z, or the limit that z has passed."""

from collections.abc import Iterator, Sequence
from numbers import Real
from typing import TypeAlias

import numpy as np
from scipy.special import ndtr

from bayespatial.base.arrays import Array
from bayespatial.base.checks import refuse_rows
from bayespatial.base.errors import BayespatialError
from bayespatial.base.precision import SINGLE
from bayespatial.families.base import Sites
from bayespatial.families.truncated import Truncated, hazard, log_normal
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame
from bayespatial.terms.rounding import rounding_of

Limits: TypeAlias = Sequence[float | None]
_NEGLIGIBLE = 1e-5  # in sds of the response


def checked_limits(censor: Limits) -> list[float | None]:
    """As plain numbers, with None for an open end."""
    is_list = isinstance(censor, tuple | list | np.ndarray)
    is_pair = is_list and np.array(censor, object).shape == (2,)
    if is_pair and all(isinstance(x, Real | None) and not isinstance(x, bool) for x in censor):
        tobit = Tobit(censor)
        if tobit.lower < tobit.upper and np.isfinite([tobit.lower, tobit.upper]).any():
            return [end if np.isfinite(end) else None for end in (tobit.lower, tobit.upper)]
    raise BayespatialError(
        f"censor={censor!r} must be a lower and a higher limit, one of which may be None: "
        "(0, None), (None, 100) or (0, 1)."
    )


class Tobit(Truncated):
    name, rows_per_effect, options = "tobit", 10, ("censor",)

    def __init__(self, censor: Limits) -> None:
        self.lower = -np.inf if censor[0] is None else float(censor[0])
        self.upper = np.inf if censor[1] is None else float(censor[1])

    @property
    def _ends(self) -> dict[str, float]:
        ends = {"below": self.lower, "above": self.upper}
        return {side: end for side, end in ends.items() if np.isfinite(end)}

    def read(self, frame: Frame, response: Expression) -> Array:
        y, label = frame.numbers(response), response.label
        for end in self._ends.values():
            # A limit may be the same log, rounded otherwise or cut short in a text file.
            slack = min(2 * SINGLE * abs(end), _NEGLIGIBLE * y.std()) + rounding_of(frame, response)
            y = np.where(np.abs(y - end) <= slack, end, y)
        fault = f"{label} lies beyond the limits, {self.lower:g} and {self.upper:g},"
        way_out = "Give censor= the limits on the scale of the formula's response."
        refuse_rows((y < self.lower) | (y > self.upper), frame.data.index, fault, way_out)
        if np.ptp(y) and len(np.unique(y[self.sites(y).side == 0])) < 2:
            raise BayespatialError(
                f"{label} has fewer than two values between its limits, which leaves its scale "
                'unknown. For a yes or a no, pass family="probit".'
            )
        return y

    def described(self, frame: Frame, response: Expression) -> str:
        return "tobit, censored " + " and ".join(f"{s} at {e:g}" for s, e in self._ends.items())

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
        seen, sides = y[side == 0], np.unique_counts(side[side != 0])
        edges = np.where(sides.values > 0, self.upper, self.lower)
        centre, spread = (seen.mean(), seen.var()) if len(seen) else (0.0, 0.0)
        for _ in range(200):
            cuts = sides.values * (edges - mean) / sd
            first, second = hazard(cuts), 1 + cuts * hazard(cuts)
            move = len(seen) * (centre - mean) + sd * sides.counts @ (sides.values * first)
            squares = len(seen) * (spread + (centre - mean) ** 2) + sd**2 * sides.counts @ second
            mean, sd = mean + move / len(y), np.sqrt(squares / len(y) - (move / len(y)) ** 2)
        return float(mean), float(sd)

    def observe(self, z: Array, rng: np.random.Generator) -> Array:
        return np.clip(z, self.lower, self.upper)

    def expected(self, mean: Array, sd: Array) -> Array:
        def excess(gap: Array) -> Array:
            return gap * ndtr(gap / sd) + sd * np.exp(log_normal(gap / sd))

        floored = self.lower + excess(mean - self.lower) if "below" in self._ends else mean
        return floored - excess(mean - self.upper) if "above" in self._ends else floored

    def slope(self, mean: Array, sd: Array) -> Array:
        return ndtr((mean - self.lower) / sd) - ndtr((mean - self.upper) / sd)

    def statistics(self, y: Array) -> dict[str, Array]:
        shares = {f"share at {end:g}": (y == end).mean(axis=1) for end in self._ends.values()}
        ends = {"minimum": y.min(axis=1)} if "below" not in self._ends else {}
        ends |= {"maximum": y.max(axis=1)} if "above" not in self._ends else {}
        return {**shares, "mean": y.mean(axis=1), "sd": y.std(axis=1), **ends}
