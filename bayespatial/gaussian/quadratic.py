"""The part of the scores of rho and its like that is quadratic in the errors.

With R = F G, the score of a_k holds e' Gamma_k e, where Gamma_k = -(dR / da_k) R^-1. Its mean is
what the log-determinant allows for only if the errors are alike and independent. So the pairs
within a cluster are taken out of it (after Liu and Yang 2015), and the others give its variance.
"""

import numpy as np
import scipy.sparse as sp

from bayespatial.base.arrays import Array, Sparse, Values
from bayespatial.equation.spec import Spec
from bayespatial.gaussian.linearised import Expansion
from bayespatial.numerics.repeated import pieces
from bayespatial.operators.base import LOGDET

_PROBE_NUMBERS, _MOST_PROBES = 2**17, 256


def probe_count(spec: Spec, point: Values) -> int:
    """Enough for their noise to add about a twentieth to the variance of the pairs, or less."""
    sizes = (np.abs(point[a.name][0]).sum() * a.scale for a in spec.autoregressions)
    left = max(sizes, default=0) ** 2
    fewest = 16 if spec.lag.depth else np.ceil(2 + 12 * min(left, 1))
    return int(np.clip(_PROBE_NUMBERS // spec.n, fewest, _MOST_PROBES))


def signs(keys: Array, count: int, seed: int = 0) -> Array:
    """Dealt out in the order of the keys, so that no order of the rows matters."""
    order = np.argsort(keys)
    if not (np.diff(keys[order]) > 0).all():  # only ties need the slower sort
        order = np.argsort(keys, kind="stable")
    rank = np.empty_like(order)
    rank[order] = np.arange(len(keys))
    bits = np.random.default_rng(seed).integers(0, 2, (len(keys), count), np.int32).astype(np.int8)
    return (2 * bits - 1).take(rank, axis=0).astype(float)


def probes_of(codes: Array, keys: Array, count: int) -> Array:
    """Rows by columns, whose outer product is 1 within a cluster and on average 0 between two."""
    if (size := codes.max() + 1) <= count:
        return np.eye(size)[codes]
    return signs(np.bincount(codes, keys), count).take(codes, axis=0) / np.sqrt(count)


def _inside(links: Sparse, codes: Array, right: Array) -> Array:
    """Those within a cluster, times some columns."""
    if codes.max() + 1 == len(codes):
        return links.diagonal()[:, None] * right
    out = np.empty(right.shape)
    for rows, piece in pieces(links):
        of_rows, layout = codes[rows], (piece.indices, piece.indptr)
        is_inside = np.repeat(of_rows, np.diff(piece.indptr)) == of_rows[piece.indices]
        out[rows] = sp.csr_array((piece.data * is_inside, *layout), piece.shape) @ right[rows]
    return out


class Derivatives:
    """Each Gamma_k at one point. `mean` is that of each one's diagonal."""

    def __init__(self, spec: Spec, at: Expansion) -> None:
        self._lag, self._filter = (part.inverse(at.point) for part in (spec.lag, spec.filter))
        self._F = spec.filter.matrix(at.point) if spec.filter.members else None
        of_lag, of_filter = (at.slopes(part.theta(at.values)) for part in (spec.lag, spec.filter))
        self.moving = np.flatnonzero(of_lag.any(axis=1) | of_filter.any(axis=1))
        self._is_of_lag = np.array([row.any() for row in of_lag[self.moving]], dtype=bool)
        slopes = [
            (spec.lag, of_lag[k]) if is_of_lag else (spec.filter, of_filter[k])
            for k, is_of_lag in zip(self.moving, self._is_of_lag)
        ]
        self._first = [part.links(theta) for part, theta in slopes]
        self._near = [part.first_order(theta, b) for (part, theta), b in zip(slopes, self._first)]
        self.mean = -at.slopes(at.values[LOGDET])[self.moving] / spec.n

    def times(self, columns: Array) -> list[Array]:
        errors = self._filter(columns, False)
        z = self._lag(errors, False) if self._is_of_lag.any() else errors
        errors, z = np.ascontiguousarray(errors), np.ascontiguousarray(z)
        return [
            self._filtered(first @ z, False) if is_of_lag else first @ errors
            for first, is_of_lag in zip(self._first, self._is_of_lag)
        ]

    def _filtered(self, columns: Array, is_transposed: bool) -> Array:
        return columns if self._F is None else (self._F.T if is_transposed else self._F) @ columns

    def transposed_times(self, vector: Array) -> Array:
        """Rows by parameters."""
        pairs = zip(self._first, self._is_of_lag)
        out = np.transpose(
            [b.T @ (self._filtered(vector, True) if g else vector) for b, g in pairs]
        )
        if self._is_of_lag.any():
            out[:, self._is_of_lag] = self._lag(out[:, self._is_of_lag], True)
        return self._filter(out, True)

    def within(self, codes: Array, probes: Array, left: Array, right: Array) -> Array:
        """Each row's sum of left_i Gamma_ij right_j over its cluster's rows j, by parameters.

        Gamma's first order is exact. `left` and `right` are one column, or one for each probe.
        """
        flipped, out = probes * right, np.empty((len(codes), len(self.moving)))
        for k, (first, whole) in enumerate(zip(self._near, self.times(flipped))):
            whole -= first @ flipped
            near = (left * _inside(first, codes, right)).mean(axis=1)
            out[:, k] = np.einsum("ij,ij->i", whole, probes * left) + near
        return out
