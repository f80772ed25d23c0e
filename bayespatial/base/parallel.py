"""Many independent fits through joblib, with results that do not depend on the workers."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager
from functools import cache
from typing import TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (its BLAS must be loaded before the controller looks for it)
from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")
Output = TypeVar("Output")


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[ThreadpoolController]:
    """Small factorisations are faster on one thread, and their rounding is then repeatable."""
    return _controller().limit(limits=1)


def spawn_seeds(seed: int | None, number: int) -> list[int]:
    """One seed a task, fixed before any task runs."""
    return [int(s) for s in np.random.SeedSequence(seed).generate_state(number)]


def _run(function: Callable[[Task], Output], task: Task) -> Output:
    with one_thread():
        return function(task)


def parallel_map(
    function: Callable[[Task], Output], tasks: Iterable[Task], n_jobs: int | None = None
) -> list[Output]:
    """[function(task) for task in tasks], on joblib's current back end."""
    from joblib import Parallel, delayed

    return Parallel(n_jobs=n_jobs)(delayed(_run)(function, task) for task in tasks)
