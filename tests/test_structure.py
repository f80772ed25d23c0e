"""What the package shows to editors and installers, and what it loads when."""

import ast
import re
import subprocess
import sys
import tomllib
from functools import cache

import pytest
from cases import ROOT

import bayespatial as bsp

MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text("utf-8")
    )
    for path in (ROOT / "bayespatial").rglob("*.py")
}
HEAVY = {"arviz", "geopandas", "h5netcdf", "h5py", "joblib", "matplotlib", "nutpie"}
HEAVY |= {"narwhals", "pyarrow", "pymc", "pytensor", "scipy.stats", "shapely", "xarray"}
HEAVY |= {"libpysal", "pyreadstat", "python_calamine", "rdata"}
HEAVY |= {"chardet", "docx", "numba", "rich"}


def imported(node):
    if isinstance(node, ast.Import):
        return [alias.name for alias in node.names]
    if not isinstance(node, ast.ImportFrom):
        return []
    inner = [f"{node.module}.{alias.name}" for alias in node.names]
    return [name if name in MODULES else node.module for name in inner]


def on_import(body):
    """What is imported as a module's statements run."""
    for node in body:
        yield from on_import(node.body) if isinstance(node, ast.With) else imported(node)


@cache
def loads(name):
    if name not in MODULES:
        return {name, name.partition(".")[0]}
    return set().union(*map(loads, on_import(MODULES[name].body)))


def test_an_import_inside_a_function_keeps_a_heavy_library_lazy():
    idle = [
        f"{name}: {other}"
        for name, tree in MODULES.items()
        for function in ast.walk(tree)
        if isinstance(function, ast.FunctionDef)
        for node in ast.walk(function)
        for other in imported(node)
        if not loads(other) & (HEAVY | ({"pandas"} if name == "bayespatial.cli" else set()))
    ]
    assert idle == []


def test_results_import_their_models_for_annotations_alone():
    """The layers' contract lets these imports pass, and cannot tell when they run."""
    for name, tree in MODULES.items():
        if ".results." in name:
            running = [
                node for top in tree.body if not isinstance(top, ast.If) for node in ast.walk(top)
            ]
            assert not [
                other for node in running for other in imported(node) if other.endswith(".model")
            ]


def test_the_declared_dependencies_are_the_imported_ones():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    declared = {re.match(r"[\w-]+", line)[0].replace("-", "_") for line in project["dependencies"]}
    found = {
        name for tree in MODULES.values() for node in ast.walk(tree) for name in imported(node)
    }
    libraries = {name.partition(".")[0] for name in found} - sys.stdlib_module_names
    libraries = {"python_docx" if name == "docx" else name for name in libraries}
    assert libraries - {"bayespatial"} | {"openpyxl"} == declared  # to_excel writes with it
    assert project["version"] == bsp.__version__


def test_the_estimators_and_the_default_sampler_load_no_pymc():
    program = """
import sys
import bayespatial as bsp
assert not {"numpy", "pandas"} & set(sys.modules)
houses = bsp.datasets.lucas(1995).iloc[:200]
W = bsp.Weights.knn(houses, ("east", "north"))
bsp.Model("log(price) ~ s(age)", houses, lag=W).estimate("reml").impacts()
bsp.System({"price": "log(price) ~ age"}, houses).estimate("2sls").summary()
fit = bsp.Model("log(price) ~ age", houses, lag=W).sample(seed=1)
str(fit), fit.impacts()
assert not {"pymc", "pytensor", "arviz", "xarray", "matplotlib"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True)


@pytest.mark.parametrize("name", bsp.__all__)
def test_a_public_name_loads(name):
    assert getattr(bsp, name).__doc__


SCRIPT = """
import bayespatial as bsp
houses = bsp.datasets.lucas(1995)
W = bsp.Weights.knn(houses, coords=("east", "north"), normalize="row")
model = bsp.Model("y ~ x", houses, lag=W, priors={"x": "Normal(0, 1)"}, instruments={"x": ["z"]})
system = bsp.System({"a": "y ~ x"}, houses, likelihood="full")
reveal_type(bsp.Model)  # def \\(formula: .*lag: .*Mixture.*missing: Literal\\['raise'\\]
reveal_type(model.sample(seed=1))  # Posterior"
reveal_type(model.estimate("2sls", robust=True).model)  # Model"
reveal_type(system.sample())  # SystemPosterior"
reveal_type(system.estimate("local_gmm", bootstrap=9))  # LocalEstimate"
reveal_type(bsp.simulate(model, replications=3))  # list\\[.*\\.Simulation\\]"
reveal_type(bsp.simulate(system))  # SystemSimulation"
reveal_type(bsp.select_weights("y ~ x", houses, {"a": W}, draws=9))  # Selection"
reveal_type(bsp.side_by_side({"a": model.sample()}, format="latex"))  # str"
bsp.Modle("y ~ x", houses)  # error: .*"Modle"
bsp.Model("y ~ x", houses, lag="towns.gal")  # error: Argument "lag"
bsp.Model("y ~ x", houses, error=bsp.Mixture({"a": W}))  # error: Argument "error"
model.estimate("remll")  # error: .*Literal
model.estimate("2sls", robst=True)  # error: .*"robst"
model.sample().curve("x", "totl")  # error: .*Literal
model.sample().impcts()  # error: .*"impcts"
"""


@pytest.mark.long
def test_mypy_sees_the_interface_from_a_users_script(tmp_path):
    (tmp_path / "study.py").write_text(SCRIPT)
    # The large libraries are not under test, and reading them would take a minute.
    (tmp_path / "mypy.ini").write_text(
        f"[mypy]\nmypy_path = {ROOT}\nno_site_packages = True\nignore_missing_imports = True\n"
        "follow_imports = silent\n"
    )
    command = [sys.executable, "-m", "mypy", "study.py"]
    report = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    for number, line in enumerate(SCRIPT.splitlines(), start=1):
        said = "\n".join(re.findall(rf"^study.py:{number}: (.*)", report, re.M))
        assert re.search(line.partition("  # ")[2] or r"\A\Z", said), (line, said)


@pytest.mark.parametrize("folder", ["gaussian", "effects", "impacts", "results"])
def test_the_core_the_impacts_and_the_results_name_no_kind_of_operator_noise_or_family(folder):
    kinds = ("operators.serial", "operators.spatial", "noise.tails", "noise.modelled")
    kinds += ("families.probit", "families.tobit", "families.poisson")
    modules = [tree for name, tree in MODULES.items() if name.startswith(f"bayespatial.{folder}.")]
    nodes = [node for tree in modules for node in ast.walk(tree)]
    assert modules and not [n for node in nodes for n in imported(node) if n.endswith(kinds)]
    words = {node.value for node in nodes if isinstance(node, ast.Constant)}
    assert not words & {"ar1", "student", "probit", "tobit", "poisson"}
