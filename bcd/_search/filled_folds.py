"""Auto's folds for a table with holes, which are filled before the search.

A fold is filled from a *guess*: a model that has seen none of the rows which that fold holds out.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from .._common.arrays import Ints
from .._common.candidate import Candidate
from .._model.derived import Derived
from .._model.gaussian import Gaussian
from .._parallel.blas import limit_blas
from .._parallel.threads import count_threads
from .._solver.problem import Problem
from .._solver.sample import Sample
from .filling import Filling, TrainingRows
from .folds import Fold, Split
from .redundancy import informative_columns
from .rounds import guess_model

_NARROW_FOLDS = 3  # each has a guess of its own
# In a wide table a guess is slow, so folds share one while this share of the rows is left to it.
_GUESS_SHARE = 0.55
# Filled folds favour what is like the guess. Where more is missing, a search of one fold gives a
# narrow table a better guess; without that, a graph has twice the false edges.
_MOST_MISSING_FOR_FIRST_GUESS = 0.15
# Fewer holes hardly sway a score, so a known model of all rows may fill them and save the guesses.
_MOST_MISSING_FOR_KNOWN = 0.03


class FoldFiller:
    """It fills the folds of `splits`, which may be fewer than it was given."""

    def __init__(
        self,
        sample: Sample,
        problem: Problem,
        derived: Sequence[Derived],
        splits: Sequence[Split],
        is_sampled: bool,
        n_jobs: int | None,
        known: Gaussian | None = None,
    ) -> None:
        self._known = known if sample.missing_share < _MOST_MISSING_FOR_KNOWN else None
        self._sample, self._problem, self._derived = sample, problem, derived
        self._is_sampled, self._n_jobs = is_sampled, n_jobs
        self._runs = self._share_guesses(splits)
        self.splits = [split for run in self._runs for split in run]
        self.needs_second_guess = (
            not is_sampled and sample.missing_share > _MOST_MISSING_FOR_FIRST_GUESS
        )

    def fill(self, folds: Sequence[Fold], guess: Candidate) -> tuple[list[Fold], Filling]:
        """Return these first folds without holes, and the table as the first guess fills it."""
        filled: list[Fold] = []
        for run in self._runs:
            table = self._fill_table(self._common_rows(run), guess)
            if not filled:
                first = table
            with limit_blas(count_threads(self._n_jobs)):
                filled += [
                    _filled(*pair, table) for pair in zip(folds[len(filled) :], run, strict=False)
                ]
            if len(filled) == len(folds):
                break
        return filled, first

    def _share_guesses(self, splits: Sequence[Split]) -> list[list[Split]]:
        """Return the splits to use, in runs that share a guess."""
        if not self._is_sampled:
            return [[split] for split in splits[:_NARROW_FOLDS]]
        runs = [[splits[0]]]
        for split in splits[1:]:
            if len(self._common_rows([*runs[-1], split])) >= _GUESS_SHARE * len(
                self._sample.counted
            ):
                runs[-1].append(split)
            else:
                runs.append([split])
        # A third fold is not worth a guess of its own.
        return runs[:-1] if len(splits) > 2 and len(runs[-1]) == 1 else runs

    def _common_rows(self, splits: Sequence[Split]) -> Ints:
        """Return the rows of positive weight on which all these splits train."""
        return reduce(np.intersect1d, (train for train, _ in splits), self._sample.counted)

    def _fill_table(self, rows: Ints, guess: Candidate) -> Filling:
        """Return the whole table, filled from a guess that is fitted to these rows alone."""
        table, sample = Filling(self._sample, self._problem, self._derived), self._sample.take(rows)
        with limit_blas(n_threads := count_threads(self._n_jobs)):
            if self._known:
                table.redraw(self._known)
                return table
            problem = self._problem.on_sample(sample)
            kept = informative_columns(problem, sample)
        if len(kept) == 0:
            return table
        guess = guess.scaled(math.sqrt(self._problem.design.n_samples / problem.design.n_samples))
        if model := guess_model(problem.select(kept), sample.select(kept), guess, self._n_jobs):
            with limit_blas(n_threads):
                table.redraw(model, TrainingRows(rows, problem.design.scale))
        return table


def _filled(fold: Fold, split: Split, table: Filling) -> Fold:
    """Return the fold with the table's draws in its training rows and its held-out rows."""
    train, test = (rows[np.isin(rows, table.sample.counted)] for rows in split)
    sample = table.sample.select(table.problem.layout.row_at[fold.problem.layout.columns])
    design = table.part(train, sample.take(train), fold.problem).design()
    unfilled = sample.take(test)
    held_out = table.part(test, unfilled, fold.problem, most_draws=1).rows()
    complete_first = np.argsort(np.isnan(unfilled.ordered).any(axis=1), kind="stable")
    problem = replace(fold.problem, design=design)
    return replace(fold, problem=problem, held_out=held_out, filled_at=np.argsort(complete_first))
