"""What an estimator with groups can say of a row's other cells, given those that are known."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._common.arrays import Floats, Ints
from .._inputs.arguments import Seed, check_integer, check_seed
from .._inputs.columns import check_limits, check_noise
from .._inputs.tables import CheckedTable, check_table
from .._model.imputation import joint_covariances
from .._model.labelled import Labelled
from .._model.model import Model
from .fitted import FittedEstimator

ByColumn = ArrayLike | Mapping[Any, float] | None


class Conditioning(FittedEstimator[Model]):
    """Each method warns of a row whose known cells are unlike any in the fit."""

    missing: str

    def forecast(
        self, X_early: ArrayLike, return_std: bool = False, *, return_cov: bool = False
    ) -> Labelled | tuple[Labelled, Labelled]:
        """The conditional mean of the other columns, in the order that they had at `fit`.

        Parameters
        ----------
        X_early : array, DataFrame or Series
            An array gives the leading columns in group order, and may end inside a group. A
            DataFrame gives any columns by name, and a Series one row. NaN is a cell not yet known.
        return_std : bool
            Add the conditional standard deviations. Those of `BlockCholeskyAuto`, if it is fitted
            to predict, are scaled so that 1.96 of them cover 95% of its held-out errors.
        return_cov : bool
            Add each row's joint covariance instead, whose diagonal has the squares of those.

        Returns
        -------
        mean, (mean, std) or (mean, cov)
            The m columns that some row lacks, as arrays or DataFrames. A cell that is known keeps
            its value, with a std of 0. cov is an array of shape (n, m, m), in the order of mean.
        """
        if return_std and return_cov:
            raise ValueError("Ask for return_std or return_cov; the second holds the first.")
        model, table = self._model, _check_rows(X_early, "X_early")
        mean, std = model.forecast(table, rows := model.early_rows(table), return_std)
        if return_cov:
            return mean, joint_covariances(model.gaussian, rows, model.bands, model.lacking(rows))
        return (mean, std) if return_std else mean

    def impute(
        self, X: ArrayLike, return_std: bool = False, *, noise_std: ByColumn = None
    ) -> Labelled | tuple[Labelled, Labelled]:
        """A copy of X with each NaN replaced by its mean given the rest of its row.

        Parameters
        ----------
        X : array or DataFrame of shape (n, p)
            A column that a DataFrame lacks is missing, and is added after the others.
        return_std : bool
            Add the standard deviations, as in `forecast`; they are 0 where X is known. In a row
            with thousands of holes they may be estimated from seeded draws, with a standard error
            of a few percent, and 12.5% at most.
        noise_std : number, array of shape (p,), mapping or Series by column, table, or None
            The standard deviation of each observed cell's error of measurement, which the rows of
            the fit did not have. The result then estimates every cell's true value. A column that
            a mapping leaves out is exact.

        Returns
        -------
        mean, or (mean, std) : arrays or DataFrames of shape (n, p)
        """
        model, table = self._model, check_table(X, allow_nan=True)
        places, rows = self._in_group_order(table, may_lack=True)
        noise = None if noise_std is None else check_noise(noise_std, table, places, model.grouping)
        filled = model.fill(rows, table.index, return_std, noise)
        mean, std = (self._as_whole_table(table, places, part) for part in filled)
        return (mean, std) if return_std else mean

    def sample_missing(
        self, X: ArrayLike, n_draws: int = 5, random_state: Seed = None
    ) -> list[Labelled]:
        """Copies of X, each with the NaNs of every row drawn together, given the rest of it.

        Unlike the means of `impute`, they keep the columns' spread, as multiple imputation needs.

        Parameters
        ----------
        X : array or DataFrame of shape (n, p)
        n_draws : int
        random_state : int, RandomState, Generator or None

        Returns
        -------
        list of arrays or DataFrames of shape (n, p)
        """
        n_draws, rng = check_integer(n_draws, "n_draws", 1), check_seed(random_state)
        places, rows = self._in_group_order(table := check_table(X, allow_nan=True), may_lack=True)
        draws: list[Labelled] = self._model.draw_holes(rows, table.index, n_draws, rng)
        for i, draw in enumerate(draws):  # one at a time, so that there is never a second set
            draws[i] = self._as_whole_table(table, places, draw)
        return draws

    def probability(
        self, X: ArrayLike, lower: ByColumn = None, upper: ByColumn = None
    ) -> Floats | pd.Series:
        """For each row, the probability that every limited column ends within its limits.

        It is that of the Gaussian which `forecast(return_cov=True)` gives. The integral is seeded,
        and is off by about 0.0001 for a few limits, and by up to 0.002 for dozens. A known cell
        outside its limits gives 0.

        Parameters
        ----------
        X : array, DataFrame or Series
            The known cells, as in `forecast`; but an array with all p columns is in your order.
        lower, upper : mapping or Series by column, array of shape (p,), number, or None
            ±inf or NaN is no limit. A value on its limit is within it.

        Returns
        -------
        array or Series of shape (n,)
        """
        model, table = self._model, _check_rows(X, "X")
        limits, p = check_limits(lower, upper, model.grouping), self.n_features_in_
        if model.matches_by_name(table) or table.values.shape[1] >= p:
            rows = self._in_group_order(table, may_lack=True)[1]
        else:
            rows = model.early_rows(table)
        filled = model.fill(rows, table.index, with_std=False)[0]
        return table.per_row(model.probability(rows, filled, limits), "probability")

    def _in_group_order(self, table: CheckedTable, may_lack: bool = False) -> tuple[Ints, Floats]:
        """Return the place of each of a table's columns, and its rows in group order.

        It must have all the columns, unless it `may_lack` some and names those that it has.
        """
        model, p, width = self._model, self.n_features_in_, table.values.shape[1]
        places, is_named = model.locate(table, model.grouping.rank), model.matches_by_name(table)
        if width != p and not (may_lack and is_named):
            hint = f" It lacks {model.grouping.describe(model.absent(places))}." * is_named
            raise ValueError(
                f"X has {width} features, but {type(self).__name__} is expecting {p} features as "
                f"input.{hint}"
            )
        return places, model.spread(table.values, places)

    def _as_whole_table(self, table: CheckedTable, places: Ints, rows: Floats) -> Labelled:
        """Return rows in the form of a table, and after its columns any that it lacks."""
        if not len(absent := self._model.absent(places)):
            return table.like(rows[:, places])
        labels = pd.Index(
            [*(table.labels or ()), *self._model.labels_at(absent)], tupleize_cols=False
        )
        return table.like(rows[:, np.append(places, absent)], table.with_levels(labels))


def _check_rows(X: ArrayLike, name: str) -> CheckedTable:
    """Check a table that may have NaN. A Series is one row."""
    return check_table(X.to_frame().T if isinstance(X, pd.Series) else X, name, allow_nan=True)
