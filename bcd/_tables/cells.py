"""From the bytes of a file to a grid of text."""

import codecs
import csv
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice

import numpy as np

from .._common.arrays import Ints
from .._common.memory import require_memory
from .numbers import is_missing, is_number

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = "\t;,| "
_SAMPLE_ROWS, _SAMPLE_WIDTH = 60, 100_000
_CONTROLS = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_RELUCTANCE = 0.4  # to split at spaces, which most tables have somewhere
_END = "\0"  # no text has it, so a cell that ends in it has an open quote


@dataclass(frozen=True)
class Cells:
    """Trimmed text, without blank rows. Short rows are padded."""

    text: np.ndarray
    lines: Ints  # where each row starts in the file
    n_fields: Ints  # of each row, before padding
    separator: str | None  # None if the file is not text, and so has plain numbers
    has_header: bool | None  # if the kind of file says so


def make_cells(
    rows: list[tuple[int, list[str]]], separator: str | None, has_header: bool | None = None
) -> Cells:
    trimmed = ((line, [cell.strip() for cell in row]) for line, row in rows)
    if not (rows := [(line, row) for line, row in trimmed if any(row)]):
        raise ValueError("it is empty")
    n_fields = np.array([len(row) for _, row in rows])
    require_memory(40.0 * len(rows) * n_fields.max(), "The table", "Look for an overlong line.")
    text = np.full((len(rows), n_fields.max()), "", dtype=object)
    for place, (_, row) in zip(text, rows, strict=True):
        place[: len(row)] = row
    return Cells(text, np.array([line for line, _ in rows]), n_fields, separator, has_header)


def decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    candidates = [encoding] if encoding else _likely_encodings(raw)
    is_wide = "16" in candidates[0] or "32" in candidates[0]
    if not (encoding or is_wide) and 50 * len(_CONTROLS.findall(raw[:4000])) > len(raw[:4000]):
        raise ValueError("it is not text, and no table of a kind that is read; save it as CSV")
    for candidate in candidates:
        try:
            text = raw.decode(candidate)
        except UnicodeError:
            continue
        except LookupError:
            raise ValueError(f"--encoding {encoding} is not a known text encoding") from None
        if "\0" in text:
            raise ValueError("it has NUL characters, so it is damaged or needs --encoding")
        if candidate == "cp1252" and not encoding:
            notes.append("encoding: taken as Windows-1252 (if names look wrong, set --encoding)")
        return re.sub(r"\r*\n|\r", "\n", text).strip("\ufeff\x1a")
    raise ValueError(f"it is not text in {' or '.join(candidates)}; set --encoding")


def _likely_encodings(raw: bytes) -> list[str]:
    for mark, encoding in _MARKS.items():
        if raw.startswith(mark):
            return [encoding]
    even, odd = raw[:1000:2].count(0), raw[1:1000:2].count(0)
    if 4 * abs(even - odd) > len(raw[:1000]):
        return ["utf-16-be" if even > odd else "utf-16-le"]
    # Valid UTF-8 beside a stray byte is a damaged file, which another code page would garble.
    return ["utf-8", "cp1252"] if raw.decode(errors="ignore").isascii() else ["utf-8"]


def split_cells(text: str, separator: str | None, skip_rows: int) -> Cells:
    lines = text.split("\n")[skip_rows:]
    if lines and (hint := re.fullmatch(r'"?sep=(.)"?[\s;,]*', lines[0])):  # as Excel writes it
        separator, lines[0] = separator or hint[1], ""
    if not any(line.strip() for line in lines):
        raise ValueError("it is empty")
    separator = separator or max(_SEPARATORS, key=lambda mark: _share_of_numbers(lines, mark))
    if separator == " ":  # a run of spaces is one separator, and a comment's mark is no cell
        lines = [re.sub("^# +", "#\xa0", line.strip()) for line in lines]
    source = (f"{line}\n" for line in [*lines, _END])
    reader, rows, start = csv.reader(source, delimiter=separator, skipinitialspace=True), [], 1
    try:
        for row in reader:
            rows.append((skip_rows + start, row))
            start = reader.line_num + 1
    except csv.Error:
        rows.append((skip_rows + start, []))
    if (last := rows.pop())[1] != [_END]:
        raise ValueError(f"its quotes do not pair up, from line {last[0]} on")
    return make_cells(rows, separator)


def _share_of_numbers(lines: list[str], separator: str) -> float:
    """The right separator cuts the typical row into cells that are numbers."""
    sample = list(islice((line[:_SAMPLE_WIDTH] for line in lines if line.strip()), _SAMPLE_ROWS))
    if separator == " ":
        # A space may group digits, or follow another separator.
        sample = [line.strip() for line in sample if not is_number(line.strip())] or [""]
    try:
        rows = list(csv.reader(sample, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return 0
    width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
    typical = [[cell.strip() for cell in row[:200]] for row in rows if len(row) == width > 1]
    # Text in the first cell may be a label, so it does not count against the separator.
    cells = (cell for row in typical for cell in row[not is_number(row[0]) :])
    found = [is_number(cell) for cell in cells if not is_missing(cell)]
    share = sum(found) / len(found) if found else 0
    return share - _RELUCTANCE if separator == " " else share
