"""From a System's arguments to formulas and terms."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pandas as pd

from bayespatial.base.errors import BayespatialError, check_choice
from bayespatial.system.equation import mentions
from bayespatial.terms.expression import Expression
from bayespatial.terms.formula import Formula, Term, parse


@contextmanager
def in_equation(name: str) -> Iterator[None]:
    try:
        yield
    except BayespatialError as error:
        raise BayespatialError(f"Equation {name!r}: {error}") from None


def parse_equations(equations: Any) -> dict[str, Formula]:
    if not isinstance(equations, Mapping) or not equations:
        raise BayespatialError(
            'A System takes its formulas by name, as in {"demand": "q ~ p + income", "supply": '
            '"p ~ q + cost"}.'
        )
    formulas: dict[str, Formula] = {}
    for name, text in equations.items():
        if not isinstance(name, str) or not name.strip() or ": " in name:
            raise BayespatialError(f"An equation's name is text without ': ', not {name!r}.")
        with in_equation(name):
            formula = parse(text)
        for other in (key for key, f in formulas.items() if f.response == formula.response):
            raise BayespatialError(
                f"Equations {other!r} and {name!r} have the same response. Solve one of them for "
                'another endogenous variable, as in "q ~ p + income" and "p ~ q + cost".'
            )
        formulas[name] = formula
    return formulas


def instrument_lists(instruments: Any) -> dict[str, list[str]]:
    example = 'instruments= maps each endogenous regressor to a list, as in {"price": ["cost"]}.'
    if not isinstance(instruments, Mapping | None):
        raise BayespatialError(example)
    out = {}
    for key, names in (instruments or {}).items():
        out[key] = list(names) if pd.api.types.is_list_like(names) else [names]
        if not out[key] or not all(isinstance(name, str) for name in [key, *out[key]]):
            raise BayespatialError(example)
    return out


def named_instruments(
    instruments: dict[str, list[str]], formulas: dict[str, Formula], table: pd.DataFrame
) -> dict[Expression, list[Term]]:
    def terms(text: str) -> list[Term]:
        if text in table.columns:
            return [(Expression.of_column(text),)]
        formula = parse(text, response=False)
        if formula.lagged or any(e.function in ("s", "te", "re") for t in formula.terms for e in t):
            raise BayespatialError(f"An instrument is a column or a linear term, not {text!r}.")
        return [term for term in formula.terms if term]

    named: dict[Expression, list[Term]] = {}
    held = [
        e for f in formulas.values() for t in f.terms for c in t for e in (c, *c.keywords.values())
    ]
    for key, names in instruments.items():
        variable = Expression.of_column(key) if key in table.columns else None
        if variable not in held and key in formulas:
            variable = formulas[key].response
        variable = variable or Expression.parse(key)
        named.setdefault(variable, []).extend(term for name in names for term in terms(name))
    endogenous = [*named, *(f.response for f in formulas.values() if f.response)]
    for factor in (e for terms_ in named.values() for term in terms_ for e in term):
        if mentions(factor, endogenous):
            raise BayespatialError(f"{factor.label} is endogenous, so it cannot be an instrument.")
    return named


def with_instruments(
    formulas: dict[str, Formula], named: dict[Expression, list[Term]]
) -> dict[str, Formula]:
    """The full likelihood sees only the equations, so each instrument joins its variable's."""
    for variable in set(named) - {formula.response for formula in formulas.values()}:
        raise BayespatialError(
            f'likelihood="full" needs an equation for every endogenous variable, and '
            f'{variable.label} has none. Add one, or use likelihood="limited".'  # type: ignore[union-attr]
        )
    return {
        name: replace(f, terms=list(dict.fromkeys([*f.terms, *named.get(f.response, [])])))  # type: ignore[arg-type]
        for name, f in formulas.items()
    }


def parse_varying(varying: str) -> Formula:
    """C(g) is read as re(g): a group's few rows cannot bear free coefficients of their own."""
    formula = parse(varying, response=False)
    terms = [
        (Expression.parse(f"re({term[0].arguments[0].text})"),)
        if len(term) == 1 and term[0].function == "C" and term[0].arguments
        else term
        for term in formula.terms
    ]
    return replace(formula, terms=terms)


def parse_noise(noise: Any, tails: str | None) -> tuple[bool, Formula | None]:
    """Whether the errors are Student-t, and the formula of their log scale, if one is given."""
    check_choice("tails", tails, [None, "student", "normal"])
    if noise is None:
        return tails != "normal", None
    family, tilde, terms = (part.strip() for part in str(noise).partition("~"))
    if family not in ("student", "normal") and not (tilde and not family):
        raise BayespatialError(
            f'noise={noise!r} is not known. Write "student", "normal", or a formula for the log '
            'scale such as "~ s(z)" or "normal ~ s(z)".'
        )
    if family and tails not in (None, family):
        raise BayespatialError(f"noise={noise!r} contradicts tails={tails!r}. Pass one of them.")
    return "normal" not in (family, tails), parse(terms, response=False) if tilde else None


def without_by(call: Expression) -> Expression:
    options = [f"{key}={value.text}" for key, value in call.keywords.items() if key != "by"]
    inside = ", ".join([*(argument.text for argument in call.arguments), *options])
    return Expression.parse(f"{call.function}({inside})")
