"""The measurement of a search's candidates: their fits and scores on the folds."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import repeat

import numpy as np

from .._common.arrays import Floats
from .._common.candidate import NO_BLEND, Candidate, Pass, penalty_rate
from .._common.memory import memory_limit
from .._parallel.threads import count_threads
from .._solver.em import expecting
from .._solver.problem import Problem
from .._solver.solution import Solution, TooDense
from .._solver.workers import Progress, start_workers
from .evaluator import (
    DEGENERATE,
    NOT_CONVERGED,
    OK,
    SATURATED,
    TOO_DENSE,
    TOO_SLOW,
    Evaluator,
    Result,
)
from .fitter import POOLED_COLUMNS, Fitted, Fitter, Job
from .fitting import fit_candidates
from .folds import Fold, Replicate, widest_piece
from .scoring import Criterion, FoldFit, count_nonzeros, score_candidate

# The operations of a fit at the default tol, over those of a search's rough fit: if it moves A and
# Θ together, and for each step of the two-step fit.
_CERTIFYING_COST, _CERTIFYING_PILOT, _CERTIFYING_THETA = 2, 1.2, 2.5
_THREADED_CELLS = 20_000  # with fewer, threads in NumPy only wait for the interpreter
_GRAM_BYTES, _LEAST_GRAM_COVERAGE = 2**29, 0.15  # the bytes are for all the folds together


@dataclass
class Experiment:
    """How candidates are fitted and scored. While it is `running`, each fold has a fitter."""

    folds: Sequence[Fold]
    replicates: Sequence[Replicate]
    criterion: Criterion
    rough: bool = True  # whether fits have a looser tolerance than the final one
    remembers: bool = True  # their solutions, to learn weights from and to start from
    # What is added to a score, for the candidate, its count of non-zeros and its cost.
    price: Callable[[Candidate, float, float], float] = lambda *_: 0

    @contextmanager
    def running(self, n_jobs: int | None, verbose: bool, n_fits: int = 0) -> Iterator[Evaluator]:
        """Start the workers, and yield an evaluator that uses them. `n_fits` is for the bar."""
        problems = [fold.problem for fold in self.folds]
        batches = [batch for x in self.replicates for some in x.batches.values() for batch in some]
        is_small = problems[0].design.rows.size < _THREADED_CELLS
        self.n_threads = 1 if is_small else count_threads(n_jobs)
        with (
            Progress(total=n_fits or None, unit="fit", disable=not verbose) as self._progress,
            start_workers(problems, n_jobs, batches) as self._workers,
        ):
            self.fitters = [Fitter(x.problem, x.penalty_ratio, self.remembers) for x in self.folds]
            # A Gram matrix takes as long as one check of all columns, so a small sample gets none.
            if self.replicates[0].coverage > _LEAST_GRAM_COVERAGE:
                for fitter in self.fitters:
                    fitter.gram_bytes = min(_GRAM_BYTES, memory_limit() / 4) / len(self.fitters)
            for fitter in self.fitters if self.replicates[0].coverage < 1 else ():
                fitter.widest_piece = widest_piece(fitter.problem.layout)
            self._start_em()
            yield Evaluator(self._extend, len(self.replicates))
            self._progress.total = self._progress.n

    def fit(self, jobs: Sequence[Job]) -> Iterator[tuple[Job, Fitted]]:
        """Fit some jobs on the workers. Use the results before the `running` block ends."""
        return fit_candidates(jobs, self._workers.solve, self.n_threads)

    def fits_for(self, whole: Problem, result: Result) -> list[Solution]:
        """Return a candidate's fits to the folds that have the same columns as the whole table."""
        return [
            part
            for fitter in self.fitters
            if np.array_equal(fitter.problem.layout.columns, whole.layout.columns)
            for part in fitter.solutions.get(result.candidate, ())
        ]

    def _start_em(self) -> None:
        """Give each fold with holes the moments of a first fit, which speeds up all the others."""
        jobs = {}
        for fitter in self.fitters:
            if (problem := fitter.problem).incomplete is None:
                continue
            rate = penalty_rate(len(problem.design.scale), problem.design.n_samples)
            moderate = Candidate((Pass("scaled", None, rate, rate / 2),))
            jobs[Job(Fitter(problem), moderate, problem.layout.batches, rough=True)] = fitter
        fits = {jobs[job]: fitted for job, fitted in self.fit(list(jobs)) if not fitted.failure}
        tasks = [(fitter.problem, fitted.whole) for fitter, fitted in fits.items()]
        for fitter, problem in zip(fits, self._workers.run(expecting, tasks), strict=True):
            fitter.problem = problem

    def _extend(
        self,
        results: Sequence[Result],
        depth: int,
        budget: float,
        known: Mapping[Candidate, Result],
    ) -> list[Result]:
        """Return the results as they are after the first `depth` replicates."""
        jobs = {
            result.candidate: {
                number: list(self._jobs(result.candidate, number, budget))
                for number in range(result.depth, depth)
            }
            for result in results
        }
        by_replicate = [some for by_number in jobs.values() for some in by_number.values()]
        all_jobs = [job for some in by_replicate for job in some]
        folds, lasts = (
            dict(zip(self.fitters, self.folds, strict=True)),
            {x[-1] for x in by_replicate},
        )
        fits = {}
        for job, fitted in self.fit(all_jobs):
            fits[job] = FoldFit(folds[job.fitter], fitted, count_nonzeros(fitted, self.criterion))
            self._progress.update(job in lasts)

        def fits_of(candidate: Candidate) -> dict[int, list[FoldFit]]:
            return {number: [fits[job] for job in some] for number, some in jobs[candidate].items()}

        return [self._measure(result, fits_of(result.candidate), known) for result in results]

    def _jobs(self, candidate: Candidate, number: int, budget: float) -> Iterator[Job]:
        """Yield a job for each fold of a replicate."""
        for fold, batches in self.replicates[number].batches.items():
            fitter = self.fitters[fold]
            for_each = budget / len(fitter.problem.layout.columns)
            yield Job(fitter, candidate, batches, self.rough, for_each)

    def _measure(
        self, result: Result, fits: Mapping[int, list[FoldFit]], known: Mapping[Candidate, Result]
    ) -> Result:
        """Add these replicates to a result. Each has a fit for each of its folds."""
        result, scores = self._score(result, [fit for some in fits.values() for fit in some], known)
        for number, some in fits.items():
            coverage = self.replicates[number].coverage
            score = sum(next(scores) for _ in some) / coverage
            count = sum(fit.n_nonzeros for fit in some) / coverage
            operations, cost = np.sum([_operations(x.fitted) for x in some], 0) / coverage
            cost += self._earlier_operations(result.candidate, number, known)
            solved = [fit.fitted.solved for fit in some]
            spent = sum(part.n_operations for fitted in solved for part in fitted.solutions)
            result = replace(
                result,
                spent=result.spent + spent,
                scores=(*result.scores, score + self.price(result.candidate, count, cost)),
                counts=(*result.counts, count),
                operations=(*result.operations, operations),
                costs=(*result.costs, cost),
                tol=max(result.tol, *map(_tolerance_met, solved)),
            )
        return result

    def _score(
        self, result: Result, fits: list[FoldFit], known: Mapping[Candidate, Result]
    ) -> tuple[Result, Iterator[float]]:
        """Return the result with its new status and blend, and the score of each fit."""
        result = result.with_status(*(status_of(fit.fitted) for fit in fits))
        if not result.usable:
            return result, repeat(np.nan)
        # Neighbouring candidates have much the same blend, so the last one is the first guess.
        with_blends = [x for x in (*known.values(), result) if x.blend_deviances is not None]
        guess = with_blends[-1].blend if with_blends else NO_BLEND
        try:
            scores, blend, deviances = score_candidate(
                fits, self.criterion, guess, result.blend_deviances, self.n_threads
            )
        except np.linalg.LinAlgError:
            return result.with_status(DEGENERATE), repeat(np.nan)
        result = replace(result, blend=blend, blend_deviances=deviances)
        return result.with_status(SATURATED if np.isnan(scores).any() else OK), iter(scores)

    def _earlier_operations(
        self, candidate: Candidate, number: int, known: Mapping[Candidate, Result]
    ) -> float:
        """Return what the final fit's earlier passes would take, as one replicate shows it."""
        total, p = 0.0, len(self.folds[0].problem.layout.columns)
        while len(candidate.passes) > 1:
            share = min(POOLED_COLUMNS / p, 1) if candidate.last.reweighting == "pooled" else 1
            candidate = candidate.earlier
            total += share * known[candidate].operations[number]
        return total


