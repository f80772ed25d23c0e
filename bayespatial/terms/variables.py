"""Which expressions count as the variables that impacts are reported for."""

from collections.abc import Iterator

from bayespatial.terms.expression import Expression
from bayespatial.terms.functions import EXPANSIONS

_WRAPPERS = ("W", "C", *EXPANSIONS)


def _paths(expression: Expression, column: str) -> Iterator[list[Expression]]:
    """For each mention of the column, the expressions around it that could be a variable."""
    if expression.column == column:
        yield [expression]
    wraps = any(inner.function in _WRAPPERS for inner in expression.walk())
    for argument in expression.arguments:
        for path in _paths(argument, column):
            yield path if wraps else [expression, *path]


def common_variables(expressions: list[Expression]) -> list[Expression]:
    """For each column, the largest expression that holds every mention of it.

    So log(x) stays an elasticity, and age with I(age**2) gives age.
    """
    variables = []
    for column in dict.fromkeys(c for expression in expressions for c in expression.columns):
        first, *others = (path for e in expressions for path in _paths(e, column))
        variables.append(next(e for e in first if all(e in path for path in others)))
    return list(dict.fromkeys(variables))
