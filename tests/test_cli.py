"""The command line, from files as people keep them to tables and plots."""

import io
import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from cases import world

import bayespatial as bsp
from bayespatial.cli import main

FORMULA = "y ~ x + s(z, k=6)"


@pytest.fixture
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    data, _, matrix = world(60)
    W = bsp.Weights(matrix, ids=data.index, normalize="row")
    data.to_csv("data.csv")
    W.write("w.gal")
    return data, W


def fit(data="data.csv", formula=FORMULA, *more):
    return main(["fit", data, formula, "--lag", "w.gal", "--id", "id", "--out", "out", *more])


def test_the_demo_prints_both_estimates_and_writes_its_plot(tmp_path, capsys):
    (tmp_path / "bayespatial_demo.png").write_text("mine")
    assert main(["demo", "--out", str(tmp_path)]) == 0
    assert (tmp_path / "bayespatial_demo.png").read_text() == "mine"
    said = capsys.readouterr()
    rho = next(line for line in said.out.splitlines() if line.startswith("rho")).split()
    np.testing.assert_allclose([float(rho[1]), float(rho[5])], 0.277, atol=0.002)
    assert "indirect" in said.out
    assert "warning" not in said.err
    assert plt.imread(tmp_path / "bayespatial_demo_2.png").std() > 0


@pytest.mark.parametrize(
    "flags, said",
    [
        ([], "robust to heteroskedasticity"),
        (["--no-robust"], "the textbook's"),
        (["--cluster", "a"], "clustered by a (6 clusters)"),
        (
            ["--cluster", "a", "--cluster", "b"],
            "clustered by a (6 clusters) and by b (10 clusters)",
        ),
    ],
)
def test_fit_takes_the_kind_of_intervals(files, flags, said, capsys):
    files[0].assign(a=np.arange(60) % 6, b=np.arange(60) // 6).to_csv("data.csv")
    assert main(["fit", "data.csv", "y ~ x", "--lag", "w.gal", "--id", "id", *flags]) == 0
    assert said in " ".join(capsys.readouterr().out.split())


def test_fit_writes_what_the_library_gives(files, tmp_path, capsys):
    assert fit() == 0
    expected = bsp.Model(FORMULA, files[0], lag=files[1]).sample(seed=1)
    assert "Posterior: PS-SAR" in capsys.readouterr().out
    np.testing.assert_allclose(
        pd.read_csv("out/summary.csv", index_col=0), expected.summary(), rtol=1e-5
    )
    np.testing.assert_allclose(
        pd.read_csv("out/impacts.csv", index_col=[0, 1]), expected.impacts(), rtol=1e-5
    )
    np.testing.assert_allclose(bsp.load("out/fit.nc").impacts(), expected.impacts(), rtol=1e-5)
    assert {path.name for path in tmp_path.glob("out/*.png")} == {"impacts.png", "curves.png"}
    assert fit("data.csv", "y ~ x", "--no-adjust", "--overwrite") == 0
    assert "multiplier" not in repr(bsp.load("out/fit.nc").model)
    assert {path.name for path in tmp_path.glob("out/*.png")} == {"impacts.png"}


def test_the_data_and_the_weights_each_have_their_encoding(files, tmp_path, capsys):
    data, W = files
    names = [f"Logroño{j}" for j in data.index]
    data.set_axis(pd.Index(names, name="id")).to_csv("data.csv", encoding="mac_roman")
    W.relabel(names).write("w.gal")
    (tmp_path / "w.gal").write_text((tmp_path / "w.gal").read_text("utf-8"), "cp850")
    assert fit("data.csv", "y ~ x", "--encoding", "mac_roman", "--weights-encoding", "cp850") == 0
    assert "encoding" not in capsys.readouterr().err


def test_a_spreadsheets_export_gives_the_same_fit(files, tmp_path):
    assert fit("data.csv", "y ~ x + g") == 0
    clean = pd.read_csv("out/impacts.csv")
    table = files[0].iloc[::-1].rename(columns={"x": " densité brute "}, index="{:06d}".format)
    text = "Towns;;;;;;\n\n" + table.to_csv(sep=";", decimal=",") + ";;;;;;\n"
    (tmp_path / "export.csv").write_text(text, encoding="utf-16")
    assert fit("export.csv", "y ~ `densité brute` + g", "--overwrite") == 0
    found = pd.read_csv("out/impacts.csv", encoding="utf-8-sig")
    assert found["variable"][0] == "densité brute"
    np.testing.assert_allclose(found["estimate"], clean["estimate"], rtol=1e-5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nowhere.csv"], "nowhere.csv"),
        (["w.gal"], "w.gal"),
        (["data.csv", "y ~ w"], "'w'"),
        (["data.csv", "y ~ x +* ("], "formula"),
        (["data.csv", FORMULA, "--id", "x"], "weights"),
        (["data.csv", FORMULA, "--lag", "data.csv"], "data.csv"),
        (["data.csv", FORMULA, "--out", "w.gal/out"], "Name a folder"),
        (["data.csv", FORMULA, "--draws", "0"], "draws"),
        (["data.csv", FORMULA, "--noise", "cauchy"], "noise"),
    ],
)
def test_bad_input_ends_in_one_message(files, tmp_path, capsys, arguments, message):
    assert fit(*arguments) == 1
    said = capsys.readouterr().err
    assert said.count("bayespatial: error: ") == 1
    assert message in said
    assert not (tmp_path / "out").exists()


def test_weights_are_never_matched_by_position_and_inputs_never_overwritten(files, capsys):
    assert main(["fit", "data.csv", FORMULA, "--lag", "w.gal"]) == 1
    assert "--id" in capsys.readouterr().err
    files[0].to_csv("summary.csv")
    assert fit("summary.csv", FORMULA, "--out", ".", "--overwrite") == 1
    assert "would overwrite" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["fit.nc", "summary.csv", "long_run.csv", "curves.png"])
def test_no_file_is_replaced_or_deleted_unasked(files, tmp_path, capsys, name):
    (tmp_path / "out").mkdir()
    (mine := tmp_path / "out" / name).write_text("mine")
    assert fit("data.csv", "y ~ x") == 1
    said = capsys.readouterr()
    assert name in said.err and "--overwrite" in said.err and not said.out
    assert list(mine.parent.iterdir()) == [mine]
    assert mine.read_text() == "mine"


def test_redirected_output_is_utf8_under_any_default_encoding(files, monkeypatch):
    files[0].rename(columns={"x": "Łódź"}).to_csv("data.csv")
    monkeypatch.delenv("PYTHONIOENCODING", raising=False)
    monkeypatch.setattr(sys, "stdout", io.TextIOWrapper(log := io.BytesIO(), "cp1252"))
    assert main(["fit", "data.csv", "y ~ Łódź"]) == 0
    assert "Łódź" in log.getvalue().decode("utf-8")
