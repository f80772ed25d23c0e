"""The right-hand side of a formula on a table: blocks of columns, frozen at fit time."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from bayespatial.base import limits
from bayespatial.base.arrays import Array, blocks, spans
from bayespatial.base.errors import BayespatialError, count, listing, suggestion
from bayespatial.terms.block import ALL, Block, Level, Positions
from bayespatial.terms.expression import Expression
from bayespatial.terms.formula import Formula, Term
from bayespatial.terms.frame import Frame, is_numeric
from bayespatial.terms.functions import EXPANSIONS, SMOOTHS
from bayespatial.terms.lagged import Lagged
from bayespatial.terms.linear import Linear, linear_blocks
from bayespatial.terms.rank import dependent_columns
from bayespatial.terms.smooth import By, Smooth, margins, smooth_blocks
from bayespatial.weights.matrices import Durbin

_CACHED_NUMBERS = 2**23
_WRAPPERS = ("W", "C", *EXPANSIONS)


class Design:
    """The matrix C of a model, whose coefficients are fixed effects or penalised ones."""

    def __init__(self, frame: Frame, blocks: list[Block]) -> None:
        self.frame, self.blocks, self.n = frame, blocks, frame.n
        self.slices = spans(block.size for block in blocks)
        self.size = sum(block.size for block in blocks)

    @staticmethod
    def of(
        formula: Formula, data: pd.DataFrame, durbin: Durbin = None, varying: Formula | None = None
    ) -> "Design":
        frame = Frame(data, durbin)
        own = _blocks(formula.terms, frame)
        own += _varying_blocks(varying, own, frame) if varying else []
        inner = _blocks([(), *formula.lagged], frame)[1:] if formula.lagged else []
        every = own + [Lagged(block, frame) for block in inner]
        every.sort(key=lambda block: block.is_smooth)
        _check_blocks(every, frame.n)
        _mark_varying_intercepts(every)
        _make_fixed_effects_independent(every, frame)
        return Design(frame, every)

    def __iter__(self) -> "zip[tuple[Block, slice]]":
        return zip(self.blocks, self.slices)

    def frame_for(self, data: pd.DataFrame, durbin: Durbin = None) -> Frame:
        """Other rows, to be evaluated with the fitted knots, centres and levels."""
        return Frame(data, durbin, self.frame.learned)

    def columns(self, frame: Frame, rows: Positions = ALL) -> Array:
        empty = np.empty((frame.n, 0))[rows]
        return np.hstack([empty, *(block.columns(frame, rows) for block in self.blocks)])

    def matrix(self, rows: Positions = ALL) -> Array:
        """Rows of C on the fitted data. A large C is never held whole."""
        if self.n * self.size <= _CACHED_NUMBERS:
            return self._whole[rows]
        if rows is ALL:
            limits.check_dense(self.n * self.size, "The design matrix", "Use smaller bases.")
        return self.columns(self.frame, rows)

    def columns_on(self, frame: Frame, rows: Positions) -> Array:
        """As `columns`, from memory where the rows are the fitted ones."""
        return self.matrix(rows) if frame is self.frame else self.columns(frame, rows)

    @cached_property
    def _whole(self) -> Array:
        return self.columns(self.frame)

    def times(self, coefficients: Array) -> Array:
        """C @ coefficients."""
        pieces = [self.matrix(rows) @ coefficients for rows in blocks(self.n, self.size)]
        return np.concatenate(pieces)

    @cached_property
    def names(self) -> list[str]:
        """A label for each column. Those of linear terms are as typed."""
        return [
            (f"{block.label}[{name}]" if block.is_smooth else name)
            + (f"<{copy}>" if block.copies > 1 else "")
            for block in self.blocks
            for copy in range(block.copies)
            for name in block.names
        ]

    @cached_property
    def intercept(self) -> int | None:
        found = [where.start for block, where in self if not block.expressions + [*block.penalties]]
        return found[0] if found else None

    @cached_property
    def penalty_names(self) -> list[str]:
        return [name for block in self.blocks for name in block.penalty_names]

    @cached_property
    def penalties(self) -> Array:
        """One row a smoothing parameter: the diagonal of its penalty over all columns."""
        out = np.zeros((len(self.penalty_names), self.size))
        row = 0
        for block, where in self:
            out[row : row + len(block.penalties), where] = np.tile(block.penalties, block.copies)
            row += len(block.penalties)
        return out

    @cached_property
    def unpenalised(self) -> Array:
        """Which columns are fixed effects."""
        return np.logical_not(self.penalties.any(axis=0))

    @cached_property
    def smooths(self) -> list[Smooth]:
        """The s(), te() and re() terms that are not lagged."""
        return [block for block in self.blocks if isinstance(block, Smooth)]

    @cached_property
    def has_lags(self) -> bool:
        """Whether it has Durbin terms."""
        return any(block.lagged or block.inner_lags for block in self.blocks)

    @cached_property
    def variables(self) -> dict[str, Expression | Level]:
        """What impacts are reported for: numeric variables, and the levels of categorical ones."""
        expressions = [e for block in self.blocks for e in block.expressions]
        numeric = [e for e in expressions if is_numeric(self.frame.value(e))]
        return impact_variables(numeric, self.frame, self.blocks)

    @property
    def curved_variables(self) -> list[str]:
        """Those that have a smooth of their own."""
        smooths = [b.unlagged for b in self.blocks if isinstance(b.unlagged, Smooth)]
        own = [s.moderators[0] for s in smooths if s.function == "s" and not s.by]
        held = [e for moderator in own for e in moderator.walk()]
        return [name for name, variable in self.variables.items() if variable in held]

    def variable(self, name: str, lags_too: bool = False) -> Expression | Level:
        """A variable by its label, or any numeric expression that the terms hold."""
        if name in self.variables:
            return self.variables[name]
        held = [e for block in self.blocks for top in block.expressions for e in top.walk()]
        wanted = "".join(str(name).split())
        for expression in held:
            typed = ["".join(text.split()) for text in (expression.label, expression.text)]
            if wanted in typed and expression.columns and (lags_too or expression.function != "W"):
                self.frame.numbers(expression)
                return expression
        raise BayespatialError(
            f"The model has no variable {name!r}. {suggestion(name, self.variables)}"
        )

    def numeric_variable(self, name: str, lags_too: bool = False) -> Expression:
        if not isinstance(found := self.variable(name, lags_too), Expression):
            raise BayespatialError(f"{name} is a category, so it has impacts but no curve.")
        return found

    def coefficient_columns(self, term: str, frame: Frame | None = None) -> Array:
        """The matrix that turns the coefficients into a term's own coefficient at each row."""
        frame = frame or self.frame
        parts = [(block.coefficient(frame, term), where) for block, where in self]
        if all(part is None for part, _ in parts):
            known = [n for b in self.blocks if isinstance(b, Linear) for n in b.names]
            known += [b.by.name for b in self.smooths if b.by]
            raise BayespatialError(
                f"The model has no coefficient of {term!r}. {suggestion(term, set(known))}"
            )
        out = np.zeros((frame.n, self.size))
        for part, where in parts:
            out[:, where] = 0 if part is None else part
        return out

    def extrapolated(self, frame: Frame) -> list[str]:
        return list(dict.fromkeys(s for block in self.blocks for s in block.extrapolated(frame)))


