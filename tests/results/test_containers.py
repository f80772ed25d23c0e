"""Our containers and graphs are ordinary ones, to ArviZ, to PyMC and to pickle."""

import pickle
import warnings
from functools import cache

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import median_and_sd, world
from systems import TWO, two

import bayespatial as bsp
from bayespatial.base import compat

pytestmark = pytest.mark.filterwarnings("ignore")
QUIET = {"seed": 1, "progressbar": False, "chains": 2}
UNCOMPILED = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False}


@cache
def fit_of(kind):
    data, W, _ = world(40)
    if kind in ("joint", "full"):
        varying, priors = (
            ("re(g)", None) if kind == "joint" else (None, {"y1: x1": "Laplace(0, 5)"})
        )
        system = bsp.System(TWO, two(60), varying=varying, likelihood=kind, priors=priors)
        return system.sample(100, tune=150, **QUIET)
    terms, options = {
        "mixed priors": (
            "x + s(z, k=4) + s(east, k=4) + g",
            {"priors": {"x": "Laplace(0, 5)", "tau[s(z)]": "HalfNormal(1)"}},
        ),
        "absorbed": ("x + fe(g)", {"error": W, "noise": "~ x", "instruments": {"x": "z"}}),
    }[kind]
    return bsp.Model(f"y ~ {terms}", data, lag=W, **options).sample(
        100, method="collapsed", **QUIET
    )


KINDS = ["mixed priors", "absorbed", "joint"]


@pytest.mark.long
@pytest.mark.versions
@pytest.mark.parametrize("kind", [*KINDS, pytest.param("full", marks=pytest.mark.slow)])
def test_pymcs_posterior_predictive_is_ours(kind):
    fit = fit_of(kind)
    graph = getattr(fit, "system" if kind in ("joint", "full") else "model").pymc
    assert {variable.name for variable in graph.free_RVs} <= set(fit.idata.posterior)
    theirs = pm.sample_posterior_predictive(
        fit.idata, graph, var_names=["y"], random_seed=1, **UNCOMPILED
    )
    first, second = (
        own.posterior_predictive["y"].to_numpy().reshape(200, -1)
        for own in (theirs, fit.sample_posterior_predictive(seed=1))
    )
    sd = np.subtract(*np.percentile(second, [84, 16], axis=0)) / 2
    gaps = (np.median(first, axis=0) - np.median(second, axis=0)) / (1.25 * sd * np.sqrt(2 / 200))
    assert np.abs(gaps).max() < 5
    ratio = np.subtract(*np.percentile(first, [84, 16], axis=0)) / 2 / sd
    assert ratio.mean() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("kind", ["absorbed", "joint"])
def test_arviz_takes_our_containers(kind):
    fit = fit_of(kind)
    fit.add_log_likelihood()
    idata, impacts = fit.sample_posterior_predictive(20, seed=1), fit.impact_draws()
    assert list(idata.posterior_predictive["draw"]) == list(np.linspace(0, 99, 10).round())
    assert len(az.summary(impacts)) == len(fit.impacts())
    (variable, _), row = next(fit.impacts().iterrows())
    direct = np.ravel(impacts.posterior["direct"].sel(variable=variable))
    assert median_and_sd(direct)[1] == pytest.approx(row["sd"], rel=0.01)
    assert len(az.summary(idata)) > 5
    for own, names in ((idata, ["beta", "fe"][: 1 + (kind == "absorbed")]), (impacts, ["total"])):
        az.plot_forest(own, var_names=names)
        az.plot_trace(
            own,
            var_names=names[-1:],
            **({"coords": {"coefficient": ["y1: x1"]}} if own is idata and kind == "joint" else {}),
        )
    (az.plot_ppc_dist if compat.NEW_ARVIZ else az.plot_ppc)(idata)
    plt.close("all")
    assert len(az.compare({"a": idata, "b": idata})) == 2
    found = az.loo(idata)
    assert (found.elpd if compat.NEW_ARVIZ else found.elpd_loo) == pytest.approx(
        fit.loo().elpd, rel=0.1
    )


def test_results_survive_pickling():
    data, W, _ = world(40)
    model = bsp.Model("y ~ x + s(z, k=4) + W(x)", data, lag=W, priors={"x": pm.Gumbel.dist(0, 5)})
    decay = bsp.Decay.from_coords(data, ("east", "north"), k=1, center=True)
    rivals = {"a": W, "b": bsp.Weights.knn(data, ("east", "north"), k=2)}
    system = bsp.System(TWO, two(60), varying="re(g)")
    results = [
        *map(fit_of, KINDS),
        model.sample(100, method="collapsed", **QUIET),
        model.estimate("reml"),
    ]
    results += [bsp.Model("y ~ x + z", data, lag=decay).estimate("np2sls", bootstrap=0)]
    results += [
        bsp.select_weights("y ~ x", data, rivals, draws=200, **QUIET),
        bsp.simulate(model, seed=1),
    ]
    results += [
        system.estimate("3sls", constant=True),
        system.estimate("local_gmm", bandwidths={"g": 0.5}, bootstrap=9),
    ]
    for result in results:
        table = "summary" if isinstance(result, bsp.SeriesEstimate) else "impacts"
        used = getattr(result, table)(), getattr(result, "loo", dict)(), repr(result)
        copy = pickle.loads(pickle.dumps(result))
        pd.testing.assert_frame_equal(pd.DataFrame(getattr(copy, table)()), pd.DataFrame(used[0]))
        assert repr(copy) == used[2]
        if hasattr(result, "loo"):
            assert copy.loo().elpd == used[1].elpd
    table = bsp.side_by_side({"a": results[0]})
    assert pickle.loads(pickle.dumps(table)).to_latex() == table.to_latex()


def test_nothing_leaks_into_a_users_model():
    data, W, _ = world(40)
    with pm.Model() as mine:
        model = bsp.Model("y ~ x", data, lag=W, priors={"x": pm.Gumbel.dist(0, 5)})
        system = bsp.System(TWO, two(60), priors={"y1: x1": "Laplace(0, 5)"})
        graphs = model.pymc, model.pymc_collapsed, system.pymc
        for own in (model, system):
            bsp.simulate(own, seed=1)
        model.sample_prior_predictive(5, seed=1)
        model.sample(50, method="collapsed", **QUIET)
    assert not mine.named_vars and not mine.coords
    assert all(graph.parent is None for graph in graphs)


def test_a_warning_points_at_the_users_line_and_names_its_fit():
    data, W, _ = world(40)
    data.iloc[0, -1] += 30
    models = {name: bsp.Model(f"y ~ {name}", data, lag=W) for name in ("x", "z")}
    fits = {name: model.sample(**QUIET) for name, model in models.items()}
    rivals = {"a": W, "b": bsp.Weights.knn(data, ("east", "north"), k=2)}
    with warnings.catch_warnings(record=True, action="always") as said:
        bsp.compare(fits)
        _ = bsp.select_weights("y ~ x", data, rivals, noise="normal", draws=100, **QUIET).table
    said = [notice for notice in said if issubclass(notice.category, bsp.BayespatialWarning)]
    assert {notice.filename for notice in said} == {__file__}
    poor = [str(notice.message) for notice in said if "Leave-one-out" in str(notice.message)]
    assert poor[0].startswith("With 'x'") and poor[-1].startswith("With ")
