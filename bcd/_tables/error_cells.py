"""A workbook's errors, such as #DIV/0!. calamine reads them as blank, or even as 0."""

import io
import re
import zipfile
from typing import IO, Any

import xlrd

from .packed import ZIP, first_bytes

_ERROR = r"#[^\s#<]{2,14}[!?]|#N/A|#NV|#GETTING_DATA|Err:\d{3}"  # in any language
_NOT_AVAILABLE = ("#N/A", "#NV")  # which only mark a missing cell
_XLSX_ERROR = re.compile(rb"""( t=["'])e(?=["'][^<>]*>)""")
_ODS_ERROR = re.compile(rb"<table:table-cell([^<>]*)(?<!/)>(?=\s*<text:p>(%s)<)" % _ERROR.encode())
_ODS_VALUE = re.compile(rb"""\s(?:office|calcext):[\w-]+=(["']).*?\1""")


def with_errors_as_text(file: IO[bytes]) -> IO[bytes]:
    """Return the workbook at its start; if it is XML with errors, a copy with their text."""
    if not first_bytes(file).startswith(ZIP):
        return file
    archive, changed = zipfile.ZipFile(file), dict[str, bytes]()
    for name in archive.namelist():
        is_ods = name == "content.xml"
        if is_ods or ("worksheets/" in name and name.endswith(".xml")):
            xml = archive.read(name)
            new = _ODS_ERROR.sub(_as_ods_text, xml) if is_ods else _XLSX_ERROR.sub(rb"\1str", xml)
            changed |= {name: new} if new != xml else {}
    if changed:
        with zipfile.ZipFile(file := io.BytesIO(), "w") as copy:
            for name in archive.namelist():
                copy.writestr(name, changed.get(name) or archive.read(name))
    file.seek(0)
    return file


def _as_ods_text(cell: re.Match[bytes]) -> bytes:
    return b'<table:table-cell%s office:value-type="string">' % _ODS_VALUE.sub(b"", cell[1])


def blank_out_errors(
    rows: list[list[Any]], file: IO[bytes], title: str
) -> dict[tuple[int, int], str]:
    """Blank a sheet's errors in `rows`, and return those worth a warning, by line and column."""
    errors = {} if first_bytes(file).startswith(ZIP) else _errors_in_xls(file.read(), title)
    is_error = re.compile(_ERROR).fullmatch
    for line, row in enumerate(rows, 1):
        for column in [j for j, cell in enumerate(row) if type(cell) is str and is_error(cell)]:
            errors[line, column], row[column] = row[column], None
    return {place: error for place, error in errors.items() if error not in _NOT_AVAILABLE}


def _errors_in_xls(content: bytes, title: str) -> dict[tuple[int, int], str]:
    try:
        book = xlrd.open_workbook(
            file_contents=content, logfile=io.StringIO(), on_demand=True, ragged_rows=True
        )
        sheet = book.sheet_by_name(title)
    except Exception:  # it is stricter than calamine, and only a warning depends on it
        return {}
    return {
        (row + 1, column): xlrd.error_text_from_code.get(sheet.cell_value(row, column), "#VALUE!")
        for row in range(sheet.nrows)
        for column, kind in enumerate(sheet.row_types(row))
        if kind == xlrd.XL_CELL_ERROR
    }
