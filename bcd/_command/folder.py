"""The folder of `--out`: a fit replaces only the results of an earlier fit."""

import os
import sys
from argparse import Namespace
from collections.abc import Collection, Mapping
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from .._common.errors import warn
from .._common.files import Writer, require_replaceable, write_files
from .._common.signals import holding_signals
from .._model.archive import is_saved_model

_ALWAYS = ("model.npz", "edges.csv", "effects.csv", "columns.csv", "precision.mtx")
_OPTIONAL = {
    "loadings.csv": "has no factors",
    "validation.csv": "has none",
    "gross_cells.csv": "is not --robust",
    "outliers.csv": "is without --outliers",
}
_PICTURES = ("matrix.png", "network.png", "effects.png", "search.png", "outliers.png")


def check_folder(arguments: Namespace) -> None:
    """Raise OSError unless this fit can write its results, and lose nothing by that."""
    folder = arguments.out
    existing = next(path for path in (folder, *folder.absolute().parents) if os.path.exists(path))
    if not existing.is_dir():
        raise NotADirectoryError(f"--out must be a folder, but a file is at {existing}.")
    _require_free(folder, _expected_names(arguments), arguments.table)
    try:
        with holding_signals(), TemporaryDirectory(dir=existing, prefix=".bcd-") as trial:
            new = folder.absolute().parts[len(existing.absolute().parts) :]
            Path(trial, *(part for part in new if part != "..")).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise OSError(f"--out {folder} cannot be written: {error.strerror}.") from None


def _expected_names(arguments: Namespace) -> list[str]:
    """Return the files that these flags ask for. Whether there are loadings shows only later."""
    is_validated = arguments.series or arguments.select in ("predict", "graph", "auto")
    is_wanted = {
        "validation.csv": is_validated or arguments.shared or arguments.robust,
        "gross_cells.csv": arguments.robust,
        "outliers.csv": arguments.outliers,
        **dict.fromkeys(_PICTURES[:2], arguments.plot),
    }
    return [*_ALWAYS, *filter(is_wanted.get, is_wanted)]


def _require_free(folder: Path, names: Collection[str], table: Path) -> None:
    for path in (folder / name for name in names if os.path.exists(folder / name)):
        if path.is_dir():
            raise IsADirectoryError(f"--out {folder} cannot be written: {path.name} is a folder.")
        if _is_table(path, table):
            reason = "is the table to fit"
        elif not is_saved_model(folder / "model.npz"):
            reason = "is not from an earlier fit"
        else:
            require_replaceable(path)
            continue
        raise FileExistsError(
            f"--out {folder} would replace {path.name}, which {reason}. Choose another folder."
        )


def _is_table(path: Path, table: Path) -> bool:
    """Return whether a file is the input, under any name or as standard input."""
    with suppress(OSError, AttributeError):  # standard input may be closed, or no file
        source = os.fstat(sys.stdin.fileno()) if str(table) == "-" else table.stat()
        return os.path.samestat(path.stat(), source)
    return False


def write_folder(folder: Path, writers: Mapping[str, Writer], table: Path) -> None:
    """Write all the files or none, and warn of any that could be mistaken for this fit's."""
    folder.mkdir(parents=True, exist_ok=True)
    _require_free(folder, writers, table)  # again, as the fit may have taken a long time
    had_model = is_saved_model(folder / "model.npz")
    write_files({folder / name: writer for name, writer in writers.items()})

    others = [x for x in (*_OPTIONAL, *_PICTURES) if x not in writers and (folder / x).exists()]
    if users := [x for x in others if not had_model or _is_table(folder / x, table)]:
        warn(
            f"--out {folder} has {', '.join(users)}, which is no result of a fit but is named like "
            "one. Move it, or a later fit into this folder may replace it."
        )
    for name in (x for x in others if x in _OPTIONAL and x not in users):
        warn(f"{folder} still has the {name} of an earlier fit; this one {_OPTIONAL[name]}.")
    if stale := [x for x in others if x in _PICTURES and x not in users]:
        warn(f"{folder} still has pictures of an earlier fit: {', '.join(stale)}.")
