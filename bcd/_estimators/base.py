"""The attributes and methods that an estimator with groups has once it is fitted."""

from collections.abc import Hashable
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from .._common.arrays import Floats, Ints
from .._inputs.arguments import Seed, check_choice, check_integer, check_seed
from .._inputs.matrices import match_if_named
from .._inputs.tables import CheckedTable, check_table
from .._inputs.weighting import check_weighted_table
from .._model.archive import Archive
from .._model.gaussian import Sampler
from .._model.imputation import draw_holes, fill
from .._model.labelled import Labelled
from .._model.likelihood import distances, group_distances, log_densities
from .._model.model import Model
from .._model.storage import pack_model, unpack_model
from .._model.summary import summarise
from .fitted import FittedEstimator


class Estimator(FittedEstimator[Model]):
    """The base of the estimators with groups."""

    missing: str

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "em"
        return tags

    @property
    def location_(self) -> Floats:
        """The mean."""
        return self._model.in_user_order(self._model.gaussian.mean)

    @property
    def groups_(self) -> dict[Hashable, Ints]:
        """Each group's name and column positions, in group order."""
        return self._model.groups

    @property
    def coef_(self) -> csr_array:
        """A: row k regresses column k on the earlier groups."""
        return self._model.coef

    @property
    def sparse_precision_(self) -> csr_array:
        """Ω = (I - A)' Θ (I - A)."""
        return self._model.sparse_precision

    @property
    def precision_(self) -> Floats:
        """Ω as a dense array."""
        return self._model.precision

    @property
    def covariance_(self) -> Floats:
        """The inverse of Ω, as a dense array."""
        return self._model.covariance

    @property
    def noise_scale_(self) -> Floats | None:
        """The pilot's σ, or None under the plain penalty."""
        scale = self._model.noise_scale
        return None if scale is None else self._model.in_user_order(scale)

    @property
    def objective_(self) -> float:
        """The penalised objective, summed over the groups."""
        return self._model.certificate.objective

    def score(self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None) -> float:
        """The mean Gaussian log-likelihood of the rows of X.

        Parameters
        ----------
        X : array or DataFrame of shape (n, p)
        y : ignored
        sample_weight : array of shape (n,) or None
            The rows' weights in that mean.

        Returns
        -------
        float
        """
        table, weights = check_weighted_table(X, sample_weight, self.missing == "em")
        rows = self._in_group_order(table)[1]
        if weights is not None:
            rows, weights = rows[weights > 0], weights[weights > 0]
        return float(np.average(log_densities(self._model.gaussian, rows), weights=weights))

    def score_samples(self, X: ArrayLike) -> Floats | pd.Series:
        """The Gaussian log-likelihood of each row of X, or of its observed cells.

        Parameters
        ----------
        X : array or DataFrame of shape (n, p)

        Returns
        -------
        array or Series of shape (n,)
        """
        table, _, rows = self._whole_rows(X)
        return _per_row(log_densities(self._model.gaussian, rows), table, "log_likelihood")

    def mahalanobis(self, X: ArrayLike, by_group: bool = False) -> Labelled | pd.Series:
        """The squared Mahalanobis distance of each row of X.

        Parameters
        ----------
        X : array or DataFrame of shape (n, p)
        by_group : bool
            Give a column for each group, which says how unusual it is given the earlier ones.

        Returns
        -------
        array, Series or DataFrame of shape (n,) or (n, number of groups)
        """
        table, _, rows = self._whole_rows(X)
        gaussian = self._model.gaussian
        if by_group:
            return table.like(group_distances(gaussian, rows), self._model.group_index())
        return _per_row(distances(gaussian, rows), table, "mahalanobis")

    def forecast(
        self, X_early: ArrayLike, return_std: bool = False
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

        Returns
        -------
        mean, or (mean, std) : arrays or DataFrames
            The columns that some row lacks. A cell that is known keeps its value, with a std of 0.
        """
        if isinstance(X_early, pd.Series):
            X_early = X_early.to_frame().T
        table = check_table(X_early, "X_early", allow_nan=True)
        mean, std = self._model.forecast(table, self._model.bands if return_std else None)
        return (mean, std) if return_std else mean

    def impute(
        self, X: ArrayLike, return_std: bool = False
    ) -> Labelled | tuple[Labelled, Labelled]:
        """A copy of X with each NaN replaced by its mean given the rest of its row.

        Parameters
        ----------
        X : array or DataFrame of shape (n, p)
        return_std : bool
            Add the standard deviations, as in `forecast`; they are 0 where X is known. In a row
            with thousands of holes they may be estimated from seeded draws, with a standard error
            of a few percent, and 12.5% at most.

        Returns
        -------
        mean, or (mean, std) : arrays or DataFrames of shape (n, p)
        """
        table, places, rows = self._whole_rows(X, allow_nan=True)
        filled = fill(self._model.gaussian, rows, self._model.bands if return_std else None)
        mean, std = (table.like(part[:, places]) for part in filled)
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
        table, places, rows = self._whole_rows(X, allow_nan=True)
        draws: list[Labelled] = draw_holes(
            self._model.gaussian, rows, self._model.widening, n_draws, rng
        )
        for i, draw in enumerate(draws):  # one at a time, so that there is never a second set
            draws[i] = table.like(draw[:, places])
        return draws

    def sample(self, n_samples: int = 1, random_state: Seed = None) -> Labelled:
        """Draw rows from the model; a DataFrame if it was fitted on one.

        Parameters
        ----------
        n_samples : int
        random_state : int, RandomState, Generator or None

        Returns
        -------
        array or DataFrame of shape (n_samples, p)
        """
        model, n_samples = self._model, check_integer(n_samples, "n_samples", 1)
        draws = Sampler(model.gaussian).table(n_samples, check_seed(random_state))
        draws = model.in_user_order(draws, axis=1)
        if model.grouping.labels is None:
            return draws
        return pd.DataFrame(draws, columns=pd.Index(model.grouping.labels))

    def partial_correlation(self) -> csr_array:
        """The correlation of each pair given all other columns, with ones on the diagonal.

        Returns
        -------
        csr_array of shape (p, p)
        """
        return self._model.partial_correlation()

    def summary(self) -> str:
        """The groups, any skill, penalties, edges and certificate, as the command prints them.

        Returns
        -------
        str
        """
        return summarise(self._model, self._describe_choice(), self.tol)

    def get_precision(self) -> Floats:
        """Ω as a dense array, as in scikit-learn.

        Returns
        -------
        array of shape (p, p)
        """
        return self.precision_

    def error_norm(
        self,
        comp_cov: ArrayLike,
        norm: str = "frobenius",
        scaling: bool = True,
        squared: bool = True,
    ) -> float:
        """The distance between `covariance_` and another covariance, as in scikit-learn.

        Parameters
        ----------
        comp_cov : array or DataFrame of shape (p, p)
            A DataFrame is matched by name, if it has the names of the model's columns.
        norm : "frobenius" or "spectral"
        scaling : bool
            Divide the squared norm by p.
        squared : bool

        Returns
        -------
        float
        """
        check_choice(norm, "norm", ("frobenius", "spectral"))
        comp_cov = match_if_named(comp_cov, "comp_cov", self._model.grouping.labels)
        other, p = np.asarray(comp_cov, dtype=float), self.n_features_in_
        if other.shape != (p, p):
            raise ValueError(f"comp_cov must have shape ({p}, {p}); its shape is {other.shape}.")
        size = np.linalg.norm(other - self.covariance_, "fro" if norm == "frobenius" else 2)
        square = float(size**2 / p if scaling else size**2)
        return square if squared else square**0.5

    def _describe_choice(self) -> str:
        """Say how the penalties were chosen, for the summary."""
        return "as given"

    def _pack(self) -> Archive:
        return pack_model(self._model)

    @staticmethod
    def _unpack(archive: Archive) -> Model:
        return unpack_model(archive)

    def _saved_params(self) -> dict[str, Any]:
        params = super()._saved_params()
        if not (params.get("cv") is None or isinstance(params["cv"], Integral | list)):
            # A splitter is code, which a saved file never holds; its folds are data.
            params["cv"] = getattr(self, "_splits", None)
        return params

    def _whole_rows(
        self, X: ArrayLike, allow_nan: bool = False
    ) -> tuple[CheckedTable, Ints, Floats]:
        """Return the checked table, its columns' places, and its rows in group order."""
        table = check_table(X, allow_nan=allow_nan or self.missing == "em")
        return table, *self._in_group_order(table)

    def _in_group_order(self, table: CheckedTable) -> tuple[Ints, Floats]:
        """Return the place of each of a table's columns, and its rows. It must have them all."""
        model, p, width = self._model, self.n_features_in_, table.values.shape[1]
        places = model.locate(table, model.grouping.rank)
        if width != p:
            absent = np.setdiff1d(np.arange(p), places)
            is_named = model.matches_by_name(table)
            hint = f" It lacks {model.grouping.describe(absent)}." if is_named else ""
            raise ValueError(
                f"X has {width} features, but {type(self).__name__} is expecting {p} features as "
                f"input.{hint}"
            )
        return places, model.spread(table.values, places)


def _per_row(values: Floats, source: CheckedTable, name: str) -> Floats | pd.Series:
    return values if source.labels is None else pd.Series(values, index=source.index, name=name)
