"""Simulated data with a known precision matrix."""

from ._simulation import make_scenario, make_staged

__all__ = ["make_scenario", "make_staged"]
