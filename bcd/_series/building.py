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
from .._model.validation import MEASURES
from .._search.assembly import certify
from .._solver.sample import Sample
from .model import SeriesModel
from .prediction import EXPLODES
from .selection import choose_process
from .table import SeriesTable
from .training import Settings


def fit_series(table: SeriesTable, lags: Ints | None, goal: str, settings: Settings) -> SeriesModel:
    """Choose and fit the model of a table, with these lags if they are given."""
    values, q = table.runs.values, table.runs.values.shape[1]
    grouping = resolve_groups(None, q, table.measures.labels)
    location, scale = _measure_columns(values, grouping)
    used = np.flatnonzero(scale)
    standardised = values.take(used, axis=1)
    standardised -= location[used]
    standardised /= scale[used]
    runs = replace(table.runs, values=standardised)
    winner, validation, bands = choose_process(runs, lags, goal, settings)

    fit, last, process = winner.fit, winner.candidate.last, winner.process
    certificate = certify(fit, last, fit.objective, settings.stopping.tol, "Raise max_iter or tol.")
    if process.explodes:
        warn(EXPLODES)
    entries = coo_array(process.theta)
    rows, columns = used[entries.row], used[entries.col]
    theta = csr_array((entries.data / (scale[rows] * scale[columns]), (rows, columns)), (q, q))
    skill = np.full((q, validation.skill.shape[1]), np.nan)
    skill[used] = validation.skill
    skill[:, [name.startswith("mae") for name in MEASURES]] *= scale[:, None]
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
        validation=replace(validation, skill=skill),
        scale=scale,
        process=process,
        lags=list(range(1, process.n_lags + 1)) if lags is None else lags.tolist(),
        form=str(winner.candidate.form),
        series_bands=bands,
        keys=table.keys,
        clock=table.clock,
        unit_names=table.unit_names,
        unit_means=winner.unit_means,
    )


def _measure_columns(values: Floats, grouping: Grouping) -> tuple[Floats, Floats]:
    """Return each measure's mean and deviation, which is 0 for one that is to be set aside."""
    parts = np.array_split(grouping.order, -(-values.shape[1] // 64))
    designs = (Sample(values, part, None).design(centre=True, banded=False) for part in parts)
    location, scale = np.hstack([[design.location, design.scale] for design in designs])
    if (is_flat := scale == 0).all():
        raise ValueError("Every column of X is constant or wholly missing.")
    check_scales(scale[~is_flat], grouping.order[~is_flat], grouping.labels)
    if is_flat.any():
        warn(f"Set aside as constant or wholly missing: {grouping.describe(is_flat)}.")
    return location, scale
