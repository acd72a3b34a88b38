"""Time the regressions of bcd beside their peers at an equal objective, and print a Markdown table.

Each case regresses the last group of a real table on the columns before it. A peer runs at ever
tighter tolerances, and is timed at the first that comes within 1e-6 of our objective.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bcd import BlockCholesky
from bcd._estimators.preparing import prepare_table
from bcd._kernels import solver
from bcd._parallel.threads import Team
from bcd._solver.pilot import fit_pilot, new_screen
from bcd._solver.solution import Pilot, Rows

from peer_solvers import Missing, Timed, timed, timed_in_r
from suites.oracles.real_tables import load_table

TOLERANCES = (1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8, 1e-10)
EQUAL = 1e-6
MULTIVARIATE = {"bank": 84, "tcell": 580, "beijing": 432}  # how many columns each table keeps
PILOTS = ("beijing", "weather", "eeg")


class Case:
    """Y, the last group of a table, on Z, the columns before it, at the default penalties."""

    def __init__(self, name: str, n_columns: int | None = None) -> None:
        table = load_table(name).fold(2)
        X = table.train[:, :n_columns]
        (self.n, p), q = X.shape, table.groups[-1]
        self.Z, self.Y, self.m = X[:, :-q], X[:, -q:], p - q
        self.lambda1 = 2 * np.sqrt(np.log(p) / self.n)
        self.title = f"{name}: {q} on {self.m:,} columns, {self.n} rows"
        self.model = BlockCholesky([self.m, q], penalty="two-step", n_jobs=1)
        self.problem = prepare_table(X, None, self.model.get_params()).problem
        self.batch = self.problem.layout.batches[-1]

    def residual_covariance(self, coef: np.ndarray) -> np.ndarray:
        residuals = self.Y - self.Z @ coef.T
        return residuals.T @ residuals / self.n


def compare(
    title: str,
    ours: Timed,
    peers: dict[str, Callable[[float], Timed]],
    objective: Callable[[np.ndarray], float],
) -> None:
    """Print a row for each peer, which takes a tolerance."""
    seconds, target = ours[0], objective(ours[1])
    for name, peer in peers.items():
        try:
            for tol in TOLERANCES:
                theirs, coef = peer(tol)
                if (excess := (objective(coef) - target) / abs(target)) <= EQUAL:
                    break
        except Missing as reason:
            print(f"| {title} | {seconds:.3g} | {name} | | missing: {reason} |", flush=True)
            continue
        verdict = "" if excess <= EQUAL else f", with an objective {excess:.0e} higher"
        ratio = f"{theirs / seconds:.3g}{verdict}"
        print(f"| {title} | {seconds:.3g} | {name} | {theirs:.3g} | {ratio} |", flush=True)


def multivariate(name: str) -> None:
    """tr(Θ S) + λ Σ |A_ki|, with Θ held at that of the two-step fit."""
    case = Case(name, MULTIVARIATE[name])
    fitted = case.model.fit(np.hstack([case.Z, case.Y])).noise_precision_[case.m :]
    theta, ones = fitted[:, case.m :].toarray(), np.ones(case.batch.size)
    penalty = case.lambda1 * np.sqrt(np.median(theta.diagonal()))  # about the scaled penalty's
    start = Rows(fitted.data, fitted.indices.astype(np.intc), fitted.indptr.astype(np.intc))

    def ours() -> np.ndarray:
        screen = new_screen(case.problem, case.batch, Team())
        settings = case.batch.bounds, 0, penalty * ones, ones, 0, ones, None
        kernel = solver.Alternation(screen, *settings, hold_theta=True)
        kernel.load(Rows.empty(len(ones)), start)
        kernel.run(case.model.tol, case.model.max_iter)
        return Rows(*kernel.coef()).matrix(case.m).toarray()

    def mrce(tol: float) -> Timed:
        options = f"lam2 = {penalty / 2}, method = 'fixed.omega', omega = theta, tol.in = {tol}"
        call = f"t(MRCE::mrce(Z, Y, {options}, maxit.in = 1e5)$Bhat)"
        return timed_in_r("MRCE", call, Z=case.Z, Y=case.Y, theta=theta)

    def objective(coef: np.ndarray) -> float:
        return np.sum(theta * case.residual_covariance(coef)) + penalty * np.abs(coef).sum()

    compare(case.title, timed(ours), {"R MRCE": mrce}, objective)


def pilot(name: str) -> None:
    """Each column's lasso. The peers are given the noise scales, which bcd has to find."""
    case = Case(name)
    settings = case.problem, case.batch, case.lambda1, case.problem.stopping, Team(), None
    seconds, fit = timed(partial(fit_pilot, *settings))
    assert isinstance(fit, Pilot)
    levels = case.lambda1 * fit.noise_scale / 2

    def celer(tol: float) -> Timed:
        try:
            from celer import Lasso
        except ImportError:
            raise Missing("pip install celer") from None
        Z, lasso = np.asfortranarray(case.Z), partial(Lasso, tol=tol, fit_intercept=False)
        pairs = list(zip(levels, case.Y.T, strict=True))
        with warnings.catch_warnings(action="ignore"):
            return timed(lambda: np.array([lasso(level).fit(Z, y).coef_ for level, y in pairs]))

    def glmnet(tol: float) -> Timed:
        options = f"lambda = levels[k], standardize = FALSE, intercept = FALSE, thresh = {tol}"
        one = f"as.vector(glmnet::glmnet(Z, Y[, k], {options})$beta)"
        call = f"t(sapply(seq_along(levels), function(k) {one}))"
        return timed_in_r("glmnet", call, Z=case.Z, Y=case.Y, levels=levels[:, None])

    def objective(coef: np.ndarray) -> float:
        return np.trace(case.residual_covariance(coef)) / 2 + levels @ np.abs(coef).sum(axis=1)

    ours = seconds, fit.coef_rows.matrix(case.m).toarray()
    compare(case.title, ours, {"celer": celer, "R glmnet": glmnet}, objective)


def main() -> None:
    jobs: dict[str, tuple[Callable[[str], None], Any]] = {
        "multivariate": (multivariate, MULTIVARIATE),
        "pilot": (pilot, PILOTS),
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=jobs, default=list(jobs))
    print("| case | bcd, seconds | peer | its seconds | over bcd |\n" + "| --- " * 5 + "|")
    with threadpool_limits(1):
        for function, names in map(jobs.get, parser.parse_args().problems):
            for name in names:
                function(name)


if __name__ == "__main__":
    main()
