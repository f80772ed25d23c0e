"""What is done with a system's fits: groups, plots, prediction, saving and simulation."""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from cases import ROOT
from scipy import stats
from systems import THREE, TWO, quietly, short, three, two, within

import bayespatial as bsp
from bayespatial.system.results import taxonomy

SAVED = ROOT / "tests" / "data" / "systems"


@pytest.fixture(scope="module")
def data():
    """y1 raises y2 everywhere. y2 lowers y1 where z is low, and raises it where z is high."""
    return two(200, lambda z: (z - 0.5, 0 * z + 0.4), noise=0.2).assign(
        side=lambda d: np.select([d["z"] < 0.3, d["z"] > 0.7], ["low", "high"], "middle")
    )


@pytest.fixture(scope="module")
def fits(data):
    system = bsp.System(TWO, data, varying="s(z, k=5)", priors={"y1: x1": "Normal(1, 2)"})
    with quietly():
        return {
            "posterior": short(system, 40),
            "local": system.estimate("local_gmm_gls", bandwidths={"z": 0.5}, bootstrap=99, seed=1),
            "3sls": system.estimate("3sls", constant=True),
        }


@pytest.mark.parametrize("name", ["posterior", "local"])
def test_each_group_gets_its_kind(fits, name):
    table = fits[name].taxonomy("side", rule="paper", pair=["y2", "y1"])
    assert table.loc["high", "kind"] == "symbiosis"
    assert table.loc["low", "kind"] == "y1-antagonistic symbiosis"
    assert fits[name].taxonomy_counts("side").loc["y1-antagonistic symbiosis"].tolist() == [1, 1]


def test_the_papers_rule_allows_two_cells_or_none():
    signs = {"+": (1, 2), "-": (-2, -1), "0": (-1, 1)}
    effects = [
        np.array([signs[s] for s in text]).T for text in ("++" + "+-0" + "0", "+0" + "+++" + "-")
    ]
    members = taxonomy.by_majority(effects, np.array([0, 0, 1, 1, 1, 2]))
    names = np.array(taxonomy.kind_names("fdi", "growth"))
    assert [list(names[row]) for row in members] == [
        ["symbiosis", "fdi-commensalism"],
        [],
        ["fdi-amensalism"],
    ]


def test_probabilities_count_draws_and_print_their_rope(fits, data):
    fit = fits["posterior"]
    table = fit.taxonomy("side", rope=0.35)
    high = fit._row_draws("y1: y2")[:, data["side"] == "high"].mean(axis=1)
    back = fit._row_draws("y2: y1")[:, data["side"] == "high"].mean(axis=1)
    assert 0 < table.loc["high", "symbiosis"] == np.mean((high > 0.35) & (back > 0.35)) < 1
    np.testing.assert_allclose(table.iloc[:, 1:].sum(axis=1), 1)
    assert "±0.35" in table.to_string()
    assert (fit.taxonomy("side", rope=5)["non-symbiosis"] == 1).all()
    with pytest.raises(bsp.BayespatialError, match="rope"):
        fit.taxonomy("side", rope=-1)
    with pytest.raises(bsp.BayespatialError, match="pair="):
        bsp.System(THREE, three(60)).estimate("2sls").taxonomy()


@pytest.mark.parametrize("name", ["posterior", "local"])
def test_groups_are_contrasted_and_their_densities_tested(fits, data, name):
    means = data.groupby("high")["true1"].mean()
    table = fits[name].contrast("y1: y2", "high")
    assert within(table, dict(zip(table.index, [*means, means[True] - means[False]])))
    assert table["lower"].iloc[-1] > 0
    assert fits[name].density_test("y1: y2", "high", seed=1)["p_value"] == 0.001
    with pytest.raises(bsp.BayespatialError, match="two groups"):
        fits[name].density_test("y1: y2", "side")


def test_plots_show_the_tables_numbers(fits, data):
    fit = fits["local"]
    table = fit.coefficients("y1: y2")
    ax = fit.plot_coefficients("y1: y2")
    np.testing.assert_allclose(
        np.sort(np.r_[ax.lines[0].get_ydata(), ax.lines[2].get_ydata()]), np.sort(table["upper"])
    )
    for line in fit.plot_density("y1: y2", "high").lines:
        assert np.trapezoid(line.get_ydata(), line.get_xdata()) == pytest.approx(1, abs=0.01)
    medians = table["estimate"].groupby(data["high"]).median()
    drawn = np.concatenate([line.get_ydata() for line in fit.plot_box("y1: y2", "high").lines])
    assert all(np.isclose(drawn, median).any() for median in medians)
    assert len(fit.plot_box("y1: y2", "high", quartiles=True).patches) == 8
    plt.close("all")


