# From the sweeps' draft to Θ and B, and how far those are from optimal.

cimport cython
from block cimport penalty_at
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs
from libc.string cimport memset
from sparse_row cimport SparseRow, append_entry, copy_rows, free_rows, new_rows, symmetrise
from stage cimport Stage
from vector cimport add_rows, dot, kkt_excess


@cython.final
cdef class Primal:
    cdef Arena arena
    cdef Predictors predictors
    cdef Regressions regressions
    cdef Inverse inverse
    cdef const double[::1] levels
    cdef Py_ssize_t largest, n
    cdef SparseRow* trial
    cdef double* pulled  # B Z, and then Y + A Z
    cdef double* shares
    cdef int* others

    def __cinit__(self, Screen screen, const double[::1] levels, Py_ssize_t largest):
        self.arena, self.inverse = Arena(), Inverse()
        self.predictors, self.regressions = screen.predictors, screen.regressions
        self.trial = new_rows(largest)
        self.levels, self.largest, self.n = levels, largest, screen.n
        self.inverse.allocate(largest, &self.regressions.stop[0])
        self.pulled = self.arena.doubles(largest * self.n)
        self.shares, self.others = self.arena.doubles(largest), self.arena.ints(largest)

    def __dealloc__(self):
        free_rows(self.trial, self.largest)

    cdef bint adopt(self, Stage* stage) except -1 nogil:
        """Take the draft as Θ and B, and factor Θ, if it is positive definite."""
        cdef Py_ssize_t q = stage.block.q, k, i
        cdef const SparseRow* draft = stage.block.draft
        for k in range(q):
            self.trial[k].diagonal, self.trial[k].size = draft[k].diagonal, 0
            for i in range(draft[k].size):
                if draft[k].index[i] < q:
                    append_entry(self.trial + k, draft[k].index[i], draft[k].value[i])
        symmetrise(self.trial, q, self.inverse.matrix.data)
        if not self.inverse.factor(self.trial, q):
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

        Θ must be the matrix that was factored last.
        """
        cdef Py_ssize_t q = stage.block.q, n = self.n, k, t
        cdef const double* own = &self.regressions.design[self.regressions.first + stage.first, 0]
        cdef double* residuals = self.regressions.residuals + stage.first * n

        self.inverse.invert()
        self.regressions.n_operations += 2.0 * q * q * n
        memset(self.pulled, 0, q * n * sizeof(double))
        memset(residuals, 0, q * n * sizeof(double))
        for k in range(q):
            add_rows(n, stage.links[k].size, stage.links[k].value, stage.links[k].index,
                     &self.regressions.design[0, 0], n, self.pulled + k * n)
        for k in range(q):
            add_rows(n, self.get_shares(k, q), self.shares, self.others, self.pulled, n,
                     residuals + k * n)
        for t in range(q * n):
            self.pulled[t], residuals[t] = own[t] + residuals[t], own[t] - residuals[t]

        stage.block.log_det, stage.block.violation = self.inverse.log_det, 0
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
        cdef Py_ssize_t n = self.n
        cdef const double* residuals = self.regressions.residuals + stage.first * n
        return self.inverse.entry(k, j) - (dot(n, residuals + k * n, self.pulled + j * n)
                                           + dot(n, residuals + j * n, self.pulled + k * n)) / 2

    cdef void measure_theta(
        self, Stage* stage, Py_ssize_t k, const double* residuals
    ) noexcept nogil:
        cdef const SparseRow* theta = stage.block.theta + k
        cdef const double* sigma = stage.block.factors
        cdef const double* own = residuals + k * self.n
        cdef Py_ssize_t n = self.n, i, j
        cdef double penalty, excess

        memset(self.shares, 0, stage.block.q * sizeof(double))
        stage.trace += theta.diagonal * dot(n, own, own)
        for i in range(theta.size):
            j = theta.index[i]
            self.shares[j] = theta.value[i]
            stage.trace += theta.value[i] * dot(n, own, residuals + j * n)
            stage.objective += penalty_at(&stage.block, k, j) * fabs(theta.value[i])
        for j in range(k + 1):
            penalty = penalty_at(&stage.block, k, j) if j < k else 0
            excess = kkt_excess(self.gap(stage, k, j), self.shares[j], penalty)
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
            gradient = dot(self.n, &self.regressions.design[links.index[i], 0], residual)
            stage.objective += 2 * penalty * fabs(links.value[i])
            stage.block.violation = max(
                stage.block.violation,
                kkt_excess(gradient, links.value[i], penalty) / stage.block.factors[k],
            )

    cdef void get_dual(self, Stage* stage) noexcept nogil:
        """Start the sweeps at F = A Z and V = Θ^-1 + F F', for what was measured last."""
        cdef Py_ssize_t q = stage.block.q, n = self.n, k, j
        cdef const double* residuals = self.regressions.residuals + stage.first * n
        for j in range(q * n):
            stage.explained[j] = (self.pulled[j] - residuals[j]) / 2
        for k in range(q):
            for j in range(k + 1):
                stage.block.dual.data[k * q + j] = stage.block.dual.data[j * q + k] = (
                    self.inverse.entry(k, j)
                    + dot(n, stage.explained + k * n, stage.explained + j * n)
                )
        stage.block.has_dual, stage.block.narrowest = True, 1
        stage.block.change, stage.block.violation = min(stage.block.violation, 1.0), INFINITY

    cdef int get_coef(self, Stage* stage, SparseRow* out, double* dense) except -1 nogil:
        """A = Θ^-1 B. `dense` has a zero for each of the design's rows, and is left so."""
        cdef Py_ssize_t q = stage.block.q, k, j, i
        cdef const SparseRow* links
        self.inverse.factor(stage.block.theta, q)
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
