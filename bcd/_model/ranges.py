"""What a fit has seen of each column, and the cells that are far outside it."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from .._common.arrays import Floats, Mask

# A known cell is unlike the fit's at so many deviations beyond their range. Clean rows of real
# tables with heavy tails reach about ten.
GROSS_DEVIATIONS = 15
_OF_FORECAST = 1 / 3  # of that margin; a forecast from clean cells all but stays in the range
_CHANCE = 1e-7  # of a Gaussian cell beyond the margin, where few rows leave its deviation in doubt


class Ranges(NamedTuple):
    counts: Floats  # the effective number of rows in which each column was observed
    lowest: Floats  # infinite where the fit had only a covariance
    highest: Floats

    def excess(self, filled: Floats, is_known: Mask, scale: Floats) -> Floats:
        """Return how far each row's farthest cell is outside, over the margin that it is allowed.

        A column that is set aside has a scale of 0, and is not judged.
        """
        counts, which = np.unique(self.counts, return_inverse=True)
        student = -stdtrit(np.maximum(counts - 1, 1), _CHANCE)[which]
        margins = np.maximum(student, GROSS_DEVIATIONS) * np.where(scale > 0, scale, np.inf)
        beyond = np.abs(filled - filled.clip(self.lowest, self.highest)) / margins
        beyond[~is_known] /= _OF_FORECAST
        return np.asarray(np.fmax.reduce(beyond, axis=1, initial=0))
