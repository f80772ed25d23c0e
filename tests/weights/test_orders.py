"""Neighbours of neighbours."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from latents import towns
from scipy.sparse.csgraph import shortest_path

import bayespatial as bsp

W = towns("normal")[1]


@pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")
@given(st.integers(1, 4), st.booleans())
def test_an_order_is_the_length_of_the_shortest_way(order, cumulative):
    steps, found = (
        shortest_path(W.sparse, unweighted=True),
        W.higher_order(order, cumulative=cumulative, normalize="none"),
    )
    np.testing.assert_array_equal(
        found.sparse.toarray(), (steps == order) | (cumulative & (steps > 0) & (steps < order))
    )
    assert found.ids.equals(W.ids)


def test_an_order_that_no_pair_has_is_refused():
    with pytest.raises(bsp.BayespatialError, match="No two units"):
        W.higher_order(10**9)
