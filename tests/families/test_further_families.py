"""The logit, the negative binomial, the ordered probit, and limits or trials that are columns."""

import warnings

import numpy as np
import pandas as pd
import pytest
from latents import quickly, towns
from scipy import stats
from scipy.special import expit

import bayespatial as bsp

LEVELS = ["low", "mid", "high", "top"]
CUTS = np.array([0, 0.7, 1.5])
OPTIONS = {
    "yes": {"family": "logit"},
    "events": {"family": "logit", "trials": "n"},
    "count": {"family": "negbin"},
    "rank": {"family": "ordered"},
    "floored": {"family": "tobit", "censor": ("o", None)},
}


def answers(n=60, sigma=1.0):
    """A column for each of the OPTIONS, from one z."""
    (data, W, _), rng = towns("normal", n, sigma=sigma), np.random.default_rng(1)
    z, trials = data.pop("y"), rng.integers(1, 12, n)
    columns = {
        "yes": rng.random(n) < expit(z),
        "events": rng.binomial(trials, expit(z)),
        "count": rng.negative_binomial(2, 2 / (2 + np.exp(z))),
        "rank": pd.cut(z + rng.normal(size=n), [-np.inf, *CUTS, np.inf], labels=LEVELS),
        "floored": np.maximum(z, data["o"]),
    }
    return data.assign(n=trials, **columns), W


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("count ~ x", {"family": "logit"}, 'trials="n"'),
        ("rank ~ x", {"family": "probit"}, 'family="ordered"'),
        ("I(events + 1) ~ x", OPTIONS["events"], "not between 0 and n"),
        ("I(events / n) ~ x", OPTIONS["events"], "number of events among n"),
        ("n ~ x", OPTIONS["events"], "equals n in every row"),
        ("yes ~ x", {"family": "logit", "trials": "d"}, "d is below 1"),
        ("yes ~ x", {"family": "logit", "trials": "v"}, "v is not a whole number"),
        ("yes ~ x", {"family": "logit", "trials": "absent"}, "no column 'absent'"),
        ("count ~ x", {"family": "poisson", "trials": "n"}, 'goes with family="logit"'),
        ("g ~ x", OPTIONS["rank"], "ordered=True"),
        ("v ~ x", OPTIONS["rank"], "not a whole number"),
        ("d ~ x", OPTIONS["rank"], "only two values"),
        ("I(n + 12 * count) ~ x", OPTIONS["rank"], "takes up to 20"),
        ("rank ~ 0 + x", OPTIONS["rank"], "intercept stands for the first cut point"),
        ("floored ~ x", {"family": "tobit", "censor": ("v", None)}, "beyond the limits, v and"),
        ("floored ~ x", {"family": "tobit", "censor": ("o", 0)}, "not below the upper"),
    ],
)
def test_bad_input_gets_a_clear_error(formula, options, message):
    with pytest.raises(bsp.BayespatialError, match=message):
        bsp.Model(formula, answers()[0], **options)


@pytest.mark.parametrize("response", ["yes", "events", "count", "rank"])
def test_z_has_a_free_sigma_only_where_the_model_needs_one(response):
    data, W = answers()
    for role in (None, "lag", "error"):
        model = bsp.Model(f"{response} ~ x", data, **OPTIONS[response], **{role: W} if role else {})
        is_free = response == "events" or (bool(role) and response != "rank")
        assert ("sigma" in model.priors) == is_free


