# The candidate predictors of one row of A, in slots.

from libc.stdlib cimport free
from runtime cimport resized
from support cimport Support, copy_support, remove_member, reserve_members

# The support's factor is kept from visit to visit. Between visits its members need not be the
# non-zeros, since momentum and coupled steps change coefficients alone.
ctypedef struct WorkingSet:
    int used
    int room
    int* columns  # -1 in a free slot, which exists only while a screen renews the set
    double* weight
    double* coef
    double* previous  # after the last step, but before momentum
    double* applied  # the coefficients that the row's residual has
    double* pull  # a guess at the size of the gradient, which saves looking at hopeless predictors
    Support support
    bint is_exact  # it has once needed double precision, and its factor and visits keep to that
    bint is_rounded  # its residual has had updates since it was last computed in full
    bint has_moved  # its residual has changed since the group's covariance was computed


cdef inline void free_working_set(WorkingSet* row) noexcept nogil:
    free(row.columns)
    free(row.weight)
    free(row.coef)
    free(row.previous)
    free(row.applied)
    free(row.pull)
    free(row.support.members)
    free(row.support.factor)


cdef inline int reserve_slots(WorkingSet* row, int room) except -1 nogil:
    if room > row.room:
        row.columns = <int*> resized(row.columns, room * sizeof(int))
        row.weight = <double*> resized(row.weight, room * sizeof(double))
        row.coef = <double*> resized(row.coef, room * sizeof(double))
        row.previous = <double*> resized(row.previous, room * sizeof(double))
        row.applied = <double*> resized(row.applied, room * sizeof(double))
        row.pull = <double*> resized(row.pull, room * sizeof(double))
        row.room = room
    return 0


cdef inline void fill_slot(
    WorkingSet* row, int slot, int column, double weight, double coef, double pull
) noexcept nogil:
    row.columns[slot], row.weight[slot], row.pull[slot] = column, weight, pull
    row.coef[slot] = row.previous[slot] = row.applied[slot] = coef
    row.used = max(row.used, slot + 1)


cdef inline void drop_zeros(WorkingSet* row, double* work) noexcept nogil:
    """Take the members that are zero out of the support. `work` holds twice its size."""
    cdef Py_ssize_t i
    for i in range(row.support.size - 1, -1, -1):
        if row.coef[row.support.members[i]] == 0:
            remove_member(&row.support, i, work)


cdef inline void move_slot(WorkingSet* row, int source, int target) noexcept nogil:
    cdef Py_ssize_t i
    fill_slot(row, target, row.columns[source], row.weight[source], row.coef[source],
              row.pull[source])
    row.previous[target], row.columns[source] = row.previous[source], -1
    for i in range(row.support.size):
        if row.support.members[i] == source:
            row.support.members[i] = target


cdef inline void close_gaps(WorkingSet* row) noexcept nogil:
    """No member of the support may be in a free slot."""
    cdef int slot = 0
    while slot < row.used:
        if row.columns[row.used - 1] < 0:
            row.used -= 1
            continue
        if row.columns[slot] < 0:
            move_slot(row, row.used - 1, slot)
        slot += 1


cdef inline Py_ssize_t count_nonzero(const WorkingSet* row) noexcept nogil:
    cdef Py_ssize_t count = 0, slot
    for slot in range(row.used):
        count += row.coef[slot] != 0
    return count


cdef inline int copy_working_set(WorkingSet* target, const WorkingSet* source) except -1 nogil:
    cdef int slot
    reserve_slots(target, source.used)
    for slot in range(source.used):
        fill_slot(target, slot, source.columns[slot], source.weight[slot], source.coef[slot],
                  source.pull[slot])
    reserve_members(&target.support, source.support.size)
    copy_support(&target.support, &source.support)
    target.is_exact = source.is_exact
    return 0
