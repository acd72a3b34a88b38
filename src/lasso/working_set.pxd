# The candidate predictors of one row of A, in slots.

from libc.stdlib cimport free
from libc.string cimport memcpy
from runtime cimport resized
from support cimport Support

# The support's factor is kept from visit to visit, so a predictor may leave its slot only while
# its coefficient is zero.
ctypedef struct WorkingSet:
    int used
    int room
    int* columns  # -1 in a free slot
    double* weight
    double* coef
    double* previous  # after the last step, but before momentum
    Support support
    Py_ssize_t support_room


cdef inline void free_working_set(WorkingSet* row) noexcept nogil:
    free(row.columns)
    free(row.weight)
    free(row.coef)
    free(row.previous)
    free(row.support.members)
    free(row.support.factor)


cdef inline int reserve_slots(WorkingSet* row, int room) except -1 nogil:
    if room > row.room:
        row.columns = <int*> resized(row.columns, room * sizeof(int))
        row.weight = <double*> resized(row.weight, room * sizeof(double))
        row.coef = <double*> resized(row.coef, room * sizeof(double))
        row.previous = <double*> resized(row.previous, room * sizeof(double))
        row.room = room
    return 0


cdef inline int reserve_members(WorkingSet* row, Py_ssize_t size) except -1 nogil:
    if size > row.support_room:
        size += 8 + size // 4
        row.support.members = <int*> resized(row.support.members, size * sizeof(int))
        row.support.factor = <double*> resized(
            row.support.factor, size * (size + 1) // 2 * sizeof(double)
        )
        row.support_room = size
    return 0


cdef inline void fill_slot(
    WorkingSet* row, int slot, int column, double weight, double coef
) noexcept nogil:
    row.columns[slot], row.weight[slot] = column, weight
    row.coef[slot] = row.previous[slot] = coef
    row.used = max(row.used, slot + 1)


cdef inline int copy_working_set(WorkingSet* target, const WorkingSet* source) except -1 nogil:
    cdef Py_ssize_t size = source.support.size
    cdef int slot
    reserve_slots(target, source.used)
    for slot in range(source.used):
        fill_slot(target, slot, source.columns[slot], source.weight[slot], source.coef[slot])
    if size > 0:
        reserve_members(target, size)
        memcpy(target.support.members, source.support.members, size * sizeof(int))
        memcpy(target.support.factor, source.support.factor,
               size * (size + 1) // 2 * sizeof(double))
    target.support.size = size
    return 0
