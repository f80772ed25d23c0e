"""Default priors that follow the multiplier."""

import warnings

import numpy as np
import pandas as pd
import pytest
from cases import assert_same_posterior, written
from grouped import dummies, projector, regions, share
from scipy.stats import binom

import bayespatial as bsp
from bayespatial.operators.projected import FixedTraces, LearnedTraces

QUIET = {"seed": 1, "progressbar": False}
FOLLOWS = "follow the multiplier"
COORDS = ("east", "north")


def log_factors(model, rho, matrix):
    """Of the prior sd of each coefficient."""
    logdet = np.linalg.slogdet(np.eye(len(matrix)) - rho * matrix)[1]
    values = model.spec.scales({"rho": np.array([rho])}, np.array([logdet]))
    return np.log(values["scales"][0, model.spec.main.factor_of])


@pytest.mark.parametrize("kind", ["row", "binary", "asymmetric", "islands", "triangular"])
@pytest.mark.parametrize("strength", [-0.6, 0.3, 0.9])
@pytest.mark.filterwarnings("ignore:The weights have")
def test_the_factors_multiply_to_the_columns_share_of_the_determinant(kind, strength):
    data, W, matrix = regions(kind=kind)
    rho = strength * W.rho_range[1]
    model = written("y ~ x + z + C(region)", data, lag=W)
    columns = np.c_[dummies(data, "region"), data[["x", "z"]]]
    found = log_factors(model, rho, matrix)
    assert found.sum() == pytest.approx(share(projector(columns), rho * matrix), abs=1e-5)
    if kind == "row":
        assert found[0] == pytest.approx(np.log(1 - rho))


@pytest.mark.parametrize("kind", ["Mixture", "Decay"])
@pytest.mark.filterwarnings("ignore::bayespatial.ConvergenceWarning")
def test_learned_weights_get_most_of_the_exact_share(kind):
    """Two moments stand for the series, so this bounds an approximation: within a fifth."""
    data, W, _ = regions()
    lag = bsp.Mixture({"four": W, "ten": bsp.Weights.knn(data, COORDS, k=10)})
    if kind == "Decay":
        lag = bsp.Decay.from_coords(data, COORDS, basis="spline", monotone=True)
    model = bsp.Model("y ~ x + C(region)", data, lag=lag)
    bound, basis = model.spec.lag.weights, np.linalg.qr(dummies(data, "region"))[0]
    draws = model.sample(50, method="collapsed", **QUIET).draws.thinned(4)
    for direction in draws["direction"]:
        links = bound.matrices.dense(direction[None])[0]
        for rho in (0.3, 0.7):
            logdet = np.linalg.slogdet(np.eye(len(data)) - rho * links)[1]
            found = (LearnedTraces if bound.learned else FixedTraces)(bound, [basis])(
                np.array([rho]), direction[None], np.array([logdet])
            )
            assert found[0, 0] == pytest.approx(share(basis @ basis.T, rho * links), rel=0.2)


@pytest.mark.parametrize("kind", ["fixed", "Mixture"])
def test_the_adjustment_does_not_outweigh_the_determinant_near_one(kind):
    """Slow modes fade, so only the constant has a pole at 1. More would be a false mode there."""
    data = pd.DataFrame(np.random.default_rng(0).random((400, 2)), columns=COORDS)
    data = data.assign(region=(6 * data).astype(int) @ [1, 6], y=np.arange(400.0) % 7)
    six, ten = (bsp.Weights.knn(data, COORDS, k=k) for k in (6, 10))
    lag = six if kind == "fixed" else bsp.Mixture({"six": six, "ten": ten})
    spec = bsp.Model("y ~ C(region)", data, lag=lag).spec
    direction = np.tile([1.0] if kind == "fixed" else [0.9, 0.1], (2, 1))
    rho, links = 1 - np.array([1e-6, 1e-10]), spec.lag.weights.matrices.dense(direction)
    logdet = np.linalg.slogdet(np.eye(400) - rho[:, None, None] * links)[1]
    factors = spec.scales({"rho": rho, "direction": direction}, logdet)["scales"][
        :, spec.main.factor_of
    ]
    adjusted = logdet - np.log(factors).sum(axis=1)
    assert adjusted[1] - adjusted[0] < 0.5


