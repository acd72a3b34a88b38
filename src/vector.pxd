# Vector loops and the scalar pieces of a lasso.

from libc.math cimport copysign, fabs


cdef extern from "vector.h" nogil:
    # x @ y
    double dot "bcd_dot"(Py_ssize_t n, const double* x, const double* y) noexcept
    # y += a * x
    void axpy "bcd_axpy"(Py_ssize_t n, double a, const double* x, double* y) noexcept
    # y += factors @ matrix[rows], for a matrix with n columns
    void add_rows "bcd_add_rows"(
        Py_ssize_t n, Py_ssize_t count, const double* factors, const int* rows,
        const double* matrix, double* y,
    ) noexcept
    bint is_set "bcd_is_set"(const int* flag) noexcept


cdef inline double soft_threshold(double value, double penalty) noexcept nogil:
    return copysign(max(fabs(value) - penalty, 0.0), value)


cdef inline double kkt_excess(double gradient, double coef, double penalty) noexcept nogil:
    """How far a downhill gradient is from the subdifferential of penalty * |coef|."""
    if coef == 0:
        return max(fabs(gradient) - penalty, 0.0)
    return fabs(gradient - copysign(penalty, coef))
