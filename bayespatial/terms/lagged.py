"""Durbin terms: W(x) and W(s(x))."""

import numpy as np

from bayespatial.base.arrays import ALL, Array, Positions, dense
from bayespatial.base.errors import BayespatialError
from bayespatial.terms.block import Block, Level
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame


class Lagged(Block):
    """The columns of another block, multiplied by each Durbin matrix in turn.

    Given the matrices' `mean_sums`, a column's mean has that lag in every row.
    """

    lagged = True

    def __init__(self, inner: Block, frame: Frame, mean_sums: Array | None = None) -> None:
        self.inner, self.label = inner, f"W({inner.label})"
        if frame.durbin is None:
            raise BayespatialError(
                f"{self.label} needs weights. Pass durbin=, lag= or error= to the model."
            )
        self.copies = frame.durbin.size
        self._centres, self._levels = np.zeros((2, 1))
        self.is_centred = frame.durbin.centred or mean_sums is not None
        if self.is_centred and inner.expressions and not inner.is_smooth:
            self._centres = inner.columns(frame).mean(axis=0)
            self._levels = self._levels if mean_sums is None else np.kron(mean_sums, self._centres)
        self.is_categorical = inner.is_categorical
        self.expressions, self.size_unit = inner.expressions, inner.size_unit
        self.penalty_names = [f"W({name})" for name in inner.penalty_names]
        self._follow_inner()

    @property
    def unlagged(self) -> Block:
        return self.inner

    def _follow_inner(self) -> None:
        self.penalties = self.inner.penalties
        self.names = [n if self.is_smooth else f"W({n})" for n in self.inner.names]

    def columns(self, frame: Frame, rows: Positions = ALL) -> Array:
        durbin = frame.durbin
        assert durbin is not None

        def lags() -> Array:
            return durbin.lag(self.inner.columns(frame) - self._centres) + self._levels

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
        return None if unlagged is None or durbin is None else durbin.lag(dense(unlagged))

    def extrapolated(self, frame: Frame) -> list[str]:
        return self.inner.extrapolated(frame)

    def keep(self, kept: Array) -> None:
        self.inner.keep(kept)
        self._follow_inner()
