"""From the user's table and parameters to the solver's problem."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from .._common.arrays import Floats, Mask
from .._common.candidate import default_penalties
from .._common.errors import warn
from .._inputs.arguments import check_choice, check_integer, check_n_jobs, check_number
from .._inputs.doubts import Columns, Doubts
from .._inputs.groups import Grouping, resolve_groups
from .._inputs.matrices import check_covariance, check_weights
from .._inputs.tables import CheckedTable, check_scales, warn_if_covariance
from .._inputs.weighting import check_weighted_table
from .._model.gaussian import Gaussian
from .._parallel.blas import limit_blas
from .._parallel.threads import count_threads, run_cancellable
from .._search.copies import pool_copies
from .._search.screening import hide_gross_cells
from .._solver.design import Design, design_from_covariance
from .._solver.em import require_room_for_em
from .._solver.layout import Layout
from .._solver.lone_rows import share_with_pairs, without_blank_rows, without_lone_rows
from .._solver.overlap import band_widening
from .._solver.penalties import PENALTIES
from .._solver.problem import Problem, Stopping, require_room_for_group
from .._solver.sample import Sample

# An estimator's `get_params()`, of which only those that all estimators have are read.
Params = dict[str, Any]


class Origin(NamedTuple):
    """The table behind a problem, as the user gave it."""

    table: CheckedTable
    is_weighted: bool
    is_gross: Mask | None = None  # the cells that a robust fit hides, in group order
    guess: Gaussian | None = None  # the rough model that found those


@dataclass(frozen=True)
class Prepared:
    """The solver's problem, and the way back from it to the user's columns.

    A problem that comes from a covariance has no samples, and no origin.
    """

    problem: Problem
    grouping: Grouping
    location: Floats  # in group order, with the columns that the problem leaves out
    sample: Sample | None = None  # the problem's rows
    widening: Floats | float = 1  # of each column's bands, like `location`
    observed: Sample | None = None  # the same rows, with any lone ones that the problem leaves out
    origin: Origin | None = None


def prepare_table(
    X: ArrayLike,
    sample_weight: ArrayLike | None,
    params: Params,
    *,
    is_auto: bool = False,
    derives: bool = False,
) -> Prepared:
    """Check a table and the parameters, and return the problem that they pose."""
    table, weights = check_for_fit(X, sample_weight, params)
    warn_if_covariance(table.values)
    grouping = resolve_groups(params["groups"], table.values.shape[1], table.labels)
    return prepare_for_fit(table, weights, grouping, params, is_auto, derives)


def check_for_fit(
    X: ArrayLike, sample_weight: ArrayLike | None, params: Params, min_rows: int = 2
) -> tuple[CheckedTable, Floats | None]:
    """Check the parameters, and return the checked table and weights."""
    _check_params(params)
    remedy = ' To fit it as it is, pass missing="em" (--missing em), or use BlockCholeskyAuto.'
    return check_weighted_table(X, sample_weight, params["missing"] == "em", min_rows, remedy)


def prepare_for_fit(
    table: CheckedTable,
    weights: Floats | None,
    grouping: Grouping,
    params: Params,
    is_auto: bool,
    derives: bool,
) -> Prepared:
    """Return the problem of a checked table, and warn of all that is doubtful in it.

    Only Auto sets a constant column aside, and does without EM. If the estimator `derives` copies
    from their originals, they fill each other's holes.
    """
    sample, origin = screen_table(table, weights, grouping, params)
    prepared = replace(prepare_rows(sample, grouping, params, is_auto, derives), origin=origin)
    _check_left_out(prepared, is_auto)
    assert prepared.observed is not None
    columns = Columns.of(prepared.observed, prepared.problem, len(grouping.order))
    remedy = "robust=True" if is_auto else "BlockCholeskyAuto(robust=True)"
    doubts = Doubts(table, grouping, sample.counted, columns)
    is_for_links = params.get("goal") != "predict" and not params["assume_centered"]
    doubts.warn(None if params.get("robust") else remedy, is_for_links)
    prepared = prepared if is_auto else for_em(prepared)
    if (seldom := np.greater(prepared.widening, 1)).any():
        names = grouping.describe(seldom)
        warn(
            f"Seen in few rows: {names}. Little can be known of such a column, so it has higher "
            "penalties and wider bands."
        )
    return prepared


def screen_table(
    table: CheckedTable, weights: Floats | None, grouping: Grouping, params: Params
) -> tuple[Sample, Origin]:
    """Return a table's rows without the blank ones; and in a robust fit, without gross cells."""
    sample = without_blank_rows(Sample(table.values, grouping.order, weights))
    if not params.get("robust"):
        return sample, Origin(table, weights is not None)

    def pose(filled: Sample) -> Problem:
        return prepare_rows(filled, grouping, params, is_auto=True, derives=False).problem

    sample, is_gross, guess = hide_gross_cells(sample, pose, params["n_jobs"])
    return sample, Origin(table, weights is not None, is_gross, guess)


