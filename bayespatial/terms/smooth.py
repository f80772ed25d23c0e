"""s(), te() and re(): a product of bases, perhaps times a variable, as a random effect."""

import ast
from collections import Counter
from dataclasses import dataclass
from functools import reduce
from math import prod
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import scipy.sparse as sp

from bayespatial.base import limits
from bayespatial.base.arrays import ALL, Array, Positions, Sparse, as_slice, blocks
from bayespatial.base.checks import check_choice, check_count, check_positive
from bayespatial.base.errors import BayespatialError, count, listing, warn
from bayespatial.base.parallel import threaded
from bayespatial.terms.bases import BASES, Basis, Cyclic, Indicators, Laguerre, PSpline
from bayespatial.terms.block import Block, Level, check_coefficients, product_slope, row_product
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame, is_numeric
from bayespatial.terms.linear import Linear, factor, refuse_numbers_as_text
from bayespatial.terms.projection import indicators

SPARSE_GROUPS = 100  # up to here dense columns are as fast
SIZES = "basis sizes"  # among what a frame has learned
Sizes: TypeAlias = dict[str, list[int]]  # each margin's k, by the name of a basis that grew


def _basis_name(function: str | None, variables: list[Expression]) -> str:
    """Smooths of the same variables share it, whatever they multiply."""
    return f"{function}({', '.join(e.label for e in variables)})"


def described_size(sizes: list[int]) -> str:
    """As a formula would give it."""
    return f"k={sizes[0] if len(set(sizes)) == 1 else tuple(sizes)}"


@dataclass
class By:
    """One column of a linear term, less `centre`, that multiplies a smooth."""

    term: Linear
    column: int
    centre: float = 0.0

    @property
    def name(self) -> str:
        return self.term.names[self.column]

    def values(self, frame: Frame, rows: Positions = ALL) -> Array:
        return self.term.columns(frame, rows)[:, [self.column]] - self.centre

    def slope(self, frame: Frame, variable: Expression, rows: Positions) -> Array | None:
        slope = self.term.slope(frame, variable, rows)
        return None if slope is None else slope[:, [self.column]]


class Margin:
    """A basis of one expression, which has so many `distinct` values."""

    first_size: int | None = None  # before it grew, if it may grow

    def __init__(self, expression: Expression, basis: Basis, frame: Frame, distinct: int) -> None:
        self.expression, self.basis, self.distinct = expression, basis, distinct
        self._range = np.min(self.inputs(frame)), np.max(self.inputs(frame))

    def inputs(self, frame: Frame) -> Array:
        return frame.numbers(self.expression)

    def slope(self, frame: Frame, variable: Expression, rows: Positions) -> Array | None:
        key = (self.expression, variable)
        inner = frame.remember(key, lambda: frame.slope(self.expression, variable))
        if inner is None:
            return None
        return self.basis.slopes(self.inputs(frame)[rows]) * inner[rows, None]

    def extrapolated(self, frame: Frame) -> list[str]:
        (low, high), x = self._range, self.inputs(frame)
        beyond = int((np.abs(x - (low + high) / 2) > (high - low) * (0.5 + 1e-9)).sum())
        sentence = (
            f"{self.expression.label} lies beyond the fitted range, {low:.6g} to {high:.6g}, at "
            f"{count(beyond, 'point')}; there its smooth continues linearly."
        )
        return [sentence] if beyond and not isinstance(self.basis, Cyclic) else []


class GroupMargin(Margin):
    basis: Indicators

    def __init__(self, expression: Expression, frame: Frame) -> None:
        self.expression = expression
        self._groups = Expression.parse(f"C({expression.text})")
        self.basis = Indicators(frame.value(self._groups))

    def inputs(self, frame: Frame) -> Array:
        levels, groups = self.basis.levels.astype(object), frame.value(self._groups)
        return frame.remember(self, lambda: levels.get_indexer(np.asarray(groups, dtype=object)))

    def slope(self, frame: Frame, variable: Expression, rows: Positions) -> Array | None:
        return None

    def unknown(self, frame: Frame) -> Array:
        """The groups of these rows that were not fitted."""
        return self.labels(frame)[self.inputs(frame) < 0].unique()

    def labels(self, frame: Frame) -> pd.Series:
        return frame.value(self._groups)

    def extrapolated(self, frame: Frame) -> list[str]:
        new = self.unknown(frame)
        sentence = (
            f"{self.expression.label} has groups that were not fitted ({listing(new)}). Their "
            "effects have the mean 0, and the spread that the fitted groups show."
        )
        return [sentence] if len(new) else []


