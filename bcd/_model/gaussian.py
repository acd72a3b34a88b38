"""A fitted model as users see it: in their column order, and with their labels."""

from collections.abc import Hashable
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, triu
from scipy.sparse.linalg import spsolve

from .._common.arrays import Floats, Ints, Mask
from .._common.memory import require_memory
from .._inputs.arguments import Generator
from .._inputs.groups import Grouping, label_key, list_some
from .._inputs.tables import Table
from .completion import Completed, Query, complete
from .factor_model import Distribution, parts_of
from .precision import Precision
from .sparse import SparseGaussian

Labelled: TypeAlias = Floats | pd.DataFrame

BAND_LEVEL, BAND_DEVIATIONS = 0.95, 1.96
# A hole with this many times the variance that it would have alone is in a long gap. There, the
# narrow bands that suit a smooth table's lone holes would cover only half.
_GAP_VARIANCE = 4


class BandFactors(NamedTuple):
    """On the standard deviation of a cell given the earlier groups, and given all other cells."""

    forecast: float = 1
    imputation: float = 1


@dataclass(frozen=True)
class Gaussian:
    """`distribution` is in group order. Matrices in the user's order are built on first use."""

    distribution: Distribution
    grouping: Grouping
    # In group order: the factor on a band, which is above 1 for a column that was seldom seen.
    widening: Floats | float = field(default=1.0, kw_only=True)

    def __getstate__(self) -> dict[str, Any]:
        return {own.name: getattr(self, own.name) for own in fields(self)}

    @property
    def sparse(self) -> SparseGaussian:
        """The distribution without its common factors."""
        return parts_of(self.distribution)[0]

    @property
    def has_factors(self) -> bool:
        return self.sparse is not self.distribution

    @property
    def loadings(self) -> Floats:
        """In group order."""
        return parts_of(self.distribution)[1]

    @property
    def band_factors(self) -> BandFactors:
        return BandFactors()

    def _in_user_order(self, matrix: csr_array) -> csr_array:
        rank = self.grouping.rank
        reordered = csr_array(matrix[rank][:, rank])
        reordered.sort_indices()
        return reordered

    @cached_property
    def groups(self) -> dict[Hashable, Ints]:
        return self.grouping.as_dict()

    @cached_property
    def coef(self) -> csr_array:
        return self._in_user_order(self.distribution.coef)

    @cached_property
    def noise_precision(self) -> csr_array:
        return self._in_user_order(self.distribution.theta)

    @cached_property
    def sparse_precision(self) -> csr_array:
        return self._in_user_order(self.distribution.sparse_precision())

    @cached_property
    def precision(self) -> Floats:
        self.distribution.require_dense_room("precision_")
        return self.distribution.dense_precision()[np.ix_(self.grouping.rank, self.grouping.rank)]

    @cached_property
    def covariance(self) -> Floats:
        self.distribution.require_dense_room("covariance_")
        return self.distribution.dense_covariance()[np.ix_(self.grouping.rank, self.grouping.rank)]

    def partial_correlation(self) -> csr_array:
        precision = self.sparse_precision.tocoo()
        reciprocal = 1 / np.sqrt(precision.diagonal() + self.distribution.aside)
        values = -precision.data * (reciprocal[precision.row] * reciprocal[precision.col])
        values[precision.row == precision.col] = 1
        return csr_array((values, (precision.row, precision.col)), shape=precision.shape)

    def ranked_links(self) -> tuple[Ints, Floats]:
        """Each edge's two places in group order and its partial correlation, strongest first."""
        links = triu(self.partial_correlation(), 1, format="coo")
        strongest = np.argsort(-np.abs(links.data), kind="stable")
        places = self.grouping.rank[np.array([links.row, links.col])[:, strongest]]
        return np.sort(places, axis=0), links.data[strongest]

    def edges(self) -> pd.DataFrame:
        return self.label_links(*self.ranked_links())

    def label_links(self, places: Ints, values: Floats) -> pd.DataFrame:
        grouping = self.grouping
        groups = np.searchsorted(grouping.bounds, places, side="right") - 1
        columns, names = self.column_index()[grouping.order], self.group_index()
        return pd.DataFrame(
            {
                "source": columns[places[0]],
                "target": columns[places[1]],
                "source_group": names[groups[0]],
                "target_group": names[groups[1]],
                "partial_correlation": values,
                "link": pd.Index(["across", "within"])[(groups[0] == groups[1]).astype(int)],
            }
        )

    def column_index(self) -> pd.Index:
        labels = self.grouping.labels
        return pd.Index(
            range(self.distribution.p) if labels is None else labels, tupleize_cols=False
        )

    def group_index(self) -> pd.Index:
        return pd.Index(self.grouping.names, tupleize_cols=False)

    def column_groups(self) -> pd.Index:
        """The name of each column's group, in the user's order."""
        return self.group_index().repeat(self.grouping.sizes)[self.grouping.rank]

    def locate(self, table: Table) -> Ints | None:
        """The model's column for each of the table's, if both have names."""
        if table.labels is None or self.grouping.labels is None:
            return None
        known = {label_key(label): i for i, label in enumerate(self.grouping.labels)}
        unknown = [label for label in table.labels if label_key(label) not in known]
        if unknown:
            raise ValueError(f"The model was not fitted on a column named {list_some(unknown)}.")
        return np.array([known[label_key(label)] for label in table.labels])

    def spread(self, values: Floats, columns: Ints) -> Floats:
        """Lay the given columns out in group order, with NaN for all others."""
        full = np.full((len(values), self.distribution.p), np.nan)
        full[:, self.grouping.rank[columns]] = values
        return full

    def fill(self, X: Floats, with_std: bool) -> tuple[Floats, Floats]:
        """Replace each NaN of X, which is in group order; the results are in the user's."""
        filled, found, missing = self._complete(X, Query(with_std))
        std = np.zeros(X.shape)
        if with_std:
            whole = self.distribution
            std[missing] = np.sqrt(found.variances) * self._widening_at(missing)
            std[missing] *= self._band_factors_at(missing, found.variances)
            # Of a column that is set aside, the spread is 0, unknown, or NaN like its mean.
            spreads = 0 * whole.mean + np.where(np.isinf(self.widening), np.inf, 0)
            np.copyto(std, spreads, where=np.isnan(X) & whole.aside)
        return filled[:, self.grouping.rank], std[:, self.grouping.rank]

    def draw_holes(self, X: Floats, n_draws: int, rng: Generator) -> list[Floats]:
        """As `fill`, with draws in place of the means."""
        n_holes = int(np.sum(np.isnan(X) & ~self.distribution.aside))
        require_memory(
            8 * n_draws * (X.size + 2 * n_holes), f"{n_draws:,} draws", "Ask for fewer at a time."
        )
        normals = rng.standard_normal((n_draws, n_holes))
        filled, found, missing = self._complete(X, Query(normals=normals, rng=rng))
        widening, tables = self._widening_at(missing), []
        means = filled[missing]
        for deviations in found.deviations:
            filled[missing] = means + widening * deviations
            tables.append(filled[:, self.grouping.rank])
        return tables

    def _complete(self, X: Floats, query: Query) -> tuple[Floats, Completed, Mask]:
        """X with the means; all that was found; and the holes, but for columns set aside."""
        whole = self.distribution
        centred, filled = whole.centre(X), np.where(np.isnan(X), whole.mean, X)
        found, missing = complete(whole, centred, query), np.isnan(centred)
        filled[missing] += found.means
        return filled, found, missing

    def _widening_at(self, missing: Mask) -> Floats:
        return np.broadcast_to(self.widening, missing.shape)[missing]

    def _band_factors_at(self, missing: Mask, variances: Floats) -> Floats | float:
        """A hole after its row's last cell is a forecast, and so is one in a long gap."""
        forecast, imputation = self.band_factors
        if forecast == imputation:
            return forecast
        is_unknown = (missing | self.distribution.aside)[:, ::-1]
        is_ahead = np.logical_and.accumulate(is_unknown, axis=1)[:, ::-1][missing]
        over_least = variances * np.broadcast_to(self._precision_diagonal, missing.shape)[missing]
        shares = np.log(over_least.clip(1, _GAP_VARIANCE)) / np.log(_GAP_VARIANCE)
        return imputation * (forecast / imputation) ** np.where(is_ahead, 1, shares)

    @cached_property
    def _precision_diagonal(self) -> Floats:
        return Precision(*parts_of(self.distribution)).diagonal

    def split_columns(self, table: Table) -> tuple[Ints, Ints]:
        """The columns that a table gives, and those that some row of it lacks."""
        given = self.locate(table)
        if given is None:
            given = self.grouping.order[: table.values.shape[1]]
        is_too_wide = table.values.shape[1] > len(given)
        reached = given if is_too_wide else given[~np.isnan(table.values).any(axis=0)]
        if len(reached) == self.distribution.p:
            raise ValueError(
                f"X_early has {table.values.shape[1]} columns and the model {self.distribution.p}, "
                "so none is left to forecast."
            )
        return given, np.setdiff1d(np.arange(self.distribution.p), reached)

    def first_deviation(self) -> float:
        """The standard deviation of the first column in group order."""
        size = self.distribution.bounds[1]
        theta = self.sparse.solvable_theta[:size, :size].tocsc()
        variance = np.atleast_1d(spsolve(theta, np.eye(size, 1).ravel()))[0]
        return float(np.sqrt(variance + self.loadings[0] @ self.loadings[0]))

    def forecast(self, table: Table, with_std: bool) -> tuple[Labelled, Labelled]:
        given, others = self.split_columns(table)
        mean, std = self.fill(self.spread(table.values, given), with_std)
        columns = table.with_levels(self.column_index()[others])
        return table.like(mean[:, others], columns), table.like(std[:, others], columns)
