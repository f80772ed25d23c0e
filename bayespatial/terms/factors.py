"""factors(): common shocks to which each unit has its own exposure.

Their product is linearised at its estimate. Each unit has a slope on each estimated shock, and each
period has one on each estimated exposure, so the uncertainty of both is absorbed (Bai 2009).
"""

import ast
from dataclasses import replace
from typing import Any, NoReturn, TypedDict

import numpy as np
import pandas as pd
import scipy.sparse as sp

from bayespatial.base.arrays import Array, Sparse
from bayespatial.base.errors import BayespatialError, listing
from bayespatial.tables.ids import positions
from bayespatial.terms.absorbed import Absorbed
from bayespatial.terms.expression import Expression
from bayespatial.terms.formula import Formula
from bayespatial.terms.frame import Frame
from bayespatial.terms.projection import Projection, indicators


class Factors(TypedDict):
    """One column a factor, of which there may be none."""

    exposures: pd.DataFrame  # by unit
    shocks: pd.DataFrame  # by period


def with_factors(formula: Formula) -> Formula:
    """Its factors() term apart from those that have coefficients."""
    calls = [term[0] for term in formula.terms if len(term) == 1 and term[0].function == "factors"]
    if len(calls) > 1:
        raise BayespatialError(f"Keep one of {listing(call.label for call in calls)}.")
    if not calls:
        return formula
    number_asked(calls[0])
    return replace(formula, terms=[t for t in formula.terms if t != (calls[0],)], common=calls[0])


def number_asked(call: Expression) -> int | None:
    """None leaves it to the residuals."""
    if not (call.arguments or call.keywords):
        return None
    node = call.arguments[0].node if len(call.arguments) == 1 and not call.keywords else None
    if isinstance(node, ast.Constant) and type(node.value) is int and node.value > 0:
        return node.value
    raise BayespatialError(
        f"{call.label}: factors() takes a whole number above 0, as in factors(2), or nothing, for "
        "as many as the residuals show."
    )


class AbsorbedFactors(Absorbed):
    """The fe() terms, then the units' slopes on the shocks and the periods' on the exposures."""

    def __init__(self, calls: list[Expression], frame: Frame, factors: Factors) -> None:
        super().__init__(calls, frame)
        self._effects = Absorbed(calls, frame)
        self._tables = [factors["exposures"], factors["shocks"]]
        self.labels = [*self.labels, f"factors({factors['shocks'].shape[1]})"]
        codes, slopes = self._slopes(frame)
        effects = self._effects.projection
        self.projection = Projection([*effects.codes, *codes], [*effects.slopes, *slopes])
        self.rank = self.projection.rank

    def _slopes(self, frame: Frame) -> tuple[list[Array], list[Array]]:
        places = []
        for level, table in enumerate(self._tables):
            labels = frame.data.index.get_level_values(level)
            places.append(positions(labels, table.index))
            if len(new := labels[places[-1] < 0].unique()):
                raise BayespatialError(
                    f"factors() knows the shocks and exposures of the fitted periods and units "
                    f"only, and not of {listing(new)}. Leave those rows out."
                )
        exposures, shocks = (t.to_numpy()[where] for t, where in zip(self._tables, places))
        return [p for p in places for _ in shocks.T], list(np.c_[shocks, exposures].T)

    @property
    def _slope_groups(self) -> list[tuple[str, pd.Index]]:
        kinds = zip(("exposure", "shock"), self._tables)
        return [(f"{kind} {j + 1}", t.index) for kind, t in kinds for j in range(t.shape[1])]

    @property
    def names(self) -> list[str]:
        added = [f"{name}[{level}]" for name, levels in self._slope_groups for level in levels]
        return [*self._effects.names, *added]

    def columns(self, frame: Frame) -> Sparse:
        def every() -> Sparse:
            (codes, slopes), sizes = self._slopes(frame), [len(g) for _, g in self._slope_groups]
            added = map(indicators, codes, sizes, slopes)
            return sp.hstack([self._effects.columns(frame), *added], format="csr")

        return frame.remember(self, every)

    def groups(self, name: str | None) -> NoReturn:
        raise BayespatialError(
            "Beside factors() the fixed effects are not identified: a constant that is added to a "
            "shock or to an exposure moves them all."
        )

    def warn_if_disconnected(self, *arguments: Any, **keywords: Any) -> None:
        self._effects.warn_if_disconnected(*arguments, **keywords)

    def culprits(self, column: Array) -> str:
        is_left = self._effects.projection.within(column).any()
        return self.labels[-1] if is_left else self._effects.culprits(column)
