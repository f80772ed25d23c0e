"""No result depends on how the data are coded: on origins, units, order, labels or precision."""

from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import bayespatial as bsp

pytestmark = pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")

XY, PANEL = ("east", "north"), {"id": "id", "time": "t"}
SAMPLING = {"draws": 250, "seed": 1, "progressbar": False}
SHIFTED = ("y", "x", "z", "q", "d", "place")
SCALED = (*SHIFTED, "size", "W")
# For an estimate and its sd, in sds. Two posterior means of 400 effective draws each differ with
# an sd of 0.07, and two sds by 0.05; these are five times that. Beyond its summary, an estimator's
# intervals rest on draws too.
SAMPLED, SIMULATED, EXACT = (0.35, 0.25), (0.002, 0.25), (0.002, 0.02)


@cache
def plain(is_panel):
    """Units with some islands among them, and their links."""
    rng, (n, periods) = np.random.default_rng(5), (24, 6) if is_panel else (70, 1)
    places = rng.random((n, 2))
    apart = np.linalg.norm(places[:, None] - places, axis=2)
    links = 1.0 * ((apart > 0) & (apart < 1.25 / np.sqrt(n)))
    links[:2], links[:, :2] = 0, 0
    A = links / np.maximum(links.sum(axis=1, keepdims=True), 1)
    z, q, d, v, noise = rng.normal(size=(5, periods, n))
    effects, kind = rng.normal(size=n), rng.integers(0, 3, (periods, n))
    x, y = 2 * q + v + effects * is_panel, np.zeros((periods + 1, n))
    for t in range(periods):
        trend = x[t] + 0.3 * A @ x[t] + z[t] + 0.3 * x[t] * z[t] + np.sin(d[t]) + kind[t] / 2
        trend += 0.3 * y[t] + effects * is_panel + noise[t]
        y[t + 1] = np.linalg.solve(np.eye(n) - 0.4 * A, trend)
    columns = {"y": y[1:], "x": x, "z": z, "q": q, "d": d, "kind": kind}
    data = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
    data["unit"], data["t"] = np.tile(np.arange(n), periods), np.repeat(np.arange(periods), n)
    data[list(XY)], data["size"] = places[data["unit"]], rng.uniform(1, 3, len(data))
    data["region"], data["count"] = data["unit"] % 8, rng.poisson(np.exp(1 + data["y"] / 6))
    data["event"] = data["y"] + 3 * rng.normal(size=len(data)) > 1
    return data, links, A


@dataclass
class Coding:
    """A variable v becomes (v + shift) times its unit. The seed deals out order and labels."""

    shifts: dict = field(default_factory=lambda: dict.fromkeys(SHIFTED, 0.0))
    units: dict = field(default_factory=lambda: dict.fromkeys(SCALED, 1.0))
    seed: int | None = None


CODINGS = st.builds(
    Coding,
    st.fixed_dictionaries(dict.fromkeys(SHIFTED, st.sampled_from([300.0, -2000.0, 7.0]))),
    st.permutations([1e8, 1e-8, 1e8, 1e-8, 40.0, 1e8, 0.03, 1e-8]).map(
        lambda units: dict(zip(SCALED, units))
    ),
    st.integers(0, 99),
)


