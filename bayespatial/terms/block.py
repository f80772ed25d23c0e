"""What every term offers to the code that fits it."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
import pandas as pd

from bayespatial.base import limits
from bayespatial.base.arrays import ALL, Array, Matrix, Positions, blocks, dense
from bayespatial.base.errors import BayespatialError
from bayespatial.numerics.icar import Icar
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame


def row_product(matrices: Sequence[Array]) -> Array:
    """The Kronecker product of the matrices' rows; the last matrix varies fastest."""
    columns = (matrix.T for matrix in matrices)
    return reduce(lambda a, b: (a[:, None] * b).reshape(len(a) * len(b), -1), columns).T


def product_slope(values: Sequence[Array], slopes: Sequence[Array | None]) -> Array | None:
    """The product rule for row_product."""
    known = [(i, slope) for i, slope in enumerate(slopes) if slope is not None]
    parts = [row_product([*values[:i], slope, *values[i + 1 :]]) for i, slope in known]
    return reduce(np.add, parts) if parts else None


def check_coefficients(sizes: Mapping[str, int], n: int) -> None:
    """Refuse terms that have too many between them. `sizes` are by label."""
    if (size := sum(sizes.values())) > limits.COEFFICIENTS:
        largest = max(sizes, key=sizes.__getitem__)
        raise BayespatialError(
            f"The model has at least {size:,} coefficients, which would need "
            f"{limits.memory(size * (n + size))} of memory. {largest} has {sizes[largest]:,} of "
            f"them. The limit is {limits.COEFFICIENTS:,}: use smaller bases or fewer groups."
        )


@dataclass(frozen=True)
class Level:
    """A categorical variable moved from its reference level to another."""

    label: str
    expression: Expression
    value: Hashable
    reference: Hashable

    @property
    def column(self) -> str | None:
        """The column that it is a level of, if it is not of a computed category."""
        outer = self.expression
        return (outer.arguments[0] if outer.function == "C" else outer).column

    def shifted(self, steps: int) -> "Level":
        return replace(self, expression=self.expression.shifted(steps))

    def is_in(self, expressions: Sequence[Expression]) -> bool:
        return any(e == self.expression or self.column in e.columns for e in expressions)

    def frames(self, frame: Frame) -> list[Frame]:
        """With every row at this level, and at the reference."""
        index = frame.data.index
        ends = [pd.Series([end] * frame.n, index) for end in (self.value, self.reference)]
        if self.column is None:
            return [frame.replacing({self.expression: end.astype(object)}) for end in ends]
        return [frame.with_column(self.column, end) for end in ends]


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
    members = slice(None)  # of the Durbin matrices, those that it is lagged by
    lagged: bool = False
    is_sparse: bool = False  # whether its columns and slopes come as sparse matrices
    is_row_noise: bool = False  # whether it gives each row independent noise, as sigma would
    field: Icar | None = None  # the prior of its first columns, if they are not independent
    is_added: bool = False  # whether it is a control that the formula does not have
    is_categorical: bool = False  # whether its columns hold the dummies of a category
    typical: Array | float = 1.0  # how its copies add up to one column that stands for them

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

    def holds_product(self, product: Expression) -> bool:
        """Whether its columns are multiples of that product of several of its factors."""
        return False

    def coefficient(self, frame: Frame, term: str) -> Array | None:
        """The columns that give this block's part of a linear term's coefficient at each row."""
        return None

    def levels(self) -> list[Level]:
        return []

    def parts(self) -> dict[str, Expression]:
        """By label, variables within its own whose impacts are given on request."""
        return {}

    def averages(self) -> Array:
        """Rows of weights on its coefficients, if results report those means in their place."""
        return np.zeros((0, len(self.names)))

    def new_groups(self, frame: Frame, variable: Expression | None = None) -> Matrix | None:
        """A column, or its slope in a variable, for each group of re() that was not fitted."""
        return None

    def extrapolated(self, frame: Frame) -> list[str]:
        """A sentence for each way in which these rows lie beyond the fitted ones."""
        return []

    def facts(self) -> dict[str, str]:
        """What a model's description says of it."""
        return {}

    def keep(self, kept: Array) -> None:
        """Give up fixed-effect columns that other terms already hold."""
        raise NotImplementedError


class Unpenalised(Block):
    """Those columns of another block that no penalty reaches, as a dense matrix."""

    def __init__(self, whole: Block) -> None:
        self._whole, self._which = whole, np.flatnonzero(~whole.penalties.any(axis=0))
        self.names = [whole.names[j] for j in self._which]
        self.is_categorical = whole.is_categorical
        self.penalties, self.penalty_names = np.zeros((0, len(self.names))), []

    def columns(self, frame: Frame, rows: Positions = ALL) -> Array:
        if not self.size:
            return np.empty((frame.n, 0))[rows]
        return dense(self._whole.columns(frame, rows)[:, self._which])


def typical_function(block: Block, frame: Frame) -> Array:
    """One fixed draw from the prior of a smooth's penalised part, at each row."""
    penalty = np.tile(block.penalties.sum(axis=0), block.copies)
    shocks = np.tile(np.random.default_rng(0).standard_normal(len(block.names)), block.copies)
    b = np.where(penalty > 0, shocks / np.sqrt(penalty + (penalty == 0)), 0.0)
    width = 1 if block.is_sparse else block.size
    return np.concatenate([block.columns(frame, rows) @ b for rows in blocks(frame.n, width)])
