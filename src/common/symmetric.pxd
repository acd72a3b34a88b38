# A dense symmetric matrix whose rows are rewritten one after another.
#
# Writing a column misses the cache at every entry, so in a large matrix the columns are written a
# panel at a time, and a row is brought up to date when it is read. Reading rows is bound by memory
# too, so a matrix that has room for it can be held in single precision.

from libc.string cimport memset
from single cimport mirror_panel, to_double, to_single

cdef enum:
    CACHED_SIZE = 256
    PANEL = 16

ctypedef fused real:
    float
    double

ctypedef struct Symmetric:
    double* data  # q x q
    float* single  # the same, padded with zeros to whole panels both ways
    bint is_single  # which of the two holds the matrix; the other holds nothing
    Py_ssize_t q
    Py_ssize_t first  # the columns from `first` up to `end` are still to be written
    Py_ssize_t end


cdef inline Symmetric in_double(double* data, Py_ssize_t q) noexcept nogil:
    return Symmetric(data, NULL, False, q, 0, 0)


cdef inline Py_ssize_t padded(Py_ssize_t q) noexcept nogil:
    return (q + PANEL - 1) & -PANEL


cdef inline real* patched_row(
    real* cells, Py_ssize_t stride, const Symmetric* matrix, Py_ssize_t i
) noexcept nogil:
    cdef real* row = cells + i * stride
    cdef Py_ssize_t j
    if not matrix.first <= i < matrix.end:
        for j in range(matrix.first, matrix.end):
            row[j] = cells[j * stride + i]
    return row


cdef inline double* current_row(const Symmetric* matrix, Py_ssize_t i) noexcept nogil:
    """The matrix must be in double precision."""
    return patched_row(matrix.data, matrix.q, matrix, i)


cdef inline float* current_single_row(const Symmetric* matrix, Py_ssize_t i) noexcept nogil:
    return patched_row(matrix.single, padded(matrix.q), matrix, i)


cdef inline void gather_row(
    const Symmetric* matrix, Py_ssize_t i, const int* columns, Py_ssize_t count, double* out
) noexcept nogil:
    """out = matrix[i, columns[:count]]. The whole row is up to date afterwards."""
    cdef const float* single
    cdef const double* row
    cdef Py_ssize_t j
    if matrix.is_single:
        single = current_single_row(matrix, i)
        for j in range(count):
            out[j] = single[columns[j]]
    else:
        row = current_row(matrix, i)
        for j in range(count):
            out[j] = row[columns[j]]


cdef inline void store_single_row(
    const double* row, Py_ssize_t q, Py_ssize_t i, float* matrix
) noexcept nogil:
    """Write row i of a padded matrix. With the last row comes the padding below it."""
    cdef Py_ssize_t stride = padded(q), n_rows = 1 if i + 1 < q else 1 + stride - q
    to_single(q, row, matrix + i * stride)
    memset(matrix + i * stride + q, 0, (n_rows * stride - q) * sizeof(float))


cdef inline void copy_to_column(
    real* cells, Py_ssize_t stride, Py_ssize_t k, Py_ssize_t first, Py_ssize_t end
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(first, end):
        cells[i * stride + k] = cells[k * stride + i]


cdef inline void mirror_row(
    Symmetric* matrix, Py_ssize_t k, Py_ssize_t first, Py_ssize_t end
) noexcept nogil:
    """matrix[first:end, k] = matrix[k, first:end]"""
    if matrix.is_single:
        copy_to_column(matrix.single, padded(matrix.q), k, first, end)
    else:
        copy_to_column(matrix.data, matrix.q, k, first, end)


cdef inline void write_columns(Symmetric* matrix, Py_ssize_t n_rows) noexcept nogil:
    cdef Py_ssize_t i
    if matrix.is_single and matrix.end == matrix.first + PANEL:
        mirror_panel(matrix.single, padded(matrix.q), matrix.first)
    elif matrix.first < matrix.end:
        for i in range(n_rows):
            gather_row(matrix, i, NULL, 0, NULL)
    matrix.first = matrix.end = 0


cdef inline void commit_row(Symmetric* matrix, Py_ssize_t k, Py_ssize_t n_rows) noexcept nogil:
    """Row k, which follows the last one committed, is new. Only `n_rows` rows are in use."""
    if matrix.q <= CACHED_SIZE:
        mirror_row(matrix, k, 0, n_rows)
        return
    if matrix.first == matrix.end:
        matrix.first = k
    mirror_row(matrix, k, matrix.first, k)
    matrix.end = k + 1
    if matrix.end % PANEL == 0 or matrix.end == matrix.q:
        write_columns(matrix, n_rows)


cdef inline double diagonal_at(const Symmetric* matrix, Py_ssize_t k) noexcept nogil:
    if matrix.is_single:
        return matrix.single[k * (padded(matrix.q) + 1)]
    return matrix.data[k * (matrix.q + 1)]


cdef inline void set_diagonal_at(Symmetric* matrix, Py_ssize_t k, double value) noexcept nogil:
    if matrix.is_single:
        matrix.single[k * (padded(matrix.q) + 1)] = <float> value
    else:
        matrix.data[k * (matrix.q + 1)] = value


cdef inline void set_precision(Symmetric* matrix, bint is_single) noexcept nogil:
    """No columns may be waiting to be written."""
    cdef Py_ssize_t q = matrix.q, i
    for i in range(q if is_single != matrix.is_single else 0):
        if is_single:
            store_single_row(matrix.data + i * q, q, i, matrix.single)
        else:
            to_double(q, matrix.single + i * padded(q), matrix.data + i * q)
    matrix.is_single = is_single
