"""Comparing fits: leave-one-out with stacking, the evidence, and likelihood ratios."""

import numpy as np
import pandas as pd
import pytest
from panels import IDS, panel
from scipy import stats
from scipy.special import logsumexp
from towns import dense, few_draws, knn, sample, spread, town

import bayespatial as bsp

pytestmark = pytest.mark.filterwarnings("ignore:Leave-one-out is unreliable")


def simulated(truth, n, seed):
    data = town(n, seed)
    W, signal = knn(data, 5), 1 + 2 * data["x"]
    if truth == "SEM":
        return data.assign(y=signal + spread(W, 0.7, data["e"])), W
    signal += 1.5 * (truth == "SDM") * dense(W, data.index) @ data["x"]
    return data.assign(y=spread(W, 0.6, signal + data["e"])), W


def rivals(data, W):
    return {
        "SAR": bsp.Model("y ~ x", data, lag=W),
        "SEM": bsp.Model("y ~ x", data, error=W),
        "SDM": bsp.Model("y ~ x + W(x)", data, lag=W),
    }


@pytest.mark.parametrize("truth", ["SAR", "SEM", "SDM"])
def test_the_true_model_is_preferred(truth):
    table = bsp.compare({n: sample(m) for n, m in rivals(*simulated(truth, 250, 0)).items()})
    assert table["probability"].idxmax() == truth
    # SDM nests the other two, so leave-one-out can put it level with them, but not clearly ahead.
    assert table.index[0] in (truth, "SDM")
    assert table.loc[truth, "elpd_diff"] >= -2 * table.loc[truth, "dse"]
    assert (table.drop({truth, "SDM"})["rank"] > table.loc[truth, "rank"]).all()


@pytest.fixture(scope="module")
def small():
    data, W = simulated("SAR", 40, 1)
    return data, W, sample(bsp.Model("y ~ x", data, lag=W, robust=False))


def test_the_table_pairs_units_by_id(small):
    data, W, fit = small
    other = sample(bsp.Model("y ~ x", data.iloc[::-1], error=W, robust=False))
    table, before = bsp.compare({"sar": fit, "sem": other}), other.loo().elpd_i.copy()
    a, b = (f.loo().elpd_i.to_series()[data.index] for f in (fit, other))
    assert list(table.index) == ["sar", "sem"] and list(table["rank"]) == [0, 1]
    assert table.loc["sem", "elpd_diff"] == pytest.approx((b - a).sum())
    assert table.loc["sem", "dse"] == pytest.approx(np.sqrt(40 * (b - a).var()), rel=0.02)
    shares = np.linspace(0, 1, 1001)
    scores = np.log(np.outer(shares, np.exp(a)) + np.outer(1 - shares, np.exp(b))).sum(axis=1)
    assert table.loc["sar", "weight"] == pytest.approx(shares[scores.argmax()], abs=0.01)
    odds = np.exp(fit.log_evidence - other.log_evidence)
    assert table.loc["sar", "probability"] == pytest.approx(odds / (1 + odds))
    assert other.loo().elpd_i.equals(before)
    assert list(before["unit"].to_numpy()) == list(data.index[::-1])
    assert bsp.compare({"sar": fit, "sem": other}).equals(table)


def test_the_evidence_against_a_grid(small):
    data, W, _ = small
    priors = {"Intercept": "Normal(0, 3)", "x": "Normal(0, 3)", "sigma": "HalfNormal(2)"}
    fit = sample(bsp.Model("y ~ x", data, error=W, priors=priors))
    columns, links, logs = np.c_[np.ones(40), data["x"]], dense(W, data.index), []
    lambdas, sigmas = np.arange(-0.995, 1, 0.01), np.arange(0.3, 4, 0.02)
    for value in lambdas:
        filtering = np.eye(40) - value * links
        sizes, axes = np.linalg.eigh(9 * filtering @ columns @ (filtering @ columns).T)
        sds = np.sqrt(np.abs(sizes) + sigmas[:, None] ** 2)
        own = stats.norm.logpdf(axes.T @ filtering @ data["y"].to_numpy(), 0, sds).sum(axis=1)
        logs.append(own + np.linalg.slogdet(filtering)[1] + stats.halfnorm.logpdf(sigmas, 0, 2))
    exact = logsumexp(logs) + np.log(0.01 * 0.02 / 2)
    assert fit.log_evidence_se < 0.03
    assert fit.log_evidence == pytest.approx(exact, abs=4 * fit.log_evidence_se)


@pytest.mark.filterwarnings("ignore::bayespatial.IdentificationWarning")
def test_what_cannot_be_compared(small):
    data, W, fit = small
    others = {
        "different rows.*" + data.index[0]: few_draws(bsp.Model("y ~ x", data[1:])),
        r"different responses \(y and I": few_draws(bsp.Model("I(2 * y) ~ x", data)),
        "reference estimate": fit.model.estimate("ml"),
        "is not a fit": fit.model,
    }
    for message, other in others.items():
        with pytest.raises(bsp.BayespatialError, match=message):
            bsp.compare({"a": fit, "b": other})
    for fits in ([fit, fit], {"a": fit}):
        with pytest.raises(bsp.BayespatialError, match="2 or more fits by name"):
            bsp.compare(fits)
    joint = few_draws(
        bsp.Model("y ~ x", data.assign(z=data["z"] + data["x"]), instruments={"x": "z"})
    )
    with pytest.warns(bsp.ConvergenceWarning, match="'b' did not converge"):
        table = bsp.compare({"a": fit, "b": joint})
    assert table[["log_evidence", "probability"]].isna().all(axis=None)
    assert table["elpd_loo"].notna().all()


