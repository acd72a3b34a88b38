"""Whole searches against their stored accuracy. A better search passes, and a worse one fails."""

import json

import pytest

from search.stored_fits import CASES, STORED, measure


@pytest.mark.slow
@pytest.mark.parametrize("name", CASES)
def test_a_search_is_as_accurate_as_stored(name):
    found, stored = measure(name), json.loads(STORED.read_text())[name]
    assert found["deviance"] <= stored["deviance"] + 0.02
    assert found["forecast error"] <= 1.02 * stored["forecast error"]
    assert abs(found["coverage"] - 0.95) <= abs(stored["coverage"] - 0.95) + 0.02
