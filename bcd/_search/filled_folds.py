"""All that Auto's search does otherwise when cells are missing: it fills its folds, once.

A fold is filled from a first guess that has seen none of the rows which that fold holds out.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .._common.arrays import Ints
from .._model.factor_model import Distribution
from .._parallel.blas import limit_blas
from .._parallel.threads import count_threads, map_on_threads
from .._solver.passes import Recipe
from .._solver.problem import Problem
from .._solver.sample import Sample
from .criteria import Loss, held_out_criterion
from .filling import Filling
from .folds import Fold, Split
from .goals import Goal
from .redundancy import informative_columns
from .rounds import guess_model

_NARROW_FOLDS = 3  # each has a guess of its own
# In a wide table a guess is dear, so folds share one for as long as this share of the rows is left
# to it. The first folds choose the model; the later ones only settle its c and ρ.
_FIRST_SHARE, _LATER_SHARE = 0.55, 0.35
# Where more is missing, a wide table's noisy holes favour the convex penalty for no gain, and each
# of its rounds takes several times as long.
_MOST_MISSING_FOR_CONVEX = 0.01


def share_guesses(splits: Sequence[Split], sample: Sample, is_wide: bool) -> list[list[Split]]:
    """The splits to use, in runs that share a guess."""
    if not is_wide:
        return [[split] for split in splits[:_NARROW_FOLDS]]
    runs = [[splits[0]]]
    for split in splits[1:]:
        least = len(sample.counted) * (_FIRST_SHARE if len(runs) == 1 else _LATER_SHARE)
        if len(_common_rows([*runs[-1], split], sample)) >= least:
            runs[-1].append(split)
        else:
            runs.append([split])
    # A third fold is not worth a guess of its own.
    return runs[:-1] if len(splits) > 2 and len(runs[-1]) == 1 else runs


def goal_with_holes(goal: Goal, sample: Sample, is_wide: bool) -> Goal:
    is_dear = is_wide and 1 - sample.seen.mean() > _MOST_MISSING_FOR_CONVEX
    return replace(goal, penalties=goal.penalties[:1]) if is_dear else goal


def guess_models(
    whole: Problem, sample: Sample, runs: Sequence[list[Split]], guess: Recipe, n_jobs: int | None
) -> Iterator[Distribution | None]:
    """One for each split."""
    for run in runs:
        rows = sample.take(_common_rows(run, sample))
        with limit_blas(count_threads(n_jobs)):
            problem = whole.on_sample(rows)
            kept = informative_columns(problem, rows)
        recipe = guess.scaled(math.sqrt(whole.design.n_samples / problem.design.n_samples))
        problem, rows = problem.select(kept), rows.select(kept)
        yield from [guess_model(problem, rows, recipe, n_jobs) if len(kept) else None] * len(run)


def fill_folds(
    folds: Sequence[Fold], models: Sequence[Distribution | None], loss: Loss, n_jobs: int | None
) -> list[Fold]:
    def fill(pair: tuple[Fold, Distribution | None]) -> Fold:
        fold, model = pair
        assert fold.train is not None
        assert fold.held_out is not None
        train, test = Filling(fold.train, fold.problem), Filling(fold.held_out, fold.problem, 1)
        if model is not None:
            train.redraw(model)
            test.redraw(model)
        problem, held_out = replace(fold.problem, design=train.design()), test.rows()
        criterion = held_out_criterion(problem.design, held_out, loss)
        return fold._replace(problem=problem, criterion=criterion, held_out=held_out, train=None)

    return map_on_threads(fill, list(zip(folds, models, strict=True)), count_threads(n_jobs))


def _common_rows(splits: Sequence[Split], sample: Sample) -> Ints:
    """Those with any weight on which all of them train."""
    rows = sample.counted
    for train, _ in splits:
        rows = np.intersect1d(rows, train)
    return rows
