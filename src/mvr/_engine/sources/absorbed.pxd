# The Source for rows in memory whose mean also has fixed effects.
#
# The weights 1/s change with gamma, so each request first fits the effects to x and y, and then,
# for a Hessian or for scores, to v = z s1 e (kernels/effects.pxd). An ordinary sweep follows, with
# those fits taken off. So the solver sees the loss with the effects at their optimum.
#
# The caller has already taken off the unweighted fit, which is all that OLS needs.

from libc.math cimport INFINITY, NAN, isnan, log
from libc.stdint cimport int64_t

from mvr._engine.base.arena cimport Arena, allocate_doubles
from mvr._engine.base.linalg cimport clear, copy, dot, fill
from mvr._engine.base.options cimport Options
from mvr._engine.base.request cimport (
    ABSOLUTE_RESIDUALS,
    ALL_ROWS,
    COLUMNS,
    COMPARISON,
    HESSIAN,
    LEVERAGES,
    LIKELIHOOD,
    LOSS,
    MEAT,
    SCALE_TEST,
    Request,
    Source,
    Sums,
    Unit,
)
from mvr._engine.base.scales cimport evaluate_scale
from mvr._engine.base.simd cimport LANES, load, store
from mvr._engine.base.sums cimport Shape, clear_scalars, parameter_count
from mvr._engine.base.tuning cimport LOOSE_EFFECTS, TIGHT_EFFECTS
from mvr._engine.base.types cimport BLOCK, DECAY, PITCH, Absorbed, Array, Design, Status, vector_of
from mvr._engine.blocks.loader cimport (
    Span,
    inflation_column,
    load_block,
    padded,
    weight_of,
    x_columns,
    z_columns,
)
from mvr._engine.blocks.prefetch cimport stop_prefetch
from mvr._engine.blocks.products cimport combine, multiply_columns, smallest
from mvr._engine.kernels.block cimport scale_and_select, set_derivatives
from mvr._engine.kernels.derivatives cimport PerRow
from mvr._engine.kernels.effects cimport add_to_levels, subtract_effects, table_pitch
from mvr._engine.sources.buffers cimport Buffers, per_row_of
from mvr._engine.sources.levels cimport (
    Levels,
    allocate_levels,
    open_levels,
    over_segments,
    partial_of,
    solve_levels,
    weigh_levels,
)
from mvr._engine.sources.sweep cimport Rows, sweep_rows


cdef struct Absorber:
    Source source
    Rows* rows
    Levels levels
    double* mean_table  # the effects in x and y
    double* scale_table  # and in v
    double* squares  # of the columns whose effects were fitted last
    double* theta  # at which the tables were made
    bint has_mean
    double scale_tolerance  # to which that table was solved; infinite if it is stale
    const double* owned  # the Request.owned that it was made with
    bint holds_boundary  # and its Filter.holds_boundary
    double* counts  # of the rows, with a unit omitted
    bint infeasible  # some t was outside the domain


cdef struct Stage:
    Absorber* absorber
    Request request
    bint for_scale
    bint by_variance  # the weights are 1 / s^2


cdef inline void allocate_absorber(
    Absorber* self, Arena* arena, const Absorbed* absorbed, Buffers* buffers, Shape shape
) noexcept nogil:
    cdef int64_t levels = absorbed.offsets[absorbed.count]
    allocate_levels(&self.levels, arena, absorbed, buffers, max(shape.x, shape.z))
    self.mean_table = allocate_doubles(arena, levels * table_pitch(shape.x))
    self.scale_table = allocate_doubles(arena, levels * table_pitch(shape.z))
    self.squares = allocate_doubles(arena, table_pitch(max(shape.x, shape.z)))
    self.theta = allocate_doubles(arena, shape.x + shape.z)
    self.counts = allocate_doubles(arena, absorbed.rows)


cdef inline void forget_effects(Absorber* self) noexcept nogil:
    """When the rows that have weight change."""
    self.has_mean, self.scale_tolerance, self.theta[0] = False, INFINITY, NAN
    self.levels.redundant_count = -1 if self.levels.other_count > 0 else 0


cdef inline void open_absorber(Absorber* self, Rows* rows, const Options* options) noexcept nogil:
    open_levels(&self.levels, options)
    self.rows, self.owned, self.holds_boundary = rows, NULL, False
    forget_effects(self)
    self.source = Source(
        context=self, rows=rows.source.rows, samples=False, guesses=False, distant=False,
        sweep=sweep_absorbed, locate=NULL, find_tails=NULL, subset=NULL,
    )


