"""Which columns label the rows, and which are data. The rest are left out."""

import re
import shlex
from collections.abc import Sequence

import numpy as np
import pandas as pd

from .._common.errors import warn
from .._inputs.groups import list_some
from .._long.keys import LEADING, find_keys, find_segmented_keys, names_measures
from .cells import Body
from .labels import count_leading, count_unnamed, counts_rows, is_text
from .numbers import is_missing
from .options import Expected, ReadingOptions

_DATE, CLOCK = re.compile(r"\d{1,4}[-/.]\d\d?[-/.]\d{2,4}"), re.compile(r"\d\d?:\d\d")
_WORDS = re.compile(rf"[^\W\d]|{_DATE.pattern}|{CLOCK.pattern}")
_SPOILT_WORD = re.compile(r"(inf|infinity|true|false)$|(usd|eur|gbp|chf|ca\.?|about) ?\d", re.I)
_KEY_COLUMNS = 20  # a long table's keys are looked for among the first so many


def find_roles(
    header: list[str],
    body: Body,
    n_labels: int,
    options: ReadingOptions,
    expected: Expected,
    notes: list[str],
) -> tuple[list[int], list[int]]:
    """Return the labels and the data. The labels are any keys, covariates of text and segments."""
    names = header or [""] * len(body.columns)
    expected, dropped = (
        Expected() if options.transpose else expected,
        find_columns(names, options.drop, "--drop"),
    )
    segments = find_columns(names, options.segment, "--segment")
    left = [i for i in range(len(names)) if i not in dropped + segments]
    if keys := list(filter(None, options.long)) or options.index_col:
        labels = find_columns(names, keys, "--long" if options.long else "--index-col")
        covariates = find_columns(names, options.covariates, "--covariates")
        labels += [i for i in covariates if is_text(body.text(i))]
        data = [i for i in left[count_unnamed(header, body, left) :] if i not in labels]
    elif len(left) < 2 or options.no_index:
        labels, data = [], left
    elif n_labels and expected.n_columns != len(left) and names[0] not in expected.names:
        labels, data = [i for i in left if i < n_labels], [i for i in left if i >= n_labels]
    else:
        count = count_leading(header, body, left, expected)
        labels, data = left[:count][-1:], left[count:]
    has_clock = not keys and len(labels) == 1 < len(data) and _is_dated(body, labels[0], data[0])
    if has_clock:
        labels.append(data.pop(0))
    is_settled = keys or segments or options.no_index or options.transpose or expected.is_for_model
    if not (is_settled or (has_clock and options.series)):
        is_meant = expected.has_groups or has_clock or n_labels > 0
        _refuse_if_long(names, body, labels + data, is_meant)

    known = {"", *expected.names}
    words = [i for i in data if body.has_text(i) and names[i] not in known and _is_words(body, i)]
    if len(options.long) == 2 and words:
        _refuse_if_measured(names, body, labels[: len(keys)] + segments, words, options.long)
    if not options.no_index and len(data) - len(words) >= (1 if options.long else 2):
        labels = labels or [i for i in words if len(set(body.text(i))) == len(body.rows)][:1]
        data = [i for i in data if i not in words]
        if left_out := [names[i] for i in words if i not in labels]:
            remedy = ", or --covariates for what belongs to the unit" * bool(options.long)
            warn(f"Left out as text: {list_some(left_out)}. Use --drop to say so yourself{remedy}.")
    may_have_holes = expected.missing_allowed or options.long
    if len(data) > 2 and not may_have_holes and _is_blank(body, data[-1]):
        warn(f"Left out as blank: {names[data.pop()]!r}. Use --drop to say so yourself.")
    if not data:
        raise ValueError("it has no columns of numbers; check --sep and --no-index")
    is_spare = labels and 1 < len(data) != expected.n_columns and names[data[0]] not in known
    if is_spare and counts_rows(names[data[0]], body.column(data[0])):
        notes.append(f"row numbers: left out {names[data.pop(0)]!r}")

    shown = [repr(names[i]) if names[i] else f"column {i}" for i in labels]
    remedy = "if it is data, pass --no-index" if labels else "if there are some, set --index-col"
    note = shown[0] if options.long else f"{', '.join(shown) or 'none'}; {remedy}"
    notes.append(f"{'column names' if options.transpose else 'row labels'}: {note}")
    return labels + segments, data


