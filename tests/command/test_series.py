"""`--series`, and the advice that leads to it."""

import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bcd

from oracles.real_tables import data_path
from oracles.series import simulate_series

HISTORIAN = Path(__file__).parents[1] / "data" / "inputs" / "historian_tags.csv"


def printed(result):
    return pd.read_csv(io.StringIO(result.out))


@pytest.fixture
def prices(run, rng):
    """Closes on business days, and in `tomorrow.csv` a blank row after them."""
    days = pd.bdate_range("1991-07-01", periods=301, name="date")
    table = pd.DataFrame(
        1000 + rng.normal(10, 10, (300, 3)).cumsum(axis=0), days[:300], list("xyz")
    )
    table.to_csv("prices.csv")
    table.reindex(days).to_csv("tomorrow.csv")
    return table


@pytest.fixture
def countries(run, rng):
    """Every fifth year to 2007, and in `ahead.csv` blank rows for 2012."""
    keys = [f"c{i}" for i in range(20)], range(1952, 2013, 5)
    keys = pd.MultiIndex.from_product(keys, names=["country", "year"])
    table = pd.DataFrame(
        rng.normal(1, 1, (20, 13, 2)).cumsum(axis=1).reshape(-1, 2), keys, ["u", "v"]
    )
    table = table.drop(2012, level="year")
    table.to_csv("past.csv")
    table.reindex(keys).to_csv("ahead.csv")
    return table


def test_a_series_is_fitted_and_forecast_as_in_python(run, prices):
    out = run("fit prices.csv --series --out out").out
    model = bcd.BlockCholeskyVAR().fit(prices)
    assert model.summary() in out
    assert len(pd.read_csv("out/effects.csv")) == len(model.effects())
    assert list(pd.read_csv("out/validation.csv"))[-1] == "mae_of_last_value"
    found = run.table("forecast out/model.npz prices.csv --steps 3 --std")
    assert list(found.index) == ["1992-08-24", "1992-08-25", "1992-08-26"]
    assert_allclose(found, np.hstack(model.forecast(prices, 3, return_std=True)))
    assert_allclose(run.table("forecast out/model.npz tomorrow.csv"), found.iloc[:1, :3])
    assert_allclose(run.table("impute out/model.npz tomorrow.csv --std")[-1:], found[:1])
    assert_allclose(
        run.table("score out/model.npz prices.csv")["p_value"], model.outliers(prices)["p_value"]
    )
    # Either kind of model serves the other kind of user.
    assert_allclose(bcd.load("out/model.npz").forecast(prices, 3), found.iloc[:, :3])
    model.save("python.npz")
    pd.testing.assert_frame_equal(
        run.table("forecast python.npz prices.csv --steps 3 --std"), found
    )


def test_a_series_without_the_flag_is_told_of_it(run, prices):
    assert "--series" in run("fit prices.csv --select predict --out out").err
    assert re.search("uses no cell.*--series", run("forecast out/model.npz tomorrow.csv").err)
    with pytest.warns(UserWarning, match="1 row uses no cell.*BlockCholeskyVAR"):
        bcd.load("out/model.npz").forecast(pd.read_csv("tomorrow.csv", index_col=0))
    assert "--series" in run("forecast out/model.npz tomorrow.csv --steps 2", status=1).err


@pytest.mark.parametrize("header", [True, False])
def test_without_times_an_empty_row_is_still_a_time(run, header):
    X = simulate_series(3, 100, 0)[0]
    X[[40, 98]] = X[99, 0] = np.nan
    pd.DataFrame(X, columns=list("xyz")).to_csv("plain.csv", index=False, header=header)
    run("fit plain.csv --series --lags 1,3 --out out")
    found = run.table("forecast out/model.npz plain.csv --steps 2")
    assert found.index.tolist() == [1, 2]
    assert_allclose(found, bcd.BlockCholeskyVAR([1, 3]).fit(X).forecast(X, 2))


def test_blank_rows_of_a_panel_are_forecast(run, countries):
    model = bcd.BlockCholeskyVAR(unit="country", time="year").fit(countries)
    model.save("python.npz")
    for table in ("past.csv", "ahead.csv"):
        run(f"fit {table} --series --long country,year --out out")
        for path in ("out/model.npz", "python.npz"):
            found = printed(run(f"forecast {path} ahead.csv")).set_index(["country", "year"])
            pd.testing.assert_frame_equal(found, model.forecast(countries), check_index_type=False)


