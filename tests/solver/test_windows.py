"""A shared model's fit, against that of windows which are stacked by hand."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bcd import BlockCholesky
from bcd._common.candidate import Candidate, Pass
from bcd._estimators.preparing import prepare_table
from bcd._search.fitter import Fitter, Job
from bcd._search.fitting import fit_candidates, fit_whole
from bcd._solver.workers import solve_alone

from oracles.checker import assert_solves
from oracles.repeated_rows import repeated_rows

LAMBDA1, LAMBDA2, Q = 0.1, 0.05, 5
pytestmark = pytest.mark.filterwarnings("ignore:Set aside")


def problem_of(X, groups, weights=None):
    params = BlockCholesky(groups, penalty="two-step", tol=1e-9).get_params()
    return prepare_table(X, weights, params, is_auto=True).problem


def shared(n_lags, penalty="two-step"):
    return Candidate((Pass(penalty, None, LAMBDA1, LAMBDA2),), n_lags=n_lags)


def correlation(theta):
    return theta / np.sqrt(np.outer(theta.diagonal(), theta.diagonal()))


# Windows that are stacked; those known by their products; and a table that is itself reduced.
@pytest.mark.parametrize(("n", "n_times", "n_lags"), [(7, 4, 2), (12, 13, 6), (200, 5, 1)])
@pytest.mark.parametrize("n_covariates", [0, 2])
@pytest.mark.parametrize("penalty", ["two-step", "convex"])
def test_each_time_has_the_fit_of_the_stacked_windows(
    rng, n, n_times, n_lags, n_covariates, penalty
):
    covariates, first = rng.standard_normal((n, n_covariates)), [n_covariates] * (n_covariates > 0)
    X = np.hstack([covariates, repeated_rows(n, n_times, Q) + covariates.sum(1, keepdims=True)])
    weights = rng.uniform(0.5, 2, n)
    units = rng.uniform(0.1, 10, X.shape[1])
    problem = problem_of(X * units + 7, first + [Q] * n_times, weights)
    fit = fit_whole(problem, shared(n_lags, penalty), 1).whole

    X -= np.average(X, 0, weights)
    X /= np.sqrt(np.average(X**2, 0, weights))
    width, starts = Q * (n_lags + 1), n_covariates + Q * np.arange(n_times - n_lags)
    windows = np.vstack([np.hstack([X[:, :n_covariates], X[:, at : at + width]]) for at in starts])
    settings = {"lambda1": LAMBDA1, "lambda2": LAMBDA2, "penalty": penalty, "tol": 1e-9}
    expected = BlockCholesky(first + [Q] * (n_lags + 1), **settings)
    expected.fit(windows, sample_weight=np.tile(weights, len(starts)))
    coef, theta = expected.coef_.toarray(), expected.noise_precision_.toarray()

    assert fit.violation <= 1e-9
    for time in range(n_times):
        lags = max(x for x in (0, 1, 2, 4, n_lags) if x <= min(time, n_lags))
        own, its = (slice(n_covariates + Q * x, n_covariates + Q * (x + 1)) for x in (time, lags))
        rows = np.zeros((Q, X.shape[1]))
        rows[:, :n_covariates] = coef[its, :n_covariates]
        rows[:, own.start - Q * lags : own.start] = coef[its, n_covariates : its.start]
        assert_allclose(fit.coef.toarray()[own], rows, atol=1e-5)
        found = fit.theta.toarray()[own, own]
        assert_allclose(correlation(found), correlation(theta[its, its]), atol=1e-5)


def test_the_windows_fit_meets_the_optimality_conditions():
    X = repeated_rows(30, 6, Q)
    X = (X - X.mean(0)) / X.std(0)
    windows = np.vstack([X[:, at : at + 2 * Q] for at in range(0, 5 * Q, Q)])
    model = BlockCholesky([Q] * 2, lambda1=LAMBDA1, lambda2=LAMBDA2, penalty="two-step", tol=1e-9)
    assert_solves(model.fit(windows), windows)
    solved = fit_whole(problem_of(X, [Q] * 6), shared(1), 1).solved
    assert sum(part.objective for part in solved.solutions) == pytest.approx(model.objective_)


def test_each_time_and_column_gets_its_own_noise_if_the_rows_show_it(rng):
    spreads = np.exp(rng.uniform(-1, 1, (6, Q)))
    noise = rng.standard_normal((20_000, 6, Q)) * spreads
    X = noise.cumsum(axis=1).reshape(len(noise), -1)
    fit = fit_whole(problem_of(X, [Q] * 6), shared(1), 1).whole
    residuals = (X - X.mean(0)) / X.std(0) @ (np.eye(6 * Q) - fit.coef.toarray()).T
    assert_allclose(np.linalg.inv(fit.theta.toarray()).diagonal(), residuals.var(0), rtol=0.01)


def test_a_time_that_lacks_a_measure_has_the_marginal_noise_of_the_others():
    X = repeated_rows(50, 8, Q)
    X[:, 4 * Q + 2] = 1
    fit = fit_whole(problem_of(X, [Q] * 8), shared(1), 1).whole
    theta, kept = fit.theta.toarray(), [0, 1, 3, 4]
    whole, lacking = theta[3 * Q : 4 * Q, 3 * Q : 4 * Q], theta[4 * Q :, 4 * Q :][:4, :4]
    expected = correlation(np.linalg.inv(whole))[np.ix_(kept, kept)]
    assert_allclose(correlation(np.linalg.inv(lacking)), expected, atol=1e-10)
    assert fit.log_det == pytest.approx(np.linalg.slogdet(theta)[1])


def test_pieces_of_times_are_those_of_one_fit_though_their_cuts_differ():
    X = repeated_rows(20, 4, 30)
    X[:, [35, 36, 37, 100]] = 0
    fitter = Fitter(problem_of(X, [30] * 4), remembers=True)
    fitter.widest_piece, layout = 10, fitter.problem.layout
    pieces = layout.overlapping(np.ones(len(layout.columns), dtype=bool), 10)[::2]
    job = Job(fitter, shared(1), pieces)
    ((_, fitted),) = fit_candidates([job], lambda requests: solve_alone(requests, 1), 1)
    assert [(part.first, part.end) for part in fitted.solutions] == [
        (piece.first, piece.end) for piece in pieces
    ]
    whole = fit_whole(fitter.problem, shared(1), 1).whole.coef.toarray()
    for piece in pieces:
        assert_allclose(fitted.whole.coef.toarray()[piece.rows], whole[piece.rows], atol=1e-7)
    theta = fitted.whole.theta.toarray()
    assert fitted.whole.log_det == pytest.approx(np.linalg.slogdet(theta)[1])
    assert not any(theta[:end, end:].any() for _, end in pairwise(layout.bounds))
