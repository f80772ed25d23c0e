"""Run a study, and write its tables to docs/figures/tables, from where the manual includes them."""

import argparse
import subprocess
import warnings
from collections.abc import Callable
from importlib import import_module

import pandas as pd

import bayespatial as bsp
from benchmarks.study import ROOT, Run, markdown

TABLES = ROOT / "docs" / "figures" / "tables"


def studies() -> list[str]:
    files = sorted((ROOT / "benchmarks").glob("*/*.py"))
    return [f"{f.parent.name}.{f.stem}" for f in files if "\n@table\n" in f.read_text("utf-8")]


def tables_of(study: str) -> dict[str, Callable[[Run], pd.DataFrame]]:
    module = import_module(f"benchmarks.{study}")
    marked = {name: f for name, f in vars(module).items() if getattr(f, "is_table", None) is True}
    return {name: f for name, f in marked.items() if f.__module__ == module.__name__}


def written(study: str, name: str, run: Run) -> str:
    """The table, with its command and commit."""
    with warnings.catch_warnings(action="ignore", category=bsp.BayespatialWarning):
        found = tables_of(study)[name](run)
    described = ["git", "describe", "--always", "--dirty", "--exclude=*"]
    commit = subprocess.run(described, cwd=ROOT, capture_output=True, text=True).stdout.strip()
    command = f"python -m benchmarks {study} {name}" + f" --times {run.times}" * bool(run.times)
    failed = f" {len(run.failures)} of {run.fits} fits failed." * bool(run.fits)
    return f"{markdown(found)}\n\n*`{command}`, at commit {commit}.{failed}*\n"


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("study", choices=studies(), metavar="study", help=", ".join(studies()))
    parser.add_argument("tables", nargs="*", help="by default all of the study's")
    parser.add_argument("--quick", action="store_true", help="tiny sizes; nothing is written")
    parser.add_argument("--times", type=int, help="the number of data sets")
    options = parser.parse_args()
    known = tables_of(options.study)
    if unknown := set(options.tables) - known.keys():
        parser.error(f"{options.study} has the tables {', '.join(known)}, not {min(unknown)}.")
    for name in options.tables or known:
        print(text := written(options.study, name, run := Run(options.quick, options.times)))
        for message in dict.fromkeys(run.failures):
            print("A fit failed:", message)
        if not options.quick:
            (TABLES / f"{options.study}.{name}.md").write_text(text, "utf-8")


if __name__ == "__main__":
    main()
