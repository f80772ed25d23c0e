"""What every term offers to the code that fits it."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TypeAlias

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame

Positions: TypeAlias = slice | Array  # of rows
ALL = slice(None)


def row_product(matrices: Sequence[Array]) -> Array:
    """The Kronecker product of the matrices' rows; the last matrix varies fastest."""
    return reduce(lambda a, b: (a[:, :, None] * b[:, None, :]).reshape(len(a), -1), matrices)


def product_slope(values: Sequence[Array], slopes: Sequence[Array | None]) -> Array | None:
    """The product rule for row_product."""
    known = [(i, slope) for i, slope in enumerate(slopes) if slope is not None]
    parts = [row_product([*values[:i], slope, *values[i + 1 :]]) for i, slope in known]
    return reduce(np.add, parts) if parts else None


@dataclass(frozen=True)
class Level:
    """A categorical variable moved from its reference level to another."""

    label: str
    expression: Expression
    value: Hashable
    reference: Hashable


class Block:
    """The columns of one term. Its coefficients have prior precision sum_j penalties[j] / tau_j^2.

    A column on which every penalty is 0 is a fixed effect.
    """

    label: str
    names: list[str]
    penalties: Array  # one row for each smoothing parameter
    penalty_names: list[str]
    size_unit: float = 1.0  # tau, times this, is in the units of the response
    expressions: list[Expression]  # those whose change has an impact
    copies: int = 1  # a lagged block holds its columns once for each Durbin matrix
    lagged: bool = False

    @property
    def size(self) -> int:
        return len(self.names) * self.copies

    @property
    def is_smooth(self) -> bool:
        return len(self.penalties) > 0

    @property
    def unlagged(self) -> "Block":
        return self

    @property
    def inner_lags(self) -> list[Expression]:
        """The W(...) expressions inside its own arguments."""
        found = (e for top in self.expressions for e in top.walk() if e.function == "W")
        return list(dict.fromkeys(found))

    def columns(self, frame: Frame, rows: Positions = ALL) -> Array:
        raise NotImplementedError

    def slope(self, frame: Frame, variable: Expression, rows: Positions = ALL) -> Array | None:
        """The derivative of the columns, or None where they do not hold the variable."""
        raise NotImplementedError

    def coefficient(self, frame: Frame, term: str) -> Array | None:
        """The columns that give this block's part of a linear term's coefficient at each row."""
        return None

    def levels(self) -> list[Level]:
        return []

    def extrapolated(self, frame: Frame) -> list[str]:
        """A sentence for each way in which these rows lie beyond the fitted ones."""
        return []

    def keep(self, kept: Array) -> None:
        """Give up fixed-effect columns that other terms already hold."""
        raise NotImplementedError
