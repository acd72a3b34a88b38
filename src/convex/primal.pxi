# From the sweeps' draft to Θ and B, and how far those are from optimal.

cimport cython
from block cimport penalty_at
from dense cimport cross_products
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs
from libc.string cimport memset
from runtime cimport BLOCKED_SPEED
from sparse_row cimport SparseRow, append_entry, copy_rows, free_rows, new_rows
from stage cimport Stage
from vector cimport add_rows, dot, kkt_excess


@cython.final
cdef class Primal:
    cdef Arena arena
    cdef Predictors predictors
    cdef Regressions regressions
    cdef Inverse inverse
    cdef Symmetriser symmetriser
    cdef const double[::1] levels
    cdef Py_ssize_t largest, n
    cdef SparseRow* trial
    cdef double* explained  # F = A Z. This and the next three are as of the last `measure`.
    cdef double* pulled  # B Z
    cdef double* sums  # Y + F
    cdef double* products  # R (Y + F)'
    cdef double* shares  # this and the next are set by `get_shares`
    cdef int* others
    cdef double* theta_row  # dense

    def __cinit__(self, Screen screen, const double[::1] levels, Py_ssize_t largest):
        self.arena, self.inverse, self.symmetriser = Arena(), Inverse(), Symmetriser(largest)
        self.predictors, self.regressions = screen.predictors, screen.regressions
        self.trial = new_rows(largest)
        self.levels, self.largest, self.n = levels, largest, screen.n
        self.inverse.allocate(largest, &self.regressions.stop[0])
        self.pulled = self.arena.doubles(largest * self.n)
        self.explained = self.arena.doubles(largest * self.n)
        self.sums = self.arena.doubles(largest * self.n)
        self.products = self.arena.doubles(largest * largest)
        self.theta_row = self.arena.doubles(largest)
        self.shares, self.others = self.arena.doubles(largest), self.arena.ints(largest)

    def __dealloc__(self):
        free_rows(self.trial, self.largest)

    cdef bint adopt(self, Stage* stage) except -1 nogil:
        """Take the draft as Θ and B, and factorise Θ; or return False if that is indefinite."""
        cdef Py_ssize_t q = stage.block.q, k, i
        cdef const SparseRow* draft = stage.block.draft
        for k in range(q):
            self.trial[k].diagonal, self.trial[k].size = draft[k].diagonal, 0
            for i in range(draft[k].size):
                if draft[k].index[i] < q:
                    append_entry(self.trial + k, draft[k].index[i], draft[k].value[i])
        self.symmetriser.apply(self.trial, q)
        if not self.inverse.factorise(self.trial, q):
            return False
        copy_rows(stage.block.theta, self.trial, q)
        for k in range(q):
            stage.links[k].size = 0
            for i in range(draft[k].size):
                if draft[k].index[i] >= q and draft[k].value[i] != 0:
                    append_entry(stage.links + k, stage.chosen.index[draft[k].index[i] - q],
                                 -draft[k].value[i])
        return True

    cdef inline Py_ssize_t get_shares(self, Py_ssize_t k, Py_ssize_t q) noexcept nogil:
        """The non-zeros in row k of Θ^-1, and their number."""
        cdef Py_ssize_t count = 0, j
        for j in range(q):
            self.shares[count], self.others[count] = self.inverse.entry(k, j), <int> j
            count += self.shares[count] != 0
        return count

    cdef int measure(self, Stage* stage) except -1 nogil:
        """Set the residuals, the objective, and the violation but for B's zeros.

        Θ must be the matrix that was factorised last.
        """
        cdef Py_ssize_t q = stage.block.q, n = self.n, k, t
        cdef const double* own = self.regressions.table.row(self.regressions.first + stage.first)
        cdef double* residuals = self.regressions.residuals + stage.first * n

        self.inverse.invert()
        self.regressions.n_operations += q * q * n * (1 + 1.0 / BLOCKED_SPEED)
        memset(self.pulled, 0, q * n * sizeof(double))
        memset(self.explained, 0, q * n * sizeof(double))
        for k in range(q):
            add_rows(n, stage.links[k].size, stage.links[k].value, stage.links[k].index,
                     self.regressions.table.row(0), n, self.pulled + k * n)
        for k in range(q):
            add_rows(n, self.get_shares(k, q), self.shares, self.others, self.pulled, n,
                     self.explained + k * n)
        for t in range(q * n):
            self.sums[t], residuals[t] = own[t] + self.explained[t], own[t] - self.explained[t]
        cross_products(residuals, q, self.sums, q, n, self.products, q)

        stage.block.log_det, stage.block.violation = self.inverse.factor.log_det, 0
        stage.trace, stage.objective = 0, -stage.block.log_det
        for k in range(q):
            self.measure_theta(stage, k, residuals)
            self.measure_links(stage, k, residuals + k * n)
        stage.objective += stage.trace
        if not stage.objective < INFINITY:
            stage.block.violation = INFINITY
        return 0

    cdef inline double gap(self, const Stage* stage, Py_ssize_t k, Py_ssize_t j) noexcept nogil:
        """V - Y Y'. The symmetric part of R (Y + F)' is Y Y' - F F', and does not cancel."""
        cdef Py_ssize_t q = stage.block.q
        return self.inverse.entry(k, j) - (self.products[k * q + j] + self.products[j * q + k]) / 2

    cdef void measure_theta(
        self, Stage* stage, Py_ssize_t k, const double* residuals
    ) noexcept nogil:
        cdef const SparseRow* theta = stage.block.theta + k
        cdef const double* sigma = stage.block.factors
        cdef const double* own = residuals + k * self.n
        cdef Py_ssize_t n = self.n, i, j
        cdef double penalty, excess

        memset(self.theta_row, 0, stage.block.q * sizeof(double))
        stage.trace += theta.diagonal * dot(n, own, own)
        for i in range(theta.size):
            j = theta.index[i]
            self.theta_row[j] = theta.value[i]
            stage.trace += theta.value[i] * dot(n, own, residuals + j * n)
            stage.objective += penalty_at(&stage.block, k, j) * fabs(theta.value[i])
        for j in range(k + 1):
            penalty = penalty_at(&stage.block, k, j) if j < k else 0
            excess = kkt_excess(self.gap(stage, k, j), self.theta_row[j], penalty)
            excess = (excess + 4 * DBL_EPSILON) / (sigma[k] * sigma[j])
            stage.block.violation = max(stage.block.violation, excess)

    cdef void measure_links(
        self, Stage* stage, Py_ssize_t k, const double* residual
    ) noexcept nogil:
        cdef const SparseRow* links = stage.links + k
        cdef Py_ssize_t row = stage.first + k, i
        cdef double penalty, gradient
        for i in range(links.size):
            penalty = self.levels[row] * self.predictors.weight(row, links.index[i])
            gradient = dot(self.n, self.regressions.table.row(links.index[i]), residual)
            stage.objective += 2 * penalty * fabs(links.value[i])
            stage.block.violation = max(
                stage.block.violation,
                kkt_excess(gradient, links.value[i], penalty) / stage.block.factors[k],
            )

    cdef int get_coef(self, Stage* stage, SparseRow* out, double* dense) except -1 nogil:
        """A = Θ^-1 B. `dense` has a zero for each of the design's rows, and is left so."""
        cdef Py_ssize_t q = stage.block.q, k, j, i
        cdef const SparseRow* links
        self.inverse.factorise(stage.block.theta, q)
        self.inverse.invert()
        for k in range(q):
            for j in range(self.get_shares(k, q)):
                links = stage.links + self.others[j]
                for i in range(links.size):
                    dense[links.index[i]] += self.shares[j] * links.value[i]
            for i in range(stage.chosen.size):
                j = stage.chosen.index[i]
                if dense[j] != 0:
                    append_entry(out + k, j, dense[j])
                    dense[j] = 0
        return 0