def test_predictions_solve_the_system_and_impacts_are_their_slopes(data):
    fit = bsp.System(TWO | {"y1": "y1 ~ y2 + x1 + high"}, data).estimate("2sls")
    new = data[["x1", "x2", "high"]].iloc[:4]
    b, reduced = fit.summary()["estimate"], fit.predict(new)["estimate"]
    np.testing.assert_allclose(
        reduced["y2"], b["y2: Intercept"] + b["y2: y1"] * reduced["y1"] + b["y2: x2"] * new["x2"]
    )
    impacts = fit.impacts()["estimate"]
    moved = fit.predict(new.assign(x1=new["x1"] + 1))["estimate"] - reduced
    np.testing.assert_allclose(moved["y2"], impacts["y2: x1", "total"])
    on, off = (fit.predict(new.assign(high=value))["estimate"] for value in (True, False))
    (label,) = {name for name, _ in impacts.index if name.startswith("y2: high")}
    np.testing.assert_allclose((on - off)["y2"], impacts[label, "total"])


def test_fits_stand_side_by_side(fits):
    table = bsp.side_by_side(fits, rows=["y1: y2", "y2: y1"])
    for name, fit in fits.items():
        assert table.loc["y2: y1", (name, "sd")] == fit.summary().loc["y2: y1", "sd"]
    whole = bsp.side_by_side(fits)
    assert not whole.index.str.contains("first-stage|Cragg").any()
    strength = [fit.summary().loc["y1: first-stage F[y2]", "estimate"] for fit in fits.values()]
    printed = list(map(float, whole.attrs["footer"]["First-stage F, y1: y2"]))
    assert printed == pytest.approx(strength, rel=0.005)
    lines = whole.to_markdown(stars=True).splitlines()
    assert {"*" in line for line in lines if line.startswith("| y1: sigma")} == {False}
    with pytest.raises(bsp.BayespatialError, match="take no horizon="):
        bsp.side_by_side(fits, "impacts", horizon="long")
    assert "local\\_gmm\\_gls" in table.to_latex()
    assert bsp.side_by_side(fits, "impacts").notna().loc[("y2: x1", "total")].all()


def test_saved_fits_give_the_same_tables(fits, tmp_path):
    for fit in fits.values():
        fit.save(tmp_path / "fit.nc")
        loaded = bsp.load(tmp_path / "fit.nc")
        assert repr(loaded) == repr(fit)
        for method, *arguments in (["impacts"], ["coefficients", "y1: y2"], ["taxonomy", "side"]):
            pd.testing.assert_frame_equal(*(getattr(f, method)(*arguments) for f in (fit, loaded)))


@pytest.mark.long
@pytest.mark.parametrize("name", ["local", "posterior"])
def test_a_fresh_process_loads_a_fit_and_an_estimate_needs_no_pymc(fits, name, tmp_path):
    fits[name].save(tmp_path / "fit.nc")
    code = "import sys, bayespatial as b; print(b.load(sys.argv[1])); print('pymc' in sys.modules)"
    run = subprocess.run(
        [sys.executable, "-c", code, tmp_path / "fit.nc"],
        capture_output=True,
        text=True,
        check=True,
    )
    assert run.stdout.startswith(repr(fits[name]))
    assert name == "posterior" or run.stdout.endswith("False\n")


@pytest.mark.parametrize("version", [5, 6])
def test_posteriors_saved_under_either_pymc_open(version):
    fit = bsp.load(SAVED / f"pymc{version}.nc")
    written = pd.read_csv(SAVED / f"pymc{version}.csv", index_col=0)
    np.testing.assert_allclose(fit.coefficients("y1: y2"), written, rtol=1e-8)


