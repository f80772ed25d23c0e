"""The sampler's steps against exact densities, and its posteriors against other programs'."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from cases import ROOT
from latents import FAMILIES, LIMITS, model, quickly, towns, within_error
from scipy import optimize, stats
from statsmodels.tools.numdiff import approx_hess

import bayespatial as bsp
from bayespatial.base.draws import take
from bayespatial.families.base import Family, Field
from bayespatial.families.ordered import Ordered
from bayespatial.families.poisson import Poisson
from bayespatial.families.probit import Probit
from bayespatial.gaussian import recovery
from bayespatial.gaussian.base import STANDARD
from bayespatial.gaussian.latent import GivenLatent
from bayespatial.gaussian.products import CHAIN
from bayespatial.gaussian.uncentred import SCORES, Uncentred
from bayespatial.samplers import ensemble
from bayespatial.samplers.choice import likelihood_of

DATA = ROOT / "tests" / "data"
REFERENCE = json.loads((DATA / "outcomes.json").read_text())
NAMES = {"(Intercept)": "Intercept"}
RICH = "y ~ x + s(v, k=5) + re(g) + fe(d) + offset(o)"


def swept(family, y, z, mean, sd, rng):
    """Independent units in one chain. One more, with the outcome 1, keeps y from being all 0."""
    units, z = np.arange(len(z) + 2), np.r_[z, z[0]][:, None]
    field = Field(units, units[:-1], np.ones((1, len(z))), np.full(1, float(sd)), z, z - mean)
    family.sweep(np.r_[np.full(len(z) - 1, y), 1.0], np.zeros(len(z)), field, rng)
    np.testing.assert_allclose(field.innovations, z - mean, atol=1e-12)
    return z[:-1, 0]


def test_a_normal_z_stays_as_it_is():
    z = np.arange(3.0)
    np.testing.assert_array_equal(swept(Family(), 1, z, 0, 1, np.random.default_rng(0)), z)


@pytest.mark.parametrize("cut", [-2.0, 0.0, 0.2, 0.4, 9.0])
def test_truncated_draws_have_their_distribution(cut):
    rng = np.random.default_rng(0)
    draws = swept(Probit(), 1, np.ones(3000), -cut, 1, rng) + cut
    assert stats.kstest(draws, stats.truncnorm(cut, np.inf).cdf).pvalue > 0.001


@pytest.mark.parametrize("low", [-9.0, -3.0, -0.4, 0.1, 0.5, 7.0])
@pytest.mark.parametrize("width", [0.01, 0.9, 1.6, 4.0])
def test_draws_between_two_bounds_have_their_distribution(low, width):
    family, rng = Ordered(), np.random.default_rng(0)
    family.scores, family.cuts = np.arange(3.0), [0.0, width]
    draws = swept(family, 1, np.full(3000, width / 2), -low, 1, rng) + low
    assert stats.kstest(draws, stats.truncnorm(low, low + width).cdf).pvalue > 0.001 / 24


@pytest.mark.parametrize(
    ("y", "mean", "sd"), [(0, 0, 3), (0, 8, 2), (1, -9, 1), (400, 0, 1), (3, 1, 0.01)]
)
def test_a_step_for_a_count_keeps_its_distribution(y, mean, sd):
    rng, z = np.random.default_rng(0), np.linspace(-25, 12, 400_001)
    logs = y * z - np.exp(z) - ((z - mean) / sd) ** 2 / 2
    totals = np.exp(logs - logs.max()).cumsum()
    before = np.interp(rng.random(3000), totals / totals[-1], z)
    after = swept(Poisson(), y, before, mean, sd, rng)
    assert stats.kstest(np.interp(after, z, totals / totals[-1]), "uniform").pvalue > 0.001
    assert np.mean(after != before) > 0.25  # standing still would keep it too


def test_ensemble_moves_keep_their_distribution_and_overrelax():
    rng, target = np.random.default_rng(0), stats.loggamma(2)
    before = target.rvs((20_000, 1), random_state=rng)
    points, places = ensemble.Steps(np.full(1, 8.0)).around(before, np.arange(1), 2.0, rng)
    after = points[
        ensemble.picked(target.logpdf(points[..., 0]), places, rng), np.arange(20_000), 0
    ]
    assert stats.kstest(after, target.cdf).pvalue > 0.001
    unordered = ensemble.picked(target.logpdf(points[..., 0]), rng.random(places.shape), rng)
    correlations = np.corrcoef([before[:, 0], after, points[unordered, np.arange(20_000), 0]])[0]
    assert correlations[1] < correlations[2] - 4 * (2 / 20_000) ** 0.5
    before = rng.normal(1, 0.5**0.5, (20_000, 1))  # N(0, 1) times exp(-(x - 2)^2 / 2)
    points = ensemble.around_standard(before, 5, rng)[..., 0]
    chosen = ensemble.picked(-((points - 2) ** 2) / 2, rng.random(points.shape), rng)
    assert (
        stats.kstest(points[chosen, np.arange(20_000)], stats.norm(1, 0.5**0.5).cdf).pvalue > 0.001
    )


def some_values(spec, rng, draws):
    values = {"rho": rng.uniform(0, 0.7, draws), "lambda": rng.uniform(-0.5, 0.5, draws)}
    values |= {"sigma": rng.uniform(0.2, 1, draws), "tau": rng.uniform(0.2, 1, (draws, 2))}
    values["dispersion"] = rng.uniform(0.1, 1, draws)
    values |= {"share": rng.dirichlet([1, 1], draws), CHAIN: np.arange(draws) % 2}
    return spec.completed(values)


@pytest.mark.parametrize("is_mixed", [False, True])
def test_the_density_given_z_is_that_of_a_normal_model_of_z(is_mixed):
    data, W, M = towns("tobit")
    options = {"lag": bsp.Mixture({"a": W, "b": M}) if is_mixed else W, "error": M}
    built, rng = model("tobit", RICH + " + W(x)", data, **options), np.random.default_rng(0)
    likelihood, z = (
        GivenLatent(built.spec, built._stack, built.spec.lag.weights),
        rng.normal(size=(40, 2)),
    )
    likelihood.condition_on(z)
    values = some_values(built.spec, rng, 4)
    found = likelihood.density(values, likelihood.factored(values))
    for chain in range(2):
        normal = bsp.Model(
            built.formula, data.assign(y=z[:, chain]), priors=built.priors, **options
        )
        plain = likelihood_of(normal.spec, normal._stack)
        expected = plain.log_density(plain.layout.join(take(values, slice(chain, None, 2))))[:, 0]
        np.testing.assert_allclose(found[chain::2], expected, rtol=1e-9)
    values = take(values, slice(2))
    drawn, innovations = likelihood.draw(values, likelihood.factored(values), rng)
    named = likelihood.named(dict(values), drawn) | {"z": z.T}
    np.testing.assert_allclose(built.spec.innovations(named), innovations.T, atol=1e-9)


@pytest.mark.parametrize("family", ["poisson", "negbin"])
def test_the_uncentred_density_is_the_joint_one_times_its_jacobian(family):
    data, W, M = towns("poisson", 20)
    built = model(family, "y ~ x + s(v, k=5) + re(g) + offset(o)", data, lag=W, error=M)
    spec, rng = built.spec, np.random.default_rng(0)
    uncentred = Uncentred(spec, built._stack)
    every, size, gaps = some_values(spec, rng, 3), spec.main.size, []
    first = take(every, slice(1))
    uncentred.settle_on(uncentred.local(first, spec.z[None], 0 * spec.z[None]), first)
    for k in range(3):
        scores = rng.normal(size=size + 20) + np.vstack([np.zeros(size + 20), np.eye(size + 20)])
        values = take(every, np.full(len(scores), k))
        values |= {STANDARD: scores[:, :size], SCORES: scores[:, size:]}
        (density, z, innovations), drawn = uncentred.placed(values), uncentred.coefficients(values)
        back = uncentred.coordinates(values, drawn, z, innovations)
        np.testing.assert_allclose(np.c_[back[STANDARD], back[SCORES]], scores, atol=1e-7)
        named = recovery.named(built._stack, values, drawn) | {"z": z}
        np.testing.assert_allclose(spec.innovations(named), innovations, atol=1e-5)
        sds = (
            spec.main.precision(values)[0, np.r_[built._stack.order, built._stack.grouped]] ** -0.5
        )
        rate, shape = np.exp(z[0] + data["o"]), 1 / values["dispersion"][0]
        counts = stats.nbinom(shape, shape / (shape + rate))
        joint = (counts if spec.family.parameters else stats.poisson(rate)).logpmf(data["y"]).sum()
        joint += stats.norm.logpdf(innovations[0], 0, values["sigma"][0]).sum()
        joint += stats.norm.logpdf(drawn[0], 0, sds).sum()
        moved = np.c_[drawn, innovations]
        joint += np.linalg.slogdet(moved[1:] - moved[0])[1]
        gaps.append(density[0] + stats.norm.logpdf(scores[0, :size]).sum() - joint)
    assert np.ptp(gaps) < 1e-5


def agrees(draws, reference):
    draws = draws.assign(sigma2=draws["sigma"] ** 2)
    means = {NAMES.get(name, name): value for name, value in reference["mean"].items()}
    table = pd.DataFrame({"estimate": draws.mean(), "sd": draws.std()})
    within_error(table, means, list(reference["sd"].values()))


@pytest.mark.long
def test_a_tobit_and_its_impacts_agree_with_an_exact_gibbs_sampler():
    data, W = bsp.read_table(DATA / "tobit_sim.csv", id="id"), bsp.Weights.read(DATA / "knn6.gal")
    fit = bsp.Model("y ~ x1 + x2", data, lag=W, family="tobit", adjust=False).sample(seed=1)
    assert fit.converged
    agrees(fit.parameter_draws(), REFERENCE["tobit"])
    for scale, key in (
        ("response", "impacts_on_observed_outcome"),
        ("latent", "impacts_on_latent"),
    ):
        known = REFERENCE["tobit"][key]
        rows = [(x, effect) for x in ("x1", "x2") for effect in known]
        means = {(x, effect): known[effect]["mean"][x] for x, effect in rows}
        draws = fit.impact_draws(scale=scale).posterior
        table = pd.DataFrame({(x, e): np.ravel(draws[e].sel(variable=x)) for x, e in rows})
        moments = pd.DataFrame({"estimate": table.mean(), "sd": table.std()})
        within_error(moments, means, [known[e]["sd"][x] for x, e in rows])


@pytest.mark.long
def test_counts_agree_with_another_sampler_on_the_infant_deaths():
    folder = ROOT / "models" / "data" / "nc_sids"
    data = bsp.read_table(folder / "nc_sids.csv", id="id")
    data["nonwhite"] = data["NWBIR74"] / data["BIR74"]
    data["E"] = data["BIR74"] * data["SID74"].sum() / data["BIR74"].sum()
    W = bsp.Weights.read(folder / "counties100.gal")
    built = bsp.Model(
        "SID74 ~ nonwhite + offset(log(E))", data, lag=W, family="poisson", adjust=False
    )
    fit = built.sample(seed=1)
    assert fit.converged
    agrees(fit.parameter_draws(), REFERENCE["sids"])


def tobit_likelihood(point, columns, y):
    mean, sd = columns @ point[:-1], point[-1]
    logs = np.where(y == LIMITS[0], stats.norm.logcdf(y, mean, sd), stats.norm.logpdf(y, mean, sd))
    return np.where(y == LIMITS[1], stats.norm.logsf(y, mean, sd), logs).sum()


@pytest.mark.long
@pytest.mark.parametrize("family", FAMILIES)
def test_without_weights_they_agree_with_statsmodels(family):
    data = towns(family, 600, sigma=float(family != "poisson"))[0]
    columns, priors, formula = sm.add_constant(data[["x", "d"]]), None, "y ~ x + d"
    if family == "probit":
        peer = sm.Probit(data["y"], columns).fit(disp=0)
    elif family == "poisson":  # whose plain form has no overdispersion
        peer = sm.Poisson(data["y"], columns, offset=data["o"]).fit(disp=0)
        priors, formula = {"sigma": "HalfNormal(0.001)"}, formula + " + offset(o)"
    else:  # which statsmodels lacks
        peer = None
    fit = quickly(model(family, formula, data, priors=priors), draws=600, chains=4)
    if peer is None:

        def loss(point):
            return -tobit_likelihood(point, columns.to_numpy(), data["y"].to_numpy())

        best = optimize.minimize(loss, [0, 0, 0, 1], method="Nelder-Mead").x
        means, sds = best[:3], np.sqrt(np.linalg.inv(approx_hess(best, loss)).diagonal())[:3]
    else:
        means, sds = peer.params, peer.bse
    # Four Monte Carlo errors at an ESS of 300; a mean and a mode differ by less.
    within_error(fit, dict(zip(["Intercept", "x", "d"], means)), np.asarray(sds), 4 / 300**0.5)


def test_one_seed_gives_one_result_and_short_chains_warn():
    data, W, _ = towns("poisson")
    built = model("poisson", "y ~ x", data, lag=W)
    with pytest.warns(bsp.ConvergenceWarning, match="too few effective draws"):
        first = built.sample(10, chains=1, seed=3)
    second = quickly(built, draws=10, chains=1, seed=3)
    pd.testing.assert_frame_equal(first.parameter_draws(), second.parameter_draws())


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_the_sampler_agrees_with_nuts_on_the_pymc_model(family):
    data, W, M = towns(family, 90, sigma=0.6)
    built = model(
        family,
        RICH,
        data,
        lag=W,
        error=M,
        priors={"sigma": "Gamma(8, 12)"} if family == "poisson" else None,
    )
    ours, oracle = (
        built.sample(seed=1),
        built.sample(2000, seed=1, method="nuts", target_accept=0.95),
    )
    first, second = ours.summary().loc[oracle.summary().index], oracle.summary()
    errors = np.sqrt(sum(table["sd"] ** 2 / table["ess_bulk"] for table in (first, second)))
    assert (abs(first["estimate"] - second["estimate"]) < 4 * errors).all()
    assert oracle.loo().elpd_i.sum() == pytest.approx(ours.loo().elpd_i.sum(), abs=1.0)