cdef inline const double* stage_weights(
    Stage* stage, double* block, PerRow* per_row, Span span
) noexcept nogil:
    """The weights under which the block's columns are summed by level; NULL if a t is <= 0."""
    cdef const Request* request = &stage.request
    cdef const Design* design = request.design
    cdef Absorber* self = stage.absorber
    cdef int rows = padded(span.count)
    cdef Sums unwanted
    cdef int i
    if request.theta == NULL:
        return block
    if stage.for_scale:
        subtract_effects(
            <double*>x_columns(block), design.x.count, self.mean_table, request.effects.absorbed,
            span,
        )
        clear_scalars(&unwanted)
        scale_and_select(block, rows, request, per_row, &unwanted, NULL)
        set_derivatives(block, block, rows, request, per_row, &unwanted)
        return per_row.outer + PITCH
    combine(
        per_row.t, z_columns(block, design), design.z.width, request.theta + design.x.width, rows
    )
    if design.scale.bounded and not smallest(per_row.t, 1, rows) > 0:
        return NULL
    evaluate_scale(&design.scale, per_row.t, rows, per_row.s)
    if stage.by_variance:
        multiply_columns(per_row.s, per_row.s, per_row.s, rows)
    for i from 0 <= i < rows by LANES:
        store(per_row.outer + i, load(block + i) / load(per_row.s + i))
    if not stage.by_variance and inflation_column(block, design) != NULL:
        multiply_columns(per_row.outer, per_row.outer, inflation_column(block, design), rows)
    return per_row.outer


cdef inline void sum_segment(void* context, int64_t segment, int thread) noexcept nogil:
    """Sum a segment's columns by level. Their sums of squares follow the last level's row."""
    cdef Stage* stage = <Stage*>context
    cdef Absorber* self = stage.absorber
    cdef Levels* levels = &self.levels
    cdef const Design* design = stage.request.design
    cdef double* block = levels.buffers.blocks + thread * levels.buffers.block_size
    cdef PerRow* per_row = per_row_of(levels.buffers, thread)
    cdef const double* columns = z_columns(block, design) if stage.for_scale else x_columns(block)
    cdef int count = design.z.width if stage.for_scale else design.x.count
    cdef int pitch = table_pitch(count)
    cdef double* table = self.scale_table if stage.for_scale else self.mean_table
    cdef double* sums = partial_of(levels, segment)
    cdef int64_t first = levels.bounds[segment], last = levels.bounds[segment + 1]
    cdef Span span = Span(first=levels.starts[first], count=0, index=NULL)
    cdef const double* w
    cdef int j
    stop_prefetch(&per_row.prefetcher)
    clear(table + first * pitch, (last - first) * pitch)
    clear(sums, (levels.other_count + 1) * pitch)
    while span.first < levels.starts[last]:
        span.count = min(<int64_t>BLOCK, levels.starts[last] - span.first)
        if not load_block(block, &self.rows.data, design, span, NULL):  # they are omitted
            clear(levels.row_weights + span.first, 0 if stage.for_scale else span.count)
            span.first += span.count
            continue
        w = stage_weights(stage, block, per_row, span)
        if w == NULL:
            self.infeasible = True
            return
        if not stage.for_scale:
            copy(levels.row_weights + span.first, w, span.count)
        add_to_levels(table, sums, columns, count, w, levels.absorbed, span.first, span.count)
        if stage.request.theta == NULL or not levels.direct:
            for j in range(count):
                multiply_columns(per_row.temporary, columns + j * PITCH, block, padded(span.count))
                sums[levels.other_count * pitch + j] += dot(
                    per_row.temporary, columns + j * PITCH, span.count
                )
        span.first += span.count


cdef inline void fit_effects(
    Absorber* self, const Request* request, bint for_scale, double tolerance
) noexcept nogil:
    cdef Stage stage = Stage(
        absorber=self, request=request[0], for_scale=for_scale,
        by_variance=request.kind in (LEVERAGES, LIKELIHOOD),
    )
    cdef Levels* levels = &self.levels
    cdef int count = request.design.z.width if for_scale else request.design.x.count
    cdef int pitch = table_pitch(count)
    cdef int64_t cells = levels.other_count * pitch
    cdef double* table = self.scale_table if for_scale else self.mean_table
    stage.request.kind, stage.request.outputs = LOSS, 0
    stage.request.barrier, stage.request.guard.origin = 0, NULL
    stage.request.rows.selection, stage.request.effects.absorbed = ALL_ROWS, levels.absorbed
    self.infeasible = False
    over_segments(levels, sum_segment, &stage, cells + pitch)
    if self.infeasible:
        return
    copy(self.squares, levels.partials + cells, count)
    fill(self.squares + count, INFINITY, pitch - count)
    copy(levels.residual, levels.partials, cells)
    if not for_scale:
        weigh_levels(levels)
    solve_levels(levels, table, self.squares, pitch, tolerance)


cdef inline void clear_guesses(Absorber* self, const Design* design) noexcept nogil:
    cdef int64_t first = self.levels.sorted_count, others = self.levels.other_count
    cdef int pitch = table_pitch(design.x.count)
    clear(self.mean_table + first * pitch, others * pitch)
    pitch = table_pitch(design.z.width)
    clear(self.scale_table + first * pitch, others * pitch)


