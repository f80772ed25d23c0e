"""Factors by fronts, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from cases import GRAPHS, graph
from hypothesis import given
from hypothesis import strategies as st

import bayespatial as bsp
from bayespatial.numerics import inverse
from bayespatial.numerics.fronts import Fronts
from bayespatial.operators.dependence import learned


@pytest.fixture
def always_by_fronts(monkeypatch):
    monkeypatch.setattr(inverse, "_COMPILED_WORK", 0)


def check(links, wanted):
    fronts, operator = Fronts(links, wanted), np.eye(links.shape[0]) - links.toarray()
    S, cells = np.linalg.inv(operator), wanted.tocoo()
    assert fronts.logdet(links.data) == pytest.approx(np.linalg.slogdet(operator)[1], abs=1e-10)
    expected = S.diagonal(), S[cells.col, cells.row], S.sum(axis=0)
    for found, exact in zip(fronts.inverse(links.data), expected, strict=True):
        np.testing.assert_allclose(found, exact, atol=1e-11)


def stable(matrix):
    return sp.csr_array(0.9 * matrix / (abs(matrix).sum(axis=1).max() or 1))


@given(st.integers(1, 130), st.floats(0, 0.7), st.booleans(), st.integers(0, 10**6))
def test_any_pattern_with_islands_loops_and_signs(n, root, is_symmetric, seed):
    rng = np.random.default_rng(seed)
    matrix, wanted = rng.normal(size=(2, n, n)) * (rng.random((2, n, n)) < root**3)
    check(stable(matrix + matrix.T * is_symmetric), sp.csr_array(wanted))


@pytest.mark.parametrize("kind", GRAPHS)
def test_maps(kind):
    rng = np.random.default_rng(3)
    points = rng.random((500, 2))
    check(stable(graph(kind, points, rng)), sp.csr_array(graph("binary", points, rng)))


def test_a_small_pivot_is_left_to_a_method_that_pivots(always_by_fronts):
    block = np.array([[1.0, 1], [-1, -1]])  # of radius 0, and with a first pivot of 0
    links = sp.csr_array(sp.block_diag([block, block[::-1, ::-1]] * 90))
    assert Fronts(links).logdet(links.data) is None
    found = inverse.SelectedInverse(links, None, may_compile=True)(links, 0.0)
    np.testing.assert_allclose(found.diagonal[0], np.linalg.inv(np.eye(360) - links).diagonal())


@pytest.mark.parametrize("rho", [0.7, -1.3])
@pytest.mark.parametrize("is_squared", [False, True])
def test_links_may_be_fewer_than_the_pattern_and_beyond_the_unit_disc(
    rho, is_squared, always_by_fronts
):
    rng = np.random.default_rng(5)
    W = bsp.Weights.knn(rng.random((400, 2)), k=6, lonlat="planar").sparse
    operator = sp.eye_array(400) - rho * W
    operator = operator.T @ operator if is_squared else operator
    selected = inverse.SelectedInverse(sp.csr_array(W + W.T + W.T @ W), W, may_compile=True)
    found = selected(sp.eye_array(400) - operator, 1.0 if is_squared else abs(rho))
    S, cells = np.linalg.inv(operator.toarray()), W.tocoo()
    np.testing.assert_allclose(found.diagonal[0], S.diagonal())
    np.testing.assert_allclose(found.entries[0], S[cells.col, cells.row], atol=1e-10)
    np.testing.assert_allclose(found.column_sums, S.sum(axis=0), atol=1e-10)


def test_they_serve_a_decay_and_its_multiplier(monkeypatch, always_by_fronts):
    rng = np.random.default_rng(4)
    data = pd.DataFrame(rng.random((400, 3)), columns=["east", "north", "y"])
    decay = bsp.Decay.from_coords(data, ("east", "north"), lonlat="planar", cutoff=0.1, center=True)
    lag = bsp.Model("y ~ 1", data, lag=decay).spec.lag.weights
    monkeypatch.setattr(learned, "_FRONTAL_LINKS", 0)
    weights, pattern = np.cos(30 * lag.nodes) * (lag.nodes < 0.08), lag.matrices.pattern
    radius, logdet, _ = lag.anchor(weights, -0.95)
    links = lag.matrices.sparse(-0.95 * weights / radius)
    assert "fronts" in vars(lag.matrices)
    assert logdet == pytest.approx(np.linalg.slogdet(np.eye(400) - links)[1])
    found = inverse.SelectedInverse(pattern, pattern, may_compile=True)(links, 0.95)
    S = np.linalg.inv(np.eye(400) - links)
    np.testing.assert_allclose(
        found.entries[0], S[lag.matrices.cols, lag.matrices.rows], atol=1e-10
    )
