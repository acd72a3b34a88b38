"""What held-out rows have shown of a model."""

from dataclasses import dataclass

import pandas as pd

from .._common.arrays import Floats
from .distance_law import DistanceLaw
from .gaussian import BandFactors, Gaussian

MEASURES = ("r2", "mae", "coverage", "mae_of_mean")  # the last is for the summary alone


@dataclass(frozen=True)
class Validation:
    skill: Floats  # a row for each variable in group order, with its MEASURES; NaN if it has none
    n_rows: int
    band_factors: BandFactors
    law: DistanceLaw | None  # None if no held-out row had a cell to judge

    def frame(self, model: Gaussian) -> pd.DataFrame:
        """In the user's order."""
        skill = self.skill[model.grouping.rank, :-1]
        frame = pd.DataFrame(skill, model.column_index(), MEASURES[:-1])
        frame.insert(0, "group", model.column_groups())
        return frame
