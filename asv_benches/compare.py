"""Time bcd beside its peers and its yardsticks, in one run, and print a Markdown table."""

import argparse
import multiprocessing
import os
import tempfile
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg.blas import dsyrk
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import threadpool_limits

from bcd import BlockCholesky, BlockCholeskyAuto, BlockCholeskyIC, graphical_lasso

from isolated import peak_gigabytes
from peer_solvers import PEERS, Missing, timed
from suites import workloads
from suites.oracles.checker import certify_factors, glasso_objective
from suites.oracles.textbook import textbook_fit


def row(case: str, who: str, seconds: float | None, ratio: str = "", note: str = "") -> None:
    shown = "" if seconds is None else f"{seconds:.3g}"
    print(f"| {case} | {who} | {shown} | {ratio} | {note} |", flush=True)


def strictly(function: Callable[[], Any]) -> tuple[float, Any]:
    """A time of ours counts only if the fit converged."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", ConvergenceWarning)
        return timed(function)


def fit_seconds(X: np.ndarray, n_jobs: int = 1, **settings: Any) -> tuple[float, BlockCholesky]:
    return strictly(lambda: BlockCholesky(n_jobs=n_jobs, **settings).fit(X))


def gram_seconds(X: np.ndarray, n_threads: int = 1) -> float:
    with threadpool_limits(n_threads):
        return timed(lambda: dsyrk(1.0, X.T))[0]


def accuracy(ours: float, peers: list[float]) -> str:
    if not peers:
        return f"objective {ours:.9g}"
    excess = (ours - min(peers)) / abs(min(peers))
    verdict = "" if excess <= 1e-6 else ": LESS ACCURATE"
    return f"objective {ours:.9g}, {excess:+.0e} of the best peer's{verdict}"


def paper() -> None:
    X, settings = workloads.paper(), workloads.PAPER_SETTINGS
    penalties = settings["lambda1"], settings["lambda2"]
    ours, model = fit_seconds(X, **settings)
    theirs, factors = timed(lambda: textbook_fit(X, settings["groups"], *penalties, tol=1e-4))
    objective, _ = certify_factors(X, list(model.groups_.values()), *factors, *penalties)
    row("P", "textbook solver", theirs, f"{theirs / ours:,.0f}x bcd", f"objective {objective:.9g}")
    row("P", "bcd", ours, note=accuracy(model.objective_, [objective]))


def glasso(case: str, peers: Iterable[str]) -> None:
    emp_cov, alpha = workloads.GRAPHS[case]()
    ours, (_, precision) = strictly(lambda: graphical_lasso(emp_cov, alpha, n_jobs=1))
    objectives = []
    for name in peers:
        try:
            theirs, estimate = PEERS[name](emp_cov, alpha)
        except Missing as reason:
            row(case, name, None, note=f"missing: {reason}")
        except FloatingPointError:
            row(case, name, None, note="raises FloatingPointError")
        else:
            objectives.append(glasso_objective(emp_cov, estimate, alpha))
            row(case, name, theirs, f"{theirs / ours:.3g}x bcd", f"objective {objectives[-1]:.9g}")
    row(case, "bcd", ours, note=accuracy(glasso_objective(emp_cov, precision, alpha), objectives))


def large() -> None:
    X, settings = workloads.staged(10_000, 500)
    case, gram, fit = "L(10000, 500)", gram_seconds(X), fit_seconds(X, **settings)[0]
    row(case, "Gram matrix", gram)
    row(case, "bcd", fit, f"{fit / gram:.2f}x Gram")
    ordered = fit_seconds(X, **{**settings, "groups": "ordered"})[0]
    row(case, 'bcd, `"ordered"`', ordered, f"{ordered / gram:.2f}x Gram")
    convex = fit_seconds(X, penalty="convex", **settings)[0]
    peak = fit_in_new_process(10_000, 500, penalty="convex")[1]
    row(case, "bcd, convex", convex, f"{convex / fit:.2f}x scaled", f"peak {peak:.2f} GB")
    automatic, model = strictly(lambda: BlockCholeskyAuto(settings["groups"], n_jobs=1).fit(X))
    ratio, chosen = f"{automatic / fit:.1f}x one fit", f"{model.n_factors_} factors"
    row(case, "`BlockCholeskyAuto`", automatic, ratio, chosen)
    gram, shared = gram_seconds(X, 2), fit_seconds(X, 2, **settings)[0]
    row(case, "Gram matrix, two threads", gram)
    gain = f"{fit / shared:.2f}x as fast as one thread"
    row(case, "bcd, two threads", shared, f"{shared / gram:.2f}x Gram", gain)


def search() -> None:
    X, settings = workloads.staged(5000, 500)
    grid = workloads.search_grid(settings)
    whole, model = strictly(lambda: BlockCholeskyIC(n_jobs=1, **grid).fit(X))
    statuses = model.search_results_["status"]
    one, _ = fit_seconds(X, groups=grid["groups"], lambda1=model.lambda1_, lambda2=model.lambda2_)
    chosen = f"λ1 = {model.lambda1_:.2f}, λ2 = {model.lambda2_:.2f}"
    row("L(5000, 500)", "one fit at the selected point", one, note=chosen)
    certified = f"{(statuses == 'ok').sum()} of {len(statuses)} points converged"
    row("L(5000, 500)", "BIC search, 10 x 5", whole, f"{whole / one:.1f}x one fit", certified)


def fit_from_file(path: Path, settings: dict[str, Any]) -> tuple[float, float]:
    X = np.load(path)
    return fit_seconds(X, **settings)[0], peak_gigabytes()


def fit_in_new_process(p: int, n: int, **extra: Any) -> tuple[float, float]:
    """Seconds, and the peak GB of the whole process: interpreter, data and fit."""
    X, settings = workloads.staged(p, n)
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "X.npy"), X)
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            return pool.apply(fit_from_file, (path, settings | extra))


def memory() -> None:
    seconds, peak = fit_in_new_process(50_000, 200)
    row("L(50000, 200)", "bcd", seconds, note=f"peak {peak:.2f} GB")


def group_memory() -> None:
    (seconds, peak), (_, base) = (fit_in_new_process(q, 200, groups=None) for q in (4000, 100))
    note = f"{1e9 * (peak - base) / 4000**2:.0f} q² bytes above a small fit"
    row("L(4000, 200) as one group", "bcd", seconds, note=note)


def banded() -> None:
    short, low = fit_in_new_process(20_000, 100, bandwidth=3)
    long, high = fit_in_new_process(200_000, 100, bandwidth=3)
    row("L(20000, 100)", "bcd, `bandwidth=3`", short, note=f"peak {low:.2f} GB")
    growth = f"{long / short:.1f}x the time", f"peak {high:.2f} GB, {high / low:.1f}x the memory"
    row("L(200000, 100)", "bcd, `bandwidth=3`", long, *growth)


def tall() -> None:
    for n in (10_000, 100_000):
        X, settings = workloads.staged(500, n)
        gram = gram_seconds(X)
        fit, _ = fit_seconds(X, groups=settings["groups"], lambda1=0.1, lambda2=0.05)
        row(f"L(500, {n})", "bcd", fit, f"{fit / gram:.2f}x Gram", f"Gram matrix {gram:.3g} s")


CASES: dict[str, Callable[[], None]] = {
    "P": paper,
    **{case: partial(glasso, case, ["R glassoFast"]) for case in workloads.GRAPHS},
    "others": lambda: glasso("G2", ["R glasso", "scikit-learn", "GGLasso"]),
    "large": large,
    "search": search,
    "memory": memory,
    "banded": banded,
    "tall": tall,
    "group": group_memory,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=CASES)
    cases = parser.parse_args().cases
    os.environ["OPENBLAS_NUM_THREADS"] = os.environ["OMP_NUM_THREADS"] = "1"  # for R
    warnings.simplefilter("ignore")
    print("| case | solver | seconds | ratio | notes |\n| --- | --- | --- | --- | --- |")
    for case in cases:
        try:
            with threadpool_limits(1):
                CASES[case]()
        except FileNotFoundError as reason:
            row(case, "", None, note=f"skipped: {reason}")


if __name__ == "__main__":
    main()
