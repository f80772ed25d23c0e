"""Linear and categorical terms, and their interactions."""

import ast
import itertools
from math import prod
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from bayespatial.base import limits
from bayespatial.base.arrays import ALL, Array, Positions
from bayespatial.base.errors import BayespatialError, listing
from bayespatial.tables.numbers import numbers_as_text
from bayespatial.terms.bases import sorted_levels
from bayespatial.terms.block import Block, Level, check_coefficients, product_slope, row_product
from bayespatial.terms.expression import Expression
from bayespatial.terms.formula import Term
from bayespatial.terms.frame import Frame, is_numeric

MANY_DUMMIES = 5  # from which a category's count as effects
_CONTRASTS = {
    **{f"contr.{n}": getattr(TRANSFORMS["contr"], n) for n in ["treatment", "sum", "helmert"]},
    **{f"contr.{n}": getattr(TRANSFORMS["contr"], n) for n in ["poly", "diff", "SAS"]},
    **{n: TRANSFORMS[n] for n in ("Treatment", "Sum", "Helmert", "Poly", "Diff")},
}


class Numeric:
    """A factor of one numeric column, or of several, as poly() gives."""

    def __init__(self, expression: Expression, frame: Frame) -> None:
        self.expression = expression
        values = frame.value(expression)
        if np.ndim(values) == 0:
            raise BayespatialError(f"{expression.label} is a constant, not a column of the data.")
        parts = [f"[{j + 1}]" for j in range(values.shape[1])] if values.ndim > 1 else [""]
        self.names = [expression.label + part for part in parts]

    def columns(self, frame: Frame, rows: Positions) -> Array:
        values = frame.value(self.expression)
        if not is_numeric(values):
            frame.numbers(self.expression)
        return values.reshape(frame.n, -1)[rows]

    def slope(self, frame: Frame, variable: Expression, rows: Positions) -> Array | None:
        key = (self.expression, variable)
        slope = frame.remember(key, lambda: frame.slope(self.expression, variable))
        return None if slope is None else slope.reshape(frame.n, -1)[rows]


class Categorical:
    """A factor of categories, coded by formulaic's contrasts."""

    def __init__(self, expression: Expression, frame: Frame, reduced: bool) -> None:
        self.expression = expression
        values = frame.value(expression)
        refuse_numbers_as_text(expression, values)
        given: Any = expression.keywords.get("levels")
        try:
            self.levels = sorted_levels(values) if given is None else pd.Index(given.constant())
            _check_width(len(self.levels), frame.n, expression.label)
            if len(self.levels) < 2:
                raise ValueError("it has a single level. Remove it from the formula.")
            levels, contrasts = list(self.levels), _contrasts(expression)
            coding = contrasts.get_coding_matrix(levels, reduced_rank=reduced)
            pattern = contrasts.get_factor_format(levels, reduced_rank=reduced)
            against = np.asarray(contrasts.get_coding_matrix(levels, reduced_rank=True))
        except BayespatialError:
            raise
        except (TypeError, ValueError, LookupError) as error:
            raise BayespatialError(f"Cannot code {expression.label}: {error}") from error
        self.names = [pattern.format(name=expression.label, field=c) for c in coding.columns]
        self._coding = np.asarray(coding, dtype=float)
        self.reference = self.levels[int(np.argmin(against.any(axis=1)))]

    def columns(self, frame: Frame, rows: Positions) -> Array:
        return self._coding[frame.remember((self, "codes"), lambda: self._codes(frame))[rows]]

    def slope(self, frame: Frame, variable: Expression, rows: Positions) -> Array | None:
        return None

    def _codes(self, frame: Frame) -> Array:
        values = np.asarray(frame.value(self.expression), dtype=object)
        codes = self.levels.astype(object).get_indexer(values)
        if (codes < 0).any():
            raise BayespatialError(
                f"{self.expression.label} has levels that the model does not know: "
                f"{listing(pd.unique(values[codes < 0]))}. It knows {listing(self.levels)}."
            )
        return codes

    def moves(self) -> list[Level]:
        name, others = self.expression.label, [x for x in self.levels if x != self.reference]
        return [Level(f"{name}[T.{x}]", self.expression, x, self.reference) for x in others]


def refuse_numbers_as_text(expression: Expression, values: Any) -> None:
    if isinstance(values, str):
        raise BayespatialError(f"{expression.label} is text. Name a column with backticks.")
    if expression.function == "C" or isinstance(values.dtype, pd.CategoricalDtype):
        return
    evidence = numbers_as_text(values)
    if evidence:
        raise BayespatialError(
            f"{expression.label} arrived as text, but looks like numbers. {evidence} Convert it, "
            f"or read the file with read_table; if it holds categories, write C({expression.text})."
        )


def _check_width(width: int, n: int, label: str) -> None:
    if width > limits.COEFFICIENTS:
        raise BayespatialError(
            f"{label} has {width:,} columns, which would need {limits.memory(width * (n + width))}"
            f". The limit is {limits.COEFFICIENTS:,}: use fewer levels or interactions."
        )


