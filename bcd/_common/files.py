"""Writing that leaves either all the old files or all the new ones, and nothing else."""

import os
import secrets
import shutil
import stat
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import IO, NamedTuple

from .signals import holding_signals

Writer = Callable[[IO[bytes]], object]


class _Replacement(NamedTuple):
    path: Path  # as the user gave it
    target: Path  # behind any links
    new: Path
    old: Path  # a second name for the earlier file, until all are in place


def require_replaceable(path: Path) -> None:
    """Raise OSError if something is at this path that is no ordinary, writable file."""
    if not os.path.exists(path):
        return
    if path.is_dir():
        raise IsADirectoryError(f"Cannot write {path}: it is a folder.")
    if not path.is_file():
        raise OSError(f"Cannot write {path}: it is a pipe or a device, and no file.")
    # os.access allows the superuser everything, so the mode is asked too.
    if not (path.stat().st_mode & 0o222 and os.access(path, os.W_OK)):
        raise PermissionError(f"Cannot write {path}: it is read-only.")


def write_files(writers: Mapping[Path, Writer]) -> None:
    """Write each file beside its path, and put them in place once all are whole."""
    replacements = list(map(_plan, writers))
    with holding_signals() as interruptible, ExitStack() as leftovers:
        for file in replacements:
            leftovers.callback(file.new.unlink, missing_ok=True)
            leftovers.callback(file.old.unlink, missing_ok=True)
            with _naming(file.path), file.new.open("xb") as stream:
                _inherit_access(file)
                with interruptible():
                    writers[file.path](stream)
                    stream.flush()
                    os.fsync(stream.fileno())
        _put_in_place(replacements, leftovers)


def _plan(path: Path) -> _Replacement:
    require_replaceable(path)
    if not (target := Path(os.path.realpath(path))).parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {target.parent}.")
    stem = target.with_name(f".bcd-{secrets.token_hex(6)}")
    return _Replacement(path, target, stem.with_suffix(".new"), stem.with_suffix(".old"))


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Let an error name the user's file, and not the scratch file or none at all."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from None


def _inherit_access(file: _Replacement) -> None:
    """Give the new file the mode of the old one, and its owner where that is allowed."""
    if not file.target.exists():
        return
    status = file.target.stat()
    with suppress(OSError, AttributeError):  # Windows has no chown
        os.chown(file.new, status.st_uid, status.st_gid)
    if file.new.stat().st_mode != status.st_mode:  # a file system without modes may refuse any
        file.new.chmod(stat.S_IMODE(status.st_mode))


def _put_in_place(replacements: list[_Replacement], leftovers: ExitStack) -> None:
    """Rename every new file to its target. If one fails, those before it are taken back."""
    *earlier, last = replacements
    with ExitStack() as undo:
        for file in earlier:
            with _naming(file.path):
                if existed := file.target.exists():
                    try:
                        os.link(file.target, file.old)
                    except OSError:  # not every file system has hard links
                        shutil.copy2(file.target, file.old)
                file.new.replace(file.target)
            undo.callback(_take_back, file, existed, leftovers)
        with _naming(last.path):
            last.new.replace(last.target)
        undo.pop_all()


def _take_back(file: _Replacement, existed: bool, leftovers: ExitStack) -> None:
    if not existed:
        file.target.unlink()
        return
    try:
        file.old.replace(file.target)
    except OSError:
        leftovers.pop_all()  # which would remove the only copy
        raise OSError(f"Cannot restore {file.path}; the earlier file is now {file.old}.") from None
