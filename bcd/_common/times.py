"""Groups as times: the same measures in each, perhaps after a first group of covariates."""

from typing import NamedTuple

import numpy as np

from .arrays import Ints


def doubling_lags(most: int) -> list[int]:
    """Return 1, 2, 4, ... and `most`, without a power of two that is nearly as many."""
    return [2**i for i in range(most.bit_length()) if 2**i <= 0.75 * most] + [most]


class Times(NamedTuple):
    """In group order, measure j at time t is the column n_covariates + t * n_measures + j."""

    n_covariates: int
    n_measures: int
    n_times: int

    @classmethod
    def of(cls, sizes: Ints) -> "Times":
        """Return the times of these groups. There are none unless all but the first are equal."""
        first, last = int(sizes[0]), int(sizes[-1])
        if np.any(sizes[1:] != last):
            return cls(int(sizes.sum()), last, 0)
        return cls(0, last, len(sizes)) if first == last else cls(first, last, len(sizes) - 1)

    @property
    def n_columns(self) -> int:
        return self.n_covariates + self.n_times * self.n_measures

    def time_of(self, places: Ints) -> Ints:
        """Return the time of each column, which is -1 for a covariate."""
        return np.maximum((places - self.n_covariates) // self.n_measures, -1)

    def later(self, places: Ints, steps: Ints | int) -> Ints:
        """Return the same measures so many times later. A covariate stays where it is."""
        return places + (places >= self.n_covariates) * (steps * self.n_measures)
