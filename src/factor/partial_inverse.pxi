# The inverse of a matrix too large to hold it: on the pattern of the factor, or a panel at a time.

cimport cython
from dense cimport block_width, invert_factored
from libc.string cimport memset
from runtime cimport check_stop
from sparse_row cimport SparseRow
from vector cimport add_rows, axpy, drop_dust, without_dust

cdef enum:
    PANEL_WIDTH = 32


cdef inline double selected_bytes(Ordering ordering) noexcept:
    return 8.0 * ordering.core * ordering.core + 32.0 * ordering.n_entries


cdef inline double selected_cost(Ordering ordering) noexcept:
    """The operations of a factorisation and its selected inverse."""
    return 3 * (dense_factor_cost(ordering.core) + ordering.sparse_cost)


@cython.final
cdef class SelectedInverse:
    """The whole inverse on the core, and elsewhere by Takahashi's recurrences.

    Call `factorise`, then `invert`, then read entries.
    """

    cdef Arena arena
    cdef Factor factor
    cdef double* core  # its factor, which `invert` turns into its block of the inverse
    cdef double* entries  # one for each of the ordering's `index`
    cdef double* diagonal  # by place
    cdef double* panel
    cdef double* share_at  # by place; all zeros between rows
    cdef double* sums  # by place, for the row being found

    def __cinit__(self, Factor factor):
        """The factor's ordering must be complete, and stay as it is."""
        cdef Py_ssize_t q = factor.ordering.q, core = factor.ordering.core
        self.arena, self.factor = Arena(), factor
        self.core, self.diagonal = self.arena.doubles(core * core), self.arena.doubles(q)
        self.entries = self.arena.doubles(factor.ordering.n_entries)
        self.panel = self.arena.doubles(core * block_width(core))
        self.share_at = self.arena.zeros(q)
        self.sums = self.arena.zeros(q)

    cdef inline bint factorise(self, const SparseRow* rows) except -1 nogil:
        return self.factor.factorise(rows, self.core, self.factor.ordering.core)

    cdef int invert(self) except -1 nogil:
        cdef Py_ssize_t core = self.factor.ordering.core, i
        invert_factored(self.core, <int> core, <int> core, self.panel, self.factor.ordering.stop)
        self.factor.n_operations += 2 * (dense_factor_cost(core) + self.factor.ordering.sparse_cost)
        for i in range(core):
            self.diagonal[i] = self.core[i * (core + 1)]
        for i in range(core, self.factor.ordering.q):
            check_stop(self.factor.ordering.stop)
            self.find_row(i)
        return 0

    cdef void find_row(self, Py_ssize_t i) noexcept nogil:
        """W[i, index] = shares @ W[index, index]. The pattern holds all of that block."""
        cdef const Py_ssize_t* starts = self.factor.ordering.starts
        cdef const int* index = self.factor.ordering.index
        cdef const double* shares = self.factor.shares
        cdef const double* known
        cdef Py_ssize_t core = self.factor.ordering.core, at, other
        cdef double* sums = self.sums
        cdef double total, share
        cdef int k

        for at in range(starts[i], starts[i + 1]):
            k, share = index[at], shares[at]
            total = share * self.diagonal[k]
            if k < core:
                known = self.core + k * core
                for other in range(starts[i], at):
                    total += shares[other] * known[index[other]]
                    sums[index[other]] += share * known[index[other]]
            else:
                # Row k has more places than row i. What they gather in `sums` is never read.
                for other in range(starts[k], starts[k + 1]):
                    total += self.share_at[index[other]] * self.entries[other]
                    sums[index[other]] += share * self.entries[other]
            self.share_at[k], sums[k] = share, total
        total = 1 / self.factor.pivots[i]
        for at in range(starts[i], starts[i + 1]):
            self.entries[at], self.share_at[index[at]] = without_dust(sums[index[at]]), 0
            total += shares[at] * self.entries[at]
        self.diagonal[i] = total

    cdef double entry(self, Py_ssize_t k, Py_ssize_t j) noexcept nogil:
        """Of two variables that are the same, or linked in the pattern."""
        cdef const int* place = self.factor.ordering.place
        cdef Py_ssize_t row = max(place[k], place[j]), column = min(place[k], place[j])
        cdef Py_ssize_t low, high, middle
        if row == column:
            return self.diagonal[row]
        if row < self.factor.ordering.core:
            return self.core[row * self.factor.ordering.core + column]
        low, high = self.factor.ordering.starts[row], self.factor.ordering.starts[row + 1] - 1
        while low < high:
            middle = (low + high) // 2
            if self.factor.ordering.index[middle] < column:
                low = middle + 1
            else:
                high = middle
        return self.entries[low]


