"""Whole searches against their stored results, so that a redesign changes none of them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from search.stored_fits import CASES, STORED, measure


@pytest.mark.parametrize("name", CASES)
def test_a_search_gives_its_stored_results(name):
    with np.load(STORED) as stored:
        for key, found in measure(name).items():
            expected = stored[f"{name}/{key}"]
            if found.dtype.kind == "f":
                assert_allclose(found, expected, rtol=1e-6, atol=1e-9, err_msg=key)
            else:
                assert_array_equal(found, expected, err_msg=key)
