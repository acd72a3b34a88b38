"""The estimator for a table with a row for each time."""

import copy
from collections.abc import Hashable, Sequence
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from .._common.arrays import Ints
from .._inputs.arguments import check_choice, check_integer, check_n_jobs, check_number
from .._long.roles import as_names
from .._model.archive import Archive
from .._model.labelled import Labelled
from .._parallel.blas import limit_blas
from .._parallel.threads import count_threads
from .._search.plan import GOALS
from .._series import prediction
from .._series.building import fit_series, refit_series
from .._series.model import SeriesModel
from .._series.storage import pack_series, unpack_series
from .._series.summary import summarise_series
from .._series.table import Keys, read_series
from .._series.training import Settings
from .._solver.problem import Stopping
from .fitted import FittedEstimator

Names = Hashable | list[Hashable] | None


class BlockCholeskyVAR(FittedEstimator[SeriesModel]):
    """A sparse vector autoregression, for one series or a panel of them.

    It makes every choice from the data, and fits gaps and missing cells. It sets aside measures
    that are constant or wholly missing.

    Parameters
    ----------
    lags : int, list of int, or None
        The largest lag, or the lags to use, such as [1, 7]. None chooses.
    goal : "predict" or "graph"
        "graph" keeps the effects and the edges sparse, and takes out each unit's own mean.
    unit : column name, list of them, or None
        Whose series a row belongs to.
    time : column name or None
        Without it, the times are the index if that holds dates, and else the order of the rows.
        The step is their commonest difference, or the calendar's, such as month ends. A skipped
        step is a missing row; but a business day that no unit has is a holiday.
    segment : column name, list of them, or None
        No lag crosses a change in these, such as the day. Times may start again in each.
    robust : bool
        Treat gross cells as missing: those too far from what the cells before, beside and after
        them predict. `gross_cells_` lists them. A table that is given later is taken as it is.
    tol, max_iter, n_jobs, verbose
        As in `BlockCholesky`.

    Examples
    --------
    >>> walks = np.random.default_rng(0).standard_normal((200, 3)).cumsum(axis=0)
    >>> bcd.BlockCholeskyVAR().fit(walks).forecast(walks, steps=12).shape
    (12, 3)
    """

    def __init__(
        self,
        lags: int | Sequence[int] | None = None,
        *,
        goal: str = "predict",
        unit: Names = None,
        time: Hashable | None = None,
        segment: Names = None,
        robust: bool = False,
        tol: float = 1e-4,
        max_iter: int = 100,
        n_jobs: int | None = -1,
        verbose: bool = False,
    ) -> None:
        self.lags = lags
        self.goal = goal
        self.unit = unit
        self.time = time
        self.segment = segment
        self.robust = robust
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.verbose = verbose

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: ArrayLike, y: Any = None) -> Self:
        """Fit to a table with a row for each time.

        Parameters
        ----------
        X : array, DataFrame or Series
            Every column but the unit, the time and the segment is a measure. NaN is a missing cell.
        y : ignored

        Returns
        -------
        self
        """
        check_choice(self.goal, "goal", tuple(GOALS))
        check_choice(self.robust, "robust", (False, True))
        settings, lags = self._settings(), self._lags()
        unit, segment = ([] if x is None else as_names(x, X) for x in (self.unit, self.segment))
        table = read_series(X, Keys(unit, segment, self.time))
        with limit_blas(count_threads(self.n_jobs)):
            self._fitted = fit_series(table, lags, self.goal, self.robust, settings)
        return self

    def refit(self, X: ArrayLike) -> Self:
        """Fit a new model to other rows, with all that this one chose and without a search.

        It keeps the penalties, the lags and the form of the own past; and `validation_` and the
        calibration of bands and p-values. All else is learned from X alone.

        Parameters
        ----------
        X : array, DataFrame or Series

        Returns
        -------
        a new estimator, with this one's order of the measures
        """
        model, settings, refitted = self._model, self._settings(), copy.copy(self)
        with limit_blas(count_threads(self.n_jobs)):
            refitted._fitted = refit_series(model, model.read(X), settings)
        return refitted

    def _settings(self) -> Settings:
        check_n_jobs(self.n_jobs)
        tol = check_number(self.tol, "tol", positive=True)
        stopping = Stopping(tol, check_integer(self.max_iter, "max_iter", 1))
        return Settings(stopping, self.n_jobs, self.verbose)

    def _lags(self) -> Ints | None:
        """Return the lags that were given, in rising order."""
        lags: Any = self.lags
        if lags is None:
            return None
        if isinstance(lags, Integral):
            return np.arange(1, 1 + check_integer(lags, "lags", 1))
        if np.ndim(lags) != 1 or len(lags) == 0:
            raise ValueError(f"lags must be None, an integer or a list of them; got {lags!r}.")
        return np.unique([check_integer(lag, "Each of lags", 1) for lag in lags])

    @property
    def lags_(self) -> list[int]:
        """The lags, in rising order."""
        return list(self._model.lags)

    @property
    def coef_(self) -> list[csr_array]:
        """The effects: `coef_[lag - 1][target, source]`, with a measure's own past folded in."""
        return self._model.coefs

    @property
    def gross_cells_(self) -> pd.DataFrame:
        """The cells that `robust` has hidden: `row`, `column`, `observed` and `expected`."""
        return self._model.list_gross_cells()

    @property
    def validation_(self) -> pd.DataFrame:
        """For each measure, how well the latest rows are forecast one step ahead from the earlier.

        It has `r2`; `mae`, in the measure's unit; the `coverage` of the 95% band; and the
        `mae_of_last_value`, which is the error to beat.
        """
        return self._model.skill()

    def forecast(
        self, X: ArrayLike, steps: int = 1, *, return_std: bool = False
    ) -> Labelled | tuple[Labelled, Labelled]:
        """The rows that follow those of X, for each unit.

        Parameters
        ----------
        X : array, DataFrame or Series
            The series so far, or its end. Wholly blank last rows are the first steps to forecast.
            To condition on cells that are known ahead, use `impute`.
        steps : int
        return_std : bool
            Add the standard deviations. To predict, they are scaled so that 1.96 of them cover 95%
            of the held-out errors, and may follow the size of the latest errors.

        Returns
        -------
        mean, or (mean, std) : arrays of shape (steps, q), or DataFrames
            A DataFrame's index has the times, after any unit and segment.
        """
        model, steps = self._model, check_integer(steps, "steps", 1)
        mean, std = prediction.forecast(model, model.read_latest(X), steps, return_std)
        return (mean, std) if return_std else mean

    def impute(
        self, X: ArrayLike, return_std: bool = False
    ) -> Labelled | tuple[Labelled, Labelled]:
        """A copy of X with each NaN replaced by its mean given the rows before, beside and after.

        Parameters
        ----------
        X : array, DataFrame or Series
        return_std : bool
            Add the standard deviations, as in `forecast`; they are 0 where X is known.

        Returns
        -------
        mean, or (mean, std) : arrays or DataFrames with the rows and columns of X
        """
        mean, std = prediction.impute(self._model, self._model.read(X), return_std)
        return (mean, std) if return_std else mean

    def score(self, X: ArrayLike, y: Any = None) -> float:
        """The mean Gaussian log-likelihood of the rows of X, each given those before it.

        Parameters
        ----------
        X : array, DataFrame or Series
        y : ignored

        Returns
        -------
        float
        """
        return prediction.log_likelihood(self._model, self._model.read(X))

    def outliers(self, X: ArrayLike) -> pd.DataFrame:
        """How unusual each row is given those before it, and because of which cell.

        The rows of the fit look more usual than new ones; `bcd.cross_val_outliers` allows for that.

        Parameters
        ----------
        X : array, DataFrame or Series

        Returns
        -------
        DataFrame with a row for each of X's
            `mahalanobis`, `p_value`, `column`, `observed` and `expected`, as in Auto.
        """
        return prediction.outliers(self._model, self._model.read(X))

    def summary(self) -> str:
        """The lags, skill, penalties, effects, edges and certificate, as the command prints them.

        Returns
        -------
        str
        """
        method = "chosen for a graph" if self.goal == "graph" else "chosen to predict"
        return summarise_series(self._model, method, self.tol)

    def _pack(self) -> Archive:
        return pack_series(self._model)

    @staticmethod
    def _unpack(archive: Archive) -> SeriesModel:
        return unpack_series(archive)
