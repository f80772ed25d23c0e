"""Work shared out to joblib's workers or to threads, whose number never changes a result."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import ContextVar, copy_context
from functools import cache
from itertools import chain, islice
from numbers import Integral
from typing import TypeVar

import numpy as np

from bayespatial.base.arithmetic import numerical_work
from bayespatial.base.arrays import Array
from bayespatial.base.errors import BayespatialError
from bayespatial.base.progress import Progress, showing

Task = TypeVar("Task")
Output = TypeVar("Output")
_MOST_THREADS = 4
_is_threaded = ContextVar("is_threaded", default=False)
_of_thread = threading.local()


def generator(seed: int | None) -> np.random.Generator:
    """NumPy's own generators and seed sequences pass for seeds too."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise BayespatialError(f"seed={seed!r} must be a whole number, 0 or more.") from None


def check_workers(n_jobs: int | None) -> None:
    is_whole = isinstance(n_jobs, Integral) and not isinstance(n_jobs, bool)
    if n_jobs is not None and not (is_whole and n_jobs):
        raise BayespatialError(
            f"n_jobs={n_jobs!r} must be a number of workers, or -1 for all cores."
        )


def spawn_seeds(seed: int | None, number: int) -> list[int]:
    """One seed a task, fixed before any task runs."""
    rng = generator(seed)
    seed = seed if isinstance(seed, Integral | Sequence | None) else int(rng.integers(2**63))
    return [int(s) for s in np.random.SeedSequence(seed).generate_state(number)]


def _run(function: Callable[[Task], Output], task: Task, is_shown: bool) -> Output:
    with numerical_work(), showing(is_shown):
        return function(task)


def parallel_map(
    function: Callable[[Task], Output],
    tasks: Iterable[Task],
    n_jobs: int | None = None,
    stage: str = "Tasks",
    tasks_report: bool = False,
) -> list[Output]:
    """[function(task) for task in tasks], on joblib's current back end.

    With `tasks_report`, tasks that run one after another show their own progress instead.
    """
    from joblib import Parallel, delayed, effective_n_jobs

    check_workers(n_jobs)
    tasks, tasks_report = list(tasks), tasks_report and effective_n_jobs(n_jobs) == 1

    class Reporting(Parallel):
        reported = 0

        def print_progress(self) -> None:
            fresh, self.reported = self.n_completed_tasks - self.reported, self.n_completed_tasks
            if not tasks_report:
                progress(fresh)

    with Progress(stage, len(tasks)) as progress:
        return Reporting(n_jobs)(delayed(_run)(function, task, tasks_report) for task in tasks)


@cache
def _cores() -> int:
    from joblib import cpu_count

    return min(cpu_count(), _MOST_THREADS)


def scratch_zeros(size: int) -> Array:
    """A thread of `threaded` gets the same memory for each task, since fresh pages are slow.

    A task may take it once, and must not return it.
    """
    if not _is_threaded.get():
        return np.zeros(size)
    if len(getattr(_of_thread, "zeros", ())) != size:
        _of_thread.zeros = np.empty(size)
    _of_thread.zeros.fill(0.0)
    return _of_thread.zeros


def threaded(function: Callable[[Task], Output], tasks: Iterable[Task]) -> Iterator[Output]:
    """map, a few tasks ahead in threads. It pays where NumPy or SciPy does the work.

    The function must not warn, nor draw from a generator that it shares.
    """
    tasks = iter(tasks)
    first = list(islice(tasks, 2))
    if len(first) < 2 or _cores() == 1 or _is_threaded.get():
        yield from map(function, chain(first, tasks))
        return

    def inside(task: Task) -> Output:
        _is_threaded.set(True)
        return function(task)

    with ThreadPoolExecutor(_cores()) as pool:
        running: deque[Future[Output]] = deque()
        for task in chain(first, tasks):
            running.append(pool.submit(copy_context().run, inside, task))  # with NumPy's errstate
            if len(running) > _cores():
                yield running.popleft().result()
        yield from (future.result() for future in running)
