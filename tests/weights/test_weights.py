import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from bayespatial import BayespatialError, DataWarning, Weights
from bayespatial.tables.ids import positions

pytestmark = pytest.mark.filterwarnings("error::bayespatial.base.errors.DataWarning")

IDS = list("abcde")
A = np.array(
    [[0, 1, 2, 0, 0], [3, 0, 1, 1, 0], [1, 4, 0, 2, 0], [0, 0, 5, 0, 0], [0, 0, 0, 0, 0]], float
)


def dense(W):
    return W.sparse.toarray()


def by_definition(matrix, how):
    if how == "row":
        return matrix / np.maximum(matrix.sum(axis=1, keepdims=True), 1e-300)
    if how == "spectral":
        return matrix / np.abs(np.linalg.eigvals(matrix)).max()
    return matrix / (min(matrix.sum(0).max(), matrix.sum(1).max()) if how == "minmax" else 1)


def test_every_source_gives_the_same_matrix():
    from libpysal.graph import Graph

    frame = pd.DataFrame(A, IDS, IDS)
    graph = Graph.from_sparse(sp.csr_array(A), ids=IDS)
    with_zeros = sp.coo_matrix((A.ravel(), np.divmod(np.arange(25), 5)))
    for source in (A, A.astype(int).tolist(), with_zeros, frame, frame.iloc[::-1], graph):
        W = Weights(source, ids=IDS)
        assert_array_equal(dense(W), A)
        assert (W.sparse.nnz, list(W.islands), W.n_components) == (9, ["e"], 2)
    for source in (frame[IDS[::-1]], graph, graph.to_W()):
        assert_array_equal(dense(Weights(source)._aligned(pd.Index(IDS))), A)


@pytest.mark.parametrize("how", ["row", "spectral", "minmax", "none"])
def test_normalisations_and_subsets(how):
    W = Weights(A, ids=IDS, normalize=how)
    expected = by_definition(A, how)
    assert_allclose(dense(W), expected)
    assert_allclose(W.logdet(0.1), np.linalg.slogdet(np.eye(5) - 0.1 * expected)[1], rtol=1e-6)
    assert_allclose(W.rho_range[1] * np.abs(np.linalg.eigvals(expected)).max(), 1)
    assert_array_equal(dense(W.renormalize("none")), A)
    copies = [pickle.loads(pickle.dumps(W)), Weights._from_arrays(W._to_arrays(), W.ids)]
    for same in (W, W._aligned(W.ids[::-1]), *copies):
        part = same.subset(["c", "a", "d"])
        assert_allclose(dense(part), by_definition(A[np.ix_([2, 0, 3], [2, 0, 3])], how))


def test_a_row_stochastic_matrix_stays_so_in_a_subset():
    W = Weights(by_definition(A, "row"), ids=IDS)
    assert_allclose(dense(W.subset(["a", "b"])), [[0, 1], [1, 0]])


def test_scaled_rows_and_their_subsets():
    capital = pd.Series([2.0, 3, 1, 5, 4], IDS)
    W = Weights(A, ids=IDS, normalize="row").scale_rows(capital[::-1], "minmax")
    for n in (5, 3):
        expected = capital.to_numpy()[:n, None] * by_definition(A[:n, :n], "row")
        assert_allclose(dense(W.subset(IDS[:n])), by_definition(expected, "minmax"))
    with pytest.raises(BayespatialError, match=r"ids e\)"):
        W.scale_rows(capital[:4])


def test_new_islands_are_named():
    with pytest.warns(DataWarning, match=r"1 new island without neighbours \(ids d\)"):
        Weights(A, ids=IDS).subset(["a", "b", "d", "e"])


def test_islands_link_to_their_nearest():
    data = pd.DataFrame({"x": [0, 1, 2, 9], "y": 0}, index=list("abcd"))
    W = Weights.distance(data, ("x", "y"), threshold=1)
    expected = by_definition(np.eye(4, k=1) + np.eye(4, k=-1), "row")
    for same in (W, Weights(W.sparse, ids=W.ids)):
        assert_allclose(dense(same.link_islands(data[::-1], ("x", "y"))), expected)


