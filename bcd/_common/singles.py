"""The matrix product for rows that may be in single precision."""

import numpy as np

from .arrays import Singles


def inner_products(left: Singles, right: Singles) -> Singles:
    """Of each row of one with each row of the other. Both must be finite.

    With AVX-512, OpenBLAS also computes on unused lanes of its stack when rows have length 5. The
    products are right, but what lay there can make NumPy warn of an invalid value.
    """
    with np.errstate(all="ignore"):
        return left @ right.T
