"""select_weights: its evidence against quadrature, its averages, and what it says in doubt."""

import warnings
from itertools import accumulate

import numpy as np
import pandas as pd
import pytest
from rivals import (
    FORMULA,
    dense,
    groups,
    outcome,
    rivals,
    shuffled,
)
from scipy import stats
from scipy.special import logsumexp, softmax

import bayespatial as bsp
from bayespatial.base.summaries import summarize_mixture

pytestmark = pytest.mark.filterwarnings("ignore:.*Leave-one-out is unreliable")
undecided = pytest.mark.filterwarnings("ignore::bayespatial.IdentificationWarning")
QUIET = {"seed": 1, "progressbar": False}


def pair(candidates):
    return {name: candidates[name] for name in "AB"}


@pytest.fixture(scope="module")
def close():
    """Few units and a weak lag, so that no candidate wins."""
    data, candidates = rivals(30)
    data = outcome(data, 0.2 * dense(candidates["B"]))
    with pytest.warns(bsp.IdentificationWarning, match="cannot tell"):
        return (
            data,
            candidates,
            bsp.select_weights(FORMULA, data, candidates, noise="normal", robust=False, **QUIET),
        )


def quadrature(data, w, log_sd=0.0):
    """log p(y) on a grid of rho and sigma, from the dense covariance under the default priors."""
    y, x, n = data["y"].to_numpy(), data[["x1", "x2"]].to_numpy(), len(data)
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    scale = np.exp(-log_sd * x[:, 0])
    rho, sigma = np.linspace(-0.995, 0.995, 200), np.arange(0.005, 4, 0.01)
    columns = np.c_[np.full(n, 10), 5 * x] * y.std()
    # q' log(I - A) q by its series, since nearest neighbours can lack a full set of eigenvectors
    basis, powers = np.linalg.qr(columns)[0], np.arange(1, 2500)
    moments = np.sum(list(accumulate(powers, lambda q, _: w @ q, initial=basis))[1:] * basis, 1)
    factors = np.exp(-(rho[:, None] ** powers / powers) @ moments)
    axes, lengths, _ = np.linalg.svd(scale[:, None] * columns * factors[:, None], False)
    errors = ((y - y.mean()) - rho[:, None] * (w @ y - y.mean())) * scale
    along = (errors[:, None] @ axes) ** 2
    variances = lengths[:, None] ** 2 + sigma[:, None] ** 2
    rest = ((errors**2).sum(axis=1)[:, None] - along.sum(axis=2)) / sigma**2
    rest += (n - 3) * np.log(2 * np.pi * sigma**2)
    density = -(rest + (along / variances + np.log(2 * np.pi * variances)).sum(axis=2)) / 2
    density += np.linalg.slogdet(np.eye(n) - rho[:, None, None] * w)[1][:, None]
    return logsumexp(density + stats.halfnorm.logpdf(sigma, scale=y.std())) + np.log(0.01**2 / 2)


def test_the_evidence_matches_quadrature(close):
    data, candidates, selection = close
    exact, table = [quadrature(data, dense(w)) for w in candidates.values()], selection.table
    assert (np.abs(table["log_evidence"] - exact) < 4 * table["log_evidence_se"]).all()
    assert table["log_evidence_se"].max() < 0.02
    error = 4 * table["log_evidence_se"].max()
    np.testing.assert_allclose(table["probability"], softmax(exact), atol=error)
    assert table["stacking_weight"].sum() == pytest.approx(1, abs=1e-6)
    assert list(table["elpd_loo"]) == [fit.loo().elpd for fit in selection.fits.values()]


@pytest.mark.long
@undecided
@pytest.mark.parametrize("method", ["collapsed", pytest.param("nuts", marks=pytest.mark.slow)])
def test_the_evidence_under_a_variance_formula_matches_quadrature(close, method):
    data, candidates, _ = close
    options = {"noise": "~ x1", "method": method, **QUIET}
    slopes = np.linspace(-0.9, 0.9, 31)
    for name, fit in bsp.select_weights(FORMULA, data, pair(candidates), **options).fits.items():
        given = [quadrature(data, dense(candidates[name]), slope) for slope in slopes]
        exact = logsumexp(given + stats.norm.logpdf(slopes)) + np.log(0.06)
        assert fit.method == method
        assert abs(fit.log_evidence - exact) < 4 * fit.log_evidence_se < 0.2


def test_a_mixture_of_draws_has_the_mixtures_quantiles():
    grid = stats.norm.ppf(np.arange(0.5, 20_000) / 20_000)[:, None]
    row = summarize_mixture([grid, 10 + 2 * grid[5::10]], [0.9, 0.1], ["x"], 0.9).loc["x"]
    wanted = [1, np.sqrt(0.9 + 0.4 + 9), stats.norm.ppf(0.05 / 0.9), 10]
    np.testing.assert_allclose(row, wanted, atol=3e-3)


