"""Sparse Cholesky factors of stacks of matrices, against dense algebra."""

from unittest import mock

import numpy as np
import pytest
import scipy.sparse as sp
from cases import graph
from hypothesis import given
from hypothesis import strategies as st

from bayespatial.numerics import cholesky
from bayespatial.numerics.cholesky import Cholesky, Pattern


def check(links, rng):
    """Draws 1 and 4 are sound, and each of the others fails in its own way."""
    size, symmetric = len(links), links + links.T
    matrix = symmetric + np.diag(1 + 2 * np.abs(symmetric).sum(axis=1))
    pattern = Pattern(sp.csr_array(matrix))
    last = np.diag(np.arange(size) == pattern.order[-1])
    stack = [-matrix, matrix, np.nan * matrix, 0 * matrix, 2 * matrix + np.diag(rng.random(size))]
    stack += [np.where(last, -1.0, matrix), np.where(last, np.inf, matrix)]
    entries = np.array([pattern.entries(each) for each in stack])
    given_entries, right = entries.copy(), rng.normal(size=(len(stack), size, 3))
    factors = Cholesky(pattern, entries)
    inverse = factors.inverse()  # first, since it must leave the factors as they are
    half, whitened = factors.forward(right), factors.transposed_times(right[..., 0])
    solved, back = factors.backward(half), factors.backward(whitened[..., None])[..., 0]
    shared = factors.forward(right[:1])
    assert np.isnan(factors.logdet[[0, 2, 3, 5, 6]]).all()
    np.testing.assert_array_equal(entries, given_entries)
    for k in (1, 4):
        expected = np.linalg.inv(stack[k])
        root = np.linalg.cholesky(stack[k][np.ix_(pattern.order, pattern.order)])
        assert factors.logdet[k] == pytest.approx(np.linalg.slogdet(stack[k])[1])
        np.testing.assert_allclose(root @ half[k], right[k, pattern.order], atol=1e-10)
        np.testing.assert_allclose(root @ shared[k], right[0, pattern.order], atol=1e-10)
        np.testing.assert_allclose(solved[k], expected @ right[k], atol=1e-10)
        np.testing.assert_allclose(back[k], right[k, :, 0], atol=1e-10)
        np.testing.assert_allclose(inverse[k], pattern.entries(expected), atol=1e-12)
    rows, cols = np.nonzero(matrix)
    places = pattern.positions(rows, cols)
    np.testing.assert_array_equal(np.sort(places[places >= 0]), np.arange(entries.shape[1]))
    np.testing.assert_array_equal(entries[1, places[places >= 0]], matrix[rows, cols][places >= 0])
    return pattern


@given(st.integers(1, 130), st.floats(0, 1), st.integers(0, 2), st.booleans(), st.integers(0, 999))
def test_any_pattern_and_a_failed_draw_spoils_no_other(size, root, hubs, is_small, seed):
    rng = np.random.default_rng(seed)
    links = rng.normal(size=(size, size)) * (rng.random((size, size)) < root**3)
    links[:hubs] += 1
    with mock.patch.object(cholesky, "_SMALL_BORDER", size * is_small):
        check(links, rng)


@pytest.mark.parametrize("hubs", [0, 5])
def test_a_large_map_is_sparse_but_for_its_hubs(hubs):
    rng = np.random.default_rng(0)
    links = 1.0 * graph("binary", rng.random((600, 2)), rng)
    links[:hubs] = 1
    pattern = check(links, rng)
    assert pattern.border == hubs
    assert pattern.numbers < 600**2 / 10


def test_a_full_matrix_needs_no_compiled_code():
    rng = np.random.default_rng(0)
    assert check(rng.normal(size=(320, 320)), rng).fronts is None


@pytest.mark.parametrize(("units", "periods"), [(50_000, 0), (50_000, 8), (20, 2000), (400, 300)])
def test_crossed_groupings_need_no_compiled_code(units, periods):
    crossed = np.ones((units, periods))
    pattern = Pattern(
        sp.block_array(
            [[sp.eye_array(units), crossed], [crossed.T, sp.eye_array(periods)]], format="csr"
        )
    )
    assert pattern.fronts is None
    assert pattern.border == min(units, periods)


def test_a_small_map_needs_no_compiled_code():
    rng = np.random.default_rng(0)
    assert check(1.0 * graph("binary", rng.random((200, 2)), rng), rng).fronts is None


def test_a_matrix_may_be_all_border(monkeypatch):
    monkeypatch.setattr(cholesky, "_is_border", lambda links: np.ones(links.shape[0], bool))
    rng = np.random.default_rng(0)
    assert check(rng.normal(size=(9, 9)), rng).inner == 0
