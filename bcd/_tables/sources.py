"""From a file of any kind that is read to a grid of text."""

import gzip
import io
import warnings
import zipfile
import zlib
from collections.abc import Iterable
from datetime import datetime, time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._common.memory import memory_limit
from .cells import Cells, decode, make_cells, split_cells
from .options import ReadingOptions

_EXPANSION = 20  # of a byte of the file, once it is cells of text
_OTHER_KINDS = {
    b"\xd0\xcf\x11\xe0": "an old or protected Office file; save it as .xlsx or CSV",
    b"\x89PNG": "a picture, and no table",
    b"\xff\xd8\xff": "a picture, and no table",
    b"GIF8": "a picture, and no table",
    b"%PDF": "a PDF, and no table",
    b"\x93NUMPY": "a NumPy array, and no table; save it as CSV, or fit it from Python",
}


def read_cells(path: Path, options: ReadingOptions, notes: list[str]) -> Cells:
    raw = path.read_bytes()
    if raw.startswith(b"\x1f\x8b"):
        raw = _unpacked(raw)
    if raw.startswith(b"PK\x03\x04"):
        return _from_workbook(raw, options, notes)
    if options.sheet is not None:
        raise ValueError("--sheet is for a workbook, and this is none")
    if raw.startswith(b"PAR1"):
        return _from_parquet(raw)
    for start, kind in _OTHER_KINDS.items():
        if raw.startswith(start):
            raise ValueError(f"it is {kind}")
    return split_cells(decode(raw, options.encoding, notes), options.sep, options.skip_rows or 0)


def _unpacked(raw: bytes) -> bytes:
    parts, room = [], memory_limit() // _EXPANSION
    try:
        with gzip.open(io.BytesIO(raw)) as stream:
            while room >= 0 and (part := stream.read(2**24)):
                parts.append(part)
                room -= len(part)
    except (EOFError, OSError, zlib.error) as error:
        raise ValueError(f"its gzip compression is damaged ({error})") from None
    if room < 0:
        raise ValueError("it unpacks to more than will fit in memory")
    return b"".join(parts)


def _as_text(value: Any) -> str:
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_):
        return str(int(value))
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    return str(value)


def _from_values(rows: Iterable[Iterable[Any]], first_line: int, has_header: bool | None) -> Cells:
    numbered = enumerate(([_as_text(value) for value in row] for row in rows), first_line)
    return make_cells(list(numbered), separator=None, has_header=has_header)


def _from_parquet(raw: bytes) -> Cells:
    try:
        frame = pd.read_parquet(io.BytesIO(raw), dtype_backend="numpy_nullable")
    except ImportError:
        raise ImportError(
            "Parquet needs pyarrow, the `parquet` extra: pip install pyarrow"
        ) from None
    except (OSError, ValueError) as error:
        raise ValueError(f"it is a damaged Parquet file ({error})") from None
    names = ["_".join(map(str, own)) if isinstance(own, tuple) else own for own in frame.columns]
    has_labels = frame.index.name is not None or not isinstance(frame.index, pd.RangeIndex)
    if has_labels:
        names, frame = [*frame.index.names, *names], frame.reset_index(allow_duplicates=True)
    values = frame.astype(object).where(frame.notna(), None).to_numpy()
    return _from_values([names, *values], 0, has_header=True)


def _from_workbook(raw: bytes, options: ReadingOptions, notes: list[str]) -> Cells:
    from openpyxl import load_workbook

    def read(data_only: bool) -> dict[str, list[tuple[Any, ...]]]:
        sheets = load_workbook(io.BytesIO(raw), read_only=True, data_only=data_only).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs declare the wrong size
        return {
            sheet.title: list(sheet.iter_rows(values_only=True))
            for sheet in sheets
            if sheet.sheet_state == "visible" or sheet.title == options.sheet
        }

    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            if (
                sum(member.file_size for member in archive.infolist())
                > memory_limit() // _EXPANSION
            ):
                raise MemoryError("The workbook unpacks to more than will fit in memory.")
        with warnings.catch_warnings(action="ignore"):  # about styles, which are not read
            sheets = read(data_only=True)
            has_blanks = any(None in row for rows in sheets.values() for row in rows)
            formulas = read(data_only=False) if has_blanks else sheets
    # openpyxl passes on whatever its parsers raise.
    except (zipfile.BadZipFile, zlib.error, EOFError, LookupError, OSError, SyntaxError, TypeError):
        raise ValueError("it is damaged, or no .xlsx workbook; save it as CSV") from None
    title = _choose_sheet(sheets, options.sheet, notes)
    if _is_stale(sheets[title], formulas[title]):
        raise ValueError("its formulas have no values; open it in a spreadsheet and save it")
    skipped = options.skip_rows or 0
    return _from_values(sheets[title][skipped:], 1 + skipped, has_header=None)


def _is_stale(values: list[tuple[Any, ...]], written: list[tuple[Any, ...]]) -> bool:
    """No formula has been worked out. If some have, a blank one gives the empty text."""
    pairs = (
        pair for rows in zip(values, written, strict=True) for pair in zip(*rows, strict=False)
    )
    results = [value for value, source in pairs if value != source]
    return bool(results) and all(value is None for value in results)


def _choose_sheet(
    sheets: dict[str, list[tuple[Any, ...]]], wanted: str | None, notes: list[str]
) -> str:
    titles = ", ".join(map(repr, sheets))
    if wanted is not None:
        if wanted in sheets:
            return wanted
        if wanted.isdecimal() and int(wanted) < len(sheets):
            return list(sheets)[int(wanted)]
        raise ValueError(f"--sheet {wanted} is not among {titles}, or a position from 0")
    sizes = {
        title: sum(len(row) - row.count(None) for row in rows) for title, rows in sheets.items()
    }
    if not any(sizes.values()):
        raise ValueError("it is empty")
    # A cover page or a page of notes is far smaller than the table.
    tables = [title for title, size in sizes.items() if 4 * size > max(sizes.values())]
    if len(tables) > 1:
        raise ValueError(f"it has tables on the sheets {', '.join(map(repr, tables))}; set --sheet")
    if len(sheets) > 1:
        notes.append(f"sheet: {tables[0]!r} of {titles}; if wrong, set --sheet")
    return tables[0]
