"""Many independent fits through joblib, with results that do not depend on the workers."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from bayespatial.base.numerics import numerical_work

Task = TypeVar("Task")
Output = TypeVar("Output")


def spawn_seeds(seed: int | None, number: int) -> list[int]:
    """One seed a task, fixed before any task runs."""
    return [int(s) for s in np.random.SeedSequence(seed).generate_state(number)]


def _run(function: Callable[[Task], Output], task: Task) -> Output:
    with numerical_work():
        return function(task)


def parallel_map(
    function: Callable[[Task], Output], tasks: Iterable[Task], n_jobs: int | None = None
) -> list[Output]:
    """[function(task) for task in tasks], on joblib's current back end."""
    from joblib import Parallel, delayed

    return Parallel(n_jobs=n_jobs)(delayed(_run)(function, task) for task in tasks)
