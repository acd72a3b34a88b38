# Vector loops and the scalar pieces of a lasso.

from libc.math cimport copysign, fabs


cdef extern from "vector.h" nogil:
    # x @ y
    double dot "bcd_dot"(Py_ssize_t n, const double* x, const double* y) noexcept
    # y += a * x
    void axpy "bcd_axpy"(Py_ssize_t n, double a, const double* x, double* y) noexcept
    # y += factors @ matrix[rows, :n]
    void add_rows "bcd_add_rows"(
        Py_ssize_t n, Py_ssize_t count, const double* factors, const int* rows,
        const double* matrix, Py_ssize_t stride, double* y,
    ) noexcept
    # y -= factors @ matrix[:count, :n], for n a multiple of 4
    void subtract_product "bcd_subtract_product"(
        Py_ssize_t n, Py_ssize_t count, const double* factors, const double* matrix,
        Py_ssize_t stride, double* y,
    ) noexcept
    # ((abs(x - y) - allowed) * unit).max(initial=0)
    double largest_excess "bcd_largest_excess"(
        Py_ssize_t n, const double* x, const double* y, const double* allowed, const double* unit,
    ) noexcept
    # x[abs(x) < 1e-116] = 0
    void drop_dust "bcd_drop_dust"(Py_ssize_t n, double* x) noexcept
    double without_dust "bcd_without_dust"(double x) noexcept
    # x = goal + overshoot * (goal - x), but no further outside centre ± radius than the goal is.
    # Returns (abs(goal - x) * unit).max() from before
    double move_past "bcd_move_past"(
        Py_ssize_t n, const double* goal, double overshoot, const double* centre,
        const double* radius, const double* unit, double* x,
    ) noexcept
    # 1 / the largest overshoot that `move_past` would not clip, were the radius larger by `extra`
    double tightness "bcd_tightness"(
        Py_ssize_t n, const double* goal, const double* x, const double* centre,
        const double* radius, double extra,
    ) noexcept
    bint is_set "bcd_is_set"(const int* flag) noexcept


cdef inline double soft_threshold(double value, double penalty) noexcept nogil:
    return copysign(max(fabs(value) - penalty, 0.0), value)


cdef inline double kkt_excess(double gradient, double coef, double penalty) noexcept nogil:
    """How far a downhill gradient is from the subdifferential of penalty * |coef|."""
    if coef == 0:
        return max(fabs(gradient) - penalty, 0.0)
    return fabs(gradient - copysign(penalty, coef))
