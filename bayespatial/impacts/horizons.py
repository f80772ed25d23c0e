"""The impacts of a lasting change, some periods on and in the long run.

With J_k the Jacobian through a variable's k-th lag, the response after h periods is
sum_k f_(h-k)(W) J_k, where f_h is the step response of the autoregression at each eigenvalue. Each
period's weights are taken to stay as they are, and the result is averaged over the fitted rows.
"""

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np
import scipy.sparse as sp

from bayespatial.base.arrays import Array, Values, blocks
from bayespatial.base.checks import check_count
from bayespatial.base.draws import n_draws, take
from bayespatial.base.errors import BayespatialError
from bayespatial.base.progress import tracked
from bayespatial.equation.spec import Spec
from bayespatial.impacts.averages import Weighted, as_effects, weighted_sums, within_period
from bayespatial.impacts.jacobian import DiagonalPart, pieces
from bayespatial.impacts.multiplier import Multipliers
from bayespatial.numerics.inverse import Multiplier, polynomial_entries, polynomial_sums
from bayespatial.operators.dependence.base import MEMBER_WEIGHTS
from bayespatial.operators.dynamic import Dynamic
from bayespatial.operators.multipliers import Node
from bayespatial.terms.block import Level
from bayespatial.terms.frame import Frame

Horizon: TypeAlias = int | Literal["long"]
MOST_PERIODS = 1000
_MOST_TERMS, _TOLERANCE, _ROUGH = 8192, 1e-11, 1e-5


def check_horizon(spec: Spec, horizon: Horizon) -> None:
    if not (isinstance(horizon, str) and horizon == "long"):
        if isinstance(horizon, str | float):
            raise BayespatialError(
                f'horizon={horizon!r} must be a whole number of periods, or "long".'
            )
        check_count("horizon", horizon, 0)
        if horizon > MOST_PERIODS:
            raise BayespatialError(
                f'horizon= goes up to {MOST_PERIODS:,}. Pass "long" for the limit.'
            )
    if horizon != 0:
        spec.rows.check_panel("An impact over time")
        spec.check_result("An impact over time")


def _jacobians(
    spec: Spec, names: list[str], reach: float, frame: Frame | None
) -> tuple[list[list[DiagonalPart]], Array, Array]:
    """Each variable's J_k for k up to `reach`, with the variable and the k of each."""
    found, steps = [], [0, *(read.steps for read in spec.reads.values())]
    for v, name in enumerate(names):
        variable = spec.design.variable(name)
        for k in range(int(min(max(steps) - min(steps), reach)) + 1):
            lag = variable.shifted(k)
            if set((lag.expression if isinstance(lag, Level) else lag).columns) <= set(spec.reads):
                found.append((pieces(spec.design, lag, frame), v, k))
    jacobians, owners, lags = zip(*found) if found else ((), (), ())
    return list(jacobians), np.array(owners, dtype=int), np.array(lags, dtype=int)


