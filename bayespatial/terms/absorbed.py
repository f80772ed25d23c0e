"""fe(): a fixed effect of each group, which has no column in the design."""

import pandas as pd
import scipy.sparse as sp

from bayespatial.base.arrays import Array, Sparse
from bayespatial.base.errors import (
    BayespatialError,
    IdentificationWarning,
    listing,
    suggestion,
    warn,
)
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame
from bayespatial.terms.projection import Projection, indicators
from bayespatial.terms.smooth import GroupMargin


class Absorbed:
    """All the fe() terms of a formula. Their effects stand end to end, in the formula's order."""

    def __init__(self, calls: list[Expression], frame: Frame) -> None:
        for call in calls:
            if len(call.arguments) != 1 or call.keywords:
                raise BayespatialError(
                    f"{call.label}: fe() takes one variable, and no option. For several groupings "
                    "write fe(a) + fe(b); for their combinations, make those a column of the data."
                )
        self.margins = [GroupMargin(call.arguments[0], frame) for call in calls]
        self.labels = [f"fe({margin.expression.label})" for margin in self.margins]
        self.projection = Projection([margin.inputs(frame) for margin in self.margins])
        self.rank = self.projection.rank

    @property
    def names(self) -> list[str]:
        pairs = zip(self.labels, self.margins)
        return [f"{label}[{level}]" for label, margin in pairs for level in margin.basis.levels]

    def columns(self, frame: Frame) -> Sparse:
        """The indicators of these rows' groups."""
        return frame.remember(self, lambda: self._indicators(frame))

    def _indicators(self, frame: Frame) -> Sparse:
        parts = []
        for label, margin in zip(self.labels, self.margins):
            if len(new := margin.unknown(frame)):
                raise BayespatialError(
                    f"{label} has no effect for groups that were not fitted ({listing(new)}). "
                    f"Leave those rows out, or fit re({margin.expression.text}) in its place."
                )
            parts.append(indicators(margin.inputs(frame), len(margin.basis.levels)))
        return sp.hstack(parts, format="csr")

    def groups(self, name: str | None) -> tuple[pd.Index, slice]:
        """The groups of one term, by its variable or its label, and where their effects stand."""
        variables = [margin.expression.label for margin in self.margins]
        found = [j for j, pair in enumerate(zip(variables, self.labels)) if name in (None, *pair)]
        if len(found) != 1:
            raise BayespatialError(f"Name the variable of one fe(). {suggestion(name, variables)}")
        (j,) = found
        return self.margins[j].basis.levels.rename(variables[j]), self.projection.spans[j]

    def warn_if_disconnected(self, consequence: str) -> None:
        if not self.projection.is_connected:
            warn(
                f"The groups of {listing(self.labels)} are nested, or fall into sets that share no "
                f"row, so the data identify only sums of their effects. {consequence}",
                IdentificationWarning,
            )

    def culprits(self, column: Array) -> str:
        """The terms that absorb a column: the first that does so alone, or else all."""
        for label, codes in zip(self.labels, self.projection.codes):
            if not Projection([codes]).within(column).any():
                return label
        return " and ".join(self.labels)
