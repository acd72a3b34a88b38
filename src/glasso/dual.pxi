# Block coordinate ascent on W = Θ^-1, one lasso a column. It is quick, but yields only a draft
# of Θ, which is not symmetric until the sweeps have converged.

cimport cython
from block cimport (
    Block, conditional_variance, get_penalties, is_majorised, is_unpenalised, target_variance,
)
from dense cimport cholesky, invert_factored
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy
from sparse_row cimport SparseRow, append_entry, copy_rows
from symmetric cimport commit_row, current_row, write_columns
from vector cimport dot, move_past, soft_threshold

# A conditional variance this small, of a variable of unit variance, is rounding noise. A root
# term bounds it from below, so with one far smaller values are real.
cdef double SINGULAR = 1e-12, SINGULAR_WITH_ROOT = 1e-26
# A column's lasso may leave these shares of the last sweep's change, and of the narrowest variance.
cdef double CHANGE_SHARE = 0.02, VARIANCE_SHARE = 0.02, SMALLEST_SLACK = 1e-14
cdef double SCHUR_MARGIN = 0.9
# Up to this sum of a row's correlations, the thresholded S is nearly always positive definite.
cdef double HOPEFUL_ROW_SUM = 3
# Of the room that W has to spare, this share is taken off a lifted diagonal in one round.
cdef double LOWERING = 0.7


