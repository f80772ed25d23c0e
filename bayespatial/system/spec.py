"""A system's data, equations and errors, checked. Later layers read this."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, NotRequired, TypeAlias, TypedDict, cast

import numpy as np
import pandas as pd

from bayespatial.base.arithmetic import explained
from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError, count, listing, suggestion, warn
from bayespatial.base.notices import silenced
from bayespatial.equation.binding import Sources, Whole, indexes_panel, kept_weights, whole_weights
from bayespatial.equation.clusters import Grouping, groupings
from bayespatial.equation.endogenous import instrument_terms, joined
from bayespatial.equation.row_sums import with_row_sums
from bayespatial.equation.table import (
    Missing,
    check_spelling,
    complete_rows,
    identified,
    used_columns,
)
from bayespatial.noise.options import Tails, parse_noise, with_tails
from bayespatial.operators.dependence.base import Dependence, Learnable, durbin_of
from bayespatial.operators.dependence.fixed import Fixed
from bayespatial.priors.chooser import PriorChooser
from bayespatial.priors.prior import Prior, PriorLike
from bayespatial.system.equation import Equation, check_rank, is_lag, lag_of, mentions
from bayespatial.system.full.likelihood import Full
from bayespatial.system.structure import SystemLikelihood
from bayespatial.tables.kinds import Table
from bayespatial.tables.names import find_column, has_column
from bayespatial.terms.bases import sorted_levels
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression
from bayespatial.terms.formula import Formula, Term, has_time_lags, parse
from bayespatial.terms.rows import Rows
from bayespatial.weights.matrices import Durbin

Information: TypeAlias = Literal["joint", "full"]


class Arguments(TypedDict):
    """A System's arguments that are plain data. Saved fits hold them under these names."""

    equations: Mapping[str, str]
    instruments: dict[str, list[str]]
    varying: str | dict[str, str] | None
    ordered: list[str]
    likelihood: Information
    noise: str | None
    tails: Tails | None
    adjust: NotRequired[bool]
    robust: NotRequired[bool]
    cluster: NotRequired[list[str]]
    is_panel: NotRequired[bool]  # whether the table's index holds units and periods


