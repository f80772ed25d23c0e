"""Each family's probabilities and moments, against SciPy's densities and plain integration."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, logsumexp

import bayespatial as bsp
from bayespatial.families.smooth import Smooth

CUTS, SCORES = np.array([-np.inf, 0, 0.02, 1.52, np.inf]), np.array([1, 2, 3, 7])
TABLE = pd.DataFrame({"k": [0, 1, 4, 30], "n": [1, 9, 4, 500], "rank": SCORES})
Z = np.linspace(-25, 25, 50_001)[:, None]


def bound(response, values=None, **options):
    with warnings.catch_warnings(action="ignore", category=bsp.BayespatialWarning):  # of few rows
        spec = bsp.Model(f"{response} ~ 1", TABLE, **options).spec
    values = {name: np.array(value) for name, value in (values or {}).items()}
    return spec.family.at(values, spec.design.frame), spec.y


def smooth(name):
    """The family, y, and SciPy's distribution of y given z."""
    if name == "logit":
        trials = TABLE["n"].to_numpy()
        return *bound("k", family=name, trials="n"), lambda z: stats.binom(trials, expit(z))
    found = bound("k", {"dispersion": 0.4}, family=name)
    return *found, lambda z: stats.nbinom(2.5, 2.5 / (2.5 + np.exp(z)))


def nugget(dispersion):
    """The binomial with noise on its log odds, y, and its log density by plain integration."""
    W = bsp.Weights.knn(TABLE, ("k", "n"), k=1, lonlat="planar")
    family, y = bound("k", {"dispersion": dispersion}, family="logit", trials="n", lag=W)
    noise = np.linspace(-30, 30, 3001)[:, None, None]

    def log_density(z):
        logs = stats.binom.logpmf(y, TABLE["n"], expit(z + np.sqrt(dispersion) * noise))
        return logsumexp(logs + stats.norm.logpdf(noise), axis=0) + np.log(0.02)

    return family, y, log_density


def ordered():
    return bound("rank", {"gap": np.diff(CUTS[1:-1])}, family="ordered")


