"""The folds of a cross-validation."""

from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import KFold, check_cv

from .._common.arrays import Ints
from .._common.errors import warn
from .._inputs.arguments import check_integer
from .._parallel.blas import limit_blas
from .._parallel.threads import count_threads
from .._solver.problem import Problem
from .._solver.sample import Sample
from .advice import warn_if_autocorrelated
from .criteria import Criterion, Loss, held_out_criterion, observed_criterion
from .redundancy import informative_columns

Split = tuple[Ints, Ints]


class Fold(NamedTuple):
    problem: Problem
    criterion: Criterion
    stiffness: float = 1  # the fold is fitted at this many times a point's penalties

    def on(self, problem: Problem) -> "Fold":
        return self._replace(problem=problem)


def split_rows(cv: Any, sample: Sample, y: Any) -> list[Split]:
    X, rows = sample.values, np.arange(len(sample.values))
    if cv is None or isinstance(cv, Integral):
        return _shuffled_folds(check_integer(5 if cv is None else cv, "cv", 2), sample)
    try:
        splits = [(rows[train], rows[test]) for train, test in check_cv(cv).split(X, y)]
    except (IndexError, ValueError) as error:
        raise ValueError(
            f"cv could not split the rows of X ({error}). If it needs row groups, pass "
            "cv=list(splitter.split(X, groups=row_groups))."
        ) from None
    _check_sizes(splits, sample)
    if isinstance(cv, list) and max(np.append(*split).max() for split in splits) < len(X) - 1:
        warn(f"The folds listed in cv stop short of the last of the {len(X)} rows of X.")
    return splits


def _shuffled_folds(count: int, sample: Sample) -> list[Split]:
    rows = sample.counted
    if count > len(rows):
        raise ValueError(f"cv={count} needs at least that many rows; X has {len(rows)}.")
    folds = KFold(count, shuffle=True, random_state=0).split(rows)
    _check_sizes(splits := [(rows[train], rows[test]) for train, test in folds], sample)
    warn_if_autocorrelated(sample.values[rows[:10_000]])
    return splits


def _check_sizes(splits: list[Split], sample: Sample) -> None:
    sizes = [[np.isin(part, sample.counted).sum() for part in split] for split in splits]
    if not splits or any(train < 2 or test < 1 for train, test in sizes):
        raise ValueError(
            "cv must give at least one fold, each with 2 or more training rows and 1 or "
            f"more test rows; X has {len(sample.counted)} rows."
        )


def make_folds(
    whole: Problem, sample: Sample, splits: list[Split], loss: Loss, n_jobs: int | None
) -> list[Fold]:
    with limit_blas(count_threads(n_jobs)):
        return [_make_fold(whole, sample, split, loss) for split in splits]


def negligible_gain(whole: Problem, loss: Loss, score: float) -> float:
    """Under either loss, this share of each column's variance is lost in the folds' noise."""
    share = min(2e-3, 2 / whole.design.n_samples)
    return share * (score if loss.squared_error else len(whole.design.scale) / 2)


def _make_fold(whole: Problem, sample: Sample, split: Split, loss: Loss) -> Fold:
    """Centring, scales, the pilot and the filling of holes come from the training rows alone."""
    problem = whole.on_sample(sample.take(split[0]))
    kept = informative_columns(problem)
    if len(kept) == 0:
        raise ValueError("cv gives a training fold in which every column is constant.")
    problem, held_out = problem.select(kept), sample.take(split[1]).select(kept)
    if sample.has_holes:
        return Fold(problem, observed_criterion(held_out, loss))
    return Fold(problem, held_out_criterion(problem.design, held_out, loss))
