"""A series' fit from start to finish: its lags and folds, the search, and the fit of all rows."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats, Ints
from .._common.candidate import Candidate
from .._common.errors import DegenerateFitError, warn
from .._common.times import doubling_lags
from .._model.validation import Validation
from .._search.folds import WIDEST
from .._search.plan import GOALS
from .._solver.layout import Batch
from .._solver.problem import has_dense_room
from .._solver.solution import Solution
from .._solver.sparsity import lowest_searched_level
from .._solver.workers import Progress
from .bands import Bands
from .calibration import calibrate, forecast_held_out
from .filling import fill_again, fill_first
from .holes import guess_start
from .lags import Reach, seasonal_lags, usual_lags
from .means import UnitMeans
from .own_past import form_of
from .process import Process
from .runs import Runs, rank_within
from .scoring import Criterion, Experiment, Fold, forecast_error, information, likelihood
from .search import SeriesSearch
from .training import Settings, Training
from .windows import FEWEST_IN_UNIT

FEWEST_WINDOWS = 8
_MOST_LAGS, _MOST_LAGGED_COLUMNS = 14, 2048  # of the other measures
# Beside a unit's own mean. With fewer, what the jackknife leaves of the bias passes for more lags.
_UNIT_ROWS_PER_LAG = 15
_SEARCHED_ROWS = 50_000  # the latest; more would only take time to make the same choice
_HELD_OUT, _DECISIVE_CELLS, _MOST_FOLDS = 0.2, 2000, 3


class Winner(NamedTuple):
    """The chosen candidate, and its fit of all the rows. Units are standard."""

    searched: Candidate  # with its penalties as the search had them
    candidate: Candidate  # and as they suit all the rows
    fit: Solution
    process: Process
    unit_means: UnitMeans | None
    reach: Reach


def choose_process(
    runs: Runs, given: Ints | None, goal: str, settings: Settings
) -> tuple[Winner, Validation, Bands]:
    """Choose, fit and calibrate a model of standardised runs, in which no measure is constant."""
    whole, counts = _all_windows(runs, given, goal, settings)
    ends = whole.ends
    positions, forms = _positions(runs.units[ends]), _forms(runs.units[ends], goal)
    whole = _filled(whole, forms[-1])
    whole = whole.with_cointegration() if goal == "predict" else whole
    folds = _make_folds(whole, positions)

    with Progress(unit="fit", disable=not settings.verbose) as progress:
        if goal == "graph":
            searched = replace(whole, ends=ends[positions >= 1 - _SEARCHED_ROWS / len(ends)])
            winner = _choose_graph(whole, searched, forms[0], counts, progress)
            folds = [fold.rated_against(searched) for fold in folds]
        else:
            winner = _choose_forecast(whole, folds, forms, counts, progress)
            _warn_if_growing(whole)
    held_out = [found for fold in folds if (found := forecast_held_out(fold, winner.searched))]
    if not held_out:
        raise DegenerateFitError("The chosen model fits some measure of the earlier rows exactly.")
    return winner, *calibrate(held_out, GOALS[goal].scales_bands)


def refit_process(runs: Runs, candidate: Candidate, reach: Reach, settings: Settings) -> Winner:
    """Fit a winner's candidate to other runs, with no search."""
    lags, form = np.array(reach.lags), form_of(candidate)
    used = lags[: reach.n_used]
    # The same windows give the same model; but short runs cannot spare rows for unused lags.
    if len(runs.window_ends(lags)) < max(len(runs.window_ends(used)) / 2, FEWEST_WINDOWS):
        lags = used
    remedy = " refit keeps the model's lags, and its step of time."
    whole = replace(_windows_of(runs, lags, settings, remedy), lags=used)
    if form.has_unit_means and np.bincount(runs.units[whole.ends]).max() < FEWEST_IN_UNIT:
        raise ValueError(
            f"The model gives each unit its own mean, so some unit of X needs {FEWEST_IN_UNIT} "
            "rows that have all their lags."
        )
    whole = _filled(whole, "unit plain" if form.has_unit_means else "levels")
    if form.has_relations:
        count = reach.n_relations or whole.with_cointegration().n_relations
        whole = replace(whole, n_relations=count)
    return _fit_winner(whole, whole, candidate)._replace(reach=reach)


