"""A W that serves many periods is held once, and gives what the stacked matrix gives."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import bayespatial as bsp
from bayespatial.base import limits
from bayespatial.numerics import repeated
from bayespatial.numerics.repeated import Repeated, pieces
from bayespatial.operators.past import _overlaps, _runs
from bayespatial.weights import repeats

pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")
IDS = {"id": "id", "time": "t"}


def dense_panel(n, periods):
    rng = np.random.default_rng(0)
    W = bsp.Weights.distance(rng.random((n, 2)), power=2).relabel(np.arange(n))
    x, noise = rng.normal(size=(2, periods, n))
    y = np.linalg.solve(np.eye(n) - 0.3 * W.sparse.toarray(), (x + noise).T).T
    t, unit = np.indices(x.shape).reshape(2, -1)
    data = pd.DataFrame({"id": unit, "t": t, "x": x.ravel(), "y": y.ravel(), "half": unit % 2})
    return W, data.sample(frac=1, random_state=0)


def test_operations_agree_with_dense_algebra(monkeypatch):
    monkeypatch.setattr(repeated, "_PIECE_LINKS", 20)
    rng, whole = np.random.default_rng(0), np.zeros((26, 26))
    distinct = [rng.normal(size=(3, 3)), np.diag(rng.normal(size=7))[::-1]]
    order = rng.permutation(26)
    rows = [order[:12].reshape(4, 3), order[12:].reshape(2, 7)]
    for block, copies in zip(distinct, rows):
        for at in copies:
            whole[np.ix_(at, at)] = block
    matrix, x = Repeated.of(list(map(sp.csr_array, distinct)), rows), rng.normal(size=(26, 3))
    some, rebuilt = np.array([25, 3, 3, 8, 0, 14]), np.zeros((26, 26))
    for at, piece in pieces(matrix):
        rebuilt[np.ix_(at, at)] = piece.toarray()
    by_blocks = [
        lambda m: m @ x,
        lambda m: (2 * abs(m).T / 3) @ x[:, 0],
        lambda m: m.diagonal(),
        lambda m: m[some] @ x,
        lambda m: pickle.loads(pickle.dumps(m)) @ x,
    ]
    for operation in by_blocks:
        np.testing.assert_allclose(operation(matrix), operation(whole), atol=1e-12)
    assert matrix.nnz == np.count_nonzero(whole) and "_whole" not in vars(matrix)
    np.testing.assert_array_equal(rebuilt, whole)
    others = [lambda m: m @ m.T - m / 2, lambda m: m[2:9], lambda m: m.copy(), lambda m: -m * m]
    for operation in others:
        np.testing.assert_allclose(operation(matrix).toarray(), operation(whole), atol=1e-12)
    np.testing.assert_allclose(x.T @ matrix, x.T @ whole, atol=1e-12)


@pytest.mark.parametrize(
    "formula, role",
    [
        ("y ~ x + W(x) + fe(id) + fe(t)", "lag"),
        ("y ~ x + x:W(x) + L(y) + W(L(y)) + fe(id)", "lag"),
        ("y ~ x + W(x) + fe(id)", "error"),
    ],
)
def test_results_are_those_of_the_stacked_matrix(formula, role, monkeypatch):
    W, data = dense_panel(20, 8)
    data, found = data[(data["id"] > 2) | (data["t"] < 5)], []
    for spared in (0, np.inf):
        monkeypatch.setattr(repeats, "_SPARED_LINKS", spared)
        model = bsp.Model(formula, data, **{role: W}, **IDS)
        assert isinstance(model.spec.dependence[role].matrix, Repeated) == (spared == 0)
        fit = model.estimate("ml")
        tables = fit.summary(), fit.impacts(), fit.impacts(by="half"), fit.unit_impacts("x")
        found.append(np.concatenate([t.select_dtypes(float) for t in tables], axis=None))
    np.testing.assert_allclose(*found, rtol=1e-4, atol=1e-6)


def test_a_fit_and_its_impacts_need_no_stacked_matrix(monkeypatch):
    W, data = dense_panel(130, 9)
    monkeypatch.setattr(limits, "DENSE_BYTES", 8 * 2**20)
    monkeypatch.setattr(repeated, "_PIECE_LINKS", 2**15)
    model = bsp.Model("y ~ x + W(x) + L(y) + fe(id) + fe(t)", data, lag=W, **IDS)
    for fit in (model.sample(draws=100, seed=0), model.estimate("ml")):
        assert np.isfinite(fit.impacts()["estimate"]).all()
    with pytest.raises(bsp.BayespatialError, match="all the periods as one matrix of 134,160"):
        model.spec.dependence["lag"].matrix.tocoo()


def test_memory_hardly_grows_with_the_periods():
    peaks = []
    for periods in (10, 100):
        W, data = dense_panel(200, periods)
        tracemalloc.start()
        bsp.Model("y ~ x + fe(id)", data, lag=W, **IDS)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 2 * peaks[0]


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
def test_overlaps_are_the_traces_of_powers_of_the_shift(form):
    rng, data = np.random.default_rng(0), dense_panel(6, 21)[1].iloc[:115]  # with gaps
    shift = bsp.Model("y ~ x", data, **IDS).spec.rows.shift(1)
    basis = rng.normal(size=(115, 4)) * (rng.random((115, 4)) < [1, 0.5, 0.1, 0.02])
    found, power, expected = _overlaps(*_runs(shift), form(basis)), shift.toarray(), []
    while power.any():
        expected.append(np.trace(basis.T @ power @ basis) / (basis**2).sum())
        power = shift @ power
    np.testing.assert_allclose(found, [*expected, 0], atol=1e-12)
