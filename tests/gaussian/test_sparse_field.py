"""The products of a latent field's members, against dense algebra."""

import numpy as np
import pytest
from latents import model, towns

from bayespatial.gaussian.sparse_field import SparseField


@pytest.mark.parametrize("n", [60, 600])
def test_a_fields_gram_matrix_and_traces_are_those_of_dense_algebra(n):
    data, W, M = towns("tobit", n)
    built = model("tobit", "y ~ x + re(h)", data.assign(h=np.arange(n) % 20), lag=W, error=M)
    field, rng = SparseField(built._stack), np.random.default_rng(0)
    members = np.array([member.toarray() for member in field.members])
    weights, entries = rng.normal(size=len(members)), rng.normal(size=len(field.rows))
    R, symmetric = np.tensordot(weights, members, 1), np.zeros((field.size, field.size))
    symmetric[field.rows, field.cols] = symmetric[field.cols, field.rows] = entries
    np.testing.assert_allclose(field.gram(weights), (R.T @ R)[field.rows, field.cols], atol=1e-10)
    traces = np.tensordot(members @ symmetric, members, [(1, 2), (1, 2)])
    np.testing.assert_allclose(field.traces(entries), traces, atol=1e-8)
