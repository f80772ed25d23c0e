"""Data drawn from a system, with parameters that are given or come from the priors."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayespatial.arrays import Array
from bayespatial.dependence.links import feed_back
from bayespatial.errors import BayespatialError, suggestion
from bayespatial.inference.system_likelihood import Factor
from bayespatial.inference.system_parameters import Parameters, correlation_root
from bayespatial.inference.system_predictor import Predictor
from bayespatial.priors import Parameter, Values
from bayespatial.terms.frame import find_column

if TYPE_CHECKING:
    from bayespatial.system import System


def _draw(vector: Parameter, rng: np.random.Generator) -> Array:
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

    from bayespatial.graph.variables import variable

    with pm.Model():
        return pm.draw(variable(vector), random_seed=rng, mode="FAST_COMPILE")


def draw_parameters(
    parameters: Parameters, rng: np.random.Generator, given: Mapping[str, float] | None = None
) -> tuple[dict[Predictor, Array], Values]:
    """Each predictor's coefficients, and the same as the posterior's named vectors."""
    given = dict(given or {})
    for name in (name for name in given if name not in parameters.priors):
        raise BayespatialError(
            f"The system has no parameter {name!r}. {suggestion(name, parameters.priors)}"
        )
    values = {name: _draw(vector, rng) for name, vector in parameters.vectors.items()}
    for name, vector in parameters.vectors.items():
        for j, label in enumerate(vector.labels or []):
            values[name][j] = given.get(label, values[name][j])
            if not vector.bounds[0] <= values[name][j] <= vector.bounds[1]:
                raise BayespatialError(
                    f"{label} must lie between {vector.bounds[0]} and {vector.bounds[1]}."
                )
    theta, taus = {}, []
    for p, beta, _, tau in parameters.spans():
        taus.append(values["tau"][tau])
        theta[p] = rng.standard_normal(p.size) / np.sqrt(p.precision(np.maximum(taus[-1], 1e-100)))
        theta[p][p.fixed] = values["beta"][beta]
    for factor in parameters.factors:
        for r in factor.regressions:
            for control in r.controls:
                source, own = control.inherited
                shared = theta[factor.regressions[control.source].mean][source]
                theta[r.mean][own] += theta[r.mean] @ control.average * shared
    for p in theta:
        if p.intercept is not None and p.names[p.intercept] in given:
            theta[p] = p.uncentred(theta[p], -1)  # a given intercept holds at 0, as in a summary
    return theta, values | parameters.pack(list(theta.values()), taus)


def redraw(
    factor: Factor,
    theta: dict[Predictor, Array],
    nu: float,
    partial: Array | None,
    rng: np.random.Generator,
) -> Factor:
    """The factor with new responses. Its priors, bases and centres stay as they were."""
    regressions, n = factor.regressions, len(factor.regressions[0].y)
    errors = rng.standard_normal((len(regressions), n))
    if partial is not None:
        root = correlation_root(list(partial), len(errors))
        errors = np.array([np.array(row) @ errors[: len(row)] for row in root])
    if factor.student:
        errors *= np.sqrt(nu / rng.chisquare(nu, n))
    variables = [r.variable for r in regressions]
    links, gaps = np.zeros((n, len(errors), len(errors))), np.empty((n, len(errors)))
    for j, r in enumerate(regressions):
        errors[j] *= np.exp(r.noise.matrix() @ theta[r.noise])
        for control in r.controls:
            errors[j] += r.mean.matrix(control.slopes) @ theta[r.mean] * errors[control.source]
        for k, variable in enumerate(r.equation.endogenous if r.equation else []):
            links[:, j, variables.index(variable)] = r.mean.matrix(r.mean.link(k)) @ theta[r.mean]
        gaps[:, j] = r.mean.matrix() @ theta[r.mean] + errors[j] - r.y
    changes, out = feed_back(links, gaps), []
    for r, change in zip(regressions, changes.T):
        mean = copy.copy(r.mean)
        for k, variable in enumerate(r.equation.endogenous if r.equation else []):
            mean.values = mean.values + r.mean.link(k) * changes[:, [variables.index(variable)]]
        out.append(replace(r, y=r.y + change, mean=mean))
    return replace(factor, regressions=out)


def simulate_system(
    system: "System", parameters: Mapping[str, float] | None = None, *, seed: int | None = None
) -> tuple[pd.DataFrame, pd.Series]:
    """The data with new endogenous variables, and the parameters that made them.

    `parameters` fixes some, by their names in `system.priors`; the others are drawn from it.
    Limited information describes a response twice if it is also a regressor, and then cannot
    generate data. Such a system is simulated as likelihood="full" describes it.
    """
    layout = system._parameters
    variables = [r.variable for factor in layout.factors for r in factor.regressions]
    if len(set(variables)) < len(variables):
        arguments = system._arguments | {"likelihood": "full"}
        kept = type(system)(data=system._table, **arguments)._parameters.priors
        priors = {n: p for n, p in system._overrides.items() if n in kept._names}
        layout = type(system)(data=system._table, priors=priors, **arguments)._parameters
    for variable in (v for v in variables if v.column is None):
        raise BayespatialError(f"To simulate {variable.label}, compute it as a column of the data.")
    rng = np.random.default_rng(seed)
    theta, values = draw_parameters(layout, rng, parameters)
    data = system._table.copy()
    for f, factor in enumerate(layout.factors):
        nu = values["nu"][f] if factor.student else np.inf
        for r in redraw(factor, theta, nu, values.get("partial"), rng).regressions:
            data[find_column(data, str(r.variable.column))] = r.y
    pieces = [
        pd.Series(values[n], vector.labels) for n, vector in layout.vectors.items() if vector.labels
    ]
    return data, pd.concat(pieces)