@cython.final
cdef class InversePanel:
    """PANEL_WIDTH columns of an inverse that has been selected. Each thread needs its own."""

    cdef Arena arena
    cdef SelectedInverse inverse
    cdef double* rows  # one for each place
    cdef unsigned char* is_reached  # by the forward solve; any other row stands for zeros
    cdef int* reached_in_core
    cdef double* core_factors
    cdef double* core_column

    def __cinit__(self, SelectedInverse inverse):
        cdef Py_ssize_t q = inverse.factor.ordering.q, core = inverse.factor.ordering.core
        self.arena, self.inverse = Arena(), inverse
        self.rows = self.arena.doubles(q * PANEL_WIDTH)
        self.is_reached = <unsigned char*> self.arena.take(q)
        self.reached_in_core = self.arena.ints(core)
        self.core_factors, self.core_column = self.arena.doubles(core), self.arena.doubles(core)

    cdef inline double* reach(self, Py_ssize_t i) noexcept nogil:
        if not self.is_reached[i]:
            self.is_reached[i] = True
            memset(self.rows + i * PANEL_WIDTH, 0, PANEL_WIDTH * sizeof(double))
        return self.rows + i * PANEL_WIDTH

    cdef int solve(self, const int* places, Py_ssize_t count, Py_ssize_t end) except -1 nogil:
        """Set rows[:end] to the columns at these places, which must be below `end`."""
        cdef const Py_ssize_t* starts = self.inverse.factor.ordering.starts
        cdef const int* index = self.inverse.factor.ordering.index
        cdef const double* shares = self.inverse.factor.shares
        cdef Py_ssize_t core = self.inverse.factor.ordering.core, i, j, at
        cdef double* row

        check_stop(self.inverse.factor.ordering.stop)
        memset(self.is_reached, 0, max(end, core))
        for j in range(count):
            self.reach(places[j])[j] = 1
        for i in range(end - 1, core - 1, -1):
            if self.is_reached[i]:
                row = self.reach(i)
                drop_dust(PANEL_WIDTH, row)
                for at in range(starts[i], starts[i + 1]):
                    axpy(PANEL_WIDTH, shares[at], row, self.reach(index[at]))
                for j in range(PANEL_WIDTH):
                    row[j] /= self.inverse.factor.pivots[i]
        for i in range(core):
            self.reach(i)
        for j in range(count):
            self.solve_core(j)
        for i in range(core, end):
            row = self.reach(i)
            add_rows(PANEL_WIDTH, starts[i + 1] - starts[i], shares + starts[i], index + starts[i],
                     self.rows, PANEL_WIDTH, row)
            drop_dust(PANEL_WIDTH, row)
        return 0

    cdef void solve_core(self, Py_ssize_t j) noexcept nogil:
        """A column reaches few rows of the core, so this is far quicker than a matrix product."""
        cdef Py_ssize_t core = self.inverse.factor.ordering.core, count = 0, i
        for i in range(core):
            self.reached_in_core[count] = <int> i
            self.core_factors[count] = self.rows[i * PANEL_WIDTH + j]
            count += self.core_factors[count] != 0
        memset(self.core_column, 0, core * sizeof(double))
        add_rows(core, count, self.core_factors, self.reached_in_core, self.inverse.core, core,
                 self.core_column)
        for i in range(core):
            self.rows[i * PANEL_WIDTH + j] = self.core_column[i]
