"""A system's reference estimators, against linearmodels and the paper's equations."""

import numpy as np
import pandas as pd
import pytest
from linearmodels import IV2SLS, IV3SLS, SUR, IVSystemGMM
from scipy.linalg import block_diag
from systems import FDI, GROWTH, PAPER, THREE, TWO, fdi_panel, quietly, three, two

import bayespatial as bsp
from bayespatial.system.reference.bandwidths import leave_one_out_error
from bayespatial.system.reference.density_test import equal_densities

VARYING = {"varying": "s(z) + re(g) + re(t)", "ordered": "t"}
BANDWIDTHS = {"y1": {"z": 0.4, "g": 0.5, "t": 0.6}, "y2": {"z": 0.7, "g": 0.8, "t": 0.4}}
PEER_THREE = {
    "a": "y1 ~ 1 + x1 + [y2 + y3 ~ x2 + x3 + x4]",
    "b": "y2 ~ 1 + x2 + x4 + [y1 ~ x1 + x3]",
    "c": "y3 ~ 1 + x3 + [y2 ~ x1 + x2 + x4]",
}


def assert_matches(fit, peer):
    labels = [name.replace("_", ": ", 1) for name in peer.params.index]
    table = fit.summary().loc[labels]
    np.testing.assert_allclose(table["estimate"], peer.params, rtol=1e-7)
    np.testing.assert_allclose(table["sd"], peer.std_errors, rtol=1e-7)


@pytest.mark.parametrize("covariance", ["robust", "classical"])
@pytest.mark.parametrize("method", ["2sls", "3sls"])
def test_three_equations_match_linearmodels(method, covariance):
    data = three()
    peer = IV3SLS.from_formula(PEER_THREE, data).fit(
        method="ols" if method == "2sls" else "gls",
        cov_type=covariance.replace("classical", "unadjusted"),
    )
    assert_matches(bsp.System(THREE, data).estimate(method, covariance=covariance), peer)


@pytest.mark.parametrize("method", ["2sls", "3sls"])
def test_the_panel_matches_linearmodels_with_named_instruments(method):
    data = fdi_panel()
    formulas = {
        "growth": f"growth ~ 1 + {GROWTH} + [fdi ~ log_area]",
        "fdi": f"fdi ~ 1 + {FDI} + [growth ~ fertility]",
    }
    peer = IV3SLS.from_formula(formulas, data).fit(method="ols" if method == "2sls" else "gls")
    system = bsp.System(PAPER, data, instruments={"fdi": ["log_area"], "growth": ["fertility"]})
    with pytest.warns(bsp.IdentificationWarning) as caught:
        fit = system.estimate(method, form="traditional" if method == "3sls" else None)
    assert ("not consistent" in str(caught[0].message)) == (method == "3sls")
    assert "weak for growth: fdi (F = 3.18" in str(caught[-1].message)
    assert_matches(fit, peer)
    strength = fit.instrument_strength().loc["fdi: growth"]
    assert strength["F"] == pytest.approx(17.2, abs=0.05)
    printed = fit.summary().loc["fdi: first-stage F[growth]", "estimate"]
    assert printed == pytest.approx(strength["robust_F"])


def test_the_gmm_form_and_unrelated_regressions_match_linearmodels():
    data = three()
    formulas = {"a": "y1 ~ 1 + x1 + [y2 ~ x2 + x4]", "c": "y3 ~ 1 + x3 + [y2 ~ x2 + x4]"}
    peer = IVSystemGMM.from_formula(formulas, data, weight_type="unadjusted").fit()
    system = bsp.System(
        {"a": "y1 ~ x1 + y2", "c": "y3 ~ x3 + y2"}, data, instruments={"y2": ["x2", "x4"]}
    )
    labels = [name.replace("_", ": ", 1) for name in peer.params.index]
    found = system.estimate("3sls").summary().loc[labels, "estimate"]
    np.testing.assert_allclose(found, peer.params, rtol=1e-7)
    formulas = {"a": "y1 ~ 1 + x1", "b": "y2 ~ 1 + x2 + x4"}
    assert_matches(
        bsp.System(formulas, data).estimate("3sls"),
        SUR.from_formula(formulas, data).fit(method="gls"),
    )


