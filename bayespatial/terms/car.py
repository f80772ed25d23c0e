"""car(): an effect of each area that is partly like its neighbours' (BYM2; Riebler et al. 2016)."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy.sparse as sp

from bayespatial.base.arrays import ALL, Array, Positions, Sparse
from bayespatial.base.errors import BayespatialError, count, listing
from bayespatial.numerics.icar import Icar
from bayespatial.tables.ids import positions
from bayespatial.terms.bases import sorted_levels
from bayespatial.terms.block import Block
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame
from bayespatial.terms.projection import indicators
from bayespatial.terms.smooth import GroupMargin


class Areas(NamedTuple):
    ids: pd.Index
    links: Sparse


class Car(Block):
    """Its columns are those of its `field`, and then the areas' indicators.

    Where each area is one row and the model's noise can stand for them, it has no indicators.
    """

    is_sparse = True
    field: Icar

    def __init__(
        self, call: Expression, frame: Frame, has_noise: bool, given: Areas | None
    ) -> None:
        """Unless they are `given`, the areas are those of the rows."""
        if len(call.arguments) != 1 or call.keywords:
            raise BayespatialError(
                f"{call.label}: car() takes one variable, which names the areas, and no option. "
                "Their neighbours come from durbin=, or else from lag= or error=."
            )
        self.margin = GroupMargin(call.arguments[0], frame)
        self.label, self.expressions = f"car({self.margin.expression.label})", []
        self._areas = sorted_levels(pd.Series(given.ids)) if given else self.margin.basis.levels
        order = positions(self._areas, given.ids) if given else ALL
        self.field = field = Icar(given.links[order][:, order] if given else self._links(frame))
        areas, is_by_row = list(map(str, self._areas)), len(self.margin.basis.levels) == frame.n
        if field.sizes.max() == 1:
            raise BayespatialError(
                f"The weights link no two areas of {self.label}. For effects that are independent, "
                f"write re({self.margin.expression.text})."
            )
        self._basis, ends = field.basis, [*areas, "0"]
        self.names = [f"{ends[i]} - {ends[j]}" for i, j in zip(field.nodes, field.parents)]
        if not (has_noise and is_by_row):
            self._basis = sp.hstack([field.basis, sp.eye_array(len(areas))], "csr")
            self.names += areas
        self.is_row_noise = is_by_row and not has_noise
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
        members = indicators(self._codes(frame), len(self._areas))
        return members.T @ abs(frame.durbin.sparse(np.ones(1))) @ members

    def groups(self, frame: Frame) -> pd.Series:
        return self.margin.labels(frame)

    def _codes(self, frame: Frame) -> Array:
        found, labels = pd.factorize(self.groups(frame))
        codes = positions(pd.Index(labels), self._areas)
        if (codes < 0).any():
            raise BayespatialError(
                f"{self.label} has no effect for areas that the fit did not know "
                f"({listing(labels[codes < 0])}). Fit the model with them among its weights and "
                'its rows, with an empty outcome and missing="drop".'
            )
        return codes[found]

    def columns(self, frame: Frame, rows: Positions = ALL) -> Sparse:
        return self._basis[frame.remember((self, "codes"), lambda: self._codes(frame))[rows]]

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
