"""Other graphical lassos, each at its default accuracy. One that is not installed is Missing."""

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
    "glasso": "glasso::glasso(S, alpha, penalize.diagonal = FALSE)",
    "glassoFast": "glassoFast::glassoFast(S, rho)",
}
_R_SCRIPT = """
if (!requireNamespace("{package}", quietly = TRUE)) quit(status = 3)
p <- {p}; alpha <- {alpha}
S <- matrix(readBin("input", "double", p * p), p)
rho <- alpha * (1 - diag(p))
times <- c()
while (sum(times) < 3) {{
  start <- Sys.time()
  fit <- {call}
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
}}
writeBin(c(median(times), fit$wi), "output")
"""


def r_package(package: str, emp_cov: np.ndarray, alpha: float) -> Timed:
    """Timed inside R, so that neither its start nor the files count."""
    if shutil.which("Rscript") is None:
        raise Missing("R is not installed")
    script = _R_SCRIPT.format(package=package, p=len(emp_cov), alpha=alpha, call=_R_CALLS[package])
    with tempfile.TemporaryDirectory() as folder:
        emp_cov.tofile(Path(folder, "input"))
        run = subprocess.run(["Rscript", "-"], input=script, text=True, cwd=folder, check=False)
        if run.returncode == 3:
            raise Missing(f"R has no package {package}")
        run.check_returncode()
        output = np.fromfile(Path(folder, "output"))
    precision = output[1:].reshape(emp_cov.shape)
    return output[0], (precision + precision.T) / 2


PEERS: dict[str, Callable[[np.ndarray, float], Timed]] = {
    "R glasso": partial(r_package, "glasso"),
    "R glassoFast": partial(r_package, "glassoFast"),
    "scikit-learn": scikit_learn,
    "GGLasso": gglasso,
}
