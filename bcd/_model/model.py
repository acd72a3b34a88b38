"""A fitted model: a labelled Gaussian, with the record of the fit that gave it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array

from .._common.arrays import Floats, Ints
from .._common.candidate import Candidate
from .gaussian import Gaussian
from .imputation import Bands, fill
from .labelled import LabelledGaussian
from .matrices import overall_coef
from .validation import SHOWN_MEASURES, BandFactors, Validation


@dataclass(frozen=True)
class Certificate:
    """How nearly the fit is optimal. With common factors, it covers only the sparse part."""

    lambda1: float
    lambda2: float
    objective: float
    kkt_violation: float
    converged: bool
    n_iter: int


def results_frame(columns: dict[str, list[Any]]) -> pd.DataFrame:
    """Return `search_results_`, in which a reweighting of None does not turn into NaN."""
    kinds = {"reweighting": object}
    return pd.DataFrame(
        {name: pd.Series(values, dtype=kinds.get(name)) for name, values in columns.items()}
    )


@dataclass(frozen=True)
class Model(LabelledGaussian):
    """All that a fitted estimator holds. Arrays are in group order."""

    candidate: Candidate
    certificate: Certificate
    noise_scale: Floats | None  # the pilot's σ
    derived: Ints  # the places of the exact copies and totals
    widening: Floats | float  # the factor on each column's bands; above 1 if it was seldom seen
    is_weighted: bool  # whether the rows had unequal weights
    search_results: pd.DataFrame | None
    validation: Validation | None  # only Auto has one
    reading: dict[str, list[str]] | None = None  # how `bcd fit` read its table
    scale: Floats | None = None  # the columns' deviations in the fit; 0 for one that is set aside
    part_of: Gaussian | None = None  # for a sparse part, the Gaussian with the factors; not saved

    @property
    def bands(self) -> Bands:
        factors = BandFactors() if self.validation is None else self.validation.band_factors
        return Bands(self.widening, factors)

    @property
    def sparse_part(self) -> "Model":
        """The model without its common factors."""
        return self._without_factors if self.gaussian.has_factors else self

    @cached_property
    def _without_factors(self) -> "Model":
        sparse = self.gaussian.without_factors()
        return replace(self, gaussian=sparse, validation=None, part_of=self.gaussian)

    def effects(self) -> pd.DataFrame:
        return self.label_effects(*self.ranked_effects())

    def ranked_effects(self) -> tuple[Ints, Floats]:
        """Return each effect's source and target, as two rows, and its value; strong first."""
        entries, scale = coo_array(overall_coef(self.gaussian)), self._deviations
        sizes = np.abs(entries.data) * scale[entries.col] / scale[entries.row]
        strongest = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
        places = np.array([entries.col, entries.row], dtype=int)
        return places[:, strongest], entries.data[strongest]

    def label_effects(self, places: Ints, coefficients: Floats) -> pd.DataFrame:
        """Return the table of `effects` for these entries of A."""
        table = self.label_pairs(places)
        table.insert(2, "coefficient", coefficients)
        table.insert(3, "standardized", coefficients * np.divide(*self._deviations[places]))
        return table

    @cached_property
    def _deviations(self) -> Floats:
        """The columns' deviations; or the model's own, if it was saved without those."""
        if self.scale is not None:
            return self.scale
        nothing, bands = np.full((1, self.gaussian.p), np.nan), Bands(1, BandFactors())
        return np.asarray(fill(self.part_of or self.gaussian, nothing, bands)[1][0])

    def skill(self) -> pd.DataFrame:
        """Return `validation_`."""
        if self.validation is None:
            raise AttributeError(
                "This model was saved by a release that did not keep validation_. Fit it again."
            )
        return self.by_column(self.validation.skill[:, : len(SHOWN_MEASURES)], SHOWN_MEASURES)
