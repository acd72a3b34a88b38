"""A header of two rows: two levels of names, or names above units."""

import re

import numpy as np

from .numbers import is_missing, is_number

_UNIT = re.compile(
    r"[\[(].*[\])]|.*[%°‰/²³µμ€$£].*|-|units?|counts?|pp[mb]|rpm|min|sec|hours?|days?|years?|"
    r"[kMGmcdhn]?(m|g|s|l|L|Pa|N|V|A|W|Wh|J|K|Hz|mol|bar)[23]?|[CFht]|deg ?[CF]?|psi|dB|pH|USD|EUR"
)


def _is_text(cells: np.ndarray) -> bool:
    filled = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(is_number, filled)) < len(filled)


def join_levels(text: np.ndarray, is_title: bool) -> tuple[list[str], int] | None:
    """The names and the height of the header, if its first two rows need each other."""
    if len(text) < 3 or text.shape[1] < 2:
        return None
    # pandas gives the row labels' name a row of its own.
    has_label_row = bool(text[2, 0]) and not text[2, 1:].any() and not is_number(text[2, 0])
    starts_with_labels = has_label_row or not text[0, 0] or _is_text(text[2:, 0])
    upper, lower = text[:2, int(starts_with_labels) :]
    upper = upper[np.maximum.accumulate(np.where(upper != "", np.arange(len(upper)), 0))]
    names = ["_".join(filter(None, pair)) for pair in zip(upper, lower, strict=True)]
    spans = 1 < len(set(upper)) < len(upper) and len(set(names)) == len(names) and all(lower)
    if not (spans or (has_label_row and _is_text(lower) and len(set(upper)) < len(upper))):
        return None
    repeats = len(set(lower)) < len(lower)
    # Numbers are names if each comes again, as years do, or if all are whole and in order.
    numbered = all(map(str.isdecimal, lower)) and (
        2 * len(set(lower)) <= len(lower) or bool(np.all(np.diff(lower.astype(float)) > 0))
    )
    if not (has_label_row or _is_text(lower) or (numbered and _is_text(upper))):
        return None
    if is_title and not repeats:  # the names below are enough
        return None
    corner = text[2, 0] if has_label_row else text[1, 0] or text[0, 0]
    return [corner] * starts_with_labels + names, 2 + has_label_row


def count_second_header_rows(text: np.ndarray) -> int:
    """1 if the row below the names holds their units."""
    if len(text) < 3 or any(map(is_number, text[1])) or not any(map(is_number, text[2])):
        return 0
    filled = [cell for cell in text[1] if cell and (cell == "-" or not is_missing(cell))]
    units = [cell for cell in filled if _UNIT.fullmatch(cell)]
    unlabelled = not text[1, 0] and bool(filled) and _is_text(text[2:, 0])
    return int(unlabelled or (2 * len(units) > len(filled) and set(units) != {"-"}))
