import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

from bcd import BlockCholesky


def test_every_form_gives_the_same_fit_in_the_users_order(frame, rng):
    expected = BlockCholesky([5, 4, 6], tol=1e-9).fit(frame)
    shuffle = np.array([3, 8, 12, 0, 14, 5, 1, 9, 6, 2, 10, 7, 13, 4, 11])
    table, labels = frame.iloc[:, shuffle], np.repeat(["z", "a", "m"], [5, 4, 6])[shuffle]
    for groups in (
        list(labels),
        pd.Series(labels),
        pd.Series(labels, table.columns)[::-1],
        {"z": list("abcde"), "a": list("fghi"), "m": list("jklmno")},
        {name: np.flatnonzero(labels == name) for name in "zam"},
    ):
        model = BlockCholesky(groups, tol=1e-9).fit(table)
        assert list(model.groups_) == ["z", "a", "m"]
        assert sorted(table.columns[model.groups_["a"]]) == list("fghi")
        assert_allclose(model.precision_, expected.precision_[np.ix_(shuffle, shuffle)], atol=1e-7)
        assert_allclose(model.location_, table.mean())
        assert_allclose(model.noise_scale_, expected.noise_scale_[shuffle])


def test_an_integer_is_a_name_where_the_columns_have_integer_names(X):
    table = pd.DataFrame(X[:, :3], columns=[2, 0, 1])
    groups = BlockCholesky({"first": [2], "then": [0, 1]}).fit(table).groups_
    assert groups["first"].tolist() == [0]


def test_weights_in_a_dataframe_are_matched_by_name(frame):
    weights = pd.DataFrame(1.0, frame.columns[::-1], frame.columns[::-1])
    weights.loc["a"] = weights["a"] = np.inf
    for table in (weights, pl.DataFrame(weights.to_dict("list"))):
        model = BlockCholesky(lambda2=0.01, weights=table).fit(frame)
        assert np.count_nonzero(model.precision_[0]) == 1


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([5, 4], "add up to 9, but there are 15"),
        ([15, 0], "group 1 is empty"),
        ([1] * 7 + [2] * 8, "Integers are sizes"),
        (["a", "b"], "2 labels, but there are 15"),
        ({"x": range(15), "y": []}, "'y' is empty"),
        ({"x": range(15), "y": ["c"]}, "column 'c' is in group 'x' and again in group 'y'"),
        ({"x": range(13)}, "no group has columns 'n', 'o'"),
        ({"x": ["nope"]}, "'nope', which is no column"),
        ({"x": [15]}, "15, which is no column"),
        *((groups, "groups must be") for groups in ("all", 3, [7.5, 7.5], [5, "a"], {5, 10})),
    ],
)
def test_bad_groups_are_explained(frame, groups, message):
    with pytest.raises(ValueError, match=message):
        BlockCholesky(groups).fit(frame)
