"""A robust fit's first step, which finds a table's gross cells by rough fits and hides them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._common.arrays import Floats, Mask
from .._common.spreads import quantiles
from .._model.gaussian import Gaussian
from .._model.gross import Parts, WholeTable, find_gross_cells
from .._parallel.blas import limit_blas
from .._parallel.threads import count_threads
from .._solver.problem import Problem
from .._solver.sample import Sample
from .folds import Fold, lowest_lambda2
from .rounds import first_guess, guess_model


def hide_gross_cells(
    sample: Sample, pose: Callable[[Sample], Problem], n_jobs: int | None
) -> tuple[Sample, Mask, Gaussian | None]:
    """Return the sample with NaN in its gross cells, those cells, and the last rough model.

    `pose` gives the problem of the same columns with other values, less any that are constant.
    """
    counted, models = sample.without_idle_rows(), []

    def fit(filled: Floats) -> Parts:
        problem = pose(rows := Sample(filled, np.arange(filled.shape[1]), counted.weights))
        if not len(kept := problem.layout.columns):
            return []
        guess = first_guess(problem, None, False, lowest_lambda2([Fold(problem)])).earlier
        models.append(model := guess_model(problem, rows.select(kept), guess, n_jobs))
        return [WholeTable(model)] if model else []

    values, is_gross = counted.ordered, np.zeros(sample.values.shape, dtype=bool)
    with limit_blas(count_threads(n_jobs)):
        is_gross[sample.counted] = find_gross_cells(values, quantiles(values, 0.5), fit)
    hidden = np.where(is_gross[:, np.argsort(sample.order)], np.nan, sample.values)
    return replace(sample, values=hidden), is_gross, models[-1] if models else None