def test_defaults_say_that_they_follow_and_a_users_prior_is_left_alone():
    data, W, matrix = regions()
    model = bsp.Model("y ~ x + s(z, k=5) + C(region)", data, lag=W, priors={"x": "Normal(0, 2)"})
    following = {name for name, prior in model.priors.items() if FOLLOWS in repr(prior)}
    assert following == set(model.priors) - {"rho", "sigma", "x", "tau[s(z)]"}
    assert log_factors(model, 0.6, matrix)[model.spec.main.names.index("x")] == 0
    for options in ({"lag": W, "adjust": False}, {"error": W}, {}):
        assert FOLLOWS not in repr(bsp.Model("y ~ x + C(region)", data, **options))
    with pytest.raises(bsp.BayespatialError, match="adjust"):
        bsp.Model("y ~ x", data, lag=W, adjust="no")


@pytest.mark.parametrize("adjust", [True, False])
def test_frozen_priors_keep_their_adjustment(adjust):
    data, W, _ = regions()
    formula = "y ~ x + s(z, k=5) + fe(region)"
    first = bsp.Model(formula, data, lag=W, adjust=adjust)
    other = bsp.Model(formula, data.assign(y=10 * data["y"]), lag=W, priors=first.priors)
    assert repr(other.priors) == repr(first.priors)
    same = bsp.Model(formula, data, lag=W, priors=first.priors, robust=adjust)
    np.testing.assert_array_equal(*(m.sample(**QUIET).parameter_draws() for m in (first, same)))


@pytest.mark.parametrize("adjust", [True, False])
def test_the_prior_of_the_mean_response_is_the_same_at_every_rho(adjust):
    data, W, _ = regions()
    for rho in (-0.5, 0.9):
        model = bsp.Model("y ~ x", data, lag=W, adjust=adjust)
        drawn = bsp.simulate(model, {"rho": rho, "sigma": 1e-3}, replications=200, seed=1)
        spread = np.std([one.response.mean() for one in drawn]) / (10 * data["y"].std())
        assert spread * (1 if adjust else 1 - rho) == pytest.approx(1, abs=4.5 / np.sqrt(400))


@pytest.mark.parametrize("effects", ["C(region)", "fe(region) + fe(kind)"])
def test_rows_units_and_reference_levels_do_not_move_rho(effects):
    data, W, _ = regions()
    changes = [
        data.sample(frac=1, random_state=0),
        data.assign(y=1000 * data["y"] + 5, x=data["x"] / 50 - 3, z=data["z"] * 7),
        data.assign(region=(data["region"] + 2) % 6, kind=3 - data["kind"]),
    ]
    first, *others = (
        bsp.Model(f"y ~ x + s(z, k=5) + {effects}", own, lag=W).sample(seed=k).summary()
        for k, own in enumerate([data, *changes])
    )
    for other in others:
        assert_same_posterior(first, other, ["rho"])


@pytest.mark.long
def test_intervals_cover_a_fixed_rho_among_many_dummies():
    data, W, matrix = regions(200)
    data["cell"] = (data["east"] // 200 + 5 * (data["north"] // 200)).astype(int)
    rng, sets, covered = np.random.default_rng(0), 30, {True: 0, False: 0}
    multiplier, effects = np.linalg.inv(np.eye(200) - 0.5 * matrix), rng.normal(size=25)
    for seed in range(sets):
        data["y"] = multiplier @ (0.5 * data["x"] + effects[data["cell"]] + rng.normal(size=200))
        for adjust in covered:
            model = bsp.Model("y ~ x + fe(cell)", data, lag=W, adjust=adjust)
            with warnings.catch_warnings(action="ignore", category=bsp.ConvergenceWarning):
                rho = model.sample(200, seed=seed, method="collapsed").summary().loc["rho"]
            covered[adjust] += rho["lower"] < 0.5 < rho["upper"]
    assert covered[False] < binom.ppf(0.001, sets, 0.95) <= covered[True]
