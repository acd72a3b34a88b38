"""A Gaussian as users see it: with their labels, and in their order of the columns.

A *place* is a column's position in group order. Tables come in through `locate` and `spread`, and
results go out through `in_user_order` and `labels_at`.
"""

from collections.abc import Hashable
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, triu

from .._common.arrays import Floats, Ints
from .._common.errors import warn
from .._inputs.groups import Grouping, label_key, list_some
from .._inputs.tables import CheckedTable
from . import matrices
from .gaussian import Gaussian
from .imputation import Bands, fill
from .operators import SymmetricOperator

Labelled: TypeAlias = Floats | pd.DataFrame


def warn_if_no_cell(rows: Floats) -> None:
    """Warn of rows that are to be forecast from nothing."""
    if count := int(np.isnan(rows).all(axis=1).sum()):
        warn(
            f"The forecast of {count:,} row{'s' * (count > 1)} uses no cell, so it is only the "
            "mean: this model never looks at other rows. To forecast the next rows of a series, "
            "use BlockCholeskyVAR (--series)."
        )


@dataclass(frozen=True)
class LabelledGaussian:
    """Its matrices are in the user's order, and are built on first use."""

    gaussian: Gaussian
    grouping: Grouping

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def in_user_order(self, values: Floats, axis: int = 0) -> Floats:
        """Return an array with this axis put from group order into the user's."""
        return values.take(self.grouping.rank, axis)

    def _sparse_in_user_order(self, matrix: csr_array) -> csr_array:
        return csr_array(matrix[self.grouping.rank][:, self.grouping.rank]).sorted_indices()

    def _dense_in_user_order(self, matrix: Floats) -> Floats:
        return matrix[np.ix_(self.grouping.rank, self.grouping.rank)]

    def labels_at(self, places: Ints | slice) -> pd.Index:
        """Return the labels of these columns, or the user's positions if they have none."""
        labels = self.grouping.labels
        index = pd.Index(range(self.gaussian.p) if labels is None else labels, tupleize_cols=False)
        return index[self.grouping.order[places]]

    def group_index(self) -> pd.Index:
        return pd.Index(self.grouping.names, tupleize_cols=False)

    def by_column(self, values: Floats, names: Any) -> pd.DataFrame:
        """Return a labelled row of `values` for each column, with its group first."""
        rank = self.grouping.rank
        frame = pd.DataFrame(values[rank], self.labels_at(rank), names)
        frame.insert(0, "group", self.group_index().repeat(self.grouping.sizes)[rank])
        return frame

    def matches_by_name(self, table: CheckedTable) -> bool:
        return table.labels is not None and self.grouping.labels is not None

    def locate(self, table: CheckedTable, otherwise: Ints) -> Ints:
        """Return the place of each of a table's columns by name; without names, `otherwise`."""
        if not self.matches_by_name(table):
            return otherwise[: table.values.shape[1]]
        known = {label_key(label): i for i, label in enumerate(self.grouping.labels or ())}
        if unknown := [label for label in table.labels or () if label_key(label) not in known]:
            raise ValueError(f"The model was not fitted on a column named {list_some(unknown)}.")
        return self.grouping.rank[[known[label_key(label)] for label in table.labels or ()]]

    def spread(self, values: Floats, places: Ints) -> Floats:
        """Return a table in group order with these columns, and NaN in all others."""
        full = np.full((len(values), self.gaussian.p), np.nan)
        full[:, places] = values
        return full

    def absent(self, places: Ints) -> Ints:
        """Return the places that are not among these, in the user's order."""
        return self.grouping.rank[~np.isin(self.grouping.rank, places)]

    def warn_if_absent(self, name: str, places: Ints) -> None:
        """Warn if a table that is to be scored has only some of the places."""
        if len(absent := self.absent(places)):
            names = self.grouping.describe(absent)
            warn(f"{name} lacks {names}, so the rows are scored on the rest.")

    def lacking(self, rows: Floats) -> Ints:
        """Return the places of the columns that have a NaN, in the user's order."""
        return self.grouping.rank[np.isnan(rows).any(axis=0).take(self.grouping.rank)]

    def early_rows(self, table: CheckedTable) -> Floats:
        """Return the rows to forecast from. Without names, the table has the leading places."""
        p, width = self.gaussian.p, table.values.shape[1]
        places = self.locate(table, np.arange(p))
        if width > p or not np.isnan(rows := self.spread(table.values, places)).any():
            raise ValueError(
                f"X_early has {width} columns and the model {p}, so none is left to forecast."
            )
        warn_if_no_cell(rows)
        return rows

    def fill(self, rows: Floats, index: pd.Index | None, with_std: bool) -> tuple[Floats, Floats]:
        """Return the rows with the conditional mean in each hole, and the standard deviations.

        A fitted model names a row by the `index`, if it must warn of it.
        """
        return fill(self.gaussian, rows, Bands(), with_std)

    def forecast(self, table: CheckedTable, rows: Floats, with_std: bool) -> list[Labelled]:
        """Return the means and deviations of the columns that a table's `early_rows` lack."""
        columns = table.with_levels(self.labels_at(places := self.lacking(rows)))
        filled = self.fill(rows, table.index, with_std)
        return [table.like(part[:, places], columns) for part in filled]

    @cached_property
    def groups(self) -> dict[Hashable, Ints]:
        return self.grouping.as_dict()

    @cached_property
    def coef(self) -> csr_array:
        return self._sparse_in_user_order(matrices.overall_coef(self.gaussian))

    @cached_property
    def noise_precision(self) -> csr_array:
        return self._sparse_in_user_order(matrices.overall_theta(self.gaussian))

    @cached_property
    def precision_in_group_order(self) -> csr_array:
        return matrices.sparse_precision(self.gaussian)

    @cached_property
    def sparse_precision(self) -> csr_array:
        return self._sparse_in_user_order(self.precision_in_group_order)

    @cached_property
    def precision(self) -> Floats:
        matrices.require_dense_room(self.gaussian, "precision_")
        return self._dense_in_user_order(matrices.dense_precision(self.gaussian))

    @cached_property
    def covariance(self) -> Floats:
        matrices.require_dense_room(self.gaussian, "covariance_")
        return self._dense_in_user_order(matrices.dense_covariance(self.gaussian))

    @cached_property
    def precision_operator(self) -> SymmetricOperator:
        return SymmetricOperator(self.gaussian.precision_times, self.grouping, self.gaussian.aside)

    @cached_property
    def covariance_operator(self) -> SymmetricOperator:
        return SymmetricOperator(self.gaussian.covariance_times, self.grouping, self.gaussian.aside)

    def partial_correlation(self) -> csr_array:
        return self._sparse_in_user_order(self.correlations_in_group_order())

    def correlations_in_group_order(self) -> csr_array:
        """Return the partial correlations. A column that is set aside has no entry."""
        precision = self.precision_in_group_order.tocoo()
        reciprocal = 1 / np.sqrt(precision.diagonal() + self.gaussian.aside)
        values = -precision.data * (reciprocal[precision.row] * reciprocal[precision.col])
        values[precision.row == precision.col] = 1
        return csr_array((values, (precision.row, precision.col)), shape=precision.shape)

    def ranked_links(self) -> tuple[Ints, Floats]:
        """Return each edge's two places, as two rows, and its partial correlation; strong first."""
        links = triu(self.correlations_in_group_order(), 1, format="coo")
        strongest = np.argsort(-np.abs(links.data), kind="stable")
        return np.array([links.row, links.col], dtype=int)[:, strongest], links.data[strongest]

    def edges(self) -> pd.DataFrame:
        return self.label_links(*self.ranked_links())

    def label_links(self, places: Ints, correlations: Floats) -> pd.DataFrame:
        """Return the table of `edges` for these links."""
        groups = np.searchsorted(self.grouping.bounds, places, side="right")
        link = pd.Index(["across", "within"])[(groups[0] == groups[1]).astype(int)]
        return self.label_pairs(places).assign(partial_correlation=correlations, link=link)

    def label_pairs(self, places: Ints) -> pd.DataFrame:
        """Return the columns and the groups of some pairs, whose places are two rows."""
        groups = np.searchsorted(self.grouping.bounds, places, side="right") - 1
        return pd.DataFrame(
            {
                "source": self.labels_at(places[0]),
                "target": self.labels_at(places[1]),
                "source_group": self.group_index()[groups[0]],
                "target_group": self.group_index()[groups[1]],
            }
        )
