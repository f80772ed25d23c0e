"""fe(a:b), fe(g, by=x) and case weights beside them, against dummies and against pyfixest."""

import numpy as np
import pandas as pd
import pytest
from cases import natural_density

import bayespatial as bsp
from bayespatial import BayespatialError

PANEL = {"id": "id", "time": "year"}
EFFECTS = "fe(id, by=year) + fe(region:year)"


def panel(n=24, periods=8):
    rng = np.random.default_rng(0)
    W = bsp.Weights.knn(
        pd.DataFrame(rng.uniform(size=(n, 2))).add_prefix("c"), coords=("c0", "c1"), k=4
    )
    period, unit = np.divmod(np.arange(n * periods), n)
    data = pd.DataFrame(
        {"id": unit, "year": 2000 + period, "region": np.array(list("abc"))[unit % 3]}
    )
    trends = rng.normal(size=n)[unit] * period / 3
    data["x"], data["z"] = rng.normal(size=(2, len(data))) + trends
    data["w"] = rng.uniform(0.2, 5, len(data))
    shocks = data["x"] + trends + rng.normal(size=len(data)) / np.sqrt(data["w"])
    lag = np.kron(np.eye(periods), W.sparse.toarray())
    return data.assign(y=np.linalg.solve(np.eye(len(data)) - 0.4 * lag, shocks)), W, lag


DATA, W, LAG = panel()
UNITS = np.eye(24)[DATA["id"]]
CELLS = pd.get_dummies(DATA["region"] + DATA["year"].astype(str)).to_numpy(float)
DUMMIES = np.c_[UNITS, UNITS * (DATA[["year"]].to_numpy() - 2000), CELLS]
RANK = np.linalg.matrix_rank(DUMMIES)


def within(columns, roots):
    columns, dummies = roots[:, None] * columns, roots[:, None] * DUMMIES
    return columns - dummies @ np.linalg.lstsq(dummies, columns)[0]


def table(formula, method, data=DATA, **options):
    return bsp.Model(formula, data, **PANEL, **options).estimate(method).summary()


@pytest.mark.parametrize("weights", [None, "w"])
def test_least_squares_and_its_clustered_errors_equal_dummies(weights):
    roots = np.sqrt(DATA["w"].to_numpy()) if weights else np.ones(len(DATA))
    left = within(DATA[["x", "z", "y"]].to_numpy(), roots)
    influence = np.linalg.pinv(left[:, :2])
    residuals = left[:, 2] - left[:, :2] @ (b := influence @ left[:, 2])
    scores, n = (influence * residuals) @ UNITS, len(DATA)
    factor = 24 / 23 * (n - 1) / (n - 2 - RANK + 47)  # the units' own effects cost nothing
    found = table(f"y ~ x + z + {EFFECTS}", "ols", case_weights=weights).loc[["x", "z"]]
    np.testing.assert_allclose(found["estimate"], b)
    np.testing.assert_allclose(found["sd"], np.sqrt(factor * (scores**2).sum(axis=1)))


@pytest.mark.parametrize("method", ["ml", "reml", "2sls"])
def test_weighted_estimates_equal_those_with_dummies(method):
    options = {"lag": W, "case_weights": "w", "adjust": False}
    absorbed = table(f"y ~ x + z + {EFFECTS}", method, **options)
    if method == "2sls":
        x, y, roots = (
            DATA[["x", "z"]].to_numpy(),
            DATA["y"].to_numpy(),
            np.sqrt(DATA["w"].to_numpy()),
        )
        instruments = within(np.c_[x, LAG @ x, LAG @ LAG @ x], roots)
        fitted = instruments @ np.linalg.lstsq(instruments, within(np.c_[LAG @ y, x], roots))[0]
        expected = np.linalg.lstsq(fitted, roots * y)[0]
        np.testing.assert_allclose(absorbed.loc[["rho", "x", "z"], "estimate"], expected)
        return
    data = DATA.assign(cell=DATA["region"] + DATA["year"].astype(str), t=DATA["year"] - 2000)
    with pytest.warns(bsp.DataWarning, match="loses"):
        dummies = table("y ~ x + z + C(id) + cell + C(id):t", method, data, **options)
    columns = ["estimate", "sd"]
    np.testing.assert_allclose(absorbed[columns], dummies.loc[absorbed.index, columns], rtol=1e-3)


def test_the_weights_units_do_not_move_the_likelihood():
    models = (
        bsp.Model(f"y ~ x + {EFFECTS}", data, lag=W, case_weights="w", **PANEL)
        for data in (DATA, DATA.assign(w=100 * DATA["w"]))
    )
    first, second = (model.estimate("ml").loglik for model in models)
    assert first == pytest.approx(second)


def test_slopes_and_predictions_are_those_of_each_units_line(tmp_path):
    model = bsp.Model("y ~ x + fe(id, by=year)", DATA, case_weights="w", **PANEL)
    model.estimate("ml").save(tmp_path / "fit.nc")
    fit, roots = bsp.load(tmp_path / "fit.nc"), np.sqrt(DATA[["w"]].to_numpy())
    b = np.linalg.lstsq(roots * np.c_[DATA["x"], DUMMIES[:, :48]], roots[:, 0] * DATA["y"])[0]
    slopes = fit.fixed_effects("id, by=year")
    np.testing.assert_allclose(slopes["estimate"], b[25:], atol=1e-6)
    later = fit.predict(DATA.tail(24).assign(year=2008))
    expected = b[0] * DATA["x"].tail(24) + b[1:25] + 8 * b[25:]
    np.testing.assert_allclose(later["estimate"], expected, atol=1e-6)


