"""A PyMC distribution is honoured exactly, or refused by name."""

import numpy as np
import pymc as pm
import pytest
from cases import monte_carlo_error, world

import bayespatial as bsp

QUIET = {"seed": 1, "progressbar": False}
pytestmark = pytest.mark.filterwarnings("ignore:The posterior of")

PRINTED = {
    "Gamma(alpha=2, beta=0.1)": lambda: pm.Gamma.dist(2, 0.1),
    "Exponential(lam=4)": lambda: pm.Exponential.dist(4),
    "HalfNormal(sigma=0.5)": lambda: pm.HalfNormal.dist(tau=4),
    "InverseGamma(alpha=3, beta=2)": lambda: pm.InverseGamma.dist(3, 2),
    "HalfCauchy(beta=2)": lambda: pm.HalfCauchy.dist(2),
    "HalfStudentT(nu=3, sigma=2)": lambda: pm.HalfStudentT.dist(3, 2),
    "Cauchy(alpha=1, beta=2)": lambda: pm.Cauchy.dist(1, 2),
    "Laplace(mu=1, b=2)": lambda: pm.Laplace.dist(1, 2),
    "StudentT(nu=3, mu=1, sigma=2)": lambda: pm.StudentT.dist(3, 1, sigma=2),
    "LogNormal(mu=1, sigma=2)": lambda: pm.LogNormal.dist(1, 2),
    "TruncatedNormal(mu=1, sigma=2, lower=0.1, upper=inf)": lambda: pm.TruncatedNormal.dist(
        1, 2, lower=0.1
    ),
    "LogitNormal(mu=1, sigma=2)": lambda: pm.LogitNormal.dist(1, 2),
    "Weibull(alpha=2, beta=3)": lambda: pm.Weibull.dist(2, 3),
    "SkewNormal(mu=0, sigma=2, alpha=4)": lambda: pm.SkewNormal.dist(4, 0, 2),
    "Triangular(lower=0, c=1, upper=3)": lambda: pm.Triangular.dist(0, 3, 1),
    "Truncated(Gamma(alpha=2, beta=4), lower=0.2, upper=inf)": lambda: pm.Truncated.dist(
        pm.Gamma.dist(2, 4), lower=0.2
    ),
    "Mixture(w=[0.5, 0.5], comp_dists=[Normal(mu=[0, 0], sigma=[0.1, 3])])": lambda: (
        pm.NormalMixture.dist([0.5, 0.5], [0, 0], [0.1, 3])
    ),
}


@pytest.mark.parametrize("text", PRINTED)
def test_a_prior_prints_in_pymcs_parameters_and_keeps_its_density(text):
    prior = PRINTED[text]()
    model = bsp.Model("y ~ x", world()[0], priors={"Intercept": prior}, robust=False)
    assert repr(model.priors["Intercept"]) == text
    found, expected = (
        pm.logp(rv, 0.7).eval(mode="FAST_COMPILE") for rv in (model.pymc["Intercept"], prior)
    )
    assert found == pytest.approx(expected)


SHAPES = {
    "truncated": lambda: pm.Truncated.dist(pm.Laplace.dist(0, 0.1), lower=0.95),
    "spike and slab": lambda: pm.NormalMixture.dist([0.99, 0.01], [0, 0], [0.01, 3]),
    "two bumps": lambda: pm.Mixture.dist(
        [0.5, 0.5], [pm.Normal.dist(0.7, 0.02), pm.Gamma.dist(mu=1.3, sigma=0.02)]
    ),
    "interpolated": lambda: pm.Interpolated.dist(np.linspace(0, 1.1, 9), np.linspace(9, 1, 9)),
    "flat": pm.Flat.dist,
    "circular": lambda: pm.VonMises.dist(1.5, 20),
    "shifted": lambda: pm.Wald.dist(0.3, 1, alpha=1.1),
}


@pytest.mark.parametrize("name", SHAPES)
def test_the_posterior_under_any_prior_is_that_of_quadrature(name):
    data, prior = world(rho=0)[0], SHAPES[name]()
    data["y"] -= data["y"].mean()
    fit = bsp.Model("y ~ 0 + x", data, priors={"x": prior, "sigma": pm.HalfFlat.dist()}).sample(
        **QUIET
    )
    grid = np.linspace(-0.5, 2, 5001)
    squares = ((data["y"].to_numpy() - grid[:, None] * data["x"].to_numpy()) ** 2).sum(axis=1)
    density = pm.logp(prior, grid).eval(mode="FAST_COMPILE") - (len(data) - 1) / 2 * np.log(squares)
    expected, summary = np.average(grid, weights=np.exp(density - density.max())), fit.summary()
    assert fit.converged
    assert (
        abs(summary.loc["x", "estimate"] - expected) < 4.5 * monte_carlo_error(summary)["x"] + 5e-4
    )


