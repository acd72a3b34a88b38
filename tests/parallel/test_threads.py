import signal
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from threadpoolctl import threadpool_info, threadpool_limits

from bcd import (
    BlockCholesky,
    BlockCholeskyAuto,
    BlockCholeskyCV,
    BlockCholeskyIC,
    DegenerateFitError,
    graphical_lasso,
)
from bcd._common import memory
from bcd._parallel import threads
from bcd._solver import graphs, sparse_glasso, sparsity, workers
from bcd.datasets import make_staged


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def our_threads():
    return [t for t in threading.enumerate() if t.name.startswith(("bcd", "tqdm"))]


@pytest.mark.parametrize("groups", [[50] * 8, "ordered", None, [300, 100]])
def test_a_fit_does_not_depend_on_n_jobs(wide, groups):
    alone, shared = (BlockCholesky(groups, n_jobs=n).fit(wide[0][:, :400]) for n in (1, 3))
    assert_allclose(shared.precision_, alone.precision_, atol=1e-10)


@pytest.mark.parametrize("kind", [BlockCholeskyIC, BlockCholeskyCV, BlockCholeskyAuto])
def test_a_search_does_not_depend_on_n_jobs(wide, kind):
    alone, shared = (kind([10] * 6, n_jobs=n).fit(wide[0][:, :60]) for n in (1, 3))
    assert_allclose(shared.search_results_["score"], alone.search_results_["score"], rtol=1e-10)
    assert_allclose(shared.precision_, alone.precision_, atol=1e-10)


def test_batches_run_side_by_side_with_one_blas_thread_each(monkeypatch, wide):
    both_running, seen, solve_batch = threading.Barrier(2, timeout=60), set(), workers.solve_batch

    def watched(*task):
        both_running.wait()
        seen.update(blas_threads())
        return solve_batch(*task)

    monkeypatch.setattr(workers, "solve_batch", watched)
    BlockCholesky([100] * 4, n_jobs=2).fit(wide[0][:, :400])
    assert seen <= {1}  # threadpoolctl cannot see Accelerate


def test_concurrent_fits_are_correct_and_restore_blas(wide):
    def fit(start):
        return BlockCholesky([50] * 6).fit(wide[0][:, start : start + 300]).precision_

    expected = [fit(start) for start in range(0, 800, 100)]
    with threadpool_limits(2), ThreadPoolExecutor(4) as pool:
        before = blas_threads()
        assert_allclose(list(pool.map(fit, range(0, 800, 100))), expected, atol=1e-10)
        assert blas_threads() == before


@pytest.fixture
def ctrl_c_works():
    """A process that a shell starts in the background ignores it."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("ctrl_c_works")
@pytest.mark.skipif(sys.platform == "win32", reason="needs pthread_kill")
@pytest.mark.parametrize("entry", ["fit", "search", "two-step", "graphical_lasso", "sparse"])
def test_ctrl_c_cancels_the_kernel_and_leaves_nothing_behind(monkeypatch, X, entry):
    endless = {"tol": 1e-300, "max_iter": 10**9}
    table = make_staged([300], 30, random_state=0)[0]
    model = BlockCholesky().fit(X) if entry == "fit" else BlockCholeskyIC()
    model.set_params(groups=[100, 200])  # an alternation does not stop by itself
    if entry == "two-step":  # this does, but only after several seconds
        model = BlockCholesky([20, 280], lambda2=1e-4, penalty="two-step")
    flags, before = [], blas_threads()
    team = threads.Team

    def interrupted(size):
        flags.append((made := team(size)).stop)
        if len(flags) == 1:
            target = threading.main_thread().ident, signal.SIGINT
            threading.Timer(0.05, signal.pthread_kill, target).start()
        return made

    if entry == "sparse":  # with no dense solver to turn to, and steps without end
        monkeypatch.setattr(sparsity, "FEWEST_COLUMNS", 2)
        monkeypatch.setattr(memory, "memory_limit", lambda: 59 * 300**2)
        monkeypatch.setattr(graphs, "_BYTES_PER_PAIR", 0)
        monkeypatch.setattr(sparse_glasso, "STEPS_PER_ITERATION", 10**9)
        model = BlockCholesky(lambda2=0.01)
    monkeypatch.setattr(threads, "Team", interrupted)
    calls = {"graphical_lasso": lambda: graphical_lasso(np.cov(table.T), 0.01, **endless)}
    with pytest.raises(KeyboardInterrupt):
        calls.get(entry, lambda: model.set_params(**endless).fit(table))()
    assert flags[0][0] == 1
    assert not our_threads()
    assert blas_threads() == before
    assert getattr(model, "n_features_in_", None) == (15 if entry == "fit" else None)


def test_a_failed_fit_changes_nothing(X):
    model = BlockCholesky(lambda2=0)
    with pytest.raises(DegenerateFitError):
        model.fit(X[:5])
    assert vars(model).keys() == model.get_params().keys()
    precision = model.fit(X).precision_.copy()
    with pytest.raises(DegenerateFitError):
        model.fit(X[:5, :9])
    assert_array_equal(model.precision_, precision)
    assert not our_threads()
