"""Beside other threads, processes and limits. What a process remembers is tested in a fresh one."""

import os
import subprocess
import sys
import threading

import joblib
import pytest
from threadpoolctl import threadpool_info

from bcd import BlockCholesky
from bcd._common import memory
from bcd._parallel import blas, threads
from bcd._solver import workers

SET_UP = """
import threading, time
import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits
import bcd
X = np.random.default_rng(0).standard_normal((60, 40))
counts = lambda: [pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"]
"""


def run_fresh(script):
    run = subprocess.run([sys.executable, "-P", "-c", script], capture_output=True, text=True)
    return run.stdout.strip() or run.stderr


@pytest.mark.skipif(
    not any(pool["user_api"] == "blas" for pool in threadpool_info()),
    reason="threadpoolctl cannot see this BLAS",
)
def test_overlapping_fits_restore_blas_and_leave_the_users_limits_working():
    script = """
from bcd._solver import workers
fit = lambda: bcd.BlockCholesky(n_jobs=1).fit(X)
before, solve_batch = counts(), workers.solve_batch
both_in, first_out, all_out = threading.Barrier(2), threading.Event(), threading.Event()
arrivals = []

def overlapping(*task):
    arrivals.append(place := len(arrivals))
    both_in.wait(30)
    place and first_out.wait(30)
    return solve_batch(*task)

workers.solve_batch = overlapping
first = threading.Thread(target=lambda: (fit(), first_out.set(), all_out.wait(30)))
first.start()
while not arrivals:
    time.sleep(0.01)
fit()
restored = counts() == before
with threadpool_limits(1):
    limited = set(counts()) == {1}
print(restored, limited, counts() == before)
all_out.set()
"""
    assert run_fresh(SET_UP + script) == "True True True"


def test_a_limit_for_each_thread_holds_in_every_thread(monkeypatch, wide):
    class PerThread(threading.local):
        num_threads = 8

        def set_num_threads(self, count):
            self.num_threads = count

    library, seen, solve_batch = PerThread(), set(), workers.solve_batch
    monkeypatch.setattr(blas, "_libraries", lambda per_thread: [library] * per_thread)

    def watched(*task):
        seen.add(library.num_threads)
        return solve_batch(*task)

    monkeypatch.setattr(workers, "solve_batch", watched)
    BlockCholesky([100] * 4, n_jobs=2).fit(wide[0][:, :400])
    assert (seen, library.num_threads) == ({1}, 8)
    library.num_threads = 2
    BlockCholesky(n_jobs=4).fit(wide[0][:, :400])
    assert seen == {1, 2}


def test_a_fit_in_a_thread_that_outlives_the_main_one():
    script = """
model = bcd.BlockCholeskyIC([20, 20], lambda1s=[1], lambda2s=[1])
late = lambda: (threading.main_thread().join(), print(model.fit(X).converged_))
threading.Thread(target=late).start()
"""
    assert run_fresh(SET_UP + script) == "True"


@pytest.mark.parametrize("backend", ["loky", "threading"])
def test_joblibs_workers_share_the_cores(backend):
    jobs = joblib.cpu_count() + 1
    counts = joblib.Parallel(jobs, backend)(joblib.delayed(threads.count_threads)(-1) for _ in "ab")
    joblib.externals.loky.get_reusable_executor().shutdown()
    assert counts == [1, 1]


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/a/b", {"a/b/memory.max": "max", "a/memory.max": "700", "memory.max": "900"}),
        ("0::/a", {"a/memory.max": "900", "a/memory.high": "700"}),
        ("4:cpu,memory:/job\n0::/", {"memory/job/memory.limit_in_bytes": "700"}),
        ("4:memory:/docker/hidden", {"memory/memory.limit_in_bytes": "700"}),
    ],
)
def test_a_control_groups_memory_limit_is_found(tmp_path, own, files):
    contents = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (contents | {"proc/self/cgroup": own}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert min(memory._cgroup_limits(tmp_path)) == 700


def needs_ulimit():
    script = "import resource as r; r.setrlimit(r.RLIMIT_AS, (2**40, -1)); print(r.getrlimit(9)[0])"
    if sys.platform != "linux" or run_fresh(script) != str(2**40):
        pytest.skip("needs RLIMIT_AS, which an emulator ignores")


@pytest.mark.parametrize("spare", [20, 150, 300])
def test_under_a_tight_ulimit_a_fit_ends(spare):
    needs_ulimit()
    script = f"""
import faulthandler, resource
model = bcd.BlockCholeskyAuto([20, 20], n_jobs=2)
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + {spare} * 2**20, -1))
faulthandler.dump_traceback_later(60, exit=True)  # OpenBLAS would wait for ever
try:
    print(model.fit(X).converged_)
except MemoryError as error:
    print(error)
"""
    printed = run_fresh(SET_UP + script)
    assert printed == "True" or (spare < 300 and "that ulimit sets" in printed)


def test_a_thread_that_cannot_start_names_the_limits(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    monkeypatch.setattr("threading.Thread.start", refuse)
    with pytest.raises(MemoryError, match="limits that ulimit sets"):
        threads.map_on_threads(abs, [1, 2], n_threads=2)


def test_without_sysconf_the_memory_is_still_measured(monkeypatch):
    expected = memory._machine_limit()
    monkeypatch.delattr(os, "sysconf", raising=False)
    assert memory._machine_limit.__wrapped__() == pytest.approx(expected, rel=0.01)


def test_ulimit_is_respected():
    needs_ulimit()
    script = """
import resource
resource.setrlimit(resource.RLIMIT_AS, (6 * 10**9, -1))
from bcd._common.memory import require_memory
require_memory(4e9, "It", "")
"""
    assert "the limit on this machine is 3.0 GB" in run_fresh(script)


def test_a_scipy_with_long_blas_integers_is_refused_at_import():
    script = """
import scipy
scipy.show_config = lambda mode: {"Build Dependencies": {"blas": {"cython blas ilp64": True}}}
import bcd
"""
    assert "ImportError: This SciPy was built with 64-bit" in run_fresh(script)
