"""A paper's table: horizons, the foot, stars, decimals and the Word document."""

import io
import pickle
import re

import docx
import numpy as np
import pandas as pd
import pytest
from cases import world
from panels import IDS, QUICK, panel
from scipy.stats import norm

import bayespatial as bsp

pytestmark = [
    pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning"),
    pytest.mark.filterwarnings("error::pandas.errors.PerformanceWarning"),
]
ODD = '=1+1 & -5% $x_{a}^ \\b <w:t>"q"</w:t> | *'


def cells(table, **options):
    lines = table.to_markdown(**options).partition("\n\n")[0].splitlines()
    return [line[2:-2].split(" | ") for line in lines]


def ols(formula, data, **options):
    return bsp.Model(formula, data, adjust=False).estimate("ols", **options)


@pytest.fixture(scope="module")
def fits():
    data, W, _ = panel(20, 7)
    formulas = {"one": "y ~ L(y) + x + fe(unit)", "two": "y ~ L(y) + x + z + fe(unit) + fe(year)"}
    return {k: bsp.Model(f, data, lag=W, **IDS).estimate("ml") for k, f in formulas.items()}


def test_horizons_stand_side_by_side_in_the_order_given(fits):
    table = bsp.side_by_side(fits, "impacts", horizon=["long", 0, 2], labels={2: "Soon"}, prob=0.8)
    for name, fit in fits.items():
        for horizon in ("long", 0, 2):
            wanted = fit.impacts(horizon=horizon, prob=0.8)
            np.testing.assert_array_equal(table[name, horizon].loc[wanted.index], wanted)
    head, _, direct, *_ = cells(table)
    assert head[1:5] == ["one, Long run", "one, Short run", "one, Soon", "two, Long run"]
    assert direct[4] == f"{fits['two'].impacts(horizon='long')['estimate'].iloc[0]:.3f}"
    latex = table.to_latex()
    assert r"{} & \multicolumn{3}{c}{one} & \multicolumn{3}{c}{two} \\" in latex
    assert r"fe(year) & \multicolumn{3}{c}{No} & \multicolumn{3}{c}{Yes}" in latex
    assert "Horizon: long run." in repr(bsp.side_by_side(fits, "impacts", horizon="long"))


def test_the_scale_and_the_groups_pass_through():
    data, W, _ = world(40)
    data["y"] = data["y"] > data["y"].median()
    fit = bsp.Model("y ~ x + z", data, family="probit").sample(**QUICK)
    for options in ({"scale": "latent"}, {"scale": "response", "by": "g", "draws": 50}):
        table = bsp.side_by_side({"a": fit}, "impacts", rows="x", **options)
        np.testing.assert_allclose(table["a"], fit.impacts("x", **options))
        assert ("latent" in table.attrs["footer"]["Impacts on"][0]) == (len(options) == 1)


@pytest.mark.parametrize(
    ("what", "options", "message"),
    [
        ("summary", {"horizon": "long"}, 'Pass what="impacts"'),
        ("impacts", {"horizn": 0}, "Did you mean 'horizon'"),
        ("impacts", {"stars": True}, "Pass stars= to to_latex"),
        ("impacts", {"horizon": [0, 0]}, "each one once"),
        ("impacts", {"horizon": []}, "each one once"),
        ("impacts", {"horizon": [0, "short"]}, "whole number of periods"),
        ("summary", {"footer": {"Sample": ["all"]}}, "2, not 1"),
        ("summary", {"footer": {"Sample": {"tow": "all"}}}, "Did you mean 'two'"),
        ("summary", {"footer": ["Sample"]}, "takes a dict"),
    ],
)
def test_bad_options_are_refused(fits, what, options, message):
    with pytest.raises(bsp.BayespatialError, match=message):
        bsp.side_by_side(fits, what, **options)


