"""A fitted series at work on a table: its forecasts, imputations, likelihood and outliers."""

from functools import lru_cache

import numpy as np
import pandas as pd

from .._common.arrays import Ints
from .._common.errors import warn
from .._inputs.groups import list_some
from .._inputs.tails import GROSS_DEVIATIONS
from .._model.labelled import Labelled
from .._model.outliers import Findings, examine_rows, p_values, warn_if_constants_differ
from . import holes
from .model import SeriesModel
from .runs import Runs
from .table import SeriesTable

EXPLODES = (
    "The fitted model explodes: a shock grows exponentially, and so will forecasts far ahead. Fit "
    "logarithms or differences of any measure that grows, or use fewer lags."
)
_LARGE_MOVE = 3  # of a forecast, in deviations; a gross cell that the model hardly uses is harmless


def forecast(
    model: SeriesModel, table: SeriesTable, n_steps: int, with_std: bool
) -> tuple[Labelled, Labelled]:
    """Return the means and standard deviations of each unit's next rows."""
    (runs, unit_means), process = model.standardise(table), model.process
    _warn_if_blank(table)
    if n_steps > 1 and process.explodes:
        warn(EXPLODES)
    sorted_rows, counts = table.next_rows(n_steps)
    rows = table.rows[sorted_rows]
    firsts, which = np.unique(rows - runs.depths[rows], return_inverse=True)
    ends = np.empty(len(firsts), dtype=int)  # of what is known of each run
    ends[which] = runs.blank_since[rows]
    steps, gaussian_of = rows + counts - ends[which], lru_cache(8)(process.over)

    _warn_if_gross(model, table, runs, firsts, ends)

    knowns = (runs.values[first:end] for first, end in zip(firsts, ends, strict=True))
    states, roots = zip(*(holes.last_state(process, x, gaussian_of) for x in knowns), strict=True)
    means = process.advance(np.stack(states, axis=2), steps.max() + 1)[steps, :, which]
    std = np.zeros(means.shape)
    if with_std:
        variances = process.forecast_variances(steps.max() + 1)[steps]
        variances += np.array([process.spread(x, steps.max() + 1) for x in roots])[which, steps]
        std = np.sqrt(variances) * model.series_bands.at(steps + 1)[:, None]
        std *= model.series_bands.volatility(process, runs, ends, runs.units[firsts])[which]

    mean, std = model.in_data_units(means + unit_means[runs.units[rows]], std)
    if table.frame is None:
        return mean, std
    places, index = model.locate_all(table), table.index_after(sorted_rows, counts)
    frames = [pd.DataFrame(part[:, places], index, table.measures.columns) for part in (mean, std)]
    return frames[0], frames[1]


def impute(model: SeriesModel, table: SeriesTable, with_std: bool) -> tuple[Labelled, Labelled]:
    """Return the table with each hole at its mean given all the rest, and the deviations."""
    (runs, unit_means), bands, rows = model.standardise(table), model.series_bands, table.places
    means, variances = holes.complete(model.process, runs, with_std)
    std, units = np.sqrt(variances[rows]), runs.units[rows]
    if with_std:  # the blank rows that end a run are forecasts
        is_holed = std.any(axis=1)
        std *= bands.at(np.maximum(rows + 1 - runs.blank_since[rows], 1))[:, None]
        std[is_holed] *= bands.volatility(model.process, runs, rows[is_holed], units[is_holed])
    mean, std = model.in_data_units(means[rows] + unit_means[units], std)
    given, places = table.measures.values, model.locate_all(table)
    parts = np.where(np.isnan(given), mean[:, places], given), std[:, places]
    return table.like(parts[0]), table.like(np.where(np.isnan(given), parts[1], 0))


