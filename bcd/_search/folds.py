"""The folds of a cross-validation, and the replicates that say which columns meet which fold."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import KFold, check_cv

from .._common.arrays import Floats, Ints
from .._common.errors import warn
from .._inputs.arguments import check_integer
from .._model.derived import Derived
from .._parallel.threads import count_threads, map_on_threads
from .._solver.layout import Batch, Layout
from .._solver.problem import Problem, has_dense_room
from .._solver.sample import Sample
from .._solver.sparsity import lowest_searched_level
from .advice import warn_if_autocorrelated
from .redundancy import split_redundant
from .repeats import number_sources

Split = tuple[Ints, Ints]

# Of the heaviest fold's weight. A lighter one would be fitted, and change nothing.
_LIGHTEST = 1e-4
_FEWEST_ROWS = 5  # to hold out one at a time; with fewer, the choice would be chance
WIDEST = 256  # a wider group is sampled in pieces, since its time grows faster than its size


@dataclass(frozen=True)
class Fold:
    """Training rows and held-out rows, without the constant, copied and total columns."""

    problem: Problem
    held_out: Sample | None = None  # an information criterion has none
    weight: float = 1  # in the mean over the folds, where the weights average 1
    derived: Sequence[Derived] = ()  # the copies and totals, as the training rows have them
    as_given: Sample | None = None  # the held-out rows with their holes, and with every column
    penalty_ratio: float = 1  # it is fitted at this many times a candidate's penalties
    filled_at: Ints | None = None  # if `held_out` has been filled: its row for each of those

    @cached_property
    def held_out_variables(self) -> Floats:
        """The held-out rows in the units of the design, with a row for each column."""
        assert self.held_out is not None
        return self.held_out.standardised(self.problem.design)


def split_rows(cv: Any, sample: Sample, y: Any) -> list[Split]:
    """Return the training and held-out rows of each fold that `cv` stands for.

    There are none if it is a number, and the rows are too few to choose a model by.
    """
    X, rows = sample.values, np.arange(len(sample.values))
    if cv is None or isinstance(cv, Integral):
        return _shuffled_folds(check_integer(5 if cv is None else cv, "cv", 2), sample)
    splitter = check_cv(cv)
    try:
        splits = [(rows[train], rows[test]) for train, test in splitter.split(X, y)]
    except (AttributeError, LookupError, TypeError, ValueError) as error:
        raise ValueError(
            f"cv could not split the rows of X ({error}). A splitter gets a bare array. If it "
            "needs groups of rows or the table's index, pass "
            "cv=list(splitter.split(table, groups=...))."
        ) from None
    _check_sizes(splits, len(X))
    if isinstance(cv, list) and max(np.append(*split).max() for split in splits) < len(X) - 1:
        warn(f"The folds listed in cv stop short of the last of the {len(X)} rows of X.")
    return splits


def _shuffled_folds(count: int, sample: Sample) -> list[Split]:
    rows = sample.counted
    if len(rows) < min(max(count, 4), _FEWEST_ROWS):  # even two folds need four rows
        warn(f"X has {len(rows)} rows, too few to choose by, so it gets the default penalties.")
        return []
    if count > len(rows):
        warn(f"X has fewer rows than cv={count} has folds, so each of its {len(rows)} is a fold.")
    splits = deal_rows(count, sample)
    warn_if_autocorrelated(sample.values[rows[:10_000], :: 1 + sample.values.shape[1] // 500])
    return splits


def deal_rows(count: int, sample: Sample) -> list[Split]:
    """Return up to so many seeded folds of the rows that count. Repeats of a row stay together."""
    rows, sources = sample.counted, number_sources(sample)
    n_sources = int(sources.max()) + 1
    folds = KFold(min(count, n_sources), shuffle=True, random_state=0).split(np.arange(n_sources))
    held_out = (np.isin(sources, test) for _, test in folds)
    return [(rows[~is_held_out], rows[is_held_out]) for is_held_out in held_out]


def _check_sizes(splits: list[Split], n_rows: int) -> None:
    if not splits or any(len(train) < 2 or len(test) < 1 for train, test in splits):
        raise ValueError(
            "cv must give at least one fold, each with 2 or more training rows and 1 or "
            f"more test rows; X has {n_rows} rows."
        )


def splits_that_count(splits: Sequence[Split], sample: Sample) -> list[Split]:
    """Return the splits that have some weight on both sides, the heaviest first."""
    trained = [split for split in splits if np.isin(split[0], sample.counted).sum() >= 2]
    weights = np.array([sample.mean_weight(test) for _, test in trained])
    if not weights.any():
        raise ValueError(
            "No fold of cv has both 2 training rows and a test row with a sample_weight above 0."
        )
    heaviest_first = np.argsort(-weights, kind="stable")
    return [trained[i] for i in heaviest_first if weights[i] >= _LIGHTEST * weights.max()]


def make_folds(
    whole: Problem, sample: Sample, splits: Sequence[Split], n_jobs: int | None, exponent: float = 0
) -> list[Fold]:
    """Return a fold for each split. All that its problem knows comes from its training rows.

    Its penalties are the whole table's times (the table's rows / its own) ** `exponent`.
    """
    mean_weight = np.mean([sample.mean_weight(test) for _, test in splits])

    def make(split: Split) -> Fold:
        train, test = (sample.take(rows).without_idle_rows() for rows in split)
        problem = whole.on_sample(train)
        kept, derived = split_redundant(problem, train)
        if len(kept) == 0:
            raise ValueError("cv gives a training fold in which every column is constant.")
        weight = float(sample.mean_weight(split[1]) / mean_weight)
        ratio = (whole.design.n_samples / problem.design.n_samples) ** exponent
        return Fold(problem.select(kept), test.select(kept), weight, derived, test, ratio)

    return map_on_threads(make, splits, count_threads(n_jobs))


def negligible_deviance(whole: Problem) -> float:
    """Return the share of each column's variance that is lost in the noise of the folds."""
    return min(2e-3, 2 / whole.design.n_samples)


def lowest_lambda2(folds: Sequence[Fold]) -> float:
    """Return the least λ2 to try. It is 0 unless a group is too wide for the dense solver.

    There it is above the correlations that noise alone produces. Below those, the factor of Θ
    soon outgrows any memory, and the time long before.
    """
    problem, widest = folds[0].problem, int(folds[0].problem.layout.sizes.max())
    if has_dense_room(widest) or problem.weights is not None or not problem.penalty.has_pilot:
        return 0
    return max(
        lowest_searched_level(widest, x.problem.design.rank) / x.penalty_ratio for x in folds
    )


class Replicate(NamedTuple):
    """Some columns of some folds, on which one fit gives an estimate of a candidate's score."""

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


def sampled_replicates(
    folds: Sequence[Fold], n_columns: int | None, aligned: bool
) -> list[Replicate]:
    """Return a replicate for each fold, each with another sample of columns; None is all.

    Pieces that are `aligned` have the same measures, so one fit of a shared model serves them all.
    """
    replicates = []
    for i, fold in enumerate(folds):
        layout = fold.problem.layout
        if n_columns is None:  # the folds keep the threads busy, so the batches can be large
            batches = layout.gather(WIDEST)
        else:
            batches = layout.sample(n_columns, widest_piece(layout), i, aligned)
        coverage = sum(batch.size for batch in batches) / len(layout.columns)
        replicates.append(Replicate({i: batches}, coverage))
    return replicates


def widest_piece(layout: Layout) -> int:
    """Return the most columns of one group to fit together; no group has more than five pieces."""
    return max(WIDEST, -(-int(layout.sizes.max()) // 5))
