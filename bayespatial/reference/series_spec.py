"""A Decay model as the series estimator sees it, in the form that every result is computed from.

Its lag holds the basis functions at one scale. A local-linear curve has no coefficients of its
own, so it is carried on a spline whose knots are much closer together than the bandwidth.
"""

import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.dependence.decay import Series
from bayespatial.equation.spec import Spec
from bayespatial.priors import Values
from bayespatial.terms.bases import PSpline
from bayespatial.terms.block import Block
from bayespatial.terms.lagged import Lagged
from bayespatial.terms.linear import Linear
from bayespatial.terms.smooth import By, Margin, Smooth

_KNOTS_PER_BANDWIDTH, _MOST_KNOTS = 6, 400


class Curve(Smooth):
    """A whole coefficient function, neither centred nor stripped of any column."""

    def keep(self, kept: Array) -> None:
        self.penalties, self.names = self._raw_penalties, [str(j) for j in self._kept]


@dataclass
class Varying:
    """A regressor whose coefficient is a function of the moderator."""

    name: str
    column: Array
    curve: slice  # among the design's columns
    level: int | None  # its linear term's column, which holds the function's mean


def smooths(spec: Spec) -> list[Any]:
    return [block for block in spec.design.blocks if block.is_smooth]


def _fresh_copy(source: Any) -> dict[str, Any]:
    """An object's attributes, less what it has computed from them."""
    kind = type(source)
    cached = {n for n in vars(source) if isinstance(getattr(kind, n, None), cached_property)}
    return {name: value for name, value in vars(source).items() if name not in cached}


class SeriesSpec(Spec):
    """Values hold `coefficients`, one for each column of the design."""

    lag: Series

    def __init__(self, spec: Spec, bandwidth: float | None, lag: Series | None = None) -> None:
        vars(self).update(_fresh_copy(spec))
        decay: Any = spec.lag
        self.lag = lag or Series(decay.distances, decay.options)
        self.dependence = spec.dependence | {"lag": self.lag}
        self.durbin = self.dependence.get("durbin", self.lag)
        self.design = design = copy.copy(spec.design)
        design.__dict__ = _fresh_copy(spec.design)
        design.frame = spec.design.frame_for(spec.data, self.durbin.family)
        design.blocks = [self._converted(block, bandwidth) for block in design.blocks]
        edges = np.cumsum([0] + [block.size for block in design.blocks])
        design.slices = [slice(int(a), int(b)) for a, b in zip(edges, edges[1:])]
        design.size = int(edges[-1])

    def _converted(self, block: Block, bandwidth: float | None) -> Block:
        frame = self.design.frame
        if block.lagged:
            return Lagged(block.unlagged, frame)
        if not isinstance(block, Smooth):
            return block
        (moderator,) = block.moderators
        d = frame.numbers(moderator)
        knots = min(_KNOTS_PER_BANDWIDTH * np.ptp(d) / (bandwidth or np.inf), _MOST_KNOTS)
        margin = Margin(moderator, PSpline(d, 12 + int(knots)), frame)
        curve = Curve("s", [margin], block.by and By(block.by.term, block.by.column), frame)
        curve.varies_intercept = True
        return curve

    @cached_property
    def linear(self) -> dict[str, int]:
        """The columns of the terms that are neither lagged nor smooth."""
        parts = [(block, where) for block, where in self.design if isinstance(block, Linear)]
        return {name: where.start + j for b, where in parts for j, name in enumerate(b.names)}

    @cached_property
    def functional(self) -> list[Varying]:
        out = []
        for block, where in self.design:
            if isinstance(block, Curve):
                name = block.by.name if block.by else "Intercept"
                column = block.by.values(self.design.frame)[:, 0] if block.by else np.ones(self.n)
                out.append(Varying(name, column, where, self.linear.get(name)))
        return out

    @cached_property
    def weight_functions(self) -> dict[str, Array]:
        """The columns of each W(x) that has a weight function of its own."""
        own = [(b, where) for b, where in self.design if b.lagged and self.durbin is self.lag]
        return {
            name: np.arange(where.start + j, where.stop, len(block.names))
            for block, where in own
            for j, name in enumerate(block.names)
        }

    def weights_on_columns(self, values: Values) -> Array:
        return values["coefficients"]
