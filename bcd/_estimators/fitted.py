"""What every estimator has once it is fitted, whether to groups or to a series."""

import os
from pathlib import Path
from typing import IO, Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import csr_array
from sklearn.exceptions import NotFittedError

from .._common.files import write_files
from .._model.archive import Archive, Refusal
from .._model.model import Model
from .lazy import LazyEstimator

M = TypeVar("M", bound=Model)


class FittedEstimator(LazyEstimator, Generic[M]):
    """All fitted state is one model, which is set in one step, so a fit is whole or absent."""

    _fitted: M
    n_jobs: int | None
    tol: float

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_fitted")

    @property
    def _model(self) -> M:
        if not self.__sklearn_is_fitted__():
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet; call fit first.")
        return self._fitted

    @property
    def n_features_in_(self) -> int:
        """The number of columns, p."""
        return self._model.gaussian.p

    @property
    def feature_names_in_(self) -> NDArray[np.object_]:
        """The column names, if the data had names that are all strings."""
        labels = self._model.grouping.labels
        if labels is None or not all(isinstance(label, str) for label in labels):
            raise AttributeError("The model was not fitted on columns named by strings.")
        return np.array(labels, dtype=object)

    @property
    def lambda1_(self) -> float:
        """The penalty used on A."""
        return self._model.certificate.lambda1

    @property
    def lambda2_(self) -> float:
        """The penalty used on Θ."""
        return self._model.certificate.lambda2

    @property
    def noise_precision_(self) -> csr_array:
        """Θ: the precision of each group, or time, given the earlier ones."""
        return self._model.noise_precision

    @property
    def kkt_violation_(self) -> float:
        """The largest violation of the optimality conditions, over every entry."""
        return self._model.certificate.kkt_violation

    @property
    def converged_(self) -> bool:
        """Whether `kkt_violation_` is at most `tol`."""
        return self._model.certificate.converged

    @property
    def n_iter_(self) -> int:
        """The iterations that the slowest group took."""
        return self._model.certificate.n_iter

    def edges(self) -> pd.DataFrame:
        """One row for each pair that is dependent given the rest, the strongest first.

        Returns
        -------
        DataFrame
            source and target (the source is the earlier in group order), source_group,
            target_group, partial_correlation, and link ("within" or "across"). A series has the
            links at one time, given the past: source, target and partial_correlation.
        """
        return self._model.edges()

    def effects(self) -> pd.DataFrame:
        """One row for each entry of `coef_`, the strongest first: what predicts what.

        An edge between two groups is no such effect. It also reflects Θ, and can have either sign.

        Returns
        -------
        DataFrame
            source and target; coefficient, in the data's units; standardized, in the deviations of
            both; then source_group and target_group, or for a series the lag.
        """
        return self._model.effects()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fitted estimator to one `.npz` file, which `bcd.load` opens.

        Parameters
        ----------
        path : str or path
            It is replaced only once the new file is whole.
        """
        write_files({Path(path): self._write})

    def _write(self, file: IO[bytes]) -> None:
        self._pack().write(file, type(self).__name__, self._saved_params())

    @classmethod
    def _restore(cls, archive: Archive) -> Self:
        """Return the estimator that `save` wrote."""
        model = cls._unpack(archive)  # this brings the parameters up to date too
        params = archive.params()
        if unknown := params.keys() - cls().get_params():
            raise Refusal(f"is damaged: unknown estimator or parameter: {min(unknown)!r}")
        estimator = cls(**params)
        estimator._fitted = model
        return estimator

    def _saved_params(self) -> dict[str, Any]:
        return dict(self.get_params(deep=False))

    def _pack(self) -> Archive:
        raise NotImplementedError

    @staticmethod
    def _unpack(archive: Archive) -> M:
        raise NotImplementedError
