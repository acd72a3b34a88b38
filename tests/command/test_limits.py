"""`bcd forecast --limits`, and running batches that lack their later columns."""

from pathlib import Path

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import bcd

FORECAST = "forecast out/model.npz early.csv --limits limits.csv"


@pytest.fixture
def model(run, frame):
    run("fit table.csv --groups 5,4,6 --lambda1 0.1 --lambda2 0.1 --out out")
    frame.iloc[:6, :9].to_csv("early.csv", index_label="row")
    return bcd.load("out/model.npz")


@pytest.mark.parametrize(
    "text",
    [
        "column,lower,upper\nk,-1.5,2\no,,0.5\na,-2\n",
        "column,lower,upper\nk,-1.5,2\no,-Inf,50%\na,-2,inf\nb,,\n",
        '\ufeffLimits\r\n\r\nUpper;unit;"Column";lower\r\n2;mg;k;-1,5\r\n0,5;;o;NA\r\n;;a;-2',
        "column lower upper\nk -1.5 2\no - 0.5\na -2 -\n",
    ],
)
def test_the_probability_follows_the_forecast(run, model, frame, text):
    Path("limits.csv").write_bytes(text.encode())
    found = run.table(f"{FORECAST} --std")
    assert found.iloc[:, :-1].equals(run.table("forecast out/model.npz early.csv --std"))
    expected = model.probability(frame.iloc[:6, :9], {"k": -1.5, "a": -2}, {"k": 2, "o": 0.5})
    assert_allclose(found["probability"], expected)
    assert 0 < expected.max() < 1


def test_limits_in_a_workbook_and_for_columns_without_names(run, frame):
    frame.to_csv("bare.csv", header=False, index=False)
    frame.iloc[:6, :9].to_csv("early.csv", header=False, index=False)
    pd.DataFrame({"column": [14], "lower": [0.125], "upper": [None]}).to_excel("limits.xlsx")
    run("fit bare.csv --groups 5,4,6 --lambda1 0.1 --lambda2 0.1 --out out")
    expected = bcd.load("out/model.npz").probability(frame.to_numpy()[:6, :9], {14: 0.125})
    assert_allclose(run.table(FORECAST.replace("s.csv", "s.xlsx"))["probability"], expected)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "needs a header with the names column,lower,upper"),
        ("name,min,max\nk,0,1", "needs a header"),
        ("column,lower,upper,upper\nk,0,1,2", "each of column,lower,upper once"),
        ("column,lower,upper\n", "no rows"),
        ("column,lower,upper\nk,0,5,1", "line 2 has more cells"),
        ("column,lower,upper\nk,0,1\no,<3,", "line 3: '<3' is not a finite number"),
        ("column,lower,upper\nk,inf,", "line 2: 'inf' is not a finite number"),
        ("column;lower;upper\nk;;1,250", "set --decimal"),
        ("column,lower,upper\nyield,0,1", "--limits: the model has no column 'yield'"),
        ("column,lower,upper\nk,0,\nk,,1", "--limits has column 'k' more than once"),
        ("column,lower,upper\nk,2,1", "above the upper in column 'k'"),
    ],
)
def test_bad_limits_are_named(run, model, text, message):
    Path("limits.csv").write_text(text)
    printed = run(FORECAST, status=1)
    assert message in printed.err
    assert printed.out == ""


@pytest.mark.parametrize("heading", ["lot", "id"])
@pytest.mark.parametrize("n_columns", [5, 13, 14])
def test_running_batches_with_whole_numbers_as_labels(run, frame, heading, n_columns):
    model = bcd.BlockCholeskyAuto([5, 4, 6], cv=2).fit(frame)
    model.save("model.npz")
    running = frame.iloc[:3, :n_columns].set_axis([507, 502, 511])
    running.to_csv("running.csv", index_label=heading)
    for command, expected in (
        ("forecast", model.forecast(running)),
        ("impute", model.impute(running)),
        ("score", model.outliers(running)[["mahalanobis", "p_value"]]),
    ):
        found = run.table(f"{command} model.npz running.csv")
        assert list(found.index) == [507, 502, 511]
        assert_allclose(found[list(expected)], expected)
