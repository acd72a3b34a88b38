"""Replicates, which say what columns meet which fold, and the measurement of candidates on them."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._common.candidate import Candidate
from .._solver.layout import Batch, Layout
from .._solver.penalties import PENALTIES
from .._solver.solution import Solution, TooDense
from .._solver.workers import Progress, Workers
from .evaluator import DEGENERATE, NOT_CONVERGED, OK, SATURATED, TOO_DENSE, TOO_SLOW, Result
from .fitting import POOLED_COLUMNS, Fitted, Fitter, Job, fit_candidates
from .folds import Fold
from .scoring import Criterion, count_nonzeros, score_candidate

WIDEST = 256  # a wider group is sampled in pieces, since its time grows faster than its size


class Replicate(NamedTuple):
    batches: dict[int, list[Batch]]  # by the number of the fold
    coverage: float = 1  # the share of the columns that they have


def whole_replicates(folds: Sequence[Fold]) -> list[Replicate]:
    """Return a replicate for each fold, with all its columns."""
    return [Replicate({i: fold.problem.layout.batches}) for i, fold in enumerate(folds)]


def rotating_replicates(folds: Sequence[Fold]) -> list[Replicate]:
    """Deal successive batches to successive folds, so that each replicate holds out every row."""
    replicates = [Replicate({}) for _ in folds]
    for i, fold in enumerate(folds):
        for batch in fold.problem.layout.batches:
            replicates[(i - batch.number) % len(folds)].batches.setdefault(i, []).append(batch)
    return [replicate for replicate in replicates if replicate.batches]


def sampled_replicates(folds: Sequence[Fold], n_columns: int | None) -> list[Replicate]:
    """Return a replicate for each fold, each with another sample of columns; None is all."""
    replicates = []
    for i, fold in enumerate(folds):
        layout = fold.problem.layout
        if n_columns is None:  # the folds keep the threads busy, so the batches can be large
            batches = layout.gather(WIDEST)
        else:
            batches = layout.sample(n_columns, widest_piece(layout), i)
        coverage = sum(batch.size for batch in batches) / len(layout.columns)
        replicates.append(Replicate({i: batches}, coverage))
    return replicates


def widest_piece(layout: Layout) -> int:
    """Return the most columns of one group to fit together; no group has more than five pieces."""
    return max(WIDEST, -(-int(layout.sizes.max()) // 5))


@dataclass(frozen=True)
class Experiment:
    """How a search's candidates are fitted and scored. There is a fitter for each fold."""

    folds: Sequence[Fold]
    fitters: Sequence[Fitter]
    replicates: Sequence[Replicate]
    criterion: Criterion
    workers: Workers
    n_threads: int  # for work beside the fits
    progress: Progress
    rough: bool = True  # at a looser tolerance than the final fit
    # What is added to a score, for the candidate, its count of non-zeros and its cost.
    price: Callable[[Candidate, float, float], float] = lambda *_: 0

    def extend(
        self,
        results: Sequence[Result],
        depth: int,
        budget: float,
        known: Mapping[Candidate, Result],
    ) -> list[Result]:
        """Return the results as they are after the first `depth` replicates."""
        # All jobs are made before any is solved, so a warm start does not depend on the timing.
        jobs = {
            (result.candidate, number): self._jobs(result.candidate, number, budget, known.values())
            for result in results
            for number in range(result.depth, depth)
        }
        fits, lasts = {}, {by_fold[-1] for by_fold in jobs.values()}
        all_jobs = [job for by_fold in jobs.values() for job in by_fold]
        for job, fitted in fit_candidates(all_jobs, self.workers.solve, self.n_threads):
            fits[job] = fitted
            self.progress.update(job in lasts)

        def fits_of(result: Result) -> dict[int, list[Fitted]]:
            numbers = range(result.depth, depth)
            return {i: [fits[job] for job in jobs[result.candidate, i]] for i in numbers}

        return [self._measure(result, fits_of(result), known) for result in results]

    def _jobs(
        self, candidate: Candidate, number: int, budget: float, known: Iterable[Result]
    ) -> list[Job]:
        jobs = []
        for fold, batches in self.replicates[number].batches.items():
            fitter = self.fitters[fold]
            warm = _nearest_fit(fitter, candidate, known) if fitter.problem.incomplete else None
            for_each = budget / len(fitter.problem.layout.columns)
            jobs.append(Job(fitter, candidate, batches, self.rough, for_each, warm))
        return jobs

    def _measure(
        self, result: Result, fits: Mapping[int, list[Fitted]], known: Mapping[Candidate, Result]
    ) -> Result:
        """Add to a result its new replicates, each with a fit for each of its folds."""
        candidate = result.candidate
        owners = np.array([number for number in fits for _ in fits[number]])
        folds = [self.folds[i] for number in fits for i in self.replicates[number].batches]
        flat = [fitted for number in fits for fitted in fits[number]]

        def by_replicate(values: Sequence[float]) -> list[float]:
            """Add up a number for each fit, and scale the sum to all the columns."""
            return [
                float(np.sum(values, where=owners == i)) / self.replicates[i].coverage for i in fits
            ]

        result = result.with_status(*map(status_of, flat))
        counts = [count_nonzeros(fitted, self.criterion) for fitted in flat]
        scores, blend, deviances = [np.nan] * len(flat), result.blend, result.blend_deviances
        if result.usable:
            try:
                scores, blend, deviances = score_candidate(
                    list(zip(folds, flat, counts, strict=True)),
                    self.criterion,
                    deviances,
                    self.n_threads,
                )
                result = result.with_status(SATURATED if np.isnan(scores).any() else OK)
            except np.linalg.LinAlgError:
                result = result.with_status(DEGENERATE)

        last = np.array(by_replicate([_operations(fitted) for fitted in flat]))
        earlier = np.array([self._earlier_operations(candidate, number, known) for number in fits])
        costs = earlier + PENALTIES[candidate.last.penalty].certifying_cost * last
        counts, scores = by_replicate(counts), by_replicate(scores)
        for i in range(len(scores)) if result.usable else ():
            scores[i] += self.price(candidate, counts[i], costs[i])
        return replace(
            result,
            scores=(*result.scores, *scores),
            counts=(*result.counts, *counts),
            operations=(*result.operations, *last),
            costs=(*result.costs, *costs),
            tol=max(result.tol, *map(_tolerance_met, flat)),
            blend=blend,
            blend_deviances=deviances,
        )

    def _earlier_operations(
        self, candidate: Candidate, number: int, known: Mapping[Candidate, Result]
    ) -> float:
        """Return those of the final fit's earlier passes, as one replicate shows them."""
        total, p = 0.0, len(self.folds[0].problem.layout.columns)
        while len(candidate.passes) > 1:
            share = min(POOLED_COLUMNS / p, 1) if candidate.last.reweighting == "pooled" else 1
            candidate = candidate.earlier
            total += share * known[candidate].operations[number]
        return total


