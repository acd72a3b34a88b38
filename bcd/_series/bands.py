"""How a process's standard deviations are corrected, so that 95% bands cover 95%."""

from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats, Ints
from .process import Process
from .runs import Runs

RECENT_ROWS = 30  # whose errors show how calm a measure has lately been
_LARGEST_ERROR = 6  # in deviations; one gross cell must not widen the bands for long


class Bands(NamedTuple):
    factors: Floats  # for 1, 2, ... steps ahead; the last serves all later steps
    # The rows that the model's own noise is worth beside the recent errors; `inf` ignores those.
    prior_rows: float = np.inf

    def at(self, steps: Ints) -> Floats:
        """Return the factor for each of these numbers of steps ahead."""
        return self.factors[np.minimum(steps, len(self.factors)) - 1]

    def volatility(self, process: Process, runs: Runs, rows: Ints, units: Ints) -> Floats:
        """Return each measure's noise in these units before these rows, over its usual size."""
        if np.isinf(self.prior_rows):
            return np.ones((len(rows), process.n_measures))
        sums, counts = recent_errors(process, runs, rows, units)
        return shrunk_volatility(sums, counts, self.prior_rows)


def shrunk_volatility(sums: Floats, counts: Floats, prior_rows: float) -> Floats:
    """Return the mean of some `recent_errors`, shrunk towards 1 by `prior_rows` usual ones."""
    return (sums + prior_rows) / (counts + prior_rows)


def recent_errors(process: Process, runs: Runs, rows: Ints, units: Ints) -> tuple[Floats, Floats]:
    """Return the sum and number of a unit's last errors before each row; a usual one is 1."""
    seen = np.flatnonzero(~runs.is_blank)
    ends = np.searchsorted(seen, rows)
    firsts = np.maximum(ends - RECENT_ROWS, np.searchsorted(runs.units[seen], units))
    changes = np.bincount(firsts, minlength=len(seen) + 1) - np.bincount(ends, None, len(seen) + 1)
    needed = np.flatnonzero(changes.cumsum())  # those in any range from a first up to its end
    usual = np.sqrt(2 / np.pi * process.forecast_variances(1)[0].clip(1e-300))
    sizes = np.minimum(np.abs(process.errors(runs, seen[needed])) / usual, _LARGEST_ERROR)
    firsts, ends = np.searchsorted(needed, [firsts, ends])

    def between(cells: Floats) -> Floats:
        totals = np.insert(cells.cumsum(axis=0), 0, 0, axis=0)
        return np.asarray(totals[ends] - totals[firsts])

    return between(np.nan_to_num(sizes)), between(1.0 * ~np.isnan(sizes))