class Study:
    """The data under one coding, and the way back from its results to the plain ones."""

    def __init__(self, coding, is_panel):
        self.coding, self.units, rng = coding, coding.units, np.random.default_rng(coding.seed or 0)
        data, self._links, self._shares = plain(is_panel)

        def dealt(size):
            return np.arange(size) if coding.seed is None else rng.permutation(size)

        names = dealt(len(self._links))
        self.ids = pd.Index(names if coding.seed is None else [f"u{j}" for j in names], name="id")
        data = data.assign(id=self.ids[data["unit"]], size=data["size"] * self.units["size"])
        data["capped"] = self.coded(np.minimum(data["y"], 3.0), "y")
        for name in ("y", "x", "z", "q", "d", *XY):
            data[name] = self.coded(data[name], "place" if name in XY else name)
        for name, size in (("kind", 3), ("region", 8)):
            data[name] = np.array(list("abcdefgh"))[dealt(size)[data[name]]]
        data["t"] += 0 if coding.seed is None else 1990
        levels = 0 if coding.seed is None else 1e3 * rng.normal(size=len(names))[data["unit"]]
        data["slow"] = data["x"] + levels * self.units["x"]
        data = data.iloc[dealt(len(data))]
        self.data = data if is_panel else data.set_index("id")
        self.options, self._order = PANEL if is_panel else {}, dealt(len(names))

    def coded(self, values, name):
        return (values + self.coding.shifts[name]) * self.units[name]

    def _weights(self, matrix):
        matrix = matrix[np.ix_(self._order, self._order)] * self.units["W"]
        return bsp.Weights(matrix, ids=self.ids[self._order])

    @cached_property
    def W(self):
        return self._weights(self._shares)

    @cached_property
    def binary(self):
        return self._weights(self._links)

    @cached_property
    def rivals(self):
        return {"shares": self.W, "binary": self.binary}

    def model(self, formula, **options):
        return bsp.Model(formula, self.data, **self.options, **options)

    def by_unit(self, table):
        """In the plain order of the rows."""
        keys = table.index.to_frame(index=False)
        keys["id"] = self.ids.get_indexer(keys["id"])
        order = keys.sort_values(list(keys)).index
        return table.iloc[order].reset_index(drop=True)

    def parameters(self, table):
        y, x, z, W = (self.units[name] for name in ("y", "x", "z", "W"))
        units = {"rho": 1 / W, "lambda": 1 / W, "L(y)": 1.0, "x:z": y / x / z, "slow": y / x}
        if "x:z" not in table.index:
            units |= {"x": y / x, "z": y / z, "W(x)": y / x / W, "W(slow)": y / x / W}
        return table[["estimate", "sd"]].div(pd.Series(units), axis=0).dropna()


def moments(table, unit=1.0, origin=0.0):
    """The interval's width stands for the sd, since impacts have heavy tails."""
    sd = (table["upper"] - table["lower"]) / 3.92
    return pd.DataFrame({"estimate": table["estimate"] / unit - origin, "sd": sd / unit})


def figures(values, sd):
    """For what has no sd of its own."""
    return pd.DataFrame({"estimate": pd.Series(values, dtype=float), "sd": sd}).dropna()


def of_fit(study, fit, variable="x", every=False):
    y, x = study.units["y"], study.units["x"]
    out = {"summary": study.parameters(fit.summary())}
    out["impacts"] = moments(fit.impacts(variable), y / x)
    if not every:
        return out
    changed = study.data[["x"]].loc[study.ids[5:8]] + x
    predictions = {kind: fit.predict(kind=kind) for kind in ("reduced", "conditional")}
    for kind, table in predictions.items():
        out[kind] = moments(study.by_unit(table), y, study.coding.shifts["y"])
    out["residuals"] = moments(study.by_unit(fit.residuals()), y)
    out["unit impacts"] = moments(study.by_unit(fit.unit_impacts("x")), y / x)
    out["what if"] = moments(fit.what_if(changed, summed=True), y)
    out["moran"] = moments(fit.moran())
    out["r2"] = figures([fit.pseudo_r2()], 0.05)
    return out


def fitted(formula, method, variable="x", every=False, roles=("lag",), weights="W", **options):
    def results(study):
        model = study.model(formula, **dict.fromkeys(roles, getattr(study, weights)), **options)
        if method == "sample":
            return of_fit(study, model.sample(**SAMPLING), variable, every)
        extra = {"bootstrap": 0} if method == "control_function" else {}
        out = of_fit(study, fit := model.estimate(method, **extra), variable, every)
        if "strength" in fit.details:
            out["strength"] = figures(np.log(fit.details["strength"]["F"]), 1.0)
        return out

    return results


def with_smooth(method):
    def results(study):
        model = study.model("y ~ x + s(d, k=6)", lag=study.W)
        fit = model.sample(**SAMPLING) if method == "sample" else model.estimate(method)
        curve = fit.curve("d", "total", at=study.coded(np.array([-1.0, 0.5, 1.5]), "d"))
        return of_fit(study, fit) | {"curve": moments(curve.reset_index(), study.units["y"])}

    return results


