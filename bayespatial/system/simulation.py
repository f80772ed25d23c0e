"""Data drawn from a system, with the truth under the labels of a fit's tables."""

from collections.abc import Callable, Mapping
from functools import cached_property
from itertools import combinations

import numpy as np
import pandas as pd

from bayespatial.base.arithmetic import numerical_work
from bayespatial.base.arrays import Array, ArrayLike, Values
from bayespatial.base.checks import checked_value
from bayespatial.base.display import Shown
from bayespatial.base.draws import Draws
from bayespatial.base.errors import BayespatialError, listing
from bayespatial.base.notices import silenced
from bayespatial.base.parallel import generator
from bayespatial.equation.table import with_values
from bayespatial.priors.parameter import POSITIVE, Parameter
from bayespatial.priors.prior import Prior
from bayespatial.system.equation import Equation
from bayespatial.system.full.form import StructuralForm, correlation_root, correlations, shocks
from bayespatial.system.model import System, system_of
from bayespatial.system.results.drawn import SystemDraws
from bayespatial.system.results.multipliers import SystemMultipliers
from bayespatial.system.spec import SystemSpec, named_instruments

_SIMPLE: dict[str, Callable[..., float]] = {
    "Normal": lambda rng, mu, sigma: rng.normal(mu, sigma),
    "HalfNormal": lambda rng, sigma: abs(rng.normal(0, sigma)),
    "Exponential": lambda rng, lam: rng.exponential(1 / lam),
    "Gamma": lambda rng, alpha, beta: rng.gamma(alpha, 1 / beta),
    "Beta": lambda rng, alpha, beta: rng.beta(alpha, beta),
    "Uniform": lambda rng, lower, upper: rng.uniform(lower, upper),
}
_TRIES = 200  # at a rho that is stable beside the cross-effects


class SystemSimulation(Shown):
    """One data set that `simulate` drew from a `System`.

    Attributes
    ----------
    truth
        The parameters, under the rows of a summary.
    response
        The simulated responses.
    data
        The table with every endogenous variable simulated.
    model
        The same `System` on it, with the same priors.

    Examples
    --------
    >>> simulation = bsp.simulate(system, {"growth: fdi": 0.5, "fdi: growth": 0.2}, seed=1)
    >>> simulation.truth[["growth: fdi", "fdi: growth"]].round(2)
    growth: fdi    0.5
    fdi: growth    0.2
    Name: truth, dtype: float64
    """

    def __init__(
        self, system: SystemSpec, source: SystemSpec, values: Values, data: pd.DataFrame
    ) -> None:
        self._system, self._source, self._values, self._data = system, source, values, data

    @property
    def data(self) -> pd.DataFrame:
        """The fitted rows, with every endogenous variable simulated."""
        return self._data.copy()

    @cached_property
    def model(self) -> System:
        """The same `System` on the simulated data, with the same priors."""
        return system_of(self._system.rebuilt(self._data, self._system.likelihood.priors))

    @property
    def response(self) -> pd.DataFrame:
        """The simulated responses, with a column for each equation."""
        return self._fit.spec.responses()

    @cached_property
    def _fit(self) -> SystemDraws:
        return SystemDraws(self._source.on(self._data), Draws(self._values), 0)

    @cached_property
    def truth(self) -> pd.Series:
        """Under the rows of a summary: a coefficient that varies is averaged over the rows."""
        return self._fit.parameter_draws().iloc[0].rename("truth")

    def coefficients(self, term: str, *, derivative: str | None = None) -> pd.Series:
        """A true coefficient at each row of the data.

        Parameters
        ----------
        term, derivative
            As in `SystemPosterior.coefficients`.

        Returns
        -------
        pandas.Series
            By row.

        Examples
        --------
        >>> simulation = bsp.simulate(system, {"growth: fdi": 0.5, "fdi: growth": 0.2}, seed=1)
        >>> print(simulation.coefficients("growth: fdi").mean().round(2))
        0.5
        """
        return self._fit.coefficients(term, derivative=derivative)["estimate"].rename("truth")

    def curve(self, term: str, over: str | None = None, at: ArrayLike | None = None) -> pd.Series:
        """A true coefficient along a continuous moderator.

        Parameters
        ----------
        term, over, at
            As in `SystemPosterior.curve`.

        Returns
        -------
        pandas.Series
            By value of the moderator.

        Examples
        --------
        >>> simulation = bsp.simulate(system, {"growth: fdi": 0.5, "fdi: growth": 0.2}, seed=1)
        >>> simulation.curve("growth: fdi", at=[0.2, 0.8]).round(2)
        corruption
        0.2    1.34
        0.8    0.17
        Name: truth, dtype: float64
        """
        return self._fit.curve(term, over, at)["estimate"].rename("truth")

    def impacts(self) -> pd.Series:
        """The true average impacts.

        Returns
        -------
        pandas.Series
            Under the rows of `fit.impacts()`.

        Examples
        --------
        >>> values = {"growth: fdi": 0.5, "fdi: growth": 0.4, "growth: saving": 1.0}
        >>> simulation = bsp.simulate(bsp.System(equations, countries), values, seed=1)
        >>> simulation.impacts()["growth: saving"].round(2)
        effect
        direct      1.00
        indirect    0.25
        total       1.25
        Name: truth, dtype: float64
        """
        with silenced():  # they are about uncertainty
            return self._fit.impacts()["estimate"].rename("truth")

    def _facts(self) -> tuple[str, dict[str, str]]:
        errors = self._source.likelihood_facts()["errors"]
        return "Simulation of a system", self._source.description() | {"errors": errors}

    def _shown_table(self) -> pd.DataFrame:
        return self.truth.to_frame()


