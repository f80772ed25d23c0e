"""What a System makes of weights, panels, fe() and clusters."""

import numpy as np
import pandas as pd
import pytest

import bayespatial as bsp
from bayespatial.base.errors import BayespatialError

N, T = 20, 4
TWO = {"a": "y1 ~ y2 + x1", "b": "y2 ~ y1 + x2"}
RING = (np.roll(np.eye(N), 1, axis=1) + np.roll(np.eye(N), -1, axis=1)) / 2
W = bsp.Weights(RING, ids=range(N))
NEXT = bsp.Weights(np.roll(np.eye(N), 2, axis=1), ids=range(N))


@pytest.fixture
def panel():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(N * T, 5)), columns=["y1", "y2", "x1", "x2", "z"])
    data["unit"], data["year"] = np.tile(np.arange(N), T), np.repeat(np.arange(T), N)
    return data.assign(area=rng.normal(size=N)[data["unit"]]).sample(frac=1, random_state=1)


def system(equations, data, **options):
    return bsp.System(equations, data, id="unit", time="year", **options)


def dense_lag(data):
    unit, year = data["unit"].to_numpy(), data["year"].to_numpy()
    return RING[np.ix_(unit, unit)] * (year[:, None] == year)


def test_a_panel_has_its_weights_by_period_and_its_units_as_clusters(panel):
    spec = system(TWO | {"a": "y1 ~ y2 + x1 + W(x1) + fe(unit)"}, panel, lag=W).spec
    lag = dense_lag(panel)
    for found in (spec, spec.rebuilt(spec.table, {})):
        a, b = found.equations
        np.testing.assert_allclose(found.lag.matrix.toarray(), lag)
        assert a.design.names == ["y2", "x1", "W(x1)"] and a.design.absorbed_rank == N
        assert b.instrument_names == ["x1", "W(x1)"]
        np.testing.assert_allclose(b.instruments[:, 1], lag @ panel["x1"])
        assert found.is_robust and [(g.name, g.size) for g in found.groupings] == [("unit", N)]
    assert not system(TWO, panel, adjust=False).spec.is_robust


def test_a_lag_may_be_a_named_instrument(panel):
    spec = system({"a": TWO["a"]}, panel, durbin=W, instruments={"y2": "W(z)"}).spec
    assert spec.lag is None and spec.equations[0].instrument_names == ["W(z)"]
    np.testing.assert_allclose(spec.equations[0].instruments[:, 0], dense_lag(panel) @ panel["z"])


def test_the_lag_of_a_product_with_categories_is_an_instrument(panel):
    panel["kind"] = np.where(panel["unit"] % 3, "a", "b")
    found = system(TWO | {"a": "y1 ~ y2 + x1 + W(kind:z)"}, panel, durbin=W).spec.equations[1]
    assert found.instrument_names == ["x1", "W(kind[a]:z)", "W(kind[b]:z)"]


def test_what_fixed_effects_absorb_is_no_instrument(panel):
    equations = {"a": "y1 ~ y2 + x1 + fe(unit)", "b": "y2 ~ y1 + x2 + area"}
    assert system(equations, panel).spec.equations[0].instrument_names == ["x2"]
    with pytest.raises(BayespatialError, match=r"instrument area is absorbed by fe\(unit\)"):
        system(equations, panel, instruments={"y2": ["x2", "area"]})


def test_each_equation_may_have_its_own_moderators(panel):
    a, b = system(TWO, panel, varying={"a": "s(z)"}).spec.equations
    assert [e.label for e in a.moderators] == ["z"] and not b.moderators


def test_unequal_row_sums_get_their_control(panel):
    links = RING.copy()
    links[0] = 0
    weights = bsp.Weights(links, ids=range(N))
    for adjust in (True, False):
        equations = system(TWO, panel, lag=weights, adjust=adjust).spec.equations
        assert [len(e.design.added) for e in equations] == [adjust] * 2


@pytest.mark.parametrize(
    ("equations", "options", "message"),
    [
        ({"a": "y1 ~ y2 + x1 + W(y2)"}, {"lag": W}, r"W\(y2\) is the lag of an endogenous"),
        ({"a": "y1 ~ y2 + x1 + x1:W(y1)"}, {"lag": W}, "pass lag="),
        ({}, {"lag": bsp.Mixture({"a": W, "b": NEXT})}, "known Weights"),
        ({}, {"likelihood": "limited"}, "Leave likelihood= out"),
        ({}, {"varying": {"c": "s(z)"}}, "'c', which is no equation"),
        ({}, {"cluster": "unit", "robust": False}, "contradicts"),
    ],
)
def test_refusals(panel, equations, options, message):
    with pytest.raises(BayespatialError, match=message):
        system(TWO | equations, panel, **options)
