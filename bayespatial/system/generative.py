"""A system's parameters drawn from their priors, and its responses drawn given those."""

from itertools import combinations

import numpy as np

from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError
from bayespatial.priors import Parameter, Values
from bayespatial.system.equation import feed_back
from bayespatial.system.factors import Factor, Regression
from bayespatial.system.parameters import (
    Parameters,
    average_coefficients,
    correlation_root,
)
from bayespatial.terms.expression import Expression


def _from_prior(vector: Parameter, rng: np.random.Generator) -> Array:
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
    import pymc as pm

    from bayespatial.likelihood.graph.variables import variable

    with pm.Model():
        return pm.draw(variable(vector), random_seed=rng, mode="FAST_COMPILE")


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
    return [f"corr[{a}, {b}]" for a, b in combinations(names, 2)]


def draw_parameters(parameters: Parameters, given: dict[str, float], seed: int) -> Values:
    """One draw, under the names of a posterior's variables."""
    rng = np.random.default_rng(seed)
    values = {name: _from_prior(vector, rng) for name, vector in parameters.vectors.items()}
    for name, vector in parameters.vectors.items():
        values[name][:] = [given.get(*pair) for pair in zip(vector.labels or [], values[name])]
    if "partial" in values:
        _set_correlations(values["partial"], parameters, given)
    theta, taus = {}, []
    for p, beta, _, tau in parameters.spans():
        taus.append(values["tau"][tau])
        theta[p] = rng.standard_normal(p.size) / np.sqrt(p.precision(np.maximum(taus[-1], 1e-100)))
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


def _set_averages(r: Regression, theta: Array, given: dict[str, float]) -> None:
    """Shift the level of each given coefficient, so that its mean over the rows is that value."""
    labels = [f"{r.mean.prefix}: {term}" for term in r.equation.terms] if r.equation else []
    if not (rows := [j for j, label in enumerate(labels) if label in given]):
        return
    fixed = np.flatnonzero(r.mean.fixed)
    units = np.zeros((len(fixed), r.mean.size))
    units[np.arange(len(fixed)), fixed] = 1.0
    effects = average_coefficients(r, units)[:, rows]
    names = [r.mean.names[j] for j in fixed]
    # A smooth that holds its own level has it as its first column.
    levels = [
        names.index(labels[j]) if labels[j] in names else int(np.argmax(np.abs(column) > 1e-9))
        for j, column in zip(rows, effects.T)
    ]
    gaps = [given[labels[j]] for j in rows] - average_coefficients(r, theta)[rows]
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
    rng = np.random.default_rng(seed)
    out: dict[Expression, Array] = {}
    for f, factor in enumerate(parameters.factors):
        errors = rng.standard_normal((len(factor.regressions), len(factor.regressions[0].y)))
        if "partial" in values:
            root = correlation_root(list(values["partial"]), len(errors))
            errors = np.array([np.array(row) @ errors[: len(row)] for row in root])
        if factor.student:
            errors *= np.sqrt(values["nu"][f] / rng.chisquare(values["nu"][f], errors.shape[1]))
        out |= _solve(parameters, factor, values, errors)
    return out


def _solve(
    parameters: Parameters, factor: Factor, values: Values, errors: Array
) -> dict[Expression, Array]:
    """The equations are linear in the responses, so one step from the observed ones solves them."""
    variables, (size, n) = [r.variable for r in factor.regressions], errors.shape
    links, gaps = np.zeros((n, size, size)), np.empty((n, size))
    for j, r in enumerate(factor.regressions):
        theta = parameters.coefficients(values, r.mean)
        errors[j] *= np.exp(r.noise.matrix() @ parameters.coefficients(values, r.noise))
        for control in r.controls:
            errors[j] += r.mean.matrix(control.slopes) @ theta * errors[control.source]
        for k, variable in enumerate(r.equation.endogenous if r.equation else []):
            links[:, j, variables.index(variable)] = r.mean.matrix(r.mean.link(k)) @ theta
        gaps[:, j] = r.mean.matrix() @ theta + errors[j] - r.y
    if not np.linalg.det(np.eye(size) - links).all():
        raise BayespatialError("I - Lambda is singular at these values. Change a cross-effect.")
    changes = feed_back(links, gaps).T
    return {r.variable: r.y + change for r, change in zip(factor.regressions, changes)}
