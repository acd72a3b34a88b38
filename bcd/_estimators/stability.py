"""How often each edge survives resampling."""

from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from .._common.errors import DegenerateFitError, warn
from .._inputs.arguments import Seed, check_integer, check_seed
from .._model.gaussian import Model
from .._search.passes import fit_passes
from .._solver.problem import Problem
from .._solver.solution import Solution
from .base import Estimator
from .building import spread
from .posing import pose_rows


def stability(
    model: Estimator, X: ArrayLike, *, n_resamples: int = 100, random_state: Seed = None
) -> pd.DataFrame:
    """Refit a model's settings to random halves of the rows, and count how often each edge returns.

    The penalties stay as they were chosen. Learned weights are learned again in each half.

    Parameters
    ----------
    model : fitted estimator
    X : array or DataFrame
        The table that it was fitted on.
    n_resamples : int
        The number of halves.
    random_state : int, RandomState, Generator or None

    Returns
    -------
    DataFrame
        `model.edges()` with a `frequency` column from 0 to 1, the most frequent first.

    Examples
    --------
    >>> X, _ = bcd.datasets.make_staged([5] * 3, 400, random_state=0)
    >>> model = bcd.BlockCholesky([5] * 3).fit(X)
    >>> edges = bcd.stability(model, X, n_resamples=20, random_state=0)
    >>> float(edges["frequency"].iloc[0])
    1.0
    """
    if not isinstance(model, Estimator):
        raise ValueError(f"model must be one of the four estimators of bcd; got {model!r:.60}.")
    n_resamples, rng = check_integer(n_resamples, "n_resamples", 1), check_seed(random_state)
    fitted, edges = model._model, model.edges()
    rows = model._whole_rows(X)[2][:, fitted.grouping.rank]
    if len(rows) < 4:
        raise ValueError(f"stability needs at least 4 rows; X has {len(rows)}.")
    params = model.get_params(deep=False) | {"penalty": fitted.passes[0].penalty}
    posed, sample = pose_rows(rows, None, fitted.grouping, params)
    places, _ = fitted.ranked_links()
    counts, n_fitted, n_unfinished = np.zeros(len(edges)), 0, 0
    for _ in range(n_resamples):
        half = sample.take(np.sort(rng.permutation(len(rows))[: len(rows) // 2]))
        if refitted := _refit(posed.problem.on_sample(half), fitted, params["n_jobs"]):
            precision, violation = refitted
            counts += np.ravel(precision[places[0], places[1]] != 0) if places.size else 0
            n_fitted, n_unfinished = n_fitted + 1, n_unfinished + (violation > params["tol"])
    if n_fitted == 0:
        raise DegenerateFitError("No half of the rows has a finite estimate at these penalties.")
    if n_fitted < n_resamples or n_unfinished:
        warn(
            f"Of {n_resamples} halves, {n_resamples - n_fitted} had no finite estimate and are not "
            f"counted, and {n_unfinished} did not converge."
        )
    edges["frequency"] = counts / n_fitted
    return edges.sort_values("frequency", ascending=False, kind="stable", ignore_index=True)


def _refit(problem: Problem, model: Model, n_jobs: int | None) -> tuple[csr_array, float] | None:
    """The standardised Ω in group order, and its violation. A constant column has no edges."""
    varying = np.flatnonzero(problem.design.scale > 0)
    if len(varying) == 0:
        return None
    fit, problem = fit_passes(problem.select(varying), model.passes, n_jobs)
    if not isinstance(fit, Solution):
        return None
    columns, p = problem.layout.columns, model.factors.p
    coef, theta = (spread(own, columns, p) for own in (fit.coef_rows, fit.theta_rows))
    return replace(model.factors, coef=coef, theta=theta).sparse_precision(), fit.violation
