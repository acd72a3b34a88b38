# Sparse rows to and from NumPy arrays.

import numpy as np

from sparse_row cimport SparseRow, append_entry


cdef const int[::1] group_starts(const int[::1] bounds, Py_ssize_t first):
    """For each row of a batch that starts at `first`, the first row of its group."""
    return (first + np.repeat(bounds[: bounds.shape[0] - 1], np.diff(bounds))).astype(np.intc)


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


cdef int import_rows(parts, SparseRow* rows, const int* offsets, Py_ssize_t first) except -1:
    """The reverse of `export_rows`."""
    cdef const double[::1] data = parts[0]
    cdef const int[::1] indices = parts[1], starts = parts[2]
    cdef Py_ssize_t k, i
    for k in range(starts.shape[0] - 1):
        rows[k].size = 0
        for i in range(starts[k], starts[k + 1]):
            if offsets != NULL and indices[i] == first + k:
                rows[k].diagonal = data[i]
            else:
                append_entry(rows + k, indices[i] - (0 if offsets == NULL else offsets[k]), data[i])
    return 0


def rescale_entries(rows, const double[::1] left, const double[::1] right, Py_ssize_t first):
    """The data of diag(left) @ rows @ diag(right), where `right` starts at column `first`.

    The two factors are multiplied first, so a symmetric matrix can stay exactly so.
    """
    cdef const double[::1] data = rows[0]
    cdef const int[::1] columns = rows[1]
    cdef const long long[::1] starts = np.asarray(rows[2], dtype=np.longlong)
    cdef Py_ssize_t k, i
    result = np.empty(data.shape[0])
    cdef double[::1] scaled = result
    with nogil:
        for k in range(starts.shape[0] - 1):
            for i in range(starts[k], starts[k + 1]):
                scaled[i] = data[i] * (left[k] * right[columns[i] - first])
    return result
