import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import bayespatial as bsp
from bayespatial.gaussian.quadratic import signs
from bayespatial.impacts.multiplier import Multipliers
from bayespatial.numerics import traces
from bayespatial.numerics.inverse import SelectedInverse, banded
from bayespatial.numerics.locality import locality
from bayespatial.numerics.traces import exact_traces, probe_halves, probes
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


def test_compiled_traces_are_those_of_the_dense_powers(monkeypatch):
    monkeypatch.setattr(traces, "_COMPILED_LINKS", 0)
    rng = np.random.default_rng(0)
    dense = rng.normal(size=(60, 60)) * (rng.random((60, 60)) < 0.1)
    dense[7], dense[:, 9], dense[3, 3] = 0.0, 0.0, 0.5
    expected = [np.linalg.matrix_power(dense, k).trace() for k in range(1, 5)]
    np.testing.assert_allclose(exact_traces(sp.csr_array(dense), 4), expected)


def test_the_halves_of_the_probes_make_the_whole():
    np.testing.assert_array_equal(np.hstack(probe_halves(9001)), probes(9001))


@pytest.mark.parametrize("distinct", [5, 10**9])
def test_signs_are_dealt_out_by_key_and_then_by_row(distinct):
    keys = np.random.default_rng(1).integers(distinct, size=500).astype(float)
    in_order = signs(keys, 3)[np.argsort(keys, kind="stable")]
    np.testing.assert_array_equal(in_order, signs(np.arange(500.0), 3))
    assert set(in_order.ravel()) == {-1.0, 1.0}


def test_multiples_that_share_probes_are_near_their_dense_inverses():
    W, multiples = neighbours(500).sparse, np.array([1.0, -4.0, 0.0, 7.0])
    links, (rows, cols) = 0.1 * W, W.tocoo().coords
    shared = SelectedInverse(W, W, most_work=0).probed(links, 0.1, multiples)
    np.testing.assert_array_equal(links.data, 0.1 * W.data)
    for multiple, found in zip(multiples, shared, strict=True):
        S = np.linalg.inv(np.eye(500) - multiple * links.toarray())
        np.testing.assert_allclose(found.column_sums, S.sum(axis=0), rtol=1e-8)
        for estimates, exact in (found.diagonal, S.diagonal()), (found.entries, S[cols, rows]):
            errors = estimates - exact
            assert abs(errors.mean()) <= 5 * errors.std() / np.sqrt(500) + 1e-12


def test_nodes_share_their_probes_and_each_gets_its_own_entries(monkeypatch):
    W, rng = neighbours(600), np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(600, 2)), columns=["x", "y"])
    spec = bsp.Model("y ~ x + W(x)", data, lag=W).spec
    found, passes, probed = Multipliers(spec), [], SelectedInverse.probed
    found.inverse.exact, found.inverse._fronts = False, None
    nodes = list(spec.lag.multipliers({"rho": np.linspace(-0.2, 0.6, 50)}))
    alone = [node.selected(node.links, found.inverse) for node in nodes]
    monkeypatch.setattr(SelectedInverse, "probed", lambda *a: passes.append(1) or probed(*a))
    for node, expected in zip(nodes, alone):
        for name, entries in vars(found(node)).items():
            np.testing.assert_allclose(entries, getattr(expected, name), atol=1e-4)
    assert len(passes) == np.ceil(len(nodes) / 4) > 1
