"""On a real cluster of two worker processes, on the loopback address."""

import logging
import os

import joblib
import pytest
from numpy.testing import assert_allclose

from bcd import BlockCholesky, BlockCholeskyCV
from bcd._solver.problem import Problem
from bcd._solver.workers import Workers

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore:The best lambda")


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "silence_logs": logging.CRITICAL,
    }
    with (
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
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
    assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) == 12
    assert 1 <= len(sent) <= 2


def test_folds_survive_the_death_of_a_worker(client, wide, monkeypatch):
    model = BlockCholeskyCV([50] * 6, lambda1s=[1, 0.6, 0.4], lambda2s=[0.4, 0.2], cv=3)
    X = wide[0][:, :300]
    expected = model.fit(X).search_results_["score"], model.precision_
    victim, finish, finished = min(client.run(os.getpid).values()), Workers._finish, []

    def killing(self, task):
        finished.append(task)
        if len(finished) == 3:
            os.kill(victim, 9)
        return finish(self, task)

    monkeypatch.setattr(Workers, "_finish", killing)
    with on_cluster(client):
        model.fit(X)
    assert victim not in client.run(os.getpid).values()
    assert_allclose(model.search_results_["score"], expected[0], rtol=1e-10)
    assert_allclose(model.precision_, expected[1], atol=1e-10)
