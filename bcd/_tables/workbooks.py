"""A table in a workbook. What calamine would not tell is found by a look at the file itself."""

import re
import zipfile
from typing import IO, Any

import pandas as pd
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from .cells import Source, as_text
from .error_cells import blank_out_errors, with_ods_errors_as_text
from .options import ReadingOptions
from .packed import require_room

_CELL_BYTES = 4  # of a blank cell
_FORMULA = rb"<(?:\w+:)?c\b(?![^<>]*t=.str)[^<>]*>\s*<(?:\w+:)?f\b(?:[^<>]*/>|[^<]*<[^<>]*>)\s*"
_NO_VALUE = {
    ".xlsx": _FORMULA + rb"(?!\s*<(?:\w+:)?v>[^<])",
    ".ods": rb"<table:table-cell(?![^<>]*value-type)[^<>]*table:formula",
    ".xls": rb"(?s)\x06\x00.{8}\x03\x00{5}\xff\xff\x00{6}",  # as xlwt writes every formula
}


def open_workbook(file: IO[bytes], options: ReadingOptions, notes: list[str]) -> Source:
    stale = _inspect(file)
    try:
        book = CalamineWorkbook.from_filelike(with_ods_errors_as_text(file))
        titles = [
            own.name
            for own in book.sheets_metadata
            if own.typ == SheetTypeEnum.WorkSheet
            and (own.visible == SheetVisibleEnum.Visible or own.name == options.sheet)
        ]
        sheets = {own: _read_sheet(book, own) for own in _wanted(titles, options.sheet)}
    except BaseException as error:  # a panic of calamine's is no Exception, and cannot be imported
        if isinstance(error, CalamineError | OverflowError) or "Panic" in type(error).__name__:
            raise ValueError(_describe_failure(error)) from None
        raise
    sizes = {own: sum(len(row) - row.count(None) for row in sheets[own]) for own in sheets}
    # A cover page or a page of notes is far smaller than the table.
    tables = [title for title, size in sizes.items() if 4 * size > max(sizes.values())]
    if len(tables) != 1:
        several = f"it has tables on the sheets {', '.join(map(repr, tables))}; set --sheet"
        raise ValueError(several if tables else "it is empty")
    if len(sheets) > 1:
        notes.append(
            f"sheet: {tables[0]!r} of {', '.join(map(repr, titles))}; if wrong, set --sheet"
        )
    if stale[min(book.sheet_names.index(tables[0]), len(stale) - 1)]:
        raise ValueError("its formulas have no values; recalculate it in a spreadsheet and save it")
    rows = sheets[tables[0]]
    blank = [None] * max(map(len, rows))
    errors = blank_out_errors(rows)
    return Source(
        lambda line: enumerate((list(map(as_text, row)) for row in rows[line - 1 :]), line),
        lambda line, *_: [pd.DataFrame([row or blank for row in rows[line - 1 :]])],
        len(rows),
        1 + (options.skip_rows or 0),
        errors=errors,
    )


def _describe_failure(error: BaseException) -> str:
    if isinstance(error, OverflowError) or re.search("TimeDelta|Date|Duration", str(error)):
        return "a cell is formatted as a date or a duration, but is out of range; make it a number"
    return f"it is too large, damaged or protected ({error}); save it as CSV"


def _wanted(titles: list[str], wanted: str | None) -> list[str]:
    if wanted is None or wanted in titles:
        return titles if wanted is None else [wanted]
    if wanted.isdecimal() and int(wanted) < len(titles):
        return [titles[int(wanted)]]
    raise ValueError(f"--sheet {wanted} is not among {str(titles)[1:-1]}, or a position from 0")


def _read_sheet(book: CalamineWorkbook, title: str) -> list[list[Any]]:
    sheet = book.get_sheet_by_name(title, load_merged_cells=False)
    require_room(_CELL_BYTES * (sheet.total_height + 1) * (sheet.total_width + 1))
    cells = sheet.to_python(skip_empty_area=False, preserve_errors=True)
    rows = (row if row.count("") < len(row) else [] for row in cells)
    return [[None if own == "" else own for own in row] if "" in row else row for row in rows]


def _inspect(file: IO[bytes]) -> list[bool]:
    """Refuse what has no room, and tell of each sheet whether a formula lacks its value."""
    if file.read(2) != b"PK":
        return [bool(re.search(_NO_VALUE[".xls"], file.read()))]
    archive = zipfile.ZipFile(file)
    if "content.xml" in archive.namelist():
        sheets = archive.read("content.xml").split(b"<table:table ")[1:]
        rows = (row for own in sheets for row in own.split(b"<table:table-row") if b"-rep" in row)
        require_room(sum(map(_size_of_repeats, rows)))
        return [bool(re.search(_NO_VALUE[".ods"], own)) for own in sheets] or [False]

    def read(end: str) -> bytes:
        own = [name for name in archive.namelist() if name.lower().endswith(end.lower())]
        return archive.read(own[0]) if own else b""

    if not (book := read("workbook.xml")):
        raise ValueError("it is no .xlsx, .xls or .ods workbook; save it as CSV")
    # XlsxWriter stores 0, and asks the spreadsheet to work out every formula.
    has_zeros, links = re.search(rb"fullCalcOnLoad=.(1|true)", book), read("workbook.xml.rels")
    no_value, stale = _NO_VALUE[".xlsx"] + (b"|%s<v>0</v>" % _FORMULA if has_zeros else b""), []
    for key in re.findall(rb"<(?:\w+:)?sheet [^<>]*:id=(.\w+.)", book):
        link = re.search(rb"<(?=[^<>]*Id=%s)[^<>]*Target=.[./]*([^\"']+)" % re.escape(key), links)
        sheet = read(link[1].decode()) if link else b""
        columns = set(re.findall(rb'c r="([A-Z]{1,3})[^<>]*[^/]>', sheet)) | {b"A"}
        height = max(map(int, re.findall(rb'row r="(\d{1,9})[^<>]*[^/]>', sheet)), default=0)
        width = max(26 ** (len(own) - 1) * (own[0] - 64) for own in columns)  # or up to twice that
        require_room(_CELL_BYTES * height * width)  # calamine would abort
        stale.append(bool(re.search(rb"f[ >]", sheet) and re.search(no_value, sheet)))
    return stale or [False]


def _size_of_repeats(row: bytes) -> int:
    """In an .ods file, a row or a cell may stand for any number."""

    def count(element: bytes) -> int:
        return int(own[1]) if (own := re.match(rb"[^>]*-repeated=.(\d{1,18})", element)) else 1

    cells = (own for own in row.split(b"<table:table-cell")[1:] if b"value" in own)
    return count(row) * sum(count(own) * len(own) for own in cells)
