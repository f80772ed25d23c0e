"""The default likelihood: its PyMC model and its densities against dense algebra, and NUTS."""

import runpy

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import ROOT
from scipy import optimize, stats
from scipy.linalg import block_diag
from scipy.special import logsumexp
from systems import THREE, TWO, lagged, quietly, short, three, two

import bayespatial as bsp
from bayespatial.base import compat
from bayespatial.samplers.nuts import nuts
from bayespatial.system.joint.densities import row_densities

UNCOMPILED = {"compile_kwargs": {"mode": "FAST_COMPILE"}}
N = 24
DATA, W = lagged(N)
GROUPS = "s(z, k=4) + re(g)"
CASES = {
    "links": (TWO, {"noise": "normal"}),
    "reversed": (dict(reversed(TWO.items())), {}),
    "unrelated": ({"y1": "y1 ~ x1", "y2": "y2 ~ x1"}, {}),
    "smooth": (TWO, {"varying": "s(z, k=4)"}),
    "groups": (TWO, {"varying": GROUPS + " + re(t)", "ordered": "t"}),
    "one equation": ({"y1": TWO["y1"]}, {"instruments": {"y2": "x2"}, "varying": GROUPS}),
    "one response": ({"y1": "y1 ~ x1"}, {}),
    "lag": (TWO, {"lag": W, "adjust": False}),
    "fixed effects": ({name: f"{text} + fe(g)" for name, text in TWO.items()}, {}),
}


def built(case, **more):
    equations, options = CASES[case]
    with quietly():
        return bsp.System(equations, DATA, **options | more)


def evaluated(system, *outputs):
    """At a point near NUTS's start: the named variables as one draw, and the `outputs`."""
    model, rng = system.pymc, np.random.default_rng(0)
    named = [*model.free_RVs, *model.deterministics]
    start = pm.initial_point.make_initial_point_fn(
        model=model, overrides=system.spec.likelihood.start(1), jitter_rvs=set()
    )
    point = {k: v + 0.05 * rng.standard_normal(v.shape) for k, v in start(0).items()}
    with compat.quiet():
        found = model.compile_fn(
            [*model.replace_rvs_by_values(named), *outputs],
            inputs=model.value_vars,
            mode="FAST_COMPILE",
            on_unused_input="ignore",
        )(point)
    return {v.name: np.asarray(x)[None] for v, x in zip(named, found)}, found[len(named) :]


def covariances(form, values):
    """Of each row's errors, in standard units, for one or two responses."""
    sd = np.exp(form.errors.of_scale @ values["log_scale"][0])
    if "precision" in values:
        sd = sd / np.sqrt(values["precision"][0][form.groups])
    roots = np.array([np.diag(row) for row in sd])
    if "kappa" in values:
        roots[:, 1, 0] = (form.errors.of_kappa @ values["kappa"][0])[:, 0] * sd[:, 0]
    return roots @ roots.mT


def row_logs(errors, shapes, values):
    if "nu" not in values:
        return [stats.multivariate_normal(cov=s).logpdf(e) for e, s in zip(errors, shapes)]
    nu = values["nu"][0]
    return [stats.multivariate_t(shape=s, df=nu).logpdf(e) for e, s in zip(errors, shapes)]


def structural_errors(system, values):
    """Those of the reduced form, from `beta` and `rho` alone; and the log of the Jacobian."""
    b = dict(zip(system.pymc.coords["coefficient"], values["beta"][0]))
    y, rho = DATA[["y1", "y2"]].to_numpy(), values.get("rho", np.zeros((1, 2)))[0]
    columns, errors = DATA.assign(Intercept=1.0), y - W @ y * rho
    for label, value in b.items():
        name, term = label.split(": ")
        errors[:, int(name == "y2")] -= value * columns[term]
    inverse = np.linalg.inv([[1, -b.get("y1: y2", 0)], [-b.get("y2: y1", 0), 1]])
    return errors @ inverse.T, np.linalg.slogdet(np.eye(2 * N) - np.kron(W, inverse * rho))[1]


