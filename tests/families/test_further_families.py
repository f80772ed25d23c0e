"""The logit, the negative binomial, the ordered probit, and limits or trials that are columns."""

import warnings

import numpy as np
import pandas as pd
import pytest
from latents import towns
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
