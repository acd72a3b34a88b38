"""A search from start to finish: its folds and workers, then the fit of the whole table."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np
from sklearn.exceptions import ConvergenceWarning

from .._common.arrays import Floats
from .._common.errors import DegenerateFitError, warn
from .._model.derived import Derived
from .._model.validation import Validation
from .._solver.passes import Outcome, Pass, Recipe, fit_recipe
from .._solver.problem import Problem
from .._solver.sample import Sample
from .._solver.solution import Solution
from .._solver.workers import Progress, start_workers
from .auto import AutoSearch, Effort, first_guess, price
from .axes import make_axes
from .filled_folds import fill_folds, goal_with_holes, needs_second_guess, share_guesses
from .filling import Filling
from .folds import Fold, Split, lowest_lambda2, make_folds
from .goals import Goal
from .holes import Holes, NoHoles, holes_of
from .layers import rotating_layers, sampled_layers, whole_layers
from .outcome import Choice
from .path import HELD_OUT_STEPS, IN_SAMPLE_STEPS, LARGE_TABLE_STEPS, Point, Surface, search_path
from .record import DEGENERATE, NOT_CONVERGED, TOO_DENSE, Trial, tabulate
from .rounds import fit_filled
from .scoring import Scoring
from .trials import Trials
from .validating import validate

Grids = tuple[list[float] | None, list[float] | None]

_LARGE_CELLS = 500_000  # past this, IC and CV save time where they can


def choose_penalties(
    whole: Problem,
    derived: Sequence[Derived],
    penalty: str,
    folds: Sequence[Fold],
    grids: Grids,
    negligible: Callable[[float], float],
    n_jobs: int | None,
    verbose: bool,
) -> Choice:
    """For IC, whose one fold holds nothing out, and for CV."""
    held_out, by_user = folds[0].held_out is not None, grids != (None, None)
    holes, is_large = (
        holes_of(whole if held_out else folds[0].problem),
        whole.design.rows.size > _LARGE_CELLS,
    )
    layers = rotating_layers(folds) if held_out and not holes.by_em else whole_layers(folds)
    rough = is_large or ((held_out or holes.by_em) and not by_user)
    scoring = Scoring(folds, layers, rough, keep_fits=holes.by_em and not by_user)
    # In a large table, one layer holds out enough cells to decide.
    one_is_enough = is_large and not by_user and len(folds[0].problem.layout.batches) >= len(layers)
    # An in-sample score has bumps, and so has any in the uneven units of the plain penalty.
    smooth = whole.penalty.has_pilot and (held_out or is_large)
    steps = (LARGE_TABLE_STEPS if is_large else HELD_OUT_STEPS) if held_out else IN_SAMPLE_STEPS
    n_fits = len(grids[0] or ()) * len(grids[1] or ()) * len(folds) or None

    with _start_trials(scoring, holes, n_fits, n_jobs, verbose) as trials:

        def fit_and_score(points: Sequence[Point], depth: int) -> Floats:
            found = trials.run([Recipe((Pass(penalty, None, *point),)) for point in points], depth)
            return np.array(
                [own.scores[:depth] if own.usable else [np.nan] * depth for own in found]
            )

        axes = make_axes(whole, *grids, lowest_lambda2(folds), n_jobs)
        depth = 1 if one_is_enough else len(layers)
        search_path(Surface(axes, fit_and_score, negligible, depth, smooth), steps)
        fit_whole = partial(fit_recipe, _unlinking(whole, derived), n_jobs=n_jobs)
        choice = _refit(fit_whole, derived, trials, len(layers))
    _warn_if_on_edge(choice.recipe.last, grids)
    return replace(choice, results=tabulate(list(trials.tried.values()), with_recipes=False))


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
    """For Auto. Without `n_factors`, that is chosen too."""
    n, effort = whole.design.n_samples, Effort.of(whole, len(splits[0][1]), len(splits))
    splits, is_wide = splits[: effort.n_folds], effort.n_columns is not None
    if sample.has_holes:
        runs, goal = share_guesses(splits, sample, is_wide), goal_with_holes(goal, sample, is_wide)
        splits = [split for run in runs for split in run]
    folds = [
        fold._replace(penalty_ratio=(n / fold.problem.design.n_samples) ** goal.fold_exponent)
        for fold in make_folds(whole, sample, splits, goal.loss, n_jobs)
    ]
    lowest, problem = lowest_lambda2(folds), _unlinking(whole, derived)

    @contextmanager
    def search(folds: Sequence[Fold]) -> Iterator[Trials]:
        layers = sampled_layers(folds, effort.n_columns)
        scoring = Scoring(
            folds,
            layers,
            rough=True,
            keep_fits=True,
            loss=goal.loss,
            blends=goal.blends,
            price=partial(price, whole, goal, layers[0].coverage),
        )
        with _start_trials(scoring, NoHoles(), None, n_jobs, verbose) as trials:
            AutoSearch(trials, whole, goal, n_factors, effort, lowest).run()
            yield trials

    fit_whole: Callable[[Recipe], Outcome] = partial(fit_recipe, problem, n_jobs=n_jobs)
    if sample.has_holes:
        new_filling = partial(Filling, sample, problem, derived)
        fill = partial(fill_folds, folds, new_filling, goal.loss, n_jobs)
        guess = first_guess(whole, n_factors, goal.flatten, lowest)
        if needs_second_guess(sample, is_wide):
            with search(fill(runs[:1], guess)[0]) as trials:
                guess = best.recipe if (best := trials.best(1)) else guess
        folds, filling = fill(runs, guess)
        fit_whole = partial(fit_filled, filling, n_jobs=n_jobs)
    with search(folds) as trials:
        check = partial(validate, trials, whole, len(sample.counted), widening, goal.scales_bands)
        choice = _refit(fit_whole, derived, trials, effort.final_depth, check)
    return replace(choice, results=tabulate(list(trials.tried.values()), with_recipes=True))


def _unlinking(whole: Problem, derived: Sequence[Derived]) -> Problem:
    return whole.unlinking([own.place for own in derived])


@contextmanager
def _start_trials(
    scoring: Scoring, holes: NoHoles | Holes, n_fits: int | None, n_jobs: int | None, verbose: bool
) -> Iterator[Trials]:
    problems = [fold.problem for fold in scoring.folds]
    batches = [own for layer in scoring.layers for part in layer.parts for own in part.batches]
    with (
        Progress(total=n_fits, unit="fit", disable=not verbose) as progress,
        start_workers(problems, n_jobs, batches) as workers,
    ):
        if all(layer.coverage == 1 for layer in scoring.layers):
            problems = holes.prepare(problems, workers)
        folds = [
            fold._replace(problem=own) for fold, own in zip(scoring.folds, problems, strict=True)
        ]
        yield Trials(replace(scoring, folds=folds), workers, progress)
        progress.total = progress.n


def _refit(
    fit_whole: Callable[[Recipe], Outcome],
    derived: Sequence[Derived],
    trials: Trials,
    depth: int,
    check: Callable[[Trial], Validation | None] = lambda _: None,
) -> Choice:
    """Fit the whole table as the best trial that has an answer there, as its folds may not show."""
    while best := trials.best(depth):
        if best.recipe.trim.n_factors and len(best.scores) < len(trials.scoring.layers):
            trials.run([best.recipe], len(trials.scoring.layers))  # for its blend
            continue
        validation = check(best)  # while the folds still have their trimmed tables
        for own in trials.fitter.problems:
            own.forget()
        fit, problem, trimmed = fit_whole(best.recipe)
        if not isinstance(fit, Solution):
            best.report_failure(fit)
        elif not (_has_stalled(fit, problem) and _rule_out(list(trials.tried.values()), best)):
            if fit.violation <= problem.stopping.tol and best.status == NOT_CONVERGED:
                warn(
                    "The chosen penalties were scored on a fold that did not converge. "
                    "Raise max_iter.",
                    ConvergenceWarning,
                )
            return Choice(fit, problem, best.recipe, None, derived, trimmed, best.blend, validation)
    if any(trial.status == TOO_DENSE for trial in trials.tried.values()):
        raise MemoryError(
            "At every lambda2 tried, the links in a large group would not fit in memory. Try "
            "larger ones, or split the group into smaller ordered groups."
        )
    raise DegenerateFitError(
        "Every point of the grid is degenerate or saturated: it fits some column (almost) "
        "exactly. Try larger penalties, penalty='scaled', or a bandwidth."
    )


def _has_stalled(fit: Solution, problem: Problem) -> bool:
    return fit.violation > problem.stopping.tol and fit.n_iter < problem.stopping.max_iter


def _rule_out(trials: Sequence[Trial], stalled: Trial) -> bool:
    """Turn to another penalty, or else to a higher λ1; return whether there is either."""
    usable, last = [trial for trial in trials if trial.usable], stalled.recipe.last
    alike = [trial for trial in usable if trial.recipe.last.penalty == last.penalty]
    denser = [
        trial
        for trial in alike
        if trial.recipe.earlier == stalled.recipe.earlier
        and trial.recipe.last.lambda1 <= last.lambda1
    ]
    ruled_out = alike if len(alike) < len(usable) and last.penalty == "scaled" else denser
    if len(ruled_out) == len(usable):
        return False
    for trial in ruled_out:
        trial.report(DEGENERATE)
    return True


def _warn_if_on_edge(last: Pass, grids: Grids) -> None:
    chosen = {"lambda1": last.lambda1, "lambda2": last.lambda2}
    for (name, value), grid in zip(chosen.items(), grids, strict=True):
        if grid is not None and len(grid) > 1 and value in (grid[0], grid[-1]) and value > 0:
            edge, beyond = ("upper", "larger") if value == grid[0] else ("lower", "smaller")
            warn(
                f"The best {name}, {value:g}, is on the {edge} edge of {name}s; a {beyond} one "
                f"may be better. Extend the grid, or leave {name}s=None."
            )
