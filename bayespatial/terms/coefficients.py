"""A term's coefficient at each row, through every other term that multiplies it."""

from bayespatial.base.arrays import ALL, Matrix
from bayespatial.terms.block import Block, Level, row_product
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame
from bayespatial.terms.linear import Linear, Numeric
from bayespatial.terms.smooth import Smooth


def _linear_terms(design: Design) -> list[Linear]:
    linear = [block for block in design.blocks if isinstance(block, Linear)]
    return linear + [block.by.term for block in design.smooths if block.by]


def _variable(design: Design, term: str) -> Expression | Level | None:
    """What moves when the term does, if it is a single variable or a single level."""
    for block in _linear_terms(design):
        for factor in block.factors:
            if isinstance(factor, Numeric) and factor.names == [term]:
                return factor.expression
    found = design.variables.get(term)
    return found if isinstance(found, Level) else None


def _through(linear: Linear, moved: Expression | Level, frame: Frame) -> Matrix | None:
    if isinstance(moved, Expression):
        return linear.slope(frame, moved)
    if not moved.is_in(linear.expressions):
        return None
    to, start = moved.frames(frame)
    return linear.columns(to) - linear.columns(start)


def _times_others(linear: Linear, holder: Linear, term: str, frame: Frame) -> Matrix | None:
    """For an interaction's column that a longer interaction holds too."""
    names = dict(zip(holder.expressions, holder.factor_names[holder.names.index(term)]))
    parts = []
    for factor in linear.factors:
        columns = factor.columns(frame, ALL)
        if (name := names.pop(factor.expression, None)) is not None:
            columns = 0 * columns + [name == other for other in factor.names]
        parts.append(columns)
    return None if names or not parts else row_product(parts)


def block_effect(design: Design, block: Block, term: str, frame: Frame) -> Matrix | None:
    """One block's columns of `effect_columns`, or None if it has no part in that coefficient."""
    if isinstance(block, Smooth) and block.by and block.by.name == term:
        return block.function_columns(frame)
    linear = block.by.term if isinstance(block, Smooth) and block.by else block
    moved = _variable(design, term)
    holder = next((other for other in _linear_terms(design) if term in other.names), None)
    if isinstance(linear, Linear) and moved is not None:
        change = _through(linear, moved, frame)
    elif isinstance(linear, Linear) and holder is not None and holder.factors:
        change = _times_others(linear, holder, term, frame)
    elif isinstance(block, Smooth) and isinstance(moved, Expression) and not block.varies_intercept:
        return block.slope(frame, moved)
    else:
        return block.coefficient(frame, term)
    if change is None or not (isinstance(block, Smooth) and block.by):
        return change
    return block.function_columns(frame) * change[:, [block.by.column]]


def effect_columns(design: Design, term: str, frame: Frame | None = None) -> Matrix:
    """The matrix that turns the coefficients into that of a term at each row.

    A moderator's own coefficient leaves out how it changes the others' and the intercept.
    """
    frame = frame or design.frame
    parts = [block_effect(design, block, str(term), frame) for block in design.blocks]
    return design.assembled(parts, term)