def with_family(response, family):
    def results(study):
        options = {"censor": (None, study.coded(3.0, "y"))} if family == "tobit" else {}
        fit = study.model(f"{response} ~ x + W(x)", lag=study.W, family=family, **options)
        unit = (study.units["y"] if options else 1) / study.units["x"]
        return {"impacts": moments(fit.sample(**SAMPLING).impacts("x"), unit)}

    return results


def learned(kind, method="sample"):
    def results(study):
        lag = bsp.Decay.from_coords(
            study.data, XY, lonlat="planar", k=1, scale=0.08 * study.units["place"]
        )
        if kind == "mixture":
            near = bsp.Weights.knn(study.data, XY, k=3, lonlat="planar")
            lag = bsp.Mixture({"near": near, "band": study.binary.renormalize("row")})
        model = study.model("y ~ x + z", lag=lag)
        fit = (
            model.sample(**SAMPLING) if method == "sample" else model.estimate(method, bootstrap=0)
        )
        unit = study.units["y"] / study.units["x"]
        if method == "sample":
            return {"impacts": moments(fit.impacts("x"), unit)}
        return {"summary": figures(fit.summary().loc[["rho", "x"], "estimate"] / [1, unit], 0.1)}

    return results


def score_tests(formula, **options):
    def results(study):
        table = bsp.spatial_tests(formula, study.data, study.W, **study.options, **options)
        if "slow" in formula:  # a variance may well move with a unit's level
            table = table.drop(["breusch_pagan", "koenker"])
        return {name: figures(table[name], 0.1) for name in table}

    return results


def j_tests(study):
    table = bsp.mj_test("y ~ x + z + kind", study.data, study.rivals, bootstrap=0).table
    return {"J": figures(table["statistic"], 1.0)}


def selected(choose, formula, weights, variable="x"):
    def results(study):
        chosen = choose(formula, study.data, getattr(study, weights), **study.options, **SAMPLING)
        evidence = pd.Series({name: fit.log_evidence for name, fit in chosen.fits.items()})
        return {
            "evidence": figures(evidence - evidence.mean(), 0.5),
            "probabilities": figures(chosen.probabilities, 0.3),
            "impacts": moments(chosen.impacts(variable), study.units["y"] / study.units["x"]),
        }

    return results


def ratios(study):
    small = study.model("y ~ x").estimate("ols")
    large = study.model("y ~ x + W(x)", lag=study.W).estimate("ml", adjust="fe")
    test, table = bsp.likelihood_ratio(small, large), bsp.compare({"small": small, "large": large})
    assert test["df"] == pytest.approx(3)  # rho, W(x) and the row sums
    return {"test": figures(test[:3], 1.0), "criteria": figures(table["aic_diff"], 1.0)}


def compared(study):
    roles = {"none": {}, "lag": {"lag": study.W}, "error": {"error": study.W}}
    fits = {name: study.model("y ~ x", **role).sample(**SAMPLING) for name, role in roles.items()}
    table = bsp.compare(fits).loc[list(fits)]
    gaps = table["elpd_loo"] - table["elpd_loo"].mean()
    return {"loo": figures(gaps, 3.0), "probabilities": figures(table["probability"], 0.3)}


def system(method, **options):
    def results(study):
        model = bsp.System({"y": "y ~ x + z", "x": "x ~ y + q + kind"}, study.data, **options)
        fit = model.sample(**SAMPLING) if method == "sample" else model.estimate(method)
        y, x, z, q = (study.units[name] for name in "yxzq")
        units = pd.Series({"y: x": y / x, "y: z": y / z, "x: y": x / y, "x: q": x / q})
        return {
            "summary": moments(fit.summary().loc[units.index], units),
            "strength": figures(np.log(fit.instrument_strength()["F"]), 1.0),
        }

    return results


