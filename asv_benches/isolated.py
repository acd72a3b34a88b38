"""Measures each case in a process of its own, so that the peak memory is its own."""

from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def peak_gigabytes() -> float:
    """Linux only. `ru_maxrss` would not do, as a child inherits it from its parent."""
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1e9


def print_table(
    titles: Sequence[str], measure: Callable[[str], list[str]], names: Iterable[str]
) -> None:
    """In Markdown, a row as soon as it is known."""
    print("|", " | ".join(titles), "|\n" + "| --- " * len(titles) + "|")
    with ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for name in names:
            print("|", " | ".join(pool.submit(measure, name).result()), "|", flush=True)
