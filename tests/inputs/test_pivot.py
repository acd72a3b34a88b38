import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import bcd


@pytest.mark.parametrize(
    "times",
    [
        [2, 9, 10],
        ["week 2", "week 9", "week 10"],
        ["Mon", "Tue", "Fri"],
        pd.to_datetime(["2023-12-31", "2024-01-02", "2024-02-01"]),
        pd.Categorical(["low", "mid", "high"], ["low", "mid", "high"], ordered=True),
    ],
)
def test_times_come_in_order_though_the_first_unit_enters_late(times, rng):
    values = rng.standard_normal((20, 3, 2))
    long = pd.DataFrame(values.reshape(60, 2), columns=["a", "b"])
    long["id"], long["t"] = (
        np.repeat(np.arange(20, 0, -1), 3),
        pd.Series(times).iloc[[0, 1, 2] * 20].to_list(),
    )
    long["t"] = long["t"].astype(pd.Series(times).dtype)
    X, groups = bcd.pivot(long[1:], unit="id", time="t")
    values[0, 0] = np.nan
    assert_array_equal(X, values.reshape(20, 6))
    assert list(groups) == list(times)
    assert list(bcd.BlockCholesky(groups, missing="em").fit(X).groups_) == list(times)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"t": [1, 1, 1, 2]}, "more than one row for id 'x' at t 1"),
        ({"t": [1, 2, None, 2]}, "no value in row 2"),
        ({"t": ["am", "pm", "pm", "am"]}, "disagree on the order"),
        ({"a": ["?", 1, 2, 3]}, "column 'a'"),
    ],
)
def test_a_table_that_is_not_long_says_why(changes, message):
    long = pd.DataFrame({"id": list("xxyy"), "t": [1, 2, 1, 2], "a": 1.5} | changes)
    with pytest.raises(ValueError, match=message):
        bcd.pivot(long, unit="id", time="t")
