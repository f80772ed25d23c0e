"""car(), against the covariance of a BYM2 effect written out densely, and against pm.ICAR."""

from pathlib import Path

import cases
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from scipy.special import expit
from scipy.stats import multivariate_normal, norm

import bayespatial as bsp
from bayespatial.gaussian.collapsed import Collapsed
from bayespatial.gaussian.stack import Stack
from bayespatial.numerics.icar import Icar

AREAS = 30
PRIORS = {"Intercept": "Normal(0, 3)", "x": "Normal(0, 2)"}


def links():
    """A lattice, a ring, a pair and two islands, in a shuffled order."""
    out = np.zeros((AREAS, AREAS))
    out[:20, :20] = np.kron(np.eye(4), np.eye(5, k=1)) + np.eye(20, k=5)
    out[20:26, 20:26], out[26, 27] = np.roll(np.eye(6), 1, axis=1), 1
    order = np.random.default_rng(0).permutation(AREAS)
    return (out + out.T)[order][:, order]


def scaled_covariance(adjacency):
    out, component = np.eye(len(adjacency)), connected_components(adjacency)[1]
    for k in np.flatnonzero(np.bincount(component) > 1):
        cells = np.ix_(component == k, component == k)
        part = np.linalg.pinv(np.diag(adjacency[cells].sum(axis=1)) - adjacency[cells], 1e-10)
        out[cells] = part / np.exp(np.log(part.diagonal()).mean())
    return out


