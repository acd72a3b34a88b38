"""Benchmarks: asv suites, and the scripts behind the figures in the docs."""

import sys
from pathlib import Path

# They share the textbook solver, the checker and the real tables with the tests.
sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
