"""A search from start to finish: its folds and workers, then the fit of the whole table."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from sklearn.exceptions import ConvergenceWarning

from .._common.arrays import Floats
from .._common.candidate import NO_BLEND, Blend, Candidate, Pass
from .._common.errors import DegenerateFitError, warn
from .._model.derived import Derived
from .._model.gaussian import Gaussian
from .._model.validation import Validation
from .._solver.problem import Problem
from .._solver.sample import Sample
from .advice import warn_if_on_edge
from .axes import Grids, make_axes
from .calibration import validate
from .contest import search_models
from .evaluator import DEGENERATE, NOT_CONVERGED, TOO_DENSE, TOO_SLOW, Evaluator, Result
from .experiment import Experiment, status_of
from .filled_folds import FoldFiller
from .fitter import Fitted
from .fitting import fit_whole
from .folds import (
    Fold,
    Split,
    lowest_lambda2,
    make_folds,
    rotating_replicates,
    sampled_replicates,
    whole_replicates,
)
from .path import HELD_OUT_STEPS, IN_SAMPLE_STEPS, LARGE_TABLE_STEPS, Point, Surface, search_path
from .plan import Effort, Wishes, make_plan
from .prices import price
from .rounds import first_guess, fit_in_rounds
from .scoring import Criterion

_LARGE_CELLS = 500_000  # past this, IC and CV save time where they can
# Auto's final fit may take this many times the operations that the folds foretold, and the spare
# ones besides. Real tables need a quarter of that; a nearly singular one could take an hour.
_FINAL_FITS, _FINAL_SPARE = 20, 5e10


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

    depth, n_fits = len(replicates), len(grids[0] or ()) * len(grids[1] or ()) * len(folds)
    rough = is_large or ((held_out or by_em) and not by_user)
    may_start = by_em or whole.penalty.keeps_pilot  # from the fits of other points
    experiment = Experiment(
        folds, replicates, criterion, rough, remembers=may_start and not by_user
    )

    with experiment.running(n_jobs, verbose, n_fits) as evaluator:

        def score(points: Sequence[Point], depth: int) -> Floats:
            candidates = [Candidate((Pass(penalty, None, *point),)) for point in points]
            results = evaluator.evaluate(candidates, depth)
            return np.array([x.scores[:depth] if x.usable else [np.nan] * depth for x in results])

        axes = make_axes(whole, *grids, lowest_lambda2(folds), n_jobs)
        search_path(Surface(axes, score, negligible, 1 if is_enough else depth, smooth), steps)
        problem = whole.unlinking([column.place for column in derived])
        for best in _winners(evaluator, depth):
            if _accept(fitted := fit_whole(problem, best.candidate, n_jobs), best, evaluator):
                break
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
    wishes: Wishes,
    n_jobs: int | None,
    verbose: bool,
    known: Gaussian | None = None,
) -> Choice:
    """Choose the penalties, the weights, and all that the wishes leave open, for Auto.

    `known` is a rough model of the whole table, if there is one already.
    """
    goal = wishes.goal
    effort = Effort.of(len(whole.design.scale), len(splits[0][1]), len(splits))
    problem = whole.unlinking([column.place for column in derived])
    splits, is_sampled, filler = splits[: effort.n_folds], effort.n_columns is not None, None
    if sample.has_holes:
        filler = FoldFiller(sample, problem, derived, splits, is_sampled, n_jobs, known)
        splits = filler.splits
    folds = make_folds(whole, sample, splits, n_jobs, goal.fold_exponent)
    floor = lowest_lambda2(folds)

    @contextmanager
    def search(folds: Sequence[Fold]) -> Iterator[tuple[Experiment, Evaluator]]:
        replicates = sampled_replicates(folds, effort.n_columns, wishes.shared is not False)
        prices = partial(price, whole, goal, replicates[0].coverage)
        experiment = Experiment(folds, replicates, goal.loss, price=prices)
        with experiment.running(n_jobs, verbose) as evaluator:
            plan = make_plan(whole, experiment.fitters[0], wishes, effort, floor)
            search_models(evaluator, plan)
            yield experiment, evaluator

    filling = None
    if filler:
        guess = first_guess(whole, wishes.n_factors, goal.flatten, floor)
        if filler.needs_second_guess:
            with search(filler.fill(folds[:1], guess)[0]) as (_, evaluator):
                guess = result.candidate if (result := evaluator.best(1)) else guess
        folds, filling = filler.fill(folds, guess)

    with search(folds) as (experiment, evaluator):
        for best in _winners(evaluator, effort.depth if is_sampled else effort.n_folds):
            validation = validate(experiment, best, whole, len(sample.counted), widening, goal)
            for fitter in experiment.fitters:  # the final fit needs their memory
                fitter.free_designs()
            has_fallback = len(_as_dense_as(best, evaluator)) < len(evaluator.usable())
            budget = _FINAL_FITS * np.mean(best.costs) + _FINAL_SPARE if has_fallback else np.inf
            settings = best.candidate, n_jobs, float(budget)
            if filling:
                fitted = fit_in_rounds(filling, *settings)
            else:
                fitted = fit_whole(problem, *settings, near=experiment.fits_for(problem, best))
            if _accept(fitted, best, evaluator):
                break
    return Choice(best.candidate, fitted, best.blend, derived, evaluator.table(), validation)


def _winners(evaluator: Evaluator, depth: int) -> Iterator[Result]:
    """Yield the best result, and the next whenever that is ruled out. Raise if none is left."""
    while best := evaluator.best(depth):
        if best.candidate.trim.n_factors and best.depth < evaluator.n_replicates:
            evaluator.evaluate([best.candidate], evaluator.n_replicates)  # to settle its blend
        else:
            yield best
    if any(result.status == TOO_DENSE for result in evaluator.results.values()):
        raise MemoryError(
            "At every lambda2 tried, the links in a large group would not fit in memory. Try "
            "larger ones, or split the group into smaller ordered groups."
        )
    raise DegenerateFitError(
        "Every point of the grid is degenerate or saturated: it fits some column (almost) "
        "exactly. Try larger penalties, penalty='scaled', or a bandwidth."
    )


def _accept(fitted: Fitted, best: Result, evaluator: Evaluator) -> bool:
    """Return whether the winner's fit of the whole table will do. If not, rule it out."""
    if fitted.failure:
        evaluator.rule_out(best.candidate, status_of(fitted))
        return False
    if status_of(fitted) == TOO_SLOW:
        warn(
            f"The best candidate, at lambda2={best.candidate.last.lambda2:.2g}, took far longer on "
            "the whole table than on its folds, as when columns are nearly dependent. One with a "
            "larger lambda2 is fitted instead; see search_results_."
        )
        for candidate in _as_dense_as(best, evaluator):
            evaluator.rule_out(candidate, TOO_SLOW)
        return False
    fit, stopping = fitted.whole, fitted.problem.stopping
    if fit.violation > stopping.tol:
        has_stalled = fit.n_iter < stopping.max_iter
        return not (has_stalled and _rule_out_alike(evaluator, best.candidate))
    if best.status == NOT_CONVERGED:
        warn(
            "The chosen penalties were scored on a fold that did not converge. Raise max_iter.",
            ConvergenceWarning,
        )
    return True


def _as_dense_as(best: Result, evaluator: Evaluator) -> list[Candidate]:
    """Return the usable candidates whose λ2 is less than three times the winner's."""
    usable = [result.candidate for result in evaluator.usable()]
    return [other for other in usable if other.last.lambda2 < 3 * best.candidate.last.lambda2]


def _rule_out_alike(evaluator: Evaluator, stalled: Candidate) -> bool:
    """Leave only another penalty, or else a higher λ1. Return False if there is neither."""
    usable, last = [result.candidate for result in evaluator.usable()], stalled.last
    alike = [other for other in usable if other.last.penalty == last.penalty]
    if len(alike) == len(usable) or last.penalty == "convex":
        alike = [other for other in alike if other.earlier == stalled.earlier]
        alike = [other for other in alike if other.last.lambda1 <= last.lambda1]
    for candidate in alike if len(alike) < len(usable) else ():
        evaluator.rule_out(candidate, DEGENERATE)
    return len(alike) < len(usable)
