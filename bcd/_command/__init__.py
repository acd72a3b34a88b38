"""The `bcd` command, which reports each error and warning as one line."""

import errno
import io
import os
import re
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from typing import Any

from .._common.memory import import_in_memory
from .._common.signals import handling
from .wording import in_flags

_INTERRUPTED, _BROKEN_PIPE = 130, 141  # as a shell reports those signals


def _worded(message: str) -> str:
    """What is said of a file already names flags, and may hold any path."""
    is_worded = message.startswith(("Cannot ", "--")) or re.search(
        "--(na|times|covar|long|drop)", message
    )
    return " ".join(message.split()) if is_worded else in_flags(message)


def _say(kind: str, message: object) -> None:
    with suppress(OSError):  # there is nowhere left to say that
        print(f"bcd: {kind}: {_worded(str(message))}", file=sys.stderr, flush=True)


def _quit(*_: Any) -> None:
    _say("error", "interrupted")
    os._exit(_INTERRUPTED)


def _load(argv: Sequence[str] | None) -> Callable[[], None]:
    """Return the subcommand, with its arguments. `--help` need not wait for its imports."""
    # An import may swallow a KeyboardInterrupt, or turn it into another error.
    with handling([signal.SIGINT], _quit):
        arguments = import_module(".flags", __name__).make_parser().parse_args(argv)
        if arguments.command in ("fit", "demo"):
            run = getattr(import_in_memory(".fitting", __name__), arguments.command)
        else:
            run = import_in_memory(".applying", __name__).apply
    return partial(run, arguments)


def _prepare_streams() -> None:
    """Drop what goes to a closed stream, and write UTF-8."""
    # Without a standard error, `print` would send the notes into the CSV on standard output.
    sys.stderr = sys.stderr or open(os.devnull, "w", encoding="utf-8")  # noqa: SIM115
    sys.stdout = sys.stdout or open(os.devnull, "w")  # noqa: SIM115
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # the locale's may not hold a column's name


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    # One library may warn another of a deprecation, about which the user can do nothing.
    if not isinstance(message, DeprecationWarning):
        _say("warning", message)


def _report(error: OSError) -> int:
    """Say what failed, and return the exit status."""
    # Every file has its name in its errors, so this one is standard output's.
    is_unnamed = not error.filename
    is_broken_pipe = error.errno == errno.EPIPE or (os.name == "nt" and error.errno == errno.EINVAL)
    if not (is_unnamed and (is_broken_pipe or error.errno in (errno.ENOSPC, errno.EFBIG))):
        _say("error", error if is_unnamed else f"{error.filename}: {error.strerror}")
        return 1
    with suppress(OSError):  # or Python would complain again at exit
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    if is_broken_pipe:  # the reader has had enough, as with `| head`
        return _BROKEN_PIPE
    _say("error", f"standard output: {error.strerror}")
    return 1


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    _prepare_streams()
    try:
        with warnings.catch_warnings(action="default", category=UserWarning):
            warnings.showwarning = _show_warning
            _load(argv)()
        sys.stdout.flush()
    except OSError as error:
        return _report(error)
    except (ValueError, MemoryError, ImportError) as error:
        _say("error", str(error) or "out of memory")
        return 1
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return _INTERRUPTED
    return 0