@pytest.mark.long
@pytest.mark.versions
@pytest.mark.parametrize("case", CASES)
def test_the_pymc_model_is_the_density_of_the_responses(case):
    system = built(case)
    model, form = system.pymc, system.spec.likelihood.form
    assert [variable.name for variable in model.observed_RVs] == ["y"]
    values, (density,) = evaluated(system, model.observedlogp)
    unit = form.responses.unit
    errors, logdet = (form.responses.y - form.mean(values)[0]) * unit, 0.0
    if case in ("links", "reversed", "unrelated", "lag"):
        errors, logdet = structural_errors(system, values)
    shapes = covariances(form, values) * np.outer(unit, unit)
    assert density == pytest.approx(sum(row_logs(errors, shapes, values)) + logdet)
    for name, value in form.structural(values).items():
        np.testing.assert_allclose(values[name], value, atol=1e-10)


@pytest.mark.long
@pytest.mark.versions
def test_the_users_priors_are_in_the_pymc_model():
    priors = {"y1: y2": "Laplace(0, 2)", "y1: x1": "Normal(1, 0.5)", "y2: rho": "Normal(0, 0.3)"}
    system = built("lag", priors=priors)
    model = system.pymc
    values, (factors, links) = evaluated(
        system, model.potentiallogp, model.logp([v for v in model.free_RVs if "link" in v.name])
    )
    b, rho = dict(zip(model.coords["coefficient"], values["beta"][0])), values["rho"][0]
    wanted = stats.norm(1, 0.5).logpdf(b["y1: x1"]) + stats.norm(0, 0.3).logpdf(rho[1])
    assert factors == pytest.approx(wanted + np.log(0.5))
    other = stats.norm(0, system.priors["y2: y1"].parameters["sigma"]).logpdf(b["y2: y1"])
    assert links == pytest.approx(stats.laplace(0, 2).logpdf(b["y1: y2"]) + other)


@pytest.mark.long
@pytest.mark.versions
@pytest.mark.parametrize("case", ["groups", "lag"])
def test_pymc_predicts_from_the_model_as_a_fit_does(case):
    system = built(case)
    fit = short(system, 100, chains=2, thin=1)
    with compat.quiet(), quietly():
        prior = pm.sample_prior_predictive(3, model=system.pymc, random_seed=1, **UNCOMPILED)
        found = pm.sample_posterior_predictive(
            fit.idata, system.pymc, random_seed=1, progressbar=False, **UNCOMPILED
        )
        expected = fit.sample_posterior_predictive(seed=1)
    assert prior["prior_predictive"]["y"].shape == (1, 3, N, 2)
    one, other = (
        x["posterior_predictive"]["y"].values.reshape(-1, N, 2) for x in (found, expected)
    )
    assert stats.ks_2samp(one, other).pvalue.min() > 0.001 / (2 * N)


@pytest.mark.parametrize("case", ["groups", "lag"])
def test_draws_of_the_pymc_model_make_a_fit(case):
    system = built(case)
    fit = short(system, 10, chains=2, tune=5)
    with quietly():
        again = system.posterior_from(fit.idata)
        pd.testing.assert_frame_equal(again.impacts(), fit.impacts())
    with pytest.raises(bsp.BayespatialError, match=r"lack|another system"):
        built("smooth").posterior_from(fit.idata)


def one_draw(system):
    fit = short(system, 4, chains=1, tune=20, thin=1)
    return {name: x.values[0, -1:] for name, x in fit.idata["posterior"].data_vars.items()}


@pytest.mark.parametrize("case", ["smooth", "groups", "lag"])
def test_a_rows_density_given_the_others_is_that_of_the_whole_normal(case):
    system = built(case, tails="normal")
    form, values = system.spec.likelihood.form, one_draw(system)
    covariance, spread = block_diag(*covariances(form, values)), np.eye(2 * N)
    if form.grouped:
        effects = (form.of_groups @ form.triangle(values)[0]).reshape(2 * N, -1)
        same = np.kron(form.groups[:, None] == form.groups, np.ones((2, 2)))
        covariance += same * (effects @ effects.T)
    means = form.mean(values | {"effect": 0 * values.get("effect", 0)})[0]
    errors, unit = form.responses.y - means, form.responses.unit
    if case == "lag":
        errors = structural_errors(system, values)[0] / unit
        (a, b), rho = values["link"][0], values["rho"][0]
        spread -= np.kron(W, np.linalg.inv([[1, -a], [-b, 1]]) * rho * unit / unit[:, None])
    gaps, inverse = np.linalg.solve(spread, errors.ravel()), np.linalg.inv(spread)
    covariance, exact = inverse @ covariance @ inverse.T, []
    for rest in np.repeat(~np.eye(N, dtype=bool), 2, axis=1):
        exact.append(stats.multivariate_normal(cov=covariance[rest][:, rest]).logpdf(gaps[rest]))
    whole = stats.multivariate_normal(cov=covariance).logpdf(gaps) - np.log(unit).sum()
    found = row_densities(form, values, np.random.default_rng(0))
    np.testing.assert_allclose(found, whole - np.array(exact), atol=1e-6)


