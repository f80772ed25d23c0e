"""The effects of fe() terms given a fit's other parameters, for fits that do not hold them."""

import hashlib

import numpy as np

from bayespatial.base.arrays import Array, Values, blocks
from bayespatial.base.draws import n_draws, take
from bayespatial.equation.spec import Spec
from bayespatial.gaussian.groups import Groups


def with_absorbed(spec: Spec, values: Values, drawn: bool = True) -> Values:
    """The values with "fe": a draw of the effects or, if not `drawn`, their mean."""
    if not spec.design.absorbed or "fe" in values:
        return values
    groups = Groups(spec, random=False)
    is_plain = not (spec.error_weights or (spec.noise.design and spec.noise.is_estimated(values)))
    width = spec.n + (0 if is_plain else groups.band.numbers)
    chunks = (take(values, draws) for draws in blocks(n_draws(values), width))
    method = _projected if is_plain else _weighted
    return values | {"fe": np.vstack([method(groups, chunk, drawn) for chunk in chunks])}


def _shocks(spec: Spec, values: Values, size: int) -> Array:
    """Each draw is its own seed, so it has the same effects however the draws are thinned."""
    keys = np.c_[values["sigma"], spec.theta(values), spec.weights_on_columns(values)]
    seeds = (int.from_bytes(hashlib.sha256(key.tobytes()).digest()[:8]) for key in keys)
    normal = np.array([np.random.default_rng(seed).standard_normal(size) for seed in seeds])
    return values["sigma"][:, None] * normal


def _prior_mean(spec: Spec, values: Values) -> Array:
    return spec.absorbed_mean(values)[:, None] if "fe_sd" in values else np.zeros((1, 1))


def _projected(groups: Groups, values: Values, drawn: bool) -> Array:
    """Least squares on perturbed residuals is an exact draw."""
    spec, projection, ridge = groups.spec, groups.projection, groups.ridge(values)
    assert projection is not None
    target = (spec.innovations(values) + ridge * _prior_mean(spec, values)) / (1 + ridge)
    if drawn:
        target += _shocks(spec, values, spec.n) / np.sqrt(1 + ridge)
    return projection.normalised(projection.coefficients(target.T).T)


def _weighted(groups: Groups, values: Values, drawn: bool) -> Array:
    spec, ridge = groups.spec, groups.ridge(values)
    weights = (values["sigma"][:, None] / spec.noise.sd(values)) ** 2
    roots = groups.roots(groups.entries(weights if weights.shape[1] > 1 else None), values, ridge)
    pull = spec.innovations(values) * weights
    sums = pull @ groups.pair[0] + ridge * _prior_mean(spec, values) * groups.pair[0].sum(axis=0)
    if spec.error_weights:
        sums -= values["lambda"][:, None] * (pull @ groups.pair[1])
    shocks = _shocks(spec, values, groups.size)[..., None] if drawn else 0.0
    return groups.absorbed(roots.backward(roots.forward(sums[..., None]) + shocks)[..., 0])["fe"]
