import numpy as np
import pytest
import scipy.sparse as sp

import bayespatial as bsp
from bayespatial.numerics.inverse import banded
from bayespatial.numerics.locality import locality
from bayespatial.numerics.traces import exact_traces
from bayespatial.operators import multipliers, projected
from bayespatial.operators.dependence.fixed import Fixed


def neighbours(n):
    return bsp.Weights.knn(np.random.default_rng(n).random((n, 2)), k=4)


def test_the_ordered_matrix_is_the_permuted_one_and_block_tridiagonal():
    links = neighbours(600).sparse.copy()
    links.data = np.random.default_rng(0).normal(size=links.nnz)
    local = locality(links)
    ordered, edges = local.ordered(links.data), banded(local)
    np.testing.assert_array_equal(ordered.toarray(), links.toarray()[local.order][:, local.order])
    first, second = (np.searchsorted(edges, units, "right") for units in ordered.tocoo().coords)
    assert len(edges) > 5
    assert np.abs(first - second).max() == 1


def test_only_matrices_on_the_same_links_share_an_order():
    links = neighbours(200).sparse
    local = locality(links)
    assert locality(links / 2) is local
    assert locality(sp.csr_array(links.T)) is not local


def test_exact_traces_add_up_over_runs_of_rows():
    links = neighbours(20_000).sparse
    expected = [sp.linalg.matrix_power(links, k).trace() for k in range(1, 5)]
    np.testing.assert_allclose(exact_traces(links, 4), expected)


@pytest.mark.parametrize("is_ordered", [False, True])
@pytest.mark.parametrize("is_transposed", [False, True])
def test_sweeps_give_the_multiplier_and_its_transpose(monkeypatch, is_ordered, is_transposed):
    monkeypatch.setattr(multipliers, "SCATTERED_UNITS", 0 if is_ordered else np.inf)
    W, right = neighbours(6000), np.random.default_rng(0).normal(size=(6000, 3))
    found = multipliers.inverse_of(Fixed(W), np.array([0.6]), 0.6)(right, is_transposed)
    links = W.sparse.T if is_transposed else W.sparse
    np.testing.assert_allclose(found - 0.6 * links @ found, right, atol=2e-3)


def test_projected_traces_do_not_depend_on_the_order(monkeypatch):
    lag, rng = Fixed(neighbours(400)), np.random.default_rng(0)
    groups = sp.csr_array(np.repeat(np.eye(20), 20, axis=0) / np.sqrt(20))
    bases, rho = [np.linalg.qr(rng.normal(size=(400, 2)))[0], groups], np.array([-0.3, 0.7])
    at = rho, np.ones(1), lag.spectrum.logdet(rho)
    expected = projected.FixedTraces(lag, bases)(*at)
    monkeypatch.setattr(projected, "SCATTERED_UNITS", 0)
    np.testing.assert_allclose(projected.FixedTraces(lag, bases)(*at), expected)
