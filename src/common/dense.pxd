# Dense symmetric matrices. The work is cut into blocks so that it can be cancelled.
# BLAS reads our rows as columns: its lower triangle is our upper one.

from libc.string cimport memcpy
from runtime cimport check_stop
from scipy.linalg.cython_blas cimport dgemm, dsymm, dsyrk, dtrsm
from scipy.linalg.cython_lapack cimport dpotrf, dpotri
from vector cimport dot

cdef enum:
    FEW_ROWS = 12  # below this a call to BLAS costs more than it saves, and takes a lock


cdef inline int block_width(Py_ssize_t q) noexcept nogil:
    return 16 if q <= 128 else 32 if q <= 256 else 64 if q <= 512 else 128


cdef inline void mirror_upper(double* a, Py_ssize_t q, Py_ssize_t stride) noexcept nogil:
    cdef Py_ssize_t tile, i, j
    for tile in range(0, q, 16):
        for i in range(tile + 1, q):
            for j in range(tile, min(tile + 16, i)):
                a[i * stride + j] = a[j * stride + i]


cdef inline int gram(
    const double* rows, int q, int n, double* out, const int* stop
) except -1 nogil:
    """out = rows @ rows.T"""
    cdef double one = 1, kept = 0
    cdef int start, length
    cdef Py_ssize_t i, j
    if q < FEW_ROWS:
        for i in range(q):
            for j in range(i + 1):
                out[i * q + j] = out[j * q + i] = dot(n, rows + i * n, rows + j * n)
        return 0
    for start in range(0, n, 256):
        check_stop(stop)
        length = min(256, n - start)
        dsyrk("L", "T", &q, &length, &one, <double*> rows + start, &n, &kept, out, &q)
        kept = 1
    mirror_upper(out, q, q)
    return 0


cdef inline void cross_products(
    const double* left, Py_ssize_t n_left, const double* right, Py_ssize_t n_right, Py_ssize_t n,
    double* out, Py_ssize_t stride,
) noexcept nogil:
    """out = left @ right.T"""
    cdef double one = 1, zero = 0
    cdef int height = <int> n_left, width = <int> n_right, length = <int> n, step = <int> stride
    cdef Py_ssize_t i, j
    if n_left * n_right >= FEW_ROWS * FEW_ROWS:
        dgemm("T", "N", &width, &height, &length, &one, <double*> right, &length, <double*> left,
              &length, &zero, out, &step)
        return
    for i in range(n_left):
        for j in range(n_right):
            out[i * stride + j] = dot(n, left + i * n, right + j * n)


cdef inline bint cholesky(double* a, int q, int stride, const int* stop) except -1 nogil:
    """Factor the upper triangle in place; return whether it was positive definite."""
    cdef double one = 1, minus_one = -1
    cdef double* corner
    cdef int width, rest = q, info = 0

    while rest > 0:
        check_stop(stop)
        corner = a + <Py_ssize_t> (q - rest) * (stride + 1)
        width = min(block_width(q), rest)
        rest -= width
        dpotrf("L", &width, corner, &stride, &info)
        if info != 0:
            return False
        if rest > 0:
            dtrsm("R", "L", "T", "N", &rest, &width, &one, corner, &stride, corner + width, &stride)
            dsyrk("L", "N", &rest, &width, &minus_one, corner + width, &stride,
                  &one, corner + <Py_ssize_t> width * (stride + 1), &stride)
    return True


cdef inline int invert_factored(
    double* a, int q, int stride, double* panel, const int* stop
) except -1 nogil:
    """Turn the factor into the whole inverse. `panel` holds q * block_width(q) numbers."""
    cdef double zero = 0, one = 1, minus_one = -1
    cdef double* corner
    cdef Py_ssize_t j
    cdef int width, done = 0, info = 0

    while done < q:
        check_stop(stop)
        width = min(block_width(q), q - done)
        corner = a + <Py_ssize_t> (q - done - width) * (stride + 1)
        if done > 0:
            for j in range(width):
                memcpy(panel + j * done, corner + j * stride + width, done * sizeof(double))
            dtrsm("R", "L", "N", "N", &done, &width, &one, corner, &stride, panel, &done)
            dsymm("L", "L", &done, &width, &minus_one, corner + <Py_ssize_t> width * (stride + 1),
                  &stride, panel, &done, &zero, corner + width, &stride)
        dpotri("L", &width, corner, &stride, &info)
        if done > 0:
            dgemm("T", "N", &width, &width, &done, &minus_one, panel, &done,
                  corner + width, &stride, &one, corner, &stride)
        done += width
    mirror_upper(a, q, stride)
    return 0
