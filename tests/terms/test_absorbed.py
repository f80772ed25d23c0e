"""What fe() projects out, and what it refuses."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from grouped import projector, regions
from hypothesis import given
from hypothesis import strategies as st

import bayespatial as bsp
from bayespatial.terms import projection


@given(st.integers(0, 10**6), st.lists(st.integers(1, 12), min_size=1, max_size=3), st.booleans())
def test_a_projection_is_the_dense_one_whether_factorised_or_iterated(seed, sizes, iterated):
    rng = np.random.default_rng(seed)
    codes = [pd.factorize(rng.integers(0, size, 30))[0] for size in sizes]
    with mock.patch.object(projection, "FACTORISED_GROUPS", 0 if iterated else 100):
        found = projection.Projection(codes)
    columns, x = found.columns.toarray(), rng.normal(size=(30, 2))
    np.testing.assert_allclose(found.within(x), x - projector(columns) @ x, atol=1e-7)
    assert not found.within(columns @ rng.normal(size=found.size)).any()
    if not iterated or len(sizes) < 3:
        assert found.rank == np.linalg.matrix_rank(columns)


@pytest.mark.parametrize(
    "terms, options, message",
    [
        ("area + fe(kind) + fe(region)", {}, r"area is absorbed by fe\(region\):"),
        ("I(area + kind) + fe(kind) + fe(region)", {}, r"by fe\(kind\) and fe\(region\)"),
        ("s(area, k=4) + fe(region)", {}, r"s\(area\) is absorbed"),
        ("re(region) + fe(region)", {}, r"re\(region\) is absorbed"),
        ("x + I(x + area) + fe(region)", {}, r"collinear with x, fe\(region\)"),
        ("x:fe(region)", {}, "a term of its own"),
        ("W(fe(region))", {}, "a term of its own"),
        ("fe(region, kind)", {}, "takes one variable"),
        ("x + fe(east)", {}, "larger groups"),
        ("q", {"instruments": {"q": ["w", "fe(kind)"]}}, "cannot be an instrument"),
        ("q + fe(region)", {"instruments": {"q": "area"}}, "area is absorbed"),
    ],
)
def test_what_the_effects_rule_out_is_named(terms, options, message):
    data, W, _ = regions()
    with pytest.raises(bsp.BayespatialError, match=message):
        bsp.Model(f"y ~ {terms}", data.assign(area=data["region"] ** 2.0), lag=W, **options)


def test_a_first_stage_absorbs_no_groups_of_its_own():
    data, W, _ = regions()
    with pytest.raises(bsp.BayespatialError, match="cannot be an instrument"):
        bsp.Model("y ~ x", data, lag=W).estimate("control_function", first_stage="w + fe(kind)")


@pytest.mark.parametrize("method", ["2sls", "control_function"])
def test_effects_alone_leave_nothing_to_instrument_the_lag(method):
    data, W, _ = regions()
    with pytest.raises(bsp.BayespatialError, match="not identified"):
        bsp.Model("y ~ fe(region)", data, lag=W).estimate(method)


def test_nested_effects_fit_but_have_no_table_of_their_own():
    data, W, _ = regions()
    data["half"] = data["region"] // 3
    nested, alone = (
        bsp.Model(f"y ~ x + {terms}", data, lag=W).estimate("ml")
        for terms in ("fe(half) + fe(region)", "fe(region)")
    )
    np.testing.assert_allclose(nested.summary(), alone.summary(), rtol=1e-5)
    with pytest.warns(bsp.IdentificationWarning, match="nested"):
        nested.fixed_effects("half")


@pytest.mark.long
@pytest.mark.parametrize("term", ["fe", "re"])
def test_thousands_of_groups_give_the_true_values(term):
    rng, groups = np.random.default_rng(0), 6000
    data = pd.DataFrame({"g": np.repeat(range(groups), 3), "x": rng.normal(size=3 * groups)})
    data["y"] = 2 * data["x"] + rng.normal(0, 1.5, groups)[data["g"]] + rng.normal(size=len(data))
    summary = bsp.Model(f"y ~ x + {term}(g)", data).sample(seed=1).summary()
    truth = pd.Series({"x": 2, "sigma": 1} | ({"tau[re(g)]": 1.5} if term == "re" else {}))
    found = summary.loc[truth.index]
    assert ((found["estimate"] - truth).abs() < 4 * found["sd"]).all()
    assert (found["sd"] < 0.02).all()