@pytest.mark.parametrize("name", ["logit", "negbin"])
def test_log_densities_and_their_derivatives(name):
    family, y, given = smooth(name)
    z, h = np.linspace(-4, 4, 9)[:, None], 1e-3
    below, at, above = (given(z + step).logpmf(y) for step in (-h, 0, h))
    np.testing.assert_allclose(family.log_density(y, z), at, rtol=1e-10)
    slope, curvature = family.derivatives(y, z)
    np.testing.assert_allclose(slope, (above - below) / (2 * h), rtol=1e-5, atol=1e-6)
    np.testing.assert_allclose(curvature, (2 * at - above - below) / h**2, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("dispersion", [0, 1e-14, 1e-7, 0.0099, 0.0101, 3])
def test_a_negative_binomial_keeps_its_digits_as_it_nears_the_poisson(dispersion):
    family, y = bound("k", {"dispersion": dispersion}, family="negbin")
    rising = [np.log1p(dispersion * np.arange(k)).sum() for k in y]
    spread = (y + 1 / dispersion) * np.log1p(3 * dispersion) if dispersion else 3
    expected = stats.poisson.logpmf(y, 3) + 3 + rising - spread
    np.testing.assert_allclose(family.log_density(y, np.log(3)), expected, atol=1e-10)


@pytest.mark.parametrize("name", ["logit", "negbin"])
@pytest.mark.parametrize(("mean", "sd"), [(0.3, 0.05), (-3, 0.7), (2, 1.5)])
def test_z_is_integrated_out_of_a_smooth_family(name, mean, sd):
    family, y, given = smooth(name)
    logs = given(Z).logpmf(y) + stats.norm.logpdf(Z, mean, sd) + np.log(Z[1] - Z[0])
    mass, moments = logsumexp(logs, axis=0), (np.full(4, mean), np.full(4, sd))
    weights, tilted = np.exp(logs - mass), family.tilted(y, *moments)
    centre = (weights * Z).sum(axis=0)
    np.testing.assert_allclose(family.log_predictive(y, *moments), mass, atol=1e-4)
    np.testing.assert_allclose(tilted.log_mass, mass, atol=1e-4)
    np.testing.assert_allclose(tilted.mean, centre, atol=1e-3)
    np.testing.assert_allclose(tilted.variance, (weights * (Z - centre) ** 2).sum(0), rtol=2e-3)


@pytest.mark.parametrize("mean", [-60, -7, -1, 0.5, 9, 60])
def test_an_interval_of_z_has_the_right_moments_far_into_the_tails(mean):
    family, y = ordered()
    tilted = family.tilted(y, np.full(4, 1.0 * mean), np.ones(4))
    logs = family.log_predictive(y, np.full(4, 1.0 * mean), np.ones(4))
    for k, (low, high) in enumerate(zip(CUTS, CUTS[1:])):
        peak = np.clip(mean, low, high)
        reach = 40 / max(abs(peak - mean), 4)
        edges = np.linspace(max(low, peak - reach), min(high, peak + reach), 40_001)
        z = (edges[1:] + edges[:-1]) / 2
        mass = logsumexp(terms := stats.norm.logpdf(z, mean) + np.log(z[1] - z[0]))
        weights = np.exp(terms - mass)
        second, third, fourth = (weights @ (z - weights @ z) ** power for power in (2, 3, 4))
        expected = mass, weights @ z, second, third / second**1.5, fourth / second**2 - 3
        np.testing.assert_allclose([x[k] for x in tilted][:3], expected[:3], rtol=1e-5, atol=1e-7)
        np.testing.assert_allclose([x[k] for x in tilted][3:], expected[3:], atol=1e-3)
        assert logs[k] == pytest.approx(mass, abs=1e-6)


@pytest.mark.parametrize("mean", [-20, -9, -7, -2, 0.4, 12])
@pytest.mark.parametrize("sd", [1e-3, 0.3, 2])
def test_a_logits_expected_events_even_where_they_are_rare(mean, sd):
    family, scores = smooth("logit")[0], np.linspace(-12, 12, 2001)
    weights, z = stats.norm.pdf(scores) * (scores[1] - scores[0]), mean + sd * scores
    moments = np.full(4, 1.0 * mean), np.full(4, sd)
    for found, curve in ((family.expected, expit(z)), (family.slope, expit(z) * expit(-z))):
        np.testing.assert_allclose(found(*moments), TABLE["n"] * (weights @ curve), rtol=2e-3)


@pytest.mark.parametrize("name", ["logit", "negbin"])
def test_outcomes_are_drawn_from_the_density(name):
    (family, _, given), rng = smooth(name), np.random.default_rng(0)
    drawn, truth = family.observe(np.full((20_000, 4), 0.5), rng), given(0.5)
    for k in (0, 2, 310):
        share = truth.cdf(k)
        error = np.sqrt(share * (1 - share) / len(drawn))
        assert (np.abs((drawn <= k).mean(axis=0) - share) <= 4.5 * error + 1e-12).all()


def test_an_expected_score_weighs_the_categories():
    rng = np.random.default_rng(0)
    family, mean, sd = ordered()[0], np.array([0.4]), np.array([1.3])
    shares, moved = (np.diff(stats.norm.cdf(CUTS, mean + h, sd)) for h in (0, 1e-6))
    assert family.expected(mean, sd) == pytest.approx(shares @ SCORES)
    assert family.slope(mean, sd) == pytest.approx((moved - shares) @ SCORES / 1e-6, rel=1e-5)
    drawn = family.observe(rng.normal(mean, sd, 20_000), rng)
    counts = [(drawn == score).sum() for score in SCORES]
    assert stats.chisquare(counts, shares * len(drawn)).pvalue > 1e-4


@pytest.mark.parametrize("dispersion", [1e-9, 0.1, 1.0])
def test_a_binomials_nugget_is_integrated_out(dispersion):
    family, y, log_density = nugget(dispersion)
    z, h = np.linspace(-5, 3, 5)[:, None], 1e-3
    below, at, above = (log_density(z + step) for step in (-h, 0, h))
    np.testing.assert_allclose(family.log_density(y, z), at, atol=1e-4)
    slope, curvature = family.derivatives(y, z)
    np.testing.assert_allclose(slope, (above - below) / (2 * h), rtol=1e-3, atol=1e-4)
    np.testing.assert_allclose(curvature, (2 * at - above - below) / h**2, rtol=1e-2, atol=1e-3)
    mean, sd = np.full(4, -1.0), np.full(4, 0.8)
    tilted, nested = family.tilted(y, mean, sd), Smooth.tilted(family, y, mean, sd)
    np.testing.assert_allclose(tilted, nested, atol=1e-3)
    np.testing.assert_allclose(family.log_predictive(y, mean, sd), nested.log_mass, atol=1e-4)
    rng = np.random.default_rng(0)
    drawn = family.observe(rng.normal(mean, sd, (10_000, 4)), rng)
    assert (abs(drawn.mean(axis=0) - family.expected(mean, sd)) < 4 * drawn.std(axis=0) / 100).all()
