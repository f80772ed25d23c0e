"""What the studies share: their sizes, seeds, timing and coverage, and the tables that they write.

A study is a module with one or more functions marked `@table`. Each takes a `Run`, and returns a
DataFrame whose index is its first columns.
"""

import json
import re
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

import bayespatial as bsp
from bayespatial.base.parallel import spawn_seeds

T = TypeVar("T")
ROOT = Path(__file__).parents[1]


@dataclass
class Run:
    """A `quick` one only shows that the study still works, and takes about a second."""

    quick: bool = False
    times: int | None = None  # data sets, in place of the study's own number
    fits: int = 0
    failures: list[str] = field(default_factory=list)

    def size(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def some(self, designs: Mapping[Any, T]) -> dict[Any, T]:
        """All of them, or the first in a quick run."""
        return dict(list(designs.items())[: self.size(None, 1)])

    def replicated(self, work: Callable[[int], T], times: int) -> list[T]:
        """`work` for the seeds 0, 1 and so on. A refusal is counted at the foot of the table."""
        out = []
        for seed in range(self.size(self.times or times, 2)):
            self.fits += 1
            try:
                out.append(work(seed))
            except bsp.BayespatialError as error:
                self.failures.append(str(error))
        return out

    def spawned(self, work: Callable[[int], T], root: int, times: int) -> list[T]:
        """`replicated`, with seeds that are spawned from `root`."""
        seeds = spawn_seeds(root, self.times or times)
        return self.replicated(lambda k: work(seeds[k]), times)


def table(function: T) -> T:
    function.is_table = True  # type: ignore[attr-defined]
    return function


def scored(found: pd.DataFrame, truth: Any) -> pd.DataFrame:
    """Of a summary or of impacts: each row's error and width, and 100 if it covers the truth."""
    covers = (found["lower"] <= truth) & (truth <= found["upper"])
    errors, widths = found["estimate"] - truth, found["upper"] - found["lower"]
    return pd.DataFrame({"covers": 100.0 * covers, "bias": errors, "width": widths})


def averaged(tables: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """The mean over data sets of each cell."""
    every = pd.concat(tables)
    return every.groupby(level=list(range(every.index.nlevels)), sort=False).mean()


def with_rmse(scores: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """The means of `scored` tables, with the root of the mean squared error."""
    means = averaged(score.assign(rmse=score["bias"] ** 2) for score in scores)
    return means.assign(rmse=np.sqrt(means["rmse"]))


def tabled(rows: Mapping[Any, Mapping[str, Any]], *names: str) -> pd.DataFrame:
    """A row for each key. `names` head the keys' columns."""
    return pd.DataFrame(list(rows.values()), pd.Index(list(rows))).rename_axis(list(names))


def bracketed(values: pd.Series) -> str:
    """The mean over data sets, with its Monte Carlo error."""
    return f"{values.mean():.3g} ({values.sem():.1g})" if values.notna().any() else ""


def cpu_timed(work: Callable[..., T], *arguments: object, **options: object) -> tuple[float, T]:
    """The CPU seconds of a call, and its result."""
    started = time.process_time()
    result = work(*arguments, **options)
    return time.process_time() - started, result


def peak_megabytes() -> float:
    if (status := Path("/proc/self/status")).exists():  # ru_maxrss would count the parent's too
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) * 1024 / 1e6
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def measured(*command: object, timeout: float | None = None) -> dict:
    """Run a command whose last line of output is JSON, so that its peak memory is its own."""
    done = subprocess.run(
        list(map(str, command)), stdout=subprocess.PIPE, text=True, check=True, timeout=timeout
    )
    return json.loads(done.stdout.splitlines()[-1])


def checked_out(commit: str, folder: Path) -> Path:
    """A folder that holds the package as it was at a commit."""
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "x", "bayespatial"], input=archive, cwd=folder, check=True)
    return folder


def markdown(found: pd.DataFrame, digits: int = 3) -> str:
    def cell(value: object) -> str:
        if isinstance(value, tuple):
            return ", ".join(filter(None, map(str, value)))
        if isinstance(value, float | np.floating):
            return (
                ""
                if np.isnan(value)
                else f"{value:{f'.{digits}g' if abs(value) < 999 else ',.0f'}}"
            )
        return str(value).replace("|", r"\|")

    found = found.reset_index().astype(object)
    header = [re.sub(r"^(index|level_\d+)$", "", cell(name)) for name in found.columns]
    rows = [header, ["---"] * len(header), *(map(cell, r) for r in found.itertuples(index=False))]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)
