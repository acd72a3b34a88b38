"""A workbook's errors, such as #DIV/0!, which are missing cells."""

import io
import re
import zipfile
from typing import IO, Any

from python_calamine import CellError

from .packed import ZIP, first_bytes

_ERROR = r"#[^\s#<]{2,14}[!?]|#N/A|#NV|#GETTING_DATA|Err:\d{3}"  # in any language
_NOT_AVAILABLE = ("#N/A", "#NV")  # which only mark a missing cell
_ODS_CONTENT = "content.xml"
_ODS_ERROR = re.compile(rb"<table:table-cell([^<>]*)(?<!/)>(?=\s*<text:p>(%s)<)" % _ERROR.encode())
_ODS_VALUE = re.compile(rb"""\s(?:office|calcext):[\w-]+=(["']).*?\1""")


def with_ods_errors_as_text(file: IO[bytes]) -> IO[bytes]:
    """Return the workbook at its start. An .ods file may store an error as 0, so it is retyped."""
    archive = zipfile.ZipFile(file) if first_bytes(file).startswith(ZIP) else None
    if archive and _ODS_CONTENT in archive.namelist():
        content, n_errors = _ODS_ERROR.subn(_as_ods_text, archive.read(_ODS_CONTENT))
        if n_errors:
            with zipfile.ZipFile(file := io.BytesIO(), "w") as copy:
                for name in archive.namelist():
                    copy.writestr(name, content if name == _ODS_CONTENT else archive.read(name))
    file.seek(0)
    return file


def _as_ods_text(cell: re.Match[bytes]) -> bytes:
    return b'<table:table-cell%s office:value-type="string">' % _ODS_VALUE.sub(b"", cell[1])


def blank_out_errors(rows: list[list[Any]]) -> dict[tuple[int, int], str]:
    """Blank a sheet's errors in `rows`, and return those worth a warning, by line and column."""
    errors, spells_error = {}, re.compile(_ERROR).fullmatch
    for line, row in enumerate(rows, 1):
        for column, cell in enumerate(row):
            if type(cell) is CellError:
                errors[line, column], row[column] = cell.value, None
            elif type(cell) is str and spells_error(cell):
                errors[line, column], row[column] = cell, None
    return {place: error for place, error in errors.items() if error not in _NOT_AVAILABLE}
