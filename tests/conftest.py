import gc
import os
import sys
from pathlib import Path

# Tests run in parallel processes, which would otherwise fight over the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
if sys.version_info >= (3, 12):
    # PyTensor 3 spends a second in g++ on each small inner graph, even under FAST_COMPILE. The
    # package needs no compiler, and under Python 3.11 it is tested with one.
    os.environ.setdefault("PYTENSOR_FLAGS", "cxx=")
# For the studies' data. It comes last, so that an installed package is the one tested.
sys.path.append(str(Path(__file__).parents[1]))
# Each full collection walks the whole heap of PyMC and Numba.
gc.set_threshold(50_000, 20, 20)

import pytest  # noqa: E402
from filelock import FileLock  # noqa: E402
from hypothesis import settings  # noqa: E402
from numba.core.compiler_lock import global_compiler_lock  # noqa: E402
from numba.core.dispatcher import Dispatcher  # noqa: E402

from bayespatial.base import errors  # noqa: E402

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def unsaid():
    """Tests share fits, and a fit gives each warning once."""
    errors._said.clear()


def compile_once(self, signature, compile=Dispatcher.compile):
    """A worker waits for a loop that another is compiling, and then finds it in Numba's cache."""
    name, cache = f"{self.py_func.__module__}.{self.py_func.__name__}", self.stats.cache_path
    if not (cache and name.startswith("bayespatial.")):
        return compile(self, signature)
    # Numba's lock comes first, as it does in a nested call, so that threads cannot deadlock.
    with global_compiler_lock, FileLock(f"{cache}/{name}.lock", is_singleton=True):
        return compile(self, signature)


if "PYTEST_XDIST_WORKER" in os.environ:
    Dispatcher.compile = compile_once
