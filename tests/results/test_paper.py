"""The table for a paper in each format, and impacts of mixed units in one plot."""

import shutil
import subprocess
from xml.etree import ElementTree

import pytest
from cases import columbus

import bayespatial as bsp

HOSTILE = '=1+1 & 100% $x_{a}^ ~ \\input{/no} <b>"q"</b> # [\u03b2] --'


@pytest.fixture(scope="module")
def table():
    data, W = columbus()
    formula = "CRIME ~ INC + HOVAL"
    fits = {
        HOSTILE: bsp.Model(formula, data).estimate("ols"),
        "SAR": bsp.Model(formula, data, lag=W).estimate("ml"),
    }
    return bsp.side_by_side(
        fits, labels={"INC": "Income", "HOVAL": HOSTILE}, statistics=["loglik", "pseudo_r2"]
    )


def test_latex_has_greek_letters_labels_statistics_and_a_caption(table):
    text = table.to_latex(caption="Crime & place", label="tab:crime", booktabs=True)
    for part in (r"$\rho$", "Income", r"\caption{Crime \& place}\label{tab:crime}", r"\toprule"):
        assert part in text
    assert "Log-likelihood & $-$187.4 & $-$183.2" in text and r"\input" not in text
    with pytest.raises(bsp.BayespatialError, match="may hold only"):
        table.to_latex(label="a}\\input{b")


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_the_latex_compiles_with_no_package(table, tmp_path):
    body = table.to_latex(caption=HOSTILE, label="tab:a_b")
    (tmp_path / "t.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}", "utf-8"
    )
    subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, check=True, timeout=60)


def test_users_text_stays_text_in_html_and_csv(table):
    text = table.to_word(caption=HOSTILE)
    root = ElementTree.fromstring(text[text.index("<table") : text.index("</body>")])
    assert [own.text for own in root.iter()].count(HOSTILE) == 3
    assert "\u03c1" in text and ",\"'=1+1" in table.to_csv()


@pytest.mark.filterwarnings("ignore::bayespatial.BayespatialWarning")
def test_the_evidence_of_other_data_has_a_row_of_its_own():
    data, options = columbus()[0], {"plain": None, "joint": {"HOVAL": "DISCBD"}}
    fits = {
        name: bsp.Model("CRIME ~ HOVAL", data, instruments=own).sample(50, seed=1)
        for name, own in options.items()
    }
    text, (plain, joint) = bsp.side_by_side(fits).to_markdown(), fits.values()
    assert f"| Log evidence | {plain.log_evidence:.1f} |  |" in text
    assert f"| Log evidence (also of HOVAL) |  | {joint.log_evidence:.1f} |" in text


def test_the_plot_of_impacts_evens_out_units_and_names_what_it_leaves_out():
    data, W = columbus()
    data["dollars"], data["ward"] = 1000 * data["HOVAL"], data.index % 12
    ax = (
        bsp.Model("CRIME ~ INC + dollars + CP + C(ward)", data, lag=W)
        .estimate("ml", adjust=True)
        .plot_impacts()
    )
    assert [own.get_text() for own in ax.get_yticklabels()] == [
        "INC, per 10",
        "dollars, per 10,000",
        "CP",
    ]
    assert "Not shown: the 11 levels of C(ward)" in ax.get_xlabel()
