"""What a fit has seen of each column, and the cells that are far outside it."""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from .._common.arrays import Floats, Mask
from .._inputs.tails import GROSS_DEVIATIONS

# A known cell is unlike the fit's at GROSS_DEVIATIONS beyond their range, and a forecast at this
# share of that margin. One from clean cells all but stays in the range.
_OF_FORECAST = 1 / 3
_CHANCE = 1e-7  # of a Gaussian cell beyond the margin, where few rows leave its deviation in doubt


class Ranges(NamedTuple):
    counts: Floats  # the effective number of rows in which each column was observed
    lowest: Floats  # infinite where the fit had only a covariance
    highest: Floats

    def excess(self, filled: Floats, is_known: Mask, scale: Floats) -> Floats:
        """Return how far each row's farthest cell is outside, over the margin that it is allowed.

        It may be 0 where that is under 1. A column with a scale of 0 is set aside, and not judged.
        """
        counts, which = np.unique(self.counts, return_inverse=True)
        student = -stdtrit(np.maximum(counts - 1, 1), _CHANCE)[which]
        margins = np.maximum(student, GROSS_DEVIATIONS) * np.where(scale > 0, scale, np.inf)
        least, excess = _OF_FORECAST * margins, np.zeros(len(filled))
        rows = np.any((filled < self.lowest - least) | (filled > self.highest + least), axis=1)
        beyond = np.abs(filled[rows] - filled[rows].clip(self.lowest, self.highest))
        excess[rows] = np.fmax.reduce(beyond / np.where(is_known[rows], margins, least), axis=1)
        return excess
