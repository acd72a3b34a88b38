# The lasso on a Gram matrix, which serves the graphical lasso's columns and SCIO:
#
#     minimise  beta @ gram @ beta / 2 - target @ beta + penalty @ |beta|

from libc.math cimport copysign, fabs, pow
from libc.string cimport memset
from runtime cimport GATHER_COST, check_stop
from shortlist cimport Candidate, Shortlist, offer
from sparse_row cimport SparseRow, reserve
from support cimport (
    Support, append_member, barely, descend_on_support, factor_many_members, factor_members,
    factor_row,
)
from symmetric cimport Symmetric, current_row
from vector cimport add_rows, axpy, largest_excess, soft_threshold, subtract_product

cdef enum:
    SCAN_BLOCK = 64
    ALWAYS_FACTORED = 8  # a support this small is factored sooner than it is swept
    MANY_MEMBERS = 256
    LONGEST_PAUSE = 64

# Coordinate descent must cut a column's own violation this much. A mere absolute tolerance
# would leave the directions of small variance unsolved, and the sweeps over columns would crawl.
cdef double COORDINATE_REDUCTION = 0.02


cdef class GramLasso:
    """An active-set method: solve on the support, admit the worst violators, and repeat.

    The support is solved by coordinate descent while that is quick, and otherwise by a Cholesky
    factor, which copes with any conditioning. The caller sets `q`, `gram`, `target`, `penalty`
    (infinite to hold a coordinate at zero) and `unit`, by which a violation is multiplied.
    """

    cdef Arena arena
    cdef const int* stop
    cdef Py_ssize_t q
    cdef Symmetric* gram
    cdef const double* target
    cdef const double* penalty
    cdef const double* unit
    cdef Support support
    cdef double* beta  # zero off the support
    cdef double* fitted  # gram @ beta
    cdef double* coef  # this and the next three have an entry for each member
    cdef double* slope
    cdef double* member_penalty
    cdef double* reciprocal
    cdef double* work
    cdef double* gathered  # the members' Gram matrix, in rows padded to whole vectors
    cdef Py_ssize_t width
    cdef Candidate* candidates
    cdef int pause, next_pause  # solves to go before coordinate descent is tried again
    cdef double n_operations

    cdef int allocate(
        self, Py_ssize_t largest, Py_ssize_t most_members, double* scratch, const int* stop
    ) except -1:
        """`scratch` holds (most_members + 3)² numbers, and is free between solves."""
        self.arena, self.gathered, self.stop = Arena(), scratch, stop
        self.beta = <double*> self.arena.cleared(largest * sizeof(double))
        self.fitted = self.arena.doubles(largest)
        self.candidates = <Candidate*> self.arena.take(most_members * sizeof(Candidate))
        self.support.members = self.arena.ints(most_members)
        self.support.factor = self.arena.doubles(most_members * (most_members + 1) // 2)
        most_members += 3
        self.coef, self.slope = self.arena.doubles(most_members), self.arena.doubles(most_members)
        self.member_penalty = self.arena.doubles(most_members)
        self.reciprocal = self.arena.doubles(most_members)
        self.work = self.arena.doubles(2 * most_members)
        return 0

    cdef void products(self, int member, Py_ssize_t count, double* out) noexcept nogil:
        """out = gram[member, members[:count]]"""
        cdef const double* row = current_row(self.gram, member)
        cdef const int* members = self.support.members
        cdef Py_ssize_t i
        for i in range(count):
            out[i] = row[members[i]]

    cdef void gather(self) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.support.size):
            self.products(self.support.members[i], self.support.size,
                          self.gathered + i * self.width)

    cdef void refit(self) noexcept nogil:
        """fitted = gram @ beta"""
        memset(self.fitted, 0, self.q * sizeof(double))
        add_rows(self.q, self.support.size, self.coef, self.support.members, self.gram.data,
                 self.q, self.fitted)

    cdef inline void set_start(self, const SparseRow* row, double factor) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.support.size):
            self.beta[self.support.members[i]] = 0
        self.support.size = row.size
        for i in range(row.size):
            self.support.members[i] = row.index[i]
            self.beta[row.index[i]] = factor * row.value[i]

    cdef inline int get_solution(self, SparseRow* row, double factor) except -1 nogil:
        cdef Py_ssize_t i
        reserve(row, self.support.size)
        row.size = <int> self.support.size
        for i in range(row.size):
            row.index[i], row.value[i] = self.support.members[i], factor * self.coef[i]
        return 0

    cdef inline double times(self, const double* vector) noexcept nogil:
        """beta @ vector"""
        cdef Py_ssize_t i
        cdef double total = 0
        for i in range(self.support.size):
            total += self.coef[i] * vector[self.support.members[i]]
        return total

    cdef inline bint solve(self, double slack) except -1 nogil:
        """Go on until no violation is above `slack`; return whether that was reached."""
        cdef bint factored = False, sweeping = self.pause == 0
        cdef Py_ssize_t _round, i

        self.pause -= not sweeping
        for _round in range(50 + self.q):
            check_stop(self.stop)
            if not factored:
                self.pose_support()
                factored = not sweeping or self.support.size <= ALWAYS_FACTORED
                if not factored and not self.sweep_support(slack):
                    self.pose_support()
                    factored, sweeping = True, False
                if factored:
                    self.factor_support()
            if factored:
                descend_on_support(&self.support, self.beta, self.penalty, self.slope, 1, self.work)
            for i in range(self.support.size):
                self.coef[i] = self.beta[self.support.members[i]]
            self.refit()
            self.n_operations += (self.support.size + 8.0) * (
                self.q + GATHER_COST * self.support.size
            )
            factored = factored and not sweeping
            if not self.admit_violators(slack, factored):
                return True
        return False

    cdef inline void pose_support(self) noexcept nogil:
        """Gather the members' own problem, with the downhill gradient in `slope`."""
        cdef Py_ssize_t size = self.support.size, i
        self.width = (size + 3) // 4 * 4
        for i in range(size):
            self.coef[i] = self.beta[self.support.members[i]]
            self.slope[i] = self.target[self.support.members[i]]
            self.member_penalty[i] = self.penalty[self.support.members[i]]
            memset(self.gathered + (i + 1) * self.width - 4, 0, 4 * sizeof(double))
        for i in range(size, self.width):
            self.slope[i] = 0
        self.gather()
        subtract_product(self.width, size, self.coef, self.gathered, self.width, self.slope)

    cdef inline int factor_support(self) except -1 nogil:
        cdef Py_ssize_t i
        self.n_operations += self.support.size * (self.support.size + 24.0) * self.support.size / 6
        if self.support.size < MANY_MEMBERS:
            factor_members(&self.support, self.gathered, self.width, self.stop)
        elif not factor_many_members(&self.support, self.gathered, self.width, self.stop):
            self.pose_support()
            factor_members(&self.support, self.gathered, self.width, self.stop)
        for i in range(self.support.size):
            self.slope[i] -= copysign(self.member_penalty[i], self.coef[i])
        return 0

    cdef inline bint sweep_support(self, double slack) noexcept nogil:
        """Coordinate descent, given up as soon as a factor promises to be cheaper."""
        cdef Py_ssize_t size = self.support.size, budget = 4 + size // 4, kept = 0, sweep, i
        cdef double met = 0, before = 0

        for i in range(size):
            self.reciprocal[i] = 1 / self.gathered[i * (self.width + 1)]
        for sweep in range(budget):
            met = self.sweep_once()
            self.n_operations += size * (size + 16.0)
            if sweep == 0:
                slack = min(slack, max(COORDINATE_REDUCTION * met, 1e-3 * slack))
            if met <= slack or sweep > 1 and met * pow(met / before, <double> budget) > slack:
                break
            before = met
        for i in range(size):
            self.beta[self.support.members[i]] = self.coef[i]
            self.support.members[kept] = self.support.members[i]
            kept += self.coef[i] != 0
        self.support.size = kept
        self.pause = 0 if met <= slack else self.next_pause
        self.next_pause = 0 if met <= slack else min(2 * self.next_pause + 1, LONGEST_PAUSE)
        return met <= slack

    cdef inline double sweep_once(self) noexcept nogil:
        """Update each member; return the largest violation met."""
        cdef double* coef = self.coef
        cdef double* gradient = self.slope
        cdef const double* penalty = self.member_penalty
        cdef double* row
        cdef double updated, change, worst = 0
        cdef Py_ssize_t j

        for j in range(self.support.size):
            row = self.gathered + j * self.width
            # Nearly every coefficient keeps its sign; guessing so takes the threshold off the
            # chain of dependent operations that limits this loop.
            change = self.reciprocal[j] * (gradient[j] - copysign(penalty[j], coef[j]))
            updated = coef[j] + change
            if updated * coef[j] <= 0:
                updated = self.reciprocal[j] * soft_threshold(
                    gradient[j] + row[j] * coef[j], penalty[j]
                )
                change = updated - coef[j]
            if change != 0:
                coef[j] = updated
                axpy(self.width, -change, row, gradient)
                worst = max(worst, fabs(change) * row[j] * self.unit[self.support.members[j]])
        return worst

    cdef inline bint admit_violators(self, double slack, bint factored) noexcept nogil:
        """Add the worst coordinates that should not be zero; return whether there are any."""
        cdef Py_ssize_t size = self.support.size, block, start, end, i, j
        # One that has to leave a factor again is dear, so there few come in at a time.
        cdef Py_ssize_t most = max(4, size // 4) if factored else max(32, size)
        cdef Shortlist violators = Shortlist(self.candidates, 0, most)
        cdef double excess

        for block in range((self.q + SCAN_BLOCK - 1) // SCAN_BLOCK):
            start, end = block * SCAN_BLOCK, min((block + 1) * SCAN_BLOCK, self.q)
            if largest_excess(end - start, self.target + start, self.fitted + start,
                              self.penalty + start, self.unit + start) > slack:
                for j in range(start, end):
                    excess = fabs(self.target[j] - self.fitted[j]) - self.penalty[j]
                    excess *= self.unit[j]
                    if excess > slack and self.beta[j] == 0:
                        offer(&violators, excess, <int> j)
        if violators.size == 0:
            return False

        for i in range(size, size + violators.size):
            j = violators.heap[i - size].index
            self.beta[j] = barely(self.target[j] - self.fitted[j])
            self.support.members[i] = <int> j
            if factored:
                self.products(<int> j, i + 1, factor_row(&self.support, i))
                append_member(&self.support, <int> j)
        self.support.size = size + violators.size
        for i in range(self.support.size):
            j = self.support.members[i]
            self.slope[i] = self.target[j] - self.fitted[j]
            self.slope[i] -= copysign(self.penalty[j], self.beta[j])
        return True
