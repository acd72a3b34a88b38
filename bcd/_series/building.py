"""From a table of series to a fitted model in the data's own units."""

from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array, csr_array

from .._common.arrays import Floats, Ints
from .._common.candidate import Candidate
from .._common.errors import warn
from .._inputs.groups import Grouping, resolve_groups
from .._inputs.tables import check_scales
from .._model.gaussian import Gaussian
from .._model.validation import MEASURES, Validation
from .._search.assembly import certify
from .._solver.sample import Sample
from .bands import Bands
from .model import SeriesModel
from .prediction import EXPLODES
from .runs import Runs
from .screening import hide_gross_cells, hide_if_robust, warn_of_doubts, with_gross_cells
from .selection import Winner, choose_process, refit_process
from .table import SeriesTable
from .training import Settings


def fit_series(
    table: SeriesTable, lags: Ints | None, goal: str, robust: bool, settings: Settings
) -> SeriesModel:
    """Choose and fit the model of a table, with these lags if they are given."""
    grouping = resolve_groups(None, table.runs.values.shape[1], table.measures.labels)
    shown = hide_gross_cells(table, settings) if robust else table
    runs, location, scale = _standardise(shown.runs, grouping)
    warn_of_doubts(shown, grouping, location, scale, robust, is_graph=goal == "graph")
    winner, validation, bands = choose_process(runs, lags, goal, settings)
    skill = np.full((len(scale), validation.skill.shape[1]), np.nan)
    skill[scale > 0] = validation.skill
    skill[:, [name.startswith("mae") for name in MEASURES]] *= scale[:, None]
    calibration = replace(validation, skill=skill), bands
    listed = [] if lags is None else lags.tolist()
    model = _build(table, grouping, location, scale, winner, listed, *calibration, settings)
    return with_gross_cells(model, table, shown) if robust else model


def refit_series(model: SeriesModel, table: SeriesTable, settings: Settings) -> SeriesModel:
    """Fit a model's choices to another table. It keeps its calibration."""
    shown = hide_if_robust(model, table, settings)
    refitted = refit_runs(model, table, shown.runs, settings)
    return with_gross_cells(refitted, table, shown) if model.gross_cells else refitted


def refit_runs(
    model: SeriesModel, table: SeriesTable, runs: Runs, settings: Settings
) -> SeriesModel:
    """Fit a model's choices to some of a table's runs, without a look for gross cells."""
    assert model.validation is not None
    values = model.spread(runs.values, model.locate_all(table))
    runs, location, scale = _standardise(replace(runs, values=values), model.grouping)
    candidate = Candidate(model.candidate.passes, n_lags=model.reach.n_of_others, form=model.form)
    winner = refit_process(runs, candidate, model.reach, settings)
    kept = model.lags, model.validation, model.series_bands
    refitted = _build(table, model.grouping, location, scale, winner, *kept, settings)
    return replace(refitted, reading=model.reading)


def _build(
    table: SeriesTable,
    grouping: Grouping,
    location: Floats,
    scale: Floats,
    winner: Winner,
    lags: list[int],
    validation: Validation,
    bands: Bands,
    settings: Settings,
) -> SeriesModel:
    """Return a winner's model, which lists these `lags` and all up to its last effect."""
    used, q = np.flatnonzero(scale), len(scale)
    fit, last, process = winner.fit, winner.candidate.last, winner.process
    certificate = certify(fit, last, fit.objective, settings.stopping.tol, "Raise max_iter or tol.")
    if process.explodes:
        warn(EXPLODES)
    entries = coo_array(process.theta)
    rows, columns = used[entries.row], used[entries.col]
    theta = csr_array((entries.data / (scale[rows] * scale[columns]), (rows, columns)), (q, q))
    return SeriesModel(
        Gaussian(location, csr_array((q, q)), theta, grouping.bounds, np.empty((q, 0))),
        grouping,
        Candidate(winner.candidate.passes),
        certificate,
        noise_scale=None,
        derived=np.empty(0, dtype=int),
        widening=1,
        is_weighted=False,
        search_results=None,
        validation=validation,
        scale=scale,
        process=process,
        lags=sorted({*lags, *(lag for lag in winner.reach.lags if lag <= process.n_lags)}),
        reach=winner.reach,
        form=str(winner.candidate.form),
        series_bands=bands,
        keys=table.keys,
        clock=table.clock,
        unit_names=table.unit_names,
        unit_means=winner.unit_means,
    )


def _standardise(runs: Runs, grouping: Grouping) -> tuple[Runs, Floats, Floats]:
    """Return the runs in standard units, and each measure's mean and deviation.

    One that is set aside has a deviation of 0, and is left out of the runs.
    """
    values = runs.values
    parts = np.array_split(grouping.order, -(-values.shape[1] // 64))
    designs = (Sample(values, part, None).design(centre=True, banded=False) for part in parts)
    location, scale = np.hstack([[design.location, design.scale] for design in designs])
    if (is_flat := scale == 0).all():
        raise ValueError("Every column of X is constant or wholly missing.")
    check_scales(scale[~is_flat], grouping.order[~is_flat], grouping.labels)
    if is_flat.any():
        warn(f"Set aside as constant or wholly missing: {grouping.describe(is_flat)}.")
    standardised = values.compress(~is_flat, axis=1)
    standardised -= location[~is_flat]
    standardised /= scale[~is_flat]
    return replace(runs, values=standardised), location, scale
