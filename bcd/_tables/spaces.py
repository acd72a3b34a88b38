"""Text whose cells are parted by spaces, in which an empty cell leaves no trace."""

import re
from collections.abc import Iterable

from .numbers import is_number

_CELL = re.compile(r'"[^"]*"|[^ ]+')
_SAMPLE_ROWS = 50


def refuse_hidden_gaps(lines: Iterable[str], first: int, has_header: bool) -> None:
    """Raise ValueError if a row lacks cells, unless those are plainly its last ones.

    `lines` are the table with any header, and start at the line `first`.
    """
    rows = [line.rstrip().expandtabs() for line in lines]
    rows[0] = re.sub("^[#%] ", "  ", rows[0])  # a comment's mark before the names
    counts = [len(_CELL.findall(row) if '"' in row else row.split()) for row in rows]
    width = max(counts)
    full = [row for row, count in zip(rows, counts, strict=True) if count == width][:_SAMPLE_ROWS]
    columns = _common_edges(full[has_header and len(full) > 1 and full[0] == rows[0] :])
    for line, (row, count) in enumerate(zip(rows, counts, strict=True), first):
        if count == width or (has_header and line == first) or "  " not in f" {row}":
            continue
        cells = _common_edges([row])
        if any(map(is_number, row.split())) and not all(map(set.intersection, cells, columns)):
            raise ValueError(
                f"line {line} has {count} cells where others have {width}, and spaces do not show "
                "which are empty; write NA in those, or save it with commas"
            )


def _common_edges(rows: list[str]) -> list[set[tuple[str, int]]]:
    """Return, for each column, the start and the end of its cells if all rows agree on those."""
    by_row = [
        [{("start", cell.start()), ("end", cell.end())} for cell in _CELL.finditer(row)]
        for row in rows
    ]
    return [set.intersection(*cells) for cells in zip(*by_row, strict=False)]
