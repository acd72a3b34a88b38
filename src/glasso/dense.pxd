# Dense symmetric matrices. The work is cut into blocks so that it can be cancelled.
# BLAS reads our rows as columns: its lower triangle is our upper one.

from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dgemm, dsymm, dsyrk, dtrsm
from scipy.linalg.cython_lapack cimport dpotrf, dpotri
from vector cimport is_set


cdef inline int block_width(Py_ssize_t q) noexcept nogil:
    return 16 if q <= 128 else 32 if q <= 256 else 64 if q <= 512 else 128


cdef inline void mirror_upper(double* a, Py_ssize_t q, Py_ssize_t stride) noexcept nogil:
    cdef Py_ssize_t tile, i, j
    for tile in range(0, q, 16):
        for i in range(tile + 1, q):
            for j in range(tile, min(tile + 16, i)):
                a[i * stride + j] = a[j * stride + i]


cdef inline void gram(
    const double* rows, int q, int n, double* out, int stride, const int* stop
) noexcept nogil:
    """out = rows @ rows.T"""
    cdef double one = 1, kept = 0
    cdef int start, length
    for start in range(0, n, 256):
        if is_set(stop):
            return
        length = min(256, n - start)
        dsyrk("L", "T", &q, &length, &one, <double*> rows + start, &n, &kept, out, &stride)
        kept = 1
    mirror_upper(out, q, stride)


cdef inline bint cholesky(double* a, int q, const int* stop) noexcept nogil:
    """Factor the upper triangle in place; return whether it was positive definite."""
    cdef double one = 1, minus_one = -1
    cdef double* corner
    cdef int width, rest = q, info = 0

    while rest > 0:
        corner = a + <Py_ssize_t> (q - rest) * (q + 1)
        width = min(block_width(q), rest)
        rest -= width
        dpotrf("L", &width, corner, &q, &info)
        if info != 0 or is_set(stop):
            return False
        if rest > 0:
            dtrsm("R", "L", "T", "N", &rest, &width, &one, corner, &q, corner + width, &q)
            dsyrk("L", "N", &rest, &width, &minus_one, corner + width, &q,
                  &one, corner + <Py_ssize_t> width * (q + 1), &q)
    return True


cdef inline bint invert_factored(double* a, int q, double* panel, const int* stop) noexcept nogil:
    """Turn the factor into the whole inverse. `panel` holds q * block_width(q) numbers."""
    cdef double zero = 0, one = 1, minus_one = -1
    cdef double* corner
    cdef Py_ssize_t j
    cdef int width, done = 0, info = 0

    while done < q:
        if is_set(stop):
            return False
        width = min(block_width(q), q - done)
        corner = a + <Py_ssize_t> (q - done - width) * (q + 1)
        if done > 0:
            for j in range(width):
                memcpy(panel + j * done, corner + j * q + width, done * sizeof(double))
            dtrsm("R", "L", "N", "N", &done, &width, &one, corner, &q, panel, &done)
            dsymm("L", "L", &done, &width, &minus_one, corner + <Py_ssize_t> width * (q + 1), &q,
                  panel, &done, &zero, corner + width, &q)
        dpotri("L", &width, corner, &q, &info)
        if done > 0:
            dgemm("T", "N", &width, &width, &done, &minus_one, panel, &done,
                  corner + width, &q, &one, corner, &q)
        done += width
    mirror_upper(a, q, q)
    return True