class Smooth(Block):
    """Columns are products of the margins' columns, so every penalty stays diagonal."""

    def __init__(self, function: str, margins: list[Margin], by: By | None, frame: Frame) -> None:
        self.function, self.margins, self.by = function, margins, by
        self.moderators = [margin.expression for margin in margins]
        self.varies_intercept = False
        inside = [e.label for e in self.moderators] + ([f"by={by.name}"] if by else [])
        self.label = f"{function}({', '.join(inside)})"
        self.expressions = [] if function == "re" else list(self.moderators)
        self.expressions += by.term.expressions if by else []
        self.penalty_names = [
            self.label if len(margins) == 1 else f"{self.label}: {e.label}" for e in self.moderators
        ]
        self.basis_name = _basis_name(function, self.moderators)
        self.sizes = [len(margin.basis.penalty) for margin in margins]
        self.is_open = all(margin.first_size for margin in margins)
        grids = np.meshgrid(*(margin.basis.penalty for margin in margins), indexing="ij")
        self._raw_penalties = np.array([grid.ravel() for grid in grids])
        self._kept = np.arange(grids[0].size)
        self._centres = np.zeros(grids[0].size)
        self._learn_moments(frame)
        self.keep(self._kept > 0 if by is None else self._kept >= 0)

    def _learn_moments(self, frame: Frame) -> None:
        """Means and variances of the raw columns, over the rows that the smooth acts on."""
        weights = np.ones(frame.n)
        if self.by is not None:
            values = self.by.values(frame)[:, 0]
            if np.isin(values, (0, 1)).all() and values.any():
                weights = values
            else:
                self.size_unit = float(np.sqrt(np.mean(values**2))) or 1.0
        if self.function == "re":
            return

        def of_some(rows: slice) -> Array:
            raw = row_product(self._bases(frame, rows))
            return np.array([weights[rows] @ raw, weights[rows] @ raw**2])

        sums = np.sum(list(threaded(of_some, blocks(frame.n, len(self._kept), 2**19))), axis=0)
        self._means, squares = sums / weights.sum()
        # tau is then the typical size of the penalised part of the function.
        total = self._raw_penalties.sum(axis=0)
        variance = ((squares - self._means**2)[total > 0] / total[total > 0]).sum()
        if not variance > 1e-12:
            raise BayespatialError(f"{self.label} has too few values to fit. Remove it.")
        self._raw_penalties = self._raw_penalties * variance

    def keep(self, kept: Array) -> None:
        self._kept = self._kept[kept]
        if self._kept[0] != 0 and self.function != "re":
            self._centres = self._means
        self.penalties = self._raw_penalties[:, self._kept]
        self.names = [str(j) for j in self._numbers()[self._kept]]
        if self.function == "re":
            levels = ["(level)", *self.margins[0].basis.levels]  # type: ignore[attr-defined]
            self.names = [str(levels[j]) for j in self._kept]

    def _numbers(self) -> Array:
        """Of the raw columns. Growth leaves the first ones theirs, by which priors name them."""
        is_new = np.ones(self.sizes, dtype=bool)
        is_new[tuple(slice(margin.first_size) for margin in self.margins)] = False
        return np.argsort(np.argsort(is_new.ravel(), kind="stable"))

    def larger_bases(self, sizes: list[int]) -> list[PSpline]:
        """Of an open smooth's margins."""
        bases = [margin.basis for margin in self.margins if isinstance(margin.basis, PSpline)]
        return [basis.resized(k) for basis, k in zip(bases, sizes, strict=True)]

    def _bases(self, frame: Frame, rows: Positions) -> list[Array]:
        return [margin.basis.values(margin.inputs(frame)[rows]) for margin in self.margins]

    def function_columns(self, frame: Frame, rows: Positions = ALL) -> Array:
        """The smooth itself, before it multiplies its `by` variable."""
        return (row_product(self._bases(frame, rows)) - self._centres)[:, as_slice(self._kept)]

    def function_slope(
        self, frame: Frame, variable: Expression, rows: Positions = ALL
    ) -> Array | None:
        slopes = [margin.slope(frame, variable, rows) for margin in self.margins]
        if all(slope is None for slope in slopes):
            return None
        bases = self._bases(frame, rows) if len(slopes) > 1 else []
        return product_slope(bases, slopes)[:, as_slice(self._kept)]  # type: ignore[index]

    def columns(self, frame: Frame, rows: Positions = ALL) -> Array:
        columns = self.function_columns(frame, rows)
        return columns if self.by is None else columns * self.by.values(frame, rows)

    def slope(self, frame: Frame, variable: Expression, rows: Positions = ALL) -> Array | None:
        function_slope = self.function_slope(frame, variable, rows)
        if self.by is None:
            return function_slope
        by_slope = self.by.slope(frame, variable, rows)
        values = [self.function_columns(frame, rows), self.by.values(frame, rows)]
        return product_slope(values, [function_slope, by_slope])

    def coefficient(self, frame: Frame, term: str) -> Array | None:
        if self.by is not None and term == self.by.name:
            return self.function_columns(frame)
        if term != "Intercept":
            return None
        if self.by is None:
            return self.function_columns(frame) if self.varies_intercept else None
        return -self.by.centre * self.function_columns(frame) if self.by.centre else None

    def levels(self) -> list[Level]:
        return self.by.term.levels() if self.by else []

    def groups(self, frame: Frame) -> pd.Series:
        """Of an re() term, by row."""
        assert isinstance(self.margins[0], GroupMargin)
        return self.margins[0].labels(frame)

    def new_groups(self, frame: Frame, variable: Expression | None = None) -> Sparse | None:
        margin = self.margins[0]
        if not isinstance(margin, GroupMargin) or not (is_new := margin.inputs(frame) < 0).any():
            return None
        codes, by = np.full(frame.n, -1), self.by
        codes[is_new] = pd.factorize(margin.labels(frame)[is_new], sort=True)[0]
        values = by.values(frame) if by else np.ones((frame.n, 1))
        if variable is not None:
            slope = by.slope(frame, variable, ALL) if by else None
            values = 0 * values if slope is None else slope
        return indicators(codes, codes.max() + 1, values[:, 0])

    def extrapolated(self, frame: Frame) -> list[str]:
        return [sentence for margin in self.margins for sentence in margin.extrapolated(frame)]