def test_the_foot_names_effects_intervals_and_the_users_rows():
    data = panel(20, 7)[0]

    def fit(terms, method="ols", **options):
        return bsp.Model(f"y ~ x + {terms}", data, **IDS).estimate(method, **options)

    fits = {"a": fit("C(year)", robust=False), "b": fit("fe(unit)"), "c": fit("re(unit)", "reml")}
    footer = {"Trend": [True, False, None], "p": {"c": 0.012341}, "Sample": "All", "Method": None}
    table = bsp.side_by_side(fits, rows="x", footer=footer, labels={"fe(unit)": "Units"}, notes="!")
    foot = {label: rest for label, *rest in cells(table)}
    assert foot["C(year)"] == ["Yes", "No", "No"] and foot["Units"] == ["No", "Yes", "No"]
    assert foot["re(unit)"] == ["No", "No", "Yes"] and "Method" not in foot
    assert foot["Intervals"] == ["textbook", "clustered by unit", "clustered by unit"]
    assert [foot["Trend"], foot["p"]] == [["Yes", "No", ""], ["", "", "0.01234"]]
    assert foot["Sample"] == ["All"] * 3 and table.to_markdown().endswith(" !\n")
    assert f"Added controls of c: {fits['c'].spec.description()['controls']}." in repr(table)
    assert "C(year)" not in bsp.side_by_side(fits).attrs["footer"]


def test_the_foot_counts_factors_and_keeps_a_kernels_details_for_the_notes():
    data = panel(20, 12)[0]
    fits = {
        "a": bsp.Model("y ~ x + fe(unit) + fe(year) + factors(2)", data, **IDS).estimate("ols"),
        "b": bsp.Model("y ~ x", data, **IDS).estimate("ols", covariance="driscoll-kraay"),
    }
    table = bsp.side_by_side(fits)
    assert table.attrs["footer"]["Common factors"] == ["2", ""]
    assert "factors(2)" not in table.attrs["footer"]
    assert table.attrs["footer"]["Intervals"][1] == "Driscoll and Kraay"
    assert "Intervals of b: Driscoll and Kraay's, with" in repr(table)


def test_effects_that_spread_with_the_errors_have_their_row():
    data, W, _ = panel(20, 7)
    formulas = {"a": "y ~ x", "b": "y ~ x + re(unit, spatial=True)"}
    fits = {k: bsp.Model(f, data, error=W, **IDS).estimate("ml") for k, f in formulas.items()}
    assert bsp.side_by_side(fits).attrs["footer"]["re(unit, spatial=True)"] == ["No", "Yes"]


def test_first_stages_give_their_strength_and_their_rows_only_if_asked():
    x, z, v, e = np.random.default_rng(0).normal(size=(4, 100))
    data = pd.DataFrame({"x": x, "z": z, "q": z + v, "y": x + z + 2 * v + e})
    model = bsp.Model("y ~ x + q", data, instruments={"q": "z"}, adjust=False)
    fits = {
        "post": model.sample(**QUICK),
        "2sls": model.estimate("2sls"),
        "ols": ols("y ~ q", data),
    }
    first = ols("q ~ x + z", data).summary().loc["z"]
    table = bsp.side_by_side(fits)
    f = f"{(first['estimate'] / first['sd']) ** 2:.3g}"
    assert table.attrs["footer"]["First-stage F, q"] == [f, f, ""]
    assert "control[q]" in table.index and not table.index.str.startswith("q: ").any()
    assert {"q: z", "q: sigma"} <= set(bsp.side_by_side(fits, first_stage=True).index)
    asked = cells(bsp.side_by_side(fits, rows=["q: z", "q: sigma"]), stars=True)
    assert asked[2][1].endswith(r"\*\*\*") and "*" not in asked[4][1]


def test_stars_follow_the_p_values_and_survive_a_pickle():
    x = np.linalg.qr(np.c_[np.ones(400), np.random.default_rng(0).normal(size=(400, 5))])[0][:, 1:]
    t = np.array([1.5, -1.8, 2.2, -3.0])
    data = pd.DataFrame(x[:, :4], columns=list("abcd")).assign(y=x @ np.r_[t, np.sqrt(395)])
    table = bsp.side_by_side({"OLS": ols("y ~ a + b + c + d", data)}, prob=0.5)
    counts = {row[0]: row[1].count("*") for row in cells(table, stars=True)}
    wanted = (2 * norm.sf(abs(t))[:, None] < [0.1, 0.05, 0.01]).sum(axis=1)
    assert [counts[name] for name in "abcd"] == list(wanted) == [0, 1, 2, 3]
    assert counts["sigma"] == 0 and "*" not in table.to_markdown() + table.to_latex()
    assert "$-3.000{}^{***}$" in table.to_latex(stars=True)
    assert pickle.loads(pickle.dumps(table)).to_latex(stars=True) == table.to_latex(stars=True)
    table.drop("a", inplace=True)
    assert {row[0]: row[1] for row in cells(table, stars=True)}["b"] == r"-1.800\*"


