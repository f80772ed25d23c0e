"""The few draws of learned weights whose multipliers serve all, against dense inverses."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial import KDTree

from bayespatial.operators import anchors
from bayespatial.weights.matrices import Matrices

N, DRAWS = 200, 120


def members(kind):
    """Three matrices of radius 1 or less, so that any mixture of them is stable."""
    if kind == "ring":  # every column of S has the same sum
        steps = (sp.csr_array(np.roll(np.eye(N), step, axis=1)) for step in (1, 2, 5))
        return [(step + step.T) / 2 for step in steps]
    xy = np.random.default_rng(0).random((N, 2))
    near, rows = KDTree(xy).query(xy, 10)[1][:, 1:], np.repeat(np.arange(N), 3)
    sign = -1 if kind == "signed" else 1
    return [
        sp.csr_array((np.full(3 * N, sign**k / 3), (rows, ring.ravel())), (N, N))
        for k, ring in enumerate(np.hsplit(near, 3))
    ]


def drawn(low, high):
    rng = np.random.default_rng(1)
    rho = rng.uniform(low, high, DRAWS)
    return rho[:, None] * rng.dirichlet([200, 120, 80], DRAWS), np.abs(rho)


CASES = [
    ("one-way", 0.55, 0.65),
    ("one-way", -0.1, 0.1),
    ("one-way", 0.93, 0.97),
    ("signed", -0.7, -0.6),
    ("ring", 0.55, 0.65),
    ("ring", 0.6, 0.6),
]


@pytest.mark.parametrize(("kind", "low", "high"), CASES)
def test_a_few_solves_give_the_sketches_of_all_draws(kind, low, high, monkeypatch):
    matrices, (theta, radii) = Matrices.of(members(kind)), drawn(low, high)
    solves, solved = [], anchors._solved
    monkeypatch.setattr(anchors, "_solved", lambda *given: solves.append(1) or solved(*given))
    found = anchors._sketches(matrices, theta, radii)
    assert len(solves) < DRAWS / 2
    monkeypatch.setattr(anchors, "_LARGEST_BASIS", 0)  # every draw is then solved
    exact = anchors._sketches(matrices, theta, radii)
    errors = np.linalg.norm((found - exact) / anchors._spread(exact), axis=(1, 2))
    assert errors.max() < anchors.TOLERANCE / 2


@pytest.mark.parametrize(("kind", "low", "high"), CASES)
def test_the_anchors_reproduce_each_draws_whole_multiplier(kind, low, high):
    matrices, (theta, radii) = Matrices.of(members(kind)), drawn(low, high)
    chosen, weights = anchors.anchors(matrices, theta, radii)
    S = np.linalg.inv(np.eye(N) - matrices.dense(theta)).reshape(DRAWS, -1)
    errors = np.linalg.norm(weights.T @ S[chosen] - S, axis=1)
    assert len(chosen) < DRAWS / 4
    # The choice was fitted to two products with S, so the whole of it does a little worse.
    assert errors.max() < 3 * anchors.TOLERANCE * np.sqrt(S.var(axis=0).sum())
