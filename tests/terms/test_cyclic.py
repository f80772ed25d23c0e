"""A P-spline around a circle."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import BSpline

import bayespatial as bsp
from bayespatial.terms.bases import Cyclic


@given(st.integers(4, 13))
def test_it_spans_wrapped_b_splines_under_a_circular_penalty(k):
    x = np.linspace(0, 11.99, 200)
    basis = Cyclic(x, k, 12)
    wrapping = np.eye(k)[np.arange(k + 3) % k]
    splines = BSpline(12 / k * np.arange(-3, k + 4), wrapping, 3)
    mix = np.linalg.lstsq(splines(x), basis.values(x))[0]
    np.testing.assert_allclose(basis.values(x - 24), splines(x) @ mix, atol=1e-9)
    np.testing.assert_allclose(basis.slopes(x + 12), splines(x, 1) @ mix, atol=1e-9)
    second = (np.roll(mix, 1, 0) - 2 * mix + np.roll(mix, -1, 0)) / np.sqrt(k)
    np.testing.assert_allclose(second.T @ second, np.diag(basis.penalty), atol=1e-9)


def test_it_recovers_a_season_and_warns_without_its_period():
    rng, months = np.random.default_rng(0), np.arange(360) % 12 + 1
    data = pd.DataFrame(
        {"month": months, "y": np.sin(months * np.pi / 6) + rng.normal(0, 0.3, 360)}
    )
    curve = (
        bsp.Model('y ~ s(month, basis="cyclic", period=12)', data).estimate("reml").curve("month")
    )
    assert (abs(curve["estimate"] - np.sin(curve.index * np.pi / 6)) < 4 * curve["sd"]).all()
    with pytest.warns(bsp.DataWarning, match="takes 1 and 12 for one point"):
        bsp.Model('y ~ s(month, basis="cyclic")', data)
    with pytest.raises(bsp.BayespatialError, match="goes with"):
        bsp.Model("y ~ s(month, period=12)", data)
