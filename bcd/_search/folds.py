"""The folds of a cross-validation."""

from numbers import Integral
from typing import Any

import numpy as np
from sklearn.model_selection import KFold, check_cv

from .._common.arrays import Floats, Ints
from .._common.errors import warn
from .._inputs.arguments import check_integer
from .._solver.design import design_from_data
from .._solver.problem import Problem
from .advice import warn_if_autocorrelated
from .criteria import held_out_criterion
from .redundancy import informative_columns
from .trials import Fold


def split_rows(cv: Any, X: Floats, y: Any) -> list[tuple[Ints, Ints]]:
    cv = 5 if cv is None else cv
    if isinstance(cv, Integral):
        if check_integer(cv, "cv", 2) > len(X):
            raise ValueError(f"cv={cv} needs at least that many rows; X has {len(X)}.")
        warn_if_autocorrelated(X)
        cv = KFold(cv, shuffle=True, random_state=0)
    rows = np.arange(len(X))
    try:
        splits = [(rows[train], rows[test]) for train, test in check_cv(cv).split(X, y)]
    except (IndexError, ValueError) as error:
        raise ValueError(
            f"cv could not split the rows of X ({error}). If it needs row groups, pass "
            "cv=list(splitter.split(X, groups=row_groups))."
        ) from None
    if not splits or any(len(train) < 2 or len(test) < 1 for train, test in splits):
        raise ValueError(
            "cv must give at least one fold, each with 2 or more training rows and 1 or "
            f"more test rows; X has {len(X)} rows."
        )
    if isinstance(cv, list) and max(np.append(*split).max() for split in splits) < len(X) - 1:
        warn(f"The folds listed in cv stop short of the last of the {len(X)} rows of X.")
    return splits


def make_fold(
    whole: Problem, X: Floats, order: Ints, train: Ints, test: Ints, forecast: bool
) -> Fold:
    """Centring, scales and the pilot come from the training rows alone."""
    design = design_from_data(X[train], order, whole.design.centred, whole.bandwidth is not None)
    kept = informative_columns(design, whole.bounds)
    if len(kept) == 0:
        raise ValueError("cv gives a training fold in which every column is constant.")
    problem = whole.on_part(design, kept)
    held_out = X[np.ix_(test, order[kept])]
    return Fold(problem, held_out_criterion(problem.design, held_out, forecast))
