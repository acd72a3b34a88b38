"""Numbers as people write them: with either decimal mark, and perhaps with digit groups."""

import re

import numpy as np

from .._common.arrays import Floats

MARKS = (".", ",")
_MISSING = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", ".", "?", "-"}
_SPACERS = " \u00a0\u202f\u2009'\u2019"


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{_SPACERS}][0-9]{{3}})+)"
    digits = rf"(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)"
    return re.compile(rf"[-+\u2212]?{digits}(?:[eE][-+]?[0-9]+)?")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PLAIN = {
    ".": str.maketrans("\u2212", "-", f",{_SPACERS}"),
    ",": str.maketrans("\u2212,", "-.", f".{_SPACERS}"),
}


def is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _PATTERNS.values())


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def is_integer(cell: str) -> bool:
    return re.fullmatch(r"-?[0-9]+", cell) is not None


def parse(cells: np.ndarray, mark: str) -> Floats:
    """The value of each cell, and NaN where it is no number under this decimal mark."""
    matches, to_plain = _PATTERNS[mark].fullmatch, _TO_PLAIN[mark]
    values = (float(cell.translate(to_plain)) if matches(cell) else np.nan for cell in cells.flat)
    return np.fromiter(values, dtype=float, count=cells.size).reshape(cells.shape)
