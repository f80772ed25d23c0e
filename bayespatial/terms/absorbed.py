"""fe(): a fixed effect or a slope of each group, which has no column in the design."""

from typing import NamedTuple

import numpy as np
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
from bayespatial.terms.frame import Frame, is_numeric
from bayespatial.terms.projection import Projection, indicators
from bayespatial.terms.smooth import GroupMargin


class Groups:
    """Those of a variable, or the combinations of a:b that the fitted rows have."""

    def __init__(self, expression: Expression, frame: Frame) -> None:
        self.expression = expression
        self._parts = [GroupMargin(part, frame) for part in expression.crossed]
        self._cells = self._cells_of(frame).unique().sort_values()
        levels = [
            part.basis.levels[self._cells.get_level_values(k)].rename(part.expression.label)
            for k, part in enumerate(self._parts)
        ]
        self.levels = pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else levels[0]

    def _cells_of(self, frame: Frame) -> pd.Index:
        codes = [part.inputs(frame) for part in self._parts]
        return pd.MultiIndex.from_arrays(codes) if len(codes) > 1 else pd.Index(codes[0])

    @property
    def names(self) -> list[str]:
        cells = self.levels if len(self._parts) > 1 else zip(self.levels)
        return [":".join(map(str, cell)) for cell in cells]

    def inputs(self, frame: Frame) -> Array:
        """Each row's position among the levels, or -1."""
        return frame.remember(self, lambda: self._cells.get_indexer(self._cells_of(frame)))

    def among(self, frame: Frame, rows: Array) -> list[str]:
        """The names of those rows' groups."""
        cells = zip(*(part.labels(frame)[rows] for part in self._parts))
        return list(dict.fromkeys(":".join(map(str, cell)) for cell in cells))


class Term(NamedTuple):
    """The groups' levels, or their slopes in `by`."""

    groups: Groups
    by: Expression | None = None

    @property
    def inside(self) -> str:
        return self.groups.expression.label + (f", by={self.by.label}" if self.by else "")

    def slopes(self, frame: Frame) -> Array | None:
        return frame.numbers(self.by) if self.by else None


def _terms_of(calls: list[Expression], frame: Frame) -> list[Term]:
    """A slope brings its groups' levels, without which the fit would depend on where by= is 0."""
    groups: dict[frozenset[Expression], Groups] = {}
    terms = []
    for call in calls:
        if len(call.arguments) != 1 or set(call.keywords) - {"by"}:
            raise BayespatialError(
                f"{call.label}: fe() takes one variable, and no option but by=. For several "
                "groupings write fe(a) + fe(b), and for their combinations fe(a:b)."
            )
        (variable,), by = call.arguments, call.keywords.get("by")
        if by and (len(by.crossed) > 1 or not is_numeric(frame.value(by))):
            raise BayespatialError(
                f"{call.label}: by= takes one number a row, and gives each group a slope in it. "
                f"For an effect of each combination write fe({variable.text}:{by.text})."
            )
        if (key := frozenset(variable.crossed)) not in groups:
            groups[key] = Groups(variable, frame)
        terms += [Term(groups[key]), Term(groups[key], by)]
    return list(dict.fromkeys(terms))


