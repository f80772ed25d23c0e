"""Building a model: its rows, units, priors and refusals."""

import copy

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import assert_same_posterior, world

import bayespatial as bsp

FORMULA = "y ~ x + g + s(z, k=6) + W(x) + te(east, north, k=4)"


@pytest.fixture(scope="module")
def original():
    data, W, _ = world(150)
    model = bsp.Model(FORMULA, data, lag=W)
    return data, W, model.sample(seed=1), model.estimate("reml")


def test_shuffling_the_rows_changes_nothing(original):
    data, W, *fits = original
    shuffled = data.sample(frac=1, random_state=0).reset_index()
    model = bsp.Model(FORMULA, shuffled, lag=W, id="id")
    for before, after in zip(fits, (model.sample(seed=1), model.estimate("reml"))):
        pd.testing.assert_frame_equal(before.summary(), after.summary(), rtol=1e-4)
        pd.testing.assert_frame_equal(before.impacts(), after.impacts(), rtol=1e-4)


def test_other_units_only_rescale_the_answer(original):
    data, W, *fits = original
    factors = {"y": 1e4, "x": 1e-3, "z": 50.0, "east": 1e-3, "north": 1e-3}
    shifts = {"y": 3e5, "x": 0.002, "z": -7, "east": 4e3, "north": 1e3}
    rescaled = data.assign(**{c: data[c] * factor + shifts[c] for c, factor in factors.items()})
    model = bsp.Model(FORMULA, rescaled, lag=W)
    for before, after in zip(fits, (model.sample(seed=1), model.estimate("reml"))):
        rows = [row for row in before.summary().index if row.startswith(("rho", "edf"))]
        np.testing.assert_allclose(before.summary().loc[rows], after.summary().loc[rows], rtol=1e-3)
        for variable in ("x", "z", "east"):
            found = after.impacts(variable) * factors[variable] / factors["y"]
            # An estimate's limits are simulated, from other draws once the origins have moved.
            columns = ["estimate", "sd"] if after.method == "reml" else found.columns
            np.testing.assert_allclose(found[columns], before.impacts(variable)[columns], rtol=1e-3)


def test_scaling_the_weights_rescales_rho(original):
    data, W, fit, _ = original
    other = bsp.Model(FORMULA, data, lag=bsp.Weights(40 * W.sparse, ids=W.ids)).sample(seed=1)
    assert 40 * other.summary().loc["rho", "estimate"] == pytest.approx(
        fit.summary().loc["rho", "estimate"], rel=1e-4
    )
    assert other.log_evidence == pytest.approx(fit.log_evidence, abs=1e-3)


def test_the_callers_objects_are_neither_altered_nor_needed_later():
    data, W, _ = world()
    priors = {"rho": {"dist": "Uniform", "lower": 0, "upper": 1}}
    before = data.copy(), W.sparse.toarray(), copy.deepcopy(priors)
    model = bsp.Model("y ~ x + s(z)", data, lag=W, priors=priors)
    expected = model.estimate("reml").summary()
    pd.testing.assert_frame_equal(data, before[0])
    assert (W.sparse.toarray() == before[1]).all()
    assert priors == before[2]
    later = bsp.Model("y ~ x + s(z)", data, lag=W)
    data.loc[:, ["x", "z", "y"]] = 0.0
    pd.testing.assert_frame_equal(later.estimate("reml").summary(), expected)


@pytest.mark.parametrize(
    ("formula", "change", "message"),
    [
        ("y ~ xx", {}, "'xx'.*Did you mean 'x'"),
        ("y ~ x", {"x": np.nan}, 'ids 10.*missing values in x.*missing="drop"'),
        ("y ~ x", {"x": np.inf}, "(?s)x.*infinite.*10"),
        ("y ~ x", {"y": -np.inf}, "(?s)y.*infinite.*10"),
        ("y ~ log(z)", {"z": 0.0}, r"log\(z\).*10"),
        ("y ~ x + z + I(x - 2 * z)", {}, "collinear with x, z.*Remove"),
        ("y ~ s(I(round(z)))", {}, "only 4 distinct values.*k=4"),
        ("y ~ s(g)", {}, "g"),
        ("y ~ x + W(y)", {}, "pass lag="),
        ("x + z", {}, "~"),
        ("y ~ s(z, df=4)", {}, "no option df"),
        ("y ~ te(x, z, k=400)", {}, "160,000 basis functions.*GB"),
        ("y ~ " + "exp(" * 40 + "x" + ")" * 40, {}, "20"),
        ("y ~ __import__('os')", {}, "__import__"),
    ],
)
def test_bad_input_names_its_culprits(formula, change, message):
    data, W, _ = world()
    for column, value in change.items():
        data.loc[[100, 103], column] = value
    with pytest.raises(bsp.BayespatialError, match=message):
        bsp.Model(formula, data, lag=W)


def test_ids_that_do_not_match_are_refused():
    data, W, matrix = world()
    with pytest.raises(bsp.BayespatialError, match="(?s)not in the weights.*7.*id="):
        bsp.Model("y ~ x", data.rename(index={100: 7}), lag=W)
    with pytest.raises(bsp.BayespatialError, match="100"):
        bsp.Model("y ~ x", data.drop(index=100), lag=W)
    with pytest.raises(bsp.BayespatialError, match="repeat ids"):
        bsp.Model("y ~ x", data.rename(index={100: 103}), lag=W)
    with pytest.warns(bsp.DataWarning, match="position"):
        bsp.Model("y ~ x", data, lag=matrix)