def test_true_impacts_on_each_category_are_those_of_dense_algebra():
    data, W = answers()
    values = {"rho": 0.4, "Intercept": 0.3, "x": 0.6, "gap[mid]": 0.7, "gap[high]": 0.8}
    drawn = bsp.simulate(bsp.Model("rank ~ x", data, lag=W, family="ordered"), values, seed=1)
    S = np.linalg.inv(np.eye(W.n) - 0.4 * W.sparse.toarray())
    mean, sd = S @ (0.3 + 0.6 * data["x"]), np.linalg.norm(S, axis=1)
    slopes = -np.diff(stats.norm.pdf(np.r_[-np.inf, CUTS, np.inf][:, None], mean, sd), axis=0)
    expected = 0.6 * slopes @ np.c_[S.diagonal(), S.sum(axis=1)] / W.n
    for level, row in zip(LEVELS, expected):
        np.testing.assert_allclose(drawn.impacts(scale=f"P({level})").iloc[[0, 2]], row, rtol=1e-4)
    np.testing.assert_allclose(drawn.impacts().iloc[[0, 2]], np.arange(4) @ expected, rtol=1e-4)
    np.testing.assert_allclose(drawn.truth.filter(like="cut["), CUTS - 0.3 / 0.6)
    assert drawn.data["rank"].dtype == data["rank"].dtype
    np.testing.assert_array_equal(drawn.data["rank"].cat.codes, drawn.model.spec.y)
    again = bsp.simulate(drawn.model, drawn.truth, seed=1)
    pd.testing.assert_series_equal(again.response, drawn.response)
    with pytest.raises(bsp.BayespatialError, match="no category 'middle'"):
        drawn.impacts(scale="P(middle)")


@pytest.mark.parametrize("response", OPTIONS)
def test_draws_from_the_prior_are_outcomes_of_the_family(response):
    data, W = answers()
    model = bsp.Model(f"{response} ~ x", data, lag=W, **OPTIONS[response])
    idata = model.sample_prior_predictive(20, seed=1)
    y = idata.prior_predictive["y"].to_numpy()
    kind = "f" if response == "floored" else "i"
    assert y.dtype.kind == idata.observed_data["y"].dtype.kind == kind
    most = {"yes": 1, "events": data["n"].to_numpy(), "rank": 3}.get(response, np.inf)
    assert (y >= (data["o"].to_numpy() if response == "floored" else 0)).all()
    assert (y <= most).all()


@pytest.mark.parametrize("size", [1.5, 5, 25])
def test_a_small_exposure_without_its_log_is_caught(size):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=400), "years": size * rng.uniform(0.02, 1, 400)})
    data["y"] = rng.poisson(8 / size * data["years"] * np.exp(0.3 * data["x"]))
    with pytest.warns(bsp.DataWarning, match=r"write offset\(log\(.?years.?\)\)"):
        bsp.Model("y ~ x + offset(years)", data, family="negbin")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        logged = data.assign(logged=np.log(data["years"]) + 5)
        bsp.Model("y ~ x + offset(logged)", logged, family="poisson")


@pytest.mark.long
@pytest.mark.parametrize("response", ["yes", "count", "rank"])
def test_without_weights_they_are_the_regressions_of_statsmodels(response):
    sm = pytest.importorskip("statsmodels.api")
    from statsmodels.miscmodels.ordinal_model import OrderedModel

    data = answers(1500, sigma=0)[0]
    y, columns = data[response], data[["x", "v"]]
    if response == "rank":
        ordered = OrderedModel(y, columns)
        peer = ordered.fit(method="bfgs", disp=0)
        cuts = ordered.transform_threshold_params(peer.params)[1:-1]
        rows = ["x", "v", "cut[low|mid]", "cut[mid|high]", "cut[high|top]"]
        means, sds = np.r_[peer.params[:2], cuts], peer.bse[:3]
    else:
        kind = sm.Logit if response == "yes" else sm.NegativeBinomial
        peer = kind(y.astype(float), sm.add_constant(columns)).fit(disp=0)
        means, sds = peer.params, peer.bse
        rows = ["Intercept", "x", "v", "dispersion"][: len(means)]
    fit = bsp.Model(f"{response} ~ x + v", data, **OPTIONS[response]).sample(seed=1)
    table = fit.summary().loc[rows]
    # A mean differs from a mode by some sds over the root of n, and the draws add a fiftieth.
    assert (np.abs(table["estimate"] - np.asarray(means)) < 0.2 * table["sd"]).all()
    np.testing.assert_allclose(table["sd"][: len(sds)], sds, rtol=0.07)


