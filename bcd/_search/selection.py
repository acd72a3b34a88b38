"""A search from start to finish: its folds and workers, then the fit of the whole table."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from .._common.arrays import Floats
from .._common.candidate import Candidate, Pass
from .._common.errors import DegenerateFitError, warn
from .._common.memory import memory_limit
from .._model.derived import Derived
from .._model.validation import Validation
from .._parallel.threads import count_threads
from .._solver.em import expecting
from .._solver.problem import Problem
from .._solver.sample import Sample
from .._solver.workers import Progress, Workers, start_workers
from .advice import warn_if_on_edge
from .assembly import NO_BLEND, Blend
from .auto import AutoSearch
from .axes import Grids, make_axes
from .calibration import validate
from .evaluator import DEGENERATE, NOT_CONVERGED, TOO_DENSE, Evaluator, Result
from .filled_folds import FoldFiller
from .fitting import Fitted, Fitter, Job, fit_candidates, fit_whole
from .folds import Fold, Split, lowest_lambda2, make_folds
from .path import HELD_OUT_STEPS, IN_SAMPLE_STEPS, LARGE_TABLE_STEPS, Point, Surface, search_path
from .plan import Effort, Goal, make_plan, price
from .replicates import (
    Experiment,
    Replicate,
    rotating_replicates,
    sampled_replicates,
    status_of,
    whole_replicates,
)
from .rounds import first_guess, fit_in_rounds
from .scoring import Criterion

_LARGE_CELLS = 500_000  # past this, IC and CV save time where they can
_THREADED_CELLS = 20_000  # with fewer, threads in NumPy only wait for the interpreter
_GRAM_BYTES = 2**29  # for all the folds


@dataclass(frozen=True)
class Choice:
    """A fit of the whole table, with all that the model needs beside it."""

    candidate: Candidate
    fitted: Fitted
    blend: Blend = NO_BLEND
    derived: Sequence[Derived] = ()
    results: pd.DataFrame | None = None
    validation: Validation | None = None


def choose_penalties(
    whole: Problem,
    derived: Sequence[Derived],
    penalty: str,
    folds: Sequence[Fold],
    criterion: Criterion,
    grids: Grids,
    negligible: Callable[[float], float],
    n_jobs: int | None,
    verbose: bool,
) -> Choice:
    """Choose λ1 and λ2: for CV, or for IC with one fold that holds nothing out.

    `negligible` gives the gain, from a score, that is not worth pursuing.
    """
    held_out, by_user = folds[0].held_out is not None, grids != (None, None)
    by_em = (whole if held_out else folds[0].problem).incomplete is not None
    is_large = whole.design.rows.size > _LARGE_CELLS
    replicates = rotating_replicates(folds) if held_out and not by_em else whole_replicates(folds)
    # In a large table, one replicate holds out enough cells to decide.
    is_enough = is_large and not by_user and len(folds[0].problem.layout.batches) >= len(replicates)
    # An in-sample score has bumps, and so has any in the uneven units of the plain penalty.
    smooth = whole.penalty.has_pilot and (held_out or is_large)
    steps = (LARGE_TABLE_STEPS if is_large else HELD_OUT_STEPS) if held_out else IN_SAMPLE_STEPS

    with _start_search(
        folds,
        replicates,
        n_jobs,
        Progress(
            total=math.prod(len(grid or ()) for grid in grids) * len(folds) or None,
            unit="fit",
            disable=not verbose,
        ),
        ratios=[1] * len(folds),
        remembers=by_em and not by_user,
        criterion=criterion,
        rough=is_large or ((held_out or by_em) and not by_user),
    ) as (evaluator, _):

        def score(points: Sequence[Point], depth: int) -> Floats:
            results = evaluator.evaluate(
                [Candidate((Pass(penalty, None, *x),)) for x in points], depth
            )
            return np.array([r.scores[:depth] if r.usable else [np.nan] * depth for r in results])

        axes = make_axes(whole, *grids, max(map(lowest_lambda2, folds)), n_jobs)
        search_path(
            Surface(axes, score, negligible, 1 if is_enough else len(replicates), smooth), steps
        )
        problem = whole.unlinking([column.place for column in derived])
        best, fitted = _fit_best(
            evaluator, len(replicates), lambda r: fit_whole(problem, r.candidate, n_jobs)
        )
    warn_if_on_edge(best.candidate.last, grids)
    results = evaluator.table().loc[:, :"tol"]
    results = results.sort_values(["lambda1", "lambda2"], ascending=False, ignore_index=True)
    return Choice(best.candidate, fitted, NO_BLEND, derived, results)


def choose_everything(
    whole: Problem,
    derived: Sequence[Derived],
    sample: Sample,
    widening: Floats | float,
    splits: Sequence[Split],
    goal: Goal,
    n_factors: int | None,
    n_jobs: int | None,
    verbose: bool,
) -> Choice:
    """Choose the penalties, the weights and, if `n_factors` is None, the factors, for Auto."""
    effort = Effort.of(len(whole.design.scale), len(splits[0][1]), len(splits))
    problem, splits = (
        whole.unlinking([column.place for column in derived]),
        splits[: effort.n_folds],
    )
    filler = None
    if sample.has_holes:
        filler = FoldFiller(sample, problem, derived, splits, effort.n_columns is not None, n_jobs)
        splits, goal = filler.splits, filler.adapt(goal)
    folds, n = make_folds(whole, sample, splits, n_jobs), whole.design.n_samples
    ratios = [(n / fold.problem.design.n_samples) ** goal.fold_exponent for fold in folds]
    floor = max(lowest_lambda2(fold) / ratio for fold, ratio in zip(folds, ratios, strict=True))

    @contextmanager
    def search(folds: Sequence[Fold]) -> Iterator[tuple[Evaluator, Experiment]]:
        replicates = sampled_replicates(folds, effort.n_columns)
        with _start_search(
            folds,
            replicates,
            n_jobs,
            Progress(unit="fit", disable=not verbose),
            ratios,
            remembers=True,
            criterion=goal.loss,
            price=partial(price, whole, goal, replicates[0].coverage),
        ) as (evaluator, experiment):
            plan = make_plan(whole, experiment.fitters[0], goal, effort, n_factors, floor)
            AutoSearch(evaluator, plan).run()
            yield evaluator, experiment

    fit: Callable[[Candidate, int | None], Fitted] = partial(fit_whole, problem)
    if filler:
        guess = first_guess(whole, n_factors, goal.flatten, floor)
        if filler.needs_second_guess:
            with search(filler.fill(folds[:1], guess)[0]) as (evaluator, _):
                guess = result.candidate if (result := evaluator.best(1)) else guess
        folds, filling = filler.fill(folds, guess)
        fit = partial(fit_in_rounds, filling)

    with search(folds) as (evaluator, experiment):
        validations = []

        def validate_and_fit(best: Result) -> Fitted:
            # In this order the folds' trimmed tables are made once, and are gone before the fit.
            validations.append(
                validate(experiment, best, whole, len(sample.counted), widening, goal)
            )
            for fitter in experiment.fitters:
                fitter.free_designs()
            return fit(best.candidate, n_jobs)

        depth = effort.depth if effort.n_columns else effort.n_folds
        best, fitted = _fit_best(evaluator, depth, validate_and_fit)
    return Choice(best.candidate, fitted, best.blend, derived, evaluator.table(), validations[-1])


@contextmanager
def _start_search(
    folds: Sequence[Fold],
    replicates: Sequence[Replicate],
    n_jobs: int | None,
    progress: Progress,
    ratios: Sequence[float],
    remembers: bool,
    **settings: Any,
) -> Iterator[tuple[Evaluator, Experiment]]:
    """Start the workers of a search. `settings` are the experiment's, and `ratios` the fitters'."""
    problems = [fold.problem for fold in folds]
    n_threads = count_threads(n_jobs) if problems[0].design.rows.size >= _THREADED_CELLS else 1
    batches = [batch for r in replicates for some in r.batches.values() for batch in some]
    with progress, start_workers(problems, n_jobs, batches) as workers:
        if all(replicate.coverage == 1 for replicate in replicates):
            budget = min(_GRAM_BYTES, memory_limit() / 4) / len(problems)
            problems = [p if p.incomplete else p.with_gram(budget) for p in problems]
        problems = _with_holes_guessed(problems, workers)
        fitters = [Fitter(*pair, remembers) for pair in zip(problems, ratios, strict=False)]
        experiment = Experiment(
            folds,
            fitters,
            replicates,
            workers=workers,
            n_threads=n_threads,
            progress=progress,
            **settings,
        )
        yield Evaluator(experiment.extend, len(replicates)), experiment
        progress.total = progress.n


def _with_holes_guessed(problems: list[Problem], workers: Workers) -> list[Problem]:
    """Give each problem for EM the moments of a moderate fit, which are a good start for any."""
    jobs = {}
    for i, problem in enumerate(problems):
        if problem.incomplete is not None:
            rate = math.sqrt(math.log(len(problem.design.scale)) / problem.design.n_samples)
            moderate = Candidate((Pass("scaled", None, rate, rate / 2),))
            jobs[Job(Fitter(problem), moderate, problem.layout.batches, rough=True)] = i
    fits = {
        jobs[job]: fit
        for job, fit in fit_candidates(list(jobs), workers.solve, 1)
        if not fit.failure
    }
    guessed = workers.run(expecting, [(problems[i], fit.whole) for i, fit in fits.items()])
    return list((dict(enumerate(problems)) | dict(zip(fits, guessed, strict=True))).values())


def _fit_best(
    evaluator: Evaluator, depth: int, fit: Callable[[Result], Fitted]
) -> tuple[Result, Fitted]:
    """Fit the whole table as the best candidate that has a solution there, which folds may hide."""
    while best := evaluator.best(depth):
        if best.candidate.trim.n_factors and best.depth < evaluator.n_replicates:
            evaluator.evaluate([best.candidate], evaluator.n_replicates)  # to settle its blend
            continue
        if (fitted := fit(best)).failure:
            evaluator.rule_out(best.candidate, status_of(fitted))
            continue
        stopping = fitted.problem.stopping
        is_certified = fitted.whole.violation <= stopping.tol
        has_stalled = not is_certified and fitted.whole.n_iter < stopping.max_iter
        if has_stalled and _rule_out_alike(evaluator, best.candidate):
            continue
        if is_certified and best.status == NOT_CONVERGED:
            warn(
                "The chosen penalties were scored on a fold that did not converge. Raise max_iter.",
                ConvergenceWarning,
            )
        return best, fitted
    if any(result.status == TOO_DENSE for result in evaluator.results.values()):
        raise MemoryError(
            "At every lambda2 tried, the links in a large group would not fit in memory. Try "
            "larger ones, or split the group into smaller ordered groups."
        )
    raise DegenerateFitError(
        "Every point of the grid is degenerate or saturated: it fits some column (almost) "
        "exactly. Try larger penalties, penalty='scaled', or a bandwidth."
    )


def _rule_out_alike(evaluator: Evaluator, stalled: Candidate) -> bool:
    """Leave only another penalty, or else a higher λ1. Return False if there is neither."""
    usable, last = [result.candidate for result in evaluator.usable()], stalled.last
    alike = [other for other in usable if other.last.penalty == last.penalty]
    if len(alike) == len(usable) or last.penalty != "scaled":
        alike = [
            c for c in alike if c.earlier == stalled.earlier and c.last.lambda1 <= last.lambda1
        ]
    for candidate in alike if len(alike) < len(usable) else ():
        evaluator.rule_out(candidate, DEGENERATE)
    return len(alike) < len(usable)
