# OLS beside the fit: its errors, and those of the difference.
#
# kernels/comparison.pxd has the scores. The test of the difference is after White (1980) and
# Hausman (1978).

from libc.math cimport NAN, fabs, sqrt
from libc.stdint cimport int64_t

from mvr._engine.base.arena cimport Arena, allocate_doubles
from mvr._engine.base.linalg cimport (
    add_multiple,
    cholesky,
    clear,
    copy,
    dot,
    invert_gram,
    multiply,
    rescale,
    transpose,
)
from mvr._engine.base.options cimport Options, leaves_out
from mvr._engine.base.request cimport CLASSICAL, COMPARISON, LEAVE_ONE_OUT, MEAT, Request, Sums
from mvr._engine.base.sums cimport Shape, unpack_triangle
from mvr._engine.base.tuning cimport NOT_IDENTIFIED, OLS_NOISE, SAME_ESTIMATOR
from mvr._engine.base.types cimport OK, RIGHT_MEAN_AND_VARIANCE, RowSink, Status, has_entries
from mvr._engine.blocks.regressors cimport write_square
from mvr._engine.covariance.meat cimport GroupSums, grouping_sign, sum_score_products
from mvr._engine.covariance.parts cimport Sandwich
from mvr._engine.design.columns cimport Columns, added_constant, decompose_gram
from mvr._engine.design.units cimport coefficient_count, outcome_units, to_caller, write_kept_basis
from mvr._engine.kernels.comparison cimport Projections, projections_size, split_projections
from mvr._engine.solve.state cimport Solver, request_at


cdef struct Comparison:
    double* projections
    double* sizes  # of each coefficient's row of the basis, by which its scores are divided
    double* meat
    double* one_way  # the largest variances under any one grouping
    int64_t* influential  # as Result.influential
    int influential_rows
    int room  # for those


cdef inline void allocate_comparison(Comparison* self, Arena* arena, Shape shape) noexcept nogil:
    self.projections = allocate_doubles(arena, projections_size(shape.x, shape.few_entries))
    self.sizes = allocate_doubles(arena, shape.x)
    self.meat = allocate_doubles(arena, 2 * shape.x)
    self.one_way = allocate_doubles(arena, 2 * shape.x)


cdef inline void set_projections(
    Comparison* self, Sandwich* sandwich, const Solver* solver, const Columns* sides
) noexcept nogil:
    """After sandwich_parts, which leaves X'WX in sandwich.weighted_gram."""
    cdef Projections parts = split_projections(self.projections, solver.design)
    cdef int k = solver.design.x.width
    cdef double** scratch = sandwich.scratch
    cdef double* basis = scratch[0]
    cdef int i
    copy(parts.ols, solver.ols_point, k)
    write_kept_basis(basis, self.sizes, sides, outcome_units(&solver.design.x).unit, scratch[1])
    unpack_triangle(scratch[1], k, sandwich.weighted_gram, k)
    cholesky(scratch[1], k, 0, True, solver.monitor)
    invert_gram(scratch[1], parts.weighted_root, scratch[1], k, scratch[2], solver.monitor)
    multiply(scratch[3], basis, scratch[1], k, k, k, solver.monitor)
    decompose_gram(scratch[1], sides, solver.monitor)
    invert_gram(scratch[1], parts.root, scratch[1], k, scratch[2], solver.monitor)
    rescale(parts.root, 1 / sqrt(sides.weight), k * k)
    multiply(scratch[2], basis, scratch[1], k, k, k, solver.monitor)
    rescale(scratch[2], 1 / sides.weight, k * k)
    for i in range(k):
        copy(parts.rows + 2 * i * k, scratch[2] + i * k, k)
        copy(parts.rows + (2 * i + 1) * k, scratch[3] + i * k, k)
    if has_entries(solver.design):
        for i in range(2):
            write_square(parts.squares + i * k * k, parts.root + i * k * k, k)
            transpose(parts.transposed + i * k * k, scratch[2 + i], k, k)


cdef inline void list_influential(void* context, int64_t row) noexcept nogil:
    cdef Comparison* self = <Comparison*>context
    if self.influential_rows < self.room:
        self.influential[self.influential_rows] = row
        self.influential_rows += 1


cdef inline Status sum_comparison(
    Comparison* self, Solver* solver, const Options* options, GroupSums* groups
) noexcept nogil:
    cdef Request request = request_at(solver, solver.here.theta, COMPARISON, MEAT)
    cdef const Sums* sums = &solver.trial.sums
    cdef int k = solver.design.x.width
    cdef Status status = OK
    cdef int way, j
    cdef RowSink sink = RowSink(accept=list_influential, context=self)
    self.influential_rows, self.room = 0, 2 * k
    request.compare.projections, request.rows.sink = self.projections, &sink
    if leaves_out(options) and options.grouping_count == 0:
        request.compare.ols_errors = LEAVE_ONE_OUT
    elif options.assume == RIGHT_MEAN_AND_VARIANCE:
        request.compare.ols_errors = CLASSICAL
    clear(self.meat, 2 * k)
    clear(self.one_way, 2 * k)
    for way in range(max(options.grouping_count, 1)):
        if status == OK:
            status = sum_score_products(solver, request, options, way, groups)
        request.rows.sink = NULL
        add_multiple(self.meat, grouping_sign(options, way), sums.meat, 2 * k)
        for j in range(2 * k):
            self.one_way[j] = max(self.one_way[j], sums.meat[j])
    return status


cdef inline void write_comparison(
    double* out, const Comparison* self, const Solver* solver, const Columns* sides,
    double observations, double small_sample, double* scratch,
) noexcept nogil:
    """For each of the k coefficients: OLS, then its error, then that of the difference."""
    cdef int k = solver.design.x.width
    cdef double* all_inputs = scratch + k
    cdef double ols, difference
    cdef int j, kept = 0, added = added_constant(sides)
    to_caller(all_inputs, sides, solver.ols_point, outcome_units(&solver.design.x), scratch)
    for j in range(coefficient_count(sides)):
        if j < added or not sides.dropped[j - added]:
            out[kept] = all_inputs[j]
            kept += 1
    for j in range(k):
        # Clustering in several ways can give a negative variance.
        ols = self.meat[j] if self.meat[j] > 0 else self.one_way[j]
        difference = self.meat[k + j] if self.meat[k + j] > 0 else self.one_way[k + j]
        if ols * observations < OLS_NOISE:
            ols = difference = 0
        out[k + j] = sqrt(ols * small_sample) * self.sizes[j]
        out[2 * k + j] = sqrt(difference) * self.sizes[j] * (difference > SAME_ESTIMATOR * ols)


cdef inline void clear_lone_errors(
    double* out, Sandwich* sandwich, const Solver* solver
) noexcept nogil:
    """After write_comparison. A coefficient that a lone unit decides has no error in OLS either."""
    cdef int i, j, k = solver.design.x.width
    cdef double* basis = sandwich.scratch[0]
    write_kept_basis(basis, sandwich.scratch[1], solver.sides, 1, sandwich.scratch[2])
    for i in range(sandwich.unidentified - sandwich.lone, sandwich.unidentified):
        for j in range(k):
            if fabs(dot(basis + j * k, sandwich.directions + i * solver.size, k)) > NOT_IDENTIFIED:
                out[k + j] = out[2 * k + j] = NAN
