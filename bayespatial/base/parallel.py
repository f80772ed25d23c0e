"""Many independent fits through joblib, with results that do not depend on the workers."""

from collections.abc import Callable, Iterable, Sequence
from numbers import Integral
from typing import TypeVar

import numpy as np

from bayespatial.base.errors import BayespatialError
from bayespatial.base.numerics import numerical_work

Task = TypeVar("Task")
Output = TypeVar("Output")


def generator(seed: int | None) -> np.random.Generator:
    """NumPy's own generators and seed sequences pass for seeds too."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise BayespatialError(f"seed={seed!r} must be a whole number, 0 or more.") from None


def check_workers(n_jobs: int | None) -> None:
    if n_jobs is not None and (
        isinstance(n_jobs, bool) or not isinstance(n_jobs, Integral) or not n_jobs
    ):
        raise BayespatialError(
            f"n_jobs={n_jobs!r} must be a number of workers, or -1 for all cores."
        )


def spawn_seeds(seed: int | None, number: int) -> list[int]:
    """One seed a task, fixed before any task runs."""
    rng = generator(seed)
    seed = seed if isinstance(seed, Integral | Sequence | None) else int(rng.integers(2**63))
    return [int(s) for s in np.random.SeedSequence(seed).generate_state(number)]


def _run(function: Callable[[Task], Output], task: Task) -> Output:
    with numerical_work():
        return function(task)


def parallel_map(
    function: Callable[[Task], Output], tasks: Iterable[Task], n_jobs: int | None = None
) -> list[Output]:
    """[function(task) for task in tasks], on joblib's current back end."""
    from joblib import Parallel, delayed

    check_workers(n_jobs)
    return Parallel(n_jobs=n_jobs)(delayed(_run)(function, task) for task in tasks)
