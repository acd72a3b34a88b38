"""Cuts fits into batches, hands them to an executor, and joins what comes back."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any, NamedTuple, TypeVar

from tqdm import tqdm

from .._common.memory import memory_limit
from .._parallel.blas import limit_blas
from .._parallel.executors import Executor, Pending, start_executor
from .._parallel.threads import count_threads
from .batch import solve_batch
from .em import solve_by_em
from .layout import Batch
from .problem import Problem, Stopping, group_bytes, has_dense_room
from .solution import Fit, NoSolution, Solution, join

SHARED_SIZE = 256  # from this size on, a group gains from BLAS's threads
_TASKS_AHEAD = 16
_GRAM_OVER_TABLE = 4  # in bytes; one fit of a wider table stays linear in memory

T = TypeVar("T")


class Request(NamedTuple):
    """Consecutive batches of a problem, at one λ1 and several λ2."""

    problem: Problem
    batches: Sequence[Batch]
    lambda1: float
    lambda2s: Sequence[float]
    stopping: Stopping
    warm: Solution | None = None  # for EM to start from


class Progress(tqdm):
    """Without a total it shows the work done and the time spent, and no estimate."""

    monitor_interval = 0  # the monitor is a thread that would outlive the fit


class Workers:
    def __init__(self, executor: Executor, n_threads: int) -> None:
        self._executor = executor
        self.n_threads = n_threads  # on this machine, for work beside the fits

    def solve(self, requests: Iterable[Request]) -> Iterator[list[Fit]]:
        """Yield the fit at each λ2, for one request after another."""
        ahead: deque[list[Pending]] = deque()
        for request in requests:
            ahead.append(self.start(request))
            # Enough tasks ahead to keep every worker busy, but not so many that results pile up.
            while sum(map(len, ahead)) - len(ahead[0]) >= _TASKS_AHEAD * self._executor.n_workers:
                yield self._join(ahead.popleft())
        yield from map(self._join, ahead)

    def start(self, request: Request) -> list[Pending]:
        # Late batches have the most predictors; taking them first evens out the finish.
        problem, batches, *settings, warm = request
        if problem.incomplete is not None:  # the E-step ties the batches together
            return [self._executor.submit(solve_by_em, problem, *settings, warm)]
        return [
            self._executor.submit(solve_batch, problem, batch, *settings)
            for batch in reversed(batches)
        ]

    def run(self, function: Callable[..., T], tasks: Sequence[tuple[Any, ...]]) -> list[T]:
        """`function(problem, *arguments, team)` for each task."""
        return [result() for result in [self._executor.submit(function, *task) for task in tasks]]

    def _join(self, tasks: list[Pending]) -> list[Fit]:
        parts = [task() for task in tasks]
        return [join(fits) for fits in zip(*reversed(parts), strict=True)]


def solve(
    problem: Problem, lambda1: float, lambda2: float, n_jobs: int | None, verbose: bool = False
) -> Fit:
    """One fit, which is given up as soon as a batch has no solution."""
    # Learned weights leave few predictors near their penalty, and so few checks to save.
    if problem.gram is None and problem.incomplete is None and problem.learned is None:
        with limit_blas(count_threads(n_jobs)):
            problem = problem.with_gram(
                min(_GRAM_OVER_TABLE * problem.design.rows.nbytes, memory_limit() / 4)
            )
    request = Request(problem, problem.layout.batches, lambda1, [lambda2], problem.stopping)
    fits: list[Fit] = []
    with (
        start_workers([problem], n_jobs, request.batches) as workers,
        Progress(workers.start(request), unit="batch", disable=not verbose) as tasks,
    ):
        for task in tasks:
            fits += task()
            if isinstance(fits[-1], NoSolution):
                break
    return join(fits[::-1])


@contextmanager
def start_workers(
    problems: Sequence[Problem], n_jobs: int | None, batches: Sequence[Batch]
) -> Iterator[Workers]:
    """Workers to suit these batches of these problems."""
    n_threads = count_threads(n_jobs)
    n_workers = _count_workers(problems, batches, n_threads)
    # A group too large to be dense shares its panels among threads, which BLAS's own would stall.
    is_in_panels = not has_dense_room(max(batch.size for batch in batches))
    with (
        limit_blas(1) if is_in_panels else nullcontext(),
        start_executor(n_workers, n_threads // n_workers) as executor,
    ):
        yield Workers(executor, n_threads)


def _count_workers(problems: Sequence[Problem], batches: Sequence[Batch], n_threads: int) -> int:
    sizes = [batch.size for batch in batches]
    largest = max(sizes)
    n_workers = min(n_threads, max(memory_limit() // group_bytes(largest), 1))
    if largest >= SHARED_SIZE:
        # Threads that whole batches cannot keep busy go inside the large ones.
        n_workers = min(n_workers, round(sum((size / largest) ** 2 for size in sizes)))
    return min(n_workers, len(problems)) if problems[0].incomplete else n_workers
