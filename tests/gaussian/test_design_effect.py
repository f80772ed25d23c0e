"""Clustered intervals of the families."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import bayespatial as bsp
from bayespatial.gaussian.sparse_field import Untrusted
from bayespatial.samplers import choice
from benchmarks.outcomes.clustered import model_of

QUIET = {"seed": 0, "progressbar": False}


def widening(fit, name):
    posterior = fit.idata.posterior
    return np.array(posterior[name].std(("chain", "draw"))) / np.array(
        posterior[name + "_working"].std(("chain", "draw"))
    )


def pooled(units, periods=6):
    rng, unit = np.random.default_rng(1), np.repeat(np.arange(units), periods)
    x, error = (rng.normal(size=units)[unit] + 0.6 * rng.normal(size=len(unit)) for _ in range(2))
    rows = {"id": unit, "t": np.tile(np.arange(periods), units)}
    return pd.DataFrame(rows | {"x": x, "y": 1 * (0.5 * x + error > 0)})


def test_a_pooled_probit_has_the_usual_clustered_errors():
    data = pooled(400)
    fit = bsp.Model("y ~ x", data, family="probit", id="id", time="t").sample(**QUIET)
    X, sign = np.c_[np.ones(len(data)), data["x"]], 2 * data["y"].to_numpy() - 1
    index = X @ fit.summary().loc[["Intercept", "x"], "estimate"].to_numpy()
    score = sign * norm.pdf(index) / norm.cdf(sign * index)
    bread = np.linalg.inv((X.T * score * (score + index)) @ X)
    sums = (X * score[:, None]).reshape(400, 6, 2).sum(axis=1)
    wanted = np.sqrt((bread @ sums.T @ sums @ bread)[1, 1] / bread[1, 1])
    assert wanted > 1.5
    # The simulation's error is 1%, the draws' 1%, and the allowance for few clusters adds 2%.
    assert widening(fit, "beta")[0] == pytest.approx(wanted, rel=0.06)
    assert "clustered by id (400 clusters)" in str(fit)


def test_neighbours_across_a_border_do_not_widen_a_right_model():
    fit = model_of("regions-probit-clean", np.random.default_rng(0)).sample(250, **QUIET)
    found = np.r_[widening(fit, "rho"), widening(fit, "beta")]
    # A variance from 30 clusters has an error of 26%, and so an sd one of 13%.
    assert (found > 0.97).all() and (found < 1.05 + 3 * 0.13).all()


def test_an_effect_of_each_cluster_leaves_little_to_widen():
    data = pooled(150)
    model = bsp.Model("y ~ x + re(id)", data, family="probit", id="id", time="t")
    assert 0.97 < widening(model.sample(250, **QUIET), "beta")[0] < 1.25


def test_a_cross_section_has_the_textbooks():
    data = pooled(30)
    fit = bsp.Model("y ~ x", data, family="probit").sample(100, **QUIET)
    assert "the textbook's" in str(fit) and "beta_working" not in fit.idata.posterior
    with pytest.raises(bsp.BayespatialError, match="needs a panel or cluster="):
        bsp.Model("y ~ x", data, family="probit", robust=True)


def test_the_exact_sampler_and_the_graph_have_the_same_map(monkeypatch):
    model = bsp.Model("y ~ x", pooled(60), family="probit", cluster="id")
    wanted = widening(model.sample(**QUIET), "beta")

    def untrusted(*_):
        raise Untrusted("it was told to")

    monkeypatch.setattr(choice, "propagated", untrusted)
    assert widening(model.sample(400, **QUIET), "beta") == pytest.approx(wanted, rel=0.05)
    assert {"beta", "beta_working"} <= set(model.pymc.named_vars)
    monkeypatch.setattr(choice, "draw_map", untrusted)
    with pytest.warns(UserWarning, match="intervals are the textbook's"):
        assert "the textbook's" in str(model.sample(400, **QUIET))


@pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")
@pytest.mark.parametrize("lag", ["", " + L(I(y > 0))"])
def test_the_map_leaves_the_spread_of_random_effects_and_so_the_impacts(lag):
    rng, units, periods = np.random.default_rng(0), 60, 6
    data = pd.DataFrame(list(np.ndindex(units, periods)), columns=["id", "year"])
    data["x"], effects = rng.normal(size=len(data)), rng.normal(size=units)[data["id"]]
    data["y"] = 1 * (0.7 * data["x"] + effects + rng.normal(size=len(data)) > 0)
    options = {"family": "probit", "id": "id", "time": "year"}
    models = (bsp.Model(f"y ~ x + re(id){lag}", data, robust=r, **options) for r in (True, False))
    robust, plain = (model.sample(250, seed=1).impacts("x").iloc[0] for model in models)
    assert abs(robust["estimate"] - plain["estimate"]) < 0.2 * plain["sd"]
