"""fe() and sparse re() in the posterior, against dense algebra."""

import numpy as np
import pytest
from cases import assert_same_posterior, natural_density
from grouped import dummies, projector, regions, share
from scipy.stats import multivariate_normal

import bayespatial as bsp
from bayespatial.base.draws import take
from bayespatial.gaussian import recovery
from bayespatial.gaussian.absorbed import with_absorbed
from bayespatial.gaussian.base import STANDARD
from bayespatial.samplers.choice import likelihood_of
from bayespatial.terms import smooth

QUIET = {"seed": 1, "progressbar": False}
SETTINGS = [{}, {"error": True}, {"noise": "~ z"}, {"error": True, "noise": "~ z"}]


def build(terms, options, **more):
    data, W, matrix = regions()
    options = {name: W if value is True else value for name, value in options.items()}
    return bsp.Model(f"y ~ {terms}", data, lag=W, **options, **more), data, matrix


def points_of(likelihood, number=3):
    return np.random.default_rng(0).uniform(0.2, 0.7, (number, likelihood.layout.size))


def dense_model(model, data, matrix, values):
    """Of y ~ x + fe(region) + fe(kind): the sides' prior, and the noise's covariance."""
    n, rho, y = len(data), values["rho"], data["y"].to_numpy()
    groups = projector(dummies(data, "region", "kind"))
    x = data["x"].to_numpy() - data["x"].mean()
    own = projector((x - groups @ x)[:, None])
    factors = np.exp([share(p, rho * matrix) / np.trace(p) for p in (groups, own)])
    sds = [model.priors[name].parameters["sigma"] for name in ("fe", "x")] * factors
    sd = values["sigma"] * np.exp(values.get("log_sd", 0) * (data["z"] - data["z"].mean()))
    spread = np.linalg.inv(np.eye(n) - values.get("lambda", 0) * matrix) * sd.to_numpy()
    sides = y - rho * matrix @ y - y.mean() * (1 - rho)
    return sides, n * sds[0] ** 2 * groups, sds[1] ** 2, x, spread @ spread.T


@pytest.mark.parametrize("options", SETTINGS)
def test_the_density_with_absorbed_effects_is_a_dense_normal_one(options):
    model, data, matrix = build("x + fe(region) + fe(kind)", options)
    likelihood = likelihood_of(model.spec, model._stack)
    points = points_of(likelihood)
    for k, found in enumerate(likelihood.log_density(points)[:, 0]):
        values = take(likelihood.layout.split(points), k)
        sides, effects, slope, x, noise = dense_model(model, data, matrix, values)
        x = (
            x - projector(dummies(data, "region", "kind")) @ x
        )  # the default prior offsets its levels
        density = multivariate_normal(cov=effects + slope * np.outer(x, x) + noise).logpdf(sides)
        logdet = np.linalg.slogdet(np.eye(len(data)) - values["rho"] * matrix)[1]
        assert found == pytest.approx(density + logdet, abs=1e-6)


@pytest.mark.parametrize("options", SETTINGS)
@pytest.mark.parametrize("kept", [0, 10**9])
def test_effects_have_their_dense_posterior_whether_kept_or_drawn_later(options, kept, monkeypatch):
    monkeypatch.setattr(recovery, "_KEPT_EFFECTS", kept)
    priors = {"fe": "Normal(3, 0.02)", "x": "Normal(0, 1)"}  # narrow, so that shrinkage shows
    model, data, matrix = build("x + fe(region) + fe(kind)", options, priors=priors)
    likelihood, draws = likelihood_of(model.spec, model._stack), 3000
    values = likelihood.layout.split(np.repeat(points_of(likelihood, 1), draws, axis=0))
    drawn = likelihood.recover(values, np.random.default_rng(0))
    assert ("fe" in drawn) == bool(kept)
    columns, point = dummies(data, "region", "kind"), take(values, 0)
    found = with_absorbed(model.spec, drawn)["fe"] @ columns.T
    sides, _, _, x, noise = dense_model(model, data, matrix, point)
    sides += (data["y"].mean() - 3) * (1 - point["rho"])
    effects = len(data) * 0.02**2 * projector(columns)
    with_sides = effects - data["x"].mean() * x  # the prior holds at the mean of x
    gain = with_sides @ np.linalg.inv(effects + np.outer(x, x) + noise)
    mean = 3 * (1 - point["rho"]) + gain @ sides
    sd = np.sqrt((effects + data["x"].mean() ** 2 - gain @ with_sides.T).diagonal())
    assert (np.abs(found.mean(axis=0) - mean) < 4.5 * sd / np.sqrt(draws)).all()
    np.testing.assert_allclose(found.std(axis=0), sd, rtol=4.5 / np.sqrt(2 * draws))


RANDOM = [
    "x + re(region)",
    "re(region, by=x) + s(z, k=5)",
    "x + re(region) + re(kind)",
    "x + re(region) + fe(kind)",
]


