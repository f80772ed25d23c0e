"""Evaluates expressions on a table, with exact derivatives."""

import ast
import unicodedata
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from bayespatial.base import limits
from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, count, listing, suggestion
from bayespatial.terms import functions
from bayespatial.terms.expression import Expression
from bayespatial.weights.matrices import Durbin

_Kept = TypeVar("_Kept")


def find_column(data: pd.DataFrame, name: str) -> Hashable:
    """The data's label for a name in a formula, in which Python has normalised the accents."""
    plain = partial(unicodedata.normalize, "NFKC")
    found = [label for label in data.columns if label == name]
    found = found or [label for label in data.columns if plain(str(label)) == plain(str(name))]
    if not found:
        raise BayespatialError(
            f"The data have no column {name!r}. {suggestion(name, data.columns)}"
        )
    if len(found) > 1:
        raise BayespatialError(f"The data have {len(found)} columns {name!r}. Rename all but one.")
    return found[0]


def is_numeric(values: Array | pd.Series | str) -> bool:
    return not isinstance(values, pd.Series | str)


class Frame:
    """A table, its Durbin matrices, and what transforms learned from the fitted table.

    Numbers evaluate to float arrays, and categories to Series.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        durbin: Durbin = None,
        learned: dict[str, Any] | None = None,
        replaced: Mapping[Expression, Array | pd.Series] | None = None,
    ) -> None:
        self.data, self.durbin = data, durbin
        self.n = len(data)
        self.learned = {} if learned is None else learned
        self._values: dict[Any, Any] = dict(replaced or {})

    def replacing(self, replaced: Mapping[Expression, Array | pd.Series]) -> "Frame":
        """The same table, in which some expressions take other values."""
        return Frame(self.data, self.durbin, self.learned, replaced)

    def remember(self, key: Hashable, compute: Callable[[], _Kept]) -> _Kept:
        if key not in self._values:
            self._values[key] = compute()
        return self._values[key]

    def value(self, expression: Expression) -> Any:
        return self.remember(expression, lambda: self._checked(expression))

    def numbers(self, expression: Expression) -> Array:
        """One number a row, or an error."""
        values = self._operand(expression)
        if np.ndim(values) != 1:
            raise BayespatialError(f"{expression.label} must give one number for each row.")
        return values

    def slope(self, expression: Expression, variable: Expression) -> Any:
        """d expression / d variable at each row, with W(...) held still; None where it is 0."""
        if expression == variable:
            return np.ones(self.n)
        if expression.function == "W" or not is_numeric(self.value(expression)):
            return None
        slopes = [self.slope(argument, variable) for argument in expression.arguments]
        if all(slope is None for slope in slopes):
            return None
        if isinstance(expression.node, ast.Compare):
            return np.zeros(self.n)
        if expression.function in functions.RESCALING + functions.EXPANSIONS:
            return (self._transform_slope(expression).T * slopes[0]).T
        with np.errstate(all="ignore"):
            partials = self._rule(expression)[1](*map(self.value, expression.arguments))
            return sum(p * slope for p, slope in zip(partials, slopes) if slope is not None)

    def _checked(self, expression: Expression) -> Any:
        try:
            with np.errstate(all="ignore"):
                values = self._compute(expression)
        except BayespatialError:
            raise
        except (TypeError, ValueError, ArithmeticError, LookupError, AttributeError) as error:
            raise BayespatialError(f"Cannot compute {expression.label}: {error}") from error
        if not is_numeric(values):
            return values
        values = np.asarray(values, dtype=float)
        if not np.isfinite(values).all():
            raise BayespatialError(self._not_finite(expression, values))
        return values

    def _not_finite(self, expression: Expression, values: Array) -> str:
        if values.ndim == 0:
            return f"{expression.label} is not a finite number."
        bad = self.data.index[~np.isfinite(values).reshape(self.n, -1).all(axis=1)]
        where = f"{count(len(bad), 'row')} (ids {listing(bad)})"
        if expression.function in ("log", "log2", "log10"):
            return (
                f"{expression.label} is the log of a non-positive number in {where}. "
                "Correct or remove those rows, or use a transform such as log1p or arcsinh."
            )
        return f"{expression.label} is missing or infinite in {where}. Correct or remove them."

    def _compute(self, expression: Expression) -> Any:
        node, name, arguments = expression.node, expression.function, expression.arguments
        if expression.column is not None:
            return self._column(expression.column)
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float | str):
            return node.value
        if isinstance(node, ast.Attribute) and node.attr in functions.CONSTANTS:
            return functions.CONSTANTS[node.attr]
        if isinstance(node, ast.Compare) and len(node.ops) == 1:
            operands = [self.value(argument) for argument in arguments]
            operands = [v if is_numeric(v) else np.asarray(v, dtype=object) for v in operands]
            if type(node.ops[0]) in functions.COMPARISONS:
                return functions.COMPARISONS[type(node.ops[0])](*operands).astype(float)
        if name == "C":
            return self._categories(arguments[0])
        if name == "W":
            return self._lag(expression)
        if name in functions.RESCALING + functions.EXPANSIONS:
            return self._transform(expression, self.numbers(arguments[0]))
        function, slopes = self._rule(expression)
        if expression.keywords or getattr(function, "nin", len(arguments)) != len(arguments):
            raise BayespatialError(f"{expression.label} has the wrong arguments.")
        return function(*map(self._operand, arguments))

    def _rule(self, expression: Expression) -> functions.Rule:
        name = expression.function
        if name in functions.ELEMENTWISE:
            return functions.ELEMENTWISE[name]
        operator = type(getattr(expression.node, "op", None))
        if operator in functions.OPERATORS:
            return functions.OPERATORS[operator]
        if name in functions.SMOOTHS:
            raise BayespatialError(
                f"{expression.label} must be a term of its own, or stand inside W(). "
                "For an interaction use by=, as in s(d, by=x)."
            )
        if name == "fe":
            raise BayespatialError(
                f"{expression.label} must be a term of its own, in the formula of a Model. "
                "Elsewhere, write C() or re() in its place."
            )
        hint = "" if name is None else f" {suggestion(name, functions.KNOWN)}"
        raise BayespatialError(
            f"A formula may use only arithmetic and known functions, and {expression.label} is "
            f"neither. Compute it as a column of the data.{hint}"
        )

    def _operand(self, expression: Expression) -> Array:
        values = self.value(expression)
        if not is_numeric(values):
            shown = listing(map(repr, pd.unique(np.atleast_1d(np.asarray(values, object)))), 4)
            raise BayespatialError(
                f"{expression.label} holds text or categories ({shown}), where the formula needs "
                "numbers. Convert it with pandas.to_numeric, or read the file with read_table."
            )
        return values

    def _column(self, name: str) -> Array | pd.Series:
        values = self.data[find_column(self.data, name)]
        if values.dtype == object:
            values = values.infer_objects()
        if values.dtype.kind in "biuf":
            return values.to_numpy(dtype=float, na_value=np.nan)
        if values.dtype.kind in "mMc":
            raise BayespatialError(
                f"{name} holds dates, durations or complex numbers. Convert it to plain numbers "
                "or to categories."
            )
        return values

    def _categories(self, argument: Expression) -> pd.Series:
        if argument.column is not None:
            return self.data[find_column(self.data, argument.column)]
        return pd.Series(np.broadcast_to(self.value(argument), self.n))

    def _lag(self, expression: Expression) -> Array:
        (inner,) = expression.arguments
        if self.durbin is None:
            raise BayespatialError(
                f"{expression.label} needs weights. Pass durbin=, lag= or error= to the model."
            )
        if self.durbin.size > 1:
            raise BayespatialError(
                f"{expression.label} stands inside another term, which needs fixed weights. "
                "Pass them as durbin=, or make it a term of its own."
            )
        return self.durbin.lag(self.numbers(inner)[:, None])[:, 0]

    def _transform(self, expression: Expression, x: Array) -> Array:
        arguments = [argument.constant() for argument in expression.arguments[1:]]
        options = {key: value.constant() for key, value in expression.keywords.items()}
        sizes = [v for v in (*arguments, *options.values()) if isinstance(v, int)]
        bounds = [options.get("lower_bound"), options.get("upper_bound")]
        size = max((v for v in sizes if v not in bounds), default=0)
        if size > min(limits.BASIS_FUNCTIONS, self.learned.setdefault("rows", self.n)):
            raise BayespatialError(f"{expression.label} asks for more columns than we can fit.")
        state = self.learned.setdefault(expression.key, {})
        values = TRANSFORMS[str(expression.function)](x, *arguments, **options, _state=state)
        values = getattr(values, "__wrapped__", values)
        return np.column_stack(list(values.values())) if isinstance(values, dict) else values

    def _transform_slope(self, expression: Expression) -> Array:
        # formulaic gives no derivatives. Differences stay inside the data, where bs() is defined.
        x = self.numbers(expression.arguments[0])
        step = 1e-6 * (np.ptp(x) or 1.0)
        low, high = np.maximum(x - step, x.min()), np.minimum(x + step, x.max())
        rise = self._transform(expression, high) - self._transform(expression, low)
        return (rise.T / (high - low)).T
