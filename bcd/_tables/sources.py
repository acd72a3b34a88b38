"""Which kind of file it is. Its content tells, once it has been unpacked."""

import lzma
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any

import pandas as pd

from .._common.memory import require_memory
from .cells import Source, as_text
from .options import ReadingOptions
from .packed import ZIP, first_bytes, unpack
from .text import open_text
from .workbooks import open_workbook

_OLD_OFFICE = b"\xd0\xcf\x11\xe0"
_OTHER_KINDS = (b"\x89PNG", b"\xff\xd8\xff", b"GIF8", b"%PDF", b"\x93NUMPY")
_DAMAGE = (zipfile.BadZipFile, zlib.error, lzma.LZMAError, EOFError, OSError, RuntimeError)


def open_source(file: IO[bytes], options: ReadingOptions, notes: list[str]) -> Source:
    try:
        file = unpack(file)
        if first_bytes(file).startswith((ZIP, _OLD_OFFICE)):
            return open_workbook(file, options, notes)
    except _DAMAGE as error:
        raise ValueError(f"it is damaged or protected ({error}); save it as CSV") from None
    if options.sheet is not None:
        raise ValueError("--sheet is for a workbook, and this is none")
    if first_bytes(file).startswith(_OTHER_KINDS):
        raise ValueError("it is a picture, a PDF or a NumPy array, and no table; save it as CSV")
    return (
        _open_parquet(file) if first_bytes(file)[:4] == b"PAR1" else open_text(file, options, notes)
    )


def _open_parquet(file: IO[bytes]) -> Source:
    try:
        import pyarrow as pa
        from pyarrow.parquet import ParquetFile

        size = (reader := ParquetFile(file)).metadata
        require_memory(32.0 * size.num_rows * size.num_columns, "The table", "Read a part of it.")
        table = reader.read()
        for i, column in enumerate(table.schema):
            if column.type == pa.time64("ns"):  # Python's clock times end at microseconds
                table = table.set_column(i, column.name, table[i].cast(pa.time64("us"), safe=False))
        frame = table.to_pandas(integer_object_nulls=True)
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
