"""Impacts over time against a dense recursion."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from panels import DYNAMIC, IDS, QUICK, panel, stacked

import bayespatial as bsp
from bayespatial.numerics import inverse

pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")


def recursion(links, p, last, own=None, rows=slice(None)):
    """The effects on some rows at each horizon. `own` is the slope of each row in its own x."""
    identity, p = np.eye(len(links)), pd.Series(p)
    term = lambda name: p.get(name, 0.0)  # noqa: E731
    S, out, now, before = np.linalg.inv(identity - term("rho") * links), [], 0 * links, 0 * links
    for h in range(last + 1):
        push = identity * (term("x") if own is None else own) + term("W(x)") * links
        push += (h >= 1) * (term("L(x)") * identity + term("W(L(x))") * links) + (h >= 3) * term(
            "L(x, 3)"
        ) * identity
        push += (term("L(y)") * identity + term("W(L(y))") * links) @ now + term("L(y, 2)") * before
        now, before = S @ push, now
        direct, total = now.diagonal()[rows].mean(), now.sum(axis=1)[rows].mean()
        out.append([direct, total - direct, total])
    return np.array(out)


@pytest.mark.long
@pytest.mark.parametrize(
    "formula, role, kind, missing",
    [
        (DYNAMIC, "lag", "row", 0),
        (DYNAMIC, "lag", "asymmetric", 0),
        (DYNAMIC, "lag", "triangular", 0),
        (DYNAMIC, "lag", "row", 0.15),
        (DYNAMIC, "durbin", "binary", 0),
        ("y ~ L(y) + L(y, 2) + x + W(L(x)) + L(x, 3)", "lag", "row", 0),
        ("y ~ L(y) + x + W(x)", "error", "row", 0),
        ("y ~ L(y) + x", "", "row", 0),
        ("y ~ x + L(x) + W(L(x))", "lag", "row", 0),
    ],
)
def test_every_draw_follows_the_recursion_to_its_limit(formula, role, kind, missing):
    data, W, matrix = panel(16, 9, kind, missing=missing, gamma=0.3, eta=0.0)
    fit = bsp.Model(formula + " + fe(unit)", data, **{role: W} if role else {}, **IDS).sample(
        **QUICK
    )
    links, draws = stacked(fit.model.ids, matrix), fit.parameter_draws()
    chosen = [0, int(np.argsort(fit.spec.lag.stability(fit.draws.values))[100])]
    expected = np.array([recursion(links, draws.iloc[s], 600) for s in chosen])
    for horizon in (0, 1, 2, 7, 30, "long"):
        found = fit.impact_draws("x", horizon=horizon).posterior
        found = np.transpose([np.ravel(found[e])[chosen] for e in ("direct", "indirect", "total")])
        np.testing.assert_allclose(
            found, expected[:, -1 if horizon == "long" else horizon], rtol=1e-7, atol=1e-8
        )
    groups, two = pd.Series(np.arange(len(links)) % 5 // 2, fit.model.ids), draws.iloc[[0, 100]]
    for horizon, last in ((2, 2), ("long", 600)):
        found = fit.impacts("x", horizon=horizon, by=groups, draws=2)["estimate"]
        each = [
            [recursion(links, p, last, rows=groups == g)[-1] for _, p in two.iterrows()]
            for g in range(3)
        ]
        np.testing.assert_allclose(found, np.mean(each, axis=1).ravel(), rtol=1e-6, atol=1e-8)
    path = fit.impacts_over_time("x", 7)
    np.testing.assert_allclose(path.loc[7], fit.impacts("x", horizon=7), rtol=1e-8, atol=1e-9)


def test_slopes_that_vary_by_row_and_weights_by_period_are_averaged():
    data, W, matrix = panel()
    by_year = {year: matrix.T if year % 2 else matrix for year in range(1991, 1996)}
    lag = {year: bsp.Weights(own) for year, own in by_year.items()}
    fit = bsp.Model("y ~ L(y) + x + x:z", data, lag=lag, **IDS).estimate("ml")
    own, links = fit.coefficients("x")["estimate"].to_numpy(), stacked(fit.model.ids, by_year)
    expected = recursion(links, fit.summary()["estimate"], 4, own)[-1]
    np.testing.assert_allclose(fit.impacts("x", horizon=4)["estimate"], expected, rtol=1e-8)


def test_learned_weights_follow_the_recursion():
    data, W, matrix = panel()
    other = bsp.Weights.knn(data, ("east", "north"), k=2, id="unit")
    model = bsp.Model(DYNAMIC, data, lag=bsp.Mixture({"a": W, "b": other}), **IDS)
    truth = bsp.simulate(model, {"rho": 0.3, "L(y)": 0.4, "W(L(y))": 0.1, "share[a]": 0.7}, seed=1)
    second = pd.DataFrame(other.sparse.toarray(), other.ids, other.ids)
    expected = recursion(
        stacked(model.ids, 0.7 * matrix + 0.3 * second.reindex_like(matrix)), truth.truth, 200
    )
    np.testing.assert_allclose(truth.impacts(horizon=3), expected[3], rtol=1e-8)
    np.testing.assert_allclose(truth.impacts(horizon="long"), expected[-1], rtol=1e-8)


def test_probes_give_the_same_within_the_error_that_they_report():
    data, W, _ = panel(200, 4)
    model = bsp.Model(DYNAMIC + " + fe(unit)", data, lag=W, **IDS)
    exact = model.estimate("reml", adjust="fe").impacts(horizon=6)
    with mock.patch.object(inverse, "EXACT_WORK", 0):
        rough = model.estimate("reml", adjust="fe").impacts(horizon=6)
    gaps = ((rough - exact)["estimate"].abs() / exact["sd"]).to_numpy()
    assert 0 < gaps[0] < 5 * rough.attrs["trace_error"] < 1 and gaps[2] < 1e-8


def test_the_plot_has_a_band_for_each_effect():
    data, W, _ = panel()
    fit = bsp.Model(DYNAMIC, data, lag=W, **IDS).estimate("ml")
    ax = fit.plot_impacts_over_time("x", 5)
    total = fit.impacts_over_time("x", 5).xs("total", level="effect")["estimate"]
    (line,) = [line for line in ax.lines if line.get_label() == "total"]
    np.testing.assert_allclose(line.get_ydata(), total)
    assert len(ax.collections) == 3 and "long run" in fit.plot_impacts(horizon="long").get_xlabel()


@pytest.mark.parametrize("horizon", [-1, 1.5, "short", 10**6, None, True])
def test_a_bad_horizon_is_refused(horizon):
    data, W, _ = panel()
    with pytest.raises(bsp.BayespatialError, match="horizon"):
        bsp.Model("y ~ x", data, lag=W, **IDS).estimate("ml").impacts(horizon=horizon)
