# The Θ-step: sweeps of the dual, whose drafts are accepted only if they lower the objective.

cimport cython
from block cimport (
    UNSET, Block, get_penalties, objective_at, objective_rounding, start_diagonal,
    target_variance, update_objective,
)
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt
from sparse_row cimport SparseRow, copy_rows
from vector cimport kkt_excess, largest_excess

# The longer a problem takes, the more over-relaxation helps it. Near 0.9 the sweeps can cycle.
cdef double MOST_OVERSHOOT = 0.75, SWEEPS_TO_HALF_OVERSHOOT = 6, QUICK_RATE = 0.25
cdef double MOVING_OVERSHOOT = 0.4  # while S moves more than W; more takes more alternations
cdef double MOMENTUM_OVERSHOOT = 0.4  # more makes W oscillate, which momentum would amplify
cdef double SETTLED = 1e-15
# After this many sweeps, the violation is about twice the last change; it costs an inverse to ask.
cdef double SWEEPS_TO_DOUBLE = 8
# A descent is given up when this many more sweeps like the last would not reach the ceiling.
cdef double PATIENCE = 3

cdef enum:
    SLOW_SWEEPS = 12  # before momentum, which gains nothing on a problem that ends sooner
    UNTRIED_SWEEPS = 3  # a draft costs about a sweep to try, so these may go by while W moves fast

cdef enum Outcome:
    ACCEPTED
    REJECTED
    DEGENERATE


class Degenerate(Exception):
    """The noise precision has run away, in the group that starts at this row of the batch."""


cdef inline double overshoot_after(int n_sweeps) noexcept nogil:
    return min(MOST_OVERSHOOT, n_sweeps / (n_sweeps + SWEEPS_TO_HALF_OVERSHOOT))


cdef inline double settled_change(const Block* block, double tol) noexcept nogil:
    """The change in a sweep that promises a violation of `tol`."""
    return tol * SWEEPS_TO_DOUBLE / (SWEEPS_TO_DOUBLE + block.n_sweeps)


