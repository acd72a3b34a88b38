"""The compiled kernels, in the best instruction set that this processor runs."""

import os
from importlib import import_module
from typing import TYPE_CHECKING

import scipy

try:
    from .cpu import has_avx2
except ModuleNotFoundError as error:
    raise ImportError(
        f"bcd was imported from {os.path.dirname(os.path.dirname(__file__))}, which has no "
        "compiled kernels: the source folder is shadowing the installed package. Run "
        "`pip install .`, then start Python from another directory or as `python -P`, and run "
        "the tests as `pytest`, not `python -m pytest`."
    ) from error

if scipy.show_config("dicts")["Build Dependencies"]["blas"].get("cython blas ilp64") is True:
    raise ImportError(
        "This SciPy was built with 64-bit BLAS integers, and the kernels of bcd pass 32-bit ones. "
        "Install a SciPy with the default interface, such as the one on PyPI."
    )

INSTRUCTION_SET = "avx2" if has_avx2() and os.environ.get("BCD_SIMD") != "baseline" else "baseline"

if TYPE_CHECKING:
    from . import solver
else:
    solver = import_module(f".solver_{INSTRUCTION_SET}", __name__)

__all__ = ["INSTRUCTION_SET", "solver"]