class Absorbed:
    """All the fe() terms of a formula. Their effects stand end to end, in the formula's order."""

    def __init__(self, calls: list[Expression], frame: Frame) -> None:
        self.terms = _terms_of(calls, frame)
        self.margins = [term.groups for term in self.terms]
        self.labels = [f"fe({term.inside})" for term in self.terms]
        self.slopes_in = [term.by for term in self.terms if term.by]
        codes = [margin.inputs(frame) for margin in self.margins]
        self.projection = Projection(codes, [term.slopes(frame) for term in self.terms])
        self.rank, self._fitted = self.projection.rank, frame
        for label, term, where in zip(self.labels, self.terms, self.projection.spans):
            if term.by and not self.projection.counts[where].any():
                raise BayespatialError(
                    f"{label} has no slope to fit: within each group {term.by.label} is constant, "
                    "or follows from the slopes before it. Remove by=."
                )

    @property
    def names(self) -> list[str]:
        pairs = zip(self.labels, self.margins)
        return [f"{label}[{name}]" for label, margin in pairs for name in margin.names]

    def columns(self, frame: Frame) -> Sparse:
        """The indicators of these rows' groups, times any by= variable."""
        return frame.remember(self, lambda: self._columns(frame))

    def _columns(self, frame: Frame) -> Sparse:
        parts = []
        for label, term in zip(self.labels, self.terms):
            codes, slopes, groups = term.groups.inputs(frame), term.slopes(frame), term.groups
            if (codes < 0).any():
                random = f", or fit re({groups.expression.text}) in its place"
                raise BayespatialError(
                    f"{label} has no effect for groups that were not fitted "
                    f"({listing(groups.among(frame, codes < 0))}). Leave those rows out"
                    f"{random * (groups.levels.nlevels == 1)}."
                )
            parts.append(indicators(codes, len(groups.levels), 1.0 if slopes is None else slopes))
        self._check_slopes(frame)
        return sp.hstack(parts, format="csr")

    def _check_slopes(self, frame: Frame) -> None:
        """A group that has no slope has an effect only at the values that it was fitted at."""
        for j, (term, where) in enumerate(zip(self.terms, self.projection.spans)):
            if term.by and (lacks := self.projection.counts[where] == 0).any():
                codes = term.groups.inputs(frame)
                fitted = [self.projection.codes[j], self._fitted.numbers(term.by)]
                given = pd.MultiIndex.from_arrays([codes, frame.numbers(term.by)])
                if (is_open := lacks[codes] & ~given.isin(pd.MultiIndex.from_arrays(fitted))).any():
                    raise BayespatialError(
                        f"{self.labels[j]} has no slope for groups with too few values of "
                        f"{term.by.label} ({listing(term.groups.among(frame, is_open))}). Leave "
                        "their new rows out."
                    )

    def groups(self, name: str | None) -> tuple[pd.Index, Array]:
        """The groups that one term has an effect for, and where those stand.

        It goes by its label, or by what stands inside that.
        """
        inside = [term.inside for term in self.terms]
        wanted = name and "".join(str(name).split())
        spellings = (
            [None, *("".join(text.split()) for text in pair)] for pair in zip(inside, self.labels)
        )
        found = [j for j, known in enumerate(spellings) if wanted in known]
        if len(found) != 1:
            raise BayespatialError(f"Name the variable of one fe(). {suggestion(name, inside)}")
        (j,) = found
        where = np.arange(self.projection.size)[self.projection.spans[j]]
        has_one = self.projection.counts[where] > 0
        return self.margins[j].levels[has_one], where[has_one]

    def warn_if_disconnected(self, consequence: str, frame: Frame | None = None) -> None:
        """Given some rows, only if the sum of their effects is not identified either."""
        if self.projection.is_connected:
            return
        if frame is not None:
            effects = np.random.default_rng(0).standard_normal((self.projection.size, 1))
            if np.abs(self.columns(frame) @ self.projection.idle(effects)).max(initial=0) < 1e-5:
                return
        warn(
            f"The groups of {listing(self.labels)} are nested, share a trend, or fall into sets "
            f"that share no row, so the data identify only sums of their effects. {consequence}",
            IdentificationWarning,
        )

    def culprits(self, column: Array) -> str:
        """The terms that absorb a column: the first that does so alone, or else all."""
        for label, codes, slopes in zip(self.labels, self.projection.codes, self.projection.slopes):
            alone = (
                Projection([codes]) if slopes is None else Projection([codes] * 2, [None, slopes])
            )
            if not alone.within(column).any():
                return label
        return " and ".join(self.labels)
