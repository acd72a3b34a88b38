"""Fits without a search: of a model's choices to other rows or to its own, or of the defaults."""

from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from .._common.arrays import Floats
from .._common.candidate import Candidate, Pass
from .._common.errors import warn
from .._inputs.tables import CheckedTable
from .._model.derived import Derived
from .._model.model import Model
from .._search.advice import warn_if_unsupported
from .._search.evaluator import UNSCORED, Result, results_table
from .._search.plan import Wishes
from .._search.redundancy import split_redundant
from .._search.rounds import refit
from .._search.selection import Choice
from .building import build_model, require_solution
from .conditioning import Conditioning
from .preparing import (
    Params,
    Prepared,
    check_for_fit,
    prepare_for_fit,
    prepare_rows,
    screen_table,
    usual_penalties,
)

FEWEST_ROWS = 4  # to question a model's edges
_FAR_FEWER = 1 / 8  # of the model's rows; penalties that low can all but interpolate them


def refit_model(estimator: Conditioning, X: ArrayLike, sample_weight: ArrayLike | None) -> Model:
    """Return the model of `refit`."""
    model, (table, weights, params) = estimator._model, read_again(estimator, X, sample_weight)
    prepared = prepare_for_fit(table, weights, model.grouping, params, model.is_auto, model.derives)
    n_rows = prepared.problem.design.n_samples
    if model.ranges and n_rows < _FAR_FEWER * (before := model.ranges.counts.max()):
        warn(
            f"X has {n_rows:,.0f} rows, and the model's choices were made for "
            f"{before:,.0f}. They are likely to overfit so few; use fit instead."
        )
    refitted = refit_prepared(estimator, prepared)
    if params.get("goal") == "graph":
        warn_if_unsupported(refitted, prepared.problem)
    return refitted


def refit_prepared(estimator: Conditioning, prepared: Prepared) -> Model:
    """Return the model that an estimator's choices give for another problem."""
    model = estimator._model
    choice = _fit_without_search(prepared, model.candidate, model.derives, estimator.n_jobs)
    choice = replace(choice, blend=model.blend, results=model.search_results)
    refitted = build_model(replace(choice, validation=model.validation), prepared)
    is_sparse_part = not hasattr(estimator, "factors")  # which keeps the trim, but not the loadings
    return replace(refitted.sparse_part if is_sparse_part else refitted, reading=model.reading)


def _fit_without_search(
    prepared: Prepared, candidate: Candidate, derives: bool, n_jobs: int | None
) -> Choice:
    """Fit a candidate to a table, or raise the error that says why it has no solution."""
    assert prepared.sample is not None
    derived = _find_derived(prepared, derives)
    fitted = refit(prepared.problem, prepared.sample, candidate, derived, n_jobs)
    require_solution(fitted, candidate, prepared)
    return Choice(candidate, fitted, derived=derived)


def fit_default(
    prepared: Prepared, penalty: str, n_jobs: int | None, wishes: Wishes | None = None
) -> Choice:
    """Fit the default penalties in place of a search. Auto has `wishes`, and CV none."""
    candidate = Candidate((Pass(penalty, None, *usual_penalties(prepared)),))
    if wishes:
        n_lags = int(prepared.problem.layout.bandwidth != 0) if wishes.shared else None
        candidate = Candidate(candidate.passes, wishes.goal.trim(wishes.n_factors or 0), n_lags)
    result = Result(candidate, counts=(np.nan,), costs=(np.nan,), status=UNSCORED)
    results = results_table([result], result)
    choice = _fit_without_search(prepared, candidate, True, n_jobs)
    return replace(choice, results=results if wishes else results.loc[:, :"tol"])


def prepare_again(
    estimator: Conditioning, X: ArrayLike, sample_weight: ArrayLike | None, purpose: str
) -> tuple[Prepared, list[Derived]]:
    """Return the problem of a model's own table, and its relations. `purpose` names the caller."""
    model, (table, weights, params) = estimator._model, read_again(estimator, X, sample_weight, 1)
    if model.is_weighted and sample_weight is None:
        warn(f"The model was fitted with sample_weight, and {purpose} got none. Pass it here too.")
    if (n := len(table.values) if weights is None else np.count_nonzero(weights)) < FEWEST_ROWS:
        raise ValueError(f"{purpose} needs at least {FEWEST_ROWS} rows; X has {n}.")
    derives = len(model.derived) > 0
    sample = screen_table(table, weights, model.grouping, params)[0].without_idle_rows()
    prepared = prepare_rows(sample, model.grouping, params, model.is_auto, derives)
    return prepared, _find_derived(prepared, derives)


def _find_derived(prepared: Prepared, derives: bool) -> list[Derived]:
    return split_redundant(prepared.problem, prepared.sample)[1] if derives else []


def read_again(
    estimator: Conditioning, X: ArrayLike, sample_weight: ArrayLike | None, min_rows: int = 2
) -> tuple[CheckedTable, Floats | None, Params]:
    """Return a table with the model's order of columns, its weights, and the fit's parameters."""
    model = estimator._model
    params = estimator.get_params(deep=False) | {"penalty": model.candidate.passes[0].penalty}
    params["robust"] = model.gross_cells is not None  # which a sparse part has no parameter for
    table, weights = check_for_fit(X, sample_weight, params, min_rows)
    rows = model.in_user_order(estimator._in_group_order(table)[1], axis=1)
    labels = None if model.grouping.labels is None else list(model.grouping.labels)
    return CheckedTable(rows, labels, table.index), weights, params