@pytest.mark.long
@pytest.mark.parametrize("response", OPTIONS)
def test_a_fit_predicts_checks_and_opens_again(response, tmp_path):
    data, W = answers(80)
    fit = quickly(bsp.Model(f"{response} ~ x + d", data, lag=W, **OPTIONS[response]))
    fit.save(tmp_path / "fit.nc")
    opened = bsp.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(opened.summary(), fit.summary())
    pd.testing.assert_frame_equal(opened.impacts(), fit.impacts())
    assert list(fit.impacts().index.unique("variable")) == ["x", "d"]
    y, reduced = fit.spec.y, fit.predict(kind="reduced", seed=1)["estimate"]
    assert abs(reduced.mean() - y.mean()) < 4 * y.std() / np.sqrt(len(y))
    np.testing.assert_allclose(y - reduced, fit.residuals("raw")["estimate"], atol=0.2 * y.std())
    ends = fit.predict(noise=True, seed=1)
    is_covered = (ends["lower"] <= y) & (y <= ends["upper"])
    assert is_covered.mean() > 0.95 - 4 * np.sqrt(0.95 * 0.05 / len(y))
    assert fit.predictive_check()["p_value"].between(0, 1).all()
    replicates = fit.sample_posterior_predictive(seed=1).posterior_predictive["y"]
    assert replicates.dtype == fit.idata.observed_data["y"].dtype


@pytest.mark.long
def test_a_binomials_coefficients_have_no_wild_draws():
    """The intercept's precision varies thirtyfold over this posterior, and is interpolated."""
    data, W = answers(80)
    model = bsp.Model("events ~ x + d", data, lag=W, **OPTIONS["events"])
    exact = quickly(model, method="collapsed").parameter_draws()["Intercept"]
    for seed in (1, 2, 3):
        draws = model.sample(seed=seed).parameter_draws()["Intercept"]
        assert (draws - exact.median()).abs().max() < 12 * exact.std()


def test_new_rows_bring_their_trials_and_limits_and_categories_add_up():
    data = answers(80)[0]
    new = data[:3].set_axis([100, 101, 102])
    events, floored, rank = (
        quickly(bsp.Model(f"{name} ~ x", data, **OPTIONS[name])).predict
        for name in ("events", "floored", "rank")
    )
    once, twice = (events(new.assign(n=n), kind="reduced")["estimate"] for n in (1, 2))
    np.testing.assert_allclose(twice, 2 * once)
    np.testing.assert_allclose(floored(new.assign(o=50), kind="reduced")["estimate"], 50)
    with pytest.raises(bsp.BayespatialError, match=r"\bn\b"):
        events(new.drop(columns="n"))
    shares = np.array([rank(new, kind="reduced", scale=f"P({x})")["estimate"] for x in LEVELS])
    np.testing.assert_allclose(shares.sum(axis=0), 1)
    np.testing.assert_allclose(np.arange(4) @ shares, rank(new, kind="reduced")["estimate"])


def test_counts_that_spill_over_have_a_nugget_by_default():
    data, W = answers()

    def built(**options):
        return bsp.Model("count ~ x", data, family="poisson", **options)

    assert "does not spill over" in repr(lagged := built(lag=W))
    assert {"sigma", "dispersion"} <= set(lagged.priors) & set(built(error=W).priors)
    assert "dispersion" not in {*built().priors, *built(lag=W, adjust=False).priors}
    assert "dispersion" not in bsp.simulate(lagged, {"rho": 0.3}, seed=1).truth
    assert bsp.simulate(lagged, {"dispersion": 0.3}, seed=1).truth["dispersion"] == 0.3
    assert "dispersion" in bsp.simulate(lagged, seed=1).model.priors
