"""car(): an effect of each area that is partly like its neighbours' (BYM2; Riebler et al. 2016)."""

import numpy as np
import pandas as pd
import scipy.sparse as sp

from bayespatial.base.arrays import ALL, Array, Positions, Sparse
from bayespatial.base.errors import BayespatialError, count, listing
from bayespatial.numerics.icar import Icar
from bayespatial.terms.block import Block
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame
from bayespatial.terms.projection import indicators
from bayespatial.terms.smooth import GroupMargin


class Car(Block):
    """Its columns are those of its `field`, and then the areas' indicators.

    Where each area is one row and the model's noise can stand for them, it has no indicators.
    """

    is_sparse = True
    field: Icar

    def __init__(self, call: Expression, frame: Frame, has_noise: bool) -> None:
        if len(call.arguments) != 1 or call.keywords:
            raise BayespatialError(
                f"{call.label}: car() takes one variable, which names the areas, and no option. "
                "Their neighbours come from durbin=, or else from lag= or error=."
            )
        self.margin = GroupMargin(call.arguments[0], frame)
        self.label, self.expressions = f"car({self.margin.expression.label})", []
        areas = [str(level) for level in self.margin.basis.levels]
        self.field = field = Icar(self._links(frame))
        if field.sizes.max() == 1:
            raise BayespatialError(
                f"The weights link no two areas of {self.label}. For effects that are independent, "
                f"write re({self.margin.expression.text})."
            )
        self._basis, ends = field.basis, [*areas, "0"]
        self.names = [f"{ends[i]} - {ends[j]}" for i, j in zip(field.nodes, field.parents)]
        if not (has_noise and len(areas) == frame.n):
            self._basis = sp.hstack([field.basis, sp.eye_array(len(areas))], "csr")
            self.names += areas
        self.is_row_noise = not has_noise and len(areas) == frame.n
        self.penalties, self.penalty_names = np.ones((1, len(self.names))), [self.label]

    def _links(self, frame: Frame) -> Sparse:
        """Two areas are neighbours if any of their rows are."""
        if frame.durbin is None:
            raise BayespatialError(
                f"{self.label} needs weights, to say which areas are neighbours. Pass them as "
                "durbin=, which adds no lag to the model."
            )
        if frame.durbin.size > 1:
            raise BayespatialError(f"{self.label} needs fixed weights. Pass them as durbin=.")
        members = indicators(self.margin.inputs(frame), len(self.margin.basis.levels))
        return members.T @ abs(frame.durbin.sparse(np.ones(1))) @ members

    def groups(self, frame: Frame) -> pd.Series:
        return self.margin.labels(frame)

    def columns(self, frame: Frame, rows: Positions = ALL) -> Sparse:
        if (codes := self.margin.inputs(frame)).min(initial=0) < 0:
            raise BayespatialError(
                f"{self.label} has no effect for areas that were not fitted "
                f"({listing(self.margin.unknown(frame))}). Leave those rows out."
            )
        return self._basis[codes[rows]]

    def slope(self, frame: Frame, variable: Expression, rows: Positions = ALL) -> Array | None:
        return None

    def facts(self) -> dict[str, str]:
        sizes, linked = self.field.sizes, int((self.field.sizes > 1).sum())
        text = f"{count(int(sizes.sum()), 'area')} in {count(linked, 'component')}"
        if linked < len(sizes):
            text += f" and {count(len(sizes) - linked, 'island')}"
        if self.size == self.field.size:
            text += "; wholly spatial, since the noise is its independent part"
        return {self.label: text}
