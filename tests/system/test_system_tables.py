"""A system's tables, from draws that are given, against dense algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import block_diag
from systems import TWO, quietly, short, two

import bayespatial as bsp
from bayespatial.base import compat
from bayespatial.base.draws import Draws
from bayespatial.samplers.run import Run
from bayespatial.system.results.drawn import SystemDraws
from bayespatial.system.structure import DIMS, Structure


def ring(n):
    """Each unit reads three others, unequally, and its row does not sum to 1."""
    rng, W = np.random.default_rng(n), np.zeros((n, n))
    for step in (-1, 1, 3):
        W[np.arange(n), (np.arange(n) + step) % n] = rng.uniform(0.2, 0.45, n)
    return W


def given(system, draws=3, rho=None, **means):
    """With random coefficients, but for those that are named."""
    structure, rng = Structure(system.spec.equations), np.random.default_rng(1)
    every = rng.normal(size=(draws, len(structure.is_beta))) * np.where(
        structure.is_beta, 0.2, 0.02
    )
    values = structure.named(every) | {"sigma": np.ones((draws, 2))}
    for label, mean in means.items():
        values["beta"][:, structure.coords["coefficient"].index(label)] = mean
    if rho is not None:
        values["rho"] = np.broadcast_to(rho, (draws, 2))
    return SystemDraws(system.spec, Draws(values), 0)


def solved(fit, W, draw, data, errors=0.0, holds_others=False):
    """The responses on other data, by one dense solve with the equations end to end."""
    n, equations, observed = len(data), fit.spec.equations, fit.spec.responses().to_numpy()

    def sides(y):
        table = data.assign(y1=y[0], y2=y[1])
        frames = [e.design.frame_for(table, e.design.frame.durbin) for e in equations]
        pairs = zip(equations, frames, fit._coefficients)
        return np.concatenate([e.design.columns(f) @ b[draw] for e, f, b in pairs])

    rho = np.zeros(2) if fit._rho is None else fit._rho[draw]
    A, shift = block_diag(rho[0] * W, rho[1] * W), sides(observed.T if holds_others else [0.0, 0.0])
    if not holds_others:
        A[:n, n:] = np.diag((sides([0.0, 1.0]) - shift)[:n])
        A[n:, :n] = np.diag((sides([1.0, 0.0]) - shift)[n:])
    return np.linalg.solve(np.eye(2 * n) - A, shift + errors).reshape(2, n)


def errors_of(fit, draw):
    sides = fit._right_hand_sides(fit._frames())[draw]
    return (fit.spec.responses().to_numpy() - sides).T.ravel()


def spatial(n, role, formulas, **options):
    data, W = two(n).reset_index(drop=True), ring(n)
    weights = bsp.Weights(W, normalize="none")
    with quietly():
        return data, W, bsp.System(formulas, data, **{role: weights}, **options)


DURBIN = {"y1": "y1 ~ y2 + x1 + W(x1) + W(x2):w", "y2": "y2 ~ y1 + x2 + W(z)"}
RHO = [[0.5, -0.3], [0.2, 0.4], [0.93, 0.1]]


@pytest.mark.parametrize("varying", [None, "s(z, k=4)"])
@pytest.mark.parametrize("role", ["lag", "durbin"])
def test_impacts_are_the_slopes_of_the_solved_system(role, varying):
    data, W, system = spatial(24, role, DURBIN, varying=varying)
    fit = given(system, rho=RHO if role == "lag" else None)
    labels, found, _ = fit._impacts
    alone = fit._impact_draws(fit._links(), False)
    for draw, name, holds in [(0, "x1", False), (2, "x2", False), (1, "z", False), (0, "x1", True)]:
        errors, step = errors_of(fit, draw), 1e-6
        steps = step * np.eye(24) * np.where(data["z"] > 0.5, -1, 1)
        start = solved(fit, W, draw, data, errors, holds)
        np.testing.assert_allclose(start, data[["y1", "y2"]].T, atol=1e-9)
        moved = [data.assign(**{name: data[name] + row}) for row in steps]
        J = np.array([solved(fit, W, draw, table, errors, holds) - start for table in moved])
        J /= steps.diagonal()[:, None, None]
        direct, total = np.einsum("iji->j", J) / 24, J.sum(axis=(0, 2)) / 24
        rows = [labels.index(f"{y}: {name}") for y in TWO]
        expected = np.c_[direct, total - direct, total]
        np.testing.assert_allclose((alone if holds else found)[draw, rows], expected, 1e-4, 1e-5)


def test_the_sparse_inverse_agrees_with_the_powers_of_w():
    *_, system = spatial(120, "lag", DURBIN)
    fit = given(system, rho=[0.5, -0.3])
    links = fit._links()
    uneven = links + 1e-13 * np.arange(120)[:, None, None] * (1 - np.eye(2))
    assert np.isinf(fit._multipliers()._radii(uneven)).all()
    np.testing.assert_allclose(fit._impact_draws(uneven), fit._impact_draws(links), atol=1e-8)


@pytest.mark.parametrize("terms", ["C(high) + W(C(high))", "C(high) + y2:C(high)"])
def test_a_level_moves_every_row_with_its_errors_held(terms):
    data, W, system = spatial(30, "lag", TWO | {"y1": f"y1 ~ y2 + x1 + {terms}"})
    fit = given(system, rho=RHO)
    labels, found, _ = fit._impacts
    on, off = (solved(fit, W, 0, data.assign(high=end), errors_of(fit, 0)) for end in (True, False))
    rows = [k for k, label in enumerate(labels) if "high" in label]
    np.testing.assert_allclose(found[0, rows, 2], (on - off).mean(axis=1), 1e-7)


def test_impacts_split_by_the_equations_that_they_pass_through():
    *_, system = spatial(24, "lag", TWO)
    for fit in (given(system, 1, [0.3, 0.2]), given(bsp.System(TWO, two(30)), 1)):
        every, alone, others = (
            fit.impacts(through=way)["estimate"] for way in ("all", "own", "others")
        )
        np.testing.assert_allclose(alone + others, every, atol=1e-14)
        assert (alone["y2: x1"] == 0).all()
        assert others["y2: x1", "total"] != 0
    with pytest.raises(bsp.BayespatialError, match="through"):
        fit.impacts(through="space")


def test_lags_that_explode_only_through_the_links_are_warned_of():
    *_, system = spatial(24, "lag", TWO)
    fit = given(system, rho=[0.7, 0.7], **{"y1: y2": 0.5, "y2: y1": 0.5})
    with pytest.warns(bsp.IdentificationWarning, match="explosive in 100%"):
        fit.impacts()


def test_predictions_pass_through_space_and_new_rows_are_refused():
    data, W, system = spatial(24, "lag", DURBIN, varying="s(z, k=4)")
    fit = given(system, 1, [0.5, -0.3])
    np.testing.assert_allclose(fit.predict()["estimate"], solved(fit, W, 0, data).ravel())
    errors = fit.residuals()["estimate"].to_numpy()
    np.testing.assert_allclose(solved(fit, W, 0, data, errors), data[["y1", "y2"]].T)
    with pytest.raises(bsp.BayespatialError, match="lag= or W"):
        fit.predict(data)


def test_fixed_effects_are_those_of_dummies_with_their_uncertainty():
    data = two(120)
    fit = given(
        bsp.System(TWO | {"y1": "y1 ~ y2 + x1 + fe(g) + fe(t)"}, data),
        2000,
        **{"y1: y2": 0.4, "y1: x1": 1.0},
    )
    left = (data["y1"] - 0.4 * data["y2"] - data["x1"]).to_numpy()
    periods = pd.get_dummies(data["t"], drop_first=True, dtype=float)
    D = np.c_[pd.get_dummies(data["g"], dtype=float), periods - periods.mean()]
    effects, (squares,), *_ = np.linalg.lstsq(D, left)
    sd = np.sqrt(squares / (120 - 9) * np.linalg.inv(D.T @ D).diagonal()[:6])
    table = fit.fixed_effects("y1", "g")
    assert (abs(table["estimate"] - effects[:6]) < 4 * sd / np.sqrt(2000)).all()
    np.testing.assert_allclose(table["sd"], sd, rtol=4 / np.sqrt(2 * 2000))
    residuals = fit.residuals().loc["y1"]
    gaps = abs(residuals["estimate"] - (left - D @ effects))
    assert (gaps < 4 * residuals["sd"] / np.sqrt(2000)).all()
    some = fit.predict(data.iloc[:5], "structural").loc["y1"]
    pd.testing.assert_frame_equal(some, fit.predict(kind="structural").loc["y1"].iloc[:5])
    with pytest.raises(bsp.BayespatialError, match="groups that were not fitted"):
        fit.predict(data.assign(g="new"))
    with pytest.raises(bsp.BayespatialError, match="no fe"):
        fit.fixed_effects("y2")


@pytest.fixture(scope="module")
def sampled():
    data = two(240, lambda z: (z - 0.5, 0 * z + 0.4), noise=0.2)
    return data, short(bsp.System(TWO, data, varying="s(z, k=5)", noise="normal"), 100, chains=2)


def test_variation_is_the_sd_of_a_coefficient_over_the_rows(sampled):
    data, fit = sampled
    table, spread = fit.variation(rope=0.1), fit._row_draws("y1: y2").std(axis=1)
    row = table.loc["y1: y2", "z"]
    assert row["estimate"] == pytest.approx(np.median(spread))
    assert row["rope"] == pytest.approx(0.1 * data["y1"].std() / data["y2"].std())
    assert abs(row["estimate"] - data["true1"].std()) < 4 * row["sd"]
    # The intercept is taken at the mean of y2, which is not 0, so it varies with that slope.
    assert table["verdict"].tolist() == ["varies"] * 2 + ["constant"] * 4
    with pytest.raises(bsp.BayespatialError, match="rope"):
        fit.variation(rope=-1)
    with pytest.raises(bsp.BayespatialError, match="varying="):
        given(bsp.System(TWO, data)).variation()


def test_each_moderator_has_its_own_part():
    fit = given(bsp.System(TWO, two(60), varying={"y1": "s(z, k=4) + re(g)"}), 1)
    table, design = fit.variation()["estimate"], fit.spec.equations[0].design
    (where,) = (where for block, where in design if block.label == "re(g, by=x1)")
    effects = fit._coefficients[0][0, where][pd.factorize(fit.spec.data["g"], sort=True)[0]]
    assert table["y1: x1", "g"] == pytest.approx(effects.std())
    assert len(table) == 6


def test_a_slope_has_its_probability_of_being_positive(sampled):
    _, fit = sampled
    table = fit.coefficients("y1: y2", derivative="z")
    np.testing.assert_array_equal(table["p_positive"], (fit._row_draws("y1: y2", "z") > 0).mean(0))
    assert table["p_positive"].median() > 0.95


def test_the_taxonomy_is_counted_by_class(sampled):
    data, fit = sampled
    table, kinds = fit.taxonomy_counts(classes="high"), fit.taxonomy(rule="paper")["symbiosis"]
    assert table.loc["symbiosis", ("high = True", "groups")] == kinds[data["high"]].sum() > 0
    pd.testing.assert_frame_equal(table["high = True"] + table["high = False"], table["all"])
    pd.testing.assert_frame_equal(table["all"], fit.taxonomy_counts())
    with pytest.raises(bsp.BayespatialError, match="high changes within g"):
        fit.taxonomy_counts("g", classes="high")


@pytest.mark.long
def test_a_posterior_is_scored_as_an_estimate_is():
    system = bsp.System(TWO, two(200, strength=2.0), noise="normal")
    fit = short(system, 100, chains=2)
    table = fit.goodness_of_fit(draws=50, seed=1, progressbar=False)
    reference = system.estimate("2sls").goodness_of_fit(200, seed=1)
    assert list(table) == list(reference)
    sides, y = fit.predict(kind="structural")["estimate"], system.spec.responses()
    np.testing.assert_allclose(table["r2"], [y[name].corr(sides[name]) ** 2 for name in TWO])
    inside = (fit.residuals()["estimate"] ** 2).groupby("equation").mean()
    assert (table["aspe"] > inside).all()
    # Every row is held out once, so the two differ only by the fits' own errors, of 3 / 160.
    np.testing.assert_allclose(table["aspe"], reference["aspe"], rtol=0.08)
    assert list(fit.goodness_of_fit(None)) == ["r2"]
    with pytest.raises(bsp.BayespatialError, match="folds"):
        fit.goodness_of_fit(1)


def posterior(system, info=(), **more):
    """Of given draws, whose first cross-effect is skewed."""
    values = given(system, 400).draws.values | more
    values["beta"][:, 1] = np.random.default_rng(2).exponential(0.2, 400)
    info = {"method": "gibbs", "seed": 1, "thin": 1, "divergences": 0, **dict(info)}
    coords = Structure(system.spec.equations).coords | {"errors": ["y1: nu", "y2: nu"]}
    dims = DIMS | {"nu": ["errors"], "beta_working": DIMS["beta"]}
    y = system.spec.responses().to_numpy()
    return bsp.SystemPosterior(
        system, Run(Draws(values, 4), {}, info).container(y, dims, coords), info
    )


def test_estimates_are_medians_only_beside_endogenous_regressors():
    for formulas, term, centre in (
        (TWO, "y2", np.median),
        ({"y1": "y1 ~ x1", "y2": "y2 ~ x2"}, "x1", np.mean),
    ):
        fit = posterior(bsp.System(formulas, two(40)))
        expected = centre(fit.parameter_draws()[f"y1: {term}"])
        assert fit.summary().loc[f"y1: {term}", "estimate"] == pytest.approx(expected)
        np.testing.assert_allclose(fit.coefficients(f"y1: {term}")["estimate"], expected)


def test_intervals_are_called_robust_if_the_draws_were_mapped():
    system = bsp.System(TWO, two(300).assign(unit=np.arange(300) // 5), cluster="unit")
    assert posterior(system)._intervals == "the textbook's"
    mapped = posterior(system, beta_working=np.zeros((400, 6)))
    assert mapped._intervals == "clustered by unit (60 clusters), for the average coefficients"
    assert mapped.summary()["sd"].iloc[0] > 0


def test_a_fit_of_an_older_release_has_its_tables_but_no_likelihood():
    nu = np.random.default_rng(0).gamma(5, 2, (400, 2))
    fit = posterior(bsp.System(TWO, two(40)), {"is_old": True}, nu=nu)
    assert fit.summary().loc["y2: nu", "estimate"] == pytest.approx(nu[:, 1].mean())
    assert "y1: y2" in str(fit)
    for method in (fit.loo, fit.sample_posterior_predictive, fit.prior_shares, fit.goodness_of_fit):
        with pytest.raises(bsp.BayespatialError, match="release that saved it"):
            method()
    densities = np.random.default_rng(0).normal(-2, 0.1, (4, 100, 40))
    compat.set_group(
        fit.idata, "log_likelihood", compat.dataset({"y": densities}, {"y": ["row"]}, {})
    )
    assert fit.loo().elpd == pytest.approx(-np.log(np.exp(-densities).mean((0, 1))).sum(), 1e-3)