def test_neither_side_can_change_the_other():
    source, ids = sp.csr_array(A), np.arange(5)
    W = Weights(source, ids=ids, normalize="row")
    assert_array_equal(source.toarray(), A)
    source.data[:] = ids[:] = W.sparse.data[:] = 7
    W.ids.name = "changed"
    assert_allclose(dense(W), by_definition(A, "row"))
    assert (list(W.ids), W.ids.name) == ([0, 1, 2, 3, 4], None)
    with pytest.raises(AttributeError):
        W.normalize = "none"


@given(st.permutations(range(5)))
def test_alignment_permutes_and_shares_the_spectrum(order):
    W = Weights(A, ids=[10, 11, 12, 13, 14])
    aligned = W._aligned(pd.Index([f"0{10 + i}" for i in order]))
    assert_array_equal(dense(aligned), A[np.ix_(order, order)])
    assert aligned.sparse.has_sorted_indices
    assert aligned._spectrum is W._spectrum


@pytest.mark.parametrize(
    "wanted, known, expected",
    [
        (["007", " 12", "x", "100"], [12, 7, 1], [1, 0, -1, -1]),
        ([12.0, 7.0, 7.0], ["007", "12"], [1, 0, 0]),
        (["1.50", "2.0", "0.0"], [0, 2, 1.5], [2, 1, 0]),
        ([7], ["007", "7"], [-1]),
        (["7", "07"], ["07"], [-1, 0]),
        (["7", "07"], [7], [-1, -1]),
        ([2**53 + 1], [str(2**53), str(2**53 + 1)], [1]),
        (["Co\u0302te", 3], ["3", "Côte"], [1, 0]),
        ([("a", 1)], [("a", 2), ("a", 1)], [1]),
    ],
)
def test_ids_match_only_where_unambiguous(wanted, known, expected):
    assert positions(pd.Index(wanted), pd.Index(known)).tolist() == expected


@pytest.mark.parametrize(
    "ids, index, message",
    [
        (range(1, 6), pd.RangeIndex(5), r"(?s)ids 0\).*ids 5\).*id=.*count from 1 to 5"),
        (IDS, pd.Index(list("abc")), r"(?s)2 units .* \(ids d, e\).*W.subset"),
        (IDS, pd.Index(list("abcdd")), r"repeated .*\(d\)"),
        (range(5), pd.Index(IDS), "relabel"),
        (["1", "01", "2", "3", "4"], pd.Index([1, 2, 3, 4, 5]), "several ways"),
        (None, pd.RangeIndex(4), "4 rows and the weights 5 units"),
    ],
)
def test_mismatched_ids(ids, index, message):
    with pytest.raises(BayespatialError, match=message):
        Weights(A, ids=ids)._aligned(index)


def test_matching_by_position_gives_a_notice():
    with pytest.warns(DataWarning, match="by position"):
        aligned = Weights(pd.DataFrame(A))._aligned(pd.Index([4, 3, 2, 1, 0]))
    assert_array_equal(dense(aligned), A)


@pytest.mark.parametrize(
    "source, options, message",
    [
        (A[:3], {}, "square"),
        (A + np.eye(5), {}, 'diagonal="drop"'),
        (np.where(A == 4, np.nan, A), {"ids": IDS}, r"\(c, b\)"),
        (-A, {"normalize": "row"}, "negative"),
        (A, {"normalize": "rows"}, "not known"),
        (A, {"ids": "abcde"}, "list"),
        (A, {"ids": IDS[:4]}, "4 ids"),
        (A * 1j, {}, "real numbers"),
        ("w.gal", {}, "Weights.read"),
        (pd.DataFrame(A, columns=IDS), {}, "same ids"),
    ],
)
def test_bad_sources(source, options, message):
    with pytest.raises(BayespatialError, match=message):
        Weights(source, **options)


def test_damaged_state_is_refused():
    state = Weights(A)._to_arrays()
    state["indices"][0] = 99
    with pytest.raises(BayespatialError, match="damaged"):
        Weights._from_arrays(state, None)


def test_display():
    W = Weights(A, ids=[*"abcd", "<i>"], normalize="row")
    assert "1 (ids <i>)" in repr(W)
    assert "each row sums to 1" in repr(W)
    assert "&lt;i&gt;" in W._repr_html_()
