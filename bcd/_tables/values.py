"""The numbers of the columns of data, from the cells that the parser left as text too."""

import shlex
from collections.abc import Iterable

import numpy as np
import pandas as pd

from .._common.arrays import Floats, Mask
from .._common.errors import warn
from .cells import Body
from .numbers import MARKS, SIGNS, is_missing, is_number, parse
from .options import ReadingOptions

_TRUTHS = {"true": "1", "false": "0"}
_NINES = [float("9" * whole + "." + "9" * rest) for whole in range(2, 10) for rest in range(4)]
_CODES = np.array([*_NINES, 32767, 32768, 1e20, 1e30])  # for a missing cell, with either sign


def likely_mark(cells: np.ndarray, separator: str | None) -> str | None:
    """The decimal mark, if these cells show it."""
    points, commas = (np.isfinite(parse(cells, mark)).sum() for mark in MARKS)
    if points == commas and (separator != "," or any("," in cell for cell in cells.flat)):
        return None
    return "." if points >= commas else ","


def to_numbers(
    body: Body,
    data: list[int],
    names: list[str],
    options: ReadingOptions,
    separator: str | None,
    may_have_holes: bool,
) -> Floats:
    """A missing cell is NaN. Each distinct text is read once."""
    values, worded = body.numbers(data), [i for i, own in enumerate(data) if body.has_text(own)]
    texts = np.array([_leftover_text(body, data[i]) for i in worded], dtype=object).T
    codes, cells = pd.factorize(texts.ravel())
    codes = codes.reshape(len(values), -1)
    is_given = np.array([not is_missing(own) and own not in options.na for own in cells], bool)
    # A comma-separated file or a workbook with no comma in any cell uses decimal points.
    is_open = separator not in (",", None) or any("," in own for own in cells)
    marks = [options.decimal] if options.decimal else MARKS if is_open else ["."]
    readings = [parse(cells, mark) for mark in marks]
    readings.sort(key=lambda own: np.count_nonzero((is_given & np.isnan(own))[codes]))
    best, other = readings[0], readings[-1]
    values[:, worded] = np.where(is_given[codes], best[codes], values[:, worded])

    def where(chosen: Iterable[bool]) -> Mask:
        places = np.zeros(values.shape, dtype=bool)
        places[:, worded] = np.fromiter(chosen, dtype=bool)[codes]
        return places

    def refuse(faults: Mask, problem: str) -> None:
        if faults.any():
            row, column = divmod(int(faults.argmax()), len(names))
            line, cell = body.locate(row, data[column])
            fault = (
                f"{cell[:40]!r} {problem}" if cell else f"the cell is empty;{problem.split(';')[1]}"
            )
            raise ValueError(f"line {line}, {names[column]!r}: {fault}")

    if (is_bad := is_given & np.isnan(best)).any():
        faults, bad = where(is_bad), cells[is_bad]
        remedy = f"; pass {_flags(bad[:5])} if that marks a missing cell"
        if is_number(bad[0].strip("()-")) and not is_number(bad[0]):
            remedy = "; a negative number needs its minus sign in front"
        elif np.isnan(values[:, faults.argmax() % len(names)]).all():
            remedy = (
                "; if the column holds no data, use --drop or --index-col, and else check --sep"
            )
        elif len(names) > 1 and faults[0].all():
            remedy = "; if the table starts lower, set --skip-rows"
        elif bad[0].startswith(("<", ">", "≤", "≥")):
            end = "lowest" if bad[0].startswith(("<", "≤")) else "highest"
            remedy = (
                f"; write a number in its place, such as the limit. {_flags(bad[:5])} would make "
                f"it missing, but that drops just the {end} values, and so biases the fit"
            )
        elif is_number(bad[0]):
            remedy = " with the decimal mark of the other cells (see --decimal)"
        refuse(faults, f"is not a finite number{remedy}")
    if (unclear := is_given & (best != other)).any() and not np.isnan(other[is_given]).any():
        refuse(where(unclear), "may have a decimal mark or a thousands mark; set --decimal")
    for code in options.na:
        values[values == pd.to_numeric(code.replace(",", "."), errors="coerce")] = np.nan
    refuse(np.isinf(values), "is not a finite number; if it marks a missing cell, give it to --na")
    for sign in set(SIGNS) & set("".join(cells[is_given])):
        has_sign = where(is_given & [sign in own for own in cells])
        lacks_it = has_sign.any(axis=0) & ~has_sign & (abs(values) > 0)
        refuse(lacks_it, f"lacks the {sign} of other cells in its column")
    if not may_have_holes:
        remedy = "to fit with missing cells, pass --select predict, or else --missing em"
        refuse(np.isnan(values), f"is not a number; {remedy}")
    _warn_of_codes(values, names)
    return values


def _leftover_text(body: Body, column: int) -> np.ndarray:
    """Return the cells that are no numbers yet. A column of TRUE and FALSE becomes 1 and 0."""
    cells = body.text(column, with_numbers=False)
    is_all_text = np.isnan(body.numbers([column])).all()
    if is_all_text and all(cell.lower() in _TRUTHS or is_missing(cell) for cell in cells):
        return np.array([_TRUTHS.get(cell.lower(), cell) for cell in cells], dtype=object)
    return cells


def _flags(cells: Iterable[str]) -> str:
    return " ".join(f"--na {shlex.quote(own)}" for own in cells)


def _warn_of_codes(values: Floats, names: list[str]) -> None:
    """They are a column's extreme, and far from the rest of it."""
    found = {}
    for extremes in (np.fmin.reduce(values), np.fmax.reduce(values)):
        for i in np.flatnonzero(np.isin(abs(extremes), _CODES)):
            rest = values[:, i][~np.isin(abs(values[:, i]), _CODES) & ~np.isnan(values[:, i])]
            if len(rest) == 0 or abs(rest - extremes[i]).min() > np.ptp(rest):
                found[f"{extremes[i]:.12g}"] = f"{extremes[i]:.12g} in {names[i]!r}"
    if found:
        places = ", ".join(found.values())
        warn(f"Taken as data: {places}. Pass {_flags(found)} if that marks a missing cell.")
