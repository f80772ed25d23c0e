"""Data drawn from a system, with the truth under the labels of a fit's tables."""

from collections.abc import Mapping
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
from bayespatial.base.parallel import spawn_seeds
from bayespatial.equation.table import with_values
from bayespatial.priors.parameter import Parameter
from bayespatial.system.densities import Errors
from bayespatial.system.factors import Response
from bayespatial.system.model import System, system_of
from bayespatial.system.parameters import Parameters, corr_label, correlation_root
from bayespatial.system.results import old
from bayespatial.system.results.drawn import SystemDraws
from bayespatial.system.spec import SystemSpec
from bayespatial.terms.expression import Expression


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
        The same `System` on it, with the priors that it was drawn from.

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
        """The same `System` on the simulated data, with the priors that they were drawn from."""
        return system_of(self._system.rebuilt(self._data, self._system.parameters.priors))

    @property
    def response(self) -> pd.DataFrame:
        """The simulated responses, with a column for each equation."""
        return self._fit.spec.responses()

    @cached_property
    def _fit(self) -> SystemDraws:
        values = {name: value[None] for name, value in self._values.items()}
        spec = self._source.on(self._data)
        values = old.structural(spec, self._source.parameters, values, 0)
        values.pop("nu", None)
        return SystemDraws(spec, Draws(values), 0)

    @cached_property
    def truth(self) -> pd.Series:
        """Under the rows of a summary: a coefficient that varies is averaged over the rows."""
        truth = self._fit.parameter_draws().iloc[0]
        if "nu" in self._values:
            labels, nu = self._system.parameters.vectors["nu"].labels or [], self._values["nu"]
            truth = pd.concat([truth, pd.Series(np.resize(nu, len(labels)), labels)])
        apart = [corr_label(a, b) for a, b in self._source.parameters.pairs_apart()]
        return truth.mask(truth.index.isin(apart), 0.0).rename("truth")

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
        0.2    0.73
        0.8    0.35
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
        facts = self._source.description() | self._source.likelihood_facts()
        return "Simulation of a system", facts

    def _shown_table(self) -> pd.DataFrame:
        return self.truth.to_frame()


def system_simulations(
    system: SystemSpec, given: Mapping[str, float] | pd.Series | None, number: int, seed: int | None
) -> list[SystemSimulation]:
    if not isinstance(given, Mapping | pd.Series | None):
        raise BayespatialError('values= takes a dict, such as {"demand: price": -1.0}.')
    given = {} if given is None else dict(given.items())
    source = _generating(system, given)
    given, seeds = _checked(system, source, given), spawn_seeds(seed, 2 * number)
    with numerical_work():
        return [_one(system, source, given, *pair) for pair in zip(seeds[::2], seeds[1::2])]


def _one(
    system: SystemSpec, source: SystemSpec, given: dict[str, float], first: int, second: int
) -> SystemSimulation:
    def draw(source: SystemSpec) -> tuple[Values, pd.DataFrame]:
        values = draw_parameters(source.parameters, given, first)
        return values, _filled(source, draw_responses(source.parameters, values, second))

    values, data = draw(source)
    if not source.full and any(e.endogenous for e in source.equations):
        # Priors hold at the regressors' means. The same seeds give the same regressors again.
        source = source.rebuilt(data, source.parameters.priors)
        values, data = draw(source)
    return SystemSimulation(system, source, values, data)


def _generating(system: SystemSpec, given: dict[str, float]) -> SystemSpec:
    """Limited information describes a response twice if it is also a regressor, so it cannot
    generate it. Nor has it the errors' correlations as parameters. The full description does both.
    """
    parameters, responses = system.parameters, {e.response for e in system.equations}
    variables = [r.variable for factor in parameters.factors for r in factor.regressions]
    twice = len(set(variables)) < len(variables)
    if parameters.full or not (twice or given.keys() - settable(parameters).keys()):
        return system
    if outside := dict.fromkeys(v.label for v in variables if v not in responses):
        if not twice:
            return system
        raise BayespatialError(
            f"Simulating this system needs an equation for every endogenous variable. Add one "
            f"for {listing(outside)}."
        )
    names = system.rebuilt(system.table, {}, full=True).parameters.priors
    priors = {name: prior for name, prior in parameters.priors.items() if name in names}
    if "nu" in parameters.vectors:
        priors["nu"] = parameters.vectors["nu"].priors[0]
    return system.rebuilt(system.table, priors, full=True)


def _checked(system: SystemSpec, source: SystemSpec, given: dict[str, float]) -> dict[str, float]:
    bounds = settable(source.parameters)
    out: dict[str, float] = {}
    tails = [s.parameters.vectors["nu"].labels or [] if s.student else [] for s in (system, source)]
    aliases = dict.fromkeys(["nu", *(tails[0] if source is not system else [])], tails[1])
    for typed, value in given.items():
        for name in aliases.get(typed) or [typed]:
            is_off = name in bounds and ": tau[" in name and np.array_equal(value, 0)
            number = 0.0 if is_off else checked_value(name, value, bounds, "system")
            if out.setdefault(name, number) != number:
                raise BayespatialError("Equations that are simulated together share one nu.")
    return out


def _filled(system: SystemSpec, responses: dict[Expression, Array]) -> pd.DataFrame:
    data = system.table
    for variable, values in responses.items():
        data = with_values(data, variable, values)
    return data


