"""The solver's kernels. They call each other without the interpreter, so they are one module."""

include "memory.pxi"
include "export.pxi"

include "gram_lasso.pxi"
include "inverse.pxi"
include "dual.pxi"
include "glasso.pxi"
include "components.pxi"
include "scio.pxi"

include "regressions.pxi"
include "gram_products.pxi"
include "screen.pxi"
include "pooled.pxi"

include "alternation.pxi"
include "held_out.pxi"
include "holes.pxi"

include "joint.pxi"
include "primal.pxi"
include "newton.pxi"
include "convex.pxi"