def log_likelihood(model: SeriesModel, table: SeriesTable) -> float:
    """Return the log density of a table's cells, for each row that has any."""
    runs = model.standardise(table)[0]
    units = np.sum(~runs.is_missing, axis=0) @ np.log(model.scale[model.used])
    n_rows = max(int(np.sum(~runs.is_blank)), 1)
    return float(holes.log_likelihood(model.process, runs) - units) / n_rows


def outliers(model: SeriesModel, table: SeriesTable) -> pd.DataFrame:
    """Return the table of `outliers`, in which each row is judged given those before it."""
    warn_if_constants_differ(model, model.spread(table.measures.values, model.locate_all(table)))
    found = examine_times(model, table)
    return label_times(found.as_table(model, p_values(model, found)), table)


def examine_times(model: SeriesModel, table: SeriesTable) -> Findings:
    """Return each row's distance given the rows before it, and where it is most unusual."""
    runs, rows = model.standardise(table)[0], table.places
    values = model.spread(table.measures.values, model.locate_all(table))
    # A row is blamed as its one-step errors are, with any holes before it filled in.
    errors = holes.filled_errors(model.process, runs)[rows]
    found = examine_rows(model, model.in_data_units(errors, errors)[0])
    observed = values[np.arange(len(rows)), found.places]
    # Where the past is whole, the errors give the distance. The filter is needed only before that.
    is_filtered = runs.until_past_is_whole(model.process.n_lags)
    distances = np.zeros(len(runs.values))
    distances[rows] = found.distances
    filtered = runs.without(np.flatnonzero(~is_filtered))
    distances[is_filtered] = holes.distances(model.process, filtered)
    distances = distances[rows]
    expected = observed + found.expected - found.observed
    return found._replace(
        distances=distances, judged=distances, observed=observed, expected=expected
    )


def label_times(found: pd.DataFrame, table: SeriesTable) -> pd.DataFrame:
    """Return a table of `outliers` in the form that a series has."""
    found = found.drop(columns="group")
    return found if table.frame is None else found.set_axis(table.frame.index)


def _warn_if_gross(
    model: SeriesModel, table: SeriesTable, runs: Runs, firsts: Ints, ends: Ints
) -> None:
    """Warn if these runs' forecasts rest on a cell that is far from its measure's recent level."""
    n_lags = model.process.n_lags
    rows = ends[:, None] - np.arange(2 * n_lags + 3, 0, -1)
    recent = runs.values.take(rows, axis=0, mode="clip")
    recent[rows < firsts[:, None]] = np.nan
    spans = np.fmax.reduce(recent, axis=1) - np.fmin.reduce(recent, axis=1)
    for run, measure in np.argwhere(spans > GROSS_DEVIATIONS):
        gaps = recent[run, -n_lags:, measure] - np.nanmedian(recent[run, :, measure])
        effects = abs(model.process.coef[:, measure :: len(model.used)]).toarray().max(axis=0)
        is_gross = (np.abs(gaps) > GROSS_DEVIATIONS) & (effects * np.abs(gaps) > _LARGE_MOVE)
        if is_gross.any():
            place, time = model.used[[measure]], is_gross.argmax()
            column = np.argsort(model.locate_all(table))[place[0]]
            value = table.runs.values[rows[run, time - n_lags], column]
            warn(
                "The latest cells are unlike any in the fit, so the forecast may be far off. One "
                f"is in {model.grouping.describe(place)}: {value:.6g}, where the rows near it have "
                f"about {value - model.scale[place[0]] * gaps[time]:.4g}. If that is a mistake, "
                "leave the cell blank."
            )
            return


def _warn_if_blank(table: SeriesTable) -> None:
    counts = np.bincount(table.runs.units, ~table.runs.is_blank)
    if not counts.all():
        blank = table.owners[table.keys.unit].iloc[table.blank_ends()[0][counts == 0]]
        names = [" ".join(map(str, parts)) for parts in blank.itertuples(index=False)]
        which = f" of {list_some(names)}" if names else ""
        warn(f"The forecast{which} uses no cell of X, so it knows nothing of where the series is.")
