"""What the benchmarks share: Markdown tables, and measurement in a process of its own."""

import json
import re
import resource
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import pandas as pd

T = TypeVar("T")
ROOT = Path(__file__).parents[1]


def markdown(table: pd.DataFrame, digits: int = 3) -> str:
    def cell(value):
        if isinstance(value, float):
            return (
                "" if pd.isna(value) else f"{value:.{digits}g}" if value < 999 else f"{value:,.0f}"
            )
        return str(value)

    table = table.reset_index().astype(object)
    rows = [map(str, table.columns), ["---"] * table.shape[1]]
    rows += [map(cell, row) for row in table.itertuples(index=False)]
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def peak_megabytes() -> float:
    if (status := Path("/proc/self/status")).exists():  # ru_maxrss would count the parent's too
        return int(re.search(r"VmHWM:\s*(\d+)", status.read_text())[1]) * 1024 / 1e6
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def measured(*command: object, timeout: float | None = None) -> dict:
    """Run a command whose last line of output is JSON, so that its peak memory is its own."""
    done = subprocess.run(
        list(map(str, command)), stdout=subprocess.PIPE, text=True, check=True, timeout=timeout
    )
    return json.loads(done.stdout.splitlines()[-1])


def cpu_timed(work: Callable[..., T], *arguments: object, **options: object) -> tuple[float, T]:
    """The CPU seconds of a call, and its result."""
    started = time.process_time()
    result = work(*arguments, **options)
    return time.process_time() - started, result


def made_folder(name: str) -> Path:
    """An argument's folder, made at once so that a long study cannot fail for the lack of it."""
    Path(name).mkdir(parents=True, exist_ok=True)
    return Path(name)


def checked_out(commit: str, folder: Path) -> Path:
    """A folder that holds the package as it was at a commit."""
    archive = subprocess.check_output(["git", "archive", commit], cwd=ROOT)
    subprocess.run(["tar", "x", "bayespatial"], input=archive, cwd=folder, check=True)
    return folder
