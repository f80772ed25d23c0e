"""The map of a system's draws for dependence within clusters."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp

import bayespatial as bsp

pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.ConvergenceWarning")
UNITS, PERIODS = 60, 8
EQUATIONS = {"a": "y1 ~ y2 + x1", "b": "y2 ~ y1 + x2"}


def panel():
    """Regressors and errors that are mostly their unit's."""
    rng, n = np.random.default_rng(0), UNITS * PERIODS
    unit, period = np.divmod(np.arange(n), PERIODS)
    x, errors = np.hsplit(rng.normal(size=(UNITS, 4))[unit] + 0.5 * rng.normal(size=(n, 4)), 2)
    y = (2 * x + errors) @ np.linalg.inv([[1, -0.4], [0.3, 1]]).T
    data = pd.DataFrame(np.c_[y, x], columns=["y1", "y2", "x1", "x2"])
    return data.assign(unit=unit, period=period)


def test_the_sds_are_those_of_clustered_2sls():
    system = bsp.System(EQUATIONS, panel(), id="unit", time="period", noise="normal")
    fit, rows = system.sample(600, chains=1, seed=1), ["a: y2", "a: x1", "b: y1", "b: x2"]
    clustered = system.estimate("2sls").summary().loc[rows, "sd"]
    working = fit.idata.posterior["beta_working"].sel(coefficient=rows).std(["chain", "draw"])
    assert fit.summary().loc[rows, "sd"].to_numpy() == pytest.approx(clustered, rel=0.15)
    assert (working.to_numpy() < 0.6 * clustered).all()
    assert "clustered by unit" in str(fit)


def test_the_graph_reports_the_same_mapped_draws():
    import pytensor

    ring = sp.csr_array(np.roll(np.eye(UNITS), 1, 1) + np.roll(np.eye(UNITS), -1, 1))
    options = {"id": "unit", "time": "period", "lag": bsp.Weights(ring, normalize="row")}
    fit = bsp.System(EQUATIONS, panel(), **options).sample(4, chains=1, tune=4, seed=1)
    graph, draw = (
        bsp.System(EQUATIONS, panel(), **options).pymc,
        fit.idata.posterior.isel(chain=0, draw=0),
    )
    given, names = (
        [graph[name] for name in ("link", "phi", "level")],
        ["beta", "rho", "rho_working"],
    )
    found = pytensor.function(given, [graph[name] for name in names], mode="FAST_COMPILE")
    for name, value in zip(names, found(*(draw[v.name].to_numpy() for v in given))):
        assert value == pytest.approx(draw[name].to_numpy())
    assert (draw["rho"] != draw["rho_working"]).all()


def test_robust_false_has_no_map():
    system = bsp.System(EQUATIONS, panel(), id="unit", time="period", robust=False)
    assert "beta_working" not in system.sample(4, chains=1, tune=4, seed=1).idata.posterior
