"""A system's data, equations and errors, checked. Later layers read this."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, TypeAlias, TypedDict, get_args

import numpy as np
import pandas as pd

from bayespatial.base.arithmetic import explained
from bayespatial.base.arrays import Array
from bayespatial.base.checks import check_choice
from bayespatial.base.errors import BayespatialError, listing, suggestion, warn
from bayespatial.base.notices import silenced
from bayespatial.equation.endogenous import instrument_terms
from bayespatial.equation.table import (
    Missing,
    check_spelling,
    complete_rows,
    identified,
    used_columns,
)
from bayespatial.noise.options import Tails, parse_noise, with_tails
from bayespatial.priors.chooser import PriorChooser
from bayespatial.priors.prior import Prior, PriorLike
from bayespatial.system.equation import Equation, check_rank, mentions
from bayespatial.system.factors import build_factors
from bayespatial.system.parameters import Parameters
from bayespatial.tables.kinds import Table
from bayespatial.tables.names import find_column, has_column
from bayespatial.terms.bases import sorted_levels
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression
from bayespatial.terms.formula import Formula, Term, has_time_lags, parse

Information: TypeAlias = Literal["joint", "limited", "full"]
_NO_WEIGHTS = "A System has no weights, so no W(). Lag the column beforehand."
_LIKELIHOODS = {
    "joint": "limited information, joint over the equations",
    "limited": "limited information",
    "full": "full information",
}


class Arguments(TypedDict):
    """A System's arguments that are plain data. Saved fits hold them under these names."""

    equations: Mapping[str, str]
    instruments: dict[str, list[str]]
    varying: str | None
    ordered: list[str]
    likelihood: Information
    noise: str | None
    tails: Tails | None


@dataclass(frozen=True, eq=False)
class SystemSpec:
    """(I - Lambda(z)) y = Gamma(z) x + error. `specify_system` builds one."""

    arguments: Arguments
    table: pd.DataFrame  # the complete rows, with every column
    equations: list[Equation]
    varying: Formula | None
    ordered: list[Expression]
    student: bool
    noise: Design  # of the errors' log scale
    given_priors: dict[str, Prior]

    @property
    def data(self) -> pd.DataFrame:
        """The columns that are used."""
        return self.equations[0].design.frame.data

    @property
    def full(self) -> bool:
        return self.arguments["likelihood"] == "full"

    @property
    def is_coupled(self) -> bool:
        """Whether its factors' draws are joined after they are sampled."""
        return self.arguments["likelihood"] == "joint" and len(self.parameters.factors) > 1

    @cached_property
    def parameters(self) -> Parameters:
        priors = PriorChooser(self.given_priors)
        factors = build_factors(
            self.equations, self.noise, self.ordered, self.student, self.full, priors
        )
        return Parameters(factors, self.equations, self.full, priors)

    def rebuilt(
        self, table: pd.DataFrame, priors: Mapping[str, Prior], full: bool = False
    ) -> "SystemSpec":
        """The same arguments on another table, and perhaps under the full likelihood."""
        arguments = self.arguments.copy()
        arguments["likelihood"] = "full" if full else arguments["likelihood"]
        with silenced():
            return specify_system(arguments, table, priors)

    def on(self, table: pd.DataFrame) -> "SystemSpec":
        """With other responses, but the centres that coefficients drawn for this one belong to."""
        data = used_columns(table, self.data.columns)
        return replace(self, table=table, equations=[e.on(data) for e in self.equations])

    def responses(self) -> pd.DataFrame:
        return pd.DataFrame({e.response.label: e.y for e in self.equations}, index=self.data.index)

    def coefficient_labels(self) -> list[str]:
        """Of the formulas' own columns, before varying= acts on them."""
        return [f"{e.name}: {name}" for e in self.equations for name in e.constant.names]

    def groups(self, by: str | None) -> tuple[pd.Index, Array]:
        """The levels of a column of the data, and each row's position among them."""
        if by is None:
            return self.data.index, np.arange(len(self.data))
        if not isinstance(by, str):
            raise BayespatialError(
                f"Groups are named by a column of the data, not by {type(by).__name__}."
            )
        values = used_columns(self.table, [by]).iloc[:, 0]
        if values.isna().any():
            raise BayespatialError(
                f"{by} is missing for the ids {listing(values.index[values.isna()])}. "
                "Give every row a group."
            )
        levels = sorted_levels(values).rename(by)
        return levels, levels.astype(object).get_indexer(np.asarray(values, dtype=object))

    def description(self) -> dict[str, str]:
        facts = {"rows": f"{len(self.data):,}"}
        for e in self.equations:
            text = self.arguments["equations"][e.name]
            if e.endogenous:
                endogenous = ", ".join(v.label for v in e.endogenous)
                text += f"\n{endogenous} instrumented by {listing(e.instrument_names, 20)}"
            facts[f"equation {e.name}"] = text
        dates = {name for e in self.equations for name in e.design.frame.dates.values()}
        if dates:
            facts["dates"] = f"{listing(sorted(dates))}, in days since 1970-01-01"
        if self.varying:
            ordered = f" (ordered: {listing(e.label for e in self.ordered)})"
            terms = " + ".join(term[0].text for term in self.varying.terms if term)
            facts["varying"] = terms + (ordered if self.ordered else "")
        return facts

    def likelihood_facts(self) -> dict[str, str]:
        scale = " + ".join(block.label for block in self.noise.blocks[1:])
        likelihood = _LIKELIHOODS[self.arguments["likelihood"]]
        if self.full and self.arguments["instruments"]:
            likelihood += "; each named instrument also enters its variable's equation"
        tails = "Student-t" if self.student else "normal"
        errors = f"{tails}, {f'log scale ~ {scale}' if scale else 'constant scale'}"
        return {"likelihood": likelihood, "errors": errors}


