"""Covariances from scores, against sums over every pair of rows."""

import numpy as np
import pytest
import scipy.sparse as sp

from bayespatial.gaussian import covariance
from bayespatial.gaussian.covariance import Clusters, Independent

CODES = np.arange(30) % 6
KERNEL = np.maximum(1 - np.abs(np.arange(6) - np.arange(6)[:, None]) / 3, 0)


@pytest.mark.parametrize(
    ("correlation", "pairs"),
    [
        (Independent(), np.eye(30)),
        (Clusters(CODES), np.equal.outer(CODES, CODES)),
        (Clusters(CODES, sp.csr_array(KERNEL)), KERNEL[np.ix_(CODES, CODES)]),
    ],
)
def test_a_sandwich_sums_over_the_pairs_that_may_be_dependent(correlation, pairs):
    rng = np.random.default_rng(0)
    scores, curvature = rng.normal(size=(30, 3)), rng.normal(size=(3, 3))
    influence = np.linalg.solve(curvature, scores.T)
    expected = np.einsum("ai,ij,bj", influence, pairs, influence)
    assert covariance.sandwich(scores, curvature, correlation) == pytest.approx(expected)
    assert covariance.sandwich(influence.T, None, correlation) == pytest.approx(expected)


def test_a_wald_statistic_does_not_depend_on_units():
    rng, units = np.random.default_rng(0), np.array([1e-12, 1, 1e12])
    estimates, roots = rng.normal(size=(5, 3)), rng.normal(size=(5, 3, 3))
    expected = (np.linalg.solve(roots, estimates[..., None]) ** 2).sum(axis=(1, 2))
    found = covariance.wald(estimates * units, roots @ roots.mT * np.outer(units, units))
    assert found == pytest.approx(expected)


def test_the_covariance_of_quadratic_moments_is_that_over_all_signs_of_the_errors():
    rng = np.random.default_rng(0)
    errors, (a, b) = rng.normal(size=5), rng.normal(size=(2, 5, 5)) * (1 - np.eye(5))
    every = errors * (2 * np.indices([2] * 5).reshape(5, -1).T - 1)
    expected = np.mean((every @ a * every).sum(axis=1) * (every @ b * every).sum(axis=1))
    forms = sp.csr_array(a + a.T), sp.csr_array(b + b.T)
    assert covariance.of_quadratic_moments(errors, *forms) == pytest.approx(expected)


@pytest.mark.parametrize("mirrored", [True, False])
def test_normal_draws_have_exact_moments_even_if_the_covariance_is_singular(mirrored):
    root = np.random.default_rng(0).normal(size=(3, 2))
    draws = covariance.normal_draws(np.arange(3.0), root @ root.T, 100, mirrored)
    assert draws.mean(axis=0) == pytest.approx(np.arange(3.0))
    assert np.cov(draws.T) == pytest.approx(root @ root.T)
