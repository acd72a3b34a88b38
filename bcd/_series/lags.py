"""How far back a series' windows reach."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._common.arrays import Floats, Ints
from .own_past import fit_nested, in_levels, own_products
from .runs import Runs, mean_by
from .windows import Windows

# A measure's own past reaches back so many lags, with so many rows for each: two weeks of daily
# differences, or four.
_USUAL_LAGS = (15, 10), (29, 100)
_LONGEST_SEASON = 54  # lags, for the differences of a year of weeks or a day of half hours
_ROWS_FOR_SEASON = 4  # for each lag; with three, a fit can be far off and its bands far too narrow
_KEPT_WINDOWS = 2 / 3  # of those that one lag has; no choice of lags leaves fewer
_LEAST_GAIN = 0.002  # of the noise's variance, for each lag past the usual; less is not worth time
_SAMPLED_WINDOWS, _SAMPLED_MEASURES = 2000, 32  # enough to show a season


class Reach(NamedTuple):
    """How far back a fit looked, which a refit keeps."""

    lags: list[int]  # that each window had
    n_used: int  # of those, by the own past or by the lasso
    n_of_others: int  # at which other measures were offered to the lasso
    n_relations: int  # cointegrating ones, if its form has any; 0 if that is not known


def usual_lags(runs: Runs) -> Ints:
    """Return 1, 2, ... up to as many lags as the rows can estimate well."""
    n_windows, supported = _support(runs)
    most = max(min(n_lags, n_windows // rows_each) for n_lags, rows_each in _USUAL_LAGS)
    return np.arange(1, 1 + max(min(most, supported), 1))


def seasonal_lags(runs: Runs) -> Ints:
    """Return the usual lags, or more where the measures' own autoregressions call for them by BIC.

    More lags for every series would overfit those without a season, and leave fewer windows.
    """
    usual, (n_windows, supported) = usual_lags(runs), _support(runs)
    lags = np.arange(1, 1 + min(_LONGEST_SEASON, n_windows // _ROWS_FOR_SEASON, supported))
    if len(lags) <= len(usual):
        return usual
    ends = runs.window_ends(lags)[-_SAMPLED_WINDOWS:]
    first, n = ends[0] - len(lags), len(ends)
    windows = Windows(_sample_measures(runs, first), ends - first, lags)
    deviances = fit_nested(in_levels(own_products(windows)), n).deviances.mean(axis=0)
    bic = deviances[1:] + max(np.log(n), _LEAST_GAIN * n) * lags
    return lags[: len(usual) + int(bic[len(usual) - 1 :].argmin())]


def _support(runs: Runs) -> tuple[int, int]:
    """Return the number of windows with one lag, and the most lags that keep enough of them."""
    depths = np.sort(runs.depths[runs.window_ends(np.array([1]))])
    return len(depths), depths[int((1 - _KEPT_WINDOWS) * len(depths))] if len(depths) else 1


def _sample_measures(runs: Runs, first: int) -> Floats:
    """Return some measures from this row on, less their units' means, and with holes interpolated.

    Long lags would otherwise seem to help, as they average out those means and holes.
    """
    stride, units = -(-runs.values.shape[1] // _SAMPLED_MEASURES), runs.units[first:]
    values = runs.values[first:, ::stride]
    centred = pd.DataFrame(values - mean_by(units, values, units[-1] + 1)[1][units])
    return np.ascontiguousarray(centred.interpolate(limit_direction="both").fillna(0))