class SparseEffect(Smooth):
    """re() with so many groups that its columns are held as sparse matrices."""

    is_sparse = True

    def function_columns(self, frame: Frame, rows: Positions = ALL) -> Sparse:
        codes = self.margins[0].inputs(frame)[rows]
        level = sp.csr_array(np.ones((len(codes), int(self._kept[0] == 0))))
        return sp.hstack([level, indicators(codes, len(self.margins[0].basis.penalty) - 1)], "csr")

    def columns(self, frame: Frame, rows: Positions = ALL) -> Sparse:
        return sp.csr_array(super().columns(frame, rows))

    def slope(self, frame: Frame, variable: Expression, rows: Positions = ALL) -> Sparse | None:
        slope = self.by.slope(frame, variable, rows) if self.by else None
        return None if slope is None else sp.csr_array(self.function_columns(frame, rows) * slope)


class Plan(NamedTuple):
    """A smooth before it is built, which takes a pass over the data."""

    call: Expression
    bases: list[Margin]
    by: By | None


def smooth_blocks(plans: list[Plan], frame: Frame, sparse: bool) -> list[Smooth]:
    """They are counted before any is built."""
    sizes, dense = [], Counter[str]()
    for call, bases, by in plans:
        sizes.append(prod(len(margin.basis.penalty) for margin in bases) - (by is None))
        groups = len(bases[0].basis.penalty) - 1 if call.function == "re" else 0
        if groups <= (SPARSE_GROUPS if sparse else limits.BASIS_FUNCTIONS):
            dense[call.label] += sizes[-1]
    check_coefficients(dense, frame.n)
    limits.check_dense(
        len(plans) * sum(sizes),
        f"The penalties of {listing(dict.fromkeys(plan.call.label for plan in plans))}",
        "Use fewer levels in by=.",
    )
    return [_smooth_block(*plan, frame, sparse) for plan in plans]


def _smooth_block(
    call: Expression, bases: list[Margin], by: By | None, frame: Frame, sparse: bool
) -> Smooth:
    """`sparse` says whether what fits the design can take a sparse block."""
    sizes = [len(margin.basis.penalty) - 1 for margin in bases]
    if call.function == "re" and sparse and sizes[0] > SPARSE_GROUPS:
        return SparseEffect("re", bases, by, frame)
    if call.function == "re" and sizes[0] > limits.BASIS_FUNCTIONS:
        raise BayespatialError(
            f"{call.label} has {sizes[0]:,} groups. A Model's formula takes any number, but W(), "
            f"noise=, a first stage and a System take {limits.BASIS_FUNCTIONS:,}. Use fewer groups "
            "or, with instruments, fe()."
        )
    return Smooth(str(call.function), bases, by, frame)