def test_simulated_data_follow_the_given_values():
    given = {"y1: y2": -1.5, "y2: y1": 1.2, "y1: x1": 1.0, "y2: x2": 2.0, "y1: Intercept": 3.0}
    given |= {"y2: Intercept": 0.0, "y1: sigma": 0.5, "y2: sigma": 2.0, "corr[y1, y2]": -0.4}
    system = bsp.System(TWO, two(2000))
    simulation = bsp.simulate(system, given | {"y1: nu": 5}, seed=1)
    np.testing.assert_allclose(simulation.truth[list(given)], list(given.values()), atol=1e-12)
    d = simulation.data
    first = (d["y1"] - 3 + 1.5 * d["y2"] - d["x1"]) / 0.5
    second = (d["y2"] - 1.2 * d["y1"] - 2 * d["x2"]) / 2
    for errors in (first, second, (second + 0.4 * first) / np.sqrt(1 - 0.4**2)):
        assert stats.kstest(errors, stats.t(5).cdf).pvalue > 0.001
    assert simulation.impacts()["y2: x1", "total"] == pytest.approx(1.2 / (1 + 1.5 * 1.2))
    assert repr(simulation.model.priors) == repr(system.priors)
    assert within(simulation.model.estimate("2sls").summary(), {"y1: y2": -1.5, "y2: y1": 1.2})


@pytest.mark.parametrize("equations", [TWO, {"y1": TWO["y1"]}])
def test_a_simulations_varying_coefficients_are_those_in_its_data(equations):
    options = {"varying": "s(z, k=5) + re(g) + re(t)", "ordered": "t", "noise": "normal"}
    system = bsp.System(equations, two(80), instruments={"y2": "x2"}, **options)
    given = {"y1: y2": 0.3, "y1: Intercept": 2.0, "y1: log_sigma: Intercept": -30}
    one, other = bsp.simulate(system, given, replications=2, seed=1)
    d, b = one.data, {t: one.coefficients(f"y1: {t}") for t in ("Intercept", "y2", "x1")}
    np.testing.assert_allclose(
        d["y1"], b["Intercept"] + b["y2"] * d["y2"] + b["x1"] * d["x1"], atol=1e-8
    )
    assert b["y2"].std() > 0 and [b["y2"].mean(), b["Intercept"].mean()] == pytest.approx([0.3, 2])
    assert not np.allclose(one.response, other.response)
    pd.testing.assert_frame_equal(bsp.simulate(system, given, seed=1).data, d)


def test_a_simulation_passes_through_space_and_fixed_effects():
    data = two(60).reset_index(drop=True)
    W = bsp.Weights.knn(data, coords=("w", "z"), k=3)
    equations = {name: f"{text} + fe(g)" for name, text in TWO.items()}
    system = bsp.System(equations, data, lag=W, noise="normal")
    given = {"y1: y2": 0.4, "y2: y1": 0.3, "y1: x1": 2.0, "y1: rho": 0.3, "y1: sigma": 1e-9}
    simulation = bsp.simulate(system, given, seed=1)
    d = simulation.data
    effects = (d["y1"] - 0.3 * W.sparse @ d["y1"] - 0.4 * d["y2"] - 2 * d["x1"]).groupby(d["g"])
    assert effects.std().max() < 1e-8 < 0.1 < effects.mean().std()
    operator = np.diag([0.7, 1 - simulation.truth["y2: rho"]]) - [[0, 0.4], [0.3, 0]]
    total = np.linalg.solve(operator, [2, 0])
    assert simulation.impacts()["y2: x1", "total"] == pytest.approx(total[1])
    assert simulation.model.spec.lag
    with pytest.raises(bsp.BayespatialError, match="explosive"):
        bsp.simulate(system, given | {"y1: rho": 0.9, "y2: rho": 0.9})


def test_three_correlations_can_be_given():
    system = bsp.System(THREE, three(40))
    given = {"corr[a, b]": 0.6, "corr[a, c]": -0.5, "corr[b, c]": 0.1}
    np.testing.assert_allclose(
        bsp.simulate(system, given, seed=1).truth[list(given)], list(given.values())
    )
    for wrong, message in (
        ({"corr[b, c]": 0.9}, "positive definite"),
        ({"a: y9": 1}, "Did you mean"),
        ({"a: sigma": -1}, "must be a number"),
    ):
        with pytest.raises(bsp.BayespatialError, match=message):
            bsp.simulate(system, given | wrong)
