# The term that a shrunk fit adds to each squared residual: h times the variance of OLS.
#
# Fitting the mean takes a share h of a squared residual away, where h is the row's leverage. With
# its own Z, the scale's leverage counts if that is larger.

from libc.math cimport sqrt
from libc.stdint cimport int64_t
from libc.string cimport memset

from mvr._engine.base.arena cimport Arena, allocate_doubles
from mvr._engine.base.linalg cimport add_multiple, clear, invert_factor, rescale
from mvr._engine.base.sums cimport Shape
from mvr._engine.base.types cimport (
    BLOCK,
    LEVERAGE,
    Array,
    Design,
    Request,
    Status,
    Sums,
    has_constant_scale,
)
from mvr._engine.design.columns cimport Columns, factor_gram
from mvr._engine.sources.sweep cimport Rows, sweep_rows


cdef struct Shrinkage:
    double* added  # each row's leverage; Design.ols_variance is its factor
    double* roots  # the inverse Cholesky factors of X'X, then of Z'Z
    int sides  # 2 where Z's leverage counts


cdef inline void allocate_shrinkage(
    Shrinkage* self, Arena* arena, int64_t rows, Shape shape
) noexcept nogil:
    self.added = allocate_doubles(arena, rows + BLOCK)
    self.roots = allocate_doubles(arena, shape.x * shape.x + shape.z * shape.z)


cdef inline Status find_shrinkage(
    Shrinkage* self, Design* design, Rows* rows, const Columns* sides, Sums* sums, double* scratch
) noexcept nogil:
    """Give the rows their leverages, once the columns are final."""
    cdef double* root = self.roots
    cdef Request request
    cdef Status status
    cdef int side, width
    self.sides = 1 if design.shared or has_constant_scale(design) else 2
    for side in range(self.sides):
        width = design.z.width if side else design.x.width
        factor_gram(scratch, sides + side, &rows.pool.monitor)
        invert_factor(root, scratch, width, &rows.pool.monitor)
        rescale(root, 1 / sqrt(sides.weight), width * width)
        root += width * width
    memset(&request, 0, sizeof(Request))
    request.want, request.design, request.stride = LEVERAGE, design, 1
    request.roots, request.leverage_sides, request.leverages = self.roots, self.sides, self.added
    status = sweep_rows(rows, &request, sums)
    rows.data.added = Array(
        data=<const char*>self.added, row_stride=sizeof(double), column_stride=0, batch_stride=0,
        columns=1, single=False, starts=NULL, indices=NULL, full=NULL, few_entries=False,
    )
    # With equal weights this is n / (n - k).
    design.ols_variance = 1 / (1 - sums.leverage[0] / sides.weight)
    design.loss_at_ols = 1 + 0.5 * design.ols_variance * sums.leverage[1] / sides.weight
    design.shrunk = True
    design.version += 1
    return status


cdef inline void write_shrinkage(
    double* out, const Shrinkage* self, const Design* design
) noexcept nogil:
    """A root of the added term's quadratic form, block diagonal.

    It is for the caller's weights, and for the columns times Result.basis over the OLS loss.
    """
    cdef int k = design.x.width, m = design.z.width, q = k + m
    cdef double factor = sqrt(design.ols_variance * design.weight_factor)
    cdef double units = design.scale.sigma / design.scale.unit
    cdef int i
    clear(out, q * q)
    for i in range(k):
        add_multiple(out + i * q, factor, self.roots + i * k, k)
    for i in range(m if self.sides == 2 else 0):
        add_multiple(out + (k + i) * q + k, factor * units, self.roots + k * k + i * m, m)
