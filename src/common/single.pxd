# Vector loops in single precision. Those with a twin in vector.pxd are described there.

cdef extern from "single.h" nogil:
    # y = x
    void to_single "bcd_to_single"(Py_ssize_t n, const double* x, float* y) noexcept
    void to_double "bcd_to_double"(Py_ssize_t n, const float* x, double* y) noexcept
    # out = matrix[rows] @ x
    void float_dots "bcd_float_dots"(
        Py_ssize_t n, Py_ssize_t count, const int* rows, const float* matrix, const float* x,
        double* out,
    ) noexcept
    void add_float_rows "bcd_add_float_rows"(
        Py_ssize_t n, Py_ssize_t count, const float* factors, const int* rows,
        const float* matrix, Py_ssize_t stride, float* y,
    ) noexcept
    # Lists where (abs(x - y) - allowed) * unit is above the limit, and returns how many are.
    Py_ssize_t list_float_excesses "bcd_list_float_excesses"(
        Py_ssize_t n, const float* x, const float* y, const float* allowed, const float* unit,
        float limit, int* listed,
    ) noexcept
    float move_floats_past "bcd_move_floats_past"(
        Py_ssize_t n, const float* goal, float overshoot, const float* centre,
        const float* radius, const float* unit, float* x,
    ) noexcept
    # Of the scores (abs(x) + shift) * factor: lists where they are above the limit, and returns
    # how many are. `largest_left` is the largest of the others.
    Py_ssize_t list_scores "bcd_list_scores"(
        Py_ssize_t n, const float* x, float shift, const float* factor, float limit, int* listed,
        float* largest_left,
    ) noexcept
    # y = numerator / x
    float reciprocals "bcd_reciprocals"(
        Py_ssize_t n, const double* x, float numerator, float* y,
    ) noexcept
    # matrix[:, first : first + 16] = matrix[first : first + 16].T, for a size that 16 divides
    void mirror_panel "bcd_mirror_panel"(float* matrix, Py_ssize_t size, Py_ssize_t first) noexcept