def table(periods):
    rng, n = np.random.default_rng(1), AREAS * periods
    data = pd.DataFrame({"id": np.arange(n) % AREAS, "t": np.arange(n) // AREAS})
    effects = rng.multivariate_normal(np.zeros(AREAS), scaled_covariance(links()))
    data["x"] = rng.normal(size=n)
    return data.assign(y=data.x + effects[data.id] + rng.normal(size=n) / 2)


def weights():
    return bsp.Weights(sp.csr_array(links()), ids=range(AREAS))


def model_of(periods, formula="y ~ x + car(id)", **options):
    options = {"durbin": weights(), "priors": PRIORS} | options
    return cases.written(
        formula, table(periods), id="id", time="t" if periods > 1 else None, **options
    )


def covariances(data, sigma, tau, share):
    """Of the signal, and of y."""
    areas = tau**2 * (share * scaled_covariance(links()) + (1 - share) * np.eye(AREAS))
    signal = 9 + 4 * np.outer(data.x, data.x) + areas[np.ix_(data.id, data.id)]
    return signal, signal + sigma**2 * np.eye(len(data))


def test_the_field_has_the_scaled_covariance_of_each_component():
    field, wanted = Icar(sp.csr_array(np.triu(links()) * 0.3)), scaled_covariance(links())
    precision, basis = (field.root.T @ field.root).toarray(), field.basis.toarray()
    np.testing.assert_allclose(basis @ np.linalg.inv(precision) @ basis.T, wanted, atol=1e-10)
    assert field.logdet == pytest.approx(np.linalg.slogdet(precision)[1])
    root = field.coloured(np.eye(field.size))
    np.testing.assert_allclose(basis @ root.T @ root @ basis.T, wanted, atol=1e-10)
    np.testing.assert_allclose(field.whitened(root), np.eye(field.size), atol=1e-10)


@pytest.mark.parametrize(("periods", "share"), [(3, 0.7), (1, 1.0)])
def test_the_likelihood_is_that_of_dense_algebra(periods, share):
    spec, data = model_of(periods).spec, table(periods)
    likelihood = Collapsed(spec, Stack(spec))
    assert [p.name for p in spec.parameters] == ["sigma", "tau", "spatial_share"][: 2 + (share < 1)]
    point = np.array([[0.6, 1.3, share][: len(spec.parameters)]])
    wanted = multivariate_normal(cov=covariances(data, 0.6, 1.3, share)[1]).logpdf(data.y)
    assert likelihood.log_density(point)[0, 0] == pytest.approx(wanted)


@pytest.fixture(scope="module")
def fit():
    return model_of(3, robust=False).sample(draws=250, seed=1)


def test_the_signal_and_the_edf_are_those_of_dense_algebra(fit):
    data, draws = table(3), fit.parameter_draws()
    means, variances, edf = [], [], []
    for row in draws[["sigma", "tau[car(id)]", "spatial_share[car(id)]"]].to_numpy():
        signal, total = covariances(data, *row)
        gain = np.linalg.solve(total, signal)
        means.append(data.y @ gain), variances.append(row[0] ** 2 * gain.diagonal())
        edf.append(np.trace(np.linalg.solve(total, signal - 9 - 4 * np.outer(data.x, data.x))))
    found, sds = fit.latent(above=0.5), np.sqrt(np.mean(variances, 0) + np.var(means, 0))
    error = len(draws) ** -0.5
    assert np.abs((found.estimate - np.mean(means, 0)) / sds).max() < 4.5 * error
    assert np.abs(found.sd / sds - 1).max() < 4.5 * error
    chances = norm.sf(0.5, means, np.sqrt(variances)).mean(axis=0)
    assert np.abs(found.probability - chances).max() < 4.5 * error / 2
    np.testing.assert_allclose(draws["edf[car(id)]"], edf, atol=1e-3)


def test_a_saved_fit_gives_the_same_results(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = bsp.load(tmp_path / "fit.nc")
    pd.testing.assert_frame_equal(loaded.term("car(id)"), fit.term("car(id)"))
    assert "30 areas in 3 components and 2 islands" in str(loaded)


def test_areas_that_were_not_fitted_are_refused(fit):
    frame = fit.spec.design.frame_for(pd.DataFrame({"id": [3, 99], "x": 0.0}))
    with pytest.raises(bsp.BayespatialError, match=r"car\(id\) has no effect .* \(99\)"):
        fit.spec.design.columns(frame)


def test_the_prior_predictive_has_the_covariance():
    spec, draws = model_of(3).spec, 20_000
    values = {"tau": np.full((draws, 1), 1.3), "spatial_share": np.full((draws, 1), 0.7)}
    b = spec.main.drawn(values, np.random.default_rng(0).normal(size=(draws, spec.main.size)))
    b[:, :2] = 0
    wanted = 1.3**2 * (0.7 * scaled_covariance(links()) + 0.3 * np.eye(AREAS))
    found = np.cov(spec.design.fitted(b)[:, :AREAS].T)
    assert np.abs(found - wanted).max() < 5 * wanted.max() * np.sqrt(2 / draws)


def test_groups_are_neighbours_if_any_of_their_rows_are():
    data = table(1).assign(region=lambda d: d.id // 3)
    (block,) = cases.written("y ~ 0 + car(region)", data, durbin=weights()).spec.design.blocks
    members = np.eye(10)[data.region]
    adjacency = 1.0 * (members.T @ links() @ members > 0) * (1 - np.eye(10))
    root = block.field.basis @ block.field.coloured(np.eye(block.field.size)).T
    np.testing.assert_allclose(root @ root.T, scaled_covariance(adjacency), atol=1e-10)


def test_weights_of_the_groups_give_the_panels_model(fit, tmp_path):
    people = table(3).rename(columns={"id": "region"})
    model = cases.written("y ~ x + car(region)", people, durbin=weights(), priors=PRIORS)
    model.sample(draws=250, seed=1).save(tmp_path / "fit.nc")
    found = bsp.load(tmp_path / "fit.nc")
    np.testing.assert_allclose(found.latent(), fit.latent(), atol=1e-6)
    assert len(found.predict(pd.DataFrame({"region": [4], "x": 0.0}, index=[500]))) == 1
    assert len(bsp.simulate(model, seed=1).model.spec.main.u) == len(model.spec.main.u)


def test_an_area_without_an_outcome_stays_on_the_map():
    data = table(1).assign(y=lambda d: d.y.where(d.id != 3))
    with pytest.warns(bsp.DataWarning, match="Dropped") as warned:
        options = {"id": "id", "durbin": weights(), "priors": PRIORS, "missing": "drop"}
        spec = bsp.Model("y ~ x + car(id)", data, **options).spec
    assert len(warned) == 1
    found = Collapsed(spec, Stack(spec)).log_density(np.array([[0.6, 1.3]]))[0, 0]
    wanted = multivariate_normal(cov=covariances(data.dropna(), 0.6, 1.3, 1.0)[1])
    assert found == pytest.approx(wanted.logpdf(data.dropna().y))


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + car(id)", {"durbin": None}, "needs weights"),
        ("y ~ x + car(id, by=x)", {}, "takes one variable"),
        ("y ~ x + x:car(id)", {}, "a term of its own"),
        ("y ~ x + W(car(id))", {}, "a term of its own"),
        ("y ~ x + car(t)", {}, "link no two areas"),
        ("y ~ x + car(id) + re(id)", {}, "same groups"),
        ("y ~ x + car(id) + fe(id)", {"priors": None}, "absorbed by"),
        ("y ~ x + L(y) + car(id)", {}, "cannot be fitted with"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(bsp.BayespatialError, match=message):
        model_of(3, formula, **options)


def test_the_risks_of_counts_and_of_trials_are_those_of_the_terms():
    rng = np.random.default_rng(2)
    data = table(1).assign(n=rng.integers(20, 60, AREAS))
    data["y"] = rng.binomial(data.n, expit(data.y / 2 - 1))
    for more, options, curve in [
        (" + offset(log(n))", {"family": "poisson"}, np.exp),
        ("", {"family": "logit", "trials": "n"}, expit),
    ]:
        model = bsp.Model("y ~ x + car(id)" + more, data, id="id", durbin=weights(), **options)
        found = model.sample(draws=250, seed=1)
        z = model.spec.design.fitted(model.spec.weights_on_columns(found.draws.values))
        assert "sigma" not in found.summary().index
        np.testing.assert_allclose(found.latent().estimate, curve(z).mean(axis=0), rtol=1e-3)


def test_estimators_refuse_it():
    with pytest.raises(bsp.BayespatialError, match=r"car\(\)"):
        model_of(3).estimate("reml")


def test_the_graph_has_the_density_of_dense_algebra():
    """Its shocks are standard normal, so the likelihood at them shows their meaning."""
    model, data = model_of(3, robust=False), table(3)
    shocks, values = np.eye(len(model.spec.main.u)), {"tau": [1.3], "spatial_share": [0.7]}
    inputs = [model.pymc[name] for name in ("u_unit", *values)]
    function = pytensor.function(inputs, model.pymc["u"], mode="FAST_COMPILE")
    u = np.array([function(one, *values.values()) for one in shocks])
    root = model.spec.design.fitted(np.pad(u, ((0, 0), (2, 0))))
    wanted = covariances(data, 1, 1.3, 0.7)[0] - 9 - 4 * np.outer(data.x, data.x)
    np.testing.assert_allclose(root.T @ root, wanted, atol=1e-9)
    every = {name: np.tile(value, (len(u), 1)) for name, value in values.items()}
    found = model.spec.main.standardised(np.pad(u, ((0, 0), (2, 0))), every)
    np.testing.assert_allclose(found["u_unit"], shocks, atol=1e-9)


def test_the_map_of_a_probability_runs_from_0_to_1(fit):
    places = pd.DataFrame(
        {"id": range(AREAS), "a": np.arange(AREAS) % 6, "b": np.arange(AREAS) // 6}
    )
    signal = fit.latent(above=2)
    ax = fit.plot_map(signal, column="probability", coords=("a", "b"), data=places)
    assert ax.collections[0].get_clim() == (0, 1)
    np.testing.assert_allclose(ax.collections[0].get_array(), signal.probability[-AREAS:])
    assert "latent y > 2" in ax.figure.axes[-1].get_ylabel()
    with pytest.raises(bsp.BayespatialError, match="above"):
        fit.latent(above="high")


@pytest.mark.slow
def test_counts_agree_with_a_bym2_of_pm_icar():
    folder = Path(__file__).parents[2] / "models/data/nc_sids"
    data = bsp.read_table(folder / "nc_sids.csv", id="id")
    data["x"], data["expected"] = data.NWBIR74 / data.BIR74, data.BIR74 * 667 / data.BIR74.sum()
    W = bsp.Weights.read(folder / "counties100.gal").subset(data.index)
    priors = PRIORS | {"tau": "Exponential(2)", "spatial_share": "Beta(1, 1)"}
    formula = "SID74 ~ x + car(id) + offset(log(expected))"
    fit = bsp.Model(formula, data, durbin=W, family="poisson", priors=priors).sample(seed=1)

    order = W.ids.get_indexer(data.index)
    adjacency = 1 * (W.sparse.toarray() > 0)[order][:, order]
    variances = np.linalg.pinv(np.diag(adjacency.sum(axis=1)) - adjacency, 1e-10).diagonal()
    with pm.Model():
        tau, share = pm.Exponential("tau", 2), pm.Beta("share", 1, 1)
        # The field's mean is free of the rest, so a loose prior on it and centring are exact.
        field = pm.ICAR("field", W=adjacency, zero_sum_stdev=0.3)
        spatial = (field - field.mean()) * pm.math.sqrt(share / np.exp(np.log(variances).mean()))
        effects = tau * (spatial + pm.math.sqrt(1 - share) * pm.Normal("v", shape=len(data)))
        z = pm.Normal("Intercept", 0, 3) + pm.Normal("x", 0, 2) * data.x.to_numpy() + effects
        risk = pm.Deterministic("risk", pm.math.exp(z))
        pm.Poisson("y", risk * data.expected.to_numpy(), observed=data.SID74.to_numpy())
        drawn = pm.sample(1500, chains=4, cores=1, random_seed=1, progressbar=False).posterior

    rows = ["Intercept", "x", "tau[car(id)]", "spatial_share[car(id)]"]
    ours = pd.concat([fit.summary().loc[rows], fit.latent()])
    names = ["Intercept", "x", "tau", "share", "risk"]
    theirs = np.column_stack([drawn[name].to_numpy().reshape(6000, -1) for name in names])
    gaps = np.abs(ours.estimate - theirs.mean(axis=0)) / theirs.std(axis=0)
    ratios = ours.sd / theirs.std(axis=0)
    print(fit, gaps[:4], ratios[:4], gaps[4:].max(), ratios[4:].min(), ratios[4:].max())
    assert gaps.max() < 0.15
    assert np.abs(ratios - 1).max() < 0.07