def test_numbers_stored_as_text_are_not_taken_for_a_category():
    data, W, _ = world()
    data["x"] = data["x"].round(1).astype(str)
    with pytest.raises(bsp.BayespatialError, match="x.*text"):
        bsp.Model("y ~ x", data, lag=W)


def test_names_with_spaces_and_accents_work_in_formulas():
    data, W, _ = world()
    expected = bsp.Model("y ~ x + s(log(z)) + W(x)", data, lag=W).estimate("reml").impacts()
    renamed = data.rename(columns={"y": "prix (€)", "x": "âge", "z": "lot size"})
    model = bsp.Model("`prix (€)` ~ âge + s(log(`lot size`)) + W(âge)", renamed, lag=W)
    np.testing.assert_allclose(model.estimate("reml").impacts(), expected)


def test_dropping_rows_renormalises_the_weights_and_reports_new_islands():
    data, _, matrix = world()
    W = bsp.Weights(matrix, ids=data.index, normalize="row")
    gone = matrix[0] > 0
    gaps = data.assign(x=data["x"].mask(gone))
    with pytest.warns(bsp.DataWarning) as caught:
        model = bsp.Model("y ~ x", gaps, lag=W, missing="drop", adjust=False)
    said = " ".join(str(warning.message) for warning in caught)
    assert "Dropped 4 rows" in said
    assert "island" in said
    assert str(data.index[0]) in said
    kept = matrix[~gone][:, ~gone]
    kept /= np.maximum(kept.sum(axis=1, keepdims=True), 1e-9)
    with pytest.warns(bsp.DataWarning, match="island"):
        by_hand = bsp.Model(
            "y ~ x", data[~gone], lag=bsp.Weights(kept, ids=data.index[~gone]), adjust=False
        )
    pd.testing.assert_frame_equal(model.estimate("ml").summary(), by_hand.estimate("ml").summary())


@pytest.mark.parametrize(
    ("terms", "roles", "acronym"),
    [
        ("x", ["lag"], "SAR"),
        ("x + W(x)", ["lag"], "SDM"),
        ("s(z)", ["error"], "PS-SEM"),
        ("s(z) + s(W(z))", ["durbin"], "PS-SLX"),
        ("s(z)", ["lag", "error"], "PS-SARSAR"),
    ],
)
def test_a_model_names_its_acronym_and_prints_its_priors(terms, roles, acronym):
    data, W, _ = world()
    model = bsp.Model(f"y ~ {terms}", data, **dict.fromkeys(roles, W))
    assert model.acronym == acronym
    assert f"HalfNormal(sigma={data['y'].std(ddof=0):.4g})" in repr(model)


def test_the_pymc_model_has_named_dimensions():
    data, W, _ = world()
    graph = bsp.Model("y ~ x + s(z)", data, lag=W).pymc
    assert isinstance(graph, pm.Model)
    assert graph.coords["term"] == ("x",)
    assert list(graph.coords["unit"]) == list(data.index)
    assert [variable.name for variable in graph.observed_RVs] == ["y"]


def test_priors_can_be_pymc_distributions_or_descriptions():
    data, W, _ = world()
    forms = [
        {"x": "Laplace(3, 0.02)", "rho": ("Beta", 2, 30), "sigma": "Gamma(3, 2)"},
        {
            "x": pm.Laplace.dist(3, 0.02),
            "rho": pm.Beta.dist(2, 30),
            "sigma": pm.Gamma.dist(3, 2),
        },
    ]
    first, second = (bsp.Model("y ~ x + z", data, lag=W, priors=p).sample(seed=1) for p in forms)
    assert_same_posterior(first.summary(), second.summary())
    assert first.summary().loc["x", "lower"] > 2.5
    assert first.parameter_draws()["rho"].min() > 0


def test_a_normal_prior_on_a_coefficient_gives_the_conjugate_posterior():
    data, _, _ = world()
    priors = {"x": "Normal(3, 0.1)", "sigma": "Uniform(0.999, 1.001)"}
    model = bsp.Model("y ~ 0 + x", data, priors=priors, robust=False)
    summary = model.sample(seed=1).summary().loc["x"]
    precision = 100 + (data["x"] ** 2).sum()
    error = precision**-0.5 / np.sqrt(summary["ess_bulk"])
    expected = (300 + data["x"] @ data["y"]) / precision
    assert summary["estimate"] == pytest.approx(expected, abs=4 * error)
    assert summary["sd"] == pytest.approx(precision**-0.5, abs=4 * error)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"rh": "Normal(0, 1)"}, "Did you mean 'rho'"),
        ({"rho": "Uniform(2, 3)"}, "outside the range of rho"),
        ({"sigma": "Normal(0, -1)"}, "proper"),
        ({"x": "Flat()"}, "not a prior"),
        ({"x": 3}, "not a prior"),
        ({"s(z)[1]": "Cauchy(0, 1)"}, "unpenalised part"),
    ],
)
def test_bad_priors_are_refused(priors, message):
    data, W, _ = world()
    with pytest.raises(bsp.BayespatialError, match=message):
        bsp.Model("y ~ x + s(z)", data, lag=W, priors=priors).sample(seed=1)
