"""NUTS on a system's graph."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from bayespatial.base import compat
from bayespatial.base.arrays import Array, Values
from bayespatial.graph.variables import start
from bayespatial.priors.parameter import free_values
from bayespatial.samplers.nuts import nuts
from bayespatial.system.parameters import DIMS, Parameters

_ROUNDS = 5


def two_stage_start(parameters: Parameters) -> Array:
    """`fixed` at each equation's 2SLS estimate, which the instruments put in the right mode."""
    values = np.array(parameters.vectors["beta"].start)
    spans = {p: beta for p, beta, _, _ in parameters.spans()}
    for r in parameters.structural:
        assert r.equation is not None
        columns = r.mean.matrix()[:, np.flatnonzero(r.mean.fixed)].toarray()
        exogenous = r.equation.exogenous_matrix(r.equation.design)
        basis = np.linalg.qr(np.c_[exogenous, r.equation.linear_form[3]])[0]
        mean, sd = r.mean.prior_mean[r.mean.fixed], r.mean.sd[r.mean.fixed]
        scaled, rest, noise = columns * sd, r.y - columns @ mean, r.y.std()
        seen, target = basis.T @ scaled, np.r_[basis.T @ rest, np.zeros(len(sd))]
        # The prior, as extra rows, keeps a weakly identified start within reason. Strong feedback
        # makes y vary far more than its noise, so each round weighs it by the last one's residuals.
        for _ in range(_ROUNDS):
            step = np.linalg.lstsq(np.r_[seen, noise * np.eye(len(sd))], target)[0]
            noise = min(noise, (rest - scaled @ step).std())
        values[spans[r.mean]] = mean + sd * step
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
    found = nuts(model, initial, seed, jitter=False, **options)
    values = {n: found["posterior"][n].to_numpy() for n in DIMS if n in found["posterior"]}
    return values, compat.sampler_statistics(found)
