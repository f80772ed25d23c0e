"""The README's examples, the notebooks, and installs outside the checkout."""

import re
import shutil
import subprocess
import sys
import zipfile

import nbformat
import numpy as np
import pytest
from cases import ROOT, lucas, natural_density, script
from nbclient import NotebookClient

NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def examples(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", (ROOT / page).read_text("utf-8"), re.S))


@pytest.mark.filterwarnings("error::bayespatial.BayespatialWarning")
def test_the_readme_examples_run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(examples("README.md"), names := {})
    assert "indirect" in capsys.readouterr().out
    assert names["fit"].summary().loc["rho", "estimate"] == pytest.approx(0.277, abs=0.01)


def test_the_raw_pymc_example_has_a_density():
    names = {}
    exec(examples("docs/raw-pymc.md").partition("idata = ")[0], names)
    point = {rv.name: np.full(rv.type.shape, 0.5) for rv in names["graph"].free_RVs}
    assert np.isfinite(natural_density(names["graph"])(point))


@pytest.mark.slow
def test_the_raw_pymc_example_undoes_the_attenuation():
    names = {}
    exec(examples("docs/raw-pymc.md"), names)
    fit, naive = names["fit"], names["model"].sample(seed=1)
    assert fit.converged
    direct = [own.impacts().loc[("log(livingarea)", "direct")] for own in (fit, naive)]
    assert direct[0]["estimate"] > direct[1]["estimate"] + direct[1]["sd"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["basile", "debarsy_ertur", "koroglu_sun"])
def test_a_program_in_models_samples_the_notebooks_posterior(name, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    found = script("tests/programs.py").run(name)
    assert found["divergences"] == 0 and float(found["largest R-hat"]) <= 1.01
    assert found["worst gap, in Monte Carlo errors"] < 4.5


@pytest.mark.long
@pytest.mark.versions
@pytest.mark.parametrize("name", ["basile", "debarsy_ertur", "koroglu_sun"])
def test_a_program_in_models_has_a_density(name):
    program = script(f"models/{name}.py")
    given = lucas() if name == "basile" else program.load()
    graph = program.build(given[0], given[1]["trade"] if name == "debarsy_ertur" else given[1])
    point = {rv.name: np.full(rv.type.shape, 0.5) for rv in graph.free_RVs}
    assert np.isfinite(natural_density(graph)(point | {"distance_scale": 500.0}))


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_committed_with_the_outputs_of_one_whole_run(path):
    cells = [cell for cell in nbformat.read(path, 4).cells if cell.cell_type == "code"]
    assert [cell.execution_count for cell in cells] == list(range(1, len(cells) + 1))
    kinds = {output.output_type for cell in cells for output in cell.outputs}
    assert "display_data" in kinds
    assert "error" not in kinds


@pytest.mark.notebooks
@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_runs_in_its_reduced_mode(path, monkeypatch):
    monkeypatch.setenv("BAYESPATIAL_QUICK", "1")
    notebook = nbformat.read(path, 4)
    NotebookClient(notebook, timeout=600, resources={"metadata": {"path": path.parent}}).execute()
    assert all(cell.execution_count for cell in notebook.cells if cell.cell_type == "code")


@pytest.mark.slow
@pytest.mark.skipif(shutil.which("git") is None, reason="needs git")
@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_outside_the_checkout_runs_the_demo_and_the_readme(source, tmp_path):
    def run(*command):
        return subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE).stdout

    run(sys.executable, "-m", "venv", "env")
    programs, package = tmp_path / "env" / "bin", f"git+{ROOT.as_uri()}"
    if source == "wheel":
        run(programs / "pip", "wheel", "--no-deps", ROOT)
        (package,) = tmp_path.glob("*.whl")
        tables = [name for name in zipfile.ZipFile(package).namelist() if ".csv" in name]
        assert tables == ["bayespatial/datasets/lucas.csv.gz"]  # the others' licences differ
    run(programs / "pip", "install", package)
    assert b"indirect" in run(programs / "bayespatial", "demo")
    assert b"indirect" in run(programs / "python", "-c", examples("README.md"))