def _series(lag: Dynamic, values: Values, wanted: Array, terms: int) -> Array:
    """The power series of some f_h in W over its radius, as draws by horizons by terms."""
    past, rho, coefficients = lag.past, lag.rho(values), lag.coefficients(values)
    radius = past.weights.scale if past.weights else 0.0
    circle = radius * np.exp(-1j * np.linspace(0, np.pi, terms // 2 + 1))
    out = np.empty((len(rho), len(wanted), terms))
    for some in blocks(len(rho), terms * past.depth, 2**16):
        phi = past.phi(rho[some], coefficients[some], circle)
        first = 1 / (1 - rho[some, None] * circle)
        earlier: deque[Array] = deque(maxlen=past.depth)
        for h in range(wanted[-1] + 1):
            earlier.appendleft(first + sum(phi[..., k] * f for k, f in enumerate(earlier)))
            if h in wanted:
                out[some, np.searchsorted(wanted, h)] = np.fft.irfft(earlier[0])
    return out


def _terms_needed(lag: Dynamic, values: Values, wanted: Array) -> int:
    """Doubled until the second half of every draw's series counts for nothing."""
    weights, terms = lag.past.weights, 16
    is_inside = np.abs(lag.rho(values)).max() * (weights.scale if weights else 0) < 1
    for some in blocks(n_draws(values), 1, 256):
        while is_inside:
            sizes = np.abs(_series(lag, take(values, some), wanted[-1:], 2 * terms))
            tail = (sizes[..., terms:].max(axis=-1) / sizes.max(axis=-1)).max()
            if tail < (_TOLERANCE if terms < _MOST_TERMS else _ROUGH):
                break
            is_inside, terms = terms < _MOST_TERMS, 2 * terms
    if not is_inside:
        raise BayespatialError(
            "Some draws lie so near the end of rho's range, or are so explosive, that their "
            'impacts cannot be followed that far. Ask for a shorter horizon, or for "long".'
        )
    return terms


def _polynomials(
    multipliers: Multipliers, lag: Dynamic, values: Values, series: Array
) -> Iterator[Weighted]:
    """As nodes, whose draws are the pairs of a draw and a horizon."""
    draws, horizons, terms = series.shape
    pairs, flat = np.arange(draws * horizons).reshape(draws, -1), series.reshape(-1, terms)
    if (weights := lag.past.weights) is None:
        node = Node(None, 0.0, pairs.ravel(), flat[:, 0], 1)
        yield node, *multipliers.weightings(multipliers(node))
        return
    combinations = values.get(MEMBER_WEIGHTS, np.ones((draws, 1))) / weights.scale
    distinct, which = np.unique(combinations, axis=0, return_inverse=True)
    for j, combination in tracked("Multipliers", enumerate(distinct), len(distinct)):
        served = pairs[which.ravel() == j].ravel()
        # The draws' series are alike, so a few combinations of them serve all.
        relative = flat[served] / np.abs(flat[served]).max(axis=1, keepdims=True)
        sizes, basis = np.linalg.svd(np.linalg.qr(relative, "r"), full_matrices=False)[1:]
        basis, condensed = basis[sizes > _TOLERANCE], multipliers.condensed
        links = weights.matrices.sparse(combination)
        some = polynomial_entries(sp.csr_array(condensed.of(links)), condensed.wanted, basis)
        entries: Iterator[Multiplier] = map(condensed.expanded, some)
        if multipliers.receivers is not None:
            sums = polynomial_sums(links, basis, multipliers.receivers)
            entries = (replace(found, column_sums=total) for found, total in zip(entries, sums))
        for found, shares in zip(entries, basis @ flat[served].T):
            yield Node(None, 0.0, served, shares, len(basis)), *multipliers.weightings(found)


def _after(
    multipliers: Multipliers, values: Values, jacobians: list[list[DiagonalPart]], wanted: Array
) -> Array:
    """`weighted_sums` of f_h(W) J, as draws by horizons by the rest."""
    spec, lag = multipliers.spec, multipliers.spec.lag
    if not (isinstance(lag, Dynamic) and wanted.any()):
        sums = within_period(multipliers, values, jacobians)
        return np.repeat(sums[:, None], len(wanted), axis=1)
    b = spec.weights_on_columns(values)
    parts, terms = [], _terms_needed(lag, values, wanted)
    for some in blocks(len(b), len(wanted) * max(b.shape[1], terms), 2**24):
        part = take(values, some)
        weighted = _polynomials(multipliers, lag, part, _series(lag, part, wanted, terms))
        sums = weighted_sums(weighted, np.repeat(b[some], len(wanted), axis=0), jacobians, spec.n)
        parts.append(sums.reshape(n_draws(part), len(wanted), *sums.shape[1:]))
    return np.concatenate(parts)


def _long_run(
    multipliers: Multipliers, values: Values, jacobians: list[list[DiagonalPart]]
) -> Array:
    spec, (factor, nodes) = multipliers.spec, multipliers.spec.lag.long_run(values)
    b = spec.weights_on_columns(values) * factor[:, None]
    return weighted_sums(multipliers.at_nodes(nodes), b, jacobians, spec.n)


def impacts_at(
    multipliers: Multipliers,
    values: Values,
    names: list[str],
    horizons: Sequence[Horizon],
    frame: Frame | None = None,
) -> tuple[Array, Array]:
    """Draws by horizons by variables by effects, and the error that probes leave in direct ones.

    The horizons are all numbers, or "long" alone. Any receivers come before the variables.
    """
    is_long = horizons[0] == "long"
    times = np.array([np.inf] if is_long else horizons)
    jacobians, owners, lags = _jacobians(multipliers.spec, names, times.max(), frame)
    if is_long:
        sums = _long_run(multipliers, values, jacobians)[:, None]
    else:
        since = times[:, None] - lags
        wanted = np.unique(since[since >= 0] if len(lags) else [0])
        sums = _after(multipliers, values, jacobians, wanted)
        sums = sums[:, np.searchsorted(wanted, since), np.arange(len(lags))]
        sums *= (since >= 0)[..., None]
    sums = (owners == np.arange(len(names))[:, None]) @ sums
    if multipliers.receivers is not None:
        sums = sums.reshape(*sums.shape[:-1], len(multipliers.receivers), -1).swapaxes(2, 3)
    return as_effects(sums)
