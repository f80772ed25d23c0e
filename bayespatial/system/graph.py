"""A system as a PyMC model, and NUTS on it."""

from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayespatial.base import compat
from bayespatial.base.arrays import Array
from bayespatial.likelihood.graph.variables import free_values, start, variable
from bayespatial.priors import Values
from bayespatial.system.factors import Factor
from bayespatial.system.parameters import (
    DIMS,
    Parameters,
    correlation_root,
    whitened,
)
from bayespatial.terms.predictor import Predictor


def _times(predictor: Predictor, values: Array, coefficients: Any) -> Any:
    """`values`, which are shaped as the predictor's own, applied to its coefficients."""
    used = values.any(axis=0)
    dense, grouped = used & ~predictor.grouped, used & predictor.grouped
    out = pt.zeros(len(values))
    if dense.any():
        out += pt.dot(
            np.ascontiguousarray(values[:, dense]), coefficients[predictor.index[0, dense]]
        )
    if grouped.any():
        effects = coefficients[predictor.index[:, grouped].ravel()].reshape((len(values), -1))
        out += (effects * values[:, grouped]).sum(axis=1)
    return out


def _determinant(links: dict[tuple[int, int], Any], size: int) -> Any:
    """det(I - Lambda) for each row, by expansion in minors, which skips the absent links."""

    @cache
    def minor(columns: tuple[int, ...]) -> Any:
        row, total = size - len(columns), 0.0 if columns else 1.0
        for position, column in enumerate(columns):
            if column == row or (row, column) in links:
                entry = 1.0 if column == row else -links[row, column]
                total += (-1) ** position * entry * minor(tuple(c for c in columns if c != column))
        return total

    return pt.as_tensor(minor(tuple(range(size))))


def _log_likelihood(factor: Factor, theta: dict[Predictor, Any], nu: Any, partial: Any) -> Any:
    regressions, size = factor.regressions, len(factor.regressions)
    residuals = [r.y - _times(r.mean, r.mean.values, theta[r.mean]) for r in regressions]
    scales = [_times(r.noise, r.noise.values, theta[r.noise]) for r in regressions]
    errors = []
    for r, residual, scale in zip(regressions, residuals, scales):
        controls = (
            _times(r.mean, c.slopes, theta[r.mean]) * residuals[c.source] for c in r.controls
        )
        errors.append((residual - sum(controls)) * pt.exp(-scale))
    jacobian = -sum(scales)
    if partial is not None:
        root = correlation_root([partial[j] for j in range(size * (size - 1) // 2)], size)
        errors = whitened(errors, root)
        variables = [r.variable for r in regressions]
        links = {
            (j, variables.index(v)): _times(r.mean, r.mean.link(k), theta[r.mean])
            for j, r in enumerate(regressions)
            for k, v in enumerate(r.equation.endogenous if r.equation else [])
        }
        jacobian += pt.log(abs(_determinant(links, size))) - sum(pt.log(row[-1]) for row in root)
    distance = sum(error**2 for error in errors)
    if nu is None:
        return jacobian - 0.5 * (distance + size * np.log(2 * np.pi))
    constant = pt.gammaln((nu + size) / 2) - pt.gammaln(nu / 2) - size / 2 * pt.log(np.pi * nu)
    return jacobian + constant - (nu + size) / 2 * pt.log1p(distance / nu)


def build_graph(parameters: Parameters) -> pm.Model:
    """`fixed` is `beta` with intercepts at the regressors' means, and `z` is `u` standardised."""
    basis = parameters.coords["basis"]
    with pm.Model(coords={"basis": basis} if basis else {}) as model:
        free = {name: variable(v) for name, v in parameters.vectors.items() if v.labels}
        z = pm.Normal("z", dims="basis") if basis else None
        theta = {}
        for p, beta, u, tau in parameters.spans():
            pieces = [free["beta"][beta]]
            if z is not None and len(p.tau_scale):
                pieces.append(
                    z[u] / pt.sqrt(pt.dot(free["tau"][tau] ** -2, p.penalties[:, ~p.fixed]))
                )
            order = np.argsort(np.r_[np.flatnonzero(p.fixed), np.flatnonzero(~p.fixed)])
            theta[p] = pt.concatenate(pieces)[order]
        for f, factor in enumerate(parameters.factors):
            for r in factor.regressions:
                for control in (c for c in r.controls if c.inherited.size):
                    source, own = control.inherited
                    shared = theta[factor.regressions[control.source].mean][source]
                    average = pt.dot(theta[r.mean], control.average)
                    theta[r.mean] = pt.inc_subtensor(theta[r.mean][own], average * shared)
            nu = free["nu"][f] if "nu" in free else None
            rows = _log_likelihood(factor, theta, nu, free.get("partial"))
            pm.Potential(f"log_likelihood_{f}", rows.sum())
        shifted = [
            t - (np.arange(p.size) == p.intercept) * pt.dot(t, p.centres) for p, t in theta.items()
        ]
        fixed = [t[np.flatnonzero(p.fixed)] for p, t in zip(theta, shifted)]
        pm.Deterministic("beta", pt.concatenate(fixed), dims=DIMS["beta"])
        if basis:
            penalised = [t[np.flatnonzero(~p.fixed)] for p, t in theta.items() if not p.fixed.all()]
            pm.Deterministic("u", pt.concatenate(penalised), dims=DIMS["u"])
    return model


def two_stage_start(parameters: Parameters) -> Array:
    """`fixed` at each equation's 2SLS estimate, which the instruments put in the right mode."""
    values = parameters.vectors["beta"].start.copy()
    spans = {p: beta for p, beta, _, _ in parameters.spans()}
    for r in parameters.structural:
        assert r.equation is not None
        columns = r.mean.matrix()[:, np.flatnonzero(r.mean.fixed)].toarray()
        exogenous = r.equation.exogenous_matrix(r.equation.design)
        basis = np.linalg.qr(np.c_[exogenous, r.equation.linear_form[3]])[0]
        mean, sd = r.mean.mean[r.mean.fixed], r.mean.sd[r.mean.fixed]
        # The prior, as extra rows, keeps a weakly identified start within reason.
        rows = np.r_[basis.T @ columns * sd / r.y.std(), np.eye(len(sd))]
        target = np.r_[basis.T @ (r.y - columns @ mean) / r.y.std(), np.zeros(len(sd))]
        values[spans[r.mean]] = mean + sd * np.linalg.lstsq(rows, target)[0]
    return values


def sample_nuts(
    parameters: Parameters, model: pm.Model, seed: int, **options: Any
) -> tuple[Values, dict[str, Array]]:
    """The draws and the sampler's statistics.

    Chains start together, without jitter: under the full likelihood, one that crossed
    det(I - Lambda) = 0 would stay in the mirror solution.
    """
    vectors = [v for v in parameters.vectors.values() if v.labels]
    # nutpie refuses a start where any slope is exactly 0, as some are at the priors' means.
    rng, basis = np.random.default_rng(seed), parameters.coords["basis"]
    nudge = 1e-3 * vectors[0].unit * rng.standard_normal(vectors[0].size)
    vectors[0] = replace(vectors[0], start=two_stage_start(parameters) + nudge)
    initial = free_values(vectors, {v.name: start(v) for v in vectors})
    if basis:
        initial["z"] = 0.01 * rng.standard_normal(len(basis))
    found = compat.nuts_from(model, initial, seed=seed, **options)
    posterior, stats = found["posterior"], found["sample_stats"]
    values = {name: posterior[name].to_numpy() for name in DIMS if name in posterior}
    return values, {str(name): stats[name].to_numpy() for name in stats if stats[name].ndim == 2}