@explained()
def specify_system(
    arguments: Arguments,
    given: Table,
    priors: Mapping[str, PriorLike] | None,
    id: str | None = None,
    missing: Missing = "raise",
) -> SystemSpec:
    check_choice("likelihood", arguments["likelihood"], get_args(Information))
    text = "~ 1" if arguments["noise"] is None else arguments["noise"]
    tails, scale = parse_noise(with_tails(text, arguments["tails"]))
    student = tails != "normal"
    table, formulas = identified(given, id), parse_equations(arguments["equations"])
    named = named_instruments(arguments["instruments"], formulas, table)
    responses = [f.response for f in formulas.values() if f.response is not None]
    endogenous = list(dict.fromkeys([*responses, *named]))
    if arguments["likelihood"] == "full":
        formulas = with_instruments(formulas, named)
    varying = None if arguments["varying"] is None else parse_varying(arguments["varying"])
    every = [*formulas.values(), *filter(None, (varying, scale))]
    every += [Formula(None, terms, []) for terms in named.values()]
    if any(f.lagged or any(e.function == "W" for t in f.terms for e in t) for f in every):
        raise BayespatialError(_NO_WEIGHTS)
    if any(has_time_lags(formula.reads) for formula in every):
        raise BayespatialError("A System has no L(). Compute the lag as a column of the data.")
    columns = [column for formula in every for column in formula.columns]
    check_spelling(table, columns)
    used = used_columns(table, columns)
    data = complete_rows(used, missing)
    table = pd.DataFrame(table)[used.notna().all(axis=1).to_numpy()].copy()

    equations = _equations(formulas, named, data, varying, endogenous)
    ordered = _ordered_moderators(arguments["ordered"], equations, data)
    if arguments["noise"] is None:
        scale = _usual_scale(equations, varying, endogenous)
    noise, plain = _noise_design(scale, data, endogenous), arguments.copy()
    plain["equations"], plain["ordered"] = dict(plain["equations"]), [e.text for e in ordered]
    given_priors = PriorChooser(priors).given
    spec = SystemSpec(plain, table, equations, varying, ordered, student, noise, given_priors)
    if given_priors:
        _ = spec.parameters  # a misnamed prior is an error now, not at sampling
    return spec


def _equations(
    formulas: dict[str, Formula],
    named: dict[Expression, list[Term]],
    data: pd.DataFrame,
    varying: Formula | None,
    endogenous: list[Expression],
) -> list[Equation]:
    equations = []
    for name, formula in formulas.items():
        with in_equation(name):
            constant = Design.of(formula, data)
            design = Design.of(formula, data, varying=varying) if varying else constant
            equations.append(Equation(name, formula, constant, design, endogenous))
    for variable in named:
        if not any(variable in equation.endogenous for equation in equations):
            raise BayespatialError(
                f"instruments= names {variable.label}, which is on no right-hand side. Its "
                "keys are the endogenous regressors, not the equations that hold them."
            )
    for equation in (e for e in equations if e.endogenous):
        own = [term for v in equation.endogenous for term in named.get(v, [])]
        others = [t for e in equations for t in e.exogenous_terms(endogenous)]
        all_named = all(v in named for v in equation.endogenous)
        with in_equation(equation.name):
            equation.set_instruments(own if all_named else own + others, own)
            check_rank(equation, equations, endogenous, named)
            equation.check_rank_in_data()
        if equation.idle_instruments:
            warn(
                f"Equation {equation.name!r} already holds {listing(equation.idle_instruments)}"
                ", or terms that span it, so that is no excluded instrument there."
            )
    return equations


