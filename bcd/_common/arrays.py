"""Array types."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Singles = NDArray[np.float32]
Ints = NDArray[np.integer]
Indices = NDArray[np.intc]  # what the kernels take
Mask = NDArray[np.bool_]
