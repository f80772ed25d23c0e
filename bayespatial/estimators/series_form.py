"""A Decay model as the series estimator sees it, in the form that every result is computed from.

Its lag holds the basis functions at one scale. A local-linear curve has no coefficients of its
own, so it is carried on a spline whose knots are much closer together than the bandwidth.
"""

from dataclasses import dataclass, replace

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.equation.spec import Spec
from bayespatial.operators.dependence.decay import Decaying, Series
from bayespatial.terms.added import RowSums
from bayespatial.terms.bases import PSpline
from bayespatial.terms.block import Block
from bayespatial.terms.design import Design
from bayespatial.terms.frame import Frame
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


def series_lag(spec: Spec) -> Series:
    assert isinstance(spec.lag.weights, Decaying)
    return Series(spec.lag.weights.distances, spec.lag.weights.options)


def series_form(spec: Spec, lag: Series, bandwidth: float | None) -> Spec:
    """Its draws must hold `coefficients`, one for each column of its design."""
    dependence = spec.dependence | {"lag": lag}
    frame = spec.design.frame_for(spec.data, dependence.get("durbin", lag).matrices)
    converted = [_converted(block, frame, lag, bandwidth) for block in spec.design.blocks]
    design = Design(frame, converted, spec.design.absorbed)
    return replace(
        spec, dependence=dependence, lag=spec.lag.on(spec.rows, dependence), design=design
    )


def _converted(block: Block, frame: Frame, lag: Series, bandwidth: float | None) -> Block:
    if isinstance(block, Lagged):
        assert frame.durbin is not None
        is_controlled = block.is_centred and not frame.durbin.centred
        return Lagged(block.inner, frame, frame.durbin.row_sums.mean(0) if is_controlled else None)
    if isinstance(block, RowSums) and block.role == "lag":
        return RowSums(block.label, lag.matrices.row_sums, lag.typical, frame.data.index, "lag")
    if not isinstance(block, Smooth):
        return block
    (moderator,) = block.moderators
    d = frame.numbers(moderator)
    knots = min(_KNOTS_PER_BANDWIDTH * np.ptp(d) / (bandwidth or np.inf), _MOST_KNOTS)
    margin = Margin(moderator, PSpline(d, 12 + int(knots)), frame, len(np.unique(d)))
    curve = Curve("s", [margin], block.by and By(block.by.term, block.by.column), frame)
    curve.varies_intercept = True
    return curve


def linear_columns(design: Design) -> dict[str, int]:
    """Of the terms that are neither lagged nor smooth."""
    parts = [(block, where) for block, where in design if isinstance(block, Linear)]
    return {name: where.start + j for b, where in parts for j, name in enumerate(b.names)}


def varying_terms(design: Design) -> list[Varying]:
    out = []
    for block, where in design:
        if isinstance(block, Curve):
            name = block.by.name if block.by else "Intercept"
            column = block.by.values(design.frame)[:, 0] if block.by else np.ones(design.n)
            out.append(Varying(name, column, where, linear_columns(design).get(name)))
    return out
