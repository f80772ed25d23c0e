"""Outcomes that were not seen, against the dense marginal normal of the seen rows."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import bayespatial as bsp
from bayespatial.equation.specify import respecified
from bayespatial.gaussian.collapsed import Collapsed
from bayespatial.gaussian.stack import Stack
from bayespatial.model import model_of

pytestmark = pytest.mark.filterwarnings("ignore:Dropped")
IDS, QUIET = {"id": "id", "time": "t"}, {"seed": 1, "progressbar": False}


def world(n=40, periods=1, rho=0.5, spillover=0.0, lost=0.25, seed=0, existed=True, sigma=1.0):
    """The data, W, and which rows are to be lost. First and last periods never are."""
    rng = np.random.default_rng(seed)
    units = pd.DataFrame(rng.uniform(size=(n, 2)), columns=["east", "north"])
    W = bsp.Weights.knn(units, ("east", "north"), k=5)
    is_lost = rng.uniform(size=(periods, n)) < lost
    is_lost[[0, -1]] &= periods == 1
    x, effects, y = rng.normal(size=(periods, n)), rng.normal(size=n) * (periods > 1), []
    for row, gone in zip(x, is_lost):
        links = W.sparse.toarray() * (existed | ~gone)
        links /= np.maximum(links.sum(axis=1, keepdims=True), 1e-9)
        right = 3 + row + spillover * links @ row + 2 * effects + sigma * rng.normal(size=n)
        y.append(np.linalg.solve(np.eye(n) - rho * links, right))
    data = pd.concat([units.assign(id=units.index, t=t) for t in range(periods)], ignore_index=True)
    data = data.assign(x=x.ravel(), y=np.ravel(y), v=rng.uniform(1, 2, len(data)))
    return data, W, is_lost.ravel()


def holed(formula, periods=1, roles=("lag",), n=40, **options):
    data, W, is_lost = world(n, periods)
    data = data.assign(y=data["y"].mask(is_lost))
    options |= dict.fromkeys(roles, W) | (IDS if periods > 1 else {})
    return bsp.Model(formula, data, missing="drop", **options), data, W


def with_gaps(formula, n=20, **options):
    data, W, is_lost = world(n, 5)
    spec = bsp.Model(formula, data[~is_lost], lag=W, **IDS, **options).spec
    return model_of(respecified(spec, unseen="gaps", imputed_precision=0.4)), data, is_lost


def dense_evidence(spec, values):
    """With every coefficient and effect integrated out."""
    values, stack, main = spec.completed(values), Stack(spec), spec.main
    G, F = spec.lag.matrix(values).toarray(), spec.filter.matrix(values).toarray()
    noise = np.linalg.inv(F) * spec.noise.sd(values)[0]
    columns = spec.design.matrix() - main.means * (np.arange(main.size) != main.intercept)
    covariance = noise @ noise.T
    if projection := spec.design.projection:
        D = projection.columns.toarray()
        covariance += spec.n * values["fe_sd"][0] ** 2 * D @ np.linalg.pinv(D)
        columns[:, main.group_levels[0]] -= D @ main.group_levels[1]
    covariance += columns / main.precision(values)[0] @ columns.T
    mean = np.full(spec.n, main.anchor - spec.theta(values)[0] @ spec.mean_lags)
    S = np.linalg.inv(G)[spec.seen]
    assert len(stack.order)
    return multivariate_normal(S @ mean, S @ covariance @ S.T).logpdf(spec.seen_y)


MODELS = {
    "lag": lambda: holed("y ~ x + W(x)"),
    "no lag": lambda: holed("y ~ x + W(x)", roles=["durbin"]),
    "errors": lambda: holed("y ~ s(x, k=5)", roles=["error"]),
    "both": lambda: holed("y ~ x", roles=["lag", "error"], case_weights="v"),
    "fe": lambda: holed("y ~ x + fe(id) + fe(t)", 5, n=20),
    "re": lambda: holed("y ~ x + re(id)", 4, n=70),
    "serial": lambda: holed("y ~ x + fe(id)", 5, n=20, serial="ar1"),
    "gaps": lambda: with_gaps("y ~ x + W(x) + fe(id) + fe(t)"),
    "variance": lambda: with_gaps("y ~ x + fe(id)", noise="~ v"),
}


def point_of(spec, rho=0.45):
    values = {p.name: np.array([p.start], dtype=float) for p in spec.parameters}
    chosen = {"rho": [rho], "sigma": [0.9], "log_sd": [[0.3]]}
    return values | {name: np.array(value) for name, value in chosen.items() if name in values}


@pytest.mark.parametrize("name", MODELS)
def test_the_density_is_the_marginal_normal_of_the_seen_rows(name):
    spec = MODELS[name]()[0].spec
    likelihood = Collapsed(spec, Stack(spec))
    assert spec.n_seen < spec.n
    for rho in (-0.6, 0.45, 0.9):
        values = point_of(spec, rho)
        found = likelihood.log_density(likelihood.layout.join(values))[0, 0]
        assert found == pytest.approx(dense_evidence(spec, values), abs=1e-4)


@pytest.mark.parametrize(("formula", "periods"), [("y ~ x", 1), ("y ~ x + fe(id)", 4)])
def test_ml_maximises_that_density(formula, periods):
    model, data, W = holed(formula, periods, n=30)
    fit = model.estimate("ml", adjust=False, robust=False)
    links, seen = np.kron(np.eye(periods), W.sparse.toarray()), data["y"].notna().to_numpy()
    X = np.c_[data["x"], np.tile(np.eye(30), (periods, 1)) if periods > 1 else np.ones(30)]

    def loss(rho):
        S = np.linalg.inv(np.eye(len(data)) - rho[0] * links)[seen]
        root = np.linalg.cholesky(S @ S.T)
        y, columns = np.linalg.solve(root, data["y"][seen]), np.linalg.solve(root, S @ X)
        left = y - columns @ np.linalg.lstsq(columns, y)[0]
        logs = np.log(2 * np.pi * np.mean(left**2)) + 1
        return np.log(root.diagonal()).sum() + seen.sum() * logs / 2

    best = minimize(loss, [0.3], method="Nelder-Mead", options={"xatol": 1e-7, "fatol": 1e-10})
    assert fit.summary().loc["rho", "estimate"] == pytest.approx(best.x[0], abs=1e-5)
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)


def test_predictions_are_given_the_seen_outcomes_alone():
    model, data, W = holed("y ~ x")
    fit, seen = model.estimate("ml"), data["y"].notna().to_numpy()
    b = fit.summary()["estimate"]
    S = np.linalg.inv(np.eye(40) - b["rho"] * W.sparse.toarray())
    mean, covariance, expected = S @ (b["Intercept"] + b["x"] * data["x"]), S @ S.T, []
    for i in range(40):
        rest = seen & (np.arange(40) != i)
        weights = np.linalg.solve(covariance[rest][:, rest], covariance[rest, i])
        expected.append(mean[i] + weights @ (data["y"] - mean)[rest])
    np.testing.assert_allclose(fit.predict(data)["estimate"], expected, rtol=1e-6)
    np.testing.assert_allclose(fit.predict()["estimate"], np.array(expected)[seen], rtol=1e-6)
    np.testing.assert_allclose(fit.residuals("raw")["estimate"], (data["y"] - mean)[seen])
    moved = fit.what_if(data.assign(x=data["x"] + ~seen))["estimate"]
    np.testing.assert_allclose(moved, b["x"] * S @ ~seen, atol=1e-8)


@pytest.mark.parametrize("terms", ["", " + fe(id) + fe(t)"])
def test_w_of_x_keeps_the_x_of_rows_without_an_outcome(terms):
    data, W, is_lost = world(200, 3, rho=0.0, spillover=1.0, lost=0.6, sigma=0.3)
    data["lag"] = (data["x"].to_numpy().reshape(3, -1) @ W.sparse.T).ravel()
    data["y"] = data["y"].mask(is_lost | (data["id"] % 4 == 0))
    model = bsp.Model("y ~ x + W(x)" + terms, data, durbin=W, missing="drop", **IDS)
    by_hand = bsp.Model("y ~ x + lag" + terms, data.dropna(), **IDS)
    for method in ("ols", "ml", "reml"):
        fit, other = (m.estimate(method, robust=method == "ols") for m in (model, by_hand))
        np.testing.assert_allclose(fit.summary(), other.summary(), rtol=1e-5)
        assert fit.loglik == pytest.approx(other.loglik)
    spillover = fit.impacts().loc[("x", "indirect")]
    assert abs(spillover["estimate"] - 1) < 3 * spillover["sd"]
    fits = [m.sample(200, chains=2, **QUIET) for m in (model, by_hand)]
    assert fits[0].log_evidence == pytest.approx(fits[1].log_evidence, abs=0.5)


@pytest.mark.parametrize("existed", [True, False])
def test_the_evidence_tells_unseen_cells_from_absent_ones(existed):
    data, W, is_lost = world(150, 8, lost=0.3, existed=existed)
    with warnings.catch_warnings():
        warnings.simplefilter("error", bsp.DataWarning)
        model = bsp.Model("y ~ x + fe(id) + fe(t)", data[~is_lost], lag=W, **IDS)
    assert ("did not exist" in repr(model)) != existed
    for fit in (model.estimate("ml"), model.sample(200, chains=2, **QUIET)):
        rho = fit.summary().loc["rho"]
        assert abs(rho["estimate"] - 0.5) < 3 * rho["sd"]


def test_adjust_false_fits_the_seen_rows_alone():
    model, data, W = holed("y ~ x", adjust=False)
    alone = bsp.Model("y ~ x", data.dropna(), lag=W.subset(data.dropna().index), adjust=False)
    pd.testing.assert_frame_equal(
        model.estimate("2sls").summary(), alone.estimate("2sls").summary()
    )


def test_what_cannot_allow_for_them_says_so():
    with pytest.raises(bsp.BayespatialError, match=r"not seen.*Use 'ml', 'reml'"):
        holed("y ~ x")[0].estimate("2sls")
    with pytest.warns(bsp.DataWarning, match="without an outcome.*Student-t noise"):
        assert holed("y ~ x", noise="student")[0].spec.unseen is None
    data, W, is_lost = world(20, 5)
    data["g"] = np.random.default_rng(0).choice(["a", "b"], len(data))
    with pytest.warns(bsp.DataWarning, match="unbalanced.*category g changes too often"):
        bsp.Model("y ~ x + g", data[~is_lost], lag=W, **IDS)


@pytest.mark.parametrize("name", MODELS)
def test_results_are_by_seen_row_and_survive_saving(name, tmp_path):
    model = MODELS[name]()[0]
    fit = model.sample(100, chains=2, method="collapsed", **QUIET)
    fits = [fit] if model.spec.unfit_for("reml") else [fit, model.estimate("reml")]
    for result in fits:
        for table in (result.residuals(), result.residuals("raw"), result.predict(draws=50)):
            assert table.index.equals(model.ids) and np.isfinite(table).all(axis=None)
        assert np.isfinite(result.moran()).all(axis=None)
        assert 0 < result.pseudo_r2("structural") < 1
    assert fit.loo().elpd_i.size == len(model.ids) == fit.idata.observed_data["y"].size
    assert np.isfinite(fit.predictive_check()).all(axis=None)
    fit.save(tmp_path / "fit.nc")
    loaded = bsp.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.impacts(), fit.impacts())
    assert loaded.spec.description() == fit.spec.description()
    assert bsp.simulate(model, seed=1).model.ids.equals(model.ids)


def test_a_lacking_cell_is_predicted_from_the_regressors_that_it_brings():
    model, data, is_lost = with_gaps("y ~ x + fe(id)")
    fit, cell = model.estimate("ml"), data[is_lost].iloc[:1]
    first, second = (fit.predict(cell.assign(x=x))["estimate"].iloc[0] for x in (0.0, 1.0))
    assert second - first == pytest.approx(fit.summary().loc["x", "estimate"], rel=0.25)
    assert fit.what_if(data[~is_lost].assign(x=lambda d: d["x"] + 1))["estimate"].min() > 0


def test_the_order_of_the_rows_and_the_origin_of_x_change_nothing():
    data, W, is_lost = world(60, 6)
    data = data[~is_lost]
    other = data.sample(frac=1, random_state=0).assign(x=lambda d: d["x"] + 50, y=data["y"] - 9)
    models = [bsp.Model("y ~ x + fe(id)", d, lag=W, **IDS) for d in (data, other)]
    assert all(model.spec.unseen for model in models)
    first, second = (model.estimate("ml").summary() for model in models)
    np.testing.assert_allclose(first, second, rtol=0.01)


def test_the_pymc_model_has_the_same_density():
    model = with_gaps("y ~ x + fe(id)", n=10, robust=False)[0]
    graph, spec = model.pymc, model.spec
    outputs = [graph[n] for n in ("rho", "sigma", "beta", "fe")]
    outputs += [graph["y"].owner.inputs[-3], graph["z_unit"]]
    outputs = graph.replace_rvs_by_values(outputs) + graph.logp(
        [graph["y"], graph["z_unit"]], sum=False
    )
    function = graph.compile_fn(outputs, inputs=graph.value_vars, mode="FAST_COMPILE")
    rng = np.random.default_rng(0)
    point = {v.name: 0.3 * rng.normal(size=v.type.shape) for v in graph.value_vars}
    rho, sigma, beta, fe, others, free, *logs = function(point)
    y = others.copy()
    y[spec.seen] = spec.seen_y
    S = np.linalg.inv(np.eye(spec.n) - rho * spec.fixed_lag.matrix.toarray())
    mean = spec.design.matrix() @ beta + spec.design.projection.columns @ fe
    noise = S * sigma / spec.unseen.roots
    expected = multivariate_normal(S @ mean, noise @ noise.T).logpdf(y)
    expected += len(free) * np.log(spec.main.spread)
    assert sum(map(np.sum, logs)) == pytest.approx(expected)


def test_rivals_compare_on_the_seen_rows():
    data, W, is_lost = world(80, rho=0.7)
    data = data.assign(y=data["y"].mask(is_lost))
    options = {"missing": "drop", "draws": 200, "chains": 2, "n_jobs": 1, **QUIET}
    assert bsp.select_model("y ~ x", data, W, **options).probabilities["OLS"] < 0.01
    wrong = bsp.Weights.knn(data, ("v", "east"), k=5)
    assert bsp.select_weights("y ~ x", data, {"a": W, "b": wrong}, **options).choice == "a"
    assert bsp.spatial_tests("y ~ x", data, W, missing="drop").loc["lm_lag", "p_value"] < 0.01
