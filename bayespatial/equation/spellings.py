"""Formulas that mean something else in other programs, read before a model is built."""

import ast
from collections.abc import Iterator

from bayespatial.base.errors import BayespatialError, warn
from bayespatial.terms.expression import Expression
from bayespatial.terms.formula import parse, right_side

_JOINING = (ast.Add, ast.Mult, ast.Div, ast.BitAnd, ast.BitOr, ast.BitXor)


def _operands(expression: Expression) -> Iterator[Expression]:
    """What the operators of a formula would join in it."""
    if isinstance(expression.node, ast.BinOp) and isinstance(expression.node.op, _JOINING):
        for argument in expression.arguments:
            yield from _operands(argument)
    else:
        yield expression


def check_groupings(formula: str, varying: str | None) -> None:
    """fe(a + b) would group the rows by the sum of two codes."""
    factors = parse(formula).factors
    factors += [] if varying is None else parse(varying, response=False).factors
    for call in (f for f in factors if f.function in ("fe", "re", "car") and len(f.arguments) == 1):
        name, (groups,) = call.function, call.arguments
        parts = list(_operands(groups))
        if len(parts) < 2 or any(isinstance(part.node, ast.Compare) for part in parts):
            continue
        if isinstance(getattr(groups.node, "op", None), ast.BitOr):
            group = parts[-1].text
            raise BayespatialError(
                f"{call.label}: write {name}({group}) for an effect of each group, and "
                f"re({group}, by=x) for a slope of x in each."
            )
        if all(part.columns for part in parts):
            apart = " + ".join(f"{name}({part.text})" for part in parts)
            crossed = f"write fe({':'.join(part.text for part in parts)})"
            together = crossed if name == "fe" else "make those a column of the data"
            raise BayespatialError(
                f"{call.label} would do arithmetic on the groups' codes. For several groupings "
                f"write {apart}; for their combinations, {together}. If you "
                f"mean the arithmetic, write {name}(I({groups.text}))."
            )


def in_levels(text: str, has_lag: bool) -> str:
    """D(y) ~ L(y) as the dynamic model that it is. Any other formula stays as it was typed."""
    formula = parse(text)
    if not (formula.response and formula.response.is_difference):
        return text
    level, lag = formula.response.arguments
    if (lag,) not in formula.terms:
        return text
    label = next(term[0].label for term in formula.terms if term == (lag,))
    spatial = f" + W({label})" * (has_lag and (lag,) not in formula.lagged)
    out = f"{level.text} ~ {right_side(text)}{spatial}"
    warn(
        f'A change beside its own lag is a dynamic model, and is fitted in levels: "{out}". For '
        f"the coefficients in changes, take 1 from that of {label}"
        f"{f', and add rho to that of W({label})' * has_lag}."
    )
    return out
