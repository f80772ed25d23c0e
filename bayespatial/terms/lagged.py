"""Durbin terms: W(x) and W(s(x))."""

import numpy as np

from bayespatial.base.arrays import ALL, Array, Positions, dense
from bayespatial.base.errors import BayespatialError, suggestion
from bayespatial.terms.block import Block, Level
from bayespatial.terms.expression import Expression
from bayespatial.terms.formula import Formula, Term
from bayespatial.terms.frame import Frame
from bayespatial.weights.matrices import Durbin


def by_layer(formula: Formula, durbin: Durbin) -> dict[int | None, list[Term]]:
    """The lagged terms of each named matrix or, where the matrices have no names, of None."""
    names = list(durbin.names) if durbin else []
    asked = {term: formula.layers.get(term, [None]) for term in formula.lagged}
    for name in (name for each in asked.values() for name in each if name not in [None, *names]):
        way_out = suggestion(str(name), names) if names else "Pass Layers as durbin= or as lag=."
        raise BayespatialError(f"The weights of W(x) have no layer {name!r}. {way_out}")
    if not names:
        return {None: formula.lagged}
    return {k: [t for t in asked if {None, name} & {*asked[t]}] for k, name in enumerate(names)}


class Lagged(Block):
    """The columns of another block, multiplied by each Durbin matrix in turn, or by one `layer`.

    Given the matrices' `mean_sums`, a column's mean has that lag in every row.
    """

    lagged = True

    def __init__(
        self, inner: Block, frame: Frame, mean_sums: Array | None = None, layer: int | None = None
    ) -> None:
        self.inner, self.label = inner, f"W({inner.label})"
        if frame.durbin is None:
            raise BayespatialError(
                f"{self.label} needs weights. Pass durbin=, lag= or error= to the model."
            )
        self._layer, self._labels = layer, frame.durbin.labels
        self.members = slice(None) if layer is None else slice(layer, layer + 1)
        self.label, self.copies = (
            self._named(inner.label),
            frame.durbin.size if layer is None else 1,
        )
        mean_sums = None if mean_sums is None else mean_sums[self.members]
        self._centres, self._levels = np.zeros((2, 1))
        self.is_centred = frame.durbin.centred or mean_sums is not None
        if self.is_centred and inner.expressions and not inner.is_smooth:
            self._centres = inner.columns(frame).mean(axis=0)
            self._levels = self._levels if mean_sums is None else np.kron(mean_sums, self._centres)
        self.is_categorical = inner.is_categorical
        self.expressions, self.size_unit = inner.expressions, inner.size_unit
        self.penalty_names = [self._named(name) for name in inner.penalty_names]
        self._follow_inner()

    @property
    def unlagged(self) -> Block:
        return self.inner

    def centred(self, frame: Frame, mean_sums: Array) -> "Lagged":
        return Lagged(self.inner, frame, mean_sums, self._layer)

    def _named(self, inner: str) -> str:
        return self._labels(inner)[self._layer or 0]

    def _follow_inner(self) -> None:
        self.penalties = self.inner.penalties
        self.names = [n if self.is_smooth else self._named(n) for n in self.inner.names]

    def columns(self, frame: Frame, rows: Positions = ALL) -> Array:
        durbin = frame.durbin
        assert durbin is not None

        def lags() -> Array:
            return (
                durbin.only(self.members).lag(self.inner.columns(frame) - self._centres)
                + self._levels
            )

        return frame.remember(self, lags)[rows]

    def slope(self, frame: Frame, variable: Expression, rows: Positions = ALL) -> Array | None:
        """The derivative before the lag is taken."""
        return self.inner.slope(frame, variable, rows)

    def coefficient(self, frame: Frame, term: str) -> Array | None:
        if self.copies > 1 or self.is_smooth or term not in self.names:
            return None
        return np.tile(np.equal(self.names, term) * 1.0, (frame.n, 1))

    def levels(self) -> list[Level]:
        return self.inner.levels()

    def new_groups(self, frame: Frame, variable: Expression | None = None) -> Array | None:
        unlagged, durbin = self.inner.new_groups(frame, variable), frame.durbin
        if unlagged is None or durbin is None:
            return None
        return durbin.only(self.members).lag(dense(unlagged))

    def extrapolated(self, frame: Frame) -> list[str]:
        return self.inner.extrapolated(frame)

    def keep(self, kept: Array) -> None:
        self.inner.keep(kept)
        self._follow_inner()