def test_without_the_flag_blank_rows_name_it(run, countries):
    fit = "--long country,year --select predict --out out"
    assert "--series" in run(f"fit ahead.csv {fit}").err
    assert "--series" in run("forecast out/model.npz ahead.csv").err
    run(f"fit past.csv {fit}")
    assert "--series" in run("impute out/model.npz ahead.csv").err
    assert "--series" in run("forecast out/model.npz ahead.csv", status=1).err
    with pytest.warns(UserWarning, match="No unit has a value at 2012.*BlockCholeskyVAR"):
        bcd.pivot(pd.read_csv("ahead.csv"), unit="country", time="year")


@pytest.mark.parametrize(
    ("subjects", "status"), [(range(30), 0), ([f"s{i}" for i in range(30)], 1)]
)
def test_the_advice_for_a_diary_works(run, rng, subjects, status):
    keys = pd.MultiIndex.from_product(
        [subjects, range(5), range(8)], names=["subject", "day", "beep"]
    )
    values = rng.standard_normal((1200, 10)) + rng.standard_normal((30, 10)).repeat(40, axis=0)
    pd.DataFrame(values, keys, list("abcdefghij")).to_csv("diary.csv")
    advice = re.search(
        "pass (.*) if so", run("fit diary.csv --select graph --out out", status).err
    )[1]
    assert advice == "--series --long subject,beep --segment day"
    assert (
        "significant edges: 0 of 0" in run(f"fit diary.csv --select graph {advice} --out out").out
    )
    assert list(printed(run("forecast out/model.npz diary.csv")))[:4] == [*keys.names, "a"]


def test_the_advice_for_a_historians_tags_works(run):
    advice = re.search("pass (.*) if so", run(f"fit {HISTORIAN} --out out", status=1).err)[1]
    assert advice == "--series --long ,DateTime,TagName --drop Quality"
    assert (
        "series: 4 measures, a step of 01:00:00\n" in run(f"fit {HISTORIAN} {advice} --out out").out
    )
    wide = pd.read_csv(HISTORIAN, parse_dates=["DateTime"]).pivot_table(
        "Value", "DateTime", "TagName"
    )
    found = run.table(f"forecast out/model.npz {HISTORIAN} --steps 2")
    expected = bcd.BlockCholeskyVAR().fit(wide[found.columns]).forecast(wide[found.columns], 2)
    assert found.index.tolist() == expected.index.astype(str).tolist()
    assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--series --group-size 3", "--group-size is not for --series"),
        ("--series --select bic", "--select predict or graph"),
        ("--series --penalty convex", "chooses its own penalties"),
        ("--series --lags 299", "Use fewer --lags"),
        ("--series --segment shift", "--segment shift is not a column"),
        ("--lags 2", "--lags is for --series"),
        ("--segment x", "are for --series"),
        ("--long ,date", "are for --series"),
    ],
)
def test_a_flag_that_does_not_fit_is_named(run, prices, flags, message):
    assert message in run(f"fit prices.csv {flags} --out out", status=1).err


def test_the_mood_networks_in_one_command(run):
    pytest.importorskip("matplotlib")
    try:
        path = data_path("mood.csv")
    except FileNotFoundError as reason:
        pytest.skip(str(reason))
    flags = "--series --long subject,beep --segment period,day --select graph --plot"
    assert "effects.png" in run(f"fit {path} {flags} --out out").out
    effects, edges = (
        pd.read_csv(f"out/{x}.csv").query("q_value < 0.05") for x in ("effects", "edges")
    )
    own = effects.query("source == target and lag == 1")
    assert len(own) == 6
    assert own["standardized"].between(0.05, 0.4).all()
    assert edges.query("source == 'cheerful' and target == 'relaxed'")["z"].item() > 10
    # No lag crosses a night, so the days may come in any order.
    table = pd.read_csv(path)
    table.assign(day=100 - table["day"]).to_csv("reversed.csv", index=False)
    run(f"fit reversed.csv {flags.removesuffix('--plot')} --out other")
    other = pd.read_csv("other/effects.csv").query("source == target and lag == 1")
    assert_allclose(np.sort(other["standardized"]), np.sort(own["standardized"]), atol=0.02)
