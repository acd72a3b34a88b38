"""BlockCholeskyVAR on one thread: its forecasts, its networks, its tests and its growth."""

import argparse
import time
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from bcd import BlockCholeskyVAR, significance

from isolated import peak_gigabytes, print_table
from peer_solvers import Missing, Timed, timed, timed_in_r
from suites.oracles.series import (
    SERIES,
    f1_score,
    load_series,
    own_forecasts,
    peer_errors,
    simulate_panel,
    simulate_series,
)

FAR = 12  # steps ahead
N_SEEDS, N_PEER_SEEDS = 100, 3
R_CALL = "with(graphicalVAR::graphicalVAR(X, verbose = FALSE), cbind(beta[, -1], kappa))"
# Measures, times and units.
TESTED = ("10x100x1", "10x1000x1", "50x100x1", "200x300x1", "10x10x200", "10x30x50", "6x60x100")
SHAPES = ("2000x100", "2000x1000", "20x100000", "20x1000000")


def measure_forecasts(name: str) -> list[str]:
    X, n = load_series(name)
    with threadpool_limits(1):
        seconds, model = timed(partial(BlockCholeskyVAR(n_jobs=1).fit, X[:n]))
        paths = [model.forecast(X[:end], FAR, return_std=True) for end in range(n, len(X))]
    means, std = np.swapaxes(paths, 0, 1)
    near, far = np.abs(means[:, 0] - X[n:]), np.abs(means[: 1 - FAR, -1] - X[n + FAR - 1 :])
    of_own_past = np.abs(own_forecasts(X, n, FAR) - X[n + FAR - 1 :]).mean()
    return [
        name,
        f"{n:,} x {X.shape[1]}",
        f"{near.mean():#.3g}",
        f"{near.mean() / np.nanmin(peer_errors(X, n)):.3f}",
        f"{far.mean() / of_own_past:.3f}",
        f"{np.mean(near <= 1.96 * std[:, 0]):.1%}",
        f"{np.mean(far <= 1.96 * std[: 1 - FAR, -1]):.1%}",
        f"{seconds:.2g}",
    ]


def _fit_network(X: np.ndarray) -> Timed:
    """Return the seconds of one fit, and its effects at each lag and then Θ, side by side."""
    start = time.perf_counter()
    model = BlockCholeskyVAR(goal="graph", n_jobs=1).fit(X)
    seconds = time.perf_counter() - start
    return seconds, np.hstack([part.toarray() for part in (*model.coef_, model.noise_precision_)])


def measure_network(solver: str) -> list[str]:
    is_peer, rows = solver != "bcd", []
    for seed in range(N_PEER_SEEDS if is_peer else N_SEEDS):
        X, coef, theta = simulate_series(10, 100, seed)
        try:
            with threadpool_limits(1):
                seconds, fit = timed_in_r(solver, R_CALL, X=X) if is_peer else _fit_network(X)
        except Missing as reason:
            return [solver, str(reason)]
        effects, links = fit[:, :-10], np.triu(fit[:, -10:], 1)
        coef = np.pad(coef, [(0, 0), (0, effects.shape[1] - 10)])
        rows.append([f1_score(effects, coef), f1_score(links, np.triu(theta, 1)), seconds])
    return [solver, str(len(rows)), *(f"{mean:.3g}" for mean in np.mean(rows, axis=0))]


def measure_tests(shape: str) -> list[str]:
    """The shares are means over the tables, as the false discovery rate is."""
    (q, n_times, n_units), rows = map(int, shape.split("x")), []
    for seed in range(10 * N_SEEDS // q):
        (X, coef, theta), shares = simulate_panel(q, n_times, n_units, seed), []
        model = BlockCholeskyVAR(goal="graph", unit="unit", n_jobs=1).fit(X)
        for of, truth in (("effects", coef), ("edges", np.tril(theta, -1))):
            kept = significance(model, X, of=of).query("q_value <= 0.05")
            is_real = truth[kept["target"].astype(int), kept["source"].astype(int)] != 0
            is_real &= np.asarray(kept.get("lag", 1) == 1)
            shares += [np.sum(~is_real) / max(len(kept), 1), is_real.sum() / np.sum(truth != 0)]
        rows.append(shares)
    return [shape, *(f"{share:.1%}" for share in np.mean(rows, axis=0))]


def measure_growth(shape: str, goal: str) -> list[str]:
    X = simulate_series(*map(int, shape.split("x")), seed=0)[0]
    with threadpool_limits(1):
        seconds, model = timed(partial(BlockCholeskyVAR(goal=goal, n_jobs=1).fit, X))
        to_forecast = timed(partial(model.forecast, X, return_std=True))[0]
    return [shape, f"{seconds:.2g}", f"{peak_gigabytes():.2f}", f"{1000 * to_forecast:.2g}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["forecasts", "network", "tests", "growth"])
    parser.add_argument("--goal", default="predict", help="for the growth")
    part, goal = vars(parser.parse_args()).values()
    if part == "forecasts":
        titles = ["series", "training rows and measures", "error", "over the best peer's"]
        titles += ["12 steps ahead", "bands cover", "12 steps ahead", "seconds"]
        print_table(titles, measure_forecasts, SERIES)
    elif part == "network":
        titles = ["solver", "seeds", "F1 in A", "F1 in Θ", "seconds"]
        print_table(titles, measure_network, ["bcd", "graphicalVAR"])
    elif part == "tests":
        titles = ["shape", "effects: false", "found", "edges: false", "found"]
        print_table(titles, measure_tests, TESTED)
    else:
        titles = ["shape", "seconds", "peak GB", "one forecast, ms"]
        print_table(titles, partial(measure_growth, goal=goal), SHAPES)


if __name__ == "__main__":
    main()
