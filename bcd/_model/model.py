"""A fitted model: a labelled Gaussian, with the record of the fit that gave it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array

from .._common.arrays import Floats, Ints
from .._common.candidate import NO_BLEND, Blend, Candidate
from .._common.errors import warn
from .._inputs.arguments import Generator
from .._inputs.tables import describe_row
from .blame import blame_cells
from .fingerprint import Fingerprint
from .gaussian import Gaussian
from .gross import GrossCells
from .imputation import Bands, draw_holes, fill
from .labelled import LabelledGaussian
from .limits import probability_within
from .matrices import overall_coef
from .ranges import Ranges
from .total_effects import find_total_effects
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
    ranges: Ranges | None = None  # a series has none, nor has a model saved before format 9
    blend: Blend = NO_BLEND
    gross_cells: GrossCells | None = None  # only a robust fit has looked for any
    fingerprint: Fingerprint | None = None  # of the fit's table, since format 10; a series has none
    part_of: Gaussian | None = None  # for a sparse part, the Gaussian with the factors; not saved

    @property
    def bands(self) -> Bands:
        factors = BandFactors() if self.validation is None else self.validation.band_factors
        return Bands(self.widening, factors)

    @property
    def is_auto(self) -> bool:
        """Whether Auto made it, or the model whose sparse part it is."""
        return self.search_results is not None and "penalty" in self.search_results

    @property
    def derives(self) -> bool:
        """Whether its fit looks for copies and totals, as every one with a search does."""
        return self.search_results is not None

    def fill(
        self, rows: Floats, index: pd.Index | None, with_std: bool, noise_std: Floats | None = None
    ) -> tuple[Floats, Floats]:
        """Fill the rows, with the model's own bands, and warn of any that it must extrapolate."""
        filled, std = fill(self.gaussian, rows, self.bands, with_std, noise_std)
        self._warn_if_extrapolated(rows, index, filled)
        return filled, std

    def draw_holes(
        self, rows: Floats, index: pd.Index | None, n_draws: int, rng: Generator
    ) -> list[Floats]:
        """Return copies of the rows with joint draws in their holes, and warn as `fill` does."""
        filled, draws = draw_holes(self.gaussian, rows, self.widening, n_draws, rng)
        self._warn_if_extrapolated(rows, index, filled)
        return draws

    def probability(self, rows: Floats, filled: Floats, limits: Floats) -> Floats:
        """Return each row's probability of ending within the limits, from what `fill` gave."""
        return probability_within(self.gaussian, rows, filled, self.bands, limits)

    def _warn_if_extrapolated(self, rows: Floats, index: pd.Index | None, filled: Floats) -> None:
        """Warn of rows that were filled from cells unlike any in the fit, and name the worst."""
        if self.ranges is None or self.scale is None:
            return
        excess = self.ranges.excess(filled, ~np.isnan(rows), self.scale)
        excess *= (filled != rows).any(axis=1)  # nothing is estimated from a whole row
        if count := int(np.sum(excess > 1)):
            row = rows[[at := int(excess.argmax())]]
            place, expected = blame_cells(self.gaussian, row, self.widening)
            name = describe_row(at, index) + f", and of {count - 1:,} more," * (count > 1)
            is_known_far = self.ranges.excess(row, ~np.isnan(row), self.scale)[0] > 1
            warn(
                f"The known cells of {name} {'are' if is_known_far else 'lead to values'} unlike "
                "any in the fit, so the estimates may be far off. The worst cell is in "
                f"{self.grouping.describe(place)}: {row[0, place[0]]:.6g}, where the rest of the "
                f"row suggests {expected[0]:.4g}. If that is a mistake, leave the cell blank."
            )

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
        whole = self.part_of or self.gaussian
        return np.sqrt(whole.covariance.diagonal) * ~whole.aside

    def total_effects(self, target: int) -> pd.DataFrame:
        """Return the table of `total_effects` for the column at this place."""
        direct, total, errors = find_total_effects(self.gaussian, target)
        sources, scale = slice(len(total)), self._deviations
        if self.ranges is None:
            warn(
                "This model was saved by a release that did not keep its number of rows, so it has "
                "no std_error. Use its refit on the same table."
            )
        counts = np.full(len(scale), np.nan) if self.ranges is None else self.ranges.counts
        standardized = total * scale[sources] / (scale[target] or 1)
        table = {
            "source": self.labels_at(sources),
            "group": self.group_index().repeat(self.grouping.sizes)[sources],
            "direct": direct,
            "total": total,
            "std_error": errors / np.sqrt(np.minimum(counts[sources], counts[target]).clip(1)),
            "standardized": standardized,
        }
        strongest = np.argsort(-np.abs(standardized), kind="stable")
        return pd.DataFrame(table).iloc[strongest].reset_index(drop=True)

    def list_gross_cells(self) -> pd.DataFrame:
        """Return `gross_cells_`, which is empty unless the fit was robust."""
        none = np.empty(0, dtype=int)
        rows, places, observed, expected = self.gross_cells or (none, none, 1.0 * none, 1.0 * none)
        columns = self.labels_at(places)
        return pd.DataFrame(
            {"row": rows, "column": columns, "observed": observed, "expected": expected}
        )

    def skill(self) -> pd.DataFrame:
        """Return `validation_`."""
        if self.validation is None:
            raise AttributeError(
                "This model has no validation_: it had too few rows to hold any out, or was saved "
                "by a release that did not keep it. Fit it again."
            )
        return self.by_column(self.validation.skill[:, : len(SHOWN_MEASURES)], SHOWN_MEASURES)
