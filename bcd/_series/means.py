"""The units' own means, shrunk towards the common one as far as their few rows call for."""

from typing import NamedTuple

import numpy as np

from .._common.arrays import Floats, Ints
from .runs import mean_by

_MOST_PERSISTENT = 0.9  # past this slope, a unit's rows would count for next to nothing


class UnitMeans(NamedTuple):
    means: Floats  # a row for each unit
    prior_rows: Floats  # for each measure, the rows that its common mean of 0 is worth

    @classmethod
    def of(cls, values: Floats, units: Ints, n_units: int, slopes: Floats) -> "UnitMeans":
        """Estimate them from standardised rows. `slopes` are the autocorrelations within units."""
        counts, means = mean_by(units, values, n_units)
        freedom = np.maximum(counts.sum(axis=0) - np.sum(counts > 0, axis=0), 1)
        within = np.nansum((values - means[units]) ** 2, axis=0) / freedom
        slopes = slopes.clip(0, _MOST_PERSISTENT)
        in_long_run = within * (1 + slopes) / (1 - slopes)
        # The spread of the means, less the part that their own errors explain.
        excess = np.sum(counts * means**2 - (counts > 0) * in_long_run, axis=0)
        between = np.maximum(excess / counts.sum(axis=0).clip(1), 1e-3)
        prior_rows = in_long_run / between + 1e-9
        return cls(means * counts / (counts + prior_rows), prior_rows)

    def of_others(self, values: Floats, units: Ints, n_units: int) -> Floats:
        """Return the means of units that the fit did not have."""
        counts, means = mean_by(units, values, n_units)
        return means * counts / (counts + self.prior_rows)
