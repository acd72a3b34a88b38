"""Other graphical lassos at their default accuracy, and how any peer is timed.

One that is not installed is Missing.
"""

import contextlib
import io
import shutil
import statistics
import subprocess
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TypeVar

import numpy as np
from sklearn.covariance import graphical_lasso

T = TypeVar("T")
Timed = tuple[float, np.ndarray]


class Missing(Exception):
    pass


def timed(function: Callable[[], T]) -> tuple[float, T]:
    """The median time of as many calls as start within three seconds, and the result."""
    times: list[float] = []
    deadline = time.perf_counter() + 3
    while time.perf_counter() < deadline:
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return statistics.median(times), result


def scikit_learn(emp_cov: np.ndarray, alpha: float) -> Timed:
    return timed(lambda: graphical_lasso(emp_cov, alpha)[1])


def gglasso(emp_cov: np.ndarray, alpha: float) -> Timed:
    try:
        from gglasso.solver.single_admm_solver import block_SGL
    except ImportError:
        raise Missing("pip install gglasso") from None
    with contextlib.redirect_stdout(io.StringIO()):
        block_SGL(emp_cov[:20, :20].copy(), alpha, np.eye(20))  # compiles it
        return timed(lambda: block_SGL(emp_cov, alpha, np.eye(len(emp_cov)))["Theta"])


_R_CALLS = {
    "glasso": "glasso::glasso(S, rho[1, 2], penalize.diagonal = FALSE)$wi",
    "glassoFast": "glassoFast::glassoFast(S, rho)$wi",
}
_R_SCRIPT = """
if (!requireNamespace("{package}", quietly = TRUE)) quit(status = 3)
{inputs}
times <- c()
while (sum(times) < 3) {{
  start <- Sys.time()
  result <- {call}
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
}}
writeBin(c(median(times), nrow(result), t(result)), "output")
"""


def timed_in_r(package: str, call: str, **matrices: np.ndarray) -> Timed:
    """Time a call that returns a matrix inside R, so that neither its start nor the files count."""
    if shutil.which("Rscript") is None:
        raise Missing("R is not installed")
    inputs = (
        f'{name} <- matrix(readBin("{name}.bin", "double", {x.size}), {len(x)}, byrow = TRUE)'
        for name, x in matrices.items()
    )
    script = _R_SCRIPT.format(package=package, inputs="\n".join(inputs), call=call)
    with tempfile.TemporaryDirectory() as folder:
        for name, matrix in matrices.items():
            matrix.tofile(Path(folder, f"{name}.bin"))
        run = subprocess.run(["Rscript", "-"], input=script, text=True, cwd=folder, check=False)
        if run.returncode == 3:
            raise Missing(f"R has no package {package}")
        run.check_returncode()
        output = np.fromfile(Path(folder, "output"))
    return output[0], output[2:].reshape(int(output[1]), -1)


def r_package(package: str, emp_cov: np.ndarray, alpha: float) -> Timed:
    rho = alpha * (1 - np.eye(len(emp_cov)))
    seconds, precision = timed_in_r(package, _R_CALLS[package], S=emp_cov, rho=rho)
    return seconds, (precision + precision.T) / 2


PEERS: dict[str, Callable[[np.ndarray, float], Timed]] = {
    "R glasso": partial(r_package, "glasso"),
    "R glassoFast": partial(r_package, "glassoFast"),
    "scikit-learn": scikit_learn,
    "GGLasso": gglasso,
}
