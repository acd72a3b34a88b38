# A dense symmetric matrix whose rows are rewritten one after another.
#
# Writing a column misses the cache at every entry, so in a large matrix the columns are written a
# panel at a time, and a row is brought up to date when it is read.

cdef enum:
    CACHED_SIZE = 256
    PANEL = 16

ctypedef struct Symmetric:
    double* data
    Py_ssize_t q
    Py_ssize_t first  # the columns from `first` up to `end` are still to be written
    Py_ssize_t end


cdef inline double* current_row(const Symmetric* matrix, Py_ssize_t i) noexcept nogil:
    cdef double* row = matrix.data + i * matrix.q
    cdef Py_ssize_t j
    if not matrix.first <= i < matrix.end:
        for j in range(matrix.first, matrix.end):
            row[j] = matrix.data[j * matrix.q + i]
    return row


cdef inline void write_columns(Symmetric* matrix, Py_ssize_t n_rows) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n_rows if matrix.first < matrix.end else 0):
        current_row(matrix, i)
    matrix.first = matrix.end = 0


cdef inline void commit_row(Symmetric* matrix, Py_ssize_t k, Py_ssize_t n_rows) noexcept nogil:
    """Row k, which follows the last one committed, is new. Only `n_rows` rows are in use."""
    cdef Py_ssize_t q = matrix.q, i
    cdef double* data = matrix.data
    if q <= CACHED_SIZE:
        for i in range(n_rows):
            data[i * q + k] = data[k * q + i]
        return
    if matrix.first == matrix.end:
        matrix.first = k
    for i in range(matrix.first, k):
        data[i * q + k] = data[k * q + i]
    matrix.end = k + 1
    if matrix.end % PANEL == 0 or matrix.end == q:
        write_columns(matrix, n_rows)
