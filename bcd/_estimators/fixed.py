"""The estimator at given penalties."""

from typing import Any, Self

from numpy.typing import ArrayLike

from .._common.candidate import Candidate, Pass
from .._inputs.arguments import check_number
from .._inputs.groups import GroupsArgument
from .._search.fitting import fit_whole
from .._search.selection import Choice
from .base import Estimator
from .building import build_model, require_solution
from .preparing import Prepared, prepare_covariance, prepare_table, usual_penalties


class BlockCholesky(Estimator):
    """A sparse precision matrix Ω = (I - A)' Θ (I - A) for columns in ordered groups.

    A regresses each group on the earlier ones, and the block-diagonal Θ is the precision of
    what is left. `converged_` certifies a global minimum under the "convex" penalty and of each
    step under "two-step", and otherwise a stationary point.

    Parameters
    ----------
    groups : None, "ordered", sequence of int, sequence of str, or mapping
        One group; one column a group; the group sizes; a label for each column, with groups in
        order of first appearance; or `{name: columns}`, by column name or position.
    lambda1, lambda2 : float or None
        The penalties on A and on Θ. None is 2 sqrt(log p / n) and sqrt(log p / n).
    penalty : "scaled", "two-step", "convex" or "plain"
        "scaled" is free of units and bounded below, and alternates between A and Θ. "two-step" fits
        A once and then Θ, which is quicker and usually forecasts better. "convex" penalises Θ A in
        place of A. "plain" is the paper's printed objective.
    missing : "error" or "em"
        "em" fits a table with NaN by the likelihood of its observed cells, which it takes to be
        missing at random. The table may then have up to 2,000 columns; Auto has no limit.
    bandwidth : int or None
        Regress each group on only this many groups before it.
    weights : array of shape (p, p) or None
        Symmetric factors on the penalty of each pair; `inf` forbids the pair.
    assume_centered : bool
        Take the mean as 0.
    tol : float
        The largest violation of the optimality conditions to accept. It has no units.
    max_iter : int
        The most iterations. Each alternates on the working sets, then checks every entry.
    n_jobs : int or None
        Threads; -1 is all.
    verbose : bool
        Show a progress bar.

    Examples
    --------
    >>> X, _ = bcd.datasets.make_staged([5] * 3, 200, random_state=0)
    >>> model = bcd.BlockCholesky([5] * 3, lambda1=0.2, lambda2=0.1).fit(X)
    >>> model.converged_
    True
    """

    def __init__(
        self,
        groups: GroupsArgument = None,
        *,
        lambda1: float | None = None,
        lambda2: float | None = None,
        penalty: str = "scaled",
        missing: str = "error",
        bandwidth: int | None = None,
        weights: ArrayLike | None = None,
        assume_centered: bool = False,
        tol: float = 1e-4,
        max_iter: int = 100,
        n_jobs: int | None = -1,
        verbose: bool = False,
    ) -> None:
        self.groups = groups
        self.lambda1 = lambda1
        self.lambda2 = lambda2
        self.penalty = penalty
        self.missing = missing
        self.bandwidth = bandwidth
        self.weights = weights
        self.assume_centered = assume_centered
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs
        self.verbose = verbose

    def fit(self, X: ArrayLike, y: Any = None, sample_weight: ArrayLike | None = None) -> Self:
        """Fit to a table with one observation a row.

        Parameters
        ----------
        X : array or DataFrame of shape (n, p)
        y : ignored
        sample_weight : array of shape (n,) or None
            Only their ratios matter. The rows then count as (Σ w)² / Σ w².

        Returns
        -------
        self
        """
        return self._fit(prepare_table(X, sample_weight, self.get_params(deep=False)))

    def fit_covariance(self, S: ArrayLike, n_samples: float) -> Self:
        """Fit to the covariance, with divisor n, of `n_samples` rows. The mean is taken as 0.

        Parameters
        ----------
        S : array or DataFrame of shape (p, p)
        n_samples : float
            It may be an effective number, and so fractional.

        Returns
        -------
        self
        """
        return self._fit(prepare_covariance(S, n_samples, self.get_params(deep=False)))

    def _fit(self, prepared: Prepared) -> Self:
        problem = prepared.problem
        lambda1, lambda2 = usual_penalties(prepared)
        lambda1 = lambda1 if self.lambda1 is None else check_number(self.lambda1, "lambda1")
        lambda2 = lambda2 if self.lambda2 is None else check_number(self.lambda2, "lambda2")
        candidate = Candidate((Pass(self.penalty, None, lambda1, lambda2),))
        fitted = fit_whole(problem, candidate, self.n_jobs, verbose=self.verbose)
        require_solution(fitted, candidate, prepared)
        self._fitted = build_model(Choice(candidate, fitted), prepared)
        return self
