# Sparse rows as NumPy arrays.

import numpy as np

from sparse_row cimport SparseRow


cdef tuple export_rows(
    const SparseRow* rows, Py_ssize_t size, const int* offsets, Py_ssize_t first
):
    """The data, indices and index pointers.

    With `offsets`, row k's indices count from offsets[k], and its diagonal is at first + k.
    """
    cdef bint square = offsets != NULL
    cdef Py_ssize_t count = square * size, k, i
    for k in range(size):
        count += rows[k].size
    parts = np.empty(count), np.empty(count, np.intc), np.zeros(size + 1, np.intc)
    cdef double[::1] data = parts[0]
    cdef int[::1] indices = parts[1], starts = parts[2]
    count = 0
    for k in range(size):
        if square:
            data[count], indices[count] = rows[k].diagonal, <int> (first + k)
            count += 1
        for i in range(rows[k].size):
            data[count + i] = rows[k].value[i]
            indices[count + i] = rows[k].index[i] + (offsets[k] if square else 0)
        count += rows[k].size
        starts[k + 1] = <int> count
    return parts
