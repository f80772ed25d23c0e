"""Log-determinants, the range of rho and entries of the multiplier, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
from cases import GRAPHS, graph, world
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import bayespatial as bsp
from bayespatial.numerics.inverse import SelectedInverse
from bayespatial.numerics.spectrum import Spectrum
from bayespatial.numerics.stacks import cholesky, factorised, solved


def dense_logdet(matrix, rhos):
    return np.array([np.linalg.slogdet(np.eye(len(matrix)) - rho * matrix)[1] for rho in rhos])


@pytest.mark.parametrize("n", [40, 450])
@pytest.mark.parametrize("kind", GRAPHS)
def test_logdet_and_range_hold_for_any_matrix(kind, n):
    _, W, matrix = world(n, kind)
    low, high = W.rho_range
    if kind == "triangular":
        assert W.spectral_radius == 0
        assert 0 < high < np.inf
    else:
        assert high == pytest.approx(1 / np.abs(np.linalg.eigvals(matrix)).max(), rel=1e-8)
    assert low == -high
    rhos = high * np.array([-0.999, -0.6, -0.01, 0, 0.3, 0.8, 0.98, 0.9999])
    np.testing.assert_allclose(W.logdet(rhos), dense_logdet(matrix, rhos), atol=1e-5)


@given(arrays(float, (6, 6), elements=st.sampled_from([0, 0, 0.25, 1, 3])), st.floats(-0.95, 0.95))
def test_logdet_of_arbitrary_small_matrices(matrix, share):
    matrix = matrix * (1 - np.eye(6))
    matrix[0, 1] = 1
    W = bsp.Weights(matrix)
    rho = share * W.rho_range[1]
    assert W.logdet(rho) == pytest.approx(dense_logdet(matrix, [rho])[0], abs=1e-7)


def test_the_series_is_within_its_reported_error():
    _, W, matrix = world(1500)
    draws = np.random.default_rng(0).normal(0.6, 0.02, 400)
    series = Spectrum(W.sparse, exact=False)
    actual = np.std(series.logdet(draws) - W.logdet(draws))
    assert 0 < series.logdet_error(draws) < 0.1
    assert actual < 4 * series.logdet_error(draws)


@pytest.mark.parametrize("kind", GRAPHS)
def test_selected_inverse_is_exact_by_sweeps_and_close_by_probes(kind):
    rng = np.random.default_rng(2)
    points = rng.random((500, 2))
    matrix, other = graph(kind, points, rng), sp.csr_array(graph("binary", points, rng))
    links = sp.csr_array(0.6 * matrix / np.abs(matrix).sum(axis=1).max())
    S, wanted = np.linalg.inv(np.eye(500) - links.toarray()), other.tocoo()
    exact = SelectedInverse(links, other)(links, 0.6)
    np.testing.assert_allclose(exact.diagonal[0], S.diagonal(), atol=1e-12)
    np.testing.assert_allclose(exact.entries[0], S[wanted.col, wanted.row], atol=1e-12)
    probed = SelectedInverse(links, other, most_work=0)(links, 0.6)
    for found in (exact, probed):
        np.testing.assert_allclose(found.column_sums, S.sum(axis=0), atol=1e-8)
    # Each probe's error in the trace has variance at most twice the squared norm of the tail.
    tail = S - np.eye(500) - links - links @ links
    assert abs(probed.diagonal.mean(axis=0).sum() - S.trace()) < 4 * np.linalg.norm(tail) / 8**0.5


@pytest.mark.parametrize("size", [0, 1, 13, 23, 24, 29, 77, 400])
def test_solves_and_variances_from_stacked_bordered_factors(size):
    rng, which = np.random.default_rng(size), np.array([0, 0, 1, 2, 2, 2])
    roots, right = rng.normal(size=(3, size + 1, 2 * size + 2)), rng.normal(size=(6, size))
    stack = roots @ roots.transpose(0, 2, 1)
    solutions, diagonals = solved(factorised(stack.copy()), which, right)
    inner = stack[:, :-1, :-1]
    back = np.einsum("sji,sj->si", np.linalg.cholesky(inner)[which], solutions)
    np.testing.assert_allclose(back, right, atol=1e-9)
    np.testing.assert_allclose(diagonals, np.einsum("kii->ki", np.linalg.inv(inner)))


@pytest.mark.parametrize("method", [cholesky, factorised])
@pytest.mark.parametrize("size", [3, 41])
def test_a_matrix_that_is_not_positive_spoils_only_its_own_factor(size, method):
    stack = np.array([4.0, -1.0, 9.0])[:, None, None] * np.eye(size)
    first, failed, last = np.tril(method(stack))
    np.testing.assert_allclose([first, last], [2 * np.eye(size), 3 * np.eye(size)])
    assert np.isnan(failed.diagonal()).all()


@pytest.mark.parametrize(("n", "k"), [(400, 2), (900, 40)])
@pytest.mark.parametrize("may_compile", [False, True])
def test_selected_inverse_of_narrow_and_of_wide_bands(n, k, may_compile, monkeypatch):
    monkeypatch.setattr("bayespatial.numerics.inverse._COMPILED_WORK", 0)
    rng = np.random.default_rng(n)
    W = bsp.Weights.knn(rng.random((n, 2)), k=k, lonlat="planar").sparse
    links = W.multiply(rng.uniform(-0.9, 0.9, (n, n))).tocsr()
    inverse = SelectedInverse(links, W, may_compile=may_compile)
    S = np.linalg.inv(np.eye(n) - links.toarray())
    found, cells = inverse(links, 0.9), W.tocoo()
    assert inverse.has_large_blocks == (k > 2)
    np.testing.assert_allclose(found.diagonal[0], S.diagonal())
    np.testing.assert_allclose(found.entries[0], S[cells.col, cells.row], atol=1e-12)
    np.testing.assert_allclose(found.column_sums, S.sum(axis=0))