@cython.final
cdef class Dual:
    cdef Arena arena
    cdef const int* stop
    cdef GramLasso lasso
    cdef double* scratch  # (q + 3)² numbers, free between sweeps
    cdef double* panel
    cdef double* penalty
    cdef double* unit  # 1 / sqrt(W_kk)
    cdef double lift  # added to the diagonal of S, relative to that of W

    cdef int allocate(
        self, Py_ssize_t largest, double* scratch, double* panel, const int* stop
    ) except -1:
        self.arena, self.lasso = Arena(), GramLasso()
        self.scratch, self.panel, self.stop = scratch, panel, stop
        self.lasso.allocate(largest, largest, scratch, stop)
        self.lasso.penalty = self.penalty = self.arena.doubles(largest)
        self.lasso.unit = self.unit = self.arena.doubles(largest)
        return 0

    cdef int start(self, Block* block, bint hopeful) except -1 nogil:
        """Set W to a feasible guess, which is positive definite if S is semidefinite.

        A `hopeful` guess is closer where Θ is sparse, but may be indefinite.
        """
        cdef Py_ssize_t k
        copy_rows(block.draft, block.theta, block.q)
        for k in range(block.q):
            self.unit[k] = 1 / sqrt(target_variance(block, k, block.theta[k].diagonal))
        block.narrowest = 1 if hopeful and self.threshold(block) else self.shrink(block)
        self.set_diagonal(block)
        block.has_dual, block.change = True, 1
        return 0

    cdef bint threshold(self, Block* block) noexcept nogil:
        cdef Py_ssize_t q = block.q, k, j
        cdef const double* penalty = self.penalty
        cdef double* row
        cdef double* sizes = self.scratch
        for k in range(q):
            get_penalties(block, k, q, self.penalty)
            self.penalty[k] = INFINITY
            row = block.dual.data + k * q
            for j in range(q):
                row[j] = soft_threshold(block.emp_cov[k * q + j], penalty[j])
                sizes[j] = fabs(row[j])
            if dot(q, sizes, self.unit) * self.unit[k] > HOPEFUL_ROW_SUM:
                return False
        return True

    cdef double shrink(self, Block* block) noexcept nogil:
        """Shrink S towards its diagonal by the share that every penalty allows, and return it."""
        cdef Py_ssize_t q = block.q, k, j
        cdef double share = 1
        for k in range(q):
            get_penalties(block, k, k, self.penalty)
            for j in range(k):
                if self.penalty[j] < share * fabs(block.emp_cov[k * q + j]):
                    share = self.penalty[j] / fabs(block.emp_cov[k * q + j])
        for j in range(q * q):
            block.dual.data[j] = (1 - share) * block.emp_cov[j]
        return share

    cdef void set_diagonal(self, Block* block) noexcept nogil:
        cdef const SparseRow* theta = block.theta if is_majorised(block) else block.draft
        cdef Py_ssize_t k
        for k in range(block.q):
            block.dual.data[k * (block.q + 1)] = target_variance(block, k, theta[k].diagonal)

    cdef void follow(self, Block* block, const double* emp_cov) noexcept nogil:
        """Change S and the roots, and move W along: W - S changes far less than either."""
        cdef Py_ssize_t at
        if block.has_dual:
            for at in range(block.q * block.q):
                block.dual.data[at] += emp_cov[at] - block.emp_cov[at]
        memcpy(block.emp_cov, emp_cov, block.q * block.q * sizeof(double))
        if block.has_dual:
            self.set_diagonal(block)
        block.violation = INFINITY

    cdef bint has_room(self, Block* block, double room) except -1 nogil:
        """Whether W is positive definite with this share taken off its diagonal."""
        cdef Py_ssize_t q = block.q, k
        memcpy(self.scratch, block.dual.data, q * q * sizeof(double))
        for k in range(q):
            self.scratch[k * (q + 1)] -= room * target_variance(block, k, block.theta[k].diagonal)
        return cholesky(self.scratch, <int> q, <int> q, self.stop)

    cdef void set_lift(self, Block* block, double lift) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(block.q):
            block.dual.data[k * (block.q + 1)] += (
                (lift - self.lift) * target_variance(block, k, block.theta[k].diagonal)
            )
        self.lift = lift

    cdef bint restart(self, Block* block) except -1 nogil:
        """Find a feasible W that is positive definite; return whether there is one.

        Where S is indefinite, or singular on unpenalised pairs, the diagonal is lifted. Each
        round of sweeps then makes room to lower it again.
        """
        cdef double room = 1e-3
        self.start(block, False)
        block.narrowest = 0  # so the next sweep is exact, and its failure is proof
        if self.has_room(block, SINGULAR):
            return True
        if is_unpenalised(block):
            return False
        while not self.has_room(block, -room) and room < block.q:
            room *= 2
        self.set_lift(block, 2 * room)
        while self.lift > 0 and room > SINGULAR and self.sweep(block, 0) and self.sweep(block, 0):
            room *= 2
            while room > SINGULAR and not self.has_room(block, room):
                room /= 2
            self.set_lift(block, max(self.lift - LOWERING * room, 0.0))
            block.narrowest = 0
        self.lift, room = 0, self.lift
        return room == 0 and self.has_room(block, SINGULAR)

    cdef void prepare(self, Block* block) noexcept nogil:
        cdef Py_ssize_t k
        self.lasso.q, self.lasso.gram = block.q, &block.dual
        for k in range(block.q):
            self.unit[k] = 1 / sqrt(block.dual.data[k * (block.q + 1)])

    cdef void pose_column(self, Block* block, Py_ssize_t k, double factor) noexcept nogil:
        get_penalties(block, k, block.q, self.penalty)
        self.penalty[k] = INFINITY
        self.lasso.target = block.emp_cov + k * block.q
        self.lasso.set_start(block.draft + k, factor)

    cdef bint sweep(self, Block* block, double overshoot) except -1 nogil:
        """Update every column; return False if W turns out not to be positive definite."""
        cdef double slack = min(CHANGE_SHARE * block.change, VARIANCE_SHARE * block.narrowest)
        cdef Py_ssize_t k
        block.change, block.narrowest = 0, 1
        if is_majorised(block) and self.lift == 0:
            self.set_diagonal(block)
        if is_unpenalised(block):
            return self.invert_whole(block)
        self.prepare(block)
        for k in range(block.q):
            if not self.update_column(block, k, slack, overshoot):
                write_columns(&block.dual, block.q)
                return False
        return True

    cdef bint update_column(
        self, Block* block, Py_ssize_t k, double slack, double overshoot
    ) except -1 nogil:
        cdef double* column = current_row(&block.dual, k)
        cdef double* fitted = self.lasso.fitted
        cdef double variance = 1 / block.draft[k].diagonal, unit = self.unit[k]
        cdef bint held = self.lift > 0 or is_majorised(block)
        cdef double total = column[k] if held else block.emp_cov[k * (block.q + 1)]
        cdef double root = 0 if held else block.root[k], explained, cross

        self.pose_column(block, k, -variance)
        self.lasso.solve(max(slack, SMALLEST_SLACK) / unit)
        explained = self.lasso.times(fitted)
        variance = conditional_variance(total - explained, root)
        block.narrowest = min(block.narrowest, variance * unit * unit)
        if not variance > (SINGULAR_WITH_ROOT if block.root[k] > 0 else SINGULAR):
            return False

        # Over-relax only if a bound on the Schur complement shows that W stays positive definite.
        cross = 2 * (explained - self.lasso.times(column))
        if (overshoot * cross + overshoot * overshoot * (column[k] - explained + cross)
                > SCHUR_MARGIN * variance):
            overshoot = 0
        fitted[k] = explained + variance
        # An overshoot that left the feasible box would make the sweeps oscillate.
        block.change = max(block.change, unit * move_past(
            block.q, fitted, overshoot, self.lasso.target, self.penalty, self.unit, column
        ))
        column[k] = fitted[k]
        commit_row(&block.dual, k, block.q)
        block.draft[k].diagonal = 1 / variance
        self.lasso.get_solution(block.draft + k, -1 / variance)
        return True

    cdef bint invert_whole(self, Block* block) except -1 nogil:
        """Take all of W^-1 as the draft, which is right where no pair is penalised."""
        cdef Py_ssize_t q = block.q, k, j
        cdef SparseRow* row
        cdef double before

        if q == 1:
            self.scratch[0] = 1 / conditional_variance(block.emp_cov[0], block.root[0])
        elif self.has_room(block, 0):
            invert_factored(self.scratch, <int> q, <int> q, self.panel, self.stop)
        else:
            return False
        for k in range(q):
            row, before = block.draft + k, block.dual.data[k * (q + 1)]
            row.size, row.diagonal = 0, self.scratch[k * (q + 1)]
            if not row.diagonal * (SINGULAR_WITH_ROOT if block.root[k] > 0 else SINGULAR) < 1:
                return False
            for j in range(q):
                if j != k and self.scratch[k * q + j] != 0:
                    append_entry(row, j, self.scratch[k * q + j])
            block.change = max(
                block.change, fabs(target_variance(block, k, row.diagonal) / before - 1)
            )
        self.set_diagonal(block)
        return True
