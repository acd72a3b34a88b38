# The few highest scores of a long stream, in a min-heap.

ctypedef struct Candidate:
    double score
    int index

ctypedef struct Shortlist:
    Candidate* heap
    Py_ssize_t size
    Py_ssize_t capacity


cdef inline double offer(Shortlist* shortlist, double score, int index) noexcept nogil:
    """Keep the candidate if it is among the best; return the score left out by that, or 0."""
    cdef Candidate* heap = shortlist.heap
    cdef Py_ssize_t at = 0, child = 1
    cdef double left_out = 0

    if shortlist.size < shortlist.capacity:
        at = shortlist.size
        shortlist.size += 1
        while at > 0 and heap[(at - 1) // 2].score > score:
            heap[at] = heap[(at - 1) // 2]
            at = (at - 1) // 2
    elif score <= heap[0].score:
        return score
    else:
        left_out = heap[0].score
        while child < shortlist.size:
            if child + 1 < shortlist.size and heap[child + 1].score < heap[child].score:
                child += 1
            if heap[child].score >= score:
                break
            heap[at] = heap[child]
            at = child
            child = 2 * at + 1
    heap[at].score = score
    heap[at].index = index
    return left_out