IV, BOTH = {"instruments": {"x": ["q", "W(q)"]}}, ("lag", "error")
DURBIN, TWO_WAY = "y ~ x + W(x) + z + kind", "y ~ slow + W(slow) + fe(id) + fe(t)"
# Those with a * are long. Those that begin with "panel" have one.
EXACT_CASES = {
    "ols": fitted(DURBIN, "ols", every=True, roles=["durbin"]),
    "ols, weighted": fitted("y ~ x + z", "ols", roles=[], case_weights="size"),
    "ml": fitted(DURBIN, "ml", every=True),
    "ml, both": fitted("y ~ x + z", "ml", roles=BOTH, weights="binary"),
    "*reml, smooth": with_smooth("reml"),
    "2sls": fitted(DURBIN, "2sls"),
    "2sls, instruments": fitted("y ~ x + z", "2sls", **IV),
    "gmm": fitted(DURBIN, "gmm"),
    "gmm, errors": fitted("y ~ x + z", "gmm", roles=BOTH),
    "*control function": fitted("y ~ x + W(x) + s(d, k=5)", "control_function"),
    "np2sls": learned("decay", "np2sls"),
    "score tests": score_tests("y ~ x + z + kind"),
    "score tests, textbook": score_tests("y ~ x + z + kind", robust=False),
    "J tests": j_tests,
    "likelihood ratio": ratios,
    "system, 2sls": system("2sls"),
    "system, 3sls": system("3sls"),
    "panel, ml": fitted(TWO_WAY, "ml", "slow"),
    "panel, random": fitted("y ~ x + re(id)", "reml"),
    "panel, 2sls": fitted("y ~ L(y) + x + z", "2sls"),
    "panel, score tests": score_tests("y ~ slow + z + fe(id)"),
}
SAMPLED_CASES = {
    "posterior": fitted(DURBIN, "sample", every=True),
    "product": fitted("y ~ x * z", "sample"),
    "*select_model": selected(bsp.select_model, "y ~ x + z", "W"),
    "panel, posterior": fitted(TWO_WAY, "sample", "slow"),
    "*both, weighted": fitted("y ~ x + z", "sample", roles=BOTH, case_weights="size"),
    "*noise": fitted("y ~ x + z", "sample", weights="binary", noise="~ d"),
    "*instruments": fitted("y ~ x + z", "sample", **IV),
    "*groups": fitted("y ~ x + re(region)", "sample"),
    "*smooth": with_smooth("sample"),
    "*mixture": learned("mixture"),
    "*decay": learned("decay"),
    "*probit": with_family("event", "probit"),
    "*tobit": with_family("capped", "tobit"),
    "*poisson": with_family("count", "poisson"),
    "*select_weights": selected(bsp.select_weights, "y ~ x + z", "rivals"),
    "*compare": compared,
    "*system": system("sample", noise="normal"),
    "*panel, dynamic": fitted("y ~ L(y) + slow + fe(id)", "sample", "slow"),
    "*panel, serial": fitted("y ~ x + re(id)", "sample", serial="ar1"),
    "*panel, select_model": selected(bsp.select_model, "y ~ slow + fe(id)", "W", "slow"),
}
CASES = EXACT_CASES | SAMPLED_CASES


def results_of(case, coding):
    return pd.concat(
        {
            name: table.set_axis(table.index.to_flat_index().map(str))
            for name, table in CASES[case](Study(coding, "panel" in case)).items()
        }
    )


@cache
def plain_results(case):
    return results_of(case, Coding())


@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[pytest.mark.long] * ("*" in case)) for case in CASES]
)
@settings(max_examples=2, phases=[Phase.generate])
@given(coding=CODINGS)
def test_a_result_does_not_depend_on_the_coding(case, coding):
    expected, found = plain_results(case), results_of(case, coding)
    assert list(found.index) == list(expected.index)
    gaps = (found - expected).abs().div(expected["sd"] + 1e-9, axis=0)
    of_estimator = [EXACT if table == "summary" else SIMULATED for table, _ in gaps.index]
    is_near = (gaps < np.array(of_estimator if case in EXACT_CASES else [SAMPLED] * len(gaps))).all(
        axis=1
    )
    assert is_near.all(), pd.concat([expected, found], axis=1)[~is_near].head(8).to_string()


def test_three_stage_errors_hold_a_million_sds_from_the_origin():
    data, equations = plain(False)[0], {"y": "y ~ x + z", "x": "x ~ y + q"}
    fits = [bsp.System(equations, data.assign(x=data["x"] + c)).estimate("3sls") for c in (0, 2e6)]
    np.testing.assert_allclose(*(fit.summary().loc["y: x"] for fit in fits), rtol=0.01)