def test_a_rows_density_under_heavy_tails_is_the_multivariate_t():
    system = built("smooth")
    form, values = system.spec.likelihood.form, one_draw(system)
    for nu in (2.1, 5.0, 60.0):
        values["nu"], unit = np.array([nu]), form.responses.unit
        errors = (form.responses.y - form.mean(values)[0]) * unit
        exact = row_logs(errors, covariances(form, values) * np.outer(unit, unit), values)
        found = row_densities(form, values, np.random.default_rng(0))
        np.testing.assert_allclose(found, exact, atol=0.005)


def test_a_rows_density_under_heavy_tails_and_a_lag_is_that_of_quadrature():
    """The neighbours' precisions are drawn, and the harmonic mean over them is the density."""
    system = built("lag")
    form, values = system.spec.likelihood.form, one_draw(system) | {"nu": np.array([5.0])}
    (a, b), unit = values["link"][0], form.responses.unit
    psi = np.linalg.inv([[1, -a], [-b, 1]]) * values["rho"][0]
    errors = structural_errors(system, values)[0]
    shapes = covariances(form, values) * np.outer(unit, unit)
    steps, rng = np.linspace(-12, 12, 121), np.random.default_rng(0)
    moves = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    ratios = np.exp([-row_densities(form, values, rng) for _ in range(300)])
    for i in range(3):
        logs = sum(
            stats.multivariate_t(shape=shapes[k], df=5).logpdf(
                errors[k] + (k == i) * moves - W[k, i] * moves @ psi.T
            )
            for k in [i, *np.flatnonzero(W[:, i])]
        )
        exact = np.exp(logsumexp(logs) - logs[len(logs) // 2]) * 0.2**2
        error = 4 * ratios[:, i].std() / np.sqrt(300) + 0.005 * exact
        assert ratios[:, i].mean() == pytest.approx(exact, abs=error)


@pytest.mark.parametrize("options", [{"varying": GROUPS}, {"lag": W}])
def test_the_order_of_the_equations_changes_nothing(options):
    with quietly():
        one, other = (
            short(bsp.System(dict(order(TWO.items())), DATA, **options), 8, chains=2, tune=5)
            for order in (list, reversed)
        )
        first, second = one.summary()["estimate"], other.summary()["estimate"]
        second = second.rename({"corr[y2, y1]": "corr[y1, y2]"})
        pd.testing.assert_series_equal(first, second[first.index], rtol=1e-6)
        np.testing.assert_allclose(one.loo().elpd_i, other.loo().elpd_i, rtol=1e-4)


def assert_near(found, estimate, sd, n):
    """Within Monte Carlo error, and the 1 / sqrt(n) by which a posterior differs from a mode."""
    error = 4 / np.sqrt(found["ess_bulk"]) + 2 / np.sqrt(n)
    assert ((found["estimate"] - estimate).abs() < error * sd).all()
    assert (np.abs(np.log(found["sd"] / sd)) < error / np.sqrt(2)).all()


def test_three_equations_give_three_stage_least_squares():
    system = bsp.System(THREE, three(1500), noise="normal", adjust=False)
    peer = system.estimate("3sls").summary()
    peer = peer[peer.index.str.contains(r": [xy]\d$")]
    found = short(system, 400, chains=2, thin=1).summary().loc[peer.index]
    assert_near(found, peer["estimate"], peer["sd"], 1500)


def test_lags_without_links_give_the_maximum_likelihood_of_spatial_sur():
    data, weights = lagged(400, (0, 0))
    y, x = data[["y1", "y2"]].to_numpy(), data[["x1", "x2"]].to_numpy()
    roots, lags = np.linalg.eigvals(weights), weights @ y

    def cost(p):
        errors = y - lags * p[:2] - x * p[2:4] - p[4:]
        logdet = np.log(1 - np.outer(roots, p[:2])).sum().real
        return 200 * np.linalg.slogdet(errors.T @ errors)[1] - logdet

    best, steps = optimize.minimize(cost, np.zeros(6), method="SLSQP").x, 1e-3 * np.eye(6)
    hessian = [
        [sum(s * t * cost(best + s * a + t * b) for s in (1, -1) for t in (1, -1)) for a in steps]
        for b in steps
    ]
    sd = np.sqrt(np.linalg.inv(np.array(hessian) / 4e-6).diagonal())
    equations = {"y1": "y1 ~ x1", "y2": "y2 ~ x2"}
    system = bsp.System(equations, data, lag=weights, noise="normal", adjust=False)
    rows = ["y1: rho", "y2: rho", "y1: x1", "y2: x2", "y1: Intercept", "y2: Intercept"]
    assert_near(short(system, 400, chains=2, thin=1).summary().loc[rows], best, sd, 400)


def reported(fit):
    """Chains by draws by: the averages, the errors' parameters, the taus and the total impacts."""
    values, structure = fit.draws.values, fit.system.spec.likelihood.structure
    out = structure.averages(values)
    for name in ("rho", "sigma", "corr", "nu", "tau"):
        columns = values[name].reshape(len(values[name]), -1).T if name in values else []
        out |= {f"{name} {j}": column for j, column in enumerate(columns)}
    first, second = fit._row_draws("y1: y2"), fit._row_draws("y2: y1")
    rho = values.get("rho", np.zeros((1, 2)))[..., None]
    determinant = (1 - rho[:, 0]) * (1 - rho[:, 1]) - first * second
    for name, back in (("y1", 1 - rho[:, 1]), ("y2", second)):
        out[f"total {name}: x1"] = (back * fit._row_draws("y1: x1") / determinant).mean(axis=1)
    return list(out), fit.draws.by_chain(np.column_stack(list(out.values())))


@pytest.mark.slow
@pytest.mark.parametrize("case", ["groups", "lag"])
def test_gibbs_and_nuts_draw_from_one_posterior(case):
    """The share of draws below each of three quantiles tests the spread too, whatever the tails."""
    if case == "lag":
        (data, weights), draws = lagged(80), 400
        system = bsp.System(TWO, data, lag=weights, priors={"y1: x1": "Normal(0.8, 0.2)"})
    else:
        data = two(96, lambda z: (0.6 * z, 0 * z - 0.3), noise=0.6).assign(g=np.arange(96) % 12)
        system, draws = bsp.System(TWO, data, varying=GROUPS), 1000
    (names, gibbs), (_, peer) = (
        reported(short(system, 1500, chains=2, tune=100, thin=4)),
        reported(short(system, draws, chains=2, tune=draws * 2 // 5, method="nuts")),
    )
    gaps = {}
    for share in (0.1, 0.5, 0.9):
        cut = np.quantile(np.concatenate([gibbs, peer], axis=1), share, axis=(0, 1))
        # Twenty batches from each chain, which are far longer than its memory.
        one, other = ((x < cut).reshape(40, -1, len(names)).mean(axis=1) for x in (gibbs, peer))
        gaps[share] = stats.ttest_ind(one, other, equal_var=False).statistic
    gaps = pd.DataFrame(gaps, names)
    print(gaps.round(1), "\nrms", np.sqrt((gaps**2).to_numpy().mean()))
    assert (gaps.abs() < 4.5).all(axis=None)


@pytest.mark.slow
def test_the_plain_program_has_the_posterior_of_the_default():
    """Its pilot and some priors differ, which hardly matters to the average effects."""
    data = two(300, lambda z: (0.6 * z, 0 * z - 0.3))
    data = data.assign(corruption=data["z"], iso3=np.arange(300) % 50, period=np.arange(300) // 75)
    build = runpy.run_path(str(ROOT / "models" / "mccloud.py"))["build"]
    found = nuts(build(data, ("y1", "y2"), ("x1", "x2"), []), {}, 1, draws=300, tune=300, chains=2)
    assert found["sample_stats"]["diverging"].mean() < 0.02
    plain = found["posterior"]["average_effect"].to_numpy().reshape(-1, 2)
    varying = {"varying": "s(corruption) + re(iso3) + re(period)", "ordered": "period"}
    fit = short(bsp.System(TWO, data, **varying), 300, chains=2, thin=1)
    assert_near(fit.summary().loc[["y1: y2", "y2: y1"]], plain.mean(0), plain.std(0), 300)
