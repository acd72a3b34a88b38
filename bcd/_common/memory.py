"""The guard on allocations that grow faster than the input."""

import os
from functools import cache
from pathlib import Path

_ASSUMED_MEMORY = 16 * 2**30


@cache
def memory_limit() -> int:
    """The most bytes that one step may take: half of what the machine or container has."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        total = _ASSUMED_MEMORY
    try:
        total = min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total // 2
    return total // 2


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse at once what would otherwise end in swapping or in a killed process."""
    if n_bytes > memory_limit():
        raise MemoryError(
            f"{what} would take about {n_bytes / 1e9:,.1f} GB, and the limit on this machine is "
            f"{memory_limit() / 1e9:,.1f} GB. {remedy}"
        )