def _is_smooth(term: Term) -> bool:
    return len(term) == 1 and term[0].function in SMOOTHS


def _blocks(terms: list[Term], frame: Frame) -> list[Block]:
    linear = linear_blocks([term for term in terms if not _is_smooth(term)], frame)
    smooth = [block for t in terms if _is_smooth(t) for block in smooth_blocks(t[0], frame)]
    return [*sorted(linear, key=lambda block: bool(block.factors)), *smooth]


def _varying_blocks(varying: Formula, own: list[Block], frame: Frame) -> list[Block]:
    """Each term of `varying` for the intercept, and times each linear column but W(x)."""
    terms = [term for term in varying.terms if term]
    plain = all(_is_smooth(term) and "by" not in term[0].keywords for term in terms)
    if varying.lagged or not terms or not plain:
        raise BayespatialError(
            'varying= takes s(), te() and re() terms without by=, such as "s(d) + re(group)".'
        )
    linear = [block for block in own if isinstance(block, Linear)]
    has_intercept = any(not block.factors for block in linear)
    out: list[Block] = []
    for (call,) in terms:
        name, bases = str(call.function), margins(call, frame)
        if has_intercept:
            smooth = Smooth(name, bases, None, frame)
            smooth.varies_intercept = True
            out.append(smooth)
        for block in linear:
            if block.factors and all(
                e.function != "W" for t in block.expressions for e in t.walk()
            ):
                # With x centred, the prior does not depend on where its zero happens to be.
                centres = block.columns(frame).mean(axis=0) * has_intercept
                out += [Smooth(name, bases, By(block, j, c), frame) for j, c in enumerate(centres)]
    return out