def test_a_redundant_trend_among_dummies_is_dropped_and_has_no_impacts():
    with pytest.warns(bsp.DataWarning, match=r"loses 1 column .*C\(id\)\[23\]:year"):
        model = bsp.Model("y ~ x + fe(id) + fe(year) + C(id):year", DATA, **PANEL)
    fit, absorbed = model.estimate("ols"), table("y ~ x + fe(id, by=year) + fe(year)", "ols")
    assert fit.summary().loc["x", "estimate"] == pytest.approx(absorbed.loc["x", "estimate"])
    assert list(fit.impacts().index.unique("variable")) == ["x"]
    with pytest.raises(BayespatialError, match=r"year: C\(id\):year controls for it"):
        fit.impacts("year")


def test_unseen_outcomes_without_a_lag_leave_the_likelihood_of_the_others():
    is_seen, formula = DATA.index % 17 != 3, f"y ~ x + {EFFECTS}"
    gaps = DATA.assign(y=DATA["y"].where(is_seen))
    with pytest.warns(bsp.DataWarning):
        model = bsp.Model(formula + " + W(z)", gaps, durbin=W, missing="drop", **PANEL)
    seen = DATA.assign(near=LAG @ DATA["z"])[is_seen]
    expected = bsp.Model(formula + " + near", seen, **PANEL).estimate("ml")
    assert model.spec.unseen
    assert model.estimate("ml").loglik == pytest.approx(expected.loglik)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("fe(id, by=region)", r"write fe\(id:region\)"),
        ("fe(id, by=id)", "no slope to fit"),
        ("fe(id, by=x)", r"x is absorbed by fe\(id, by=x\)"),
        ("I(id * year) + C(id):year + fe(id)", "collinear with"),
    ],
)
def test_refusals(terms, message):
    with pytest.raises(BayespatialError, match=message):
        bsp.Model(f"y ~ x + {terms}", DATA, **PANEL)


def test_what_has_no_effect_is_refused_by_name():
    fit = bsp.Model(f"y ~ x + {EFFECTS}", DATA, **PANEL).estimate("ols")
    with pytest.raises(BayespatialError, match=r"not fitted \(a:2008"):
        fit.predict(DATA.tail(24).assign(year=2008))
    fit = bsp.Model("y ~ x + fe(id, by=z)", DATA.drop(index=range(24, 192, 24)), **PANEL).estimate(
        "ols"
    )
    with pytest.raises(BayespatialError, match=r"no slope for groups .*\(0\)"):
        fit.predict(DATA.tail(24).assign(year=2008))
    with pytest.raises(BayespatialError, match="what_if cannot be had for z"):
        fit.what_if(DATA.head(24).assign(z=0.0))
    with pytest.raises(BayespatialError, match=r"cannot have fe\(id, by=year\)"):
        bsp.System({"a": f"y ~ x + {EFFECTS}", "b": f"z ~ w + {EFFECTS}"}, DATA)


@pytest.mark.long
def test_the_explicit_graph_has_the_dense_density_in_the_effects():
    model = bsp.Model(f"y ~ x + {EFFECTS}", DATA, lag=W, robust=False, **PANEL)
    spec, y, x = model.spec, DATA["y"].to_numpy(), DATA["x"].to_numpy()
    fit = model.sample(seed=1, progressbar=False)
    draws = {name: np.asarray(v)[0] for name, v in fit.idata.posterior.data_vars.items()}
    point, logp = {name: v[0] for name, v in draws.items()}, natural_density(model.pymc)
    written = spec.design.absorbed.columns(spec.design.frame)
    level = x - within(x[:, None], np.ones(len(x)))[:, 0]
    mean = y.mean() * (1 - point["rho"]) - point["beta"][0] * level
    found, expected = [], []
    for contrasts, effects in zip(draws["fe_contrast"][:3], draws["fe"][:3] @ written.T):
        noise = y - point["rho"] * LAG @ y - point["beta"][0] * x - effects
        prior = ((effects - mean) ** 2).mean() / point["fe_sd"] ** 2
        expected.append(-(noise @ noise / point["sigma"] ** 2 + prior) / 2)
        found.append(logp(point | {"fe_contrast": contrasts}))
    np.testing.assert_allclose(np.diff(found), np.diff(expected), atol=1e-7)


@pytest.mark.parametrize(
    ("effects", "weights", "estimates", "sds", "spare"),
    [
        ("year", "w", [1.229681558, 0.260399291], [0.070824331, 0.072467000], 0),
        ("region:year", None, [1.219028042, 0.228886698], [0.070831775, 0.076848533], 2),
        ("region:year", "w", [1.262769984, 0.209539743], [0.070635570, 0.074485341], 2),
    ],
)
def test_least_squares_equals_pyfixest(effects, weights, estimates, sds, spare):
    """Of version 0.60, clustered by id. It counts `spare` effects that repeat the units' own."""
    found = table(f"y ~ x + z + fe(id) + fe({effects})", "ols", case_weights=weights).loc[
        ["x", "z"]
    ]
    np.testing.assert_allclose(found["estimate"], estimates, rtol=1e-7)
    factor = np.sqrt((192 - 26 + spare) / (192 - 26))
    np.testing.assert_allclose(found["sd"] * factor, sds, rtol=1e-7)
