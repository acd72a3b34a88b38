import gc
import os
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

import bcd

from oracles.real_tables import load_table

os.environ["MPLBACKEND"] = "Agg"
settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


def pytest_configure(config):
    # Apple's Accelerate raises these flags in products that are sound.
    if sys.platform == "darwin":
        config.addinivalue_line("filterwarnings", "ignore:.* encountered in (matmul|dot|slogdet)")


def pytest_collection_finish():
    gc.freeze()  # or each collection of garbage walks through all that was imported


@pytest.fixture(scope="session", autouse=True)
def one_core_for_each_process(worker_id):
    """Processes that each take every core only slow each other. `-n 0` tests with all of them."""
    if worker_id != "master":
        os.environ["LOKY_MAX_CPU_COUNT"] = "1"
        threadpool_limits(1)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def X(rng):
    """60 x 15 and correlated, in uneven units; the tests group it as 5, 4, 6."""
    mixed = rng.standard_normal((60, 15)) @ (np.eye(15) + 0.3 * rng.standard_normal((15, 15)))
    return mixed * rng.uniform(0.5, 2, 15) + rng.standard_normal(15)


@pytest.fixture
def frame(X):
    return pd.DataFrame(X, columns=list("abcdefghijklmno"), index=[f"r{i}" for i in range(60)])


@pytest.fixture
def scattered(frame):
    """A model whose groups are neither adjacent nor in the order of the columns."""
    groups = {"early": list("nbfj"), "middle": list("acegkmo"), "late": list("ldhi")}
    return bcd.BlockCholesky(groups, lambda1=0.15, lambda2=0.05).fit(frame)


@pytest.fixture(scope="session")
def wide():
    """Enough columns for several batches, and for the check to take more than one panel."""
    groups = [50] * 24
    return bcd.datasets.make_staged(groups, 100, random_state=1)[0], groups


@pytest.fixture
def real_table():
    def load(name):
        try:
            return load_table(name)
        except FileNotFoundError as reason:
            pytest.skip(str(reason))

    return load