def _mark_varying_intercepts(every: list[Block]) -> None:
    """s(d) beside s(d, by=x) is the intercept's share of the same variation, and so is re(g)."""
    smooths = [block for block in every if isinstance(block, Smooth)]
    shared = [block.moderators for block in smooths if block.by]
    for block in smooths:
        block.varies_intercept |= block.function == "re" or block.moderators in shared


def _check_blocks(every: list[Block], n: int) -> None:
    labels = pd.Index([block.label for block in every if block.is_smooth])
    if labels.has_duplicates:
        raise BayespatialError(
            f"The model holds {listing(labels[labels.duplicated()])} twice. Remove one; note "
            "that varying= adds its terms for the intercept and for each linear term."
        )
    size = sum(block.size for block in every)
    if size > limits.COEFFICIENTS:
        raise BayespatialError(
            f"The model has {size:,} coefficients, which would need "
            f"{limits.memory(size * (n + size))} of memory. The limit is "
            f"{limits.COEFFICIENTS:,}: use smaller bases or fewer groups."
        )
    for top in (e for block in every for e in block.expressions):
        lags = [e for e in top.walk() if e.function == "W"]
        inside_lag = any(top in block.expressions for block in every if block.lagged)
        nested = any(i.function == "W" for e in lags for a in e.arguments for i in a.walk())
        if nested or (lags and inside_lag):
            raise BayespatialError(
                f"{top.label} is lagged twice. For a second-order lag, compute W.sparse @ x "
                "as a column of the data."
            )


def _make_fixed_effects_independent(every: list[Block], frame: Frame) -> None:
    """Refuse collinear linear terms. A smooth gives up what the terms before it hold."""
    single = [block for block in every if block.copies == 1]
    fixed = [~block.penalties.any(axis=0) for block in single]
    owners = [(b, j) for b, mask in zip(single, fixed) for j in np.flatnonzero(mask)]
    if len(owners) >= frame.n:
        raise BayespatialError(
            f"The model has {count(len(owners), 'unpenalised coefficient')}, but the data have "
            f"only {count(frame.n, 'row')}. Use fewer terms."
        )
    if not owners:
        return
    frame = frame.replacing({})  # lagged columns are remembered, and are about to change
    pieces = (
        np.hstack([b.columns(frame, rows)[:, m] for b, m in zip(single, fixed) if m.any()])
        for rows in blocks(frame.n, sum(block.size for block in single))
    )
    dropped: dict[Block, list[int]] = {}
    for column, causes in dependent_columns(pieces).items():
        block, j = owners[column]
        if not block.is_smooth:
            others = [owners[c][0].names[owners[c][1]] for c in causes]
            cause = f"collinear with {listing(others)}" if others else "0 in every row"
            raise BayespatialError(
                f"{block.names[j]} is {cause}, so the data cannot give it a coefficient of "
                "its own. Remove one of these terms from the formula."
            )
        dropped.setdefault(block, []).append(int(j))
    for block, columns in dropped.items():
        block.keep(~np.isin(np.arange(block.size), columns))


def _paths(expression: Expression, column: str) -> Iterator[list[Expression]]:
    """For each mention of the column, the expressions around it that could be a variable."""
    if expression.column == column:
        yield [expression]
    wraps = any(inner.function in _WRAPPERS for inner in expression.walk())
    for argument in expression.arguments:
        for path in _paths(argument, column):
            yield path if wraps else [expression, *path]


def _common_variables(expressions: list[Expression]) -> list[Expression]:
    """For each column, the largest expression that holds every mention of it.

    So log(x) stays an elasticity, and age with I(age**2) gives age.
    """
    variables = []
    for column in dict.fromkeys(c for expression in expressions for c in expression.columns):
        first, *others = (path for e in expressions for path in _paths(e, column))
        variables.append(next(e for e in first if all(e in path for path in others)))
    return list(dict.fromkeys(variables))


def impact_variables(
    numeric: list[Expression], frame: Frame, blocks: list[Block]
) -> dict[str, Expression | Level]:
    """By label: the variables of some numeric expressions, and the levels of the categories."""
    found: dict[str, Expression | Level] = {}
    for variable in _common_variables(numeric):
        # x in I(x == "a") is text, and its impact is that of the comparison.
        around = [e for top in numeric for e in top.walk() if variable in e.arguments]
        found |= {e.label: e for e in ([variable] if is_numeric(frame.value(variable)) else around)}
    return found | {level.label: level for block in blocks for level in block.levels()}
