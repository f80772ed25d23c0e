"""One W for both the lag and the errors, against a dense grid."""

import numpy as np
import pytest
from cases import world

import bayespatial as bsp
from bayespatial.results.modes import _valley

N, GRID = 200, np.linspace(-0.995, 0.995, 200)
DATA, W, LINKS = world(N)
LOGDETS = np.log(1 - GRID[:, None] * np.linalg.eigvals(LINKS).astype(complex)).sum(axis=1).real


def simulated(slope, seed=0):
    noise = np.linalg.solve(np.eye(N) + 0.5 * LINKS, np.random.default_rng(seed).normal(size=N))
    return DATA.assign(y=np.linalg.solve(np.eye(N) - 0.7 * LINKS, slope * DATA["x"] + noise))


def products(data):
    """y'y, x'y and x'x after both filters, as rho by lambda."""
    y, x = data["y"].to_numpy(), data["x"].to_numpy()
    columns = np.c_[y, LINKS @ y, LINKS @ LINKS @ y, x, LINKS @ x]
    rho, lam = np.meshgrid(GRID, GRID, indexing="ij")
    one, gram = np.ones_like(rho), columns.T @ columns
    of_y = np.stack([one, -rho - lam, rho * lam, 0 * one, 0 * one], axis=-1)
    of_x = np.stack([0 * one, 0 * one, 0 * one, one, -lam], axis=-1)
    return [(a @ gram * b).sum(axis=-1) for a, b in ((of_y, of_y), (of_x, of_y), (of_x, of_x))]


def grid_posterior(data):
    yy, xy, xx = (product[..., None] for product in products(data))
    sigma = np.linspace(0.6, 1.5, 60)
    ridge = sigma**2 / 3**2
    logs = -N * np.log(sigma) - (yy - xy**2 / (xx + ridge)) / (2 * sigma**2) - sigma**2 / 8
    logs += (LOGDETS[:, None] + LOGDETS)[..., None] - np.log1p(xx / ridge) / 2
    density = np.exp(logs - logs.max()).sum(axis=-1)
    return density / density.sum()


@pytest.fixture(scope="module")
def data():
    """The first on which each mode has a fair share."""
    tables = (simulated(0.1, seed) for seed in range(50))
    return next(t for t in tables if 0.6 < np.tril(grid_posterior(t)).sum() < 0.85)


@pytest.fixture(scope="module")
def fit(data):
    priors = {"beta": "Normal(0, 3)", "sigma": "HalfNormal(2)"}
    model = bsp.Model("y ~ 0 + x", data, lag=W, error=W, priors=priors, adjust=False)
    with pytest.warns(bsp.IdentificationWarning, match="two modes"):
        return model.sample(seed=1)


def test_the_modes_and_the_intervals_are_those_of_a_grid(data, fit):
    density, modes, summary = grid_posterior(data), fit.modes(), fit.summary()
    ess = summary["ess_bulk"]["rho"]

    def check(table, part):
        for name, axis in (("rho", 1), ("lambda", 0)):
            levels = np.cumsum(part.sum(axis=axis)) / part.sum()
            found = np.interp(table.loc[name, ["lower", "upper"]], GRID + 0.005, levels)
            error = np.sqrt(0.025 * 0.975 / (ess * part.sum()))
            np.testing.assert_allclose(found, [0.025, 0.975], atol=4 * error)

    check(summary, density)
    for mode, part in ((1, np.tril(density)), (2, np.triu(density, 1))):
        check(modes.loc[mode], part)
        assert modes["probability"][mode, "rho"] == pytest.approx(part.sum(), abs=2 / ess**0.5)


def test_no_estimate_lies_between_the_modes(fit):
    first, draws = fit.modes().loc[1], fit.parameter_draws()
    np.testing.assert_allclose(fit.summary()["estimate"], first["estimate"])
    totals = (draws["x"] / (1 - draws["rho"]))[draws["rho"] > draws["lambda"]]
    for table in (fit.impacts("x").loc["x"].loc[["total"]], fit.unit_impacts("x")):
        np.testing.assert_allclose(table["estimate"], totals.median(), rtol=0.01)
    assert f"with probability {first['probability'].iloc[0]:.2f}" in repr(fit)


def test_a_default_fit_has_both_modes_too(data):
    with pytest.warns(bsp.IdentificationWarning, match="two modes"):
        fit = bsp.Model("y ~ x", data, lag=W, error=W).sample(500, seed=1)
    rho = fit.modes().xs("rho", level="parameter")
    assert rho["lower"].max() > rho["upper"].min()


def test_a_strong_regressor_leaves_one_mode():
    fit = bsp.Model("y ~ x", simulated(2.0), lag=W, error=W).sample(250, seed=1)
    assert (fit.modes()["probability"] == 1).all()
    assert "modes" not in repr(fit)


@pytest.mark.parametrize("size", [100, 4000])
def test_noise_in_the_draws_makes_no_valley(size):
    rng = np.random.default_rng(0)
    for _ in range(30):
        for x in (rng.uniform(size=size), rng.standard_t(3, size), rng.exponential(size=size)):
            assert _valley(rng.choice(x, size)) is None


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_a_likelihood_finds_the_higher_mode(method):
    sides = set()
    for seed in range(8):
        yy, xy, xx = products(data := simulated(0.05, seed))
        is_restricted = method == "reml"
        logs = LOGDETS[:, None] + LOGDETS - (N - is_restricted) / 2 * np.log(yy - xy**2 / xx)
        logs -= is_restricted * np.log(xx) / 2
        best = GRID[list(np.unravel_index(logs.argmax(), logs.shape))]
        model = bsp.Model("y ~ 0 + x", data, lag=W, error=W, adjust=False)
        found = model.estimate(method).summary()["estimate"][["rho", "lambda"]]
        np.testing.assert_allclose(found, best, atol=0.02)  # two steps of the grid
        sides.add(best[0] > best[1])
    assert len(sides) == 2
