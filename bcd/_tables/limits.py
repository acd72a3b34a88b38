"""A small table of limits, with a row for each column that has any."""

import io
from contextlib import suppress
from itertools import islice
from pathlib import Path

import numpy as np

from .._common.arrays import Floats
from .numbers import MARKS, is_missing, parse
from .options import ReadingOptions
from .sources import open_source
from .text import SEPARATORS

_HEADER = ("column", "lower", "upper")
_INFINITE = (("-inf", "-infinity"), ("inf", "+inf", "infinity"))  # as a lower and an upper limit
_TITLE_ROWS = 20  # that may stand above the header


def read_limits(path: Path, mark: str | None, encoding: str | None) -> tuple[list[str], Floats]:
    """Return the columns' names, and a row of their lower and one of their upper limits.

    NaN is no limit. `mark` is the decimal mark to take if either would do, and `encoding`
    the one to take if the file is not Unicode.
    """
    try:
        lines, cells, separator = _read_cells(path.read_bytes(), encoding)
        return cells[:, 0].tolist(), _to_numbers(cells[:, 1:], lines, separator, mark).T
    except ValueError as error:
        cause = str(error).replace("set --sheet", "keep only that of the limits")
        raise ValueError(f"Cannot read {path}: {cause}.") from None


def _read_cells(content: bytes, encoding: str | None) -> tuple[list[int], np.ndarray, str | None]:
    """Return each row's line, its three cells, and the separator.

    The header tells which that is, since most cells may be blank.
    """
    is_unicode = b"\0" in content or content.decode(errors="ignore").encode() == content
    for separator in SEPARATORS:
        options = ReadingOptions(None if is_unicode else encoding, separator)
        source = open_source(io.BytesIO(content), options, [])
        rows = ((line, row) for line, row in source.records(source.first_line) if any(row))
        headers = ([cell.lower() for cell in row] for _, row in islice(rows, _TITLE_ROWS))
        with suppress(ValueError):  # under a wrong separator, quotes need not pair up
            if header := next((row for row in headers if set(_HEADER) <= set(row)), None):
                break
    else:
        raise ValueError(f"it needs a header with the names {','.join(_HEADER)}")
    if any(header.count(name) > 1 for name in _HEADER):
        raise ValueError(f"its header must have each of {','.join(_HEADER)} once")
    if not (body := dict(rows)):
        raise ValueError("it has no rows below its header")
    if overlong := [line for line, row in body.items() if any(row[len(header) :])]:
        raise ValueError(f"line {overlong[0]} has more cells than the header")
    for (line, column), error in source.errors.items():  # which a blank cell would hide
        if line in body and column < len(header) and header[column] in _HEADER:
            raise ValueError(f"line {line} has the error {error}; correct it, or leave it blank")
    padded = np.array([(row + [""] * len(header))[: len(header)] for row in body.values()], object)
    return list(body), padded[:, list(map(header.index, _HEADER))], source.separator


def _to_numbers(
    cells: np.ndarray, lines: list[int], separator: str | None, mark: str | None
) -> Floats:
    is_given = np.array(
        [
            [not (is_missing(x) or x.lower() in _INFINITE[i]) for i, x in enumerate(row)]
            for row in cells
        ]
    )
    # A comma-separated file or a workbook with no comma in any limit uses decimal points.
    is_open = separator not in (",", None) or any("," in cell for cell in cells.flat)
    readings = {x: parse(cells, x) for x in (MARKS if is_open else ".")}
    faults = {x: is_given & ~np.isfinite(values) for x, values in readings.items()}
    best = min(readings, key=lambda x: (faults[x].sum(), x != mark))
    fault, problem = faults[best], "is not a finite number; leave it blank if there is no limit"
    if best != mark and not any(wrong.any() for wrong in faults.values()):
        fault = is_given & np.any(
            [values != readings[best] for values in readings.values()], axis=0
        )
        problem = "may have a decimal mark or a thousands mark; set --decimal"
    if fault.any():
        row, side = np.argwhere(fault)[0]
        raise ValueError(f"line {lines[row]}: {cells[row, side][:40]!r} {problem}")
    return readings[best]