@pytest.mark.parametrize("digits", [0, 3])
@pytest.mark.parametrize("unit", [1, 1e2, 1e5, 1e12])
def test_no_standard_error_prints_as_zero(unit, digits):
    x, e = np.random.default_rng(0).normal(size=(2, 100))
    data = pd.DataFrame({"x": x, "y": x + 0.01 * e})
    fits = {"a": ols("y ~ x", data.assign(x=unit * x)), "b": ols("y ~ x", data.assign(y=50 * e))}
    table = bsp.side_by_side(fits, "impacts")
    _, _, _, direct, _, indirect, *_ = cells(table, show="sd", digits=digits)
    for text, fit in zip(direct[1:], fits.values()):
        assert float(text.strip("()")) == pytest.approx(fit.summary().loc["x", "sd"], 0.5, 0)
    assert indirect[1:] == ["", ""] and not re.search(r"\de-", table.to_latex(digits=digits))


def test_word_gets_a_document_in_which_text_stays_text(fits, tmp_path):
    named = {ODD: fits["one"], "line\nbreak\x00": fits["two"]}
    options = {"labels": {"x": ODD}, "footer": {ODD: ODD}, "notes": ODD}
    table = bsp.side_by_side(named, "impacts", horizon=[0, "long"], **options)
    table.to_word(tmp_path / "t.DOCX", caption=ODD, stars=True)
    table.to_word(file := io.BytesIO(), caption=ODD, stars=True)
    for source in (str(tmp_path / "t.DOCX"), file):
        document = docx.Document(source)
        rows = [[cell.text for cell in row.cells] for row in document.tables[0].rows]
        assert rows[0] == ["", ODD, ODD, "line break ", "line break "] and rows[-1] == [ODD] * 5
        assert rows[1] == ["", "Short run", "Long run", "Short run", "Long run"]
        long = fits["one"].impacts(horizon="long").loc[("x", "direct"), "estimate"]
        assert rows[2][0] == f"{ODD}: direct" and rows[2][2] == f"{long:.3f}***"
        caption, notes = document.paragraphs
        assert caption.text == ODD and notes.text.endswith(ODD)


def test_no_text_is_written_under_a_documents_name(fits, tmp_path):
    table = bsp.side_by_side(fits)
    for write, name in [(table.to_latex, "t.docx"), (table.to_word, "t.pdf")]:
        with pytest.raises(bsp.BayespatialError, match="cannot hold it"):
            write(tmp_path / name)
    assert not list(tmp_path.iterdir())
    table.to_word(tmp_path / "t.html")
    assert (tmp_path / "t.html").read_text("utf-8") == table.to_word()


def test_rows_of_one_label_are_written_as_one_unless_a_fit_has_both():
    data = panel(20, 7)[0].assign(noise=np.random.default_rng(0).normal(size=140))
    terms = {"a": "noise", "b": "x", "c": "x + noise"}
    fits = {k: bsp.Model(f"y ~ {text}", data, **IDS).estimate("ols") for k, text in terms.items()}

    def rows(names, labels):
        table = bsp.side_by_side({k: fits[k] for k in names}, labels=labels)
        lines = (line.split("|")[1:-1] for line in table.to_markdown(stars=True).splitlines())
        return [[c.strip() for c in line[1:]] for line in lines if line and "Dose" in line[0]]

    alike = {"x": "Dose", "noise": "Dose"}
    (noise,), (x,) = rows("ab", {"noise": "Dose"}), rows("ab", {"x": "Dose"})
    assert x[1].endswith("*") and rows("ab", alike) == [[noise[0], x[1]]]
    assert len(rows("abc", alike)) == 2
