# An order of elimination with little fill, and the pattern of the factor in that order.
#
# This is approximate minimum degree (Amestoy, Davis and Duff 1996). An eliminated variable leaves
# a clique of its neighbours, which is stored once and never as edges. So the time follows the size
# of the factor, and a fill that is far too large is found out early.

cimport cython
from libc.string cimport memcpy, memset
from runtime cimport BLOCKED_SPEED, GATHER_COST, check_stop
from sparse_row cimport SparseRow

cdef enum:
    # A variable is eliminated on its own if it has this few neighbours, or is linked to no more
    # than one in so many of those that are left. For the rest, LAPACK is quicker.
    FEW_NEIGHBOURS = 6
    SPARSER_BY = 5
    HUB_SQUARE = 100  # a hub has over 10 sqrt(q) links, and would be read again for each of them
    NONE = -1

ctypedef struct Node:
    # While it is a variable: its cliques, then the neighbours that none of those holds.
    int* links
    int n_cliques
    int n_links
    int degree  # close to an upper bound
    bint is_hub  # it is left to the core from the start, and its links are not kept up
    int before  # this and the next chain the variables of one degree
    int after
    int seen_at  # the last step that had it as a neighbour; or, of a clique, that set `outside`
    # Once it is a clique:
    Py_ssize_t start  # of its members, in `cliques`
    int n_members
    bint is_absorbed  # by a later clique, which has all its members
    int n_ordinary  # the members that are not hubs
    int outside  # those of them that the newest clique lacks


cdef inline double dense_factor_cost(double size) noexcept nogil:
    return size * (size + 192) * size / (6 * BLOCKED_SPEED)


