"""Numbers as people write them: with either decimal mark, digit groups, a currency or percent."""

import re

import numpy as np

from .._common.arrays import Floats

MARKS, SIGNS = (".", ","), "%$€£¥"
MISSING = ("", "NA", "N/A", "#N/A", "<NA>", "NaN", "null", "None", ".", "?", "-")
_MISSING, _SPACERS = {own.casefold() for own in MISSING}, " \u00a0\u202f\u2009'\u2019"


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{_SPACERS}][0-9]{{3}})+)"
    digits, sign = rf"(?:{whole}(?:[{mark}][0-9]*)?|[{mark}][0-9]+)", "[-+\u2212]?"
    money, gap = "[$€£¥]", "[ \u00a0\u202f]?"
    plain = rf"{sign}{digits}(?:[eE][-+]?[0-9]+|{gap}[{SIGNS}])?"
    return re.compile(rf"{plain}|(?:{sign}{money}|{money}{gap}{sign}){digits}|\({money}{digits}\)")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_SHARED = {"\u2212": "-", "(": "-", "%": "e-2"} | dict.fromkeys(f"$€£¥){_SPACERS}")
_TO_PLAIN = {
    ".": str.maketrans(_SHARED | {",": None}),
    ",": str.maketrans(_SHARED | {",": ".", ".": None}),
}


def is_number(cell: str) -> bool:
    return bool(_PATTERNS["."].fullmatch(cell) or _PATTERNS[","].fullmatch(cell))


def is_missing(cell: str) -> bool:
    return cell.casefold() in _MISSING


def is_word(cell: str) -> bool:
    return not (is_missing(cell) or is_number(cell))


def is_integer(cell: str) -> bool:
    return cell.isascii() and cell.removeprefix("-").isdecimal()


def parse(cells: np.ndarray, mark: str) -> Floats:
    """The value of each cell, and NaN where it is no number under this decimal mark."""
    matches, to_plain = _PATTERNS[mark].fullmatch, _TO_PLAIN[mark]
    values = (float(cell.translate(to_plain)) if matches(cell) else np.nan for cell in cells.flat)
    return np.fromiter(values, dtype=float, count=cells.size).reshape(cells.shape)


def parse_either(cells: np.ndarray) -> Floats:
    values = parse(cells, ".")
    values[np.isnan(values)] = parse(cells[np.isnan(values)], ",")
    return values
