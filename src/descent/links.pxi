# The entries of A that a coupled step may move, and the cross-products that stand in for the table.

cimport cython
from dense cimport cross_products, gram
from group cimport Group
from libc.string cimport memcpy
from runtime cimport BLOCKED_SPEED, GATHER_COST
from shortlist cimport Candidate, Shortlist, offer
from vector cimport add_rows
from working_set cimport WorkingSet

cdef double NEAREST_IDLE = 0.85  # a zero is a link from this share of its penalty on

ctypedef struct Link:
    int k  # the row, within the group
    int predictor  # among those of all links
    double weight
    double* coef  # in the row's working set, which must not be renewed while the link is in use
    double applied  # the coefficient that the cross-products have


cdef inline double nearness(const WorkingSet* row, int slot, double level) noexcept nogil:
    return row.pull[slot] / (level * row.weight[slot] + 1e-300)


@cython.final
cdef class Links:
    """After `load`, it keeps the group's S up to date, and the residuals are left behind."""

    cdef Arena arena
    cdef Regressions regressions
    cdef Dual dual
    cdef Link* items  # in order of their rows
    cdef Py_ssize_t count, n_predictors
    cdef double* gram  # Z Z'
    cdef double* products  # Z R'

    cdef int* columns  # of the table, for each predictor
    cdef int* predictor_of  # each column; an old entry counts only if `columns` confirms it
    cdef double* covariance_row
    cdef double* changes  # this and the next are of the links in one row that moved
    cdef int* moved
    cdef Buffer item_buffer, candidates, stacked, product_buffer

    def __cinit__(self, Regressions regressions, Dual dual, Py_ssize_t largest):
        cdef Py_ssize_t most = regressions.first + regressions.size
        self.arena, self.regressions, self.dual = Arena(), regressions, dual
        self.columns, self.covariance_row = self.arena.ints(most), self.arena.doubles(largest)
        self.predictor_of = <int*> self.arena.cleared(most * sizeof(int))
        self.changes, self.moved = self.arena.doubles(most), self.arena.ints(most)
        self.item_buffer, self.candidates = Buffer(), Buffer()
        self.stacked, self.product_buffer = Buffer(), Buffer()

    cdef int load(
        self, const Group* group, const double* levels, Py_ssize_t n_nonzero, bint allows_single
    ) except -1 nogil:
        """Take the non-zeros, and about as many zeros: those nearest to their penalty.

        The residuals must be exact, and the zeros' pulls recent.
        """
        cdef Py_ssize_t n_idle = n_nonzero + group.block.q // 2 + 8, k
        cdef double lowest = self.lowest_nearness(group, levels, n_idle)
        cdef WorkingSet* row
        cdef int slot

        self.items = <Link*> self.item_buffer.reserve((n_nonzero + n_idle) * sizeof(Link))
        self.count = self.n_predictors = 0
        for k in range(group.block.q):
            row = self.regressions.rows + group.first + k
            for slot in range(row.used):
                if row.coef[slot] != 0 or nearness(row, slot, levels[k]) > lowest:
                    self.items[self.count] = Link(<int> k, self.add_predictor(row.columns[slot]),
                                                  row.weight[slot], row.coef + slot, row.coef[slot])
                    self.count += 1
        return self.multiply(group, allows_single and self.regressions.table.has_gram)

    cdef double lowest_nearness(
        self, const Group* group, const double* levels, Py_ssize_t n_idle
    ) except -1 nogil:
        """No more than `n_idle` zeros are above it."""
        cdef Shortlist nearest = Shortlist(
            <Candidate*> self.candidates.reserve(n_idle * sizeof(Candidate)), 0, n_idle
        )
        cdef const WorkingSet* row
        cdef double lowest = NEAREST_IDLE
        cdef Py_ssize_t k
        cdef int slot
        for k in range(group.block.q):
            row = self.regressions.rows + group.first + k
            for slot in range(row.used):
                if row.coef[slot] == 0 and nearness(row, slot, levels[k]) > lowest:
                    lowest = max(lowest, offer(&nearest, nearness(row, slot, levels[k]), slot))
        return lowest

    cdef inline int add_predictor(self, int column) noexcept nogil:
        cdef int at = self.predictor_of[column]
        if not (at < self.n_predictors and self.columns[at] == column):
            at = self.predictor_of[column] = <int> self.n_predictors
            self.columns[at] = column
            self.n_predictors += 1
        return at

    cdef int multiply(self, const Group* group, bint from_gram) except -1 nogil:
        cdef int q = <int> group.block.q, n = <int> self.regressions.n, m = <int> self.n_predictors
        cdef double* stacked = self.stacked.doubles(self.n_predictors * n)
        cdef Py_ssize_t i
        self.gram = self.product_buffer.doubles(self.n_predictors * (m + q))
        self.products = self.gram + self.n_predictors * m
        for i in range(m):
            memcpy(stacked + i * n, self.regressions.table.row(self.columns[i]), n * sizeof(double))
        if from_gram:
            for i in range(m):
                self.regressions.table.rough_products(m, self.columns, self.columns[i],
                                                      self.gram + i * m)
                self.gram[i * (m + 1)] = 1 + ROUGH_RIDGE
        else:
            gram(stacked, m, n, self.gram, &self.regressions.stop[0])
        cross_products(stacked, m, self.regressions.residuals + group.first * n, q, n,
                       self.products, q)
        self.regressions.n_operations += ((not from_gram) * m / 2.0 + q) * m * n / BLOCKED_SPEED
        return 0

    cdef void follow(self, Group* group) noexcept nogil:
        """Bring the cross-products, and the block's S and W, up to date with the coefficients."""
        cdef Py_ssize_t first = 0, end
        for end in range(1, self.count + 1):
            if end == self.count or self.items[end].k != self.items[first].k:
                self.follow_row(group, first, end)
                first = end

    cdef void follow_row(self, Group* group, Py_ssize_t first, Py_ssize_t end) noexcept nogil:
        """The same for the row that has these links. Its residual gains changes @ Z[moved]."""
        cdef Py_ssize_t q = group.block.q, m = self.n_predictors, k = self.items[first].k
        cdef Py_ssize_t count = 0, i, j
        cdef double* row = self.covariance_row
        cdef double* column = self.products + k
        cdef const double* gram
        cdef Link* link
        for i in range(first, end):
            link = self.items + i
            self.changes[count], self.moved[count] = link.applied - link.coef[0], link.predictor
            link.applied = link.coef[0]
            count += self.changes[count] != 0
        if count == 0:
            return

        memcpy(row, group.block.emp_cov + k * q, q * sizeof(double))
        add_rows(q, count, self.changes, self.moved, self.products, q, row)
        for i in range(count):
            gram = self.gram + self.moved[i] * m
            for j in range(m):
                column[j * q] += self.changes[i] * gram[j]
        for i in range(count):
            row[k] += self.changes[i] * column[self.moved[i] * q]
        self.dual.follow_row(&group.block, k, row)
        self.dual.follow_column(&group.block, k)
        self.regressions.rows[group.first + k].is_rounded = True
        self.regressions.n_operations += (count + 2.0 * GATHER_COST) * (q + m)
