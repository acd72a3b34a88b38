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

    def are_exceeded(self, filled: Floats, is_known: Mask, scale: Floats) -> Mask:
        """Return which cells are far outside. A column that is set aside has a scale of 0."""
        with np.errstate(invalid="ignore"):
            beyond = np.maximum(self.lowest - filled, filled - self.highest)
        least = GROSS_DEVIATIONS * np.where(scale > 0, scale, np.inf)
        rows, places = np.nonzero(is_far := beyond > _OF_FORECAST * least)
        student = -stdtrit(np.maximum(self.counts[places] - 1, 1), _CHANCE) * scale[places]
        margins = np.maximum(least[places], student) * np.where(is_known[is_far], 1, _OF_FORECAST)
        is_far[rows, places] = beyond[is_far] > margins
        return is_far
