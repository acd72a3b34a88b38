"""How often each edge survives resampling."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from .._common.candidate import Candidate
from .._common.errors import DegenerateFitError, warn
from .._inputs.arguments import Seed, check_integer, check_seed
from .._model.derived import Derived
from .._model.matrices import sparse_precision
from .._search.assembly import assemble
from .._search.rounds import refit
from .._solver.problem import Problem
from .._solver.sample import Sample
from .base import Estimator, require_groups
from .preparing import for_em
from .refitting import prepare_again


def stability(
    model: Estimator,
    X: ArrayLike,
    *,
    n_resamples: int = 100,
    random_state: Seed = None,
    sample_weight: ArrayLike | None = None,
) -> pd.DataFrame:
    """Refit a model's settings to random halves of the rows, and count how often each edge returns.

    The penalties stay as they were chosen. Learned weights, common factors and missing cells are
    found again in each half. With factors, the edges are those of `sparse_part_`. Times
    that share a model share it in each half too.

    Parameters
    ----------
    model : fitted estimator
    X : array or DataFrame
        The table that it was fitted on.
    n_resamples : int
        The number of halves.
    random_state : int, RandomState, Generator or None
    sample_weight : array of shape (n,) or None
        The weights that it was fitted with.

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
    fitted = require_groups(model)._model.sparse_part
    n_resamples, rng = check_integer(n_resamples, "n_resamples", 1), check_seed(random_state)
    edges, candidate = fitted.edges(), fitted.candidate
    prepared, derived = prepare_again(model, X, sample_weight, "stability")
    prepared = prepared if fitted.is_auto else for_em(prepared)
    whole, n_jobs = prepared.problem, model.n_jobs
    assert prepared.sample is not None
    n = len((rows := prepared.sample.without_idle_rows()).values)
    places, _ = fitted.ranked_links()
    counts, n_fitted, n_unfinished = np.zeros(len(edges)), 0, 0
    for _ in range(n_resamples):
        half = rows.take(np.sort(rng.permutation(n)[: n // 2]))
        if refitted := _refit(whole.on_sample(half), half, candidate, derived, n_jobs):
            precision, violation = refitted
            counts += np.ravel(precision[places[0], places[1]] != 0) if places.size else 0
            n_fitted, n_unfinished = n_fitted + 1, n_unfinished + (violation > model.tol)
    if n_fitted == 0:
        raise DegenerateFitError("No half of the rows has a finite estimate at these penalties.")
    if n_fitted < n_resamples or n_unfinished:
        warn(
            f"Of {n_resamples} halves, {n_resamples - n_fitted} had no finite estimate and are not "
            f"counted, and {n_unfinished} did not converge."
        )
    edges["frequency"] = counts / n_fitted
    return edges.sort_values("frequency", ascending=False, kind="stable", ignore_index=True)


def _refit(
    problem: Problem, half: Sample, candidate: Candidate, derived: list[Derived], n_jobs: int | None
) -> tuple[csr_array, float] | None:
    """Return the sparse part's Ω for a half, and its violation; or None if it has no solution."""
    varying = np.flatnonzero(problem.design.scale > 0)  # a constant column has no edges
    if len(varying) == 0:
        return None
    fitted = refit(problem.select(varying), half.select(varying), candidate, derived, n_jobs)
    if fitted.failure:
        return None
    sparse = assemble(fitted, derived=derived).without_factors()
    return sparse_precision(sparse), fitted.whole.violation
