"""Workers that solve the batches of many fits, on threads or on a Dask cluster."""

from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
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
from .solution import Fit, NoSolution, Solution, WarmStart

SHARED_SIZE = 256  # from this size on, a group gains from BLAS's threads
_TASKS_AHEAD = 16  # for each worker: enough to keep it busy, and too few for results to pile up

T = TypeVar("T")


class Request(NamedTuple):
    """Some batches of a problem, to be fitted at one λ1 and several λ2."""

    problem: Problem
    batches: Sequence[Batch]
    lambda1: float
    lambda2s: Sequence[float]
    stopping: Stopping
    warm: Solution | None = None  # for EM to start from
    starts: Mapping[int, WarmStart] = {}  # for any other fit, by the first row of the batch


# For each λ2 of a request, the fits of its batches, from the last. EM gives one fit of them all.
Answer = list[list[Fit]]


class Progress(tqdm):
    """A progress bar. Without a total it shows the work done and the time spent."""

    monitor_interval = 0  # the monitor is a thread that would outlive the fit


class Workers:
    def __init__(self, executor: Executor) -> None:
        self._executor = executor

    def solve(self, requests: Sequence[Request], verbose: bool = False) -> Iterator[Answer]:
        """Yield the answer to one request after another. `verbose` shows a bar for each."""
        ahead: deque[list[Pending]] = deque()
        for request in requests:
            ahead.append(self._start(request))
            while sum(map(len, ahead)) - len(ahead[0]) >= _TASKS_AHEAD * self._executor.n_workers:
                yield self._collect(ahead.popleft(), verbose)
        yield from (self._collect(tasks, verbose) for tasks in ahead)

    def run(self, function: Callable[..., T], tasks: Sequence[tuple[Any, ...]]) -> list[T]:
        """Return `function(problem, *arguments, team)` for each task."""
        return [result() for result in [self._executor.submit(function, *task) for task in tasks]]

    def _start(self, request: Request) -> list[Pending]:
        problem, batches, *settings, warm, starts = request
        if problem.incomplete is not None:  # the E-step ties the batches together
            return [self._executor.submit(solve_by_em, problem, *settings, warm)]
        # Late batches have the most predictors; taking them first evens out the finish.
        return [
            self._executor.submit(solve_batch, problem, batch, *settings, starts.get(batch.first))
            for batch in reversed(batches)
        ]

    def _collect(self, tasks: list[Pending], verbose: bool) -> Answer:
        """Wait for a request's batches, but give up at one that has no solution at any λ2."""
        by_batch = []
        for task in Progress(tasks, unit="batch") if verbose else tasks:
            by_batch.append(task())
            if all(isinstance(fit, NoSolution) for fit in by_batch[-1]):
                break
        return [list(fits) for fits in zip(*by_batch, strict=True)]


def solve_alone(
    requests: Sequence[Request], n_jobs: int | None, verbose: bool = False
) -> Iterator[Answer]:
    """Yield the answer to each request, from workers that are started for it alone."""
    for request in requests:
        with start_workers([request.problem], n_jobs, request.batches) as workers:
            (answer,) = workers.solve([request], verbose)
        yield answer


@contextmanager
def start_workers(
    problems: Sequence[Problem], n_jobs: int | None, batches: Sequence[Batch]
) -> Iterator[Workers]:
    """Start as many workers as these batches of these problems can keep busy."""
    n_threads = count_threads(n_jobs)
    n_workers = _count_workers(problems, batches, n_threads)
    # A group too large to be dense shares its panels among threads, which BLAS's own would stall.
    is_in_panels = not has_dense_room(max(batch.size for batch in batches))
    with (
        limit_blas(1) if is_in_panels else nullcontext(),
        start_executor(n_workers, n_threads // n_workers) as executor,
    ):
        yield Workers(executor)


def _count_workers(problems: Sequence[Problem], batches: Sequence[Batch], n_threads: int) -> int:
    """Return how many batches to solve at once. Any other threads work inside each."""
    sizes = [batch.size for batch in batches]
    largest = max(sizes)
    n_workers = min(n_threads, max(memory_limit() // group_bytes(largest), 1))
    if largest >= SHARED_SIZE:
        # Threads that whole batches cannot keep busy go inside the large ones.
        n_workers = min(n_workers, round(sum((size / largest) ** 2 for size in sizes)))
    return min(n_workers, len(problems)) if problems[0].incomplete else n_workers