def margins(call: Expression, frame: Frame) -> list[Margin]:
    """The margins of one s(), te() or re() call."""
    name, arguments = call.function, call.arguments
    allowed = {"by"} if name == "re" else {"by", "k", "basis", "period"}
    if unknown := set(call.keywords) - allowed:
        raise BayespatialError(
            f"{call.label} has no option {listing(unknown)}. It takes {listing(sorted(allowed))}."
        )
    if (len(arguments) < 2) if name == "te" else (len(arguments) != 1):
        raise BayespatialError(
            f"{call.label}: s() and re() take one variable, and te() takes two or more. "
            "Options go by name, as in s(x, k=8)."
        )
    if name == "re":
        groups = GroupMargin(arguments[0], frame)
        if len(groups.basis.levels) < 2:
            raise BayespatialError(f"{call.label} has a single group. Remove it.")
        return [groups]
    basis: Any = call.keywords["basis"].constant() if "basis" in call.keywords else "pspline"
    check_choice("basis", basis, BASES)
    given: Any = call.keywords["k"].constant() if "k" in call.keywords else None
    sizes = list(given) if isinstance(given, tuple | list) else [given] * len(arguments)
    if len(sizes) != len(arguments):
        raise BayespatialError(f"{call.label} needs one k, or one for each variable.")
    usual = [8 if name == "te" else 10] * len(arguments)
    if len(arguments) > 2:  # a panel's periods may be few
        usual = [int(np.clip(len(np.unique(frame.numbers(e))), 4, 8)) for e in arguments]
    sizes = [default if k is None else k for k, default in zip(sizes, usual)]
    for k in sizes:
        check_count(f"In {call.label}, k", k, BASES[basis].smallest)
    _check_size(sizes, call, frame.n)
    out = [_margin(call, e, BASES[basis], k, frame) for e, k in zip(arguments, sizes)]
    grown = frame.learned.get(SIZES, {}).get(_basis_name(name, arguments), sizes)
    for margin, first, k in zip(out, sizes, grown):
        if given is None and isinstance(margin.basis, PSpline):
            margin.first_size = first
            margin.basis = margin.basis.resized(k) if k > first else margin.basis
    return out


def _margin(
    call: Expression, expression: Expression, basis: type[PSpline | Laguerre], k: int, frame: Frame
) -> Margin:
    x = frame.numbers(expression)
    distinct = len(np.unique(x))
    if distinct < max(k, 4):
        smaller = f"Pass k={distinct} or less, or enter" if distinct >= 4 else "Enter"
        raise BayespatialError(
            f"{call.label} has {k} basis functions, but {expression.label} has only "
            f"{count(distinct, 'distinct value')}. {smaller} it linearly or as "
            f"C({expression.text})."
        )
    if basis is not Cyclic:
        if "period" in call.keywords:
            raise BayespatialError(f'In {call.label}, period= goes with basis="cyclic".')
        return Margin(expression, basis(x, k), frame, distinct)
    period: Any = call.keywords["period"].constant() if "period" in call.keywords else None
    if period is None:
        warn(
            f"{call.label} takes {x.min():g} and {x.max():g} for one point of the cycle. Give its "
            "length, as in period=12 for months."
        )
    else:
        check_positive(f"In {call.label}, period", period)
    return Margin(expression, Cyclic(x, k, period), frame, distinct)


def _check_size(sizes: list[int], call: Expression, n: int) -> None:
    size = reduce(lambda a, b: min(a * b, 10**15), sizes, 1)
    if size > limits.BASIS_FUNCTIONS:
        raise BayespatialError(
            f"{call.label} has {size:,} basis functions, which would need "
            f"{limits.memory(size * (n + size))} of memory. The limit is "
            f"{limits.BASIS_FUNCTIONS:,}: choose a smaller k."
        )


def smooth_plans(call: Expression, frame: Frame) -> list[Plan]:
    """One, or one for each level of a categorical `by`."""
    bases = margins(call, frame)
    given = call.keywords.get("by")
    if given is None:
        return [Plan(call, bases, None)]
    if isinstance(given.node, ast.Constant):
        raise BayespatialError(f"In {call.label}, by= takes a column's name without quotes.")
    if call.function != "re" and not is_numeric(groups := frame.value(given)):
        refuse_numbers_as_text(given, groups)
        size = groups.nunique() * prod(len(margin.basis.penalty) for margin in bases)
        check_coefficients({call.label: size}, frame.n)
    term = Linear([factor(given, frame, reduced=False)], frame.n)
    return [Plan(call, bases, By(term, j)) for j in range(term.size)]