def _from_prior(vector: Parameter, given: dict[str, float], rng: np.random.Generator) -> Array:
    simple = {
        "Normal": lambda mu, sigma: rng.normal(mu, sigma),
        "HalfNormal": lambda sigma: abs(rng.normal(0, sigma)),
        "Gamma": lambda alpha, beta: rng.gamma(alpha, 1 / beta),
        "Beta": lambda alpha, beta: rng.beta(alpha, beta),
    }
    if all(prior.family in simple for prior in vector.priors):
        values = np.array([simple[p.family](**p.parameters) for p in vector.priors])  # type: ignore[operator]
        if ((vector.bounds[0] < values) & (values < vector.bounds[1])).all():
            return values
    from bayespatial.graph.variables import drawn_from

    rows = [row for row, label in zip(vector.rows, vector.labels or []) if label in given]
    return drawn_from([vector], 1, rng, rows)[0]


def settable(parameters: Parameters) -> dict[str, tuple[float, float]]:
    """What can be fixed, and its range: the rows of a summary, and all that has a prior."""
    vectors = parameters.vectors.values()
    out = {label: vector.bounds for vector in vectors for label in vector.labels or []}
    for r in parameters.structural:
        assert r.equation is not None
        out |= {f"{r.mean.prefix}: {term}": (-np.inf, np.inf) for term in r.equation.terms}
        if not r.controls:
            out[f"{r.mean.prefix}: sigma"] = 0.0, np.inf
    return out | dict.fromkeys(_correlations(parameters) if parameters.full else [], (-1.0, 1.0))


def _correlations(parameters: Parameters) -> list[str]:
    names = [r.mean.prefix for r in parameters.structural]
    return [corr_label(a, b) for a, b in combinations(names, 2)]


def draw_parameters(parameters: Parameters, given: dict[str, float], seed: int) -> Values:
    """One draw, under the names of a posterior's variables."""
    rng = np.random.default_rng(seed)
    values = {name: _from_prior(vector, given, rng) for name, vector in parameters.vectors.items()}
    for name, vector in parameters.vectors.items():
        values[name][:] = [given.get(*pair) for pair in zip(vector.labels or [], values[name])]
    if "partial" in values:
        _set_correlations(values["partial"], parameters, given)
    theta, taus = {}, []
    for p, beta, _, tau in parameters.spans():
        taus.append(values["tau"][tau])
        theta[p] = rng.standard_normal(p.size) / np.sqrt(
            p.precision_at(np.maximum(taus[-1], 1e-100))
        )
        theta[p][p.fixed] = values["beta"][beta]
        if p.intercept is not None and p.names[p.intercept] in given:
            theta[p] = p.uncentred(theta[p], -1)  # a given intercept holds at 0, as in a summary
    for factor in parameters.factors:
        for r in factor.regressions:
            own = theta[r.mean]
            for control in r.controls:
                _set_averages(r, own, given)
                source, target = control.inherited
                shared = theta[factor.regressions[control.source].mean][source]
                own[target] += own @ control.average * shared
            _set_averages(r, own, given)
            if sigma := given.get(f"{r.mean.prefix}: sigma"):
                typical = np.mean(r.noise.matrix() @ theta[r.noise])
                theta[r.noise][r.noise.intercept] += np.log(sigma) - typical
    return values | parameters.pack(list(theta.values()), taus)


def _set_averages(r: Response, theta: Array, given: dict[str, float]) -> None:
    """Shift the level of each given coefficient, so that its mean over the rows is that value."""
    labels = [f"{r.mean.prefix}: {term}" for term in r.equation.terms] if r.equation else []
    if not (rows := [j for j, label in enumerate(labels) if label in given]):
        return
    fixed = np.flatnonzero(r.mean.fixed)
    units = np.zeros((len(fixed), r.mean.size))
    units[np.arange(len(fixed)), fixed] = 1.0
    effects = r.averages(units)[:, rows]
    names = [r.mean.names[j] for j in fixed]
    # A smooth that holds its own level has it as its first column.
    levels = [
        names.index(labels[j]) if labels[j] in names else int(np.argmax(np.abs(column) > 1e-9))
        for j, column in zip(rows, effects.T)
    ]
    gaps = [given[labels[j]] for j in rows] - r.averages(theta)[rows]
    theta[fixed[levels]] += np.linalg.solve(effects[levels].T, gaps)


def _set_correlations(partial: Array, parameters: Parameters, given: dict[str, float]) -> None:
    """Each correlation is linear in its own partial correlation, given the earlier ones."""
    size = len(parameters.structural)
    pairs = combinations(range(size), 2)
    for position, (label, (a, b)) in enumerate(zip(_correlations(parameters), pairs)):
        if label not in given:
            continue
        ends = []
        for partial[position] in (0.0, 1.0):
            root = correlation_root(list(partial), size)
            ends.append(sum(x * y for x, y in zip(root[a], root[b])))
        if not ends[0] < given[label] < ends[1]:
            raise BayespatialError(
                f"Beside the other correlations, {label} must lie between {ends[0]:.3g} and "
                f"{ends[1]:.3g}. Give them all, as those of a positive definite matrix."
            )
        partial[position] = (given[label] - ends[0]) / (ends[1] - ends[0])


def draw_responses(parameters: Parameters, values: Values, seed: int) -> dict[Expression, Array]:
    """Every endogenous variable. No two factors may describe the same one."""
    rng, one = np.random.default_rng(seed), {name: own[None] for name, own in values.items()}
    return {
        r.variable: own[0]
        for factor in parameters.factors
        for r, own in zip(
            factor.regressions, Errors(parameters, factor, one).generated(slice(None), rng)
        )
    }
