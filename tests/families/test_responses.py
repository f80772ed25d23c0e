"""Impacts, predictions, leave-one-out and the rest, for a response that comes from a latent z."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from latents import FAMILIES, QUICK, expected, model, quickly, towns
from scipy import stats

import bayespatial as bsp
from bayespatial.cli import main
from bayespatial.impacts import latent_sds
from bayespatial.impacts.curved import CurvedImpacts
from bayespatial.impacts.multiplier import Multipliers
from bayespatial.samplers import kept

pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")
FORMULA = "y ~ x + I(x**2) + d + x:d + g + sin(v) + W(x) + W(d) + tanh(W(v)) + offset(o)"
N, STEP = 40, 1e-6


@cache
def fitted(family):
    data, W, M = towns(family)
    priors = {"beta": "Normal(0, 0.3)", "rho": "Uniform(0, 0.7)", "lambda": "Uniform(-0.5, 0.5)"}
    return (
        quickly(model(family, FORMULA, data, lag=W, error=M, priors=priors), draws=20),
        data,
        W,
        M,
    )


def dense_responses(family, draw, scale="response"):
    """The expected response as a function of the table."""
    _, _, W, M = fitted(family)
    W, M = W.sparse.toarray(), M.sparse.toarray()
    S = np.linalg.inv(np.eye(N) - draw["rho"] * W)
    sd = draw.get("sigma", 1.0) * np.linalg.norm(
        S @ np.linalg.inv(np.eye(N) - draw["lambda"] * M), axis=1
    )

    def responses(t):
        x, d, v, o = (np.asarray(t[name]) for name in "xdvo")
        columns = {
            "Intercept": 1,
            "x": x,
            "I(x**2)": x**2,
            "d": d,
            "x:d": x * d,
            "sin(v)": np.sin(v),
        }
        columns |= {"W(x)": W @ x, "W(d)": W @ d, "tanh(W(v))": np.tanh(W @ v)}
        columns |= {f"g[T.{level}]": np.asarray(t["g"]) == level for level in "bc"}
        trend = sum(draw[name] * own for name, own in columns.items())
        mean = S @ trend + o if family == "poisson" else S @ (trend + o)
        return expected(family, mean, sd) if scale == "response" else mean

    return responses


def changes(responses, data, column, ends):
    """Column j holds the changes from unit j alone, and the last those from all the units."""
    table, chosen = dict(data.items()), np.c_[np.eye(N), np.ones(N)].astype(bool)
    moved = [
        [responses(table | {column: np.where(own, end, table[column])}) for own in chosen.T]
        for end in ends
    ]
    return np.subtract(*moved).T


@pytest.mark.parametrize("family", FAMILIES)
def test_impacts_are_finite_differences_of_the_expected_response(family):
    fit, data, _, _ = fitted(family)
    draws = fit.parameter_draws().iloc[[0, 20]]
    moves = {x: (x, (data[x] + STEP, data[x] - STEP), 2 * STEP) for x in "xv"}
    moves |= {"d": ("d", (1, 0), 1), "g[T.c]": ("g", ("c", "a"), 1)}
    every = fit.impact_draws().posterior
    for name, (column, ends, width) in moves.items():
        own = [
            changes(dense_responses(family, d), data, column, ends) / width
            for _, d in draws.iterrows()
        ]
        found = {own: every[own].sel(variable=name, draw=0) for own in ("direct", "total")}
        np.testing.assert_allclose(found["direct"], [c.diagonal().mean() for c in own], 1e-4, 1e-8)
        np.testing.assert_allclose(found["total"], [c[:, -1].mean() for c in own], 1e-4, 1e-8)
        matrix, total = np.mean(own, axis=0)[:, :-1], np.mean(own, axis=0)[:, -1]
        tables = [
            (fit.unit_impacts(name, "indirect", draws=2), total - matrix.diagonal()),
            (fit.pairwise_impacts(name, draws=2), matrix.ravel()),
        ]
        if width < 1:
            apart, members = (
                matrix - np.diag(matrix.diagonal()),
                pd.get_dummies(data["g"]).to_numpy(float),
            )
            tables.append((fit.unit_impacts(name, "emitted", draws=2), apart.sum(axis=0)))
            tables.append((fit.unit_impacts(name, "total_emitted", draws=2), matrix.sum(axis=0)))
            between = members.T @ apart @ members / members.sum(axis=0)
            tables.append((fit.group_impacts(name, "g", draws=2), between.ravel()))
        for table, wanted in tables:
            np.testing.assert_allclose(table["estimate"], wanted, 1e-4, 1e-7)
    latent = changes(dense_responses(family, draws.iloc[0], "latent"), data, "d", (1, 0))
    found = fit.impact_draws("d", scale="latent").posterior["total"].to_numpy().ravel()[0]
    assert found == pytest.approx(latent[:, -1].mean())


@pytest.mark.long
@pytest.mark.parametrize("family", FAMILIES)
def test_curves_predictions_and_residuals_follow_dense_algebra(family):
    fit, data, _, _ = fitted(family)
    every = [dense_responses(family, draw) for _, draw in fit.parameter_draws().iterrows()]
    means = np.mean([own(data) for own in every], axis=0)
    np.testing.assert_allclose(fit.predict(kind="reduced", draws=40)["estimate"], means, 1e-4)
    np.testing.assert_allclose(fit.residuals("raw")["estimate"], data["y"] - means, 1e-3, 1e-4)
    moved = np.array([changes(own, data, "x", (0.5, data["x"])) for own in every])
    for effect, by_unit in (("direct", moved.diagonal(0, 1, 2)), ("total", moved[..., -1])):
        wanted = np.median(by_unit.mean(axis=1))
        assert fit.curve("x", effect, [0.5])["estimate"].iloc[0] == pytest.approx(wanted, 1e-3)
    steps = [own(data.assign(x=0.5, d=1)) - own(data.assign(x=0.5, d=0)) for own in every]
    found = fit.curve("d", "total", [0.5], over="x")["estimate"].iloc[0]
    assert found == pytest.approx(np.median(np.mean(steps, axis=1)), 1e-3)
    assert "latent" in fit.plot_curve("x").get_ylabel()


def test_what_has_no_form_on_the_response_is_refused():
    fit = fitted("probit")[0]
    for call in (
        lambda **o: fit.unit_impacts("d", "emitted", **o),
        lambda **o: fit.feedback("g[T.b]", **o),
        lambda **o: fit.curve("x", "total", method="smoothed", **o),
    ):
        with pytest.raises(bsp.BayespatialError, match='scale="latent"'):
            call()
        assert np.isfinite(call(scale="latent")["estimate"]).all()
    with pytest.raises(bsp.BayespatialError, match="scale='link'"):
        fit.impacts(scale="link")


@pytest.mark.parametrize(("work", "tolerance"), [(np.inf, 1e-5), (0, 0.05)])
def test_the_latent_sds_of_many_units_are_those_of_dense_algebra(work, tolerance, monkeypatch):
    monkeypatch.setattr("bayespatial.impacts.latent_sds._EXACT_WORK", work)
    data, W, M = towns("probit", 600)
    spec = model("probit", "y ~ x", data, lag=W, error=W).spec
    values = {"rho": np.array([0.4, 0.3]), "lambda": np.array([-0.3, 0.2]), "sigma": np.ones(2)}
    links, found = (
        W.sparse.toarray(),
        latent_sds.latent_sds(spec.lag, spec.filter, values),
    )
    for rho, lam, own in zip(values["rho"], values["lambda"], found):
        inverse = np.linalg.inv((np.eye(600) - lam * links) @ (np.eye(600) - rho * links))
        np.testing.assert_allclose(own, np.linalg.norm(inverse, axis=1), tolerance)


@pytest.mark.long
@pytest.mark.parametrize("family", FAMILIES)
def test_leave_one_out_and_predictions_agree_with_refits(family):
    """With no rows normalised afresh, a unit that no one lags can be left out exactly."""
    data, W, _ = towns(family, 30, sigma=0.7)
    links, out = W.sparse.toarray(), [28, 29]
    links[:, out] = 0
    links[0, 1] += 1  # so that no row is empty
    W, formula = bsp.Weights(links / 2, ids=data.index, normalize="none"), "y ~ x + offset(o)"
    priors = {"Intercept": "Normal(0, 1)", "x": "Normal(0, 1)", "rho": "Uniform(0, 1)"}
    priors |= {"sigma": "Gamma(20, 25)"} if family != "probit" else {}
    fit = quickly(
        model(family, formula, data, lag=W, priors=priors, adjust=False), draws=400, chains=4
    )
    rest, y = data.drop(29), data["y"][29]
    refit = quickly(
        model(family, formula, rest, lag=W.subset(rest.index), priors=priors, adjust=False),
        draws=400,
        chains=4,
    )
    draws, z = refit.parameter_draws(), refit._paired(None)["z"]
    mean = (
        draws["Intercept"]
        + draws["x"] * data["x"][29]
        + data["o"][29]
        + draws["rho"] * (z @ links[29, :29] / 2)
    )
    sd = draws.get("sigma", 1.0)
    if family == "poisson":
        rates = np.exp(
            mean.to_numpy() + sd.to_numpy() * stats.norm.ppf(np.arange(0.5, 200) / 200)[:, None]
        )
        density = stats.poisson.pmf(y, rates).mean(axis=0)
    elif family == "probit" or y == 0:
        density = stats.norm.cdf(mean / sd * (2 * y - 1))
    else:
        density = stats.norm.pdf(y, mean, sd) if y < 2.5 else stats.norm.sf(y, mean, sd)
    # Both sides have the Monte Carlo error of some 200 independent draws, or less.
    error, means = 4 * np.sqrt(2 / 200), expected(family, mean, sd)
    assert np.exp(fit.loo().elpd_i[29]) == pytest.approx(density.mean(), abs=error * density.std())
    new = refit.predict(data.loc[[29]], weights=W, noise=False, draws=1600).iloc[0]
    assert new["estimate"] == pytest.approx(means.mean(), 1e-4)
    assert new["sd"] == pytest.approx(np.std(means, ddof=1), 1e-3)
    own = fit.predict(draws=1600).loc[29, "estimate"]
    assert own == pytest.approx(means.mean(), abs=error * means.std())


def test_a_units_conditional_density_is_that_of_dense_algebra():
    fit, data, W, M = fitted("probit")
    draw, z = fit.parameter_draws().iloc[0], fit._paired(None)["z"][0]
    R = (np.eye(N) - draw["lambda"] * M.sparse.toarray()) @ (
        np.eye(N) - draw["rho"] * W.sparse.toarray()
    )
    K, gap = R.T @ R, z - dense_responses("probit", draw, "latent")(data)
    scores = (z - K @ gap / K.diagonal()) * np.sqrt(K.diagonal()) * (2 * data["y"] - 1)
    found = fit.add_log_likelihood().log_likelihood["y"][0, 0]
    np.testing.assert_allclose(found, stats.norm.logcdf(scores), atol=1e-7)
    assert ((z > 0) == data["y"]).all() and "sigma" not in fit.idata.posterior


def test_a_probits_intervals_are_for_the_probability_unless_asked():
    fit = fitted("probit")[0]
    table, outcomes = fit.predict(), fit.predict(noise=True)
    assert (table["lower"] > 0).all() and (table["upper"] < 1).all()
    assert outcomes["lower"].median() == 0 and outcomes["upper"].median() == 1
    assert fit.predict(kind="trend")["estimate"].between(0, 1).all()
    assert fit.predict(scale="latent")["lower"].min() < -1


@pytest.mark.long
def test_a_predictive_check_sees_too_many_zeros_and_agrees_with_plain_replicates():
    data, W, _ = towns("poisson", 300, sigma=0.3)
    rng = np.random.default_rng(0)
    data["y"] = rng.poisson(8 * np.exp(data["x"] / 4))
    right = quickly(model("poisson", "y ~ x", data), draws=100)
    found, draws = right.predictive_check(W)["p_value"], right.parameter_draws()
    logs = draws[["Intercept", "x"]].to_numpy() @ np.c_[np.ones(300), data["x"]].T
    logs = logs + draws[["sigma"]].to_numpy() * rng.standard_normal((10, *logs.shape))
    y = rng.poisson(np.exp(logs)).reshape(-1, 300)
    for name, function in {"mean": np.mean, "sd": np.std, "maximum": np.max}.items():
        share = np.mean((np.sign(function(y, axis=1) - function(data["y"].to_numpy())) + 1) / 2)
        assert abs(found[name] - share) < 4 * np.sqrt((share * (1 - share) + 0.005) / len(draws))
    assert right.moran(W)["p_value"].between(0.005, 0.995).all()
    wrong = quickly(model("poisson", "y ~ x", data.assign(y=data["y"] * data["d"])), draws=100)
    assert wrong.predictive_check().loc["share of 0", "p_value"] < 0.05


@pytest.mark.parametrize("family", FAMILIES)
def test_simulations_have_the_expected_response(family):
    fit, data, _, _ = fitted(family)
    truth = fit.parameter_draws().iloc[0]
    every = bsp.simulate(fit.model, truth, replications=300, seed=0)
    y = np.array([own.response.mean() for own in every])
    assert abs(y.mean() - dense_responses(family, truth)(data).mean()) < 4 * y.std() / 300**0.5
    found = fit.impact_draws("x").posterior["total"].to_numpy().ravel()[0]
    assert every[0].impacts()["x", "total"] == pytest.approx(found, 1e-4)
    assert every[0].model.acronym == fit.model.acronym == f"GNS {family}"


@pytest.mark.long
def test_a_panel_with_effects_and_a_mixture_saves_what_it_has_kept_of_z(tmp_path, monkeypatch):
    monkeypatch.setattr(kept, "_KEPT_NUMBERS", 0)
    monkeypatch.setattr(kept, "_FEWEST_DRAWS", 30)
    data = towns("probit", 160)[0].assign(unit=np.arange(160) % 40, year=np.arange(160) // 40)
    data["y"] = pd.Categorical(np.where(data["y"], "open", "shut"), ["shut", "open"])
    mixture = bsp.Mixture(dict(zip("ab", towns("probit")[1:])))
    formula = "y ~ s(v, k=5, by=x) + L(x) + re(unit) + fe(year)"
    fit = quickly(
        model("probit", formula, data, lag=mixture, id="unit", time="year"), method="collapsed"
    )
    fit.save(tmp_path / "fit.nc")
    loaded = bsp.load(tmp_path / "fit.nc")
    assert fit.info["latent_stride"] > 1 and repr(loaded) == repr(fit)
    for call in (
        bsp.Fit.impacts,
        bsp.Fit.predict,
        bsp.Fit.residuals,
        bsp.Posterior.predictive_check,
    ):
        arguments = [towns("probit")[1]] if call is bsp.Posterior.predictive_check else []
        pd.testing.assert_frame_equal(call(loaded, *arguments), call(fit, *arguments))
    assert loaded.loo().elpd_i.sum() == fit.loo().elpd_i.sum()
    assert len(fit.impacts(horizon="long", scale="latent")) == len(fit.impacts())
    values = fit._paired(None)  # each z goes with its own draw, or the innovations would be wider
    assert fit.spec.innovations(values).std() == pytest.approx(
        1, abs=4 / np.sqrt(2 * values["z"].size / 5)
    )
    with pytest.raises(bsp.BayespatialError, match="only some draws"):
        fit.add_log_likelihood()


@pytest.mark.long
def test_select_weights_and_compare_go_by_leave_one_out():
    data, W, M = towns("probit", 300)
    sides = data["x"] + np.random.default_rng(1).normal(size=300)
    data["y"] = np.linalg.solve(np.eye(300) - 0.7 * W.sparse.toarray(), sides) > 0
    options = QUICK | {"family": "probit", "draws": 100}
    chosen = bsp.select_weights("y ~ x + offset(o)", data, {"alike": M, "near": W}, **options)
    assert (
        chosen.choice == "near" and chosen.decisive and chosen.table["elpd_loo"].idxmax() == "near"
    )
    assert 0.1 < chosen.impacts().loc[("x", "direct"), "estimate"] < 0.4
    normal = quickly(bsp.Model("y ~ x", data, lag=W))
    with pytest.raises(bsp.BayespatialError, match="a probability, the other gives it a density"):
        bsp.compare({"probit": chosen.fits["near"], "normal": normal})


def test_the_command_line_takes_a_family_and_its_limits(tmp_path, capsys):
    towns("tobit")[0].to_csv(tmp_path / "data.csv")
    arguments = ["fit", str(tmp_path / "data.csv"), "y ~ x", "--draws", "20", "--family", "tobit"]
    assert main([*arguments, "--censor", "none", "2.5"]) == 0
    assert "tobit, censored above at 2.5" in capsys.readouterr().out


@pytest.mark.parametrize("units", [20, 110])
@pytest.mark.parametrize("roles", [(), ("lag",), ("error",), ("lag", "error")])
def test_the_latent_sds_under_serial_errors_are_those_of_dense_algebra(roles, units):
    data, W, M = towns("normal", units)
    rng = np.random.default_rng(0)
    panel = pd.concat(data.assign(unit=data.index, year=year) for year in (1, 2, 3, 5))
    panel = panel.assign(y=rng.normal(size=len(panel)))[rng.random(len(panel)) < 0.8]
    weights = {role: {"lag": W, "error": M}[role] for role in roles}
    spec = bsp.Model("y ~ x", panel, id="unit", time="year", serial="ar1", **weights).spec
    ranges = {"rho": (0.3, 0.4), "lambda": (-0.3, -0.2), "ar1": (-0.5, 0.9), "sigma": (1, 2)}
    values = {name: rng.uniform(*ends, 60) for name, ends in ranges.items()}
    found = latent_sds.latent_sds(spec.lag, spec.filter, values)
    for k in (0, 59):
        draw = {name: value[[k]] for name, value in values.items()}
        inverse = np.linalg.inv((spec.filter.matrix(draw) @ spec.lag.matrix(draw)).toarray())
        np.testing.assert_allclose(found[k], draw["sigma"] * np.linalg.norm(inverse, axis=1), 1e-5)


@pytest.mark.parametrize("family", ["probit", "poisson"])
def test_many_draws_share_their_solves_and_agree_with_dense_algebra(family):
    data, W, _ = towns(family, 600)
    spec, rng = model(family, "y ~ x + d + offset(o)", data, lag=W).spec, np.random.default_rng(0)
    values = {"rho": rng.uniform(0.3, 0.5, 200), "sigma": rng.uniform(0.5, 1, 200)}
    values["coefficients"] = b = rng.normal(0.2, 0.1, (200, 3))
    values["dispersion"] = rng.uniform(0, 1, 200)  # which leaves an expected count as it is
    impacts = CurvedImpacts(Multipliers(spec), values)
    found, (x, d, o) = impacts.averages(["x", "d"], [0])[0][7, 0], data[list("xdo")].to_numpy().T
    assert impacts._mean.weights is not None
    S = np.linalg.inv(np.eye(600) - values["rho"][7] * W.sparse.toarray())
    sd, (first, slope, step) = values["sigma"][7] * np.linalg.norm(S, axis=1), b[7]
    mean = S @ (first + slope * x + step * d) + (o if family == "poisson" else S @ o)

    def rise(high, low):
        return (expected(family, mean + high, sd) - expected(family, mean + low, sd)).mean()

    for column, times in ((0, lambda v: S.diagonal() * v), (2, lambda v: S @ v)):
        nudge = slope * times(np.full(600, STEP))
        wanted = rise(nudge, -nudge) / (2 * STEP), rise(step * times(1 - d), step * times(-d))
        np.testing.assert_allclose(found[:, column], wanted, 1e-5)


def test_impacts_take_each_rows_trials_in_every_block_of_units(monkeypatch):
    monkeypatch.setattr("bayespatial.impacts.curved._CACHED_NUMBERS", 21)
    data, W, _ = towns("probit")
    data["n"] = trials = 1 + np.arange(N) % 7
    spec = model("logit", "y ~ d", data, lag=W, trials="n", adjust=False).spec
    values = {"rho": np.array([0.3, 0.5, 0.4]), "sigma": np.array([0.5, 1.0, 0.7])}
    values["coefficients"] = np.array([[0.1, 0.4], [-0.3, 0.8], [0.2, 0.5]])
    S, scores = np.linalg.inv(np.eye(N) - 0.5 * W.sparse.toarray()), np.linspace(-8, 8, 161)

    def responses(table):
        z = S @ (0.8 * np.asarray(table["d"]) - 0.3) + np.outer(scores, np.linalg.norm(S, axis=1))
        return trials * np.average(stats.logistic.cdf(z), 0, stats.norm.pdf(scores))

    steps, impacts = changes(responses, data, "d", (1, 0)), CurvedImpacts(Multipliers(spec), values)
    found = impacts.averages(["d"], [0])[0][1, 0, 0, ::2]
    np.testing.assert_allclose(found, [steps.diagonal().mean(), steps[:, -1].mean()], 1e-6)
    rows, columns = np.array([9, 2, 30]), np.array([2, 9, 5, 30])
    found = impacts.entries("d", rows, columns)[1]
    np.testing.assert_allclose(found, steps[rows][:, columns], atol=1e-7)
