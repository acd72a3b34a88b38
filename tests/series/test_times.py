"""Times of every kind: no false gap is seen, a true one is, and the next are of the same kind."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from bcd import BlockCholeskyVAR

N = 60
TRADING_DAYS = pd.bdate_range("2020-11-02", periods=N + 6).delete([18, 39, 44])
TIMES = {
    "month ends": pd.date_range("2015-01-31", periods=N + 3, freq="ME"),
    "month starts": pd.date_range("2015-01-01", periods=N + 3, freq="MS"),
    "mid-months": pd.date_range("2015-01-01", periods=N + 3, freq="MS") + pd.Timedelta(days=14),
    "last business days": pd.date_range("2015-01-01", periods=N + 3, freq="BME"),
    "first business days": pd.date_range("2015-01-01", periods=N + 3, freq="BMS"),
    "quarter ends": pd.date_range("2000-01-01", periods=N + 3, freq="QE"),
    "years": pd.date_range("1950-01-01", periods=N + 3, freq="YS"),
    "Mondays": pd.date_range("2020-01-06", periods=N + 3, freq="W-MON"),
    "four weeks": pd.date_range("2020-01-06", periods=N + 3, freq="4W-MON"),
    "trading days": TRADING_DAYS,
    "hours in spring": pd.date_range("2021-03-27", periods=N + 3, freq="h", tz="Europe/Berlin"),
    "hours in autumn": pd.date_range(
        "2021-10-28 13:00", periods=N + 3, freq="h", tz="Europe/Berlin"
    ),
    "local days": pd.date_range("2021-01-28", periods=N + 3, freq="D", tz="Europe/Berlin"),
    "tenths of a second": pd.date_range("2021-01-01", periods=N + 3, freq="100ms"),
    "periods": pd.period_range("2000Q1", periods=N + 3, freq="Q"),
    "durations": pd.timedelta_range(0, periods=N + 3, freq="15min"),
    "every fifth year": pd.Index(1700 + 5 * np.arange(N + 3)),
    "halves": pd.Index(np.arange(N + 3) / 2),
}


@pytest.fixture(scope="module")
def plain(series):
    return BlockCholeskyVAR(1, goal="graph").fit(series[:N])


def fit(values, times):
    table = pd.DataFrame(values).assign(when=times)
    return BlockCholeskyVAR(1, goal="graph", time="when").fit(table), table


@pytest.mark.parametrize("name", TIMES)
def test_the_next_times_are_of_the_same_kind(series, plain, name):
    model, table = fit(series[:N], TIMES[name][:N])
    for rows in (table, table[::-1], table[-1:]):  # one row cannot show the step
        forecast = model.forecast(rows, 3)
        assert forecast.index.tolist() == TIMES[name][N:].tolist()
        assert forecast.index.dtype == TIMES[name].dtype
        assert_allclose(forecast, plain.forecast(series[:N], 3))


@pytest.mark.parametrize("name", sorted(set(TIMES) - {"trading days"}))
def test_a_skipped_step_is_a_missing_row(series, name):
    values, kept = series[:N].copy(), np.delete(np.arange(N), [10, 30, 31])
    values[[10, 30, 31]] = np.nan
    expected = BlockCholeskyVAR(1, goal="graph").fit(values).coef_[0].toarray()
    assert_allclose(fit(values[kept], TIMES[name][kept])[0].coef_[0].toarray(), expected)


@pytest.mark.parametrize("name", ["month ends", "trading days", "periods", "hours in autumn"])
def test_an_index_of_dates_gives_the_times(series, plain, name):
    table = pd.DataFrame(series[:N], TIMES[name][:N]).sample(frac=1, random_state=0)
    for model in (plain, BlockCholeskyVAR(1, goal="graph").fit(table)):
        assert model.forecast(table, 3).index.tolist() == TIMES[name][N:].tolist()
        assert_allclose(model.forecast(table, 3), plain.forecast(series[:N], 3))


@pytest.mark.parametrize(
    ("name", "spell"),
    [
        ("month starts", lambda times: times.strftime("%Y-%m")),
        ("month starts", lambda times: times.strftime("%d/%m/%Y")),
        ("month starts", lambda times: times.strftime("%Y %b")),
        ("trading days", lambda times: times.strftime("%m/%d/%Y")),
        ("Mondays", lambda times: times.date),
        ("hours in autumn", lambda times: times.astype(str)),
        ("every fifth year", lambda times: times.astype(str)),
    ],
)
def test_times_as_text(series, plain, name, spell):
    model, table = fit(series[:N], spell(TIMES[name][:N]))
    forecast = model.forecast(table.sample(frac=1, random_state=0), 3)
    assert forecast.index.tolist() == TIMES[name][N:].tolist()
    assert_allclose(forecast, plain.forecast(series[:N], 3))


@pytest.mark.parametrize(
    "labels",
    [
        [f"Day {i}" for i in range(N)],
        [f"Q{i % 4 + 1} {2000 + i // 4}" for i in range(N)],
        pd.Categorical.from_codes(range(N), [f"x{99 - i}" for i in range(N)], ordered=True),
    ],
)
def test_what_follows_a_label_is_counted_from_it(series, plain, labels):
    model, table = fit(series[:N], labels)
    forecast = model.forecast(table, 2)
    assert forecast.index.tolist() == [f"{labels[-1]}+1", f"{labels[-1]}+2"]
    assert_allclose(forecast, plain.forecast(series[:N], 2))


def test_a_business_day_that_another_unit_has_is_no_holiday(series):
    days = {"day": np.tile(TRADING_DAYS[:N], 2), "id": np.repeat([1, 2], N)}
    table = pd.DataFrame(series[: 2 * N]).assign(**days)
    model = BlockCholeskyVAR(1, goal="graph", unit="id", time="day").fit(table)
    blank = table.copy()
    blank.loc[N - 2, [0, 1, 2, 3]] = blank.loc[N - 1, 0] = np.nan
    assert_allclose(model.forecast(blank.drop(index=N - 2)), model.forecast(blank))


def test_a_blank_row_is_forecast_at_its_own_time(series):
    model, table = fit(series[:N], np.arange(N))
    forecast = model.forecast(pd.concat([table, pd.DataFrame({"when": [N + 200]})]), 2)
    pd.testing.assert_frame_equal(forecast, model.forecast(table, 202)[-2:])


def test_a_long_gap_takes_no_memory(series):
    model, table = fit(series[:N], np.arange(N) + 10**15 * (np.arange(N) >= 30))
    apart = BlockCholeskyVAR(1, goal="graph", segment="when").fit(
        table.assign(when=table.index // 30)
    )
    assert_allclose(model.coef_[0].toarray(), apart.coef_[0].toarray())


def test_segments_may_come_again_or_restart_the_times(series):
    table = pd.DataFrame(series[:N]).assign(shift=np.tile(np.repeat(["night", "day"], 10), 3))
    model = BlockCholeskyVAR(1, goal="graph", segment="shift").fit(table)
    counted = table.assign(shift=table.index // 10 + 8, hour=table.index % 10).astype(
        {"shift": str}
    )
    for timed in (table.assign(hour=range(N)), counted):
        other = BlockCholeskyVAR(1, goal="graph", segment="shift", time="hour")
        other.fit(mixed := timed.sample(frac=1, random_state=0))
        assert_allclose(other.forecast(mixed), model.forecast(table))
    assert other.forecast(counted).index.tolist() == [("13", 10)]


def test_a_little_jitter_is_ignored_and_uneven_times_warn(series, plain, rng):
    model, table = fit(series[:N], np.arange(N) * 60 + rng.uniform(0, 5, N))
    assert_allclose(model.forecast(table), plain.forecast(series[:N]))
    with pytest.warns(UserWarning, match="times are uneven"):
        fit(series[:N], rng.uniform(1, 2, N).cumsum())


@pytest.mark.parametrize(
    ("times", "message"),
    [
        (np.arange(N) // 2, "more than one row for the time 0. Pass unit="),
        (np.where(np.arange(N) == 7, np.nan, np.arange(N)), "'when' has no value in row 7"),
    ],
)
def test_bad_times_are_named(series, times, message):
    with pytest.raises(ValueError, match=message):
        fit(series[:N], times)


@pytest.mark.parametrize("kind", [str, "datetime64[s]"])
def test_a_column_of_dates_that_is_not_named_is_told_of_time(series, kind):
    table = pd.DataFrame(series).assign(day=pd.date_range("2020-01-01", periods=300).astype(kind))
    with pytest.raises(ValueError, match=r"column 'day'.*time="):
        BlockCholeskyVAR().fit(table)
