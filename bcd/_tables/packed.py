"""The content of a file that is compressed, or alone in a zip archive."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import IO, Any

from .._common.memory import require_memory

ZIP = b"PK\x03\x04"
_EXPANSION = 20  # in memory, of a byte of a table
_PART, _LEEWAY = 2**24, 4  # bytes unpacked at a time; how much better a start may pack


def require_room(n_bytes: float) -> None:
    """Raise MemoryError if a table of so many bytes could not be read."""
    require_memory(_EXPANSION * n_bytes, "Unpacked, the table", "It will not fit in memory.")


def first_bytes(file: IO[bytes]) -> bytes:
    """Return what tells a file's kind, and leave it at its start, where every reader expects it."""
    file.seek(0)
    start = file.read(8)
    file.seek(0)
    return start


def unpack(file: IO[bytes]) -> IO[bytes]:
    """Return the content as a file that can be read more than once."""
    file = file if file.seekable() and not file.tell() else _join(_parts(file))
    return _unpack_once(_unpack_once(file))  # an archive may hold a compressed file


def _unpack_once(file: IO[bytes]) -> IO[bytes]:
    if (start := first_bytes(file)).startswith(b"\x1f\x8b"):
        return _join(_parts(gzip.GzipFile(fileobj=file, mode="rb")), file)
    if start.startswith(b"\xfd7zXZ"):
        return _join(_streams(file, lzma.LZMADecompressor), file)
    if start.startswith(b"BZh") and start[4:7] == b"1AY":
        return _join(_streams(file, bz2.BZ2Decompressor), file)
    if not start.startswith(ZIP):
        return file
    archive = zipfile.ZipFile(file)
    require_room(sum(member.file_size for member in archive.infolist()))
    names = [name for name in archive.namelist() if name[-1] != "/" and "/." not in f"/{name}"]
    if {"[Content_Types].xml", "content.xml"} & set(names):  # a workbook
        return file
    if len(names) != 1:
        raise ValueError(f"it is an archive of {len(names)} files; unpack the table")
    return _join(_parts(archive.open(names[0])))


def _parts(stream: IO[bytes] | gzip.GzipFile) -> Iterator[bytes]:
    return iter(partial(stream.read, _PART), b"")


def _streams(file: IO[bytes], new_decompressor: Callable[[], Any]) -> Iterator[bytes]:
    """Yield the parts of every stream. `bz2.open` and `lzma.open` stop in silence at a bad one."""
    read, packed = partial(file.read, 2**16), b""
    while packed := packed or read():
        if not (packed := packed.lstrip(b"\0\r\n")):  # padding
            continue
        yield (decompressor := new_decompressor()).decompress(packed, _PART)
        while not decompressor.eof:
            packed = read() if decompressor.needs_input else b""
            if decompressor.needs_input and not packed:
                raise EOFError("it ends in the middle of its data")
            yield decompressor.decompress(packed, _PART)
        packed = decompressor.unused_data


def _join(parts: Iterable[bytes], packed: IO[bytes] | None = None) -> IO[bytes]:
    """Return the parts as one file. They come from `packed`, of which none is read yet."""
    copy, size = io.BytesIO(), 0
    if packed:
        size = packed.seek(0, io.SEEK_END)
        packed.seek(0)
    for part in parts:
        copy.write(part)
        # The rest is likely to expand as the start did, so a hopeless file need not be unpacked.
        growth = size / packed.tell() / _LEEWAY if packed and copy.tell() > _PART else 1
        require_room(copy.tell() * max(growth, 1))
    return copy
