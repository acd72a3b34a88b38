"""The outliers among the rows that a model was fitted on. See docs/method.md."""

from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._common.arrays import Floats, Ints, Mask
from .._inputs.arguments import check_integer
from .._model.gross_rows import calibrate, find_sound_rows, is_near, quick_p_values
from .._model.model import Model
from .._model.outliers import Findings, examine_rows, measure_rows
from .._parallel.blas import limit_blas
from .._parallel.threads import count_threads
from .._search.folds import Split, deal_rows, split_rows
from .._series.building import refit_runs
from .._series.prediction import examine_times, label_times
from .._series.screening import hide_if_robust
from .._solver.sample import Sample
from .base import Estimator, require_groups
from .preparing import for_em, prepare_rows, screen_table
from .refitting import FEWEST_ROWS, read_again, refit_prepared
from .var import BlockCholeskyVAR

_ROUGH_TOL = 0.01  # enough to tell gross rows; those fits have few rows, and so converge slowly

# From some rows to fit and others to judge: the findings in those as they were given, and their
# distances and counts without any gross cells.
_Judge = Callable[[Mask, Ints], tuple[Findings, Floats, Ints]]


def cross_val_outliers(
    model: Estimator | BlockCholeskyVAR, X: ArrayLike, *, cv: Any = 10
) -> pd.DataFrame:
    """How unusual each row is, in the table that a model was fitted on.

    A fit draws near to its own rows, so `outliers` cannot judge them. Here each is judged by a
    `refit` without its fold, and without the gross rows, which may be up to a quarter of all. The
    p-values are calibrated on the rows that are not gross. Every row counts alike, even if the fit
    had weights.

    Parameters
    ----------
    model : fitted estimator
    X : array or DataFrame
    cv : int, scikit-learn splitter, or iterable of (train, test)
        It must hold each row out once. A number shuffles the rows, or cuts a series into stretches.

    Returns
    -------
    DataFrame with a row for each of X's
        The columns of `outliers`: `mahalanobis`, `p_value`, `group` unless it is a series,
        `column`, `observed` and `expected`.

    Examples
    --------
    >>> X, _ = bcd.datasets.make_staged([5] * 3, 200, random_state=0)
    >>> X[7, 3] += 10
    >>> found = bcd.cross_val_outliers(bcd.BlockCholesky([5] * 3).fit(X), X)
    >>> int(found["p_value"].idxmin()), int(found["column"][7])
    (7, 3)
    """
    if isinstance(model, BlockCholeskyVAR):
        with limit_blas(count_threads(model.n_jobs)):
            return _of_series(model, X, cv)
    with limit_blas(count_threads(require_groups(model).n_jobs)):
        return _of_rows(model, X, cv)


def _of_rows(estimator: Estimator, X: ArrayLike, cv: Any) -> pd.DataFrame:
    model, (table, _, params) = estimator._model, read_again(estimator, X, None, 1)
    if (n := len(table.values)) < FEWEST_ROWS:
        raise ValueError(f"cross_val_outliers needs at least {FEWEST_ROWS} rows; X has {n}.")
    given = Sample(table.values, model.grouping.order, None)
    splits = (
        deal_rows(check_integer(cv, "cv", 2), given)
        if isinstance(cv, Integral)
        else _splits(cv, given)
    )
    sample = screen_table(table, None, model.grouping, params)[0]
    rows, shown = given.ordered, sample.ordered if params["robust"] else None

    def refit(is_fitted: Mask, least_tol: float = 0) -> Model:
        some, tol = sample.take(is_fitted).without_idle_rows(), max(params["tol"], least_tol)
        settings = params | {"tol": tol}
        prepared = prepare_rows(some, model.grouping, settings, model.is_auto, model.derives)
        if not len(prepared.problem.layout.columns):
            raise ValueError("X has too few rows that differ for cross_val_outliers to fit a fold.")
        return refit_prepared(estimator, prepared if model.is_auto else for_em(prepared))

    def judge(is_fitted: Mask, test: Ints) -> tuple[Findings, Floats, Ints]:
        found = examine_rows(refitted := refit(is_fitted), rows[test])
        if shown is None:
            return found, found.judged, found.counts
        return found, *measure_rows(refitted, shown[test])

    sound = rows if shown is None else shown
    is_sound = find_sound_rows(sound, lambda fitted: measure_rows(refit(fitted, _ROUGH_TOL), sound))
    found = _cross_validate(model, judge, splits, is_sound)
    return found if table.index is None else found.set_axis(table.index)


def _of_series(estimator: BlockCholeskyVAR, X: ArrayLike, cv: Any) -> pd.DataFrame:
    model, settings = estimator._model, estimator._settings()
    table = model.read(X)
    shown, rows = hide_if_robust(model, table, settings), table.places
    splits: list[Split]
    if isinstance(cv, Integral):
        times = pd.Series(rows).groupby(table.runs.units[rows]).rank(pct=True).to_numpy()
        folds = np.ceil(times * check_integer(cv, "cv", 2))
        splits = [
            (np.flatnonzero(folds != k), np.flatnonzero(folds == k)) for k in np.unique(folds)
        ]
    else:
        splits = _splits(cv, Sample(table.measures.values, model.grouping.order, None))

    def judge(is_fitted: Mask, test: Ints) -> tuple[Findings, Floats, Ints]:
        refitted = refit_runs(model, table, shown.runs.without(rows[~is_fitted]), settings)
        found = examine_times(refitted, table)
        sound = found if shown is table else examine_times(refitted, shown)
        return Findings._make(part[test] for part in found), sound.judged[test], sound.counts[test]

    # A level may wander far from the median, so the model itself finds the gross rows.
    own = examine_times(model, shown)
    is_sound = is_near(own.judged, own.counts, own.counts > 0)
    return label_times(_cross_validate(model, judge, splits, is_sound), table)


def _splits(cv: Any, sample: Sample) -> list[Split]:
    """Return the user's own folds, and refuse them unless they hold each row out once."""
    splits = split_rows(cv, sample, None)
    counts = np.bincount(np.concatenate([test for _, test in splits]), minlength=len(sample.values))
    if len(odd := np.flatnonzero(counts != 1)):
        raise ValueError(
            f"cv must hold each row out once, but row {odd[0]} is in {counts[odd[0]]} of its folds."
        )
    return splits


def _cross_validate(
    model: Model, judge: _Judge, splits: Sequence[Split], is_sound: Mask
) -> pd.DataFrame:
    """Return the table of `outliers`, from a fit to each fold's sound training rows."""
    results = []
    for train, test in splits:
        is_training = np.bincount(train, minlength=len(is_sound)) > 0
        is_enough = np.sum(is_training & is_sound) >= FEWEST_ROWS
        found, *sound = judge(is_training & is_sound if is_enough else is_training, test)
        results.append([*found, *sound])
    order = np.argsort(np.concatenate([test for _, test in splits]))
    *parts, distances, counts = (np.concatenate(part)[order] for part in zip(*results, strict=True))
    found, law = Findings(*parts), calibrate(distances, counts, is_sound)
    p_values = np.ones(len(order))
    if law:
        p_values = quick_p_values(law, found.judged, found.counts.clip(1))
    return found.as_table(model, p_values)
