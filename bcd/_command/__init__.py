"""The `bcd` command, which reports each error and warning as one line."""

import io
import os
import re
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module

from .flags import make_parser
from .wording import in_flags


def _worded(message: str) -> str:
    """What is said of a file already names flags, and may hold any path."""
    is_worded = message.startswith(("Cannot ", "--")) or re.search(
        "--(na|times|covar|long)", message
    )
    return " ".join(message.split()) if is_worded else in_flags(message)


def _say(kind: str, message: object) -> None:
    print(f"bcd: {kind}: {_worded(str(message))}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    arguments = make_parser().parse_args(argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8")  # the locale's may not hold a column's name
    try:
        with warnings.catch_warnings(action="default", category=UserWarning):
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            # Imported only now, so that --help need not wait for scikit-learn.
            if arguments.command in ("fit", "demo"):
                getattr(import_module(".fitting", __name__), arguments.command)(arguments)
            else:
                import_module(".applying", __name__).apply(arguments)
        sys.stdout.flush()
    except BrokenPipeError:
        # The reader has had enough, as with `| head`; Python would complain again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        _say("error", f"{error.filename}: {error.strerror}" if error.filename else error)
        return 1
    except (ValueError, MemoryError, ImportError) as error:
        _say("error", str(error) or "out of memory")
        return 1
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    return 0