def _ordered_moderators(
    names: list[str], equations: list[Equation], data: pd.DataFrame
) -> list[Expression]:
    smooths = [b for e in equations for b in e.design.smooths]
    groups = {b.moderators[0].label: b.moderators[0] for b in smooths if b.function == "re"}
    texts = {e.text: e for e in groups.values()} | groups
    for name in names:
        if name not in texts:
            raise BayespatialError(
                f"ordered= names {name!r}, but the system has no re({name}). "
                + (suggestion(name, groups) if groups else "Add it to varying=.")
            )
    out = []
    for group in groups.values():
        values = data[find_column(data, group.column)] if group.column else None
        declared = values is not None and getattr(values.dtype, "ordered", False)
        if declared or group in map(texts.get, names):
            out.append(group)
    return out


def _usual_scale(
    equations: list[Equation], varying: Formula | None, endogenous: list[Expression]
) -> Formula:
    """The terms that the coefficients vary with: one for each moderator, whatever its options."""
    terms = list(varying.terms) if varying else []
    for equation in equations:
        calls = [t[0] for t in equation.formula.terms if t and "by" in t[0].keywords]
        terms += [(without_by(call),) for call in calls if call.keywords["by"] in endogenous]
    unique = {(t[0].function, *t[0].arguments): t for t in terms if t}
    return Formula(None, [(), *unique.values()], [])


def _noise_design(
    scale: Formula | None, data: pd.DataFrame, endogenous: list[Expression]
) -> Design:
    terms: list[Term] = scale.terms if scale else [()]
    for factor in (e for term in terms for e in term):
        if mentions(factor, endogenous):
            raise BayespatialError(
                f"noise= holds {factor.label}, which is endogenous. The errors' scale may "
                "depend on exogenous variables only."
            )
    return Design.of(Formula(None, terms, []), data)


@contextmanager
def in_equation(name: str) -> Iterator[None]:
    try:
        yield
    except BayespatialError as error:
        raise BayespatialError(f"Equation {name!r}: {error}") from None


def parse_equations(equations: Mapping[str, str]) -> dict[str, Formula]:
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


def named_instruments(
    instruments: dict[str, list[str]], formulas: dict[str, Formula], table: pd.DataFrame
) -> dict[Expression, list[Term]]:
    named: dict[Expression, list[Term]] = {}
    calls = [call for formula in formulas.values() for term in formula.terms for call in term]
    held = [e for call in calls for e in (call, *call.keywords.values())]
    for key, names in instruments.items():
        variable = Expression.of_column(key) if has_column(table, key) else None
        if variable not in held and key in formulas:
            variable = formulas[key].response
        variable = variable or Expression.parse(key)
        excluded = instrument_terms(key, names, table)
        if excluded.lagged:
            raise BayespatialError(_NO_WEIGHTS)
        named.setdefault(variable, []).extend(excluded.terms)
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
            f"{variable.label} has none. Add one, or leave likelihood= out."  # type: ignore[union-attr]
        )
    return {
        name: replace(f, terms=list(dict.fromkeys([*f.terms, *named.get(f.response, [])])))  # type: ignore[arg-type]
        for name, f in formulas.items()
    }


def parse_varying(varying: str) -> Formula:
    """C(g) is read as re(g): a group's few rows cannot bear free coefficients of their own."""
    formula = parse(varying, response=False)
    terms = list(formula.terms)
    for j, term in enumerate(terms):
        if len(term) == 1 and term[0].function == "C" and term[0].arguments:
            terms[j] = (Expression.parse(f"re({term[0].arguments[0].text})"),)
    return replace(formula, terms=terms)


def without_by(call: Expression) -> Expression:
    options = [f"{key}={value.text}" for key, value in call.keywords.items() if key != "by"]
    inside = ", ".join([*(argument.text for argument in call.arguments), *options])
    return Expression.parse(f"{call.function}({inside})")
