"""spatial_tests against spdep, lmtest and spreg, against dense algebra, and in simulation."""

import numpy as np
import pandas as pd
import pytest
from cases import columbus, reference
from grouped import PRODUC
from latents import towns
from panels import produc
from scipy.sparse import csr_array

import bayespatial as bsp
from bayespatial.gaussian.covariance import Clusters
from bayespatial.selection.robust_scores import RobustScores

KNOWN = reference("columbus")


def test_they_are_the_peers_on_columbus():
    data, W = columbus()
    table = bsp.spatial_tests(
        "CRIME ~ INC + HOVAL", data.sample(frac=1, random_state=0), W, robust=False
    )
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
    table = bsp.spatial_tests(PRODUC + effects, *produc(), id="id", time="year", robust=False)
    found = table.loc[["lm_lag", "lm_error", "robust_lm_lag", "robust_lm_error"], "statistic"]
    known = [KNOWN["produc"][key][name]["statistic"] for name in ("lml", "lme", "rlml", "rlme")]
    np.testing.assert_allclose(found, known, 1e-6)


@pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")
@pytest.mark.parametrize("robust", [False, True])
def test_morans_test_is_the_same_with_absorbed_effects_as_with_dummies(robust):
    data, W, _ = towns("normal", 60)
    first, second = (
        bsp.spatial_tests(f"y ~ x + {f}(g) + {f}(d)", data, W, robust=robust) for f in ("fe", "C")
    )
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


@pytest.mark.parametrize("ways", [0, 1, 2])
def test_the_quadratic_score_against_dense_algebra(ways):
    rng, n = np.random.default_rng(0), 60
    links = (rng.random((n, n)) < 0.2) * rng.random((n, n)) * (1 - np.eye(n))
    fitted, codes = (
        np.linalg.qr(rng.normal(size=(n, 4)))[0],
        rng.permuted([np.arange(n) % 12] * 2, axis=1),
    )
    left, same = np.eye(n) - fitted @ fitted.T, codes[:ways, :, None] == codes[:ways, None]
    linked, cell = (same.any(axis=0), same.all(axis=0)) if ways else (np.eye(n) > 0,) * 2
    e = left @ rng.normal(size=n)
    scores = RobustScores(e, csr_array(fitted), csr_array(links), [*map(Clusters, codes[:ways])])
    form = left @ ((links + links.T) * ~linked) @ left
    errors = e * np.sqrt(cell @ e**2 / (cell @ (e * ((left * cell) @ e))))
    products = form * np.outer(errors, errors)
    assert scores.quadratic == pytest.approx((e @ form @ e - products[linked].sum()) / 2)
    if ways < 2:
        members = np.unique(linked, axis=0) * 1.0
        sums = members @ products @ members.T
        assert scores.of_quadratic == pytest.approx((np.triu(sums, 1) ** 2).sum())


def persistent_rates(size, rho=0.0, theta=0.0, spread=0.0):
    """Random walks of unequal sizes, in x and in the errors."""
    (_, W, _), rng, found = towns("normal", 80), np.random.default_rng(0), []
    links, eye = W.sparse.toarray(), np.eye(80)
    sds, index = np.exp(rng.normal(size=(80, 1)) / 3), pd.MultiIndex.from_product([W.ids, range(8)])
    for _ in range(size):
        x, errors = rng.normal(size=(2, 80, 8)).cumsum(axis=2) * sds
        errors = np.linalg.solve(eye - spread * links, errors)
        y = np.linalg.solve(eye - rho * links, x + theta * links @ x + errors)
        data = pd.DataFrame({"x": x.ravel(), "y": y.ravel()}, index).reset_index(names=["u", "t"])
        table = bsp.spatial_tests("y ~ x + fe(u) + fe(t)", data, W, id="u", time="t")
        found.append(table["p_value"] < 0.1)
    return pd.DataFrame(found).mean()


@pytest.mark.long
def test_they_hold_their_size_under_persistent_errors():
    rates, error = persistent_rates(200).drop(["breusch_pagan", "koenker"]), np.sqrt(0.09 / 200)
    assert rates.pop("serial") > 0.99
    np.testing.assert_allclose(rates, 0.1, atol=3.5 * error)


@pytest.mark.long
def test_spatial_errors_are_not_taken_for_lagged_regressors():
    rates = persistent_rates(150, spread=0.6)
    assert rates["lm_wx"] < 0.1 + 3 * np.sqrt(0.09 / 150) and rates["lm_error"] > 0.9


def test_they_find_what_is_there_under_persistent_errors():
    assert persistent_rates(10, rho=0.5)["lm_lag"] > 0.7
    assert persistent_rates(10, theta=1.5)["lm_wx"] > 0.7


def test_the_verdict_says_which_tests_they_are():
    data, W = produc()

    def verdict(**options):
        return bsp.spatial_tests(PRODUC, data, W, id="id", time="year", **options).attrs["verdict"]

    assert "clustered by id (48 clusters)" in verdict()
    assert "textbook" in verdict(adjust=False)
    assert "spatial errors could not be tested" in verdict(cluster="year")
