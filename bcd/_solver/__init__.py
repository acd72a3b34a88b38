"""One fit at given penalties: standardised data in, sparse A and Θ out.

A holds each column's regression on the earlier groups, Θ is the precision of the residuals, and W
is its inverse. A *link* is a non-zero of A, or of Θ off its diagonal. A *hole* is a missing cell. A
fit's *violation* is the most by which it misses its optimality conditions. See docs/method.md.
"""
