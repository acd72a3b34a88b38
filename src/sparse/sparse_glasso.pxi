# The graphical lasso of a correlation matrix on a working set of pairs, with nothing dense.
#
# The gradient is S - W, and W is needed only on the pairs. A step keeps each entry's sign, and
# stops it at zero (Andrew and Gao 2007).

import numpy as np

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, copysign, fabs, sqrt
from vector cimport soft_threshold

cdef enum:
    MOST_HALVINGS = 30

cdef double SUFFICIENT_DECREASE = 1e-4

# Vectors are the diagonal, and then the pairs.
ctypedef struct Iterate:
    double* theta
    double* gradient  # of the smooth part
    double log_det
    double objective


@cython.final
cdef class SparseGlasso:
    """Pair i is of the variables left[i] and right[i]. It is listed once.

    The constructor only orders the variables, with up to `room` entries in the factor, so that
    `n_bytes` and `step_cost` can be asked before anything large is allocated. Then comes `run`.
    """

    cdef Arena arena
    cdef const int[::1] left, right, stop
    cdef Py_ssize_t q, size
    cdef PairMatrix matrix
    cdef Factor factor
    cdef SelectedInverse inverse  # between steps, that of `here`
    cdef Direction direction
    cdef const double[::1] emp_cov, penalty
    cdef Iterate here, trial
    cdef double* downhill  # the steepest descent, penalty included
    cdef double* signs  # that each entry has or may take; 0 holds it at zero
    cdef double* move
    cdef readonly double n_bytes, step_cost, violation

    def __cinit__(
        self, Py_ssize_t q, const int[::1] left, const int[::1] right, double room,
        const int[::1] stop,
    ):
        self.arena, self.left, self.right, self.stop = Arena(), left, right, stop
        self.q, self.size = q, q + left.shape[0]
        self.matrix, self.factor = PairMatrix(q, left, right), Factor()
        self.factor.allocate(q, &stop[0])
        cdef bint fits
        with nogil:
            fits = self.factor.ordering.analyse(self.matrix.rows, q, room)
        self.n_bytes = selected_bytes(self.factor.ordering) if fits else INFINITY
        self.step_cost = selected_cost(self.factor.ordering) + 2 * self.matrix.sandwich_cost

    def run(
        self, const double[::1] emp_cov, const double[::1] penalty, double[::1] theta, double tol,
        int max_steps, double budget,
    ):
        """Improve `theta`, which must be positive definite, in place. All three are vectors.

        Sets `violation`, over the working set. Returns log det Θ and the objective.
        """
        cdef Py_ssize_t size = self.size, i
        cdef int _step
        self.emp_cov, self.penalty = emp_cov, penalty
        self.inverse, self.direction = SelectedInverse(self.factor), Direction()
        self.direction.allocate(self.matrix, &self.stop[0])
        self.here = Iterate(self.arena.doubles(size), self.arena.doubles(size), 0, 0)
        self.trial = Iterate(self.arena.doubles(size), self.arena.doubles(size), 0, 0)
        self.downhill, self.signs = self.arena.doubles(size), self.arena.doubles(size)
        self.move = self.arena.doubles(size)
        with nogil:
            for i in range(size):
                self.here.theta[i] = theta[i]
            self.visit_here()
            for _step in range(max_steps):
                if self.violation <= tol or self.n_operations() > budget or not self.step():
                    break
            for i in range(size):
                theta[i] = self.here.theta[i]
        return self.here.log_det, self.here.objective

    cpdef double n_operations(self) noexcept nogil:
        return (self.factor.n_operations + self.factor.ordering.n_operations
                + self.direction.n_operations)

    cdef int visit_here(self) except -1 nogil:
        self.evaluate(&self.here)
        self.differentiate(&self.here)
        self.measure()
        return 0

    cdef int evaluate(self, Iterate* point) except -1 nogil:
        """Factorise it, and set its objective: infinite, unless it is positive definite."""
        cdef Py_ssize_t i
        cdef double total = 0
        self.matrix.assign(point.theta)
        point.objective = INFINITY
        if self.inverse.factorise(self.matrix.rows):
            for i in range(self.q, self.size):
                total += self.penalty[i] * fabs(point.theta[i])
            point.log_det = self.factor.log_det
            point.objective = (self.direction.inner(&self.emp_cov[0], point.theta) + 2 * total
                               - point.log_det)
        return 0

    cdef int differentiate(self, Iterate* point) except -1 nogil:
        """It must be the point that was evaluated last."""
        cdef Py_ssize_t q = self.q, i
        self.inverse.invert()
        for i in range(q):
            point.gradient[i] = self.emp_cov[i] - self.inverse.entry(i, i)
        for i in range(self.size - q):
            point.gradient[q + i] = (self.emp_cov[q + i]
                                     - self.inverse.entry(self.left[i], self.right[i]))
        return 0

    cdef void measure(self) noexcept nogil:
        """Set `downhill`, `signs` and `violation`, for `here`."""
        cdef const double* theta = self.here.theta
        cdef const double* gradient = self.here.gradient
        cdef Py_ssize_t q = self.q, i
        cdef double worst = 0, conditioning = 0, variances
        for i in range(self.size):
            if theta[i] != 0:
                self.downhill[i] = -gradient[i] - copysign(self.penalty[i], theta[i])
                self.signs[i] = copysign(1, theta[i])
            else:
                self.downhill[i] = soft_threshold(-gradient[i], self.penalty[i])
                self.signs[i] = 0 if self.downhill[i] == 0 else copysign(1, self.downhill[i])
            if i < q:
                variances = self.inverse.entry(i, i) * self.inverse.entry(i, i)
                conditioning += theta[i] * self.inverse.entry(i, i)
            else:
                variances = (self.inverse.entry(self.left[i - q], self.left[i - q])
                             * self.inverse.entry(self.right[i - q], self.right[i - q]))
            worst = max(worst, fabs(self.downhill[i]) / sqrt(variances))
        # The inverse is no more accurate than the conditioning allows.
        self.violation = worst + 2 * DBL_EPSILON * conditioning

    cdef bint step(self) except -1 nogil:
        """Return whether a better point was found. If not, `here` stays."""
        while True:
            self.direction.find(self.downhill, self.signs, self.move)
            if self.search_line():
                break
            self.visit_here()
            if self.direction.n_recorded == 0:
                return False
            self.direction.n_recorded = 0
        self.direction.record(self.here.theta, self.trial.theta, self.here.gradient,
                              self.trial.gradient)
        self.here, self.trial = self.trial, self.here
        self.measure()
        return True

    cdef bint search_line(self) except -1 nogil:
        """Leave a better point, with its gradient, in `trial`; return whether there is one."""
        cdef double rounding = 1e-14 * (self.size + fabs(self.here.objective)), length = 1
        cdef double promised, gain
        cdef int _halving
        for _halving in range(MOST_HALVINGS):
            promised, length = self.place_trial(length), length / 2
            if not promised > 0:
                continue
            self.evaluate(&self.trial)
            gain = self.here.objective - self.trial.objective
            if not gain > SUFFICIENT_DECREASE * promised - rounding:
                continue
            self.differentiate(&self.trial)
            # Where the objective is too coarse to tell, the gradients at the two ends still can.
            if gain > rounding or self.curvature() < 2 * promised:
                return True
        return False

    cdef double place_trial(self, double length) noexcept nogil:
        """Return the fall in the objective that its slope promises."""
        cdef Py_ssize_t i
        cdef double promised = 0, moved
        for i in range(self.size):
            moved = self.here.theta[i] + length * self.move[i]
            if self.penalty[i] > 0 and moved * self.signs[i] < 0:
                moved = 0
            self.trial.theta[i] = moved
            promised += (1 + (i >= self.q)) * self.downhill[i] * (moved - self.here.theta[i])
        return promised

    cdef double curvature(self) noexcept nogil:
        cdef Py_ssize_t i
        cdef double total = 0
        for i in range(self.size):
            total += ((1 + (i >= self.q)) * (self.trial.gradient[i] - self.here.gradient[i])
                      * (self.trial.theta[i] - self.here.theta[i]))
        return total

    def places(self):
        """Of each variable, in the order in which `inspect_inverse` goes through them."""
        return np.array(<int[:self.q]> self.factor.ordering.place)

    def variances(self):
        """The diagonal of W."""
        return np.asarray(<double[:self.q]> self.inverse.diagonal)[self.places()]

    def inspection_cost(self):
        """The operations of `inspect_inverse`, over all its shares."""
        cdef double core = self.factor.ordering.core
        return self.q * (self.factor.ordering.n_entries / 2.0 + 2.0 * self.q + 16 * core)
