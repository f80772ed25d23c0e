"""Treatments among the variables: products of dummies, and exposures to a neighbour's dummy."""

from collections.abc import Iterable, Mapping

import numpy as np

from bayespatial.terms.block import Block, Level
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame, is_numeric
from bayespatial.terms.linear import Linear
from bayespatial.terms.variables import is_outside, is_step

Variable = Expression | Level


def _expression(variable: Variable) -> Expression:
    return variable.expression if isinstance(variable, Level) else variable


def _lags(expression: Expression) -> list[Expression]:
    return [e for e in expression.walk() if e.function == "W"]


def _is_jump(variable: Variable) -> bool:
    return isinstance(variable, Level) or is_step(variable)


def is_binary(expression: Expression, frame: Frame) -> bool:
    values = frame.value(expression)
    return is_numeric(values) and bool(np.isin(values, (0, 1)).all())


def is_exposure(variable: Variable) -> bool:
    """Whether it jumps with the neighbours' values alone, as I(W(d) > 0) does."""
    whole = _expression(variable)
    if not (_is_jump(variable) and (lags := _lags(whole))):
        return False
    return not any(is_outside(column, whole, lags) for column in whole.columns)


def jumps_with(block: Block, lag: Expression) -> bool:
    """Whether that W(...) stands in a step or a category of the block."""
    parts = (e for top in block.expressions for e in top.walk())
    return any((e.function == "C" or is_step(e)) and lag in e.walk() for e in parts)


def products(blocks: Iterable[Block]) -> dict[str, Expression]:
    """The terms such as a:b that multiply a unit's own numbers, by label."""
    found: dict[frozenset[Expression], Block] = {}
    for term in (block.unlagged for block in blocks):
        is_product = isinstance(term, Linear) and len(term.expressions) > 1 and term.size == 1
        if is_product and not (term.is_categorical or term.inner_lags):
            found.setdefault(frozenset(term.expressions), term)
    return {
        term.label: Expression.parse(" * ".join(f"I({e.text})" for e in term.expressions))
        for term in found.values()
    }


def jumps_of(part: Expression, rows: Mapping[str, Variable]) -> list[str]:
    """The rows through which an expression acts, if all of them are jumps."""
    held = {k: v for k, v in rows.items() if set(part.columns) & set(_expression(v).columns)}
    if part in rows.values() or not all(map(_is_jump, held.values())):
        return []
    return [label for label, variable in held.items() if part in _expression(variable).walk()]


def _acts_apart(column: str, blocks: list[Block], treatments: list[Expression]) -> bool:
    """Whether a term reads the column other than through those products."""
    for block in blocks:
        parts = [f for t in treatments if block.unlagged.holds_product(t) for f in t.factors]
        others = (e for e in block.expressions if e not in parts)
        if any(is_outside(column, e, treatments) for e in others):
            return True
    return False


def with_treatments(
    variables: Mapping[str, Variable], blocks: list[Block], frame: Frame
) -> dict[str, Variable]:
    """treated:post is one variable, and an exposure to a dummy is that dummy's spillover."""
    candidates = products(blocks).items()
    treatments = {k: e for k, e in candidates if all(is_binary(f, frame) for f in e.factors)}
    whole = list(treatments.values())
    absorbed = {c for e in whole for c in e.columns if not _acts_apart(c, blocks, whole)}
    rows = {k: v for k, v in variables.items() if not set(_expression(v).columns) <= absorbed}
    rows |= {label: e for label, e in treatments.items() if e not in rows.values()}
    dummies = [v for v in rows.values() if isinstance(v, Expression) and not is_exposure(v)]
    categories = {v.column for v in rows.values() if isinstance(v, Level)}
    for label, exposure in [item for item in rows.items() if is_exposure(item[1])]:
        moving = [e for e in dummies if e in _expression(exposure).walk() and is_binary(e, frame)]
        columns = [e for e in _expression(exposure).walk() if e.column not in {None, *categories}]
        sources = [e for e in columns if is_outside(str(e.column), _expression(exposure), moving)]
        if all(is_binary(source, frame) for source in sources):
            del rows[label]
            rows |= {source.label: source for source in sources}
    return rows
