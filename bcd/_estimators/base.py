"""The attributes and methods that an estimator with groups has once it is fitted."""

import copy
from collections.abc import Hashable
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import csr_array
from scipy.sparse.linalg import LinearOperator

from .._common.arrays import Floats, Ints
from .._inputs.arguments import Seed, check_choice, check_integer, check_seed
from .._inputs.matrices import match_if_named
from .._inputs.tables import CheckedTable, check_table
from .._inputs.weighting import check_weighted_table
from .._model.archive import Archive
from .._model.gaussian import Sampler
from .._model.labelled import Labelled
from .._model.likelihood import distances, group_distances, log_densities
from .._model.model import Model
from .._model.storage import pack_model, unpack_model
from .._model.summary import summarise
from .._search.evaluator import UNSCORED
from .conditioning import Conditioning
from .refitting import refit_model


class Estimator(Conditioning):
    """The base of the estimators with groups."""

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
    def precision_operator_(self) -> LinearOperator:
        """Ω as an operator, whose products form no p x p array."""
        return self._model.precision_operator

    @property
    def covariance_operator_(self) -> LinearOperator:
        """The inverse of Ω, likewise. Its first product factors Θ."""
        return self._model.covariance_operator

    @property
    def log_det_(self) -> float:
        """log det Ω, without any columns that are set aside."""
        return self._model.gaussian.log_det

    @property
    def noise_scale_(self) -> Floats | None:
        """The pilot's σ, or None under the plain penalty."""
        scale = self._model.noise_scale
        return None if scale is None else self._model.in_user_order(scale)

    @property
    def objective_(self) -> float:
        """The penalised objective, summed over the groups."""
        return self._model.certificate.objective

    def refit(self, X: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit a new model to other rows, with all that this one chose and without a search.

        It keeps the penalties, the kind of reweighting, the number of factors, c, ρ and the lags;
        and `search_results_`, `validation_` and the calibration of bands and p-values. All else is
        learned from X alone. Those choices suit about as many rows as this model had.

        Parameters
        ----------
        X : array or DataFrame of shape (n, p)
        sample_weight : array of shape (n,) or None

        Returns
        -------
        a new estimator, with this one's order of the columns
        """
        model, refitted = refit_model(self, X, sample_weight), copy.copy(self)
        refitted._fitted = model
        return refitted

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
        rows = self._scored_rows(table)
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
        rows = self._scored_rows(table := check_table(X, allow_nan=self.missing == "em"))
        return table.per_row(log_densities(self._model.gaussian, rows), "log_likelihood")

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
        rows = self._scored_rows(table := check_table(X, allow_nan=self.missing == "em"))
        gaussian = self._model.gaussian
        if by_group:
            return table.like(group_distances(gaussian, rows), self._model.group_index())
        return table.per_row(distances(gaussian, rows), "mahalanobis")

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

    def total_effects(self, target: Hashable) -> pd.DataFrame:
        """How far a column's forecast moves with each column of the earlier groups.

        The rest of the source's group and all before it are held fixed, and the groups between are
        left to follow. These are regression effects: causal only where no common cause is hidden.

        Parameters
        ----------
        target : column name or position

        Returns
        -------
        DataFrame with a row for each of those columns, the strongest first
            `source` and its `group`; the `direct` effect, which is in `coef_`; the `total` effect
            and its `std_error`; and that effect `standardized`, in the deviations of both.
        """
        return self._model.total_effects(self._model.grouping.locate([target], "target")[0])

    def summary(self) -> str:
        """The groups, any skill, penalties, edges and certificate, as the command prints them.

        Returns
        -------
        str
        """
        results = self._model.search_results
        is_default = results is not None and results["status"].iloc[0] == UNSCORED
        method = "the defaults, for want of rows" if is_default else self._describe_choice()
        return summarise(self._model, method, self.tol)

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

    def _scored_rows(self, table: CheckedTable) -> Floats:
        """Return a table's rows in group order, and warn if they lack whole columns."""
        places, rows = self._in_group_order(table, may_lack=self.missing == "em")
        self._model.warn_if_absent("X", places)
        return rows


def require_groups(model: object, name: str = "model") -> Estimator:
    """Return an estimator with groups, and refuse anything else."""
    if not isinstance(model, Estimator):
        raise ValueError(
            f"{name} must be one of the estimators of bcd that have groups; got {model!r:.60}."
        )
    return model
