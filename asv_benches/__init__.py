"""Benchmarks. They share the textbook solver, the checker and the real tables with the tests."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
