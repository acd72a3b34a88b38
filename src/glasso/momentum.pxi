# Nesterov's momentum on the sweeps of W, for ill-conditioned problems that take hundreds.

cimport cython
from block cimport CARRIED, Block, get_penalties
from dense cimport cholesky
from libc.math cimport INFINITY, fabs, log
from libc.string cimport memcpy


@cython.final
cdef class Momentum:
    """Call `reset` for a new problem, then `push` between sweeps for as long as it `suits`."""

    cdef const int* stop
    cdef Buffer buffer
    cdef int streak  # pushes since the last that failed; -1 before the first
    cdef double n_operations

    cdef int allocate(self, const int* stop) except -1:
        self.stop, self.buffer = stop, Buffer()
        return 0

    cdef inline void reset(self) noexcept nogil:
        self.streak = -1

    cdef inline bint suits(self, const Block* block, double sweep_cost) noexcept nogil:
        """Whether W can be pushed, for less than the operations of a sweep."""
        return (block.dual_state == CARRIED and not block.dual.is_single
                and dense_factor_cost(block.q) < sweep_cost)

    cdef int push(self, Block* block) except -1 nogil:
        """Carry W further along its move since the last push, if that raises log det W."""
        cdef Py_ssize_t cells = block.q * block.q
        cdef double* previous = self.buffer.doubles(3 * cells)
        cdef double* further = previous + cells
        cdef double* work = further + cells
        self.streak += 1
        if self.streak > 0:
            self.extrapolate(block, previous, self.streak / (self.streak + 2.0), further, work)
        memcpy(previous, block.dual.data, cells * sizeof(double))
        if self.streak == 0:
            return 0
        if self.log_det(further, block.q, work) > self.log_det(previous, block.q, work):
            memcpy(block.dual.data, further, cells * sizeof(double))
        else:
            self.streak = 0
        return 0

    cdef void extrapolate(
        self, const Block* block, const double* previous, double share, double* out, double* penalty
    ) noexcept nogil:
        """out = W + share * (W - previous), but no further outside its box than W is.

        The draft's entries stay as they are. They lie on the box's edge, so their moves are only
        the error of the lassos, and log det W is steep along them.
        """
        cdef Py_ssize_t q = block.q, k, i, j
        cdef const double* dual = block.dual.data
        cdef const double* emp_cov = block.emp_cov
        cdef double offset, radius
        for k in range(q):
            get_penalties(block, k, q, penalty)
            for j in range(q):
                i = k * q + j
                offset = dual[i] - emp_cov[i]
                radius = max(penalty[j], fabs(offset))
                offset += share * (dual[i] - previous[i])
                out[i] = emp_cov[i] + min(max(offset, -radius), radius)
        for k in range(q):
            out[k * (q + 1)] = dual[k * (q + 1)]
            for i in range(block.draft[k].size):
                j = block.draft[k].index[i]
                out[k * q + j] = out[j * q + k] = dual[k * q + j]

    cdef double log_det(self, const double* matrix, Py_ssize_t q, double* work) except? 1 nogil:
        """Half of it, or -inf if the matrix is not positive definite."""
        cdef double total = 0
        cdef Py_ssize_t k
        self.n_operations += dense_factor_cost(q)
        memcpy(work, matrix, q * q * sizeof(double))
        if not cholesky(work, <int> q, <int> q, self.stop):
            return -INFINITY
        for k in range(q):
            total += log(work[k * (q + 1)])
        return total