def test_clustered_errors_and_first_stages_match_linearmodels():
    data = three()
    peer = IV2SLS.from_formula(PEER_THREE["c"], data)
    clustered = peer.fit(cov_type="clustered", clusters=data["g"], debiased=True)
    fit = bsp.System(THREE, data).estimate("2sls", cluster="g")
    found = fit.summary().loc[[f"c: {name}" for name in clustered.params.index], "sd"]
    np.testing.assert_allclose(found, clustered.std_errors, rtol=1e-7)
    for column, kind in (("F", "unadjusted"), ("robust_F", "robust")):
        stage = IV2SLS.from_formula("y2 ~ 1 + x3 + x1 + x2 + x4", data).fit(
            cov_type=kind, debiased=True
        )
        b, V = (
            stage.params[["x1", "x2", "x4"]],
            stage.cov.loc[["x1", "x2", "x4"], ["x1", "x2", "x4"]],
        )
        assert fit.instrument_strength().loc["c: y2", column] == pytest.approx(
            b @ np.linalg.solve(V, b) / 3
        )


def test_the_joint_statistic_is_cragg_and_donalds():
    data = three()
    X, Z = np.c_[np.ones(300), data["x1"]], data[["x2", "x3", "x4"]].to_numpy()
    E, Z = (m - X @ np.linalg.lstsq(X, m)[0] for m in (data[["y2", "y3"]].to_numpy(), Z))
    fitted = Z @ np.linalg.lstsq(Z, E)[0]
    noise = (E - fitted).T @ (E - fitted) / (300 - 5)
    expected = np.linalg.eigvals(np.linalg.solve(noise, fitted.T @ fitted)).real.min() / 3
    summary = bsp.System(THREE, data).estimate("2sls").summary()
    assert summary.loc["a: Cragg-Donald F", "estimate"] == pytest.approx(expected)


def kernel(data, i, h):
    """Eq. 4.2 to 4.5."""
    z, g, t = (data[name].to_numpy() for name in "zgt")
    gaussian = np.exp(-0.5 * ((z - z[i]) / h["z"]) ** 2) / np.sqrt(2 * np.pi)
    return gaussian * np.where(g == g[i], 1, h["g"]) * h["t"] ** (abs(t - t[i]) / 3)


def literal(data, extra, weighting, precision=None, leave_out=False, covariance=None):
    """Eq. 2.13 at each row: equations by rows by (level, slope) by (intercept, link, own x)."""
    n, out = len(data), []
    y = np.r_[data["y1"], data["y2"]]
    weight = np.kron(np.eye(2) if precision is None else precision, np.eye(n))
    for i in range(n):
        gap = (data["z"] - data["z"].iloc[i]).to_numpy()[:, None]
        U, Q, K = [], [], []
        for name, other, own, excluded in (("y1", "y2", "x1", "x2"), ("y2", "y1", "x2", "x1")):
            X, W = (
                np.column_stack([np.ones(n), *map(data.get, c)])
                for c in ([other, own], [own, excluded, *extra])
            )
            U.append(np.c_[X, X * gap])
            Q.append(np.c_[W, W * gap / BANDWIDTHS[name]["z"]])
            K.append(kernel(data, i, BANDWIDTHS[name]) * (1 - leave_out * (np.arange(n) == i)))
        U, Q, root = block_diag(*U), block_diag(*Q), np.diag(np.sqrt(np.concatenate(K)))
        middle = root @ weight @ root
        gamma = np.eye(Q.shape[1]) if weighting == "identity" else Q.T @ middle @ Q
        if covariance is not None:  # eq. 2.15
            gamma = Q.T @ root @ np.kron(covariance, np.eye(n)) @ root @ Q
        left = U.T @ middle @ Q @ np.linalg.inv(gamma) @ Q.T @ middle
        out.append(np.linalg.solve(left @ U, left @ y).reshape(2, 2, 3))
    return np.swapaxes(out, 0, 1)


