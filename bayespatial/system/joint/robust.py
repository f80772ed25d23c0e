"""Draws of the cross-effects, the lags and the levels, widened for dependence within clusters.

The errors' model allows for unequal variances already, and for a group's effects. What is left is
found by a clustered sandwich of the linearised regression, along a short chain. Its seed is fixed,
so the map belongs to the model and not to a run. It adds variance, and never takes any away.
"""

from collections.abc import Sequence
from types import ModuleType

import numpy as np
from scipy.linalg import solve_triangular

from bayespatial.base.arrays import Array, Values
from bayespatial.base.parallel import generator
from bayespatial.gaussian import clustered
from bayespatial.gaussian.covariance import Clusters
from bayespatial.priors.parameter import Parameter
from bayespatial.system.joint.core import Core
from bayespatial.system.joint.gibbs import Chain

_TUNE, _SANDWICHES, _APART = 24, 10, 3  # in sweeps
_NAMES = "link", "phi", "level"


def _power(matrix: Array, exponent: float, least: float = 1e-12) -> Array:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, least) ** exponent) @ vectors.T


def _influences(basis: Array, residuals: Array, codes: Array, reading: Array) -> list[Array]:
    """Each cluster's influence on what `reading` takes from the coefficients of a root of the hat
    matrix, and its share of the variances that independent errors would give."""
    sums = np.empty((codes.max() + 1, reading.shape[1]))
    shares, influence = np.empty_like(sums), basis @ reading
    for some, rows in clustered.by_size(codes, basis.shape[1]):
        left = clustered.left_out(basis[rows], residuals[rows])
        sums[some] = np.einsum("gi,gip->gp", left, influence[rows])
        shares[some] = (influence[rows] ** 2).sum(axis=1)
    # The priors and a lag's log-determinant keep the scores from summing to 0.
    return [sums - np.bincount(codes)[:, None] / len(codes) * sums.sum(axis=0), shares]


def _sandwich(chain: Chain, parts: list[tuple[int, Clusters]]) -> list[Array]:
    """The linearised posterior's covariance, its part that the errors make, and the influences."""
    columns, prior, residuals, places = chain.linearised()
    root = np.linalg.cholesky(columns.T @ columns + prior)
    inverse = solve_triangular(root, np.eye(len(root)), lower=True)
    basis, reading, size = columns @ inverse.T, inverse[:, places], chain.form.responses.size
    influence = basis @ reading
    out = [reading.T @ reading, influence.T @ influence]
    for _, clusters in parts:
        out += _influences(basis, residuals, np.repeat(clusters.codes[chain.order], size), reading)
    return out


class ClusterMap:
    """An affine map of `link`, `phi` and `level`, which `shift` gives as a displacement."""

    def __init__(self, core: Core, link: Parameter, groupings: Sequence[Clusters]) -> None:
        self._form, self._link = core.form, link
        chain, size = Chain(core.form, core, generator(0)), core.form.responses.size
        parts = clustered.partitions(groupings, core.form.responses.n)
        chain.tune(_TUNE)
        draws, found = list[Values](), []
        for sweep in range(_SANDWICHES * _APART):
            for turn, values in enumerate(chain.sweep()):
                draws.append(values)
                if turn == sweep % _APART == 0:
                    found.append(_sandwich(chain, parts))
        self.sizes = {name: len(draws[0][name]) for name in _NAMES if len(draws[0].get(name, ()))}
        self.centre = np.mean([np.hstack([d[name] for name in self.sizes]) for d in draws], axis=0)

        posterior, independent, *each = (np.mean(part, axis=0) for part in zip(*found))
        dependent, factors = np.zeros_like(posterior), np.ones(len(posterior))
        for (sign, _), sums, shares in zip(parts, each[::2], each[1::2]):
            dependent += sign * sums.T @ sums
            effective = clustered.effective_clusters(shares.sum(axis=0), (shares**2).sum(axis=0))
            factors = np.maximum(factors, clustered.allowance(effective))
        dependent *= np.sqrt(np.outer(factors, factors))
        if "nu" in draws[0]:  # a t's score has this share of the variance of its mixture's
            dependent /= np.mean([(d["nu"] + size) / (d["nu"] + size + 2) for d in draws])

        sds, eye = np.sqrt(posterior.diagonal()), np.eye(len(posterior))
        whitening = _power(posterior / np.outer(sds, sds), -0.5) / sds
        widening = _power(eye + whitening @ (dependent - independent) @ whitening.T, 0.5, 1.0)
        self.shift = np.linalg.solve(whitening, (widening - eye) @ whitening)

    def __call__(self, values: Values, math: ModuleType = np) -> Values:
        """A draw stays as it is if it would leave a link's prior, or the stable processes."""
        now = math.concatenate([values[name] for name in self.sizes], axis=1)
        moved, ends = now + (now - self.centre) @ self.shift.T, np.cumsum([*self.sizes.values()])
        out = {n: moved[:, end - k : end] for (n, k), end in zip(self.sizes.items(), ends)}
        is_inside = np.ones(1, dtype=bool)
        for j, prior in enumerate(self._link.priors):
            lower, upper = prior._support
            is_inside = is_inside & (out["link"][:, j] > lower) & (out["link"][:, j] < upper)
        if space := self._form.space:
            psi = space.spread(self._form.standard_links(out), out["phi"], math)[0]
            power = psi[:, space.at] * space.weights.scale
            for _ in range(10):  # its powers vanish if its eigenvalues are inside the unit circle
                power = math.clip(power @ power, -1e100, 1e100)
            is_inside = is_inside & ((power**2).sum(axis=(1, 2)) < 1)
        return values | {n: math.where(is_inside[:, None], out[n], values[n]) for n in out}
