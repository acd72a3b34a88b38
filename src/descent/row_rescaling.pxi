# The rescaling of a group whose rows are not coupled, from its residuals.

cimport cython
from group cimport Group
from libc.string cimport memset
from rescaling cimport Products, Scales, best_scales, scale_theta
from sparse_row cimport SparseRow
from vector cimport add_rows, dot
from working_set cimport count_nonzero


@cython.final
cdef class RowRescaling:
    cdef Arena arena
    cdef Regressions regressions
    cdef double* scales  # of Θ's rows
    cdef double* factors  # one row of Θ, scaled
    cdef double* fitted  # f
    cdef double* pull  # m

    def __cinit__(self, Regressions regressions, Py_ssize_t largest):
        self.arena, self.regressions = Arena(), regressions
        self.scales, self.factors = self.arena.doubles(largest), self.arena.doubles(largest)
        self.fitted = self.arena.doubles(regressions.n)
        self.pull = self.arena.doubles(regressions.n)

    cdef void apply(self, Group* group, double rooted) noexcept nogil:
        """The residuals must have the coefficients, and have again on exit. S is left behind."""
        cdef Py_ssize_t k, row
        cdef Scales best
        for k in range(group.block.q):
            self.scales[k] = 1
        for k in range(group.block.q):
            row = group.first + k
            if count_nonzero(self.regressions.rows + row) > 0:
                best = best_scales(group, k, self.scales, self.products_of(group, k),
                                   rooted * self.regressions.norm(row))
                self.scales[k] = best.theta
                self.regressions.scale_row(row, best.coef)
        scale_theta(&group.block, self.scales)

    cdef Products products_of(self, const Group* group, Py_ssize_t k) noexcept nogil:
        cdef Py_ssize_t n = self.regressions.n, i
        cdef const SparseRow* theta = group.block.theta + k
        cdef const double* residuals = self.regressions.residuals + group.first * n
        cdef const double* own = self.regressions.table.row(self.regressions.first + group.first)
        cdef const double* r = residuals + k * n
        cdef double* f = self.fitted
        for i in range(theta.size):
            self.factors[i] = theta.value[i] * self.scales[theta.index[i]]
        memset(self.pull, 0, n * sizeof(double))
        add_rows(n, theta.size, self.factors, theta.index, residuals, n, self.pull)
        for i in range(n):
            f[i] = own[k * n + i] - r[i]
        self.regressions.n_operations += n * (theta.size + 10.0)
        return Products(dot(n, r, r), dot(n, r, f), dot(n, f, f), dot(n, r, self.pull),
                        dot(n, f, self.pull))
