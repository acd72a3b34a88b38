"""Products in single precision, whatever an earlier call left on the stack."""

import ctypes

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bcd._common.singles import inner_products

SIGNALLING_NAN = 0x7FA00001


class Litter(ctypes.Structure):
    _fields_ = [("cells", ctypes.c_uint32 * 8192)]


def litter_the_stack():
    """A structure that is passed by value is copied there."""
    litter = Litter()
    np.ctypeslib.as_array(litter.cells)[:] = SIGNALLING_NAN
    ctypes.CFUNCTYPE(None, Litter)(lambda _: None)(litter)


@pytest.mark.parametrize("heights", [(1, 2), (3, 1), (7, 1), (4, 6)])
def test_products_are_right_and_give_no_warning(heights, rng):
    for length in range(1, 10):
        left, right = (rng.random((height, length), dtype=np.float32) for height in heights)
        expected = np.sum(left[:, None] * right, axis=2)
        litter_the_stack()
        assert_allclose(inner_products(left, right), expected, rtol=1e-5)
