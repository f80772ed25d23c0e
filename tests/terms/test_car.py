"""car(), against the covariance of a BYM2 effect written out densely, and against pm.ICAR."""

import cases
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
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


def test_an_area_without_a_row_stays_on_the_map():
    data = table(1).assign(x=lambda d: d.x.where(d.id != 3))
    with pytest.warns(bsp.DataWarning):
        options = {"id": "id", "durbin": weights(), "priors": PRIORS, "missing": "drop"}
        spec = cases.written("y ~ x + car(id)", data, **options).spec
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


def test_estimators_refuse_it():
    with pytest.raises(bsp.BayespatialError, match=r"car\(\)"):
        model_of(3).estimate("reml")