def prepare_rows(
    sample: Sample, grouping: Grouping, params: Params, is_auto: bool, derives: bool
) -> Prepared:
    """Return the problem of checked rows, without the constant columns, and not yet for EM."""
    banded = params["bandwidth"] is not None
    with limit_blas(count_threads(params["n_jobs"])):
        observed = pool_copies(sample, grouping.bounds) if derives and sample.has_holes else sample
        sample, design = observed, observed.design(not params["assume_centered"], banded)
        if is_auto:  # EM is exact, so lone rows do it no harm
            sample, design = without_lone_rows(sample, design, banded)
    kept, widening = np.flatnonzero(design.scale != 0), band_widening(observed, design.scale != 0)
    check_scales(design.scale[kept], grouping.order[kept], grouping.labels)
    sample, observed = sample.select(kept), observed.select(kept)
    problem = _make_problem(design, grouping, params).select(kept)
    problem = problem.with_holes_of(sample, by_em=False)
    return Prepared(problem, grouping, design.location, sample, widening, observed)


def for_em(prepared: Prepared) -> Prepared:
    """Return the same, set up for EM if there are holes."""
    if prepared.sample is None or not prepared.sample.has_holes:
        return prepared
    require_room_for_em(len(prepared.sample.order))
    return replace(prepared, problem=prepared.problem.with_holes_of(prepared.sample, by_em=True))


def usual_penalties(prepared: Prepared) -> tuple[float, float]:
    """Return the default λ1 and λ2. Where most rows are lone, they are those of the others."""
    share = share_with_pairs(prepared.sample) if prepared.sample else 1
    share = share if 0 < share < 0.5 else 1
    n_rows = share * prepared.problem.design.n_samples
    lambda1, lambda2 = default_penalties(len(prepared.location), n_rows)
    return share * lambda1, share * lambda2  # as the likelihood is still a mean over all rows


def prepare_covariance(S: ArrayLike, n_samples: float, params: Params) -> Prepared:
    """Check a covariance matrix and the parameters, and return the problem that they pose."""
    _check_params(params)
    if check_number(n_samples, "n_samples") < 2:
        raise ValueError(f"n_samples must be at least 2; got {n_samples!r}.")
    n_threads = count_threads(params["n_jobs"])
    checked, labels = check_covariance(S, "S", n_threads)
    grouping = resolve_groups(params["groups"], len(checked.scale), labels)
    centred = not params["assume_centered"]
    factor = partial(design_from_covariance, checked, grouping.order, n_samples, centred)
    design = run_cancellable(factor, n_threads)
    return Prepared(_make_problem(design, grouping, params), grouping, design.location)


def _check_params(params: Params) -> None:
    check_choice(params["penalty"], "penalty", tuple(PENALTIES))
    check_choice(params["missing"], "missing", ("error", "em"))
    if params["bandwidth"] is not None:
        check_integer(params["bandwidth"], "bandwidth", 0)
    check_choice(params["assume_centered"], "assume_centered", (False, True))
    check_choice(params.get("robust", False), "robust", (False, True))
    check_number(params["tol"], "tol", positive=True)
    check_integer(params["max_iter"], "max_iter", 1)
    check_n_jobs(params["n_jobs"])


def _check_left_out(prepared: Prepared, set_aside: bool) -> None:
    """Refuse constant and empty columns, or warn of them if they are to be set aside."""
    grouping, flat = prepared.grouping, np.ones(len(prepared.location), dtype=bool)
    flat[prepared.problem.layout.columns] = False
    if not flat.any():
        return
    if not set_aside:
        if (empty := np.isnan(prepared.location)).any():
            names = grouping.describe(empty)
            raise ValueError(f"X has no value in {names}. Use BlockCholeskyAuto, or drop it.")
        if (unknown := np.isinf(prepared.widening)).any():
            names = grouping.describe(unknown)
            raise ValueError(
                f"X has only one value in {names}, which is nearly always missing. Use "
                "BlockCholeskyAuto, or drop it."
            )
        check_scales(1.0 * ~flat, grouping.order, grouping.labels)
    if flat.all():
        raise ValueError("Every column of X is constant or wholly missing.")
    if (flat := flat & np.isfinite(prepared.widening)).any():  # the others are named as seldom seen
        names = grouping.describe(flat)
        warn(f"Set aside as constant or wholly missing: {names}.")


def _make_problem(design: Design, grouping: Grouping, params: Params) -> Problem:
    weights, p = params["weights"], len(grouping.order)
    penalty = PENALTIES[params["penalty"]]
    # A Θ that is fitted apart from A need not be held densely, and is refused by its fill.
    if params["bandwidth"] != 0 and len(grouping.sizes) > 1 and not penalty.keeps_pilot:
        require_room_for_group(int(grouping.sizes[1:].max()))
    if weights is not None:
        weights = check_weights(weights, "weights", p, grouping.labels)
        weights = weights[np.ix_(grouping.order, grouping.order)]
    layout = Layout(grouping.sizes, params["bandwidth"], np.arange(p))
    stopping = Stopping(float(params["tol"]), int(params["max_iter"]))
    return Problem(design, layout, penalty, weights, stopping)
