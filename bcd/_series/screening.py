"""A series' gross cells: the cheap look for one, and a robust fit's search for all."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import median_filter

from .._common.arrays import Floats
from .._common.candidate import Candidate, Pass, penalty_rate
from .._common.spreads import quantiles, robust_deviations
from .._inputs.doubts import Columns, Doubts
from .._inputs.groups import Grouping
from .._model.gross import FAR, GrossCells, Parts, find_gross_cells
from .._solver.sample import Sample
from . import holes
from .lags import usual_lags
from .model import SeriesModel
from .runs import Runs
from .selection import FEWEST_WINDOWS
from .table import SeriesTable
from .training import Settings, Training

_NEAR_CELLS = 5  # whose median two gross ones in a row do not move
_MOST_LAGS = 8  # of a measure's own past in a rough fit: enough for a week of days


@dataclass(frozen=True)
class _SeriesDoubts(Doubts):
    """A cell is compared with those near it in time, since the level of a series may wander."""

    runs: Runs

    def usual_values(self, cells: Floats) -> Floats:
        return _local_medians(cells)

    def largest_z(self) -> Floats:
        changes = np.diff(self.runs.values, axis=0)
        changes[self.runs.bounds[1:-1] - 1] = 0
        np.copyto(changes, 0, where=np.isnan(changes))
        # A spike makes two changes, so only half of their squares count.
        scales = np.sqrt(np.einsum("ij,ij->j", changes, changes) / (2 * max(len(changes), 1)))
        extremes = Sample(changes, self.grouping.order, None).extremes
        return np.fmax(Columns(0 * scales, scales, *extremes).largest_z(), self.columns.largest_z())


def warn_of_doubts(
    table: SeriesTable,
    grouping: Grouping,
    means: Floats,
    scales: Floats,
    robust: bool,
    is_graph: bool,
) -> None:
    """Warn of all that is doubtful in a series whose measures have these means and deviations."""
    columns = Columns(means, scales, *Sample(table.runs.values, grouping.order, None).extremes)
    doubts = _SeriesDoubts(table.measures, grouping, table.order, columns, table.runs)
    doubts.warn(None if robust else "robust=True", is_graph)


def _local_medians(cells: Floats) -> Floats:
    """Return the median of the observed cells nearest to each of a measure's times."""
    if not len(seen := np.flatnonzero(~np.isnan(cells))):
        return cells
    medians = median_filter(cells[seen], _NEAR_CELLS, mode="mirror")
    return np.asarray(np.interp(np.arange(len(cells)), seen, medians))


def hide_gross_cells(table: SeriesTable, settings: Settings) -> SeriesTable:
    """Return the table with NaN in the gross cells of its runs."""
    runs, lags = table.runs, usual_lags(table.runs)[:_MOST_LAGS]
    errors = runs.values - quantiles(runs.values, 0.5)
    is_used = np.isfinite(scales := robust_deviations(errors))
    if len(ends := runs.window_ends(lags)) < FEWEST_WINDOWS or not is_used.any():
        return table
    values = errors[:, is_used] / scales[is_used]
    guesses = np.apply_along_axis(_local_medians, 0, values)
    guesses[np.abs(guesses) > FAR] = 0  # a sensor can be stuck for longer than those medians allow
    rate = min(penalty_rate(2 * values.shape[1], len(ends)), 0.5)
    rough = Candidate((Pass("two-step", None, 2 * rate, rate),), n_lags=1, form="levels")

    def fit(filled: Floats) -> Parts:
        whole = replace(runs, values=filled)
        training = Training(whole, filled, ends, lags, holes.guess_start(whole), settings)
        if (found := training.fit_all(rough)) is None:
            return []
        process = training.as_process(rough, found)
        return [] if process.explodes else list(holes.blocks(process, whole, looks_ahead=True))

    is_gross = np.zeros(runs.values.shape, dtype=bool)
    is_gross[:, is_used] = find_gross_cells(values, guesses, fit)
    return replace(table, runs=replace(runs, values=np.where(is_gross, np.nan, runs.values)))


def hide_if_robust(model: SeriesModel, table: SeriesTable, settings: Settings) -> SeriesTable:
    """Return the table as a fit like the model's would take it."""
    return table if model.gross_cells is None else hide_gross_cells(table, settings)


def with_gross_cells(model: SeriesModel, table: SeriesTable, shown: SeriesTable) -> SeriesModel:
    """Return the model with a list of the cells that a table has, and was not `shown`."""
    at, columns = np.nonzero((shown.runs.is_missing & ~table.runs.is_missing)[table.places])
    (runs, unit_means), rows = model.standardise(shown), table.places[at]
    means = holes.complete(model.process, runs, False)[0][rows] + unit_means[runs.units[rows]]
    places = model.locate_all(table)[columns]
    expected = model.in_data_units(means, means)[0][np.arange(len(at)), places]
    observed = table.measures.values[at, columns]
    cells = GrossCells(table.measures.labels_of(at), places, observed, expected)
    return replace(model, gross_cells=cells)