@dataclass(frozen=True, eq=False)
class SystemSpec:
    """(I - Lambda(z)) y = diag(rho) W y + Gamma(z) x + error. `specify_system` builds one."""

    arguments: Arguments
    table: pd.DataFrame  # the complete rows, with every column
    equations: list[Equation]
    varying: Formula | None  # the terms of all the equations
    ordered: list[Expression]
    student: bool
    noise: Design  # of the errors' log scale
    given_priors: dict[str, Prior]
    rows: Rows
    whole: Whole
    dependence: dict[str, Dependence]  # by role, over the rows

    @property
    def lag(self) -> Fixed | None:
        """The weights by which each response depends on its own spatial lag."""
        return cast(Fixed | None, self.dependence.get("lag"))

    @property
    def durbin(self) -> Dependence | None:
        return durbin_of(self.dependence)

    @property
    def given_weights(self) -> Whole:
        """By role: those that give this system again on `table`."""
        return self.whole if self.rows.is_panel else self.dependence

    def sources(self) -> dict[str, Any]:
        return {role: weights.source() for role, weights in self.given_weights.items()}

    @property
    def is_robust(self) -> bool:
        """Whether its intervals are, unless a call says otherwise."""
        return self.arguments.get("robust", False)

    @cached_property
    def groupings(self) -> list[Grouping]:
        """Those of its clusters."""
        return groupings(self.arguments.get("cluster", []), self.table, self.rows)

    @property
    def data(self) -> pd.DataFrame:
        """The columns that are used."""
        return self.equations[0].design.frame.data

    @property
    def full(self) -> bool:
        return self.arguments["likelihood"] == "full"

    @cached_property
    def likelihood(self) -> SystemLikelihood:
        from bayespatial.system.joint.likelihood import Joint

        return (Full if self.full else Joint)(self)

    def rebuilt(
        self, table: pd.DataFrame, priors: Mapping[str, Prior], full: bool = False
    ) -> "SystemSpec":
        """The same arguments on another table, and perhaps under the full likelihood."""
        arguments = self.arguments.copy()
        arguments["likelihood"] = "full" if full else arguments["likelihood"]
        with silenced():
            return specify_system(arguments, table, priors, sources=self.sources())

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
        facts = self.rows.description() if self.rows.is_panel else {"rows": f"{self.rows.n:,}"}
        for e in self.equations:
            text = self.arguments["equations"][e.name]
            if e.endogenous:
                endogenous = ", ".join(v.label for v in e.endogenous)
                text += f"\n{endogenous} instrumented by {listing(e.instrument_names, 20)}"
            if absorbed := e.design.absorbed:
                text += f"\n{count(absorbed.rank, 'effect')} absorbed"
            facts[f"equation {e.name}"] = text
        facts |= {role: weights.description for role, weights in self.given_weights.items()}
        if added := dict.fromkeys(b.label for e in self.equations for b in e.design.added):
            facts["controls"] = listing(added)
        dates = {name for e in self.equations for name in e.design.frame.dates.values()}
        if dates:
            facts["dates"] = f"{listing(sorted(dates))}, in days since 1970-01-01"
        if self.varying:
            ordered = f" (ordered: {listing(e.label for e in self.ordered)})"
            texts = {
                e.name: " + ".join(t[0].text for t in e.varying.terms if t) if e.varying else "none"
                for e in self.equations
            }
            terms, *others = set(texts.values())
            terms = (
                "\n".join(f"{name}: {text}" for name, text in texts.items()) if others else terms
            )
            facts["varying"] = terms + (ordered if self.ordered else "")
        return facts

    def likelihood_facts(self) -> dict[str, str]:
        scale = " + ".join(block.label for block in self.noise.blocks[1:])
        likelihood = self.likelihood.description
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
    time: str | None = None,
    sources: Mapping[str, Any] | None = None,
) -> SystemSpec:
    """`sources` are the weights by role, "lag" and "durbin"."""
    text = "~ 1" if arguments["noise"] is None else arguments["noise"]
    tails, scale = parse_noise(with_tails(text, arguments["tails"]))
    student = tails != "normal"
    weights, formulas = _known(sources or {}), parse_equations(arguments["equations"])
    table, plain = identified(given, None), arguments.copy()
    is_indexed = time is None and (
        arguments.get("is_panel") or indexes_panel(table.index, id, weights, False)
    )
    table = table if is_indexed else identified(table, id, time)
    if is_panel := is_indexed or time is not None:
        plain["is_panel"] = True
    table_rows = Rows.of_panel(table.index) if is_panel else Rows.of_units(table.index)
    named = named_instruments(arguments["instruments"], formulas, table)
    responses = [f.response for f in formulas.values() if f.response is not None]
    endogenous = list(dict.fromkeys([*responses, *named]))
    if arguments["likelihood"] == "full":
        formulas = with_instruments(formulas, named)
    by_equation = _varying_by_equation(arguments["varying"], list(formulas))
    varying = joined(*by_equation.values()) if by_equation else None
    every = [*formulas.values(), *filter(None, (varying, scale))]
    every += [Formula(None, terms, []) for terms in named.values()]
    is_lagging = _check_lags(every, endogenous, weights)
    if any(has_time_lags(formula.reads) for formula in every):
        raise BayespatialError("A System has no L(). Compute the lag as a column of the data.")
    columns = [column for formula in every for column in formula.columns]
    check_spelling(table, columns)
    used = used_columns(table, columns)
    data = complete_rows(used, missing)
    is_complete = used.notna().all(axis=1).to_numpy()
    whole, rows = (
        whole_weights(weights, table, table_rows, is_complete),
        table_rows.taken(is_complete),
    )
    kept, table = kept_weights(whole, rows), pd.DataFrame(table)[is_complete].copy()
    if kept and not is_complete.all():
        warn(
            "The dropped rows leave the weights too, as by W.subset. If they acted on their "
            "neighbours, the spatial effects are then biased, mostly towards 0."
        )

    has_controls = arguments.get("adjust", False)
    equations = _equations(formulas, named, data, by_equation, endogenous, kept, has_controls)
    ordered = _ordered_moderators(arguments["ordered"], equations, data)
    if arguments["noise"] is None:
        scale = _usual_scale(equations, varying, endogenous)
    noise = _noise_design(scale, data, endogenous, equations[0].design.frame.durbin)
    if "durbin" in kept and not (is_lagging or noise.reads_weights):
        warn("durbin= has no effect, because no formula has a W(...) term.")
    plain["equations"], plain["ordered"] = dict(plain["equations"]), [e.text for e in ordered]
    given_priors = PriorChooser(priors).given
    spec = SystemSpec(
        plain, table, equations, varying, ordered, student, noise, given_priors, rows, whole, kept
    )
    if arguments.get("cluster"):
        _ = spec.groupings  # too few are refused at once
    if given_priors:
        _ = spec.likelihood  # a misnamed prior is an error now, not at sampling
    return spec


