"""spatial_tests against spdep, lmtest and spreg, against dense algebra, and in simulation."""

import numpy as np
import pandas as pd
import pytest
from cases import columbus, reference
from grouped import PRODUC
from latents import towns
from panels import produc

import bayespatial as bsp

KNOWN = reference("columbus")


def test_they_are_the_peers_on_columbus():
    data, W = columbus()
    table = bsp.spatial_tests("CRIME ~ INC + HOVAL", data.sample(frac=1, random_state=0), W)
    assert set(table.index) == set(KNOWN["tests"])
    found = table.loc[list(KNOWN["tests"]), ["statistic", "p_value"]]
    np.testing.assert_allclose(found, list(KNOWN["tests"].values()), 1e-6)
    assert table.attrs["moran_i"] == pytest.approx(KNOWN["moran_i"])
    assert repr(table.round(3)).endswith(
        "suggest a lag (SAR), and the variance differs between units."
    )


@pytest.mark.parametrize(
    ("key", "effects"),
    [("pooled", ""), ("individual", " + fe(id)"), ("twoways", " + fe(id) + fe(year)")],
)
def test_a_panels_are_those_of_the_transformed_model(key, effects):
    table = bsp.spatial_tests(PRODUC + effects, *produc(), id="id", time="year")
    found = table.loc[["lm_lag", "lm_error", "robust_lm_lag", "robust_lm_error"], "statistic"]
    known = [KNOWN["produc"][key][name]["statistic"] for name in ("lml", "lme", "rlml", "rlme")]
    np.testing.assert_allclose(found, known, 1e-6)


@pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")
def test_morans_test_is_the_same_with_absorbed_effects_as_with_dummies():
    data, W, _ = towns("normal", 60)
    first, second = (bsp.spatial_tests(f"y ~ x + {f}(g) + {f}(d)", data, W) for f in ("fe", "C"))
    assert first.loc["moran", "statistic"] == pytest.approx(second.loc["moran", "statistic"])


@pytest.mark.long
@pytest.mark.parametrize("periods", [1, pytest.param(2, marks=pytest.mark.slow)])
def test_they_hold_their_size_on_asymmetric_weights(periods):
    (data, W, _), rng, size = towns("normal", 150), np.random.default_rng(0), 200
    long = pd.concat([data.assign(t=t, x=rng.normal(size=150)) for t in range(periods)])
    formula, options = (
        ("y ~ x + fe(u) + fe(t)", {"id": "u", "time": "t"}) if periods > 1 else ("y ~ x", {})
    )
    long["u"] = long.index
    tables = (
        bsp.spatial_tests(
            formula, long.assign(y=long["x"] + rng.normal(size=len(long))), W, **options
        )
        for _ in range(size)
    )
    rejected = np.mean([table["p_value"] < 0.2 for table in tables], axis=0)
    np.testing.assert_allclose(rejected, 0.2, atol=3.5 * np.sqrt(0.2 * 0.8 / size))


def test_what_they_cannot_tell_is_missing_or_refused():
    data, W, _ = towns("normal")
    table = bsp.spatial_tests("y ~ 1", data, W)
    assert list(table.dropna(subset="p_value").index[:3]) == ["moran", "lm_lag", "lm_error"]
    assert table.loc[["robust_lm_lag", "sarma", "lm_wx", "koenker"], "p_value"].isna().all()
    with pytest.raises(bsp.BayespatialError, match="smooth terms"):
        bsp.spatial_tests("y ~ s(x)", data, W)
