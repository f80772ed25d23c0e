"""The effects of fe() terms and the unseen outcomes, given the parameters that a fit holds."""

import hashlib

import numpy as np

from bayespatial.base.arrays import Array, Values, blocks, total
from bayespatial.base.draws import n_draws, take
from bayespatial.effects.sparse import SparseEffects, unit_solve
from bayespatial.effects.unseen import UnseenEffects
from bayespatial.equation.spec import Spec
from bayespatial.equation.unseen import UNSEEN


def with_absorbed(spec: Spec, values: Values, drawn: bool = True) -> Values:
    """The values with "fe" and any UNSEEN: a draw of those or, if not `drawn`, their mean."""
    if spec.unseen and UNSEEN not in values:
        return _with_unseen(spec, spec.y[spec.unseen.positions], values, drawn)
    if spec.holds_effects(values):
        return values
    effects = spec.absorbed_effects
    assert spec.design.projection is not None
    is_plain = not spec.filter.members and spec.noise.sd(take(values, slice(1))).size == 1
    width = spec.n + (0 if is_plain else effects.numbers)
    method, numbers = (_projected, 2**19) if is_plain else (_weighted, 2**22)
    out = np.empty((n_draws(values), spec.design.projection.size), order="F")
    for draws in blocks(len(out), width, numbers):
        out[draws] = method(spec, effects, take(values, draws), drawn)
    return values | {"fe": out}


def _with_unseen(spec: Spec, start: Array, values: Values, drawn: bool) -> Values:
    effects = spec.effects if spec.holds_effects(values) else spec.absorbed_effects
    assert isinstance(effects, UnseenEffects)
    effects = effects.alone if spec.holds_effects(values) else effects
    at_start = values | {UNSEEN: np.broadcast_to(start, (n_draws(values), len(start)))}
    chunks = (take(at_start, some) for some in blocks(n_draws(values), spec.n + effects.numbers))
    found = np.vstack([_solved(spec, effects, chunk, drawn) for chunk in chunks])
    absorbed = {name: value for name, value in effects.named(found).items() if name == "fe"}
    return values | absorbed | {UNSEEN: start + found[:, -len(start) :]}


def _shocks(spec: Spec, values: Values, size: int) -> Array:
    """Each draw is its own seed, so it has the same effects however the draws are thinned."""
    keys = np.c_[values["sigma"], spec.theta(values), spec.weights_on_columns(values)]
    seeds = (int.from_bytes(hashlib.sha256(key.tobytes()).digest()[:8]) for key in keys)
    out = np.empty((len(keys), size))
    for seed, row in zip(seeds, out):
        np.random.default_rng(seed).standard_normal(out=row)
    return np.multiply(out, values["sigma"][:, None], out=out)


def _prior_mean(spec: Spec, values: Values) -> Array:
    """At each row."""
    if "fe_sd" not in values or spec.design.projection is None:
        return np.zeros((1, spec.n))
    return spec.absorbed_mean(values) @ spec.design.projection.columns.T


def _projected(spec: Spec, effects: SparseEffects, values: Values, drawn: bool) -> Array:
    """Least squares on perturbed residuals is an exact draw. It reads only their sums by group."""
    projection, ridge = effects.projection, effects.ridge(values)
    assert projection is not None
    columns, sums = projection.columns, projection.columns.T @ spec.innovations(values).T
    if "fe_sd" in values:
        sums += columns.T @ columns @ (ridge * spec.absorbed_mean(values)).T
    if drawn:
        root = projection.gram_root
        sums += root @ (_shocks(spec, values, root.shape[1]) * np.sqrt(1 + ridge)).T
    return projection.normalised(unit_solve(projection, sums).T / (1 + ridge))


def _weighted(spec: Spec, effects: SparseEffects, values: Values, drawn: bool) -> Array:
    return effects.named(_solved(spec, effects, values, drawn))["fe"]


def _solved(spec: Spec, effects: SparseEffects, values: Values, drawn: bool) -> Array:
    ridge, weights, columns = effects.ridge(values), spec.noise.precisions(values), effects.expanded
    roots = effects.roots(effects.entries(weights if weights.shape[1] > 1 else None), values, ridge)
    pull = spec.innovations(values) * weights
    sums = total(w[:, None] * (pull @ d) for w, d in zip(effects.signed(values).T, columns))
    if rank := effects.n_absorbed:
        sums[:, :rank] += ridge * (_prior_mean(spec, values) @ columns[0][:, :rank])
    shocks = _shocks(spec, values, effects.size)[..., None] if drawn else 0.0
    return roots.backward(roots.forward(sums[..., None]) + shocks)[..., 0]
