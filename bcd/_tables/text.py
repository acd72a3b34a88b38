"""A table in a text file."""

import codecs
import csv
import io
import re
from collections import Counter, deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import chain, islice
from typing import IO

import numpy as np
import pandas as pd

from .._parallel.threads import count_threads
from .cells import Source
from .numbers import MISSING, is_missing, is_number, is_word
from .options import ReadingOptions
from .spaces import refuse_hidden_gaps

SEPARATORS = "\t;,| "
_RELUCTANCE = 0.4  # to split at spaces, which most tables have somewhere
_SAMPLE_ROWS, _SAMPLE_WIDTH, _BLOCK = 60, 5000, 6 * 2**20
_SAMPLE_CELLS = 1000  # enough to tell the separator
_CONTROLS = re.compile(rb"[\x00-\x08\x0e-\x19\x1c-\x1f]")
# Before 3.1, pandas reads 17 digits of a number unless told otherwise, and leading zeros count.
_LOSES_DIGITS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_PADDED_NUMBER = r"000(?<![1-9]000)(?:00|[{mark}]0)[\d{mark}]{{9}}"
_END = "\0"  # no text has it, so a cell that ends in it has an open quote


def open_text(file: IO[bytes], options: ReadingOptions, notes: list[str]) -> Source:
    if options.encoding or not (n_lines := _count_plain_lines(file)):
        text = _decode(_from_line(file, 1).read(), options.encoding, notes)
        file, n_lines = io.BytesIO(text.encode()), text.count("\n") + 1
    first, separator = 1 + (options.skip_rows or 0), options.sep
    lines = [*_from_line(file, first).readlines(2**17), *islice(file, 5)]
    sample = [own.decode("utf-8-sig")[:_SAMPLE_WIDTH] for own in lines if own.strip()]
    if hint := re.match(rb'\W*sep=(.)"?[\s;,]*$', b"".join(lines[:1])):  # as Excel writes it
        first, separator = first + 1, separator or hint[1].decode()
    if re.match(r"\s*<(!doctype|html|table|meta|\?xml)\b", "".join(sample[:1]), re.IGNORECASE):
        raise ValueError("it is HTML or XML; open it in a spreadsheet, and save it as .xlsx or CSV")
    sample = sample[:: 1 + len(sample) // _SAMPLE_ROWS]
    separator = separator or max(SEPARATORS, key=partial(_share_of_numbers, sample))
    chunks = partial(_chunks, file, separator, min(count_threads(options.jobs), 4))
    source = Source(partial(_records, file, separator), chunks, n_lines, first, separator)
    return replace(source, check=partial(_check_spaces, file)) if separator == " " else source


def _check_spaces(file: IO[bytes], first: int, has_header: bool) -> None:
    refuse_hidden_gaps((x.decode("utf-8-sig") for x in _from_line(file, first)), first, has_header)


def _from_line(file: IO[bytes], line: int) -> IO[bytes]:
    file.seek(0)
    deque(islice(file, line - 1), maxlen=0)
    return file


def _records(file: IO[bytes], separator: str, first: int) -> Iterator[tuple[int, list[str]]]:
    lines = (own.decode().lstrip("\ufeff") for own in _from_line(file, first))
    if separator == " ":  # a run of spaces is one separator, and a comment's mark is no cell
        lines = (re.sub("^[#%] +", "#\xa0", own.replace("\t", " ").strip()) for own in lines)
    csv.field_size_limit(2**31 - 1)  # a long remark is no open quote
    reader, line = csv.reader(chain(lines, _END), delimiter=separator, skipinitialspace=True), first
    try:
        for row in reader:
            if row == [_END]:
                return
            if not (row and row[-1].endswith(_END)):
                yield line, list(map(str.strip, row))
                line = first + reader.line_num
    except csv.Error:
        pass
    raise ValueError(f"its quotes do not pair up, from line {line} on")


def _chunks(
    file: IO[bytes],
    separator: str,
    n_threads: int,
    line: int,
    width: int,
    textual: set[int],
    mark: str | None,
) -> Iterator[pd.DataFrame]:
    parse = partial(
        pd.read_csv,
        sep=r"\s+" if separator == " " else separator,
        decimal=mark or "\x01",  # without one, a cell that has either stays text
        names=range(width),
        index_col=False,
        converters=dict.fromkeys(textual, " {}".format),  # the space keeps "NA" as it is
        na_values={*MISSING, *map(str.lower, MISSING), *map(str.upper, MISSING)},
        keep_default_na=False,
        skip_blank_lines=False,
        low_memory=False,
    )
    _from_line(file, line)
    ahead, size = deque[Future[pd.DataFrame]](), max(_BLOCK, 2000 * width)  # a column has its cost
    with ThreadPoolExecutor(n_threads) as pool:
        while block := _read_lines(file, size):
            if b'"' in block and block.count(b'"') % 2:  # it may end inside a cell
                block += file.read()
            care: dict[str, object] = {"skipinitialspace": b" " in block}
            if _LOSES_DIGITS and re.search(_PADDED_NUMBER.format(mark=mark or ".").encode(), block):
                care["float_precision"] = "round_trip"  # which is several times as slow
            ahead.append(pool.submit(parse, io.BytesIO(block), **care))
            if len(ahead) > n_threads:
                yield ahead.popleft().result()
        yield from map(Future.result, ahead)


def _read_lines(file: IO[bytes], size: int) -> bytes:
    """Read so many bytes and the rest of their last line, in one piece and so without a copy."""
    start = file.tell()
    file.seek(start + size)
    size += len(file.readline())
    file.seek(start)
    return file.read(size)


def _count_plain_lines(file: IO[bytes]) -> int:
    """0 unless it is UTF-8 with usual line ends, which can be parsed as it is."""
    count = 1
    while block := _read_lines(file, 2**18):  # which stays in the cache for all passes
        is_utf8 = block.isascii() or block.decode(errors="ignore").encode() == block
        has_odd_end = b"\x1a" in block or (b"\r" in block and re.search(b"\r(?!\n)", block))
        if not is_utf8 or has_odd_end or b"\0" in block or _CONTROLS.search(block[:99]):
            return 0
        count += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
    return count


def _decode(raw: bytes, encoding: str | None, notes: list[str]) -> str:
    for candidate in (candidates := [encoding] if encoding else _likely_encodings(raw)):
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
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
        return text.strip("\ufeff\x1a")
    raise ValueError(f"it is not text in {' or '.join(candidates)}; set --encoding")


def _likely_encodings(raw: bytes) -> list[str]:
    if (start := raw[:4000]).startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return ["utf-32"]
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return ["utf-16"]
    if 4 * abs(excess := start[::2].count(0) - start[1::2].count(0)) > len(start):
        return ["utf-16-be" if excess > 0 else "utf-16-le"]
    if 50 * len(_CONTROLS.findall(start)) > len(start):
        raise ValueError("it is not text, and no table of a kind that is read; save it as CSV")
    # Valid UTF-8 beside a stray byte is a damaged file, which another code page would garble.
    return ["utf-8", "cp1252"] if raw.decode(errors="ignore").isascii() else ["utf-8"]


def _share_of_numbers(lines: list[str], separator: str) -> float:
    """The right separator cuts the typical row into cells that are numbers."""
    if separator == " ":  # a space may group digits, or follow another separator
        lines = [line.strip() for line in lines if not is_number(line.strip())]
    rows = [next(csv.reader([own], delimiter=separator, skipinitialspace=True)) for own in lines]
    rows = [[cell.strip() for cell in row[:100]] for row in rows]
    width = Counter(map(len, [*reversed(rows), ""])).most_common(1)[0][0]
    rows, stronger = [row for row in rows if len(row) == width > 1], SEPARATORS.split(separator)[0]
    rows = rows[:: 1 + len(rows) * width // _SAMPLE_CELLS]
    # Text in the first cell may be a label, and counts against it only if it has another separator.
    cells = (own for row in rows for own in row[not is_number(row[0]) :])
    found = [is_number(cell) for cell in cells if not is_missing(cell)]
    is_uncut = 2 * sum(
        is_word(row[0]) and any(own in row[0] for own in stronger) for row in rows
    ) > len(rows)
    share = sum(found) / max(len(found), 1) / (1 + 9 * is_uncut)
    return share - _RELUCTANCE * (separator == " ")