cdef inline bint are_equal(const double* a, const double* b, int count) noexcept nogil:
    cdef int j
    for j in range(count):
        if a[j] != b[j]:
            return False
    return True


cdef inline void fit_mean_effects(Absorber* self, const Request* request) noexcept nogil:
    """Fit the effects in x and y, unless gamma, which alone decides them, is unchanged."""
    cdef int k = request.design.x.width, p = parameter_count(request.design)
    if isnan(self.theta[0]):
        clear_guesses(self, request.design)
    if not (self.has_mean and are_equal(self.theta, request.theta, p)):
        self.scale_tolerance = INFINITY
    if not (self.has_mean and are_equal(self.theta + k, request.theta + k, p - k)):
        self.levels.unsolved = False
        fit_effects(self, request, False, TIGHT_EFFECTS)
        self.has_mean = not self.infeasible
    copy(self.theta, request.theta, p)


cdef inline Status sweep_by_variance(
    Absorber* self, const Request* request, Sums* sums
) noexcept nogil:
    """For a shrunk fit's term. With one factor the effects' parts are exact."""
    cdef Request within = request[0]
    cdef Levels* levels = &self.levels
    cdef const double* shares = levels.absorbed.own_shares
    cdef double log_levels = 0
    cdef Status status
    cdef int64_t level
    clear_guesses(self, request.design)
    fit_effects(self, request, False, TIGHT_EFFECTS)
    self.has_mean, self.theta[0] = False, NAN  # the tables are not those of the loss
    for level in range(levels.sorted_count + levels.other_count):
        log_levels += shares[level] * log(levels.weights[level])
        levels.weights[level] = shares[level] / levels.weights[level]
    within.effects.absorbed, within.effects.mean = levels.absorbed, self.mean_table
    within.effects.leverages = levels.weights
    status = sweep_rows(self.rows, &within, sums)
    sums.total.log_levels = log_levels
    return status


cdef inline Status sweep_without(Absorber* self, const Request* request, Sums* sums) noexcept nogil:
    cdef const Unit* unit = request.rows.omitted
    cdef Array counts = self.rows.data.counts
    cdef Request others = request[0]
    cdef double* cache = self.rows.cache
    cdef Status status
    cdef int64_t row
    for row in range(self.source.rows):
        self.counts[row] = weight_of(&counts, row)
        if unit.number == (row if unit.codes == NULL else unit.codes[row]):
            self.counts[row] = self.counts[row] - 1 if unit.codes == NULL else 0  # one copy
    others.rows.omitted = NULL
    self.rows.data.counts, self.rows.cache = vector_of(self.counts), NULL
    forget_effects(self)
    status = sweep_absorbed(self, &others, sums)
    self.rows.data.counts, self.rows.cache = counts, cache
    forget_effects(self)
    return status


cdef inline Status sweep_absorbed(void* context, const Request* request, Sums* sums) noexcept nogil:
    cdef Absorber* self = <Absorber*>context
    cdef Request within = request[0]
    cdef bint needs_scores = request.outputs & MEAT or request.groups.totals != NULL
    cdef bint holds_boundary = request.rows.holds_boundary
    # An error in the effects enters a Hessian only by its square.
    cdef double tolerance = TIGHT_EFFECTS if needs_scores else LOOSE_EFFECTS
    if request.rows.omitted != NULL:
        return sweep_without(self, request, sums)
    if request.kind in (LEVERAGES, LIKELIHOOD):
        return sweep_by_variance(self, request, sums)
    if request.kind == SCALE_TEST:
        within.effects.expected_squares = self.levels.absorbed.expected_squares
        return sweep_rows(self.rows, &within, sums)
    if request.kind in (COLUMNS, ABSOLUTE_RESIDUALS) or request.design.scale.kind == DECAY:
        return sweep_rows(self.rows, request, sums)
    fit_mean_effects(self, request)
    if not self.has_mean:
        return sweep_rows(self.rows, request, sums)  # which tells how far outside the domain
    within.effects.absorbed, within.effects.mean = self.levels.absorbed, self.mean_table
    within.effects.weights = self.levels.weights
    if request.kind == COMPARISON or request.assume:
        return sweep_rows(self.rows, &within, sums)
    if needs_scores or request.outputs & HESSIAN:
        if self.owned != request.owned or self.holds_boundary != holds_boundary:
            self.scale_tolerance = INFINITY
        if self.scale_tolerance > tolerance:
            fit_effects(self, request, True, tolerance)
            self.scale_tolerance = 0 if self.levels.direct else tolerance
            self.owned, self.holds_boundary = request.owned, holds_boundary
        within.effects.scale = self.scale_table
    return sweep_rows(self.rows, &within, sums)
