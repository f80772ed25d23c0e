"""Simultaneous equations whose coefficients may vary."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayespatial.base.display import Shown
from bayespatial.base.errors import BayespatialError, check_choice, count, listing, suggestion, warn
from bayespatial.equation import rows
from bayespatial.priors import Priors
from bayespatial.system.arguments import (
    in_equation,
    instrument_lists,
    named_instruments,
    parse_equations,
    parse_noise,
    parse_varying,
    with_instruments,
    without_by,
)
from bayespatial.system.equation import Equation, check_rank, mentions
from bayespatial.terms.design import Design
from bayespatial.terms.expression import Expression
from bayespatial.terms.formula import Formula, Term
from bayespatial.terms.frame import find_column
from bayespatial.terms.smooth import Smooth

if TYPE_CHECKING:
    from bayespatial.system.parameters import Parameters
    from bayespatial.system.results.estimate import SystemEstimate
    from bayespatial.system.results.posterior import SystemPosterior


class System(Shown):
    """Equations (I - Lambda(z)) y = Gamma(z) x + error for each row, with correlated errors.

    Parameters
    ----------
    equations
        Formulas by name. A response that appears on another right-hand side is endogenous.
    data
        One row an observation. A panel may be unbalanced.
    instruments
        The excluded instruments of each endogenous variable. One with none named is instrumented
        by the system's other exogenous variables. Naming a regressor here makes it endogenous.
    varying
        Terms by which every intercept and linear coefficient varies: "s(z) + re(group)".
    ordered
        The re() variables whose levels are in order. An ordered categorical needs no mention.
    likelihood
        "limited" identifies each equation by its instruments alone. "full" uses every exclusion,
        and the errors' distribution too, so it is more precise if all of that is right.
    noise
        A formula for the log of the errors' scale, "~ s(z)" or "normal ~ s(z)"; by default, the
        terms that the coefficients vary with. "student" and "normal" alone mean a constant scale.
    tails
        "student" (the default) or "normal".
    priors
        Priors by the names that `System.priors` lists.
    id, missing
        The column that labels rows, and "raise" or "drop" for rows with missing values.
    """

    def __init__(
        self,
        equations: Mapping[str, str],
        data: pd.DataFrame,
        *,
        instruments: Mapping[str, str | Sequence[str]] | None = None,
        varying: str | None = None,
        ordered: str | Sequence[str] = (),
        likelihood: str = "limited",
        noise: str | None = None,
        tails: str | None = None,
        priors: Mapping[str, Any] | None = None,
        id: str | None = None,
        missing: str = "raise",
    ) -> None:
        check_choice("likelihood", likelihood, ["limited", "full"])
        student, scale = parse_noise(noise, tails)
        table = rows.identified(data, id)
        formulas = parse_equations(equations)
        instruments = instrument_lists(instruments)
        named = named_instruments(instruments, formulas, table)
        responses = [f.response for f in formulas.values() if f.response is not None]
        self._endogenous = list(dict.fromkeys([*responses, *named]))
        if likelihood == "full":
            formulas = with_instruments(formulas, named)
        shared = None if varying is None else parse_varying(varying)
        every = [*formulas.values(), *filter(None, (shared, scale))]
        every += [Formula(None, terms, []) for terms in named.values()]
        if any(f.lagged or any(e.function == "W" for t in f.terms for e in t) for f in every):
            raise BayespatialError("A System has no weights, so no W(). Lag the column beforehand.")
        columns = [column for formula in every for column in formula.columns]
        used = rows.used_columns(table, columns)
        self._data = rows.complete_rows(used, missing)
        self._table = table[used.notna().all(axis=1).to_numpy()].copy()
        self.likelihood, self._varying = likelihood, shared
        self._student = student
        self._equations = self._build(formulas, named)
        self._ordered = self._ordered_moderators([ordered] if isinstance(ordered, str) else ordered)
        self._noise = self._noise_design(scale, automatic=noise is None)
        self._overrides = Priors(priors)._given
        self._arguments: dict[str, Any] = {
            "equations": dict(equations),
            "instruments": instruments,
            "varying": varying,
            "ordered": [e.text for e in self._ordered],
            "likelihood": likelihood,
            "noise": noise,
            "tails": tails,
        }
        if self._overrides:
            _ = self._parameters  # a misnamed prior is an error now, not at sampling

    def _build(
        self, formulas: dict[str, Formula], named: dict[Expression, list[Term]]
    ) -> list[Equation]:
        equations = []
        for name, formula in formulas.items():
            with in_equation(name):
                equations.append(
                    Equation(name, formula, self._data, self._varying, self._endogenous)
                )
        for variable in named:
            if not any(variable in equation.endogenous for equation in equations):
                raise BayespatialError(
                    f"instruments= names {variable.label}, which is on no right-hand side. Its "
                    "keys are the endogenous regressors, not the equations that hold them."
                )
        for equation in (e for e in equations if e.endogenous):
            own = [term for v in equation.endogenous for term in named.get(v, [])]
            others = [t for e in equations for t in e.exogenous_terms(self._endogenous)]
            all_named = all(v in named for v in equation.endogenous)
            with in_equation(equation.name):
                equation.set_instruments(own if all_named else own + others, own)
                check_rank(equation, equations, self._endogenous, named)
                equation.check_rank_in_data()
            if equation.idle_instruments:
                warn(
                    f"Equation {equation.name!r} already holds {listing(equation.idle_instruments)}"
                    ", or terms that span it, so that is no excluded instrument there."
                )
        return equations

    def _ordered_moderators(self, names: Sequence[str]) -> list[Expression]:
        smooths = [b for e in self._equations for b in e.design.blocks if isinstance(b, Smooth)]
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
            values = self._data[find_column(self._data, group.column)] if group.column else None
            declared = values is not None and getattr(values.dtype, "ordered", False)
            if declared or group in map(texts.get, names):
                out.append(group)
        return out

    def _noise_design(self, scale: Formula | None, automatic: bool) -> Design:
        terms = list(scale.terms) if scale else []
        if automatic:
            terms += self._varying.terms if self._varying else []
            for equation in self._equations:
                calls = [t[0] for t in equation.formula.terms if t and "by" in t[0].keywords]
                linked = [call for call in calls if call.keywords["by"] in self._endogenous]
                terms += [(without_by(call),) for call in linked]
        # One term for each moderator, whatever its options.
        unique = {(t[0].function, *t[0].arguments) if automatic else t: t for t in terms if t}
        for factor in (e for term in unique.values() for e in term):
            if mentions(factor, self._endogenous):
                raise BayespatialError(
                    f"noise= holds {factor.label}, which is endogenous. The errors' scale may "
                    "depend on exogenous variables only."
                )
        return Design(Formula(None, [(), *unique.values()], []), self._data)

    @cached_property
    def _parameters(self) -> "Parameters":
        from bayespatial.system.parameters import Parameters

        return Parameters(self)

    @property
    def priors(self) -> Priors:
        """Every prior, by the name that replaces it. An intercept's is at the regressors' means."""
        return self._parameters.priors

    @cached_property
    def pymc(self) -> Any:
        """The pm.Model."""
        from bayespatial.system.graph import build_graph

        return build_graph(self._parameters)

    def instrument_strength(self) -> pd.DataFrame:
        """Weak-instrument statistics of each equation, with its coefficients held constant."""
        from bayespatial.system.reference.moments import strength_table

        return strength_table(self._equations)

    def sample(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        tune: int | None = None,
        seed: int | None = None,
        method: str = "auto",
        progressbar: bool = True,
        thin: int | None = None,
        target_accept: float = 0.9,
        n_jobs: int | None = None,
    ) -> "SystemPosterior":
        """Draw from the posterior, by method="gibbs" or "nuts".

        "auto" takes the Gibbs sampler, unless the likelihood is "full" or a prior has been replaced
        by one of another family. It keeps every `thin`-th sweep; by default, a run of 2,000 draws
        or more goes on until the coefficients converge, for up to 8 times as long. `n_jobs`
        samples independent equations side by side.
        """
        from bayespatial.system.results.posterior import SystemPosterior
        from bayespatial.system.sampling.run import sample

        options = {"draws": draws, "chains": chains, "tune": tune, "progressbar": progressbar}
        run = sample(self, method, seed, thin, target_accept, n_jobs, options)
        return SystemPosterior._of_run(self, run)

    def estimate(self, method: str, **options: Any) -> "SystemEstimate":
        """A frequentist fit: "2sls", "3sls", "local_gmm" or "local_gmm_gls".

        The first two take covariance= and cluster=, and "3sls" also form="gmm". The local ones
        take bandwidths=, bootstrap=, cluster=, weighting=, seed= and n_jobs=.
        """
        from bayespatial.system.reference.registry import estimate

        return estimate(self, method, options)

    def _simulate(self, values: Any, replications: int | None, seed: int | None) -> Any:
        from bayespatial.system.simulation import simulate_system

        return simulate_system(self, values, replications, seed)

    def _description(self) -> dict[str, str]:
        facts = {"rows": f"{len(self._data):,}"}
        for e in self._equations:
            text = self._arguments["equations"][e.name]
            if e.endogenous:
                endogenous = ", ".join(v.label for v in e.endogenous)
                text += f"\n{endogenous} instrumented by {listing(e.instrument_names, 20)}"
            facts[f"equation {e.name}"] = text
        if self._varying:
            ordered = f" (ordered: {listing(e.label for e in self._ordered)})"
            terms = " + ".join(term[0].text for term in self._varying.terms if term)
            facts["varying"] = terms + (ordered if self._ordered else "")
        return facts

    def _likelihood_facts(self) -> dict[str, str]:
        scale = " + ".join(block.label for block in self._noise.blocks[1:])
        likelihood = f"{self.likelihood} information"
        if self.likelihood == "full" and self._arguments["instruments"]:
            likelihood += "; each named instrument also enters its variable's equation"
        tails = "Student-t" if self._student else "normal"
        errors = f"{tails}, {f'log scale ~ {scale}' if scale else 'constant scale'}"
        return {"likelihood": likelihood, "errors": errors}

    def _facts(self) -> tuple[str, dict[str, str]]:
        facts = self._description() | self._likelihood_facts()
        title = f"System of {count(len(self._equations), 'equation')}"
        return title, facts | {"priors": self._parameters.outline()}