def test_likelihood_ratio_and_criteria_against_least_squares():
    data, _ = simulated("SAR", 60, 2)
    fits, sums = [], []
    for terms in (["x"], ["x", "z", "east"]):
        fits.append(
            bsp.Model("y ~ " + " + ".join(terms), data[:: len(terms) - 2], robust=False).estimate(
                "ml"
            )
        )
        sums.append(np.linalg.lstsq(np.c_[np.ones(60), data[terms]], data["y"])[1].item())
    test, statistic = bsp.likelihood_ratio(*fits), 60 * np.log(sums[0] / sums[1])
    expected = [statistic, 2, stats.chi2.sf(statistic, 2), sums[0] - sums[1]]
    np.testing.assert_allclose(test[["statistic", "df", "p_value", "sse_difference"]], expected)
    loglik = -30 * (np.log(2 * np.pi * sums[1] / 60) + 1)
    assert fits[1].aic == pytest.approx(10 - 2 * loglik)
    assert fits[1].bic == pytest.approx(5 * np.log(60) - 2 * loglik)


def test_likelihood_ratios_need_nested_models():
    data, W = simulated("SDM", 60, 2)
    fits = {name: model.estimate("ml") for name, model in rivals(data, W).items()}
    fits["other W"] = bsp.Model("y ~ x + z", data, lag=knn(data, 2)).estimate("ml")
    fits["2sls"] = fits["SAR"].model.estimate("2sls")
    for name in ("SAR", "SEM"):
        assert bsp.likelihood_ratio(fits[name], fits["SDM"])["df"] == pytest.approx(1)
    for small, large, message in [
        ("SDM", "SAR", r"lacks W\(x\)"),
        ("SEM", "SAR", "lacks its spatial errors"),
        ("SAR", "other W", "lacks its lag"),
        ("SAR", "SAR", "nothing to test"),
        ("2sls", "SDM", 'by "ml" or "reml"'),
    ]:
        with pytest.raises(bsp.BayespatialError, match=message):
            bsp.likelihood_ratio(fits[small], fits[large])


@pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")
def test_serial_errors_are_nested_only_in_serial_errors():
    data, W, _ = panel(12, 6)
    serial, spatial, both = (
        bsp.Model("y ~ x", data, **options, **IDS).estimate("ml")
        for options in ({"serial": "ar1"}, {"lag": W, "error": W}, {"serial": "ar1", "error": W})
    )
    assert bsp.likelihood_ratio(serial, both)["df"] == pytest.approx(1)
    with pytest.raises(bsp.BayespatialError, match="it lacks ar1"):
        bsp.likelihood_ratio(serial, spatial)


def repeated(times):
    """A cross-section whose copies are the periods of a panel, and so tell nothing new."""
    data, W = simulated("SAR", 150, 0)
    data = data.assign(u=data.index)
    return pd.concat([data.assign(t=t) for t in range(times)], ignore_index=True), W


def log_odds(times, robust):
    data, W = repeated(times)
    options = {"id": "u", "time": "t", "robust": robust}
    fits = {f: sample(bsp.Model(f, data, lag=W, **options)) for f in ("y ~ x", "y ~ x + z")}
    return np.log(bsp.compare(fits)["probability"][list(fits)]).diff().iloc[1], fits


def test_copies_of_the_data_do_not_move_the_probabilities():
    once, (copied, fits) = log_odds(1, False)[0], log_odds(9, True)
    small, large = fits.values()
    z = large.parameter_draws()["z"]
    prior = large.model.priors["z"].parameters["sigma"]
    savage_dickey = stats.norm.logpdf(0, 0, prior) - stats.norm.logpdf(0, z.mean(), z.std())
    assert copied == pytest.approx(savage_dickey, abs=0.3)
    assert abs(copied - once) < 0.5 < abs(large.log_evidence - small.log_evidence - once)


def test_copies_of_the_data_do_not_tell_rival_matrices_apart():
    def gaps(times):
        data, W = repeated(times)
        candidates = {"true": W, "other": knn(simulated("SAR", 150, 0)[0], 2)}
        models = {
            n: bsp.Model("y ~ x", data, lag=w, id="u", time="t") for n, w in candidates.items()
        }
        table = bsp.compare({name: sample(model) for name, model in models.items()})
        logs = table[["log_evidence"]].assign(corrected=np.log(table["probability"]))
        return logs.loc["true"] - logs.loc["other"]

    growth = gaps(6) / gaps(1)
    assert growth["log_evidence"] > 5 and 2 / 3 < growth["corrected"] < 3 / 2


@pytest.mark.long
@pytest.mark.parametrize(("slope", "size"), [(0.0, 120), (0.6, 10)])
def test_a_likelihood_ratio_has_its_size_and_power_under_persistent_errors(slope, size):
    rng, found = np.random.default_rng(0), []
    data = pd.DataFrame({"u": np.repeat(np.arange(60), 10), "t": np.tile(np.arange(10), 60)})
    for _ in range(size):
        x, z, errors = rng.normal(size=(3, 60, 10)).cumsum(axis=2).reshape(3, -1)
        drawn = data.assign(x=x, z=z, y=slope * x + errors)
        formulas = ("y ~ fe(u)", "y ~ x + z + fe(u)")
        fits = (bsp.Model(f, drawn, id="u", time="t").estimate("ml") for f in formulas)
        found.append(bsp.likelihood_ratio(*fits)["p_value"] < 0.1)
    if slope:
        assert np.mean(found) > 0.7
    else:
        assert abs(np.mean(found) - 0.1) < 3 * np.sqrt(0.09 / size)
