"""Signals that would end the program, held back until it has tidied up."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

_ENDING = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


class _Interrupted(BaseException):
    """Leaves a long step, so that the signal can be delivered soon."""


@contextmanager
def handling(numbers: list[int], handler: Callable[[int, Any], None]) -> Iterator[None]:
    """Handle these signals in the block, but for those that the program handles or ignores."""
    is_main = threading.current_thread() is threading.main_thread()  # no other may set a handler
    defaults = signal.SIG_DFL, signal.default_int_handler
    free = [number for number in numbers if is_main and signal.getsignal(number) in defaults]
    earlier = {number: signal.signal(number, handler) for number in free}
    try:
        yield
    finally:
        for number, default in earlier.items():
            signal.signal(number, default)


@contextmanager
def holding_signals() -> Iterator[Callable[[], AbstractContextManager[None]]]:
    """Deliver Ctrl-C, SIGTERM and SIGHUP only after the block.

    It yields a context for a long step, which a signal cuts short, and the block with it.
    """
    held: list[int] = []
    may_interrupt = False

    def hold(number: int, _: Any) -> None:
        held.append(number)
        if may_interrupt and len(held) == 1:
            raise _Interrupted

    @contextmanager
    def interruptible() -> Iterator[None]:
        nonlocal may_interrupt
        try:
            may_interrupt = True
            if held:
                raise _Interrupted
            yield
        finally:
            may_interrupt = False

    try:
        with handling(_ENDING, hold):
            yield interruptible
    finally:
        if held:
            signal.raise_signal(held[0])
