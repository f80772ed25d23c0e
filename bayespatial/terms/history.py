"""Lags in time among the terms: those of the response, and those of one variable."""

from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from bayespatial.base.errors import BayespatialError
from bayespatial.terms.block import Block, Level
from bayespatial.terms.expression import Expression
from bayespatial.terms.formula import Formula
from bayespatial.terms.linear import Linear
from bayespatial.terms.variables import is_step


class ResponseLag(NamedTuple):
    steps: int
    is_spatial: bool


def response_lag(block: Block, response: Expression | None) -> ResponseLag | None:
    """If the block is L(y, k) or W(L(y, k))."""
    if not (response and isinstance(block.unlagged, Linear) and len(block.expressions) == 1):
        return None
    return plain_lag(block.expressions[0], response, block.lagged)


def plain_lag(expression: Expression, response: Expression, lagged: bool) -> ResponseLag | None:
    """The same for an expression, which may stand inside a W(...) term."""
    inner = expression.arguments[0] if expression.function == "W" else expression
    steps = min(inner.steps, default=0) - min(response.steps)
    if steps < 1 or inner != response.shifted(steps):
        return None
    return ResponseLag(steps, lagged or inner is not expression)


def holds_past(expression: Expression, response: Expression) -> bool:
    """Whether it reads all the response's columns, and further back than the response does."""
    earlier = {r.column for r in expression.reads.values() if r.steps > min(response.steps)}
    return {read.column for read in response.reads.values()} <= earlier


def lags_by_kind(formula: Formula) -> tuple[list[Expression], list[Expression]]:
    """Under a family: the plain lags, which are of z, and the factors that read past outcomes."""
    assert (response := formula.response) is not None
    terms = [term for term in formula.terms + formula.lagged if len(term) == 1]
    plain = [term[0] for term in terms if plain_lag(term[0], response, False)]
    others = Counter(formula.factors) - Counter(plain)
    return plain, [factor for factor in others if holds_past(factor, response)]


def refuse_past(expressions: Iterable[Expression], response: Expression, where: str) -> None:
    for expression in (e for e in expressions if holds_past(e, response)):
        lag = response.shifted(1).text
        raise BayespatialError(
            f"{expression.label} brings the response's past into {where}, which can be neither "
            f"adjusted for nor carried forward. That past enters only as the terms {lag} and "
            f"W({lag}), or their longer lags. For a model of changes, write it in levels: "
            '"y ~ L(y) + ...".'
        )


def _of_one_period(expression: Expression) -> Iterator[Expression]:
    """Its largest parts that each read a single period."""
    if len(expression.steps) < 2 or is_step(expression):
        yield expression
    else:
        for argument in (e for e in expression.arguments if e.columns):
            yield from _of_one_period(argument)


def at_latest(expressions: list[Expression]) -> list[Expression]:
    """Each moved up to where its columns first enter, so that x and L(x) are one variable.

    A lead stays a variable of its own.
    """
    parts = [part for expression in expressions for part in _of_one_period(expression)]
    reads = [read for part in parts for read in part.reads.values()]
    latest = {read.column: read.steps for read in sorted(reads, reverse=True) if read.steps >= 0}

    def delay(part: Expression) -> int:
        if min(part.steps, default=0) < 0:
            return 0
        return min((r.steps - latest[r.column] for r in part.reads.values()), default=0)

    return [part.shifted(-delay(part)) for part in sorted(parts, key=delay)]


def latest_levels(levels: list[Level]) -> list[Level]:
    """Without those that are lags of others."""
    present = {(level.expression, level.value) for level in levels}
    return [
        level
        for level in levels
        if not any(
            (level.expression.shifted(-steps), level.value) in present
            for steps in range(1, 1 + min(level.expression.steps, default=0))
        )
    ]