@pytest.mark.parametrize(
    "formula", ["y ~ x", pytest.param("y ~ x + re(id)", marks=pytest.mark.long)]
)
def test_rivals_have_the_same_controls_with_the_same_priors(formula, tmp_path):
    study = Study(Coding(), True)
    chosen = bsp.select_weights(formula, study.data, study.rivals, **PANEL, **SAMPLING)
    chosen.save(tmp_path / "chosen.nc")
    first, second = (fit.spec for fit in bsp.load(tmp_path / "chosen.nc").fits.values())
    columns, widths = [], []
    for spec in (first, second):
        columns.append(np.hstack([b.columns(spec.design.frame) for b in spec.design.added]))
        widths.append(sorted(spec.main.linear[j].parameters["sigma"] for j in spec.main.added))
    assert np.linalg.matrix_rank(np.hstack(columns), 1e-8) == columns[0].shape[1] >= 2
    np.testing.assert_allclose(*widths)


@pytest.mark.parametrize("cap", [50, 51, 53, 1.001])
@pytest.mark.parametrize("response", ["logged", "log(amount)"])
def test_a_limit_is_met_in_single_precision(cap, response):
    data, limit = plain(False)[0], float(np.log(cap))
    logged = np.minimum(limit + data["y"] / 4, limit)
    stored = data.assign(logged=logged.astype("f4"), amount=np.exp(logged).astype("f4"))
    model = bsp.Model(f"{response} ~ x", stored, family="tobit", censor=(None, limit))
    np.testing.assert_array_equal(model.spec.y == limit, data["y"] >= 0)


def test_counts_and_comparisons_hold_in_single_precision():
    data = plain(False)[0]
    size = data["size"].astype("f4")
    data = data.assign(events=data["count"].astype("f4") / size * size)
    assert (data["events"] != data["count"]).any()
    assert (bsp.Model("events ~ x", data, family="poisson").spec.y == data["count"]).all()
    data["rate"] = data["kind"] / 10
    tables = data, data.astype({"rate": "f4"})
    for term in ("I(rate > 0.1)", "I(rate == 0.1)"):
        first, second = (bsp.Model(f"y ~ {term}", t).estimate("ols").summary() for t in tables)
        pd.testing.assert_frame_equal(first, second)


@pytest.mark.parametrize(
    ("terms", "cause"),
    [
        ("gdp + people + each", r"each is collinear with gdp, people"),
        ("log(exp(gdp)) + people + each + fe(id)", r"each is collinear with .*people"),
        ("x + age + fe(id) + fe(t)", r"age is collinear with fe\(id\), fe\(t\)"),
    ],
)
def test_collinear_terms_are_refused_in_single_precision(terms, cause):
    data = plain(True)[0].rename(columns={"unit": "id"})
    data = data.assign(gdp=25 + data["x"] / 10, people=24 + data["z"] / 10, far=300 + data["d"])
    data = data.assign(each=data["gdp"] - data["people"])
    data["age"] = data["t"] / 10 + 60 + data["east"]
    stored = data.astype(dict.fromkeys(["gdp", "people", "each", "age", "far"], "f4"))
    with pytest.raises(bsp.BayespatialError, match=cause):
        bsp.Model(f"y ~ {terms}", stored)
    assert "far" in bsp.Model("y ~ gdp + people + far + I(far**2)", stored).priors


def test_weights_keep_their_sums_and_their_links_in_single_precision():
    shares = plain(False)[2]
    stored = bsp.Weights(shares.astype("f4")).sparse.toarray()
    np.testing.assert_allclose(stored, shares, rtol=1e-14)
    grid = pd.DataFrame(np.indices((9, 9)).reshape(2, -1).T / 10 + 3, columns=XY)
    exact, single = (bsp.Weights.distance(t, XY, threshold=0.1) for t in (grid, grid.astype("f4")))
    assert (exact.sparse != single.sparse).nnz == 0


def test_a_new_island_gets_a_warning_only_without_the_control(recwarn):
    study = Study(Coding(), False)
    old, new, W = study.data[1:], study.data[:1], study.W
    for adjust in (True, False):
        fit = bsp.Model("y ~ x", old, lag=W.subset(old.index), adjust=adjust).estimate("ml")
        recwarn.clear()
        fit.predict(new, weights=W)
        assert any("without neighbours" in str(w.message) for w in recwarn) != adjust
