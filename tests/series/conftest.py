import numpy as np
import pandas as pd
import pytest

import bcd

from oracles.series import simulate_series


@pytest.fixture(scope="session")
def series():
    """300 x 4, with one lag, in uneven units."""
    return simulate_series(4, 300, 0)[0] * [1, 10, 0.01, 3] + [5, -200, 0, 1]


@pytest.fixture(scope="session")
def fitted(series):
    return bcd.BlockCholeskyVAR(2, goal="graph").fit(series)


@pytest.fixture(scope="session")
def panel():
    """30 persons with their own means, at 24 times each."""
    values = simulate_series(4, 24, 1, n_units=30)[0]
    values += 3 * np.random.default_rng(0).standard_normal((30, 1, 4))
    keys = {"id": [f"p{i}" for i in range(30) for _ in range(24)], "week": np.tile(range(24), 30)}
    return pd.DataFrame(keys).join(pd.DataFrame(values.reshape(-1, 4), columns=list("abcd")))
