"""A saved fit opens whole, runs no code, and is refused when it is damaged."""

import json
import pickle
import subprocess
import sys
import warnings
from unittest import mock

import arviz as az
import h5py
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import ROOT, world
from panels import IDS, QUICK, panel

import bayespatial as bsp
from bayespatial.base import compat
from bayespatial.base.summaries import summarize, summarize_mixture
from bayespatial.system.results.fit import SystemFit

pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")
STORED = ROOT / "tests" / "data" / "saved"


def results(fit, new, weights):
    out = {"summary": fit.summary(), "impacts": fit.impacts(), "curve": fit.curve("x", "total")}
    out["fitted"] = fit.predict(seed=1, draws=40)
    out["new"] = fit.predict(new, weights=weights, seed=1, draws=40)
    if isinstance(fit, bsp.Posterior):
        out["loo"] = pd.DataFrame({"elpd": fit.loo().elpd_i, "evidence": fit.log_evidence})
    return out


@pytest.fixture(scope="module")
def setting():
    data, _, matrix = world(70)
    data.index = [f"0{i} é" for i in data.index]
    data["g"] = pd.Categorical(data["g"], ["c", "a", "b"])
    everywhere = bsp.Weights(matrix, ids=data.index, normalize="row")
    old, new = data.iloc[5:], data.iloc[:5]
    return old, everywhere.subset(old.index), new, everywhere


@pytest.fixture(scope="module")
def posterior(setting):
    return bsp.Model("y ~ g + s(x, k=5) + W(z)", setting[0], lag=setting[1]).sample(100, seed=1)


@pytest.mark.long
@pytest.mark.versions
def test_a_fresh_process_gives_the_same_results(setting, posterior, tmp_path):
    data, W, new, everywhere = setting
    priors = {"sigma": pm.Weibull.dist(1, 2)}
    heavy = bsp.Model("y ~ poly(x, 2)", data, error=W, noise="student ~ z", priors=priors)
    linear = bsp.Model("y ~ scale(x) + g", data, lag=W)
    fits = [
        posterior,
        heavy.sample(100, seed=1, method="collapsed"),
        posterior.model.estimate("reml"),
    ]
    fits += [linear.estimate(method) for method in ("ml", "2sls")]
    for k, fit in enumerate(fits):
        fit.save(tmp_path / f"{k}.nc")
    (tmp_path / "in").write_bytes(pickle.dumps((new, everywhere)))
    program = f"""
import pickle, sys, warnings
sys.path.insert(0, {str(ROOT / "tests")!r})
import bayespatial as bsp
from test_saving import results
warnings.simplefilter("ignore")
new, weights = pickle.load(open("in", "rb"))
found = [results(bsp.load(f"{{k}}.nc"), new, weights) for k in range({len(fits)})]
pickle.dump(found, open("out", "wb"))
"""
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True)
    for fit, found in zip(fits, pickle.loads((tmp_path / "out").read_bytes())):
        for name, expected in results(fit, new, everywhere).items():
            pd.testing.assert_frame_equal(found[name], expected, rtol=1e-9)


def test_arviz_opens_the_file_as_it_is(posterior, tmp_path):
    posterior.save(tmp_path / "fit.nc")
    idata = az.from_netcdf(tmp_path / "fit.nc")
    np.testing.assert_array_equal(idata.posterior["rho"], posterior.idata.posterior["rho"])
    assert "beta[W(z)]" in az.summary(idata, ["beta"]).index
    assert idata["bayespatial"].attrs["format_version"] == 4


def by_moments(fit):
    """The impacts, as the releases that wrote formats 1 and 2 summarised their draws."""

    def of_draws(draws, index, prob, estimate=None, moments=True):
        if estimate is None and not moments and isinstance(fit, SystemFit):
            estimate = np.median(draws, axis=0)
        return summarize(draws, index, prob, estimate)

    with (
        mock.patch("bayespatial.results.curves.summarize", of_draws),
        mock.patch("bayespatial.system.results.base.summarize", of_draws),
        mock.patch(
            "bayespatial.selection.average.summarize_mixture",
            lambda *given, **_: summarize_mixture(*given[:4]),
        ),
    ):
        return fit.impacts()


