"""From the bytes of a file to a grid of text."""

import codecs
import csv
import io
import re
from collections import Counter
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
import pandas as pd

from .._common.arrays import Ints
from .numbers import is_number

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"PAR1", b"%PDF")
_SEPARATORS = "\t;,|"
_SAMPLE_ROWS = 60


@dataclass(frozen=True)
class Cells:
    """Trimmed text, without blank rows. Short rows are padded."""

    text: np.ndarray
    lines: Ints  # where each row starts in the file
    n_fields: Ints  # of each row, before padding
    separator: str


def decode(path: Path, encoding: str | None, notes: list[str]) -> str:
    raw = path.read_bytes()
    if raw.startswith(_NOT_TEXT):
        raise ValueError("it is not a text file; save it as CSV")
    candidates = [encoding] if encoding else _likely_encodings(raw)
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
    if 4 * raw[:1000].count(0) > len(raw[:1000]):
        return ["utf-16-be" if raw[:1000:2].count(0) > raw[1:1000:2].count(0) else "utf-16-le"]
    # Valid UTF-8 beside a stray byte is a damaged file, which another code page would garble.
    return ["utf-8", "cp1252"] if raw.decode(errors="ignore").isascii() else ["utf-8"]


def split_cells(text: str, separator: str | None, skip_rows: int) -> Cells:
    lines = text.split("\n")[skip_rows:]
    if lines and (hint := re.fullmatch(r'"?sep=(.)"?[\s;,]*', lines[0])):  # as Excel writes it
        separator, lines[0] = separator or hint[1], ""
    if not any(line.strip() for line in lines):
        raise ValueError("it is empty")
    separator = separator or max(_SEPARATORS, key=lambda mark: _share_of_numbers(lines, mark))
    try:
        frame = pd.read_csv(
            io.StringIO("\n".join(lines)),
            sep=separator,
            names=range(1 + max(line.count(separator) for line in lines)),
            index_col=False,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            low_memory=False,
        )
    except pd.errors.ParserError as error:
        raise ValueError(f"its quotes do not pair up ({error})") from None
    raw = frame.fillna("").to_numpy()
    heights = np.array([1 + "".join(row).count("\n") for row in raw])
    cells = np.frompyfunc(str.strip, 1, 1)(raw)
    rows = (cells != "").any(axis=1)
    if not rows.any():
        raise ValueError("it is empty")
    starts = (np.cumsum(heights) - heights)[rows]
    n_fields = [1 + re.sub('"[^"]*"', "", lines[start]).count(separator) for start in starts]
    return Cells(cells[rows], skip_rows + 1 + starts, np.array(n_fields), separator)


def _share_of_numbers(lines: list[str], separator: str) -> float:
    """The right separator cuts the typical row into cells that are numbers."""
    sample = islice((line for line in lines if line.strip()), _SAMPLE_ROWS)
    try:
        rows = list(csv.reader(sample, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return 0
    width = Counter(map(len, reversed(rows))).most_common(1)[0][0]
    typical = [[cell.strip() for cell in row] for row in rows if len(row) == width > 1]
    # Text in the first cell may be a label, so it does not count against the separator.
    found = [is_number(cell) for row in typical for cell in row[not is_number(row[0]) :] if cell]
    return sum(found) / len(found) if found else 0