def status_of(fitted: Fitted) -> str:
    if fitted.failure:
        return TOO_DENSE if isinstance(fitted.failure, TooDense) else DEGENERATE
    stopping = fitted.problem.stopping
    unfinished = [part for part in fitted.solutions if part.violation > stopping.tol]
    if any(part.n_operations > stopping.budget * (part.end - part.first) for part in unfinished):
        return TOO_SLOW
    return NOT_CONVERGED if unfinished and stopping.certify else OK


def _tolerance_met(fitted: Fitted) -> float:
    """Return a fit's tol, or for rough EM, which may stop before that, its violation."""
    stopping = fitted.problem.stopping
    return max(
        [stopping.tol, *(part.violation for part in fitted.solutions if not stopping.certify)]
    )


def _operations(fitted: Fitted) -> float:
    """Return a fit's operations. A piece counts as if it were solved within its whole group."""
    layout = fitted.problem.layout
    return sum(
        part.n_operations
        * max(layout.sizes[layout.groups[part.first]] / (part.end - part.first), 1)
        for part in fitted.solutions
    )


def _nearest_fit(fitter: Fitter, candidate: Candidate, known: Iterable[Result]) -> Solution | None:
    """Return the remembered fit with the nearest penalties, for EM to start from."""

    def distance(other: Candidate) -> float:
        return float(np.abs(np.log(np.divide(other.last[-2:], candidate.last[-2:]))) @ [2, 1])

    fitted = [r.candidate for r in known if r.usable and r.candidate in fitter.solutions]
    return fitter.solutions[min(fitted, key=distance)][0] if fitted else None
