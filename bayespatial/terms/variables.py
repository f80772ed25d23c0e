"""Which expressions have impacts: one set, in which each can move while the others stand still."""

import ast
from collections.abc import Iterator

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.terms import functions
from bayespatial.terms.block import Level
from bayespatial.terms.expression import Expression
from bayespatial.terms.frame import Frame, is_numeric

_WRAPPERS = ("W", "C", *functions.EXPANSIONS)


def is_step(expression: Expression) -> bool:
    """Whether it moves with the data, but only in jumps."""
    node, operator = expression.node, type(getattr(expression.node, "op", None))
    if expression.column is not None or not expression.columns or expression.function in _WRAPPERS:
        return False
    rule = functions.ELEMENTWISE.get(str(expression.function)) or functions.OPERATORS.get(operator)
    if isinstance(node, ast.Compare) or (rule and rule[1] is functions.flat):
        return True
    moving = expression.arguments[expression.function == "where" :]
    return all(is_step(argument) for argument in moving if argument.columns)


def _steps(expression: Expression) -> Iterator[Expression]:
    """The outermost ones. The test of a where() only chooses between its branches."""
    if is_step(expression):
        yield expression
    else:
        for argument in expression.arguments[expression.function == "where" :]:
            yield from _steps(argument)


def _paths(
    expression: Expression, column: str, whole: list[Expression]
) -> Iterator[list[Expression]]:
    """For each mention of the column outside `whole`, the expressions around it."""
    if expression in whole:
        return
    if expression.column == column:
        yield [expression]
    wraps = any(inner.function in _WRAPPERS for inner in expression.walk())
    for argument in expression.arguments:
        for path in _paths(argument, column, whole):
            yield path if wraps else [expression, *path]


def _is_hinge(expression: Expression, step: Expression) -> bool:
    """As in (x - 2) * (x > 2), where the step only bends a slope."""
    steps = list(_steps(expression))
    return any(path for column in step.columns for path in _paths(expression, column, steps))


def _common(
    expressions: list[Expression], columns: list[str], whole: list[Expression], alone: bool = False
) -> list[Expression]:
    """For each column, the largest expression that holds every mention of it, perhaps `alone`.

    So log(x) stays an elasticity, and age with I(age**2) gives age.
    """
    variables = []
    for column in columns:
        paths = [path for e in expressions for path in _paths(e, column, whole)]
        shared = (e for e in paths[0] if all(e in path for path in paths)) if paths else iter(())
        variables += [e for e in shared if not alone or e.columns == [column]][:1]
    return list(dict.fromkeys(variables))


def _consistent(expressions: list[Expression], steps: list[Expression]) -> list[Expression]:
    """Where a ratio shares a column with other terms, the terms if they can move apart, and else
    the columns."""
    columns = list(dict.fromkeys(c for expression in expressions for c in expression.columns))
    columns = [c for c in columns if any(path for e in expressions for path in _paths(e, c, steps))]
    variables = _common(expressions, columns, [])
    groups: list[set[str]] = []
    for read in (set(variable.columns) for variable in variables):
        groups = [g for g in groups if not g & read] + [
            read.union(*(g for g in groups if g & read))
        ]
    for group in groups:
        members = [variable for variable in variables if set(variable.columns) <= group]
        if len(members) == 1:
            continue
        group_columns = [column for column in columns if column in group]
        joint = [variable for variable in members if len(variable.columns) > 1]
        chosen = _common(expressions, group_columns, joint + steps) + joint
        is_nested = any(a != b and a in b.walk() for a in chosen for b in chosen)
        if is_nested or len(chosen) > len(group):
            chosen = _common(expressions, group_columns, [], alone=True)
        place = variables.index(members[0])
        variables = [v for v in variables if v not in members]
        variables[place:place] = chosen
    return variables


def is_outside(column: str, expression: Expression, parts: list[Expression]) -> bool:
    """Whether the expression reads the column other than within those parts."""
    return any(_paths(expression, column, parts))


def impact_variables(
    numeric: list[Expression], frame: Frame, moves: list[Level]
) -> dict[str, Expression | Level]:
    """By label: the variables of some numeric expressions, their steps, and categories' levels."""
    levels = {level.label: level for level in moves}
    categories = {level.column for level in levels.values()}
    steps = list(dict.fromkeys(step for expression in numeric for step in _steps(expression)))
    variables = _consistent(numeric, steps)
    inside = [e for variable in variables for e in variable.walk()]
    # A step in a category moves with that category's levels.
    variables += [
        step
        for top in numeric
        for step in _steps(top)
        if step not in inside and not set(step.columns) <= categories and not _is_hinge(top, step)
    ]
    order = list(dict.fromkeys(column for expression in numeric for column in expression.columns))
    variables.sort(key=lambda variable: min(map(order.index, variable.columns)))
    found = {e.label: e for e in variables if is_numeric(frame.value(e))}
    return {**found, **levels}


def variable_values(variable: Expression | Level, frame: Frame) -> Array:
    """At each row; a level's are 0 and 1."""
    if isinstance(variable, Level):
        return 1.0 * (np.asarray(frame.value(variable.expression)) == variable.value)
    return frame.numbers(variable)
