"""Each case lists its times in their true order."""

from datetime import date, time

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import bcd

ARRANGEMENTS = {
    "as they are": lambda long: long,
    "newest first": lambda long: long[::-1],
    "sorted as text": lambda long: long.sort_values("t", key=lambda t: t.astype(str)),
    "shuffled": lambda long: long.sample(frac=1, random_state=0),
}


def long_table(times):
    """The measure is the true place of its time."""
    places = np.tile(np.arange(len(times)), 8)
    units = np.repeat(np.arange(8), len(times))
    return pd.DataFrame({"id": units, "t": [times[i] for i in places], "y": places + units / 10})


def order_of(long, **arguments):
    X, groups = bcd.pivot(long, unit="id", time="t", **arguments)
    assert_array_equal(X.loc[0], long.query("id == 0").set_index("t")["y"][list(groups)])
    return list(groups)


@pytest.mark.parametrize("arrange", ARRANGEMENTS.values(), ids=ARRANGEMENTS)
@pytest.mark.parametrize(
    "times",
    [
        [-3, 2, 10],
        ["-14", "-7", "0.5", "1e1"],
        ["0,5", "1", "1,25"],
        ["Day -14", "Day -7", "Day -1"],
        ["D-7", "D0", "D+3", "D12"],
        ["1 week", "2 weeks", "10 weeks"],
        ["1st", "2nd", "10th"],
        ["11/15/2023", "12/15/2023", "1/15/2024", "2/15/2024"],
        ["05.11.2023", "05.12.2023", "05.01.2024", "05.02.2024"],
        ["15/11/23", "01/12/23", "02/01/24"],
        ["99-11-05", "99-12-31"],
        ["2020-10-9", "2020-10-10", "2021-1-2"],
        ["2020-01-01", "2020-01-01 09:30:00", "2020-01-01T10:00:00.5"],
        ["2020-01-01T12:00+05:00", "2020-01-01T08:00Z"],
        ["30-Nov-23", "05-Dec-23", "04-Jan-24"],
        ["Dec 5, 2023", "January 4, 2024", "Apr 1, 2024"],
        ["12.2020", "01.2021", "02.2021"],
        ["2020.9", "2020.10", "2021.1"],
        ["Nov 2020", "Feb 2021", "Apr 2021"],
        ["Q4 2020", "Q1 2021", "Q2 2021"],
        ["2020-W9", "2020-W10", "2021-W1"],
        ["9:00 AM", "12:00 PM", "01:00 PM"],
        ["9 am", "12 pm", "1 pm"],
        ["8:30", "10:00", "13:15"],
        ["8:00", "24:00", "100:00"],
        ["Jan", "Feb", "Apr"],
        ["Mon", "Tuesday", "Thu"],
        [date(2020, 12, 1), date(2021, 1, 1)],
        [time(9), time(10, 30)],
        list(pd.to_timedelta([1, 30], "h")),
    ],
    ids=lambda times: str(times[0]),
)
def test_numbers_dates_and_clock_times_are_read_in_any_order_of_rows(times, arrange):
    assert order_of(arrange(long_table(times))) == times


@pytest.mark.parametrize("arrange", ARRANGEMENTS.values(), ids=ARRANGEMENTS)
@pytest.mark.parametrize(
    "times",
    [
        ["Baseline", "Week 2", "Week 12"],
        ["Oct", "Nov", "Dec", "Jan"],
        ["22:00", "23:00", "00:00", "01:00"],
        ["Sat", "Sun", "Mon"],
        ["visit-1", "visit-2", "visit-10"],
        ["10 days before", "3 days before", "1 day before"],
        ["Nov-23", "Dec-23", "Jan-24", "Nov-24"],
        ["Jan 15", "Jan 29", "Feb 12"],
        ["500", "1,000", "2,000"],
        ["C1D1", "C1D8", "C1D15", "C2D1"],
    ],
    ids=lambda times: times[0],
)
def test_an_order_in_doubt_is_never_wrong_in_silence(times, arrange, recwarn):
    try:
        found = order_of(arrange(long_table(times)))
    except ValueError as error:
        found, messages = None, [str(error)]
    else:
        messages = [str(own.message) for own in recwarn]
    assert found == times or any("times=[" in own for own in messages)
    assert order_of(arrange(long_table(times)), times=times) == times


@pytest.mark.parametrize(
    "times",
    [
        ["Baseline", "Week 2", "Week 12"],
        ["Oct", "Nov", "Dec", "Jan"],
        ["Nov", "Jan"],
        ["22:00", "23:00", "00:00"],
        ["raw", "press", "final"],
        ["visit-1", "visit-2", "visit-10"],
    ],
    ids=lambda times: times[0],
)
def test_rows_in_a_likely_order_are_followed_without_a_warning(times):
    assert order_of(long_table(times)) == times


@pytest.mark.parametrize(
    ("times", "doubt"),
    [
        (["Baseline", "Week 12", "Week 2"], "alphabetical"),
        (["after", "before", "during"], "alphabetical"),
        (["Week 12", "Week 2", "Baseline"], "not of the numbers"),
        (["Day-14", "Day-7", "Day-1"], "another way"),
        ([51, 52, 1, 2], "start again"),
        (["1", "01", "2"], "spelt in two ways"),
    ],
)
def test_a_warning_says_why(times, doubt):
    with pytest.warns(UserWarning, match=rf"{doubt}.*times=\["):
        order_of(long_table(times))


@pytest.mark.parametrize("times", [["01/02/2024", "02/01/2024"], ["23-12-05", "24-01-05"]])
def test_dates_whose_order_depends_on_the_day_are_refused_until_it_is_given(times):
    with pytest.raises(ValueError, match=r"day and the month.*times=\["):
        order_of(long_table(times))
    for given in (times, times[::-1]):
        assert order_of(long_table(times), times=given) == given


@pytest.mark.parametrize(
    "times",
    [
        ["12/31/74", "12/31/75", "12/31/76", "12/31/77"],
        ["12/31/48", "12/31/49", "12/31/50", "12/31/51"],
        ["12/31/98", "12/31/99", "12/31/00"],
        ["-1:00", "-0:30", "0:00"],
        ["-1:00", "-0:30", "0:00", "0:30"],
        ["3Q20", "4Q20", "1Q21"],
    ],
)
@pytest.mark.parametrize("arrange", ARRANGEMENTS.values(), ids=ARRANGEMENTS)
def test_short_years_and_signed_clock_times(times, arrange):
    assert order_of(arrange(long_table(times))) == times


@pytest.mark.filterwarnings("ignore:The order of")
@pytest.mark.parametrize(
    "times", [["1H20", "2H20", "1H21"], ["2H20", "1H21"], ["-15m", "0m", "1h"]]
)
def test_the_rows_settle_what_can_be_read_in_two_ways(times):
    assert order_of(long_table(times)) == times


def test_a_reading_that_every_unit_contradicts_is_a_doubt():
    with pytest.warns(UserWarning, match="every unit has its rows in another order"):
        order_of(long_table(["dose 5", "dose 20", "dose 10"]))
