"""Evaluates expressions on a table, with exact derivatives."""

import ast
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from bayespatial.base import limits
from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, count, listing, suggestion, warn
from bayespatial.tables.kinds import elapsed_days, is_time, spells_dates
from bayespatial.tables.names import find_column
from bayespatial.terms import functions
from bayespatial.terms.adoption import POLICY_FUNCTIONS, Adoption
from bayespatial.terms.distance_to import distance_to
from bayespatial.terms.expression import Expression
from bayespatial.weights.matrices import Durbin

_Kept = TypeVar("_Kept")
_MOST_PERIODS, _ROWS_A_PERIOD = 400, 10


def is_numeric(values: Array | pd.Series | str) -> bool:
    return not isinstance(values, pd.Series | str)


def _are_days(values: pd.Series, name: str) -> bool:
    """Whether text that spells dates is elapsed time. Dates that recur are periods instead."""
    if not spells_dates(values):
        return False
    distinct = values.nunique()
    are_days = distinct > min(_MOST_PERIODS, len(values) / _ROWS_A_PERIOD)
    reading = "elapsed days" if are_days else "categories"
    warn(
        f"{name} is text that spells {count(distinct, 'date')}, and is read as {reading}. Write "
        f"C({name}) for a dummy for each, or apply pandas.to_datetime to it for elapsed days."
    )
    return are_days


def _ranks(comparison: Expression, levels: pd.Index, values: Array | pd.Series | str) -> Array:
    values = np.atleast_1d(np.asarray(values, dtype=object))
    ranks = levels.astype(object).get_indexer(values)
    if (ranks < 0).any():
        raise BayespatialError(
            f"In {comparison.label}, {listing(map(repr, pd.unique(values[ranks < 0])))} is not "
            f"among the ordered levels, {listing(levels)}."
        )
    return ranks