def _known(sources: Mapping[str, Any]) -> Sources:
    for role in (role for role, source in sources.items() if isinstance(source, Learnable)):
        raise BayespatialError(
            f"A System takes known Weights as {role}=, not a Mixture, a Decay, Layers or MESS. "
            "Fit those in a Model of one equation, or fit the system with each candidate matrix."
        )
    return {role: source for role, source in sources.items() if source is not None}


def _check_lags(formulas: list[Formula], endogenous: list[Expression], weights: Sources) -> bool:
    """Whether any of them holds a W()."""
    calls = [e for f in formulas for top in f.factors for e in top.walk() if e.function == "W"]
    inside = [e for f in formulas for term in f.lagged for e in term]
    inside += [argument for call in calls for argument in call.arguments]
    for e in (e for e in inside if mentions(e, endogenous)):
        raise BayespatialError(
            f"W({e.label}) is the lag of an endogenous variable. For each response's own lag, pass "
            "lag= and leave it out of the terms. For any other, compute it as a column of the "
            "data, and name its instruments."
        )
    if inside and not weights:
        raise BayespatialError(f"W({inside[0].label}) needs weights. Pass durbin= or lag=.")
    return bool(inside)


def _equations(
    formulas: dict[str, Formula],
    named: dict[Expression, list[Term]],
    data: pd.DataFrame,
    varying: dict[str, Formula],
    endogenous: list[Expression],
    dependence: dict[str, Dependence],
    has_controls: bool,
) -> list[Equation]:
    durbin, equations = durbin_of(dependence), []
    lags_instruments = any(f.lagged for f in formulas.values())
    lags_instruments |= any(is_lag(term) for terms in named.values() for term in terms)

    def design_of(formula: Formula, varying: Formula | None) -> Design:
        design = Design.of(formula, data, durbin.matrices if durbin else None, varying, True)
        if not has_controls:
            return design
        return with_row_sums(design, dependence, False, lags_instruments, ())

    for name, formula in formulas.items():
        with in_equation(name):
            constant, terms = design_of(formula, None), varying.get(name)
            design = design_of(formula, terms) if terms else constant
            equations.append(Equation(name, formula, terms, constant, design, endogenous))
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
    scale: Formula | None, data: pd.DataFrame, endogenous: list[Expression], durbin: Durbin
) -> Design:
    terms: list[Term] = scale.terms if scale else [()]
    for factor in (e for term in terms for e in term):
        if mentions(factor, endogenous):
            raise BayespatialError(
                f"noise= holds {factor.label}, which is endogenous. The errors' scale may "
                "depend on exogenous variables only."
            )
    return Design.of(Formula(None, terms, scale.lagged if scale else []), data, durbin)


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
        lags = map(lag_of, filter(None, excluded.lagged))
        named.setdefault(variable, []).extend([*excluded.terms, *lags])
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
    out = {}
    for name, formula in formulas.items():
        terms = named.get(formula.response, [])  # type: ignore[arg-type]
        lagged = [tuple(term[0].arguments) for term in terms if is_lag(term)]
        added = Formula(None, [term for term in terms if not is_lag(term)], lagged)
        out[name] = replace(joined(formula, added), response=formula.response)
    return out


def _varying_by_equation(given: Any, names: list[str]) -> dict[str, Formula]:
    if given is None:
        return {}
    texts = given if isinstance(given, Mapping) else dict.fromkeys(names, given)
    for name in (name for name in texts if name not in names):
        raise BayespatialError(
            f"varying= names {name!r}, which is no equation. {suggestion(name, names)}"
        )
    return {name: parse_varying(text) for name, text in texts.items() if text is not None}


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
