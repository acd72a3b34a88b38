"""On a real cluster of two worker processes, on the loopback address."""

import contextlib
import logging
import multiprocessing
import os
import threading

import joblib
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import GridSearchCV

from bcd import BlockCholesky, BlockCholeskyAuto, BlockCholeskyCV
from bcd._solver.problem import Problem
from bcd._solver.workers import Workers

dask, distributed = map(pytest.importorskip, ["dask", "distributed"])
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore:The best lambda")


OPTIONS = {
    "host": "127.0.0.1",
    "dashboard_address": "127.0.0.1:0",
    "silence_logs": logging.CRITICAL,
}


@pytest.fixture(scope="module", autouse=True)
def workers_share_their_imports(tmp_path_factory):
    """The imports take seconds, and these tests start many workers."""
    if "forkserver" not in multiprocessing.get_all_start_methods():
        yield
        return
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["distributed", "bcd._estimators.auto"])
    with contextlib.chdir(tmp_path_factory.getbasetemp()):  # where no source folder hides bcd
        context.Process().start()
    with dask.config.set({"distributed.worker.multiprocessing-method": "forkserver"}):
        yield


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **OPTIONS) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


def on_cluster(client):
    return joblib.parallel_config(backend="dask", client=client)


def test_a_fit_equals_the_local_one_and_sends_its_data_once(client, wide, monkeypatch):
    X, groups = wide
    expected, sent = BlockCholesky(groups).fit(X), []
    monkeypatch.setattr(Problem, "__getstate__", lambda self: sent.append(1) or vars(self))
    with on_cluster(client):
        model = BlockCholesky(groups).fit(X)
    assert_allclose(model.precision_, expected.precision_, atol=1e-10)
    executed = client.run(lambda dask_worker: dask_worker.state.executed_count).values()
    assert sum(executed) == 1 + 12
    assert 1 <= len(sent) <= 2


def test_a_two_step_search_sends_its_starts_and_equals_the_local_one(client, wide):
    model, X = BlockCholeskyCV([50] * 4, penalty="two-step", cv=2), wide[0][:, :200]
    expected = model.fit(X).precision_
    with on_cluster(client):
        assert_allclose(model.fit(X).precision_, expected, atol=1e-10)


def test_folds_survive_the_death_of_a_worker(client, wide, monkeypatch):
    model = BlockCholeskyCV([50] * 6, lambda1s=[1, 0.6, 0.4], lambda2s=[0.4, 0.2], cv=3)
    X = wide[0][:, :300]
    expected = model.fit(X).search_results_["score"], model.precision_
    victim, join, joined = min(client.run(os.getpid).values()), Workers._collect, []

    def killing(self, tasks, verbose):
        joined.append(tasks)
        if len(joined) == 3:
            os.kill(victim, 9)
        return join(self, tasks, verbose)

    monkeypatch.setattr(Workers, "_collect", killing)
    with on_cluster(client):
        model.fit(X)
    assert victim not in client.run(os.getpid).values()
    assert_allclose(model.search_results_["score"], expected[0], rtol=1e-10)
    assert_allclose(model.precision_, expected[1], atol=1e-10)


def within(seconds, function):
    """A deadlock must fail the test, and not hang it."""
    results = []
    thread = threading.Thread(target=lambda: results.append(function()), daemon=True)
    thread.start()
    thread.join(seconds)
    return results[0]


def test_a_fit_inside_a_worker_is_solved_there(client, X):
    def search():
        with on_cluster(client):
            return GridSearchCV(BlockCholesky([5, 4, 6]), {"lambda1": [5, 0.3]}, n_jobs=-1).fit(X)

    assert within(60, search).best_params_ == {"lambda1": 0.3}


def test_the_data_outlive_their_last_copy(client, wide, monkeypatch):
    model = BlockCholeskyCV([50] * 4, lambda1s=[1, 0.6, 0.4], lambda2s=[0.4], cv=2)
    X = wide[0][:, :200]
    expected, join, joined = model.fit(X).precision_, Workers._collect, []

    def restarting(self, tasks, verbose):
        joined.append(tasks)
        if len(joined) == 2:
            for victim in client.run(os.getpid).values():
                os.kill(victim, 9)
        return join(self, tasks, verbose)

    monkeypatch.setattr(Workers, "_collect", restarting)
    with on_cluster(client):
        assert_allclose(model.fit(X).precision_, expected, atol=1e-10)


def test_an_adaptive_cluster_starts_its_workers(X):
    X[::7, 3] = float("nan")
    expected = BlockCholeskyAuto([5, 4, 6], cv=2).fit(X)
    with (
        distributed.LocalCluster(n_workers=0, threads_per_worker=1, **OPTIONS) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=1, interval="100ms", wait_count=100)
        with on_cluster(client):
            model = BlockCholeskyAuto([5, 4, 6], cv=2).fit(X)
    assert_allclose(model.precision_, expected.precision_, atol=1e-10)


def test_factors_on_a_cluster_equal_the_local_ones(client, X):
    model = BlockCholeskyAuto([5, 4, 6], factors=2, cv=2)
    expected = model.fit(X).covariance_
    with on_cluster(client):
        assert_allclose(model.fit(X).covariance_, expected, atol=1e-10)


def test_the_guard_respects_a_workers_memory_limit(rng):
    X, model = rng.standard_normal((20, 4010)), BlockCholesky([10, 4000])
    options = {"n_workers": 1, "threads_per_worker": 1, "memory_limit": "1.5 GB", **OPTIONS}
    with (
        distributed.LocalCluster(**options) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        with pytest.raises(MemoryError, match=r"limit on this machine is 0\.8 GB"):
            client.submit(model.fit, X).result()
        with on_cluster(client), pytest.raises(MemoryError, match="A group of 4,000 columns"):
            model.fit(X)
