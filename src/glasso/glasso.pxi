# The Θ-step: sweeps of the dual, whose drafts are accepted only if they lower the objective.

cimport cython
from block cimport (
    MOST_STALLS, Block, get_penalties, is_majorised, objective_at, objective_rounding,
    target_variance,
)
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt
from sparse_row cimport SparseRow, copy_rows, symmetrise
from vector cimport kkt_excess, largest_excess

# The longer a problem takes, the more over-relaxation helps it.
cdef double MOST_OVERSHOOT = 0.85, SWEEPS_TO_HALF_OVERSHOOT = 6, QUICK_RATE = 0.25
cdef double SETTLED = 1e-15
# A descent is given up when this many more sweeps like the last would not reach the ceiling.
cdef double PATIENCE = 3

cdef enum Outcome:
    ACCEPTED
    REJECTED
    DEGENERATE


cdef inline double overshoot_after(int n_sweeps) noexcept nogil:
    return min(MOST_OVERSHOOT, n_sweeps / (n_sweeps + SWEEPS_TO_HALF_OVERSHOOT))


@cython.final
cdef class Glasso:
    """The work space for any number of blocks, one at a time."""

    cdef Arena arena
    cdef Dual dual
    cdef Inverse inverse
    cdef double* row
    cdef double* unit
    cdef int n_sweeps

    cdef int allocate(self, Py_ssize_t largest, const int* stop) except -1:
        self.arena, self.dual, self.inverse = Arena(), Dual(), Inverse()
        self.inverse.allocate(largest, stop)
        self.dual.allocate(largest, self.inverse.matrix.data, self.inverse.panel, stop)
        self.row, self.unit = self.arena.doubles(largest), self.arena.doubles(largest)
        return 0

    cdef bint sweep(self, Block* block, double overshoot) except -1 nogil:
        """Improve the draft, from a new start if need be; return whether there is a minimum."""
        if not block.has_dual:
            self.dual.start(block, True)
        self.n_sweeps += 1
        if self.dual.sweep(block, overshoot):
            return True
        block.n_stalls += 1
        block.has_dual = self.dual.restart(block) and self.dual.sweep(block, 0)
        if block.has_dual or is_majorised(block):
            return block.has_dual
        block.n_stalls = MOST_STALLS
        return self.sweep(block, 0)

    cdef double try_draft(self, Block* block, double* ceiling) except? -1 nogil:
        """Return the draft's objective. If that is below the ceiling, it becomes the best Θ."""
        cdef double objective
        symmetrise(block.draft, block.q, self.inverse.matrix.data)
        if not self.inverse.factor(block.draft, block.q):
            return INFINITY
        objective = objective_at(block, block.draft, self.inverse.log_det)
        if objective <= ceiling[0] + objective_rounding(block):
            copy_rows(block.theta, block.draft, block.q)
            block.log_det, block.violation = self.inverse.log_det, INFINITY
            ceiling[0] = objective
        return objective

    cdef double measure(self, Block* block, const SparseRow* theta) except? -1 nogil:
        """The violation over every entry, for the Θ that was factored last."""
        cdef Py_ssize_t q = block.q, k, i, j
        cdef const double* emp_cov
        cdef double worst = 0, largest = 0, row_worst

        self.inverse.invert()
        for k in range(q):
            emp_cov = block.emp_cov + k * q
            self.inverse.get_row(k, k + 1, self.row)
            self.unit[k] = 1 / sqrt(self.row[k])
            get_penalties(block, k, k, self.dual.penalty)
            row_worst = max(
                largest_excess(k, self.row, emp_cov, self.dual.penalty, self.unit),
                fabs(self.row[k] - target_variance(block, k, theta[k].diagonal)) * self.unit[k],
            )
            for i in range(theta[k].size):
                j = theta[k].index[i]
                if j < k:
                    row_worst = max(row_worst, self.unit[j] * kkt_excess(
                        self.row[j] - emp_cov[j], theta[k].value[i], self.dual.penalty[j]
                    ))
            worst = max(worst, row_worst * self.unit[k])
            largest += theta[k].diagonal * self.row[k]
        # The inverse is no more accurate than the conditioning allows.
        worst += 2 * DBL_EPSILON * largest
        return worst if worst < INFINITY else INFINITY

    cdef int certify(self, Block* block) except -1 nogil:
        """Set the violation of the best Θ, and leave its inverse in `inverse`."""
        self.inverse.factor(block.theta, block.q)
        block.violation = self.measure(block, block.theta)
        return 0

    cdef Outcome descend(
        self, Block* block, double ceiling, int max_sweeps
    ) except? DEGENERATE nogil:
        """Sweep until some Θ has an objective of at most `ceiling`, or none is in sight."""
        cdef double kept = objective_at(block, block.theta, block.log_det), last = INFINITY, now
        cdef bint good_enough = kept <= ceiling + objective_rounding(block)
        cdef int sweep

        ceiling = min(ceiling, kept)
        for sweep in range(max_sweeps):
            if not self.sweep(block, overshoot_after(sweep)):
                return DEGENERATE
            now = self.try_draft(block, &ceiling)
            if now == ceiling:
                block.n_stalls *= is_majorised(block)
                return ACCEPTED
            if now < INFINITY and now - ceiling > PATIENCE * fabs(last - now):
                break
            if block.change < SETTLED:
                break
            last = now
        block.n_stalls += good_enough
        return ACCEPTED if good_enough else REJECTED

    cdef Outcome solve(self, Block* block, double tol, int max_sweeps) except? DEGENERATE nogil:
        """Sweep until the violation is at most `tol`. It is measured in any case."""
        cdef double ceiling = objective_at(block, block.theta, block.log_det)
        cdef double settled = tol, rate = 1, before, overshoot = 0, now
        cdef int sweep, slow = 0, due = 32
        cdef bint last, verified = False

        for sweep in range(max_sweeps):
            before = block.change if block.has_dual else 1
            if not self.sweep(block, overshoot):
                return DEGENERATE
            rate = min(block.change / before, 1.0) if sweep > 0 else 1
            slow += sweep > 0 and rate > QUICK_RATE
            overshoot = overshoot_after(slow)
            last = sweep == max_sweeps - 1 or block.change < SETTLED
            # Only the exact inverse certifies, and it can cost several sweeps.
            if block.change * min(2 * rate, 1.0) > settled and sweep < due and not last:
                continue
            now = self.try_draft(block, &ceiling)
            settled, due = block.change / 4, sweep + 4 + sweep // 4
            if now == ceiling:
                block.violation = self.measure(block, block.theta)
                if block.violation <= tol or last:
                    return ACCEPTED
                settled = block.change * min(0.5, 0.5 * tol / block.violation)
            elif now == INFINITY and not verified:
                verified = True
                if not self.dual.has_room(block, 0):
                    block.has_dual = self.dual.restart(block)
                    settled, last = tol, False
            if last:
                break
        block.n_stalls = MOST_STALLS
        self.certify(block)
        return ACCEPTED
