"""The order of the times: right, or refused, or given with a warning."""

import re
from collections.abc import Callable, Hashable, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from .._common.arrays import Floats, Ints
from .._common.errors import warn
from .._inputs.groups import list_some
from .readings import Reading, read_times, split_numbers

# How to give an argument of `pivot`, with any values: in Python, or as the command's flag.
Spelling = Callable[[str, Sequence[Any]], str]

_PLAIN = re.compile(r"-?\d+(\.\d+)?|\d{4}-\d\d-\d\d([t ].*)?", re.IGNORECASE)
_JUMP = 5  # times any other step, where numbers start again as weeks do in a new year
_POSSIBLE_WRAP, _LIKELY_WRAP = 1.1, 3  # the widest gap over that at the cycle's end; months vary


def order_times(times: pd.Series, units: Ints, spell: Spelling) -> pd.Index:
    """The distinct times, from the earliest."""
    if isinstance(times.dtype, pd.CategoricalDtype) and times.dtype.ordered:
        return pd.Index(times.drop_duplicates().sort_values().tolist())
    codes, distinct = factorize(times)
    is_text = any(isinstance(own, str) for own in distinct)
    if not is_text and distinct.dtype.kind not in "iuf":
        return distinct.sort_values()
    rows, readings = _Rows(codes, units, distinct), read_times(distinct)
    remedy = f"Pass {spell('times', [])} to give the order yourself."
    refuse_if_day_unknown(readings, [own.positions.argsort() for own in readings], times, remedy)
    if not readings and rows.order is None:
        raise ValueError(f"The units disagree on the order of {times.name!r}. {remedy}")
    order, doubt = _by_reading(readings, rows) if readings else _by_rows(rows)
    if doubt and len(order) > 1:
        taken = f"The order of {times.name!r} is taken as {list_some(distinct[order].tolist())}"
        warn(f"{taken}, but {doubt}. {remedy}")
    return distinct[order]


def nearest_times(times: pd.Series, given: pd.Index, spell: Spelling) -> tuple[Ints, Floats]:
    """For each row, the place of its time among those given, and how far it is from that."""
    codes, distinct = factorize(times)
    known = {key: i for i, own in enumerate(given) for key in (str(own), own)}
    places = np.array([known.get(own, known.get(str(own), -1)) for own in distinct])
    if places.min() >= 0:
        return places[codes], np.zeros(len(codes))
    readings, count = read_times(pd.Index([*given, *distinct], tupleize_cols=False)), len(given)
    readings = [own for own in readings if (np.diff(own.positions[:count]) > 0).all()] or readings
    if not readings:
        others = list_some(distinct[places < 0].tolist())
        raise ValueError(f"{times.name!r} has {others}, which {spell('times', [])} does not list.")
    found = [_nearest(own, count) for own in readings]
    refuse_if_day_unknown(readings, [own for own, _ in found], times)
    places, distances = found[0]
    return places[codes], distances[codes]


def factorize(times: pd.Series) -> tuple[Ints, pd.Index]:
    codes, distinct = pd.factorize(times)
    return codes, pd.Index(distinct.tolist())


def _nearest(reading: Reading, n_given: int) -> tuple[Ints, Floats]:
    given, own = np.split(reading.positions.astype(float), [n_given])
    order = np.argsort(given, kind="stable")
    line = given[order]
    if period := reading.period:
        line, order = (
            np.r_[line[-1] - period, line, line[0] + period],
            np.r_[order[-1], order, order[0]],
        )
    at = np.searchsorted((line[1:] + line[:-1]) / 2, own)
    return order[at], np.abs(own - line[at])


def refuse_if_day_unknown(
    readings: Sequence[Reading],
    results: Sequence[Ints],
    times: pd.Series,
    remedy: str = "Write the dates like 2024-01-31.",
) -> None:
    pairs = zip(readings, results, strict=True)
    if len({tuple(result) for own, result in pairs if own.guesses_day}) > 1:
        raise ValueError(
            f"The day and the month cannot be told apart in {times.name!r}, as in "
            f"{list_some(times.drop_duplicates().tolist())}, and the order depends on it. {remedy}"
        )


