"""The vectorised and threaded routines against the plain ones that they stand for."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from cases import world
from scipy.interpolate import BSpline
from scipy.signal import lfilter

import bayespatial as bsp
from bayespatial.base import compat, parallel
from bayespatial.base.summaries import summarize
from bayespatial.diagnostics.loo import _with_efficiency, psis_loo
from bayespatial.numerics.ess import ess_and_rhat
from bayespatial.numerics.relaxation import multiplied
from bayespatial.operators import multipliers
from bayespatial.terms.bases import PSpline, difference_eigenvectors


@pytest.mark.parametrize("draws", [30, 250, 1000])
def test_smoothed_leave_one_out_is_that_of_arviz(draws):
    rng = np.random.default_rng(draws)
    block = -((rng.normal(size=(4, draws, 60)) * np.geomspace(0.01, 3, 60) + 1) ** 2) / 2
    block[..., 7] = block[..., 7].round(1)  # ties
    found = psis_loo([block], np.arange(60))
    expected = compat.arviz_loo(*_with_efficiency(block))[0]
    elpd_i, p = (
        (expected.elpd_i, expected.p) if compat.NEW_ARVIZ else (expected.loo_i, expected.p_loo)
    )
    assert found.pareto_k.max() > 1
    np.testing.assert_allclose(found.elpd_i, elpd_i, atol=1e-8)
    np.testing.assert_allclose(found.pareto_k, expected.pareto_k, atol=1e-8)
    assert found.p == pytest.approx(p)


@pytest.mark.parametrize("count", [1, 2, 999])
def test_summaries_are_those_of_numpy(count):
    draws = np.random.default_rng(0).normal(size=(count, 400))
    draws[0, 5] = np.nan
    table = summarize(draws, None, 0.9)
    np.testing.assert_allclose(table[["lower", "upper"]].T, np.quantile(draws, [0.05, 0.95], 0))
    np.testing.assert_allclose(table["estimate"], draws.mean(axis=0))


@pytest.mark.parametrize("width", [1, 2, 16])
@pytest.mark.parametrize("is_signed", [False, True])
def test_sweeps_solve_what_dense_algebra_does(width, is_signed):
    rng = np.random.default_rng(width)
    links = (rng.random((80, 80)) < 0.06) * (rng.random((80, 80)) - 0.5 * is_signed)
    links /= np.abs(np.linalg.eigvals(links)).max()
    rho, right = np.linspace(-0.9, 0.9, width), rng.normal(size=(80, width))
    expected = [np.linalg.solve(np.eye(80) - r * links, b) for r, b in zip(rho, right.T)]
    np.testing.assert_allclose(multiplied(sp.csr_array(links), rho, right).T, expected, atol=1e-6)


@pytest.mark.parametrize("k", [4, 11])
def test_the_splines_are_those_of_scipy(k):
    x = np.r_[0.0, np.random.default_rng(0).random(50), 1.0]
    rotation, position = difference_eigenvectors(k)[1] * np.sqrt(k), (x + 0.001) / 1.002
    spline = BSpline(np.arange(-3, k + 1) / (k - 3), rotation, 3)
    np.testing.assert_allclose(PSpline(x, k).values(x), spline(position), atol=1e-12)
    np.testing.assert_allclose(PSpline(x, k).slopes(x), spline(position, 1) / 1.002, atol=1e-11)


@pytest.mark.long
@pytest.mark.parametrize("noise", ["normal", "student"])
def test_threads_change_no_result(noise, monkeypatch):
    data, W, _ = world(700)

    def tables(cores):
        monkeypatch.setattr(parallel, "_cores", lambda: cores)
        model = bsp.Model("y ~ x + s(z) + te(east, north, k=4)", data, lag=W, noise=noise)
        fit = model.sample(100, seed=1, method="collapsed")
        tables = [
            fit.parameter_draws(),
            fit.predict(kind="reduced"),
            fit.unit_impacts("z", "indirect"),
        ]
        return [*tables, pd.DataFrame(np.asarray(fit.loo().elpd_i))]

    with pytest.warns(bsp.ConvergenceWarning):
        for alone, shared in zip(tables(1), tables(3)):
            pd.testing.assert_frame_equal(alone, shared, check_exact=True)


@pytest.mark.parametrize("shape", [(4, 1000), (2, 51), (1, 301), (3, 4), (1, 6), (40, 9)])
def test_effective_sizes_and_r_hats_are_those_of_arviz(shape):
    az, rng = compat.arviz(), np.random.default_rng(shape)
    shocks = rng.normal(size=(*shape, 1))
    columns = [lfilter([1], [1, -memory], shocks, axis=1) for memory in (-0.9, 0, 0.6, 0.999)]
    columns += [columns[2].round(), shocks + np.arange(shape[0])[:, None, None], 0 * shocks]
    chains = np.concatenate([*columns, np.where(shocks == shocks.max(), np.nan, shocks)], axis=-1)
    ess, r_hat = ess_and_rhat(chains)
    with warnings.catch_warnings(action="ignore"):
        for j, draws in enumerate(np.moveaxis(chains, -1, 0)):
            halves = draws if len(draws) > 1 else draws[0, : draws.size // 2 * 2].reshape(2, -1)
            expected = float(az.ess(draws, method="bulk")), float(az.rhat(halves))
            np.testing.assert_allclose([ess[j], r_hat[j]], expected, rtol=1e-8, err_msg=str(j))


def test_unit_impacts_by_sweeps_are_those_by_factorisation(monkeypatch):
    data, W, _ = world(600)
    fit = bsp.Model("y ~ x + s(z, k=5)", data, lag=W).estimate("reml")
    factorised = fit.unit_impacts("z")
    monkeypatch.setattr(multipliers, "_SWEPT_UNITS", 0)
    pd.testing.assert_frame_equal(fit.unit_impacts("z"), factorised, atol=1e-7)
