"""Which kind of file it is. Its content tells, once it has been unpacked."""

import bz2
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any

import pandas as pd

from .._common.memory import require_memory
from .cells import Source, as_text
from .options import ReadingOptions
from .text import open_text
from .workbooks import open_workbook, require_room

_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_PACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip, b"\xfd7zXZ": lzma}
_PACKERS |= {b"BZh%d1AY" % level: bz2 for level in range(1, 10)}
_OTHER_KINDS = (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"%PDF", b"\x93NUMPY")
_PART, _LEEWAY = 2**24, 4  # bytes unpacked at a time; how much better a start may pack
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError)


def open_source(file: IO[bytes], options: ReadingOptions, notes: list[str]) -> Source:
    try:
        file = file if file.seekable() and not file.tell() else _copy(file)
        file = _unpacked(_unpacked(file))  # an archive may hold a packed file
        if _start(file).startswith((_ZIP, _OLD_OFFICE)):
            return open_workbook(file, options, notes)
    except _DAMAGE as error:
        raise ValueError(f"it is damaged or protected ({error}); save it as CSV") from None
    if options.sheet is not None:
        raise ValueError("--sheet is for a workbook, and this is none")
    if _start(file).startswith(_OTHER_KINDS):
        raise ValueError("it is a picture, a PDF or a NumPy array, and no table; save it as CSV")
    return _open_parquet(file) if _start(file)[:4] == b"PAR1" else open_text(file, options, notes)


def _start(file: IO[bytes]) -> bytes:
    """The file is left at its start, where every reader expects it."""
    file.seek(0)
    start = file.read(8)
    file.seek(0)
    return start


def _copy(stream: IO[bytes], packed: IO[bytes] | None = None) -> IO[bytes]:
    """`packed` is the file that `stream` unpacks, of which it must have read nothing yet."""
    copy, size = io.BytesIO(), 0
    if packed:
        size = packed.seek(0, io.SEEK_END)
        packed.seek(0)
    while copy.write(stream.read(_PART)):
        # The rest is likely to expand as the start did, so a hopeless file need not be unpacked.
        growth = size / packed.tell() / _LEEWAY if packed and copy.tell() > _PART else 1
        require_room(copy.tell() * max(growth, 1))
    return copy


def _unpacked(file: IO[bytes]) -> IO[bytes]:
    for start, packer in _PACKERS.items():
        if _start(file).startswith(start):
            return _copy(packer.open(file), file)
    if not _start(file).startswith(_ZIP):
        return file
    archive = zipfile.ZipFile(file)
    require_room(sum(member.file_size for member in archive.infolist()))
    names = [own for own in archive.namelist() if own[-1] != "/" and "/." not in f"/{own}"]
    if {"[Content_Types].xml", "content.xml"} & set(names):
        return file
    if len(names) != 1:
        raise ValueError(f"it is an archive of {len(names)} files; unpack the table")
    return _copy(archive.open(names[0]))


def _open_parquet(file: IO[bytes]) -> Source:
    try:
        from pyarrow.parquet import ParquetFile

        size = (reader := ParquetFile(file)).metadata
        require_memory(32.0 * size.num_rows * size.num_columns, "The table", "Read a part of it.")
        frame = reader.read().to_pandas(integer_object_nulls=True)
    except ImportError:
        raise ImportError("Parquet needs the `parquet` extra: pip install pyarrow") from None
    except (OSError, ValueError) as error:
        raise ValueError(f"it is a damaged Parquet file ({error})") from None
    is_bare = frame.index.name is None and isinstance(frame.index, pd.RangeIndex)
    names = [] if is_bare else list(map(as_text, frame.index.names))
    n_labels, frame = len(names), frame.reset_index(drop=is_bare, allow_duplicates=True)
    for own in frame.columns[n_labels:]:
        names.append("_".join(map(as_text, own if isinstance(own, tuple) else [own])))
    orders = {
        name: list(map(as_text, dtype.categories))
        for name, dtype in zip(names, frame.dtypes, strict=True)
        if getattr(dtype, "ordered", False)
    }

    def records(line: int) -> Iterator[tuple[int, Any]]:
        yield from [(0, names)][line:]
        for at in range(max(line, 1), len(frame) + 1, 256):
            rows = frame.iloc[at - 1 : at + 255].astype(object).to_numpy(na_value=None)
            yield from enumerate((list(map(as_text, row)) for row in rows), at)

    return Source(
        records, lambda line, *_: [frame.iloc[line - 1 :]], len(frame), 0, None, n_labels, orders
    )