@pytest.mark.parametrize("path", sorted(STORED.glob("*.nc")), ids=lambda path: path.stem)
def test_files_of_every_format_version_open(path):
    """Each was written under PyMC 5, and the CSV beside it holds what it gave then."""
    fit = bsp.load(path)
    expected = pd.read_csv(path.with_suffix(".csv"))
    is_early = path.name.startswith(("v1_", "v2_"))
    impacts = by_moments(fit) if is_early else fit.impacts()
    found = pd.concat([fit.summary()[["estimate", "sd"]], impacts[["estimate", "sd"]]])
    np.testing.assert_allclose(found, expected[["estimate", "sd"]], rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("path", sorted(STORED.glob("*system*.json")), ids=lambda path: path.stem)
def test_an_old_system_has_its_priors_and_gives_what_it_gave(path):
    """The JSON beside each file is from the release that wrote its format."""
    fit, expected = bsp.load(path.with_suffix(".nc")), json.loads(path.read_text())
    assert {name: repr(p) for name, p in fit.system.priors.items()} == expected.pop("priors")
    first = fit.spec.equations[0]
    found = {
        "ess_bulk": fit.diagnostics["ess_bulk"],
        "curve": fit.curve(f"{first.name}: {first.endogenous[0].label}", "z", at=[0.3, 0.6]),
        "predicted": fit.predict().iloc[:2].drop(columns="sd"),  # which format 3 redefined
        "loo": fit.loo().elpd_i[:8],
    }
    for name, values in expected.items():
        np.testing.assert_allclose(np.ravel(found[name]), values, rtol=1e-6, err_msg=name)


@pytest.mark.parametrize("name", ["v1_system_posterior", "v3_system_posterior_joint"])
def test_an_old_system_can_be_saved_again(name, tmp_path):
    fit = bsp.load(STORED / f"{name}.nc")
    fit.save(tmp_path / "fit.nc")
    again = bsp.load(tmp_path / "fit.nc")
    assert repr(again) == repr(fit) and repr(again.system.priors) == repr(fit.system.priors)
    assert again.loo().elpd == fit.loo().elpd
    assert again.add_log_likelihood().log_likelihood["y"].shape == (2, 10, 60)


def test_a_limited_fit_says_which_of_its_intervals_are_wrong():
    with pytest.warns(bsp.BayespatialWarning, match="left the equations apart"):
        assert bsp.load(STORED / "v3_system_posterior.nc").system.likelihood == "joint"


@pytest.mark.parametrize("is_panel", [False, True])
def test_a_saved_system_keeps_its_weights_and_its_priors(is_panel, tmp_path, monkeypatch):
    data, W, _ = panel(16, 5) if is_panel else world(50)
    data["w"], data["e"] = np.random.default_rng(0).normal(size=(2, len(data)))
    data["v"] = data["w"] + data["e"]
    equations = {"y": "y ~ v + x + W(x)", "v": "v ~ y + w"}
    system = bsp.System(equations, data, lag=W, noise="normal", **IDS if is_panel else {})
    for fit in (system.estimate("2sls"), system.sample(10, chains=2, tune=12, seed=1)):
        fit.save(tmp_path / "fit.nc")
        loaded = bsp.load(tmp_path / "fit.nc")
        assert repr(loaded) == repr(fit)
        pd.testing.assert_frame_equal(loaded.impacts(), fit.impacts())
    monkeypatch.setattr("bayespatial.system.joint.likelihood.LINK_SD", 1.0)
    assert repr(bsp.load(tmp_path / "fit.nc").system.priors) == repr(system.priors)


def test_a_fit_of_the_first_format_opens_with_the_textbook_priors():
    assert "multiplier" not in repr(bsp.load(STORED / "v1_posterior.nc").model)
    assert "multiplier" in repr(bsp.load(STORED / "v2_posterior.nc").model)


@pytest.mark.parametrize("name", ["v1_posterior", "v2_posterior_absorbed"])
def test_an_early_fit_keeps_the_textbooks_intervals_and_so_does_its_model(name):
    fit = bsp.load(STORED / f"{name}.nc")
    again = fit.model.sample(**QUICK)
    assert fit._intervals == again._intervals == "the textbook's"
    assert "rho_working" not in again.idata.posterior


@pytest.mark.parametrize("cluster", [None, "unit", "year", "state", ["state", "year"]])
@pytest.mark.parametrize("formula", ["y ~ x + fe(unit)", "y ~ L(y) + x"])
def test_a_saved_fit_keeps_its_clusters(cluster, formula, tmp_path):
    data, W, _ = panel(16, 7)
    data["state"] = "s" + (data["unit"] % 5).astype(str)
    data.loc[3, "x"] = np.nan
    model = bsp.Model(formula, data, lag=W, cluster=cluster, missing="drop", **IDS)
    fit = model.sample(method="collapsed", **QUICK)
    fit.save(tmp_path / "fit.nc")
    loaded = bsp.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    assert f"clustered by {np.ravel(cluster or 'unit')[0]}" in repr(loaded)
    pd.testing.assert_frame_equal(loaded.residuals(), fit.residuals())
    again = loaded.model.sample(method="collapsed", **QUICK)
    for other in (loaded, again):
        pd.testing.assert_frame_equal(other.impacts(), fit.impacts())


def test_a_saved_cross_section_may_be_clustered_by_its_id(tmp_path):
    data, W, _ = world(40)
    fit = bsp.Model("y ~ x", data.reset_index(), lag=W, id="id", cluster="id").sample(**QUICK)
    fit.save(tmp_path / "fit.nc")
    assert bsp.load(tmp_path / "fit.nc")._intervals == "clustered by id (40 clusters)"


def test_only_a_decay_from_the_sampler_that_missed_modes_is_flagged():
    with pytest.warns(bsp.ConvergenceWarning, match="could miss a mode"):
        bsp.load(STORED / "v1_posterior_decay.nc")
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*could miss a mode")
        bsp.load(STORED / "v1_posterior_mixture.nc")
        bsp.load(STORED / "v1_posterior.nc")


def test_there_is_a_stored_file_of_every_kind():
    from bayespatial.loading import RESULTS
    from bayespatial.results.storage import FORMAT_VERSION

    assert {f"v{FORMAT_VERSION}_{kind}" for kind in RESULTS} <= {
        p.stem for p in STORED.glob("*.nc")
    }


@pytest.mark.parametrize("share", [0, 0.01, 0.5, 0.99])
def test_a_truncated_file_is_refused(posterior, tmp_path, share):
    posterior.save(path := tmp_path / "fit.nc")
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    with pytest.raises(bsp.BayespatialError, match="truncated"):
        bsp.load(path)


def test_newer_edited_and_foreign_files_are_refused(posterior, tmp_path):
    posterior.save(path := tmp_path / "fit.nc")
    with h5py.File(path, "r+") as file:
        file["posterior/rho"][0, 0] += 0.1
    with pytest.raises(bsp.BayespatialError, match="damaged or edited"):
        bsp.load(path)
    with h5py.File(path, "r+") as file:
        file["bayespatial"].attrs["format_version"] = 99
    with pytest.raises(bsp.BayespatialError, match="version 99.*Upgrade"):
        bsp.load(path)
    posterior.idata.to_netcdf(tmp_path / "plain.nc", engine="h5netcdf")
    with pytest.raises(bsp.BayespatialError, match="not written by fit.save"):
        bsp.load(tmp_path / "plain.nc")


@pytest.mark.parametrize("dim", ["coefficient", "basis", "smoothing", "equation"])
def test_a_system_whose_parameters_stand_in_another_order_is_refused(dim, tmp_path):
    fit = bsp.load(STORED / "v1_system_posterior.nc")
    posterior = compat.groups(fit.idata)["posterior"]
    compat.set_group(fit.idata, "posterior", posterior.isel({dim: slice(None, None, -1)}))
    fit.save(path := tmp_path / "fit.nc")
    with pytest.raises(bsp.BayespatialError, match="where its formulas now give"):
        bsp.load(path)


def test_a_system_estimate_under_other_labels_is_refused(tmp_path):
    fit = bsp.load(STORED / "v1_system_estimate.nc")
    fit._labels.reverse()
    fit.save(path := tmp_path / "fit.nc")
    with pytest.raises(bsp.BayespatialError, match="where its formulas now give"):
        bsp.load(path)


@pytest.mark.parametrize("call", ["open('ran', 'w')", "x.to_csv('ran')", "np.save('ran', x)"])
def test_a_formula_in_a_file_calls_only_known_functions(setting, tmp_path, monkeypatch, call):
    monkeypatch.chdir(tmp_path)
    fit = bsp.Model("y ~ x", setting[0]).estimate("ml")
    fit.spec.options["formula"] = f"y ~ x + I({call})"
    fit.save("fit.nc")
    with pytest.raises(bsp.BayespatialError, match="known functions"):
        bsp.load("fit.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]


def test_an_interrupted_save_leaves_the_old_file_and_no_other(posterior, tmp_path, monkeypatch):
    def interrupted(path, content):
        path.write_text("half")
        raise KeyboardInterrupt

    (path := tmp_path / "fit.nc").write_bytes(b"old")
    monkeypatch.setattr("pathlib.Path.write_bytes", interrupted)
    with pytest.raises(KeyboardInterrupt):
        posterior.save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_bytes() == b"old"