def errors_of(data, levels):
    columns = [np.c_[np.ones(len(data)), data[c]] for c in (["y2", "x1"], ["y1", "x2"])]
    return data[["y1", "y2"]].to_numpy() - (np.array(columns) * levels).sum(axis=2).T


@pytest.mark.parametrize("method", ["local_gmm", "local_gmm_gls"])
@pytest.mark.parametrize(
    ("extra", "weighting"),
    [([], "system"), (["w"], "system"), (["w"], "instruments"), (["w"], "identity")],
)
def test_local_gmm_is_the_papers_loop(method, extra, weighting):
    data = two(40)
    expected = literal(data, extra, weighting)
    if method == "local_gmm_gls":
        errors = errors_of(data, expected[:, :, 0])
        expected = literal(data, extra, weighting, np.linalg.inv(errors.T @ errors / 40))
    elif weighting == "system":
        errors, apart = errors_of(data, expected[:, :, 0]), expected
        expected = literal(data, extra, weighting, covariance=errors.T @ errors / 40)
        assert np.allclose(expected, apart) == (not extra)
    instruments = {"y2": ["x2", *extra], "y1": ["x1", *extra]}
    with quietly():
        system = bsp.System(TWO, data, instruments=instruments, **VARYING)
        fit = system.estimate(method, bandwidths=BANDWIDTHS, weighting=weighting, bootstrap=9)
    for j, terms in enumerate(
        [["y1: Intercept", "y1: y2", "y1: x1"], ["y2: Intercept", "y2: y1", "y2: x2"]]
    ):
        for k, term in enumerate(terms):
            for d, derivative in enumerate([None, "z"]):
                found = fit.coefficients(term, derivative=derivative)["estimate"]
                np.testing.assert_allclose(found, expected[j, :, d, k], rtol=1e-6, atol=1e-8)


def test_the_widest_bandwidths_give_interacted_instrumental_variables():
    data = two(120)
    system = bsp.System(TWO, data, instruments={"y2": ["x2", "w"], "y1": "x1"}, **VARYING)
    fit = system.estimate(
        "local_gmm",
        bandwidths={"z": np.inf, "g": 1, "t": 1},
        bootstrap=3999,
        seed=1,
        weighting="instruments",
    )
    formula = "y1 ~ 1 + z + x1 + x1:z + [y2 + y2:z ~ x2 + w + x2:z + w:z]"
    peer = IV2SLS.from_formula(formula, data).fit()
    found, slope = fit.coefficients("y1: y2"), fit.coefficients("y1: y2", derivative="z")
    np.testing.assert_allclose(
        found["estimate"], peer.params["y2"] + peer.params["y2:z"] * data["z"]
    )
    np.testing.assert_allclose(slope["estimate"], peer.params["y2:z"])
    # The wild bootstrap of a linear estimator is White's; its sd has a relative error of 1.1%.
    np.testing.assert_allclose(slope["sd"], peer.std_errors["y2:z"], rtol=0.045)


def test_cross_validation_minimises_the_papers_criterion():
    data = two(50)
    system = bsp.System(TWO, data, **VARYING)
    with quietly():
        fixed = system.estimate("local_gmm", bandwidths=BANDWIDTHS, bootstrap=9)
        searched = system.estimate("local_gmm", bootstrap=9)
    expected = (
        errors_of(data, literal(data, [], "instruments", leave_out=True)[:, :, 0]) ** 2
    ).mean(axis=0)
    for (estimator, h), (_, best), value in zip(
        fixed._solution.estimators, searched._solution.estimators, expected
    ):
        assert leave_one_out_error(estimator, h[0]) == pytest.approx(value)
        assert leave_one_out_error(estimator, best[0]) <= value


def test_cross_validation_narrows_only_where_the_effect_varies():
    data = two(250, lambda z: (0.6 * np.sin(2 * np.pi * z), 0 * z - 0.3), noise=0.3)
    fit = bsp.System(TWO, data, varying="s(z) + re(g)").estimate("local_gmm", bootstrap=9)
    assert fit.bandwidths.loc["y1", "z"] < 0.15 < fit.bandwidths.loc["y2", "z"]
    assert fit.moderation.loc["y1", "z"] == "nonlinear"
    assert (fit.coefficients("y1: y2")["estimate"] - data["true1"]).std() < data["true1"].std() / 3


