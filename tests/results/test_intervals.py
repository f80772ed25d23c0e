"""Effects come from the mapped draws and outcomes from the working ones, and fits say so."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import assert_same_posterior, world
from panels import IDS, QUICK, panel
from scipy.stats import cauchy, norm

import bayespatial as bsp
from bayespatial.base import compat
from bayespatial.base.summaries import summarize, summarize_mixture

pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")
FORMULA = "y ~ L(y) + x + s(z, k=5) + fe(unit)"
UNITS = panel(20, 7)[1].ids
EFFECTS = {
    "summary": lambda fit: fit.summary().loc[["rho", "L(y)", "x"], ["estimate", "sd"]],
    "parameter_draws": lambda fit: fit.parameter_draws()[["rho", "L(y)", "x"]],
    "impacts": lambda fit: fit.impacts(),
    "long run": lambda fit: fit.impacts(horizon="long"),
    "held": lambda fit: fit.impacts("x", at={"z": 0.0}),
    "over time": lambda fit: fit.impacts_over_time("x", 2),
    "impact_draws": lambda fit: fit.impact_draws().posterior["total"],
    "unit_impacts": lambda fit: fit.unit_impacts("x"),
    "pairwise_impacts": lambda fit: fit.pairwise_impacts("x", UNITS[:3]),
    "group_impacts": lambda fit: fit.group_impacts("x", "unit"),
    "feedback": lambda fit: fit.feedback("x"),
    "what_if": lambda fit: fit.what_if(pd.DataFrame({"x": 1.0}, fit.model.ids[:3])),
    "total curve": lambda fit: fit.curve("z", "total"),
    "partial curve": lambda fit: fit.curve("z"),
    "coefficients": lambda fit: fit.coefficients("x"),
    "term": lambda fit: fit.term("s(z)"),
    "fixed_effects": lambda fit: fit.fixed_effects(),
}
OUTCOMES = {
    "predict": lambda fit: fit.predict(draws=50),
    "reduced": lambda fit: fit.predict(kind="reduced", draws=50),
    "trend": lambda fit: fit.predict(kind="trend"),
    "residuals": lambda fit: fit.residuals(),
    "moran": lambda fit: fit.moran(),
    "serial_correlation": lambda fit: fit.serial_correlation(),
    "pseudo_r2": lambda fit: [fit.pseudo_r2(), fit.pseudo_r2("structural")],
    "loo": lambda fit: fit.loo().elpd_i,
    "log_likelihood": lambda fit: fit.add_log_likelihood().log_likelihood["y"],
    "replicates": lambda fit: fit.sample_posterior_predictive(20, seed=1).posterior_predictive["y"],
    "predictive_check": lambda fit: fit.predictive_check(),
}


def dynamic(**options):
    data, W, _ = panel(20, 7)
    return bsp.Model(FORMULA, data, lag=W, **IDS, **options)


@pytest.fixture(scope="module")
def fit():
    return dynamic().sample(method="collapsed", **QUICK)


@pytest.fixture(scope="module")
def textbook():
    return dynamic(robust=False).sample(method="collapsed", **QUICK)


@pytest.fixture(scope="module")
def only_mapped(fit):
    posterior = compat.groups(fit.idata)["posterior"]
    working = [name for name in posterior if name.endswith("_working")]
    return fit.model.posterior_from(compat.container({"posterior": posterior.drop_vars(working)}))


@pytest.mark.parametrize("name", EFFECTS)
def test_effects_come_from_the_mapped_draws(name, fit, only_mapped, textbook):
    found = EFFECTS[name](fit)
    np.testing.assert_allclose(found, EFFECTS[name](only_mapped), atol=1e-10)
    assert not np.allclose(found, EFFECTS[name](textbook), rtol=1e-3)


@pytest.mark.parametrize("name", OUTCOMES)
def test_outcomes_come_from_the_working_draws(name, fit, textbook):
    np.testing.assert_allclose(OUTCOMES[name](fit), OUTCOMES[name](textbook), atol=1e-10)


def test_the_evidence_is_that_of_the_likelihood(fit, textbook):
    assert fit.log_evidence == textbook.log_evidence


def test_posterior_from_takes_both_kinds_of_draws_whole(fit):
    again = fit.model.posterior_from(fit.idata)
    assert again._intervals == fit._intervals
    for name in {rv.name for rv in fit.model.pymc.free_RVs} | {"rho", "beta", "u", "fe"}:
        np.testing.assert_allclose(again.idata.posterior[name], fit.idata.posterior[name])


def test_arviz_and_pymc_read_the_draws():
    data, W, matrix = world(30, sigma=0.05)
    fit = bsp.Model("y ~ x + z", data, lag=W).sample(**QUICK)
    assert {"beta[x]", "beta_working[x]"} <= set(az.summary(fit.idata).index)
    options = {"random_seed": 1, "progressbar": False, "compile_kwargs": {"mode": "FAST_COMPILE"}}
    y = pm.sample_posterior_predictive(fit.idata, model=fit.model.pymc, **options)
    y, draws = y.posterior_predictive["y"].to_numpy(), fit.idata.posterior
    rho, level, beta = (draws[f"{n}_working"].to_numpy() for n in ("rho", "Intercept", "beta"))
    mean = level[..., None] + beta @ data[["x", "z"]].to_numpy().T
    noise = (y - rho[..., None] * y @ matrix.T - mean) / draws["sigma"].to_numpy()[..., None]
    assert (noise**2).mean() == pytest.approx(1, abs=4 * np.sqrt(2 / noise.size))


@pytest.mark.slow
def test_pymc_samples_the_mapped_posterior():
    data, W, _ = panel(20, 10, gamma=0.6, eta=0.0, rho=0.2)
    data["x"] = data.sort_values("year").groupby("unit")["x"].cumsum()
    model = bsp.Model("y ~ x + fe(unit)", data, lag=W, **IDS)
    options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    theirs = model.posterior_from(pm.sample(1000, tune=400, model=model.pymc, **options))
    ours = model.sample(seed=1, progressbar=False)
    assert theirs._intervals == ours._intervals and not theirs.info["added"]
    first, second = theirs.summary(), ours.summary()
    assert_same_posterior(first, second)
    error = 4.5 * np.sqrt(1 / first["ess_bulk"] + 1 / second["ess_bulk"])
    assert (np.abs(first["sd"] / second["sd"] - 1) < error).all()
    working = float(theirs.idata.posterior["beta_working"].std())
    assert first.loc["x", "sd"] > (1 + error["x"]) * working


def test_a_fit_says_which_intervals_it_has(fit, textbook, only_mapped):
    assert "clustered by unit (20 clusters)" in repr(fit)
    assert "the textbook's" in repr(textbook)
    assert "those of the draws" in repr(only_mapped)


@pytest.mark.parametrize("form", ["to_latex", "to_markdown", "to_word", "__repr__", "_repr_html_"])
def test_the_foot_of_a_table_says_which_intervals_its_fits_have(form, fit, textbook):
    alike = getattr(bsp.side_by_side({"A": fit, "B": fit}), form)()
    assert "Intervals: clustered by unit (20 clusters)." in alike.replace("\\", "")
    mixed = getattr(bsp.side_by_side({"A": fit, "B": textbook, "C": fit}, "impacts"), form)()
    assert "Intervals of A, C: clustered by unit" in mixed
    assert "Intervals of B: the textbook" in mixed


@pytest.mark.parametrize(
    "name",
    [
        "long run",
        "over time",
        "held",
        "total curve",
        "unit_impacts",
        "pairwise_impacts",
        "group_impacts",
        "feedback",
        "what_if",
    ],
)
def test_what_passes_through_a_multiplier_has_its_median_as_its_estimate(name, fit, monkeypatch):
    found = EFFECTS[name](fit)
    monkeypatch.setattr("bayespatial.base.summaries.tails", lambda prob: norm.cdf([-1, 1]))
    central = EFFECTS[name](fit)
    np.testing.assert_allclose(found["sd"], (central["upper"] - central["lower"]) / 2)
    monkeypatch.setattr("bayespatial.base.summaries.tails", lambda prob: [0.5, 0.5])
    np.testing.assert_allclose(found["estimate"], EFFECTS[name](fit)["lower"])


def test_draws_without_moments_have_the_centre_and_scale_of_their_quantiles():
    draws, rows = cauchy(3, 2).ppf((np.arange(20_000) + 0.5) / 20_000)[:, None], pd.Index(["a"])
    expected = [[3, cauchy(0, 2).ppf(norm.cdf(1)), *cauchy(3, 2).interval(0.9)]]
    np.testing.assert_allclose(summarize(draws, rows, 0.9, moments=False), expected, rtol=2e-3)
    mixture = summarize_mixture([draws[:5000], draws[5000::2]], [0.25, 0.75], rows, 0.9, False)
    np.testing.assert_allclose(mixture, expected, rtol=5e-3)


def test_without_a_multiplier_an_impact_is_its_row_of_the_summary():
    data, W, _ = world(60)
    model, columns = bsp.Model("y ~ x + z", data, error=W), ["estimate", "sd"]
    for result in (model.sample(**QUICK), model.estimate("ml")):
        direct = result.impacts().xs("direct", level="effect")[columns]
        np.testing.assert_allclose(direct, result.summary().loc[["x", "z"], columns], rtol=1e-6)


def test_a_long_run_near_the_edge_does_not_follow_the_seed():
    data, W, _ = panel(60, 13, seed=2, gamma=0.3, rho=0.1, eta=0.52)
    model = bsp.Model("y ~ L(y) + W(L(y)) + x + fe(unit)", data, lag=W, **IDS)
    fits = [model.sample(seed=seed, progressbar=False) for seed in range(1, 4)]
    found = [fit.impacts("x", horizon="long").loc[("x", "total"), "estimate"] for fit in fits]
    assert max(found) / min(found) < 1.1


@pytest.mark.long
def test_the_total_impact_of_a_few_units_with_a_large_rho_is_not_overstated():
    rng, n, totals = np.random.default_rng(1), 40, []
    units = pd.DataFrame(rng.uniform(size=(n, 2)), columns=["east", "north"])
    W = bsp.Weights.knn(units, coords=("east", "north"), k=5)
    multiplier = np.linalg.inv(np.eye(n) - 0.8 * W.sparse.toarray())
    for _ in range(30):
        x = rng.normal(size=n)
        data = units.assign(x=x, y=multiplier @ (x + 2 * rng.normal(size=n)))
        fit = bsp.Model("y ~ x", data, lag=W).sample(500, chains=2, seed=1)
        totals.append(fit.impacts().loc[("x", "total"), "estimate"])
    assert np.mean(totals) == pytest.approx(5, rel=0.18)
