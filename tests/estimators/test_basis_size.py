"""A basis without k grows while the evidence rises."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import bayespatial as bsp
from bayespatial.estimators.basis_size import _Pilot, with_sizes
from bayespatial.model import model_of
from bayespatial.selection.average import sampled

XY, TREND = ("east", "north"), "te(east, north)"
FORMULA = f"y ~ x + {TREND}"
QUICK = {"draws": 100, "chains": 2, "seed": 1, "progressbar": False}

pytestmark = pytest.mark.filterwarnings("ignore:The evidence was still rising")


def hills(n=300, frequency=8.0, size=0.4):
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.uniform(size=(n, 2)), columns=XY)
    W = bsp.Weights.knn(data, coords=XY, k=5)
    data["x"] = rng.normal(size=n)
    phases = data[list(XY)].to_numpy() @ rng.normal(0, frequency, (2, 30))
    trend = size * np.cos(phases + rng.uniform(0, 2 * np.pi, 30)).sum(axis=1)
    shocks = data["x"] + trend + 0.7 * rng.normal(size=n)
    return data.assign(y=np.linalg.solve(np.eye(n) - 0.3 * W.sparse.toarray(), shocks)), W


def wavy(half_waves, values=None, n=200):
    rng = np.random.default_rng(2)
    x = rng.uniform(size=n) if values is None else rng.integers(0, values, n) / values
    data = pd.DataFrame({"x": x, "east": rng.uniform(size=n), "north": rng.uniform(size=n)})
    return data.assign(y=np.sin(np.pi * half_waves * x) + 0.3 * rng.normal(size=n))


def sizes(model):
    return model.spec.design.sizes


def test_a_rough_trend_does_not_pass_for_dependence():
    data, W = hills(800)
    fit = bsp.Model(FORMULA, data, lag=W).sample(**QUICK | {"draws": 200})
    rho = fit.summary().loc["rho"]
    assert abs(rho["estimate"] - 0.3) < 3 * rho["sd"]
    assert f"{TREND} grew to k=" in repr(fit)


def test_the_pilots_gain_is_that_of_dense_algebra():
    data = wavy(9)
    y, ones = data["y"].to_numpy(), np.ones(len(data))
    contrasts = np.linalg.qr(np.c_[ones, data["x"]], "complete").Q[:, 2:]

    def restricted(k):
        basis = bsp.basis(data["x"], k=k)
        random = contrasts.T @ basis.random * basis.sd(np.ones(1))
        values, axes = np.linalg.eigh(random @ random.T)

        def loss(point):
            variances = 1 + np.exp(point[0]) * values
            squares = ((axes.T @ contrasts.T @ y) ** 2 / variances).sum()
            return (np.log(variances).sum() + len(values) * np.log(squares)) / 2

        return -minimize(loss, [5.0]).fun

    spec = with_sizes(bsp.Model("y ~ s(x)", data).spec, {})
    pilot = _Pilot(spec)
    gain = pilot(with_sizes(spec, {"s(x)": [20]})) - pilot(spec)
    assert gain == pytest.approx(restricted(20) - restricted(10), abs=0.1)


def test_only_an_open_basis_that_is_too_small_grows():
    assert sizes(bsp.Model("y ~ s(x)", wavy(12))) == {"s(x)": [20]}
    assert sizes(bsp.Model("y ~ s(x)", wavy(12, values=16))) == {"s(x)": [16]}
    assert not sizes(bsp.Model("y ~ s(x)", wavy(2)))
    assert not sizes(bsp.Model("y ~ s(x, k=10)", wavy(12)))
    assert not sizes(bsp.Model("y ~ s(x)", wavy(12), adjust=False))
    data, W = hills(frequency=1.0)
    assert not sizes(bsp.Model(FORMULA, data, lag=W))


def test_units_and_the_order_of_rows_decide_nothing():
    data, W = hills()
    other = data.assign(y=1e6 * data["y"] + 1e9, east=1e-4 * data["east"] + 5)[::-1]
    assert sizes(bsp.Model(FORMULA, other, lag=W)) == sizes(bsp.Model(FORMULA, data, lag=W)) != {}


def test_a_grown_basis_is_the_typed_one_wherever_the_model_goes(tmp_path):
    data = wavy(12)
    model, typed = bsp.Model("y ~ s(x)", data), bsp.Model("y ~ s(x, k=20)", data)
    found, expected = (m.estimate("reml") for m in (model, typed))
    pd.testing.assert_frame_equal(found.summary(), expected.summary())
    found.save(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(bsp.load(tmp_path / "fit.nc").summary(), found.summary())
    assert sizes(bsp.simulate(model, seed=1).model) == sizes(model)


def test_frozen_priors_suit_any_size():
    (rough, W), smooth = hills(), hills(frequency=1.0)[0]
    large, small = (bsp.Model(FORMULA, data, lag=W) for data in (rough, smooth))
    assert list(large.priors) == list(small.priors)
    assert sizes(bsp.Model(FORMULA, rough, lag=W, priors=small.priors)) == sizes(large) != {}


def test_the_limit_gives_one_warning():
    with pytest.warns(bsp.IdentificationWarning, match=r"still rising.*s\(x\) to k=40") as caught:
        bsp.Model("y ~ s(x)", wavy(30, n=400))
    assert len(caught) == 1


@pytest.mark.parametrize(
    "kind", ["mixture", "decay", "errors", "probit", "noise", "instruments", "panel"]
)
def test_it_grows_in_every_kind_of_model(kind):
    data, rng = wavy(12), np.random.default_rng(3)
    near, far = (bsp.Weights.knn(data, coords=XY, k=k) for k in (3, 8))
    data["z"] = rng.normal(size=len(data))
    data["w"], formula = data["z"] + rng.normal(size=len(data)), "y ~ w + s(x)"
    options = {
        "mixture": {"lag": bsp.Mixture({"near": near, "far": far})},
        "decay": {"lag": bsp.Decay.from_coords(data, XY)},
        "errors": {"lag": near, "error": far},
        "probit": {"lag": near, "family": "probit"},
        "noise": {"lag": near, "noise": "student ~ z"},
        "instruments": {"lag": near, "instruments": {"w": ["z"]}},
        "panel": {"id": "unit", "time": "year"},
    }[kind]
    if kind == "probit":
        data["y"] = data["y"] > 0
    if kind == "panel":
        data["unit"], data["year"] = np.divmod(np.arange(len(data)), 5)
        places = data.groupby("unit")[list(XY)].first()
        options["lag"], formula = bsp.Decay.from_coords(places, XY), formula + " + fe(unit)"
        data["y"] += 10 * np.sin(data["unit"])
    for regression in bsp.Model(formula, data, **options).spec.regressions:
        assert regression.design.smooths[0].sizes >= [20]


@pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")
def test_rivals_share_the_largest_basis():
    data = wavy(12)
    large = bsp.Model("y ~ s(x)", data)
    fits = sampled({"large": large, "small": model_of(with_sizes(large.spec, {}))}, QUICK, None)
    assert fits["small"].log_evidence == fits["large"].log_evidence
    chosen = bsp.select_model("y ~ s(x)", data, bsp.Weights.knn(data, coords=XY, k=4), **QUICK)
    assert {b.size for fit in chosen.fits.values() for b in fit.spec.design.blocks[1:]} == {19}