def test_a_nonparametric_system_is_local_linear_regression():
    data = two(60)
    system = bsp.System({"y1": "y1 ~ 1", "y2": "y2 ~ 1"}, data, varying="s(z)")
    fit = system.estimate("local_gmm", bandwidths={"z": 0.2}, bootstrap=9)
    lines = [
        np.polyfit(data["z"] - z, data["y2"], 1, w=np.exp(-(((data["z"] - z) / 0.4) ** 2)))
        for z in data["z"]
    ]
    np.testing.assert_allclose(fit.coefficients("y2: Intercept")["estimate"], np.array(lines)[:, 1])


def test_goodness_of_fit_by_repeated_splits():
    data = two(400, noise=0.5)
    constant = bsp.System(TWO, data).estimate("2sls")
    table = constant.goodness_of_fit(200, seed=1)
    fitted = constant.predict(kind="structural").loc["y1", "estimate"]
    assert table.loc["y1", "r2"] == pytest.approx(fitted.corr(data["y1"]) ** 2)
    # Held-out errors exceed the fitted ones by about 2 k / n, and 200 splits fix them to 1%.
    assert table.loc["y1", "aspe"] / ((data["y1"] - fitted) ** 2).mean() == pytest.approx(
        1.02, abs=0.04
    )
    narrow = bsp.System(TWO, data, varying="s(z)").estimate(
        "local_gmm", bandwidths={"z": 0.03}, bootstrap=9
    )
    overfitted = narrow.goodness_of_fit(10, seed=1)
    assert (overfitted["r2_out"] < table["r2_out"]).all()
    assert (overfitted["aspe"] > table["aspe"]).all()


def test_workers_do_not_change_results():
    from joblib import parallel_config

    system = bsp.System(TWO, two(80), varying="s(z)")
    found = []
    for n_jobs in (1, 2):
        with parallel_config(backend="threading"):
            fit = system.estimate("local_gmm", bootstrap=19, seed=3, n_jobs=n_jobs)
            found.append((fit.summary(), fit.goodness_of_fit(60, seed=3, n_jobs=n_jobs)))
    for one, other in zip(*found):
        pd.testing.assert_frame_equal(one, other, check_exact=True)


def test_the_density_statistic_is_its_double_sum():
    values = np.random.default_rng(0).normal(size=25)
    first = np.arange(25) < 10
    statistic, _, h = equal_densities(values, first, 19, 0, np.arange(25))
    distance = variance = 0.0
    for i in range(25):
        for j in set(range(25)) - {i}:
            pairs = {2: 10 * 9, 0: 15 * 14, 1: -10 * 15}[int(first[i]) + int(first[j])]
            term = np.exp(-0.5 * ((values[i] - values[j]) / h) ** 2) / pairs
            distance, variance = distance + term, variance + 2 * term**2
    assert statistic == pytest.approx(distance / np.sqrt(variance))


def test_the_density_test_has_its_size_and_power():
    rng, first = np.random.default_rng(0), np.arange(60) < 25

    def rejections(scale):
        samples = rng.normal(size=(200, 60)) * np.where(first, scale, 1)
        return np.mean(
            [
                equal_densities(v, first, 99, s, np.arange(60))[1] <= 0.1
                for s, v in enumerate(samples)
            ]
        )

    assert rejections(1) == pytest.approx(0.1, abs=3 * np.sqrt(0.09 / 200))
    assert rejections(4) > 0.9


def test_weighting_across_equations_is_system_gmm_at_the_widest_bandwidths():
    data, own = two(150), {"y1": "y1 ~ 1 + x1 + [y2 ~ x2 + w]", "y2": "y2 ~ 1 + x2 + [y1 ~ x1]"}
    peer = IVSystemGMM.from_formula(own, data, weight_type="unadjusted").fit()
    system = bsp.System(TWO, data, instruments={"y2": ["x2", "w"], "y1": "x1"}, varying="re(g)")
    fit = system.estimate("local_gmm", bandwidths={"g": 1}, bootstrap=9, seed=1)
    labels = [name.replace("_", ": ", 1) for name in peer.params.index]
    np.testing.assert_allclose(fit.summary().loc[labels, "estimate"], peer.params, rtol=1e-7)
    assert "across equations" in repr(fit)


