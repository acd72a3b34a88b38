"""The guard on allocations that grow faster than the input."""

import math
import os
import re
import sys
import threading
from collections.abc import Iterator
from functools import cache
from importlib import import_module
from pathlib import Path, PurePosixPath
from types import ModuleType
from typing import Any

_LARGEST_LIBRARY = 2**27

# A thread that a Dask task has started is told of that task's worker here.
started_by = threading.local()


def memory_limit() -> int:
    """Return the most bytes that one step may take: half of what the process can have."""
    of_worker = (worker := dask_worker()) and worker.memory_manager.memory_limit
    return min(_machine_limit(), of_worker or sys.maxsize) // 2


def dask_worker() -> Any:
    """Return the Dask worker for which this thread runs a task, or None."""
    module = sys.modules.get("distributed.worker")
    if module is not None and hasattr(module.thread_state, "execution_state"):
        return module.get_worker()
    return getattr(started_by, "worker", None)


@cache
def _machine_limit() -> int:
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except AttributeError:  # on Windows
        import psutil

        total = psutil.virtual_memory().total
    return min([total, *_cgroup_limits(Path("/")), *_process_limits().values()])


def spare_address_space() -> float:
    """Return the bytes that `ulimit -v` and `ulimit -d` still allow, as far as Linux tells."""
    if not (limits := _process_limits()):
        return math.inf
    used = dict(re.findall(r"(\w+):\s*(\d+) kB", _read(Path("/proc/self/status"))))
    return min(limit - 1024 * int(used.get(name, 0)) for name, limit in limits.items())


def _read(path: Path) -> str:
    try:
        return path.read_text().strip()
    except OSError:
        return ""


def _cgroup_limits(root: Path) -> Iterator[int]:
    """Of the process's own control group and each above it, in either version."""
    lines = (line.split(":", 2) for line in _read(root / "proc/self/cgroup").splitlines())
    own = {name: path for _, names, path in lines for name in names.split(",")}
    files = ("", "memory.max"), ("", "memory.high"), ("memory", "memory.limit_in_bytes")
    for controller, name in files:
        group = PurePosixPath(own.get(controller, "").lstrip("/"))
        for folder in (group, *group.parents):
            if (text := _read(root / "sys/fs/cgroup" / controller / folder / name)).isdecimal():
                yield int(text)


def _process_limits() -> dict[str, int]:
    """Return what `ulimit -v` and `ulimit -d` allow, by Linux's name for what each counts."""
    if sys.platform == "win32":
        return {}
    import resource

    kinds = {"VmSize": resource.RLIMIT_AS, "VmData": resource.RLIMIT_DATA}
    limits = {name: resource.getrlimit(kind)[0] for name, kind in kinds.items()}
    return {name: limit for name, limit in limits.items() if limit != resource.RLIM_INFINITY}


def import_in_memory(name: str, package: str) -> ModuleType:
    """Import a module. A library that finds no room under `ulimit -v` gives a MemoryError."""
    try:
        return import_module(name, package)
    except (ImportError, SystemError, OSError) as error:
        if spare_address_space() < _LARGEST_LIBRARY:
            raise MemoryError("The limit that ulimit sets is too low for the imports.") from error
        raise


def require_memory(n_bytes: float, what: str, remedy: str) -> None:
    """Refuse at once what would otherwise end in swapping or in a killed process."""
    if n_bytes > memory_limit():
        raise MemoryError(
            f"{what} would take about {n_bytes / 1e9:,.1f} GB, and the limit on this machine is "
            f"{memory_limit() / 1e9:,.1f} GB. {remedy}"
        )
