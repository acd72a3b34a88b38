# The L-BFGS direction (Nocedal 1980) on the free entries of a PairMatrix Θ.
#
# Were every entry free, Θ ⊗ Θ would be the exact inverse of the Hessian. It is sparse, so it is the
# first guess, and the last few steps correct it for the entries that are held at zero.

cimport cython
from vector cimport axpy, dot

cdef enum:
    HISTORY = 8


@cython.final
cdef class Direction:
    cdef Arena arena
    cdef PairMatrix theta
    cdef const int* stop
    cdef Py_ssize_t size, n_recorded
    cdef double* steps  # this and the next are rings of HISTORY vectors
    cdef double* gradient_changes
    cdef double* pull
    cdef double* probe
    cdef double n_operations

    cdef int allocate(self, PairMatrix theta, const int* stop) except -1:
        self.arena, self.theta, self.stop, self.size = Arena(), theta, stop, theta.q + theta.n_pairs
        self.steps = self.arena.doubles(HISTORY * self.size)
        self.gradient_changes = self.arena.doubles(HISTORY * self.size)
        self.pull, self.probe = self.arena.doubles(self.size), self.arena.doubles(self.size)
        return 0

    cdef inline double inner(self, const double* x, const double* y) noexcept nogil:
        """tr(X Y), in which each pair counts twice."""
        cdef Py_ssize_t q = self.theta.q
        return dot(q, x, y) + 2 * dot(self.size - q, x + q, y + q)

    cdef void record(
        self, const double* old, const double* new, const double* old_gradient,
        const double* new_gradient,
    ) noexcept nogil:
        cdef Py_ssize_t start = self.n_recorded % HISTORY * self.size, i
        for i in range(self.size):
            self.steps[start + i] = new[i] - old[i]
            self.gradient_changes[start + i] = new_gradient[i] - old_gradient[i]
        self.n_recorded += 1

    cdef inline void restrict(self, const double* signs, double* x) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.size):
            x[i] = x[i] if signs[i] != 0 else 0

    cdef int find(self, const double* downhill, const double* signs, double* out) except -1 nogil:
        """An entry is free if it has a sign. `downhill` is zero on the others, and so is `out`."""
        cdef Py_ssize_t count = min(self.n_recorded, <Py_ssize_t> HISTORY), age, i
        cdef double shares[HISTORY]
        cdef double curvatures[HISTORY]
        cdef double scale = 0
        cdef double* step
        cdef const double* change

        for i in range(self.size):
            self.pull[i] = downhill[i]
        for age in range(count):
            i = (self.n_recorded - 1 - age) % HISTORY * self.size
            step, change = self.steps + i, self.gradient_changes + i
            self.restrict(signs, step)
            curvatures[age] = self.inner(step, change)
            if curvatures[age] > 0:
                shares[age] = self.inner(step, self.pull) / curvatures[age]
                axpy(self.size, -shares[age], change, self.pull)
                if scale == 0:
                    scale = curvatures[age] / self.guessed_curvature(change, signs, out)
        self.restrict(signs, self.pull)
        self.theta.sandwich(self.pull, out, self.stop)
        self.restrict(signs, out)
        for i in range(self.size if scale > 0 else 0):
            out[i] *= scale
        for age in range(count - 1, -1, -1):
            i = (self.n_recorded - 1 - age) % HISTORY * self.size
            if curvatures[age] > 0:
                axpy(self.size,
                     shares[age] - self.inner(self.gradient_changes + i, out) / curvatures[age],
                     self.steps + i, out)
        self.n_operations += 2 * self.theta.sandwich_cost + 10.0 * HISTORY * self.size
        return 0

    cdef double guessed_curvature(
        self, const double* change, const double* signs, double* work
    ) except? -1 nogil:
        """What the first guess makes of the step behind this change in the gradient."""
        cdef Py_ssize_t i
        for i in range(self.size):
            self.probe[i] = change[i] if signs[i] != 0 else 0
        self.theta.sandwich(self.probe, work, self.stop)
        return self.inner(self.probe, work)
