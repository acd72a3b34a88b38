import re
from decimal import Decimal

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


@pytest.fixture
def long(rng):
    table = pd.DataFrame({"id": np.repeat(list("cabd"), 3), "t": [0, 7, 14] * 4})
    return table.assign(y=rng.standard_normal(12), z=rng.standard_normal(12))


def test_a_measure_column_gives_the_same_table_as_a_column_for_each(long):
    molten = long.melt(["id", "t"], var_name="what")
    X, groups = bcd.pivot(molten, unit="id", time="t", measure="what")
    pd.testing.assert_frame_equal(X, bcd.pivot(long, unit="id", time="t")[0])
    assert groups[7] == ["y_7", "z_7"]
    with pytest.raises(ValueError, match="Pass measure='what'"):
        bcd.pivot(molten, unit="id", time="t")
    some = molten.query("what == 'y' or t > 0").assign(sd=lambda own: own["value"] * 2)
    X, groups = bcd.pivot(some, unit="id", time="t", measure="what")
    assert groups[0] == ["value_y_0", "sd_y_0"]
    assert_array_equal(X["sd_z_7"], 2 * long["z"][1::3])


def test_a_unit_of_two_columns(long):
    long = long.assign(site=np.repeat(list("nnss"), 3), day=np.repeat([1, 2, 1, 2], 3))
    for table in (long.drop(columns="id"), long.drop(columns="id").set_index(["site", "t"])):
        X, _ = bcd.pivot(table, unit=["site", "day"], time="t")
        assert (X.index.names, X.index[2]) == (["site", "day"], ("s", 1))
        assert_array_equal(X, long[["y", "z"]].to_numpy().reshape(4, 6))


def test_covariates_are_a_first_group(long):
    long = long.assign(
        age=np.repeat([30, 41, 52, 63.0], 3), sex=np.repeat(["m", "f", None, "m"], 3)
    )
    long.loc[0, "age"] = np.nan
    with pytest.warns(UserWarning, match=r"covariates=\['sex', 'age'\]"):
        assert bcd.pivot(long, unit="id", time="t", covariates="sex")[0].shape == (4, 10)
    X, groups = bcd.pivot(long, unit="id", time="t", covariates=["age", "sex"])
    assert list(groups) == ["covariates", 0, 7, 14]
    assert_array_equal(X[groups["covariates"]], [[30, 1], [41, 0], [52, np.nan], [63, 1]])
    assert list(X)[:3] == ["age", "sex_m", "y_0"]
    with pytest.raises(ValueError, match="'y' changes within the unit 'c'"):
        bcd.pivot(long, unit="id", time="t", covariates=["y", "sex"])


def test_row_numbers_are_no_measure(long):
    with pytest.warns(UserWarning, match="row numbers: 'index'"):
        assert bcd.pivot(long.reset_index(), unit="id", time="t")[0].shape == (4, 6)


@pytest.mark.parametrize(
    "spell",
    [
        lambda days: days,
        lambda days: days.map("day {}".format),
        lambda days: pd.Timestamp("2023-12-25") + pd.to_timedelta(days, "D"),
        lambda days: (pd.Timestamp("2023-12-25") + pd.to_timedelta(days, "D")).dt.strftime(
            "%d.%m.%Y"
        ),
    ],
)
def test_times_go_to_the_nearest_of_those_given(long, spell, rng):
    times = spell(pd.Series([0, 7, 14])).tolist()
    moved = long.assign(t=spell(long["t"] + rng.integers(-3, 4, 12)))
    X, groups = bcd.pivot(moved, unit="id", time="t", times=times)
    assert list(groups) == times
    assert_array_equal(X, long[["y", "z"]].to_numpy().reshape(4, 6))


def test_rows_that_meet_fill_each_cell_from_the_nearest():
    long = pd.DataFrame({"id": 1, "t": [4, 1, 11], "y": [1, 2, 3], "z": [4, np.nan, 6]})
    with pytest.warns(UserWarning, match="Of the 3 rows, 1 go"):
        X, _ = bcd.pivot(long, unit="id", time="t", times=[0, 10, 20])
    assert_array_equal(X, [[2, 4, 3, 6, np.nan, np.nan]])


def test_irregular_times_are_named_with_the_usual_ones(rng):
    days = np.tile([100, 200, 300], 30) + rng.integers(-20, 21, 90)
    long = pd.DataFrame({"id": np.arange(90) // 3, "t": days, "y": rng.standard_normal(90)})
    usual = np.sort(days.reshape(30, 3), axis=0)[14].tolist()
    with pytest.warns(UserWarning, match=re.escape(f"times={usual}")):
        bcd.pivot(long, unit="id", time="t")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"times": [0, 0]}, "each time once"),
        ({"times": "0,7"}, "each time once"),
        ({"times": ["early", "late"]}, "does not list"),
        ({"covariates": ["age"]}, "covariates='age' is not among"),
        ({"measure": "t"}, "of its own"),
        ({"time": ["t", "y"]}, "one column"),
        ({"unit": []}, "needs a unit"),
    ],
)
def test_a_wrong_argument_is_named(long, arguments, message):
    with pytest.raises(ValueError, match=message):
        bcd.pivot(long, **{"unit": "id", "time": "t"} | arguments)


def test_ordered_categories_of_arrow_and_polars(long):
    pa, pl = pytest.importorskip("pyarrow"), pytest.importorskip("polars")
    stages, cells = ["raw", "press", "final"], long[::-1].to_dict("list")
    cells["t"] = stages[::-1] * 4
    for table in (
        pa.table(pd.DataFrame(cells).astype({"t": pd.CategoricalDtype(stages, ordered=True)})),
        pl.DataFrame(cells, schema_overrides={"t": pl.Enum(stages)}),
    ):
        assert list(bcd.pivot(table, unit="id", time="t")[1]) == stages


def test_decimals_and_arrows_types_are_taken_as_pandas_own():
    pa = pytest.importorskip("pyarrow")
    visits = ["pre", "mid", "end"]
    own = pd.DataFrame(
        {
            "id": np.repeat(list("abcd"), 3),
            "visit": pd.Categorical(visits[::-1] * 4, visits, ordered=True),
            "sex": np.repeat(list("fmmf"), 3),
            "age": np.repeat([30.5, 41.25, 52, 63], 3),
            "y": np.arange(12.0),
        }
    )
    decimals = own.assign(age=own["age"].map(Decimal))
    roles = {"unit": "id", "time": "visit", "covariates": ["sex", "age"]}
    expected, groups = bcd.pivot(own, **roles)
    for table in (decimals, pa.table(decimals).to_pandas(types_mapper=pd.ArrowDtype)):
        found, found_groups = bcd.pivot(table, **roles)
        assert list(found_groups.items()) == list(groups.items())
        assert_array_equal(found, expected)
