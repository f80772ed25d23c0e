"""A Mixture of weights: its log-determinant, its posterior against quadrature, and recovery."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from rivals import FORMULA, dense, outcome, rivals, shuffled
from scipy import stats
from scipy.special import logsumexp

import bayespatial as bsp
from bayespatial.operators.multipliers import multiply, nodes

QUIET = {"seed": 1, "progressbar": False}


def mixed(candidates, shares):
    matrix = sum(share * dense(w) for share, w in zip(shares, candidates.values()))
    return matrix / np.abs(np.linalg.eigvals(matrix)).max()


@pytest.mark.parametrize("n, k", [(30, 4), (200, 3), (200, 25)])
@pytest.mark.parametrize("rows", ["sum to 1", "scaled", "symmetric", "islands"])
def test_the_log_determinant_is_that_of_the_combination(n, k, rows):
    data, candidates = rivals(n, k=k)
    change = {
        "sum to 1": lambda m: m,
        "scaled": lambda m: sp.diags_array(data["x1"].to_numpy()) @ m,
        "symmetric": lambda m: m + m.T,
        "islands": lambda m: sp.diags_array(1.0 * (np.arange(n) > 4)) @ m,
    }[rows]
    candidates = {n: bsp.Weights(change(w.sparse), ids=w.ids) for n, w in candidates.items()}
    lag = bsp.Mixture({n: shuffled(w) for n, w in candidates.items()})._bind(data)
    shares, rho = np.array([[0.2, 0.3, 0.5], [0.9, 0.05, 0.05]]), np.array([0.9, -0.6])
    for own, r, direction, logdet in zip(shares, rho, *lag.evaluate({"share": shares}, rho)):
        matrix = mixed(candidates, own)
        np.testing.assert_allclose(lag.matrices.dense(direction), matrix, atol=1e-8)
        assert logdet == pytest.approx(np.linalg.slogdet(np.eye(n) - r * matrix)[1], abs=1e-5)


@pytest.fixture(scope="module")
def small():
    """Candidates whose rows do not sum to 1, so that the radius moves with the shares."""
    data, candidates = rivals(30)
    candidates = {"A": candidates["A"].scale_rows(1 + data["x1"] / 4), "B": candidates["B"]}
    data = outcome(data, 0.5 * mixed(candidates, [0.3, 0.7]))
    model = bsp.Model(FORMULA, data, lag=bsp.Mixture(candidates), adjust=False)
    return data, candidates, model.sample(**QUIET)


def test_the_posterior_matches_quadrature(small):
    data, candidates, fit = small
    y, x = data["y"].to_numpy(), data[["x1", "x2"]].to_numpy()
    x = (x - x.mean(axis=0)) / x.std(axis=0)
    values, vectors = np.linalg.eigh(y.var() * (10**2 + 5**2 * x @ x.T))
    shares, rho, sigma = (
        np.arange(0.01, 1, 0.02),
        np.arange(-0.99, 1, 0.02),
        np.arange(0.2, 3, 0.02),
    )
    variances, density = values + sigma[:, None] ** 2, []
    for share in shares:
        w = mixed(candidates, [share, 1 - share])
        errors = (y - y.mean() - rho[:, None] * (w @ y - y.mean() * w.sum() / 30)) @ vectors
        own = -(errors**2 @ (1 / variances).T + np.log(2 * np.pi * variances).sum(axis=1)) / 2
        own += np.linalg.slogdet(np.eye(30) - rho[:, None, None] * w)[1][:, None]
        density.append(logsumexp(own + stats.halfnorm.logpdf(sigma, scale=y.std()), axis=1))
    evidence, table = logsumexp(density), fit.summary()
    assert abs(fit.log_evidence - evidence - np.log(0.02**3 / 2)) < 4 * fit.log_evidence_se
    mass = np.exp(density - evidence)
    for name, mean in {"share[A]": mass.sum(1) @ shares, "rho": mass.sum(0) @ rho}.items():
        row = table.loc[name]
        assert abs(row["estimate"] - mean) < 4 * row["sd"] / np.sqrt(row["ess_bulk"])


def test_impacts_use_each_draws_own_matrix(small):
    _, candidates, fit = small
    draws = fit.idata.posterior.isel(draw=[0, -1])
    shares, weights = (np.reshape(draws[name].values, (-1, 2)) for name in ("share", "direction"))
    np.testing.assert_allclose(weights / weights.sum(axis=1, keepdims=True), shares)
    links = np.tensordot(weights, [dense(w) for w in candidates.values()], 1)
    matrices = [
        b * np.linalg.inv(np.eye(30) - rho * own)
        for rho, b, own in zip(
            np.ravel(draws["rho"]), np.ravel(draws["beta"].sel(term="x1")), links
        )
    ]
    averages = [[matrix.trace() / 30, matrix.sum() / 30] for matrix in matrices]
    found = fit.impacts("x1", draws=8)["estimate"]["x1"]
    np.testing.assert_allclose(found[["direct", "total"]], np.median(averages, axis=0))
    pairs = fit.pairwise_impacts("x1", draws=8)["estimate"].unstack()
    np.testing.assert_allclose(pairs, np.median(matrices, axis=0))


def test_a_mixture_survives_saving(small, tmp_path):
    fit = small[2]
    fit.save(tmp_path / "mixture.nc")
    loaded = bsp.load(tmp_path / "mixture.nc")
    pd.testing.assert_frame_equal(loaded.summary(), fit.summary())
    pd.testing.assert_frame_equal(loaded.impacts(draws=40), fit.impacts(draws=40))


def test_shares_are_recovered_beside_a_smooth():
    data, candidates = rivals(140, k=3)
    shares, curve = [0.6, 0.3, 0.1], 2 * np.sin(2 * data["x1"])
    data = outcome(data, 0.7 * mixed(candidates, shares), sd=0.4, mean=curve - data["x2"])
    fit = bsp.Model("y ~ s(x1) + x2", data, lag=bsp.Mixture(candidates)).sample(**QUIET)
    table = fit.summary().loc[["rho", "share[A]", "share[B]", "share[C]"]]
    assert fit.converged and (table["sd"] < 0.06).all()
    assert (np.abs(table["estimate"] - [0.7, *shares]) < 3.5 * table["sd"]).all()
    found = fit.curve("x1", at=data["x1"])
    assert (np.abs(found["estimate"] - (curve - curve.mean()).to_numpy()) < 4 * found["sd"]).all()


def test_bad_mixtures_are_explained(small):
    data, candidates, _ = small
    with pytest.warns(bsp.IdentificationWarning, match="cannot tell 'B' and 'copy' apart"):
        bsp.Mixture(candidates | {"copy": shuffled(candidates["B"])})
    with pytest.warns(bsp.DataWarning, match="different scales .* 4 for 'C'"):
        bsp.Mixture(candidates | {"C": rivals(30)[1]["C"].renormalize("none")})
    for given, message in [
        (candidates | {"C": candidates["B"].subset(data.index[1:])}, f"'A' has {data.index[0]}"),
        (candidates | {"C": dense(candidates["B"])}, "both have ids, or neither"),
        (candidates | {"C": bsp.Weights(np.zeros((30, 30)), ids=data.index)}, "'C' has no links"),
        ({"1": candidates["A"], 1: candidates["B"]}, "read alike"),
    ]:
        with pytest.raises(bsp.BayespatialError, match=message):
            bsp.Mixture(given)
    with pytest.raises(bsp.BayespatialError, match="learned"):
        bsp.Model(FORMULA, data, lag=bsp.Mixture(candidates)).estimate("gmm")


@pytest.mark.long
@pytest.mark.parametrize("rho", [0.6, 0.9])
def test_a_large_mixture_interpolates_its_multiplier(rho):
    data, candidates = rivals(520)
    lag, rng = bsp.Mixture(candidates)._bind(data), np.random.default_rng(0)
    values = {"rho": rng.normal(rho, 0.01, 200), "direction": rng.dirichlet([500, 300, 200], 200)}
    values["rho"][7] = 0.3  # far from all the others
    values["sigma"], right = np.ones(200), data["x1"].to_numpy()
    few = list(nodes(lag, values))
    assert len(few) < 50
    interpolated = sum(np.outer(node.weights, node.solve(right)) for node in few)
    for found in (interpolated, multiply(lag, values, np.tile(right, (200, 1)))):
        for s in np.argsort(values["rho"])[[0, 1, 100, -2, -1]]:
            links = values["rho"][s] * lag.matrices.dense(values["direction"][s])
            error = found[s] - np.linalg.solve(np.eye(520) - links, right)
            assert (np.abs(error) < 0.005 * found.std(axis=0)).all()
