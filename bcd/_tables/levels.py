"""A header of several rows: levels of names, or names above units."""

import re

import numpy as np

from .numbers import is_missing, is_number

_UNIT = re.compile(
    r"[\[(].*[\])]|.*[%°‰/²³µμ€$£].*|-|units?|counts?|pp[mb]|rpm|min|sec|hours?|days?|years?|"
    r"[kMGmcdhn]?(m|g|s|l|L|Pa|N|V|A|W|Wh|J|K|Hz|mol|bar)[23]?|[CFht]|deg ?[CF]?|psi|dB|pH|USD|EUR"
)


def is_mostly_words(cells: np.ndarray) -> bool:
    filled = [cell for cell in cells[:1000] if not is_missing(cell)]
    return 2 * sum(map(is_number, filled)) < len(filled)


def join_levels(text: np.ndarray, is_title: bool) -> tuple[list[str], int] | None:
    """The names and the height of the header, if its first rows need each other."""
    if len(text) < 3 or text.shape[1] < 2:
        return None
    # pandas gives the row labels' name a row of its own, below all levels.
    depths = [
        own
        for own in range(2, min(5, len(text)))
        if own < 3 or is_mostly_words(text[2:own, 1:].ravel())
    ]
    depth = next((own for own in depths if not (text[own, 1:].any() or is_number(text[own, 0]))), 0)
    starts_with_labels = bool(depth or not text[0, 0] or is_mostly_words(text[2:, 0]))
    *above, lower = text[: depth or 2, int(starts_with_labels) :]
    above = [own[np.maximum.accumulate((own != "") * np.arange(len(own)))] for own in above]
    names = ["_".join(filter(None, parts)) for parts in zip(*above, lower, strict=True)]
    n_upper, n_lower, width = len(set(above[0])), len(set(lower)), len(lower)
    if len(set(names)) < width or not all(lower):
        return None
    if depth and ((n_upper < width and above[0][0]) or (depth == 2 and is_mostly_words(lower))):
        return [text[depth, 0], *names], depth + 1
    # Numbers are names if each comes again, as years do, or if all are whole and in order.
    numbered = all(map(str.isdecimal, lower)) and (
        2 * n_lower <= width or bool(np.all(np.diff(lower.astype(float)) > 0))
    )
    are_names = is_mostly_words(lower) or (numbered and is_mostly_words(above[0]))
    # Below a title, distinct names are enough.
    if depth > 2 or not (are_names and 1 < n_upper < width) or (is_title and n_lower == width):
        return None
    return [text[1, 0] or text[0, 0]] * starts_with_labels + names, 2


def count_unit_rows(text: np.ndarray) -> int:
    """The rows without numbers right below the names, if one of them holds units."""
    count = next((i for i, row in enumerate(text[1:5]) if any(map(is_number, row))), 0)
    rows = [
        [own for own in row if own == "-" or not is_missing(own)] for row in text[1 : 1 + count]
    ]
    for corner, filled in zip(text[1:, 0], rows, strict=False):
        units = [cell for cell in filled if _UNIT.fullmatch(cell)]
        unlabelled = not corner and bool(filled) and is_mostly_words(text[1 + count :, 0])
        if unlabelled or (2 * len(units) > len(filled) and set(units) != {"-"}):
            return next((i for i, own in enumerate(rows) if i and len(own) < 2), count)
    return 0