def test_impacts_are_averaged_by_probability(close):
    selection = close[2]
    shares, fits = selection.probabilities, selection.fits
    row = selection.impacts().loc[("x1", "indirect")]
    draws = {n: f.impact_draws().posterior["indirect"].sel(variable="x1") for n, f in fits.items()}
    for column, level in {"lower": 0.025, "estimate": 0.5, "upper": 0.975}.items():
        below = sum(shares[name] * float((draws[name] <= row[column]).mean()) for name in fits)
        assert below == pytest.approx(level, abs=1e-3)
    rho = selection.table.eval("probability * rho").sum()
    assert selection.summary().loc["rho", "estimate"] == pytest.approx(rho)


def test_impacts_by_unit_are_averaged_too(close):
    selection = close[2]
    for method, arguments in [
        ("pairwise_impacts", ["x1", ["u3", "u7"]]),
        ("unit_impacts", ["x1", "emitted"]),
    ]:
        table = getattr(selection, method)(*arguments)
        each = [getattr(fit, method)(*arguments)["estimate"] for fit in selection.fits.values()]
        # A mixture's median lies among its parts', each from about a thousand effective draws.
        outside = table["estimate"] - table["estimate"].clip(np.min(each, 0), np.max(each, 0))
        assert (outside.abs() <= 5 * table["sd"] / np.sqrt(1000)).all()


def test_a_selection_shows_itself_and_survives_saving(close, tmp_path):
    selection = close[2]
    selection.save(tmp_path / "choice.nc")
    loaded = bsp.load(tmp_path / "choice.nc")
    pd.testing.assert_frame_equal(loaded.table, selection.table)
    pd.testing.assert_frame_equal(loaded.impacts(), selection.impacts())
    assert repr(loaded) == repr(selection) and "cannot tell" in loaded._repr_html_()
    assert "model average" in bsp.side_by_side({"all": loaded}, "impacts", format="markdown")


@pytest.mark.parametrize(
    "formula, noise",
    [("y ~ s(x1, k=6) + x2", "auto"), (FORMULA + " + W(x1)", "student")],
)
def test_the_true_matrix_is_found(formula, noise):
    data, candidates = rivals(120)
    data = outcome(data, 0.6 * dense(candidates["B"]), sd=0.2 + 0.3 * data["x1"])
    given = {name: shuffled(w) for name, w in pair(candidates).items()}
    with warnings.catch_warnings():
        warnings.simplefilter("error", bsp.BayespatialWarning)
        selection = bsp.select_weights(formula, data, given, noise=noise, **QUIET)
    assert selection.choice == "B" and selection.decisive and selection.converged
    assert selection.probabilities["B"] > 0.99
    total = selection.impacts().loc[("x2", "total")]
    assert abs(total["estimate"] + 2.5) < 3.5 * total["sd"]
    assert list(data) == ["x1", "x2", "y"]


def test_the_default_is_safe_where_gaussian_ml_is_biased():
    data, candidates = rivals(1200)
    w, neighbours = groups(1200)
    data = outcome(data, 0.5 * w, sd=np.sqrt(neighbours))
    given = {"groups": bsp.Weights(w, ids=data.index), "A": candidates["A"]}
    textbook = bsp.Model(FORMULA, data, lag=given["groups"], robust=False)
    ml = textbook.estimate("ml").summary().loc["rho"]
    rho = bsp.select_weights(FORMULA, data, given, draws=500, **QUIET).summary().loc["rho"]
    assert abs(ml["estimate"] - 0.5) > 5 * ml["sd"]
    assert abs(rho["estimate"] - 0.5) < 3.5 * rho["sd"]


def test_without_dependence_no_candidate_is_favoured():
    """A nearly uniform matrix says so little about rho that it has by far the most evidence."""
    data, candidates = rivals(600, k=1)
    flat = np.random.default_rng(0).random((600, 600)) < 0.5
    flat = bsp.Weights(1.0 * flat, ids=data.index, normalize="row", diagonal="drop")
    given = {"A": candidates["A"], "flat": flat}
    with pytest.warns(bsp.IdentificationWarning, match="cannot tell .* little dependence"):
        selection = bsp.select_weights(FORMULA, outcome(data, 0), given, noise="normal", **QUIET)
    assert selection.probabilities.max() > 0.9 and not selection.decisive