def status_of(fitted: Fitted) -> str:
    """Return the status that a fit has before it is scored."""
    if fitted.failure:
        return TOO_DENSE if isinstance(fitted.failure, TooDense) else DEGENERATE
    stopping = fitted.solved.problem.stopping
    unfinished = [part for part in fitted.solved.solutions if part.violation > stopping.tol]
    if any(part.n_operations > stopping.budget * part.size for part in unfinished):
        return TOO_SLOW
    return NOT_CONVERGED if unfinished and stopping.certify else OK


def _tolerance_met(fitted: Fitted) -> float:
    """Return a fit's tol, or for rough EM, which may stop before that, its violation."""
    stopping = fitted.problem.stopping
    is_met = stopping.certify or fitted.failure
    return stopping.tol if is_met else max(stopping.tol, fitted.whole.violation)


def _operations(fitted: Fitted) -> Floats:
    """Return a rough fit's operations, and those that it would take at the default tol.

    A piece of a group counts as its share of the whole group, whose Θ is slower for each column.
    Otherwise a search of large groups would choose penalties that take twice as long.
    """
    layout, total = fitted.solved.problem.layout, np.zeros(2)
    for part in fitted.solved.solutions:
        n_pieces = max(layout.sizes[layout.groups[part.first]] / part.size, 1)
        if part.pilot is None:
            total += n_pieces * part.n_operations * np.array([1, _CERTIFYING_COST])
        else:
            of_theta = n_pieces * part.theta_operations
            total += part.pilot.n_operations * np.array([1, _CERTIFYING_PILOT])
            total += of_theta * np.array([1, _CERTIFYING_THETA])
    return fitted.charge * total
