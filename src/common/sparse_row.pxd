# A row of a sparse matrix that can grow. Its entries are in no order.

from libc.stdlib cimport free
from libc.string cimport memcpy, memset
from runtime cimport resized

ctypedef struct SparseRow:
    double diagonal
    int size  # of the entries off the diagonal
    int room
    int* index
    double* value


cdef inline SparseRow* new_rows(Py_ssize_t count) except NULL nogil:
    return <SparseRow*> memset(
        resized(NULL, count * sizeof(SparseRow)), 0, count * sizeof(SparseRow)
    )


cdef inline void free_rows(SparseRow* rows, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(count if rows != NULL else 0):
        free(rows[k].index)
        free(rows[k].value)
    free(rows)


cdef inline int reserve(SparseRow* row, Py_ssize_t size) except -1 nogil:
    if size > row.room:
        size += 4 + size // 8
        row.index = <int*> resized(row.index, size * sizeof(int))
        row.value = <double*> resized(row.value, size * sizeof(double))
        row.room = <int> size
    return 0


cdef inline int append_entry(SparseRow* row, Py_ssize_t index, double value) except -1 nogil:
    reserve(row, row.size + 1)
    row.index[row.size], row.value[row.size] = <int> index, value
    row.size += 1
    return 0


cdef inline double times_vector(const SparseRow* row, const double* vector) noexcept nogil:
    """Without the diagonal."""
    cdef Py_ssize_t i
    cdef double total = 0
    for i in range(row.size):
        total += row.value[i] * vector[row.index[i]]
    return total


cdef inline int copy_rows(
    SparseRow* target, const SparseRow* source, Py_ssize_t count
) except -1 nogil:
    cdef Py_ssize_t k
    for k in range(count):
        target[k].diagonal, target[k].size = source[k].diagonal, source[k].size
        if source[k].size > 0:
            reserve(target + k, source[k].size)
            memcpy(target[k].index, source[k].index, source[k].size * sizeof(int))
            memcpy(target[k].value, source[k].value, source[k].size * sizeof(double))
    return 0