@pytest.mark.filterwarnings("ignore:durbin= has no effect")
def test_the_model_without_a_lag_loses_the_terms_that_use_it(close):
    from bayespatial.selection.weights import _without_lag

    data, candidates, _ = close
    formula, priors = (
        "y ~ x1 * x2 + W(x1) + s(W(x2), k=5)",
        {"x1": "Normal(1, 2)", "rho": "Beta(2, 2)"},
    )
    model = _without_lag(bsp.Model(formula, data, lag=candidates["A"], priors=priors), data, {})
    wanted = bsp.Model("y ~ x1 * x2", data, priors={"x1": priors["x1"]})
    assert model.acronym == wanted.acronym and repr(model.priors) == repr(wanted.priors)


def test_equal_candidates_are_named(close):
    data, candidates, _ = close
    double = bsp.Weights(2 * candidates["B"].sparse, ids=data.index)
    given = {"B": candidates["B"], "double": shuffled(double)}
    with pytest.warns(bsp.IdentificationWarning, match="cannot tell 'B' and 'double' apart"):
        selection = bsp.select_weights(FORMULA, data, given, **QUIET)
    assert not selection.decisive
    np.testing.assert_allclose(selection.probabilities, 0.5, atol=0.01)
    assert list(selection.summary().index[:2]) == ["rho[B]", "rho[double]"]


@pytest.mark.slow
@undecided
def test_the_default_ignores_units_and_order_and_takes_model_options():
    data, candidates = rivals(60)
    data = outcome(data, 0.3 * dense(candidates["A"])).assign(g=np.resize(["p", "q"], 60))
    data.loc[data.index[3], "x2"] = np.nan
    moved = data.assign(y=1e4 * data["y"], x1=data["x1"] / 1e3 + 5).iloc[::-1]
    options = {"missing": "drop", "priors": {"rho": "Uniform(0, 1)"}, "draws": 500, **QUIET}
    formula, found = FORMULA + " + C(g)", []
    for table, id in ((data, None), (moved.reset_index(), "index")):
        with pytest.warns(bsp.DataWarning, match="^Dropped 1 row") as notices:
            found.append(bsp.select_weights(formula, table, pair(candidates), id=id, **options))
        assert sum("Dropped" in str(notice.message) for notice in notices) == 1
    errors = [fit.log_evidence_se for selection in found for fit in selection.fits.values()]
    gap = found[0].probabilities - found[1].probabilities
    assert gap.abs().max() < np.linalg.norm(errors)  # 4 sds of a probability near one half
    assert found[0].summary().loc["rho", "lower"] > 0


def test_many_columns_give_way_to_components():
    from bayespatial.selection.safe_noise import variance_columns

    data, _ = rivals(45)
    extra = {f"z{j}": np.random.default_rng(j).lognormal(0, 3, 45) for j in range(4)}
    data, formula = outcome(data, 0).assign(**extra), " + ".join([FORMULA, *extra])
    weights = {str(k): rivals(45, k=k)[1]["A"] for k in range(2, 9)}
    columns = variance_columns(
        {k: bsp.Model(formula, data, lag=w).spec for k, w in weights.items()}
    )
    assert columns.shape == (45, 7) and all("component" in name for name in columns)
    assert (columns.min() == 0).all() and (columns.max() == 1).all()


def test_warnings_and_errors_name_the_candidate(close):
    data, candidates, _ = close
    lonely = dense(candidates["A"]) * (np.arange(30) > 0)[:, None]
    given = {"lonely": bsp.Weights(lonely, ids=data.index), "B": candidates["B"]}
    with pytest.warns(bsp.BayespatialWarning) as notices:
        selection = bsp.select_weights(
            FORMULA, data, given, noise="normal", adjust=False, draws=20, **QUIET
        )
    assert str(notices[0].message).startswith("With 'lonely': The weights have 1 island")
    assert not selection.converged and any("not converged" in str(n.message) for n in notices)
    fewer = candidates["A"].subset(data.index[2:])
    for given, options, message in [
        ({"A": fewer, "B": candidates["B"]}, {}, f"only 'B' has {data.index[0]}, {data.index[1]}"),
        ([candidates["A"], candidates["B"]], {}, "by name"),
        ({"A": candidates["A"], "mix": bsp.Mixture(candidates)}, {}, "'mix' must be Weights"),
        (candidates, {"draw": 5}, "Did you mean 'draws'"),
        (candidates, {"noise": "cauchy"}, "not known"),
    ]:
        with pytest.raises(bsp.BayespatialError, match=message):
            bsp.select_weights(FORMULA, data, given, **options)


@pytest.mark.slow
@undecided
def test_workers_do_not_change_the_result(close):
    data, candidates, selection = close
    spread = bsp.select_weights(
        FORMULA, data, candidates, noise="normal", robust=False, n_jobs=2, **QUIET
    )
    pd.testing.assert_frame_equal(spread.table, selection.table)
    pd.testing.assert_frame_equal(spread.impacts(), selection.impacts())