@pytest.mark.parametrize(
    "name, prior, message",
    [
        ("x", lambda: pm.Normal.dist(0, pm.HalfNormal.dist(1)), "Normal prior is itself random"),
        ("x", lambda: pm.Truncated.dist(pm.Laplace.dist(pm.Normal.dist(), 1), 0), "itself random"),
        ("x", lambda: pm.NormalMixture.dist([0.5, 0.5], [0, pm.Normal.dist()], 1), "itself random"),
        ("x", lambda: pm.Censored.dist(pm.Normal.dist(), 0, 1), "Censored is not a continuous"),
        ("x", lambda: pm.Poisson.dist(2), "Poisson is not a continuous"),
        ("x", lambda: pm.HurdleGamma.dist(0.5, 2, 1), "Hurdle is not a continuous"),
        ("x", lambda: pm.Weibull.dist(-1, 1), "Weibull.* is not proper"),
        ("x", lambda: pm.Mixture.dist([0.5, 0.5], [pm.Normal.dist(), pm.Flat.dist()]), "improper"),
        (
            "x",
            lambda: pm.Mixture.dist([0.5, 0.5], [pm.Uniform.dist(-9, -8), pm.Uniform.dist(8, 9)]),
            "Mixture.* has no density at",
        ),
        ("x", lambda: 2 * pm.Normal.dist(), "is an expression"),
        ("beta", lambda: pm.Normal.dist([0, 1], 1), "Normal prior must be for one number"),
        ("x", lambda: "Normal(0, mu=1)", "each once"),
        (
            "rho",
            lambda: pm.NormalMixture.dist([0.5, 0.5], [0, 1], 1),
            "Mixture.* cannot stand on rho",
        ),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(name, prior, message):
    data, W, _ = world()
    with pytest.raises(bsp.BayespatialError, match=message):
        bsp.Model("y ~ x", data, lag=W, priors={name: prior()})


def test_a_prior_that_pymc_cannot_draw_from_is_named_where_draws_are_needed():
    prior = pm.CustomDist.dist(1.0, logp=lambda x, sd: pm.logp(pm.Normal.dist(0, sd), x))
    model = bsp.Model("y ~ x", world()[0], priors={"x": prior})
    with pytest.raises(bsp.BayespatialError, match="cannot draw from the prior CustomDist"):
        model.sample_prior_predictive(5)


def test_one_distribution_on_several_coefficients_draws_them_apart():
    for prior in (pm.Weibull.dist(2, 3), SHAPES["truncated"]()):
        model = bsp.Model("y ~ x + z", world()[0], priors={"beta": prior})
        beta = model.sample_prior_predictive(200, seed=1).prior["beta"].to_numpy()[0]
        assert abs(np.corrcoef(beta.T)[0, 1]) < 4.5 / np.sqrt(200)


def test_an_improper_prior_has_no_evidence_and_no_draws(tmp_path):
    data, W, _ = world()
    model = bsp.Model("y ~ x", data, lag=W, priors={"x": pm.Flat.dist()})
    model.sample(**QUIET).save(tmp_path / "fit.nc")
    fits = {"flat": bsp.load(tmp_path / "fit.nc")}
    fits["cut"] = bsp.Model("y ~ x", data, lag=W, priors={"rho": pm.Flat.dist()}).sample(**QUIET)
    with pytest.warns(bsp.IdentificationWarning, match="'flat' has an improper prior"):
        table = bsp.compare(fits)
    assert table["probability"].isna().all()
    assert list(table["log_evidence"].dropna().index) == ["cut"]
    with pytest.raises(bsp.BayespatialError, match="improper prior Flat"):
        model.sample_prior_predictive()
    assert bsp.simulate(model, {"x": 2.0}, seed=1).truth["x"] == 2


def test_a_printed_dirichlet_prior_reads_back():
    prior = bsp.Prior("Dirichlet", [1, 2.5])
    assert bsp.Prior._of(str(prior)).parameters == {"a": [1, 2.5]}
