import csv
import os

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.cbook import is_math_text

from bayespatial.base.atomic import atomic_path
from bayespatial.base.errors import BayespatialError
from bayespatial.base.text import escape_latex, escape_markdown, plot_label, write_csv


def test_latex():
    assert escape_latex(r"R&D_5% \input{x}") == r"R\&D\_5\% \textbackslash{}input\{x\}"
    assert escape_latex("[a]--b\n<c") == r"{}[a]-{}-b \textless{}c"


def test_markdown():
    assert escape_markdown("I(x**2)|<b>\n[a](b)") == r"I(x\*\*2)\|&lt;b&gt; \[a\](b)"


@given(st.text("$\\a_{"))
def test_matplotlib_shows_a_label_as_typed(text):
    assert not is_math_text(plot_label(text))
    assert plot_label(text).replace(r"\$", "$") == text  # what matplotlib does to plain text


def test_csv_guards_text_everywhere_and_leaves_numbers(tmp_path):
    index = pd.MultiIndex.from_tuples([("@a", -1), ("é", 2)], names=["+n", "k"])
    frame = pd.DataFrame(
        {"=h": ["=1+1", "-2.5"], "x": [-1.5, 2.0], "c": pd.Categorical([" =a", "a\r=b"])}, index
    )
    before = frame.copy()
    write_csv(frame, tmp_path / "t.csv")
    with open(tmp_path / "t.csv", encoding="utf-8-sig", newline="") as file:
        assert list(csv.reader(file)) == [
            ["'+n", "k", "'=h", "x", "c"],
            ["'@a", "-1", "'=1+1", "-1.5", "' =a"],
            ["é", "2", "-2.5", "2.0", "a\r=b"],
        ]
    pd.testing.assert_frame_equal(frame, before)


@pytest.mark.parametrize("error", [KeyboardInterrupt, OSError])
def test_a_failed_write_changes_nothing(tmp_path, error):
    target = tmp_path / "t.nc"
    target.write_text("old")
    with pytest.raises(error), atomic_path(target) as temporary:
        temporary.write_text("half")
        raise error
    assert os.listdir(tmp_path) == ["t.nc"]
    assert target.read_text() == "old"


def test_a_written_file_has_ordinary_permissions(tmp_path):
    (tmp_path / "plain").write_text("")
    with atomic_path(tmp_path / "t.png") as temporary:
        assert temporary.suffix == ".png"
        temporary.write_text("new")
    assert (tmp_path / "t.png").stat().st_mode == (tmp_path / "plain").stat().st_mode
    assert sorted(os.listdir(tmp_path)) == ["plain", "t.png"]


@pytest.mark.parametrize("name", ["absent/t.csv", "."])
def test_impossible_targets(tmp_path, name):
    with pytest.raises(BayespatialError, match="folder"):
        write_csv(pd.DataFrame({"a": [1]}), tmp_path / name)
