"""A table in a text file."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from typing import IO

import pandas as pd

from .cells import Source
from .numbers import MISSING, is_missing, is_number
from .options import ReadingOptions

_SEPARATORS = "\t;,| "
_RELUCTANCE = 0.4  # to split at spaces, which most tables have somewhere
_SAMPLE_ROWS, _SAMPLE_WIDTH, _CHUNK_CELLS = 60, 5000, 2**20
_CONTROLS = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_END = "\0"  # no text has it, so a cell that ends in it has an open quote


def open_text(file: IO[bytes], options: ReadingOptions, notes: list[str]) -> Source:
    text, n_lines = _decode(file, options.encoding, notes)

    def from_line(line: int) -> IO[str]:
        text.seek(0)
        for _ in range(min(line - 1, n_lines)):
            text.readline()
        return text

    first, separator = 1 + (options.skip_rows or 0), options.sep
    lines = from_line(first).readlines(2**17) + list(islice(text, 5))
    if lines and (hint := re.fullmatch(r'"?sep=(.)"?[\s;,]*', lines[0])):  # as Excel writes it
        first, separator = first + 1, separator or hint[1]
    if re.match(r"\s*<(!doctype|html|table|meta|\?xml)\b", "".join(lines[:9]), re.IGNORECASE):
        raise ValueError("it is HTML or XML; open it in a spreadsheet, and save it as .xlsx or CSV")
    lines = [line[:_SAMPLE_WIDTH] for line in lines if line.strip()]
    lines = lines[:: 1 + len(lines) // _SAMPLE_ROWS]
    mark = separator or max(_SEPARATORS, key=partial(_share_of_numbers, lines))

    def records(line: int) -> Iterator[tuple[int, list[str]]]:
        lines = (own.lstrip("\ufeff") for own in from_line(line))
        if mark == " ":  # a run of spaces is one separator, and a comment's mark is no cell
            lines = (re.sub("^[#%] +", "#\xa0", own.replace("\t", " ").strip()) for own in lines)
        reader, start = csv.reader(chain(lines, _END), delimiter=mark, skipinitialspace=True), line
        try:
            for row in reader:
                if row == [_END]:
                    return
                if not (row and row[-1].endswith(_END)):
                    yield start, row
                    start = line + reader.line_num
        except csv.Error:
            pass
        raise ValueError(f"its quotes do not pair up, from line {start} on")

    def chunks(line: int, width: int, textual: set[int], decimal: str | None) -> Iterator:
        with pd.read_csv(
            from_line(line),
            sep=r"\s+" if mark == " " else mark,
            decimal=decimal or "\x01",  # without one, a cell that has either stays text
            names=range(width),
            index_col=False,
            converters=dict.fromkeys(textual, " {}".format),  # the space keeps "NA" as it is
            na_values=[*MISSING, *map(str.lower, MISSING), *map(str.upper, MISSING)],
            keep_default_na=False,
            skipinitialspace=True,
            skip_blank_lines=False,
            low_memory=False,
            chunksize=max(_CHUNK_CELLS // width, 256),
        ) as reader:
            yield from reader

    return Source(records, chunks, n_lines, first, mark)


def _decode(file: IO[bytes], encoding: str | None, notes: list[str]) -> tuple[IO[str], int]:
    """The text, and a bound on its number of lines."""
    candidates = [encoding] if encoding else _likely_encodings(file.read(4000))
    for candidate in candidates:
        file.seek(0)
        try:
            text, n_lines = io.TextIOWrapper(file, candidate), 1
            while part := text.read(2**20):
                if "\0" in part:
                    raise ValueError("it has NUL characters, so it is damaged or needs --encoding")
                n_lines += part.count("\n")
            if candidate == "cp1252" and not encoding:
                notes.append(
                    "encoding: taken as Windows-1252 (if names look wrong, set --encoding)"
                )
            return text, n_lines
        except UnicodeError:
            text.detach().seek(0)
            # Valid UTF-8 beside a stray byte is a damaged file, which a code page would garble.
            if not all(line.decode(errors="ignore").isascii() for line in file):
                break
        except LookupError:
            raise ValueError(f"--encoding {encoding} is not a known text encoding") from None
    raise ValueError(f"it is not text in {' or '.join(candidates)}; set --encoding")


def _likely_encodings(start: bytes) -> list[str]:
    if start.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return ["utf-32"]
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return ["utf-16"]
    if 4 * abs(excess := start[::2].count(0) - start[1::2].count(0)) > len(start):
        return ["utf-16-be" if excess > 0 else "utf-16-le"]
    if 50 * len(_CONTROLS.findall(start)) > len(start):
        raise ValueError("it is not text, and no table of a kind that is read; save it as CSV")
    return ["utf-8-sig", "cp1252"]


def _share_of_numbers(lines: list[str], separator: str) -> float:
    """The right separator cuts the typical row into cells that are numbers."""
    if separator == " ":  # a space may group digits, or follow another separator
        lines = [line.strip() for line in lines if not is_number(line.strip())]
    rows = [next(csv.reader([own], delimiter=separator, skipinitialspace=True)) for own in lines]
    rows = [[cell.strip() for cell in row[:100]] for row in rows]
    width = Counter(map(len, [*reversed(rows), ""])).most_common(1)[0][0]
    # Text in the first cell may be a label, so it does not count against the separator.
    cells = (own for row in rows if len(row) == width > 1 for own in row[not is_number(row[0]) :])
    found = [is_number(cell) for cell in cells if not is_missing(cell)]
    return sum(found) / max(len(found), 1) - _RELUCTANCE * (separator == " ")
