"""Cuts fits into batches, hands them to an executor, and joins what comes back."""

from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import islice

from tqdm import tqdm

from .._common.memory import memory_limit
from .._parallel.executors import Executor, Pending, start_executor
from .._parallel.threads import count_threads
from .batch import solve_batch
from .problem import Problem, group_bytes
from .solution import Fit, NoSolution, join

SHARED_SIZE = 256  # from this size on, a group gains from BLAS's threads

GridRow = tuple[float, Sequence[float]]  # one λ1 with its λ2s


class _Progress(tqdm):
    monitor_interval = 0  # the monitor is a thread that would outlive the fit


class Workers:
    def __init__(self, problems: Sequence[Problem], executor: Executor, progress: tqdm) -> None:
        self._problems, self._executor, self._progress = problems, executor, progress

    def solve(self, rows: Sequence[GridRow]) -> Iterator[tuple[float, float, list[Fit]]]:
        """Yield λ1, λ2 and the fit of each problem, for every point of the rows."""
        n_tasks = sum(len(problem.batches) for problem in self._problems)
        self._progress.total += n_tasks * len(rows)
        # Enough rows ahead to keep every worker busy, but not so many that results pile up.
        started = (self._start(*row) for row in rows)
        ahead = deque(islice(started, 1 + 2 * self._executor.n_workers // n_tasks))
        for lambda1, lambda2s in rows:
            ahead.extend(islice(started, 1))
            parts = [[self._finish(task) for task in tasks] for tasks in ahead.popleft()]
            for i, lambda2 in enumerate(lambda2s):
                yield lambda1, lambda2, [join([fits[i] for fits in own][::-1]) for own in parts]

    def solve_one(self, lambda1: float, lambda2: float) -> Fit:
        """Fit the only problem, and give up as soon as one batch has no solution."""
        (tasks,) = self._start(lambda1, [lambda2])
        self._progress.total += len(tasks)
        fits: list[Fit] = []
        for task in tasks:
            fits += self._finish(task)
            if isinstance(fits[-1], NoSolution):
                break
        return join(fits[::-1])

    def _start(self, lambda1: float, lambda2s: Sequence[float]) -> list[list[Pending]]:
        # Late batches have the most predictors; taking them first evens out the finish.
        return [
            [
                self._executor.submit(solve_batch, i, batch, lambda1, lambda2s, problem.stopping)
                for batch in reversed(problem.batches)
            ]
            for i, problem in enumerate(self._problems)
        ]

    def _finish(self, task: Pending) -> list[Fit]:
        fits: list[Fit] = task()
        self._progress.update()
        return fits


def solve(
    problem: Problem, lambda1: float, lambda2: float, n_jobs: int | None, verbose: bool = False
) -> Fit:
    with start_workers([problem], n_jobs, verbose) as workers:
        return workers.solve_one(lambda1, lambda2)


@contextmanager
def start_workers(
    problems: Sequence[Problem], n_jobs: int | None, verbose: bool
) -> Iterator[Workers]:
    n_threads = count_threads(n_jobs)
    n_workers = _count_workers(problems, n_threads)
    with (
        _Progress(total=0, unit="batch", disable=not verbose) as progress,
        start_executor(problems, n_workers, n_threads // n_workers) as executor,
    ):
        yield Workers(problems, executor, progress)


def _count_workers(problems: Sequence[Problem], n_threads: int) -> int:
    sizes = [batch.size for problem in problems for batch in problem.batches]
    largest = max(sizes)
    n_workers = min(n_threads, memory_limit() // group_bytes(largest))
    if largest >= SHARED_SIZE:
        # Threads that whole batches cannot keep busy go inside the large ones.
        n_workers = min(n_workers, round(sum((size / largest) ** 2 for size in sizes)))
    return n_workers
