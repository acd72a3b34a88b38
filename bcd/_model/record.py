"""A Gaussian with the record of the fit that gave it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd

from .._common.arrays import Floats, Ints
from .._solver.passes import Recipe
from .gaussian import BandFactors, Gaussian
from .validation import Validation


@dataclass(frozen=True)
class Certificate:
    lambda1: float
    lambda2: float
    objective: float
    kkt_violation: float
    converged: bool
    n_iter: int


def results_frame(columns: dict[str, list[Any]]) -> pd.DataFrame:
    """No reweighting stays None, which pandas would turn into NaN."""
    kinds = {"reweighting": object}
    return pd.DataFrame(
        {name: pd.Series(own, dtype=kinds.get(name)) for name, own in columns.items()}
    )


@dataclass(frozen=True)
class Model(Gaussian):
    """The certificate and `noise_scale` are the sparse part's. Arrays are in group order."""

    certificate: Certificate
    noise_scale: Floats | None
    search_results: pd.DataFrame | None
    recipe: Recipe
    derived: Ints  # the places of the exact copies and totals, which follow from their parts
    is_weighted: bool = False  # whether its rows had unequal weights
    validation: Validation | None = None  # only Auto has one
    reading: dict[str, list[str]] | None = None  # how `bcd fit` read its table

    @property
    def band_factors(self) -> BandFactors:
        return BandFactors() if self.validation is None else self.validation.band_factors

    @cached_property
    def _without_factors(self) -> "Model":
        return replace(self, distribution=self.sparse, validation=None)

    @property
    def sparse_part(self) -> "Model":
        return self._without_factors if self.has_factors else self