@pytest.mark.parametrize("method", ["2sls", "3sls", "local_gmm", "local_gmm_gls"])
def test_one_number_has_one_interval(method):
    is_local = method.startswith("local")
    recursive = TWO | {"y2": "y2 ~ x2"}
    with quietly():
        system = bsp.System(recursive, two(80), varying="re(g)" if is_local else None)
        fit = system.estimate(method, **{"bandwidths": {"g": 0.5}, "seed": 1} if is_local else {})
    summary, impacts = fit.summary(), fit.impacts().drop(columns=[] if is_local else "sd")
    for row in [("y1: x1", "direct"), ("y2: x2", "direct"), ("y2: x2", "total")]:
        np.testing.assert_allclose(impacts.loc[row], summary.loc[row[0], impacts.columns])
    np.testing.assert_allclose(fit.predict().loc["y2"], fit.predict(kind="structural").loc["y2"])


@pytest.mark.parametrize("weighting", ["system", "identity"])
def test_each_equation_is_local_in_its_own_moderators(weighting):
    data, instruments = two(80), {"y2": ["x2", "w"], "y1": ["x1", "w"]}

    def fit(varying, bandwidths, weighting):
        system = bsp.System(TWO, data, instruments=instruments, varying=varying)
        return system.estimate("local_gmm", bandwidths=bandwidths, weighting=weighting, bootstrap=9)

    given = {"y1": {"z": 0.4}, "y2": {"g": 0.5}}
    mixed = fit({"y1": "s(z)", "y2": "re(g)"}, given, weighting)
    for name, varying, term in (("y1", "s(z)", "y1: y2"), ("y2", "re(g)", "y2: y1")):
        alone = fit(varying, given[name], weighting.replace("system", "instruments"))
        np.testing.assert_allclose(*(f.coefficients(term)["estimate"] for f in (mixed, alone)))
    again = fit({"y1": "s(z)", "y2": "re(g)"}, mixed.bandwidths, weighting)
    np.testing.assert_array_equal(again.bandwidths, [[0.4, np.nan], [np.nan, 0.5]])
    with pytest.raises(bsp.BayespatialError, match="Only cross-validated"):
        _ = mixed.moderation


def test_an_equation_without_moderators_has_its_two_stage_estimate():
    system = bsp.System(TWO, two(80), varying={"y1": "s(z)"})
    fit = system.estimate("local_gmm", bootstrap=9)
    expected = system.estimate("2sls", constant=True).summary().loc["y2: y1", "estimate"]
    np.testing.assert_allclose(fit.coefficients("y2: y1")["estimate"], expected)
    assert fit.moderation.loc["y2", "z"] == "left out"
    assert system.estimate("local_gmm_gls", bootstrap=9).impacts().notna().all(axis=None)


@pytest.mark.parametrize(("curve", "expected"), [("z", "linear"), ("sin(6 * z)", "nonlinear")])
def test_bandwidths_and_slopes_say_how_a_moderator_acts(curve, expected):
    rng = np.random.default_rng(0)
    half = pd.DataFrame({"z": rng.random(60), "x": rng.normal(size=60), "e": rng.normal(size=60)})
    # Every row has a twin with the other g and the opposite error, so chance favours no reading.
    data = pd.concat([half.assign(g=0), half.assign(g=1, e=-half["e"])], ignore_index=True)
    data.loc[::2, "g"] = 1 - data["g"][::2]
    data["y"] = data.eval(f"({curve}) * x + 0.1 * e")
    fit = bsp.System({"y": "y ~ x"}, data, varying="s(z) + re(g)").estimate("local_gmm", seed=1)
    assert fit.moderation.loc["y"].tolist() == [expected, "irrelevant"]
