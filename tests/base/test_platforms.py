"""Machines unlike the developer's: a full disk, no home, a broken compiler, another encoding."""

import html
import io
import os
import signal
import subprocess
import sys
import time
import tomllib

import numba
import openpyxl
import pandas as pd
import pytensor
import pytest
from cases import ROOT, world
from packaging.requirements import Requirement

import bayespatial as bsp
from bayespatial.base.arithmetic import numerical_work
from bayespatial.base.compiler import without_compiler
from bayespatial.base.jit import compiled

posix = pytest.mark.skipif(os.name == "nt", reason="needs POSIX's limits and scripts")
PREAMBLE = """
import numpy as np, pandas as pd, bayespatial as bsp
data = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 4)), columns=["y", "x", "a", "b"])
W = bsp.Weights.knn(data, coords=("a", "b"), k=4, lonlat="planar")
"""


def run(program, folder, environment):
    command = [sys.executable, "-c", PREAMBLE + program]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@posix
@pytest.mark.long
def test_a_fit_needs_no_home_and_survives_a_full_disk(tmp_path):
    program = """
import gc, os, resource, pytest
fit = bsp.Model("y ~ x", data).sample(seed=1)
usual = resource.getrlimit(resource.RLIMIT_FSIZE)
resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, usual[1]))
with pytest.raises(OSError, match="fit.nc"):
    fit.save("fit.nc")
gc.collect()
assert sorted(os.listdir()) == ["home", "scratch"]
resource.setrlimit(resource.RLIMIT_FSIZE, usual)
fit.save("fit.nc")
assert bsp.load("fit.nc").summary().equals(fit.summary())
"""
    (tmp_path / "home").touch()  # nothing can be made under a file, even by root
    (tmp_path / "scratch").mkdir()
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("XDG_", "PYTENSOR"))}
    run(program, tmp_path, kept | {"HOME": f"{tmp_path}/home", "TMPDIR": f"{tmp_path}/scratch"})
    assert not list(tmp_path.glob("scratch/bayespatial*"))


@posix
@pytest.mark.long
@pytest.mark.versions
def test_a_broken_compiler_is_never_asked_to_build(tmp_path):
    program = """
import pymc as pm
priors = {
    "x": pm.NormalMixture.dist([0.5, 0.5], [0, 1], 1),
    "rho": pm.StudentT.dist(3, mu=0, sigma=0.3),
    "sigma": pm.Truncated.dist(pm.Gamma.dist(2, 1), lower=0.1),
}
model = bsp.Model("y ~ x", data, lag=W, priors=priors)
model.sample_prior_predictive(10, seed=1)
bsp.simulate(model, seed=1)
model.sample(seed=1, method="collapsed").impacts()
model.pymc
"""
    compiler = tmp_path / "g++"
    compiler.write_text(f'#!/bin/sh\necho "$@" >> "{tmp_path}/calls"\nexit 1\n')
    compiler.chmod(0o755)
    (tmp_path / "calls").touch()
    flags = f"base_compiledir={tmp_path},cxx={compiler}"
    run(program, tmp_path, os.environ | {"PYTENSOR_FLAGS": flags})
    assert ".cpp" not in (tmp_path / "calls").read_text()


def test_the_users_settings_of_pytensor_return_whichever_block_ends_last():
    with pytensor.config.change_flags(cxx="clang++", mode="FAST_RUN"):
        first, second = without_compiler(), without_compiler()
        first.__enter__(), second.__enter__(), first.__exit__(None, None, None)
        assert pytensor.config.cxx == ""
        second.__exit__(None, None, None)
        assert (pytensor.config.cxx, pytensor.config.mode) == ("clang++", "FAST_RUN")


def test_a_loop_compiles_where_numba_can_keep_no_cache():
    exec(compile("def twice(x): return 2 * x", "nowhere.py", "exec"), names := {})
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(cache=True)(names["twice"])
    assert compiled(names["twice"])(2) == 4


def test_no_lower_bound_is_older_than_numpy_2():
    """Nor is Numba too old for PyTensor, or xarray too old to write a tree to memory."""
    lines = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]
    allowed = {line.name: line.specifier for line in map(Requirement, lines)}
    broken = {"numba": "0.60.0", "shapely": "2.0.3", "pandas": "2.2.1", "matplotlib": "3.8.3"}
    broken |= {"xarray": "2025.7.1", "h5py": "3.10.0", "pyarrow": "15.0.2"}
    assert [name for name, version in broken.items() if version in allowed[name]] == []


@pytest.fixture(scope="module")
def table():
    fit = bsp.Model("y ~ x", world()[0]).estimate("ols")
    return bsp.side_by_side({"=1+1": fit, "#N/A": fit, "Łódź": fit}, statistics=["pseudo_r2"])


PARTS = {
    "whole": lambda table: table,
    "rounded": lambda table: table.round(2),
    "transposed": lambda table: table.T.head(5),
    "row": lambda table: table.loc["x"].round(2),
    "labels as cells": lambda table: table.T.reset_index(),
}


@pytest.mark.parametrize("part", PARTS)
def test_labels_stay_text_in_spreadsheets(table, part):
    part = PARTS[part](table)
    part.to_excel(book := io.BytesIO())
    cells = {c.value: c.data_type for row in openpyxl.load_workbook(book).active.rows for c in row}
    assert (cells["=1+1"], cells["#N/A"]) == ("s", "s")
    assert part.to_csv().count("=1+1") == part.to_csv().count("'=1+1") > 0


def test_the_formulas_in_a_users_workbook_stay(table):
    with pd.ExcelWriter(book := io.BytesIO(), engine="openpyxl") as writer:
        writer.book.create_sheet("mine")["A1"] = "=2+2"
        table.to_excel(writer, sheet_name="fits")
    assert openpyxl.load_workbook(book)["mine"]["A1"].data_type == "f"


@pytest.mark.parametrize("form", ["to_word", "to_markdown"])
def test_a_file_that_is_open_in_a_code_page_gets_the_same_table(table, form):
    file = io.TextIOWrapper(io.BytesIO(), "cp1252", newline="", write_through=True)
    getattr(table, form)(file)
    found = file.buffer.getvalue().decode("utf-8")
    assert html.unescape(found) == html.unescape(getattr(table, form)())


def caught():
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        return "the draws so far"


def disguised():
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        raise SystemError from None


def in_a_finaliser():
    type("Handle", (), {"__del__": lambda self: signal.raise_signal(signal.SIGINT)})()
    for _ in range(3000):
        time.sleep(0.01)
    pytest.fail("The work went on.")


@pytest.mark.parametrize("work", [caught, disguised, in_a_finaliser])
def test_an_interrupt_that_a_library_drops_still_ends_the_work(work):
    usual, hook = signal.signal(signal.SIGINT, signal.default_int_handler), sys.unraisablehook
    try:
        with pytest.raises(KeyboardInterrupt), numerical_work():
            work()
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
        assert sys.unraisablehook is hook
    finally:
        signal.signal(signal.SIGINT, usual)