def find_columns(names: list[str], wanted: Sequence[str], flag: str) -> list[int]:
    """By name, or else by position, or else by name in another case."""
    named = list(enumerate(names))[::-1]
    places = {own.lower(): i for i, own in named} | {str(i): i for i, _ in named}
    places |= {own: i for i, own in named}
    if unknown := [own for own in wanted if own not in places and own.lower() not in places]:
        raise ValueError(f"{flag} {unknown[0]} is not a column's name, or its position from 0")
    return [places[own if own in places else own.lower()] for own in wanted]


def _is_blank(body: Body, column: int) -> bool:
    return bool(np.isnan(body.numbers([column])).all()) and not body.text(column).any()


def _is_dated(body: Body, first: int, second: int) -> bool:
    """Return whether two columns are a date and a time of day, which label a row together."""
    dates, times = (body.text(column, slice(100)) for column in (first, second))
    is_dated = all(map(_DATE.fullmatch, dates)) and all(map(CLOCK.match, times))
    return is_dated and not body.has_durations(second)


def _is_words(body: Body, column: int) -> bool:
    """Names, remarks or dates, with nothing that might be a number in units."""
    if body.has_durations(column):
        return False
    cells = set(body.text(column))
    are_words = (is_missing(x) or (_WORDS.match(x) and not _SPOILT_WORD.match(x)) for x in cells)
    return all(are_words) and not all(map(is_missing, cells))


def _refuse_if_measured(
    names: list[str], body: Body, keys: list[int], words: list[int], given: Sequence[str]
) -> None:
    cells = pd.DataFrame({i: body.text(i) for i in keys + words})
    for i in words if cells.duplicated(keys).any() else ():
        if not cells.duplicated([*keys, i]).any():
            flag = shlex.quote(",".join([*given, names[i]]))
            raise ValueError(f"{names[i]!r} seems to name the measure; pass --long {flag} if so")


def _refuse_if_long(names: list[str], body: Body, columns: list[int], is_meant: bool) -> None:
    """Only if its keys lead it, and one is text; else that may be chance, and gives a warning."""
    columns, first = columns[:_KEY_COLUMNS], slice(1000)
    cells = (body.text(i, first) if body.has_text(i) else body.numbers([i], first) for i in columns)
    if all(1.5 * len(pd.unique(column.ravel())) > len(column) for column in cells):
        return
    table = {
        names[i] or str(i): body.text(i)
        if body.has_text(i) and is_text(body.text(i))
        else body.column(i)
        for i in columns
    }
    keys, segmented = find_keys(table), find_segmented_keys(table)
    if segmented and (not keys or keys[2:] == segmented[:1]):  # a unit can pass for a measure
        unit, *segments, time = segmented
        flags = ["--series", "--long", f"{unit},{time}", "--segment", ",".join(segments)]
        hint = _advise(segmented, flags)
    elif keys:
        hint = _advise(keys, _as_one_series(table, keys) or ["--long", ",".join(keys)])
    else:
        return
    is_leading = set(keys) <= set(list(table)[:LEADING])
    if is_leading and not is_meant and any(table[own].dtype == object for own in keys):
        raise ValueError(f"it {hint} if so, or else --index-col {shlex.quote(keys[0])}")
    warn(f"The table {hint} if so.")


def _advise(keys: list[str], flags: list[str]) -> str:
    return f"seems to have a row for each {' and '.join(map(repr, keys))}; pass {shlex.join(flags)}"


def _as_one_series(table: dict[str, np.ndarray], keys: list[str]) -> list[str]:
    """Return the flags for a table whose unit rather names the measures of a series, or none."""
    others = [name for name in table if name not in keys]
    texts = [name for name in others if table[name].dtype == object]
    if len(keys) > 2 or len(others) - len(texts) != 1 or not names_measures(table, *keys):
        return []
    drops = [word for name in texts for word in ("--drop", name)]
    return ["--series", "--long", f",{keys[1]},{keys[0]}", *drops]
