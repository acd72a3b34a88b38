# Pooled weights. Two columns are a lag apart in their groups, and an offset apart in their
# positions within them: the later column's less the earlier one's. Lags must come in rising order.

import numpy as np


def count_pairs(
    const int[::1] lags, const int[::1] offsets, const int[::1] sizes, const int[:, ::1] spans
):
    """At each lag and offset, the pairs of a column in a span with one in it or an earlier group.

    A span is a group, and the first position and the end of some of its columns.
    """
    result = np.zeros(lags.shape[0])
    cdef double[::1] counts = result
    cdef Py_ssize_t s, i
    cdef int group, first, end, low, high
    with nogil:
        for s in range(spans.shape[0]):
            group, first, end = spans[s, 0], spans[s, 1], spans[s, 2]
            for i in range(lags.shape[0]):
                if lags[i] > group:
                    break
                low = first if lags[i] == 0 else 0
                high = end if lags[i] == 0 else sizes[group - lags[i]]
                counts[i] += max(min(end, high + offsets[i]) - max(first, low + offsets[i]), 0)
    return result


def spread_pooled(
    table, const int[::1] groups, const int[::1] positions, const int[::1] starts,
    const int[::1] targets, double[:, ::1] block,
):
    """Write the table's weights into a block, whose rows have these groups and positions.

    Group g is columns starts[g] to starts[g + 1] of the table. Column j of the table is column
    targets[j] of the block, if the block has such a column.
    """
    cdef const int[::1] lags = table[0], offsets = table[1]
    cdef const double[::1] weights = table[2]
    cdef Py_ssize_t k, i, column
    cdef int earlier
    with nogil:
        for k in range(groups.shape[0]):
            for i in range(lags.shape[0]):
                earlier = groups[k] - lags[i]
                if earlier < 0:
                    break
                column = starts[earlier] + positions[k] - offsets[i]
                if starts[earlier] <= column < starts[earlier + 1]:
                    if 0 <= targets[column] < block.shape[1]:
                        block[k, targets[column]] = weights[i]
