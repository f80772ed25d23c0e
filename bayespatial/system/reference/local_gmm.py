"""Local-linear GMM for varying coefficients (McCloud, Delgado and Kumbhakar 2017).

The paper's U and Q are centred on each target point. Centred once, on the mean, they span the
same columns, so the moments at all targets are one product with the kernel matrix.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg import block_diag

from bayespatial.base.arrays import Array, blocks
from bayespatial.base.progress import tracked
from bayespatial.system.reference.kernels import Moderators
from bayespatial.system.reference.moments import Moments

_SINGULAR = 1e13


def _standardizer(matrix: Array) -> Array:
    """R such that matrix @ inv(R) has orthonormal columns, times the root of its length."""
    return np.linalg.qr(matrix, "r") / np.sqrt(len(matrix))


def _products(left: Array, right: Array) -> Array:
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), -1)


class LocalGMM:
    """Eq. 2.15, or with the errors' precision A^-1, eq. 2.13.

    Moments are weighted by (Q' K^1/2 A^-1 K^1/2 Q)^-1, so that no unit of measurement matters, or
    given the errors' `covariance` A, by (Q' K^1/2 A K^1/2 Q)^-1. weighting="identity" is eq. 2.13
    as printed. They all agree in just-identified equations.
    """

    def __init__(
        self,
        equations: Sequence[Moments],
        moderators: Moderators,
        precision: Array | None = None,
        weighting: str = "instruments",
        covariance: Array | None = None,
    ) -> None:
        self.equations, self.moderators, self.weighting = list(equations), moderators, weighting
        self.precision = np.eye(len(equations)) if precision is None else precision
        self._across = self.precision if covariance is None else covariance
        z = moderators.values[:, moderators.continuous]
        self._spread = z.std(axis=0)
        self._powers = np.c_[np.ones(len(z)), (z - z.mean(axis=0)) / self._spread]
        self._held = np.c_[np.ones(len(equations), bool), moderators.used[:, moderators.continuous]]
        self._to_x = [np.linalg.inv(_standardizer(e.regressors)) for e in equations]
        self._from_q = [_standardizer(e.instruments) for e in equations]
        self._u = [
            _products(self._powers[:, held], e.regressors @ t)
            for e, t, held in zip(equations, self._to_x, self._held)
        ]
        self._q = [
            _products(self._powers[:, held], e.instruments @ np.linalg.inv(t))
            for e, t, held in zip(equations, self._from_q, self._held)
        ]
        self._exact = all(q.shape == u.shape for q, u in zip(self._q, self._u))
        self.rows = np.arange(len(z))
        self.y = np.column_stack([e.y for e in equations])

    @cached_property
    def _pairs(self) -> dict[tuple[int, int], Array]:
        """Row by row: Q_j times [y_k, U_k], and times Q_k where the weighting needs it."""
        weighted = not self._exact and self.weighting != "identity"
        return {
            (j, k): _products(q, np.column_stack([self.y[:, k], u] + weighted * [self._q[k]]))
            for j, q in enumerate(self._q)
            for k, u in enumerate(self._u)
        }

    def _kernels(self, bandwidths: Array, distances: Array) -> dict[tuple[int, int], Array]:
        """K_j^1/2 K_k^1/2, as targets by sources."""
        kernels = [self.moderators.kernel(distances, h) for h in bandwidths]
        return {
            (j, k): a if j == k else np.sqrt(a) * np.sqrt(b)
            for j, a in enumerate(kernels)
            for k, b in enumerate(kernels)
        }

    def _normal_equations(
        self, kernels: dict, bandwidths: Array, targets: Array, sources: Array | slice
    ) -> tuple[Array, Array, Array | None]:
        """S'WS, S'WT and S'W at each target, or S, T and None where S is square."""
        order = range(len(self._q))
        sums = {
            (j, k): (kernel @ self._pairs[j, k][sources]).reshape(
                len(targets), self._q[j].shape[1], -1
            )
            for (j, k), kernel in kernels.items()
        }
        ends, A, B = [1 + u.shape[1] for u in self._u], self.precision, self._across
        T = np.block([[sum(A[j, k] * sums[j, k][..., :1] for k in order)] for j in order])
        S = np.block([[A[j, k] * sums[j, k][..., 1 : ends[k]] for k in order] for j in order])
        if self._exact:
            return S, T, None
        if self.weighting != "identity":
            gram = np.block([[B[j, k] * sums[j, k][..., ends[k] :] for k in order] for j in order])
            left = np.linalg.solve(gram, S).mT
        else:
            local = np.array([self._local_instruments(bandwidths, i) for i in targets])
            left = (local @ S).mT @ local
        return left @ S, left @ T, left

    def _local_instruments(self, bandwidths: Array, target: int) -> Array:
        """The matrix that turns our moments into those of the paper's Q, in the data's units."""
        pieces = []
        for h, from_q, held in zip(
            bandwidths[:, self.moderators.continuous], self._from_q, self._held
        ):
            shift = np.eye(len(h) + 1)
            shift[1:, 0] = -self._powers[target, 1:]
            # The kernel's factor 1 / h, where bandwidths differ, is no part of the weighting.
            shift *= np.r_[1, self._spread / h][:, None]
            pieces.append(np.kron(shift[np.ix_(held, held)], from_q.T))
        return block_diag(*pieces)

    def _unpack(self, alpha: Array, targets: Array) -> list[Array]:
        """For each equation: columns of alpha by targets by (level, slopes) by regressors."""
        out = []
        edges = np.cumsum([u.shape[1] for u in self._u])[:-1]
        pieces = np.split(alpha.transpose(2, 0, 1), edges, axis=2)
        for piece, to_x, held in zip(pieces, self._to_x, self._held):
            b = np.zeros((*piece.shape[:2], len(held), len(to_x)))
            b[:, :, held] = piece.reshape(*piece.shape[:2], -1, len(to_x)) @ to_x.T
            b[:, :, 0] = np.einsum("stdm,td->stm", b, self._powers[targets])
            b[:, :, 1:] /= self._spread[:, None]
            out.append(b)
        return out

    def predict(
        self,
        bandwidths: Array,
        targets: Array,
        sources: Array | None = None,
        distances: Array | None = None,
    ) -> Array:
        """Fitted values at the targets from the sources, or else from all rows but the target."""
        out = np.full((len(targets), len(self._u)), np.nan)
        edges = np.cumsum([u.shape[1] for u in self._u])[:-1]
        used = self.rows if sources is None else sources
        for part in blocks(len(targets), len(used)):
            at = targets[part]
            gaps = self.moderators.distances(at, used) if distances is None else distances[:, part]
            kernels = self._kernels(bandwidths, gaps)
            for kernel in kernels.values() if sources is None else ():
                kernel[np.arange(len(at)), at] = 0.0
            try:
                taken = slice(None) if sources is None else sources
                alpha = np.linalg.solve(*self._normal_equations(kernels, bandwidths, at, taken)[:2])
            except np.linalg.LinAlgError:
                continue
            pieces = zip(self._u, np.split(alpha[..., 0], edges, axis=1))
            out[part] = np.column_stack([(u[at] * a).sum(axis=1) for u, a in pieces])
        return out

    def apply(self, bandwidths: Array, responses: Array) -> list[Array]:
        """The estimates from each of many responses, given as rows by equations by copies.

        The estimator is linear in the response, so its map is built once for them all. Each
        equation gets copies by rows by (level, slopes) by regressors, with NaN in the rows where
        the local moments are singular.
        """
        pieces = []
        size, order = sum(q.shape[1] for q in self._q), range(len(self._q))
        parts = list(blocks(len(self.rows), size * max(len(self.rows), responses.shape[2])))
        for part in tracked("Local fits", parts, len(parts)):
            at = self.rows[part]
            kernels = self._kernels(bandwidths, self.moderators.distances(at, self.rows))
            try:
                S, _, left = self._normal_equations(kernels, bandwidths, at, slice(None))
            except np.linalg.LinAlgError:
                S, left = np.zeros((len(at), *[sum(u.shape[1] for u in self._u)] * 2)), None
            T = np.concatenate(
                [
                    sum(
                        self.precision[j, k]
                        * np.tensordot(kernels[j, k][:, None] * self._q[j].T, responses[:, k], 1)
                        for k in np.flatnonzero(self.precision[j]).tolist()
                    )
                    for j in order
                ],
                axis=1,
            )
            alpha = np.full((len(at), S.shape[1], T.shape[2]), np.nan)
            scale = np.sqrt(np.linalg.norm(S, axis=2, keepdims=True)) + 1e-300
            fine = np.linalg.cond(S / scale / scale.mT) < _SINGULAR
            if fine.any():
                alpha[fine] = np.linalg.solve(S[fine], (T if left is None else left @ T)[fine])
            pieces.append(self._unpack(alpha, at))
        return [np.concatenate(parts, axis=1) for parts in zip(*pieces)]

    def estimate(self, bandwidths: Array) -> list[Array]:
        return [b[0] for b in self.apply(bandwidths, self.y[:, :, None])]

    def wild_bootstrap(
        self, bandwidths: Array, errors: Array, number: int, clusters: Array, seed: int
    ) -> list[Array]:
        """How far each replication's estimates lie from their expectation.

        A replication multiplies the centred errors by Mammen's (1993) two-point weights, one for
        each cluster and the same in all equations, and holds regressors and bandwidths fixed.
        """
        root = np.sqrt(5)
        low = np.random.default_rng(seed).random((clusters.max() + 1, number)) < 0.5 + 0.5 / root
        weights = np.where(low, (1 - root) / 2, (1 + root) / 2)[clusters]
        return self.apply(bandwidths, (errors - errors.mean(axis=0))[:, :, None] * weights[:, None])