def _filled(whole: Training, form: str) -> Training:
    """Return the windows with a first guess in any holes, from a fit that no held-out row is in."""
    if not whole.runs.is_missing.any():
        return whole
    is_early = _positions(whole.runs.units[whole.ends]) <= 1 - _HELD_OUT
    return replace(whole, filled=fill_first(replace(whole, ends=whole.ends[is_early]), form))


def _all_windows(
    runs: Runs, given: Ints | None, goal: str, settings: Settings
) -> tuple[Training, list[int]]:
    """Return the windows that all candidates share, and how many lags of others they may have."""
    if given is not None:
        lags, counts, n_lags_in_units = given, [len(given)], None
    else:
        lags = usual_lags(runs) if goal == "graph" else seasonal_lags(runs)
        n_rows = np.bincount(runs.units, ~runs.is_blank)
        n_lags_in_units = max(int(np.median(n_rows[runs.units])) // _UNIT_ROWS_PER_LAG, 1)
        most = min(len(lags), _MOST_LAGS, max(_MOST_LAGGED_COLUMNS // runs.values.shape[1], 1))
        lags = lags[: min(most, n_lags_in_units)] if goal == "graph" else lags
        counts = doubling_lags(min(most, len(lags)))
    whole = _windows_of(runs, lags, settings, " Use fewer lags." * bool(lags[-1] > 1))
    return replace(whole, n_lags_in_units=n_lags_in_units), counts


def _windows_of(runs: Runs, lags: Ints, settings: Settings, remedy: str) -> Training:
    if len(ends := runs.window_ends(lags)) < FEWEST_WINDOWS:
        rows, times = "row" + "s" * (len(ends) != 1), "time" + "s" * bool(lags[-1] > 1)
        raise ValueError(
            f"X has only {len(ends)} {rows} with {lags[-1]} earlier {times} in the same unit "
            f"and segment, and a fit needs {FEWEST_WINDOWS}.{remedy}"
        )
    return Training(runs, runs.values, ends, lags, guess_start(runs), settings)


def _positions(units: Ints) -> Floats:
    """Return how far along its unit each window is, from 0 to 1.

    The units are staggered, so that some of the shortest are held out too.
    """
    ranks, counts = rank_within(units)
    return np.asarray((ranks + (0.5 + 0.618034 * units) % 1) / counts)


def _forms(units: Ints, goal: str) -> list[str]:
    """Return the forms to choose from. The last will do for a first guess at any holes."""
    # Even the earliest fold must have enough windows of most units to tell their means.
    is_long = rank_within(units)[1] > FEWEST_IN_UNIT
    has_means = units[0] != units[-1] and is_long.mean() >= 0.5
    if goal == "predict":
        forms = ["last value", "differences", "differences alone", "plain", "levels"]
        return forms + ["unit plain", "unit levels"] * bool(has_means)
    if units[0] != units[-1] and not has_means:
        warn(
            "The units have too few times to tell their own means, so they share one. Any lasting "
            "differences between them will show as effects and edges."
        )
    return ["unit plain" if has_means else "plain"]


def _make_folds(whole: Training, positions: Floats) -> list[Fold]:
    """Hold out the last fifth of each unit; and if that has few cells, the fifths before it too."""
    ends, span = whole.ends, min(_SEARCHED_ROWS / len(whole.ends), 1)
    is_decisive = _HELD_OUT * len(ends) * whole.filled.shape[1] >= _DECISIVE_CELLS
    positions = 1 - (1 - positions) / span
    folds: list[Fold] = []
    for cut in 1 - _HELD_OUT * np.arange(1, 2 if is_decisive else 1 + _MOST_FOLDS):
        training = ends[(positions > 0) & (positions <= cut)]
        held_out = ends[(positions > cut) & (positions <= cut + _HELD_OUT)]
        has_means = np.bincount(whole.runs.units[training]).max(initial=0) >= FEWEST_IN_UNIT
        if not folds or (len(held_out) and len(training) >= FEWEST_WINDOWS and has_means):
            folds.append(Fold(replace(whole, ends=training), held_out))
    return [fold.rated_against(folds[0].training) for fold in folds]


def _search(
    folds: Sequence[Fold], criterion: Criterion, counts: Sequence[int], progress: Progress
) -> SeriesSearch:
    """Return a search of what this criterion can judge, on as many targets as that needs."""
    n, q = len(folds[0].training.ends), folds[0].training.filled.shape[1]
    floor = 0 if has_dense_room(q) else lowest_searched_level(q, n - 1)

    sample = folds[0].training.sample_targets if criterion is forecast_error else _middle_piece
    evaluator = Experiment(folds, criterion, sample, progress).evaluator()
    goal = "graph" if criterion is information else "predict"
    axes = ["lambda2"] * (criterion is not forecast_error and q > 1)
    axes += ["lambda1"] * (criterion is not likelihood)
    return SeriesSearch(evaluator, goal, axes, counts, (n, q), floor)


def _middle_piece(targets: Batch) -> list[Batch]:
    """Return enough neighbouring targets to judge Θ by."""
    pieces = targets.pieces(WIDEST)
    return [pieces[len(pieces) // 2]]


def _choose_graph(
    whole: Training, searched: Training, form: str, counts: Sequence[int], progress: Progress
) -> Winner:
    """Choose A and Θ by EBIC on the `searched` windows."""
    search = _search([Fold(searched, whole.ends[:0])], information, counts, progress)
    best = search.choose_graph(form)
    lags = whole.lags[: best.n_lags]  # fewer lags may leave more windows
    return _fit_winner(replace(whole, ends=whole.runs.window_ends(lags), lags=lags), searched, best)


def _choose_forecast(
    whole: Training,
    folds: Sequence[Fold],
    forms: Sequence[str],
    counts: Sequence[int],
    progress: Progress,
) -> Winner:
    """Choose A by its forecasts, and then Θ by its likelihood, among fits that do not explode."""
    searched, forms = folds[0].training, [*forms, *["error correction"] * (whole.n_relations > 0)]
    proposals = _search(folds, forecast_error, counts, progress).propose_effects(forms)
    while True:
        # A rough fit shows most explosions cheaply. The rest come with the last digits or draws.
        rough = whole.fit_all(_for_all_rows(effects := next(proposals), whole, searched))
        if rough is not None and not whole.as_process(effects, rough).explodes:
            best = _search(folds, likelihood, counts, progress).choose_links(effects)
            if not (winner := _fit_winner(whole, searched, best)).process.explodes:
                return winner


def _for_all_rows(candidate: Candidate, whole: Training, searched: Training) -> Candidate:
    """Return a candidate of the `searched` windows, with the penalties that suit them all."""
    return Fold(whole, whole.ends[:0]).rated_against(searched).scaled(candidate)


def _fit_winner(whole: Training, searched: Training, best: Candidate) -> Winner:
    """Fit all the windows to the user's tolerance, with any holes drawn again."""
    candidate = _for_all_rows(best, whole, searched)
    whole = fill_again(whole, candidate) if whole.runs.is_missing.any() else whole
    if (fit := whole.fit_all(candidate, rough=False)) is None:
        raise DegenerateFitError("The chosen model fits some measure exactly. Drop that measure.")
    unit_means = whole.unit_means if form_of(best).has_unit_means else None
    n_used = whole.pose(candidate)[0].depth
    reach = Reach(whole.lags.tolist(), n_used, candidate.n_lags or 1, whole.n_relations)
    return Winner(best, candidate, fit, whole.as_process(candidate, fit), unit_means, reach)


def _warn_if_growing(whole: Training) -> None:
    """Warn if a measure grows exponentially beyond doubt: tenfold along a run, and steadily."""
    slopes, errors = whole.first_slopes()
    length = np.diff(whole.runs.bounds).max()
    if np.any((slopes > 10 ** (1 / length)) & (slopes - 1 > 4 * errors)):
        warn(
            "Some measures grow exponentially. A fit that explodes is never chosen to predict, so "
            "their forecasts may fall behind. Fit their logarithms instead."
        )
