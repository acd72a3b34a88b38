"""All that Auto's search does otherwise when cells are missing: it fills its folds first.

A fold is filled from a *guess*, a model that has seen none of the rows which that fold holds out.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._common.arrays import Ints
from .._parallel.blas import limit_blas
from .._parallel.threads import count_threads
from .._solver.passes import Recipe
from .._solver.sample import Sample
from .criteria import Loss, held_out_criterion
from .filling import Filling, Source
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
# Filled folds favour what is like the guess. Where more is missing, a search of one fold gives a
# narrow table a better one; without that, a graph has twice the false edges.
_MOST_MISSING_FOR_FIRST_GUESS = 0.15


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
    is_dear = is_wide and sample.missing_share > _MOST_MISSING_FOR_CONVEX
    return replace(goal, penalties=goal.penalties[:1]) if is_dear else goal


def needs_second_guess(sample: Sample, is_wide: bool) -> bool:
    return not is_wide and sample.missing_share > _MOST_MISSING_FOR_FIRST_GUESS


def fill_folds(
    folds: Sequence[Fold],
    new_filling: Callable[[], Filling],
    loss: Loss,
    n_jobs: int | None,
    runs: Sequence[list[Split]],
    guess: Recipe,
) -> tuple[list[Fold], Filling]:
    """The folds of these runs without holes, and the whole table as the first run fills it.

    `folds` must start with those of the runs' splits, in the same order.
    """
    filled: list[Fold] = []
    for run in runs:
        table = new_filling()
        _fill_from_rows(table, _common_rows(run, table.sample), guess, n_jobs)
        with limit_blas(count_threads(n_jobs)):
            for split in run:
                filled.append(_filled(folds[len(filled)], split, table, loss))
        if run is runs[0]:
            first = table
    return filled, first


def _fill_from_rows(table: Filling, rows: Ints, guess: Recipe, n_jobs: int | None) -> None:
    sample = table.sample.take(rows)
    with limit_blas(count_threads(n_jobs)):
        problem = table.problem.on_sample(sample)
        kept = informative_columns(problem, sample)
    if len(kept) == 0:
        return
    guess = guess.scaled(math.sqrt(table.problem.design.n_samples / problem.design.n_samples))
    if (model := guess_model(problem.select(kept), sample.select(kept), guess, n_jobs)) is not None:
        with limit_blas(count_threads(n_jobs)):
            table.redraw(model, Source(rows, problem.design.scale))


def _filled(fold: Fold, split: Split, table: Filling, loss: Loss) -> Fold:
    train, test = (rows[np.isin(rows, table.sample.counted)] for rows in split)
    sample = table.sample.select(table.problem.layout.row_at[fold.problem.layout.columns])
    design = table.part(train, sample.take(train), fold.problem).design()
    unfilled = sample.take(test)
    held_out = table.part(test, unfilled, fold.problem, most_draws=1).rows()
    complete_first = np.argsort(np.isnan(unfilled.ordered).any(axis=1), kind="stable")
    return fold._replace(
        problem=replace(fold.problem, design=design),
        criterion=held_out_criterion(design, held_out, loss),
        held_out=held_out,
        filled_at=np.argsort(complete_first),
    )


def _common_rows(splits: Sequence[Split], sample: Sample) -> Ints:
    """Those with any weight on which all of them train."""
    rows = sample.counted
    for train, _ in splits:
        rows = np.intersect1d(rows, train)
    return rows