def _contrasts(expression: Expression) -> Any:
    node = expression.node
    extra = node.args[1:] if isinstance(node, ast.Call) and expression.function == "C" else []
    given = expression.child(extra[0]) if extra else expression.keywords.get("contrasts")
    unknown = set(expression.keywords) - {"contrasts", "levels"}
    if unknown:
        raise BayespatialError(f"{expression.label} has no option {listing(unknown)}.")
    if given is None:
        return _CONTRASTS["contr.treatment"]()
    name = given.function or given.column
    if name not in _CONTRASTS:
        raise BayespatialError(f"{given.text} is not a contrast. Use {listing(_CONTRASTS, 6)}.")
    arguments = [argument.constant() for argument in given.arguments]
    return _CONTRASTS[name](*arguments, **{k: v.constant() for k, v in given.keywords.items()})


class Linear(Block):
    """A product of factors with a fixed coefficient on each column."""

    def __init__(self, factors: list[Numeric | Categorical], n: int) -> None:
        self.factors = factors
        self.expressions = [factor.expression for factor in factors]
        self.is_categorical = any(isinstance(factor, Categorical) for factor in factors)
        self.label = ":".join(e.label for e in self.expressions) or "Intercept"
        _check_width(int(np.prod([float(len(f.names)) for f in factors])), n, self.label)
        self.factor_names = list(itertools.product(*(factor.names for factor in factors)))
        self.names = [":".join(names) or "Intercept" for names in self.factor_names]
        self.penalties, self.penalty_names = np.zeros((0, len(self.names))), []
        self._kept: Positions = ALL

    @property
    def is_whole(self) -> bool:
        return isinstance(self._kept, slice)

    def keep(self, kept: Array) -> None:
        self._kept, self.penalties = np.flatnonzero(kept), self.penalties[:, kept]
        self.names = list(itertools.compress(self.names, kept))
        self.factor_names = list(itertools.compress(self.factor_names, kept))

    def columns(self, frame: Frame, rows: Positions = ALL) -> Array:
        for product in filter(self.holds_product, frame.replaced_expressions):
            return frame.numbers(product)[rows, None] * self._without(product.factors, frame, rows)
        return self._without(set(), frame, rows)

    def _without(self, parts: set[Expression], frame: Frame, rows: Positions) -> Array:
        others = [f.columns(frame, rows) for f in self.factors if f.expression not in parts]
        return row_product(others or [np.broadcast_to(1.0, (frame.n, 1))[rows]])[:, self._kept]

    def holds_product(self, product: Expression) -> bool:
        return len(product.factors) > 1 and product.factors <= set(self.expressions)

    def slope(self, frame: Frame, variable: Expression, rows: Positions = ALL) -> Array | None:
        if self.holds_product(variable):
            return self._without(variable.factors, frame, rows)
        slopes = [factor.slope(frame, variable, rows) for factor in self.factors]
        out = product_slope([factor.columns(frame, rows) for factor in self.factors], slopes)
        return None if out is None else out[:, self._kept]

    def coefficient(self, frame: Frame, term: str) -> Array | None:
        if term not in self.names:
            return None
        return np.tile(np.equal(self.names, term) * 1.0, (frame.n, 1))

    def levels(self) -> list[Level]:
        return [move for f in self.factors if isinstance(f, Categorical) for move in f.moves()]


def factor(expression: Expression, frame: Frame, reduced: bool) -> Numeric | Categorical:
    if is_numeric(frame.value(expression)):
        return Numeric(expression, frame)
    return Categorical(expression, frame, reduced)


def _check_levels(terms: list[Term], categories: list[Expression], frame: Frame) -> None:
    """Count the dummies of several categories before any is coded. A lone one counts its own."""
    if len(categories) < 2:
        return
    for expression in categories:
        refuse_numbers_as_text(expression, frame.value(expression))
    dummies = {e: frame.value(e).nunique() - 1 for e in categories}
    sizes = {":".join(e.label for e in t): prod(dummies.get(e, 1) for e in t) for t in terms}
    check_coefficients(sizes, frame.n)


def linear_blocks(terms: list[Term], frame: Frame) -> list[Linear]:
    """The blocks of these terms, with the categories coded so that the whole has full rank."""
    expressions = list(dict.fromkeys(e for term in terms for e in term))
    numeric = [is_numeric(frame.value(e)) for e in expressions]
    if all(numeric):
        return [Linear([Numeric(e, frame) for e in term], frame.n) for term in terms]
    _check_levels(terms, [e for e, is_number in zip(expressions, numeric) if not is_number], frame)
    # formulaic decides which codings are reduced. Two rows of stand-ins are enough for that.
    names = {e: f"f{i}" for i, e in enumerate(expressions)}
    behind = {name: e for e, name in names.items()}
    table = pd.DataFrame(
        {name: [0.0, 1.0] if n else pd.Categorical(["a", "b"]) for name, n in zip(behind, numeric)}
    )
    if max(sum(not numeric[expressions.index(e)] for e in term) for term in terms) > 8:
        raise BayespatialError("A term may cross at most 8 categorical variables.")
    texts = {":".join(names[e] for e in term) or "1": term for term in terms}
    formula = formulaic.Formula(sorted(texts, key=lambda t: len(texts[t])), _ordering="none")
    coded = {
        frozenset(behind.get(f.expr) for f in part.term.factors) - {None}: part.scoped_terms
        for part in formula.get_model_matrix(table).model_spec.structure
    }
    return [
        Linear([factor(behind[f.factor.expr], frame, f.reduced) for f in scoped.factors], frame.n)
        for term in terms
        for scoped in coded.pop(frozenset(term), [])
    ]
