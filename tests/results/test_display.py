"""Text, HTML, journal tables and plots, in all of which users' names stay text."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from cases import world

import bayespatial as bsp

NAME = r"<b>R&D_$\frac{$ 5%|*"


@pytest.fixture(scope="module")
def fits():
    data, W, _ = world()
    data = data.rename(columns={"x": NAME})
    model = bsp.Model(f"y ~ `{NAME}` + s(z)", data, lag=W)
    yield {NAME: model.sample(seed=1), "REML": model.estimate("reml")}
    plt.close("all")


def test_names_are_escaped_in_html_and_kept_in_text(fits):
    for shown in (*fits.values(), fits[NAME].model, bsp.side_by_side(fits)):
        assert "<b>R" not in shown._repr_html_()
        assert "&lt;b&gt;R&amp;D" in shown._repr_html_()
        assert NAME in repr(shown)


def test_side_by_side_holds_each_fits_own_numbers(fits):
    for what in ("summary", "impacts"):
        table = bsp.side_by_side(fits, what, prob=0.8)
        for name, fit in fits.items():
            own = getattr(fit, what)(prob=0.8)[["estimate", "sd", "lower", "upper"]]
            np.testing.assert_array_equal(table[name].loc[own.index], own)
    with pytest.raises(bsp.BayespatialError, match="Did you mean 'rho'"):
        bsp.side_by_side(fits, rows=["roh"])


def test_journal_tables_set_estimates_over_their_intervals(fits):
    rho = [fit.summary().loc["rho"] for fit in fits.values()]
    markdown = bsp.side_by_side(fits, format="markdown").splitlines()
    assert markdown[2] == "| rho | {:.3f} | {:.3f} |".format(*(r["estimate"] for r in rho))
    assert f"[{rho[1]['lower']:.3f}, {rho[1]['upper']:.3f}]" in markdown[3]
    assert {line.replace(r"\|", "").count("|") for line in markdown[:-2]} == {4}
    latex = bsp.side_by_side(fits).to_latex(show="sd")
    assert f"$({rho[0]['sd']:.3f})$" in latex
    assert r"R\&D\_\$\textbackslash{}frac\{\$ 5\%" in latex
    assert "Observations & 80 & 80" in latex


def test_plots_draw_the_tables_on_the_axes_given(fits):
    figure, (left, right) = plt.subplots(1, 2)
    for label, fit in fits.items():
        assert fit.plot_curve(NAME, "total", ax=left, label=label) is left
        drawn = [line for line in left.lines if line.get_gid() == "curve"][-1]
        np.testing.assert_allclose(drawn.get_ydata(), fit.curve(NAME, "total")["estimate"])
    assert fit.plot_impacts(ax=right) is right
    direct = fit.impacts().xs("direct", level=1)["estimate"]
    np.testing.assert_allclose(right.lines[0].get_xdata(), direct)
    figure.canvas.draw()  # which would fail on the name, if it were read as mathematics
