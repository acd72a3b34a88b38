"""The guard on allocations that grow faster than the input."""

import os
import sys
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

_ASSUMED_MEMORY = 16 * 2**30


@cache
def memory_limit() -> int:
    """The most bytes that one step may take: half of what the process can have."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):
        total = _ASSUMED_MEMORY
    return min([total, *_cgroup_limits(Path("/")), *_process_limits()]) // 2


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Of the process's own control group and each above it, in either version."""
    lines = (line.split(":", 2) for line in _read(root / "proc/self/cgroup").splitlines())
    own = {name: path for _, names, path in lines for name in names.split(",")}
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        group = PurePosixPath(own.get(controller, "").lstrip("/"))
        for folder in (group, *group.parents):
            if (text := _read(root / "sys/fs/cgroup" / controller / folder / name)).isdecimal():
                yield int(text)


def _process_limits() -> Iterator[int]:
    """What `ulimit -v` and `ulimit -d` allow."""
    if sys.platform != "win32":
        import resource

        limits = (
            resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)
        )
        yield from (limit for limit in limits if limit > 0)


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse at once what would otherwise end in swapping or in a killed process."""
    if n_bytes > memory_limit():
        raise MemoryError(
            f"{what} would take about {n_bytes / 1e9:,.1f} GB, and the limit on this machine is "
            f"{memory_limit() / 1e9:,.1f} GB. {remedy}"
        )