class _Rows:
    """What the rows of each unit say of the order. Times are places in `distinct`."""

    def __init__(self, codes: Ints, units: Ints, distinct: pd.Index) -> None:
        self.texts = [str(own) for own in distinct]
        visits = pd.DataFrame({"unit": units, "now": codes}).drop_duplicates()
        visits["before"] = visits.groupby("unit")["now"].shift(fill_value=-1)
        steps = visits.loc[visits["before"] >= 0, ["before", "now"]].drop_duplicates()
        self.steps: Ints = steps.to_numpy()
        sorter: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(range(len(distinct)), ()))
        for before, now in self.steps.tolist():
            sorter.add(now, before)
        try:
            self.order: Ints | None = np.array(list(sorter.static_order()))
        except CycleError:
            self.order = None

    def follow(self, order: Ints) -> bool:
        ranks = np.argsort(order)[self.steps]
        return bool((ranks[:, 0] < ranks[:, 1]).all())

    def contradict(self, order: Ints) -> bool:
        """Return whether the units agree on another order of some text, and not on the reverse."""
        is_plain = all(map(_PLAIN.fullmatch, self.texts))  # and so cannot be misread
        is_other = self.order is not None and not (self.follow(order) or self.follow(order[::-1]))
        return is_other and not (is_plain or self.doubt_if_sorted())

    def doubt_if_sorted(self) -> str:
        alphabets = (np.argsort(own) for own in (self.texts, np.char.lower(self.texts)))
        is_sorted = any(map(self.follow, alphabets))
        return "that is the order of the rows, which may only be alphabetical" * is_sorted


def _by_rows(rows: _Rows) -> tuple[Ints, str]:
    """The order of labels, and any reason to doubt it."""
    assert rows.order is not None
    numbered: dict[Hashable, list[list[int]]] = {}
    for shape, numbers in (split_numbers(rows.texts[i]) for i in rows.order):
        numbered.setdefault(shape, []).append(numbers)
    if doubt := rows.doubt_if_sorted():
        return rows.order, doubt
    if any(own != sorted(own) for own in numbered.values()):
        return rows.order, "that is the order of the rows, and not of the numbers"
    is_known = set(pairwise(rows.order.tolist())) <= set(map(tuple, rows.steps.tolist()))
    return rows.order, "" if is_known else "the rows leave some of it open"


def _by_reading(readings: Sequence[Reading], rows: _Rows) -> tuple[Ints, str]:
    """The same for numbers and dates."""
    orders = [np.argsort(own.positions, kind="stable") for own in readings]
    is_open = len(set(map(tuple, orders))) > 1
    chosen = next((i for i, own in enumerate(orders) if rows.follow(own)), 0)
    (positions, period, is_sure, *_), order = readings[chosen], orders[chosen]
    if not (gaps := np.diff(positions[order])).all():
        return order, "some of those are one time, spelt in two ways"
    # Months and clock times are likely to start after the widest gap in their cycle.
    wrap = gaps.max(initial=0) / max(period - gaps.sum(), 1) if period else 0
    if rows.follow(order):
        return order, rows.doubt_if_sorted() if is_open or wrap > _LIKELY_WRAP else ""
    if is_open or not is_sure:
        return order, "they can be read in another way"

    # The rows may start in the middle of a cycle, as November does, and go round its end.
    start = 0 if rows.order is None else int(np.argmax(order == rows.order[0]))
    is_turned = rows.follow(turned := np.roll(order, -start))
    is_meant = is_turned and len(order) > 2 and not rows.doubt_if_sorted()
    if period and (is_meant or (is_turned and wrap > _POSSIBLE_WRAP)):
        return turned, rows.doubt_if_sorted()
    if is_meant and gaps[start - 1] > _JUMP * np.delete(gaps, start - 1).max():
        return order, "the rows start again after the last of them"
    if wrap > _POSSIBLE_WRAP:
        return order, "they may go past midnight, or into a new week or year"
    return order, "every unit has its rows in another order" * rows.contradict(order)