def dense_and_sparse(monkeypatch, terms, options):
    first = build(terms, options)[0]
    monkeypatch.setattr(smooth, "SPARSE_GROUPS", 2)
    second = build(terms, options)[0]
    assert second.spec.design.grouped.any() and not first.spec.design.grouped.any()
    return first, second


@pytest.mark.parametrize("options", SETTINGS)
@pytest.mark.parametrize("terms", RANDOM)
def test_sparse_random_effects_have_the_density_of_dense_ones(terms, options, monkeypatch):
    # Only dense columns are centred, which a prior at the regressors' means would notice.
    level = {"fe": "Normal(0, 1e4)"} if "fe(" in terms else {"Intercept": "Normal(0, 5)"}
    models = dense_and_sparse(monkeypatch, terms, options | {"priors": level})
    likelihoods = [likelihood_of(model.spec, model._stack) for model in models]
    points = points_of(likelihoods[0])
    np.testing.assert_allclose(*(own.log_density(points) for own in likelihoods), atol=1e-6)
    values = likelihoods[0].layout.split(np.repeat(points[:2], 1500, axis=0))
    first, second = (own.recover(values, np.random.default_rng(0)) for own in likelihoods)
    np.testing.assert_allclose(first["edf"], second["edf"], atol=1e-3)
    error = first["u"].std(axis=0) * np.sqrt(2 / 3000)
    assert (np.abs(first["u"].mean(axis=0) - second["u"].mean(axis=0)) < 4.5 * error).all()
    assert (np.abs(first["u"].std(axis=0) - second["u"].std(axis=0)) < 4.5 * error).all()


@pytest.mark.parametrize("terms", RANDOM)
@pytest.mark.parametrize("options", SETTINGS[:2])
@pytest.mark.filterwarnings("ignore::bayespatial.IdentificationWarning")
def test_reml_is_the_same_on_the_sparse_path(terms, options, monkeypatch):
    first, second = (
        m.estimate("reml", robust=False) for m in dense_and_sparse(monkeypatch, terms, options)
    )
    for table in (lambda fit: fit.summary(), lambda fit: fit.coefficients("x")):
        np.testing.assert_allclose(table(first)["estimate"], table(second)["estimate"], atol=3e-3)
    np.testing.assert_allclose(first.summary()["sd"], second.summary()["sd"], rtol=0.02, atol=0.005)
    assert (first.loglik, first.aic) == pytest.approx((second.loglik, second.aic), abs=0.01)
    slopes = first.coefficients("x"), second.coefficients("x")
    np.testing.assert_allclose(slopes[0]["sd"], slopes[1]["sd"], rtol=0.1)


@pytest.mark.long
@pytest.mark.parametrize("terms", ["x + fe(region) + fe(kind)", "fe(region)", RANDOM[3]])
def test_student_noise_changes_variables_exactly(terms, monkeypatch):
    """The density in the standard coordinates is model.pymc's, times a constant Jacobian."""
    monkeypatch.setattr(smooth, "SPARSE_GROUPS", 2)
    model = build(terms, {"noise": "student", "error": True}, robust=False)[0]
    likelihood = likelihood_of(model.spec, model._stack)
    points, size = points_of(likelihood, 4), likelihood.parameters[-1].size
    points[:, :-size] = points[0, :-size]
    likelihood.retune(likelihood.layout.split(points[:1]))
    moves = 1e-5 * np.eye(points.shape[1])[-size:]
    rise = likelihood.log_density(points[0] + moves) - likelihood.log_density(points[0] - moves)
    np.testing.assert_allclose(likelihood.exact_slopes(points[0]), rise[:, 0] / 2e-5, atol=1e-4)
    values = likelihood.recover(likelihood.layout.split(points), None)
    logp = natural_density(model.pymc)
    explicit = [logp(take(values, k)) for k in range(4)]
    whitened = likelihood.log_density(points)[:, 0] - (values[STANDARD] ** 2).sum(axis=1) / 2
    np.testing.assert_allclose(np.diff(explicit), np.diff(whitened), atol=1e-6)


def test_absorbed_effects_and_dummies_give_one_posterior():
    absorbed, explicit = (build(f"x + {f}(region)", {})[0].sample(**QUIET) for f in ("fe", "C"))
    assert list(absorbed.summary().index) == ["rho", "sigma", "x"]
    assert list(absorbed.impacts().index.unique("variable")) == ["x"]
    assert_same_posterior(absorbed.summary(), explicit.summary())
    effects, level = absorbed.fixed_effects("region"), explicit.summary().loc["Intercept"]
    assert list(effects.index) == list(range(6)) and effects.index.name == "region"
    assert effects["estimate"][0] == pytest.approx(level["estimate"], abs=0.15 * level["sd"])
    assert absorbed.loo().elpd == pytest.approx(explicit.loo().elpd, abs=0.7)
    for kind in ("trend", "reduced", "conditional"):
        first, second = absorbed.predict(kind=kind), explicit.predict(kind=kind)
        assert ((first["estimate"] - second["estimate"]).abs() < 0.15 * second["sd"]).all()