class Frame:
    """A table, its Durbin matrices, and what transforms learned from the fitted table.

    Numbers evaluate to float arrays, and categories to Series.
    """

    def __init__(
        self,
        data: pd.DataFrame,
        durbin: Durbin = None,
        learned: dict[str, Any] | None = None,
        replaced: Mapping[Any, Array | pd.Series] | None = None,
    ) -> None:
        self.data, self.durbin = data, durbin
        self.n = len(data)
        self.learned = {} if learned is None else learned
        self._replaced = dict(replaced or {})
        self._values: dict[Any, Any] = dict(self._replaced)

    def replacing(self, replaced: Mapping[Any, Array | pd.Series]) -> "Frame":
        """The same table, in which some expressions or added terms take other values."""
        return Frame(self.data, self.durbin, self.learned, {**self._replaced, **replaced})

    @property
    def replaced_expressions(self) -> list[Expression]:
        return [key for key in self._replaced if isinstance(key, Expression)]

    def with_column(self, name: str, values: pd.Series) -> "Frame":
        data = self.data.copy(deep=False)
        data[find_column(data, name)] = values
        return Frame(data, self.durbin, self.learned, self._replaced)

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
        if expression.function in ("W", *POLICY_FUNCTIONS):
            return None
        if not is_numeric(self.value(expression)):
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

    def adoption(self, call: Expression) -> tuple[Adoption, Array, Array]:
        """Of the policy that a call names, with each row's cohort and step."""
        column, known = call.arguments[0], self.learned.setdefault("policies", {})
        first = self.data[find_column(self.data, str(column.column))]
        if column.key not in known:
            known[column.key] = Adoption.of(first, column.label)
        adoption = known[column.key]
        return adoption, *self.remember(adoption, lambda: adoption.cells(first))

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
            return self._column(expression)
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float | str):
            return node.value
        if isinstance(node, ast.Attribute) and node.attr in functions.CONSTANTS:
            return functions.CONSTANTS[node.attr]
        if isinstance(node, ast.Compare) and len(node.ops) == 1:
            compare = functions.COMPARISONS.get(type(node.ops[0]))
            if compare is not None:
                is_order = compare not in (np.equal, np.not_equal)
                return compare(*self._comparable(expression, is_order)).astype(float)
        if name == "C":
            return self._categories(arguments[0])
        if name == "event":
            adoption, cohort, step = self.adoption(expression)
            return adoption.are_in(expression, cohort, step)
        if name == "distance_to":
            return distance_to(expression, self)
        if name == "W":
            return self._lag(expression)
        if name in functions.RESCALING + functions.EXPANSIONS:
            return self._transform(expression, self.numbers(arguments[0]))
        function, slopes = self._rule(expression)
        expected = getattr(function, "nin", 3 if name == "where" else 1)
        if expression.keywords or len(arguments) != expected:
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
        if name == "factors":
            raise BayespatialError(
                f"{expression.label} must be a term of its own, in the formula of a Model."
            )
        if name in ("fe", "car", "offset"):
            is_offset = name == "offset"
            other = "take it off the response" if is_offset else "write C() or re() in its place"
            raise BayespatialError(
                f"{expression.label} must be a term of its own, in the formula of a Model. "
                f"Elsewhere, {other}."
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
                "numbers. Convert it with pandas.to_numeric or pandas.to_datetime, or read the "
                "file with read_table."
            )
        return values

    def _comparable(self, comparison: Expression, is_order: bool) -> list[Array]:
        """Text beside a date is a date, and beside an ordered category one of its levels."""
        operands = [self.value(argument) for argument in comparison.arguments]
        for argument, operand in zip(comparison.arguments, operands):
            if argument.key in self.dates:
                return [v if is_numeric(v) else elapsed_days(pd.Series(v)) for v in operands]
            if is_order and (levels := self._order_of(argument, operand)) is not None:
                return [_ranks(comparison, levels, v) for v in operands]
        if any(
            map(self._is_single, comparison.arguments)
        ):  # 0.1 is then what the column has for it
            operands = [np.float32(v) if is_numeric(v) and not v.ndim else v for v in operands]
        return [v if is_numeric(v) else np.asarray(v, dtype=object) for v in operands]

    def _is_single(self, argument: Expression) -> bool:
        if argument.column is None or argument in self._replaced:
            return False
        return str(self._categories(argument).dtype).lower() == "float32"

    def _order_of(self, argument: Expression, values: Any) -> pd.Index | None:
        """The fitted order, whatever kind of column new rows bring."""
        orders, dtype = self.learned.setdefault("orders", {}), getattr(values, "dtype", None)
        if argument.key not in orders:
            # Levels that are sorted compare as their values do, with any value.
            orders[argument.key] = None
            if not isinstance(dtype, pd.CategoricalDtype):
                return None
            is_special = not dtype.categories.is_monotonic_increasing
            if is_special and dtype.ordered:
                orders[argument.key] = dtype.categories
            elif is_special:
                warn(
                    f"{argument.label} is not an ordered category, so its values are compared as "
                    "text is. For the order of its levels, apply .cat.as_ordered() to it."
                )
        return orders[argument.key]

    @property
    def dates(self) -> dict[str, str]:
        """The labels of the columns that count as days since 1970, by their expressions' keys."""
        return self.learned.setdefault("dates", {})

    def _column(self, expression: Expression) -> Array | pd.Series:
        values, name = self._categories(expression), expression.label
        if expression.key in self.learned.get("policies", {}):  # cohorts, of which one is "never"
            return values.astype("category")
        values = values.infer_objects() if values.dtype == object else values
        if values.dtype.kind == "c":
            raise BayespatialError(f"{name} holds complex numbers. Convert it to real ones.")
        if name not in (seen := self.learned.setdefault("columns", set())):
            seen.add(name)
            if values.dtype.kind != "m" and (is_time(values) or _are_days(values, name)):
                self.dates[expression.key] = name
        if values.dtype.kind in "biuf":
            return values.to_numpy(dtype=float, na_value=np.nan)
        if values.dtype.kind == "m" or expression.key in self.dates:
            return elapsed_days(values)
        return values

    def _categories(self, argument: Expression) -> pd.Series:
        if argument.column is not None and argument not in self._replaced:
            return self.data[find_column(self.data, argument.column)]
        return pd.Series(np.broadcast_to(self.value(argument), self.n))

    def _lag(self, expression: Expression) -> Array:
        inner, *layers = expression.arguments
        if layers:
            raise BayespatialError(f"{expression.label} names a layer, so it must be a whole term.")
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
        # A variable and its lags are transformed alike.
        state = self.learned.setdefault(expression.shifted(-min(expression.steps)).key, {})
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