@cython.final
cdef class Ordering:
    """Places run against the elimination: the dense core comes first, and the first pivot last.

    For a place i >= core, row i of the factor has its entries at the smaller places
    index[starts[i] : starts[i + 1]], in rising order.
    """

    cdef Arena arena
    cdef const int* stop
    cdef Py_ssize_t q, core, n_entries
    cdef int* place  # of each variable
    cdef int* variable  # at each place
    cdef Py_ssize_t* starts
    cdef int* index
    cdef double sparse_cost  # the operations of a factorisation, but for its core
    cdef double n_operations

    cdef Node* nodes
    cdef int* first_of_degree
    cdef Py_ssize_t* column_ends
    cdef Py_ssize_t* row_ends
    cdef Buffer links, cliques, columns, rows

    cdef int allocate(self, Py_ssize_t largest, const int* stop) except -1:
        self.arena, self.stop = Arena(), stop
        self.links, self.cliques, self.columns, self.rows = Buffer(), Buffer(), Buffer(), Buffer()
        self.place, self.variable = self.arena.ints(largest), self.arena.ints(largest)
        self.starts, self.row_ends = self.arena.offsets(largest + 1), self.arena.offsets(largest)
        self.column_ends = self.arena.offsets(largest + 1)
        self.nodes = <Node*> self.arena.take(largest * sizeof(Node))
        self.first_of_degree = self.arena.ints(largest)
        return 0

    cdef bint analyse(self, const SparseRow* rows, Py_ssize_t q, double room) except -1 nogil:
        """The pattern of `rows` must be symmetric.

        Returns False if the factor has over `room` entries outside its core; only `core` and
        `n_entries` are then set, as far as the elimination came.
        """
        cdef Py_ssize_t degree = 0
        self.start_graph(rows, q)
        while self.core > 0:
            while degree < q and self.first_of_degree[degree] == NONE:
                degree += 1
            if degree == q or degree > max(<Py_ssize_t> FEW_NEIGHBOURS, self.core // SPARSER_BY):
                break
            if self.n_entries > room:
                return False
            check_stop(self.stop)
            degree = min(degree, self.eliminate(self.first_of_degree[degree]))
        self.place_core()
        self.sort_rows()
        self.n_operations += GATHER_COST * 5.0 * self.n_entries
        return True

    cdef int start_graph(self, const SparseRow* rows, Py_ssize_t q) except -1 nogil:
        cdef Py_ssize_t total = 0, k
        cdef Node* node
        self.q, self.core, self.n_entries, self.sparse_cost = q, q, 0, 0
        for k in range(q):
            total += rows[k].size
            self.first_of_degree[k], self.place[k] = NONE, NONE
        cdef int* links = self.links.ints(total)
        for k in range(q):
            node = self.nodes + k
            node.links, node.n_cliques, node.n_links, node.seen_at = links, 0, rows[k].size, NONE
            if node.n_links > 0:
                memcpy(links, rows[k].index, node.n_links * sizeof(int))
            links += node.n_links
            node.is_hub = <double> node.n_links * node.n_links > HUB_SQUARE * <double> q
            if not node.is_hub:
                self.enlist(<int> k, node.n_links)
        return 0

    cdef inline void enlist(self, int k, int degree) noexcept nogil:
        cdef Node* node = self.nodes + k
        node.degree, node.before, node.after = degree, NONE, self.first_of_degree[degree]
        if node.after != NONE:
            self.nodes[node.after].before = k
        self.first_of_degree[degree] = k

    cdef inline void delist(self, const Node* node) noexcept nogil:
        if node.before == NONE:
            self.first_of_degree[node.degree] = node.after
        else:
            self.nodes[node.before].after = node.after
        if node.after != NONE:
            self.nodes[node.after].before = node.before

    cdef Py_ssize_t eliminate(self, int pivot) except -1 nogil:
        """Turn the variable into a clique; return the lowest degree among its members."""
        cdef int* members = self.form_clique(pivot)
        cdef int step = <int> self.core, size = self.nodes[pivot].n_members, lowest = step, i, j
        cdef Node* node
        cdef Node* clique
        self.nodes[pivot].n_ordinary = 0
        for i in range(size):
            node = self.nodes + members[i]
            self.nodes[pivot].n_ordinary += not node.is_hub
            for j in range(node.n_cliques):
                clique = self.nodes + node.links[j]
                if clique.seen_at != step:
                    clique.seen_at, clique.outside = step, clique.n_ordinary
                clique.outside -= 1
        for i in range(size):
            if not self.nodes[members[i]].is_hub:
                lowest = min(lowest, self.join_clique(members[i], pivot))
        self.sparse_cost += GATHER_COST * (size + 4.0) * (size + 4) / 2
        return lowest

    cdef int* form_clique(self, int pivot) except NULL nogil:
        """Unite the pivot's neighbours and its cliques, which the new one absorbs."""
        cdef Node* own = self.nodes + pivot
        cdef int* cliques = self.cliques.ints(self.n_entries + self.core)
        cdef int* members = cliques + self.n_entries
        cdef int size = 0, step, i, j, other
        cdef Node* clique

        self.delist(own)
        self.core -= 1
        own.seen_at = self.place[pivot] = step = <int> self.core
        self.variable[step] = pivot
        for i in range(own.n_cliques, own.n_links):
            members[size], self.nodes[own.links[i]].seen_at = own.links[i], step
            size += 1
        for i in range(own.n_cliques):
            clique = self.nodes + own.links[i]
            for j in range(0 if clique.is_absorbed else clique.n_members):
                other = cliques[clique.start + j]
                if self.nodes[other].seen_at != step:
                    members[size], self.nodes[other].seen_at = other, step
                    size += 1
            clique.is_absorbed = True
        own.start, own.n_members, own.is_absorbed = self.n_entries, size, False
        self.n_entries += size
        return members

    cdef int join_clique(self, int k, int pivot) noexcept nogil:
        """Drop the links that the new clique covers, and return the variable's new degree.

        The pivot, or a clique that it absorbed, is among those, so the links never grow.
        """
        cdef Node* node = self.nodes + k
        cdef int* links = node.links
        cdef int step = <int> self.core, kept = 0, degree = 0, n_cliques, i
        cdef Node* clique
        for i in range(node.n_cliques):
            clique = self.nodes + links[i]
            # `outside` does not count hubs, so a clique that has any is never covered for sure.
            if not clique.is_absorbed and (clique.outside > 0
                                           or clique.n_ordinary < clique.n_members):
                links[kept], degree = links[i], min(degree + clique.outside, step)
                kept += 1
            else:
                clique.is_absorbed = True
        n_cliques = kept
        for i in range(node.n_cliques, node.n_links):
            links[kept] = links[i]
            kept += self.nodes[links[i]].seen_at != step
        links[kept] = links[n_cliques]
        links[n_cliques] = pivot
        node.n_cliques, node.n_links = n_cliques + 1, kept + 1
        degree = min(degree + kept - n_cliques, node.degree) + self.nodes[pivot].n_members - 1
        self.delist(node)
        self.enlist(k, min(degree, step - 1))
        return node.degree

    cdef void place_core(self) noexcept nogil:
        cdef int count = 0, k
        for k in range(self.q):
            if self.place[k] == NONE:
                self.place[k], self.variable[count] = count, k
                count += 1

    cdef int sort_rows(self) except -1 nogil:
        """Turn the cliques into rows of places. Transposing twice sorts them."""
        cdef const int* cliques = self.cliques.ints(self.n_entries)
        cdef int* columns = self.columns.ints(self.n_entries)
        cdef Py_ssize_t* ends = self.column_ends
        cdef Py_ssize_t q = self.q, i, at
        cdef const Node* clique
        self.index = self.rows.ints(self.n_entries)

        memset(ends, 0, (q + 1) * sizeof(Py_ssize_t))
        for at in range(self.n_entries):
            ends[self.place[cliques[at]] + 1] += 1
        for i in range(q):
            ends[i + 1] += ends[i]
        self.starts[self.core] = 0
        for i in range(self.core, q):
            clique = self.nodes + self.variable[i]
            self.row_ends[i], self.starts[i + 1] = self.starts[i], self.starts[i] + clique.n_members
            for at in range(clique.start, clique.start + clique.n_members):
                columns[ends[self.place[cliques[at]]]] = <int> i
                ends[self.place[cliques[at]]] += 1
        for i in range(q):
            for at in range(ends[i - 1] if i > 0 else 0, ends[i]):
                self.index[self.row_ends[columns[at]]] = <int> i
                self.row_ends[columns[at]] += 1
        return 0