def system_simulations(
    system: SystemSpec, given: Mapping[str, float] | pd.Series | None, number: int, seed: int | None
) -> list[SystemSimulation]:
    if not isinstance(given, Mapping | pd.Series | None):
        raise BayespatialError('values= takes a dict, such as {"demand: price": -1.0}.')
    source, rng = _Source(system, {} if given is None else dict(given.items())), generator(seed)
    with numerical_work():
        return [SystemSimulation(system, source.spec, *source.drawn(rng)) for _ in range(number)]


class _Source(StructuralForm):
    """A named instrument enters the equation of its variable, or else that one's first stage."""

    def __init__(self, spec: SystemSpec, given: dict[str, float]) -> None:
        responses, priors = [e.response for e in spec.equations], spec.given_priors
        self._outside = {v: e for e in spec.equations for v in e.endogenous if v not in responses}
        formulas = {e.name: e.formula for e in spec.equations}
        named = named_instruments(spec.arguments["instruments"], formulas, spec.table)
        if not named.keys().isdisjoint(responses):
            if self._outside:
                raise BayespatialError(
                    "Simulating this system needs an equation for every endogenous variable. Add "
                    f"one for {listing(v.label for v in self._outside)}."
                )
            spec = spec.rebuilt(spec.table, {}, full=True)
        super().__init__(spec, priors)
        if spec.lag:
            labels, usual = [f"{name}: rho" for name in formulas], spec.lag.bound
            for label in labels:
                self.chooser.choose(label, Prior("Uniform", -usual, usual), "rho")
            self._add("rho", "equation", labels, 0.0, bounds=spec.lag.limits())
        self._names = [*formulas, *(v.label for v in self._outside)]
        self._pairs = [f"corr[{a}, {b}]" for a, b in combinations(self._names, 2)]
        bounds = {x: v.bounds for name, v in self.vectors.items() for x in v.labels or [name]}
        bounds |= {f"{e.name}: {t}": (-np.inf, np.inf) for e in spec.equations for t in e.terms}
        bounds |= {f"{name}: sigma": POSITIVE for name in formulas}
        bounds |= dict.fromkeys(self._pairs, (-1.0, 1.0))
        aliases = {f"{name}: nu": "nu" for name in [*formulas, ", ".join(formulas)]}
        self._given: dict[str, float] = {}
        for typed, value in given.items():
            name = aliases.get(typed, typed)
            is_off = name in bounds and ": tau[" in name and np.array_equal(value, 0)
            number = 0.0 if is_off else checked_value(name, value, bounds, "system")
            if self._given.setdefault(name, number) != number:
                raise BayespatialError("A system's equations share one nu.")

    def _from_prior(self, vector: Parameter, rng: np.random.Generator) -> Array:
        """But for what is given."""
        labels, (low, high) = vector.labels or [vector.name], vector.bounds
        simple = [(_SIMPLE.get(prior.family), prior.parameters) for prior in vector.priors]
        values = np.array([draw(rng, **named) if draw else np.nan for draw, named in simple])
        if not ((low < values) & (values < high)).all():
            from bayespatial.graph.variables import drawn_from

            rows = [row for row, label in zip(vector.rows, labels) if label in self._given]
            values = np.ravel(drawn_from([vector], 1, rng, rows)[0])
        return np.array([self._given.get(*pair) for pair in zip(labels, values)])

    def _set_averages(self, equation: Equation, b: Array) -> None:
        """Shift the level of each given coefficient, so that its mean over the rows is that."""
        terms = {
            j: t for j, t in enumerate(equation.terms) if f"{equation.name}: {t}" in self._given
        }
        names, averages = equation.design.names, equation.averages[list(terms)]
        # A smooth that holds its own level has it as its first column.
        firsts = np.argmax((np.abs(averages) > 1e-9) & equation.design.unpenalised, axis=1)
        levels = [names.index(t) if t in names else j for t, j in zip(terms.values(), firsts)]
        wanted = [self._given[f"{equation.name}: {term}"] for term in terms.values()]
        b[levels] += np.linalg.solve(averages[:, levels], wanted - averages @ b)

    def _root(self, drawn: Array, rng: np.random.Generator) -> list[list]:
        """Each correlation is linear in its own partial correlation, given the earlier ones."""
        size, partial = len(self._names), rng.beta(2, 2, len(self._pairs))
        partial[np.triu_indices(size, 1)[1] < len(self.means)] = drawn
        for c, label in ((c, x) for c, x in enumerate(self._pairs) if x in self._given):
            ends = []
            for partial[c] in (0.0, 1.0):
                ends.append(correlations(correlation_root(partial, size))[c])
            if not ends[0] < self._given[label] < ends[1]:
                raise BayespatialError(
                    f"Beside the other correlations, {label} must lie between {ends[0]:.3g} and "
                    f"{ends[1]:.3g}. Give them all, as those of a positive definite matrix."
                )
            partial[c] = (self._given[label] - ends[0]) / (ends[1] - ends[0])
        return correlation_root(partial, size)

    def drawn(self, rng: np.random.Generator) -> tuple[Values, pd.DataFrame]:
        """One draw of the variables of `Structure`, and the table that it gives."""
        spec, size, noise = self.spec, len(self.means), self.spec.noise.matrix()
        values = {name: self._from_prior(vector, rng) for name, vector in self.vectors.items()}
        taus = {name: np.maximum(x, 1e-100) for name, x in values.items() if name.endswith("tau")}
        every = self.coefficients(values | taus | {"z": rng.standard_normal(len(self.basis))})
        for side, b in zip(self.sides, every):
            b[side.added] = 0.0
            if side.intercept is not None:  # a given one holds at regressors of 0, as in a summary
                b[side.intercept] = self._given.get(f"{side.prefix}Intercept", b[side.intercept])
        for e, b, log_sigma in zip(spec.equations, every, every[size:]):
            self._set_averages(e, b)
            if sigma := self._given.get(f"{e.name}: sigma"):
                log_sigma[0] += np.log(sigma) - np.mean(noise @ log_sigma)
        root, nu = self._root(values.get("partial", np.empty(0)), rng), values.get("nu")
        errors, table = shocks(root, nu, (len(noise),), rng), spec.table
        for (variable, e), error in zip(self._outside.items(), errors.T[size:]):
            x, given = e.design.frame.numbers(variable), np.hstack(e.linear_form[2:])
            left = e.design.within(x) - given @ np.linalg.lstsq(given, x)[0]
            table = with_values(table, variable, x - left + left.std() * error)
        log_scales = noise @ np.transpose(every[size:])
        shifts = np.exp(log_scales) * errors[:, :size]
        links, responses = np.zeros((len(noise), size, size)), [e.response for e in spec.equations]
        for j, (e, b) in enumerate(zip(spec.on(table).equations, every)):
            shifts[:, j] += e.design.matrix() @ b
            for variable, columns in zip(e.endogenous, e.links(e.design)):
                if variable in responses:
                    links[:, j, responses.index(variable)] = slope = columns @ b
                    shifts[:, j] -= slope * e.design.frame.numbers(variable)
            if groups := e.design.projection:
                effects = rng.normal(0, e.y.std() / np.sqrt(len(groups.codes)), groups.size)
                shifts[:, j] += e.y.mean() + groups.columns @ effects
        y = self._multipliers(values, links[None], rng).solved(links[None], shifts[None])[0]
        for response, column in zip(responses, y.T):
            table = with_values(table, response, column)
        out = {name: values[name][None] for name in values.keys() & {"rho", "tau", "nu"}}
        out |= {
            "sigma": np.exp(log_scales.mean(0))[None],
            "corr": np.array([correlations(root[:size])]),
        }
        return out | self.structure.named(np.hstack(every[:size])[None]), table

    def _multipliers(
        self, values: Values, links: Array, rng: np.random.Generator
    ) -> SystemMultipliers:
        """A rho that was not given is drawn again until the system is stable."""
        if not np.linalg.det(np.eye(len(self.means)) - links).all():
            raise BayespatialError("I - Lambda is singular at these values. Change a cross-effect.")
        for _ in range(_TRIES):
            out = SystemMultipliers(self.spec.lag, values["rho"][None] if self.spec.lag else None)
            if not out.explosive(links):
                return out
            values["rho"] = self._from_prior(self.vectors["rho"], rng)
        raise BayespatialError(
            "The system is explosive: the cross-effects amplify the spatial lags beyond the "
            "multiplier's pole. Give smaller values of each rho, or of the cross-effects."
        )