@cython.final
cdef class Glasso:
    """The work space for any number of blocks, one at a time."""

    cdef Arena arena
    cdef Dual dual
    cdef Symmetriser symmetriser
    cdef Inverse inverse
    cdef Momentum momentum
    cdef double* row  # this and the next two are for `measure`
    cdef double* unit
    cdef double* penalty

    cdef int allocate(self, Py_ssize_t largest, const int* stop) except -1:
        self.arena, self.dual, self.inverse = Arena(), Dual(), Inverse()
        self.inverse.allocate(largest, stop)
        self.dual.allocate(largest, stop)
        self.momentum = Momentum()
        self.momentum.allocate(stop)
        self.symmetriser, self.penalty = Symmetriser(largest), self.arena.doubles(largest)
        self.row, self.unit = self.arena.doubles(largest), self.arena.doubles(largest)
        return 0

    cdef inline double n_operations(self) noexcept nogil:
        return (self.dual.lasso.n_operations + self.inverse.n_operations()
                + self.momentum.n_operations)

    cdef bint sweep(self, Block* block, double overshoot) except -1 nogil:
        """Improve the draft, from a new start if need be; return whether there is a minimum."""
        if block.dual_state == UNSET:
            self.dual.start(block, True)
        block.n_sweeps += 1
        if self.dual.sweep(block, overshoot):
            return True
        # A new start is cheap. Only if that fails too is it worth an exact sweep.
        self.dual.start(block, False)
        if self.dual.sweep(block, 0) or self.dual.restart(block) and self.dual.sweep(block, 0):
            return True
        block.dual_state = UNSET
        return False

    cdef double try_draft(self, Block* block, double* ceiling) except? -1 nogil:
        """Return the draft's objective. If that is below the ceiling, it becomes the best Θ."""
        self.symmetriser.apply(block.draft, block.q)
        if not self.inverse.factorise(block.draft, block.q):
            return INFINITY
        cdef double objective = objective_at(block, block.draft, self.inverse.factor.log_det)
        if objective <= ceiling[0] + objective_rounding(block):
            copy_rows(block.theta, block.draft, block.q)
            block.log_det, block.violation = self.inverse.factor.log_det, INFINITY
            block.objective = ceiling[0] = objective
        return objective

    cdef int measure(self, Block* block) except -1 nogil:
        """Set the violation, over every entry. The best Θ must be the matrix factorised last."""
        cdef const SparseRow* theta = block.theta
        cdef Py_ssize_t q = block.q, k, i, j
        cdef const double* emp_cov
        cdef double worst = 0, largest = 0, row_worst

        self.inverse.invert()
        for k in range(q):
            emp_cov = block.emp_cov + k * q
            self.inverse.get_row(k, k + 1, self.row)
            self.unit[k] = 1 / sqrt(self.row[k])
            get_penalties(block, k, k, self.penalty)
            row_worst = max(
                largest_excess(k, self.row, emp_cov, self.penalty, self.unit),
                fabs(self.row[k] - target_variance(block, k, theta[k].diagonal)) * self.unit[k],
            )
            for i in range(theta[k].size):
                j = theta[k].index[i]
                if j < k:
                    row_worst = max(row_worst, self.unit[j] * kkt_excess(
                        self.row[j] - emp_cov[j], theta[k].value[i], self.penalty[j]
                    ))
            worst = max(worst, row_worst * self.unit[k])
            largest += theta[k].diagonal * self.row[k]
        # The inverse is no more accurate than the conditioning allows.
        worst += 2 * DBL_EPSILON * largest
        block.violation = worst if worst < INFINITY else INFINITY
        return 0

    cdef int certify(self, Block* block) except -1 nogil:
        """Set the violation of the best Θ, and leave its inverse in `inverse`."""
        self.inverse.factorise(block.theta, block.q)
        return self.measure(block)

    cdef int start_from(self, Block* block, const SparseRow* theta) except -1 nogil:
        """Make `theta` the best Θ if it is positive definite, and set the violation.

        The sweeps then start from its inverse. S must have a unit diagonal.
        """
        copy_rows(block.theta, theta, block.q)
        if not self.inverse.factorise(block.theta, block.q):
            start_diagonal(block, NULL)
            return self.certify(block)
        block.log_det = self.inverse.factor.log_det
        self.measure(block)
        return self.dual.start_near(block, self.inverse)

    cdef Outcome descend(
        self, Block* block, double ceiling, double disturbance, int max_sweeps
    ) except? DEGENERATE nogil:
        """Sweep until some Θ has an objective of at most `ceiling`, or none is in sight.

        S is expected to change again by about `disturbance`.
        """
        update_objective(block)
        cdef bint good_enough = block.objective <= ceiling + objective_rounding(block)
        cdef double last = INFINITY, overshoot, now
        cdef int sweep

        ceiling = min(ceiling, block.objective)
        for sweep in range(max_sweeps):
            overshoot = overshoot_after(block.n_sweeps)
            if block.change < disturbance:
                overshoot = min(overshoot, MOVING_OVERSHOOT)
            if not self.sweep(block, max(overshoot, overshoot_after(sweep))):
                return DEGENERATE
            if sweep < UNTRIED_SWEEPS and block.change > disturbance:
                continue
            now = self.try_draft(block, &ceiling)
            if now == ceiling:
                return ACCEPTED
            if now < INFINITY and now - ceiling > PATIENCE * fabs(last - now):
                break
            if block.change < SETTLED:
                break
            last = now
        return ACCEPTED if good_enough else REJECTED

    cdef Outcome solve(self, Block* block, double tol, int max_sweeps) except? DEGENERATE nogil:
        """Sweep until the violation is at most `tol`. On exit it is set, as after `certify`."""
        update_objective(block)
        cdef double ceiling = block.objective, settled = settled_change(block, tol)
        cdef double rate = 1, overshoot = 0, lowest = INFINITY, cost = 0, before, now
        cdef int sweep, slow = min(block.n_sweeps, 3), due = 32
        cdef bint is_early, last, verified = False

        self.momentum.reset()
        for sweep in range(max_sweeps):
            before = 1 if block.dual_state == UNSET else block.change
            if slow >= SLOW_SWEEPS and self.momentum.suits(block, cost):
                overshoot = MOMENTUM_OVERSHOOT
                if sweep % 2 == 0:  # after each sweep, most pushes would fail
                    self.momentum.push(block)
            cost = self.dual.lasso.n_operations
            if not self.sweep(block, overshoot):
                return DEGENERATE
            cost = self.dual.lasso.n_operations - cost
            rate = min(block.change / before, 1.0) if sweep > 0 else 1
            slow += sweep > 0 and rate > QUICK_RATE
            overshoot, last = overshoot_after(slow), sweep == max_sweeps - 1
            # Only the exact inverse certifies, and it can cost several sweeps.
            is_early = block.change * min(2 * rate, 1.0) > max(settled, SETTLED)
            if is_early and sweep < due and not last:
                continue
            now = self.try_draft(block, &ceiling)
            settled, due = block.change / 4, sweep + 4 + sweep // 2
            if now == ceiling:
                self.measure(block)
                # A better Θ moves the tangents, so even a settled W may yet gain.
                last |= block.change < SETTLED and not block.violation < lowest
                if block.violation <= tol or last:
                    return ACCEPTED
                settled = block.change * min(0.5, 0.5 * tol / block.violation)
                lowest = block.violation
            elif now == INFINITY and not verified:
                verified = True
                if not self.dual.has_room(block, 0):
                    self.dual.restart(block)
                    settled = tol
            elif block.change < SETTLED:
                break
        self.certify(block)
        return ACCEPTED
