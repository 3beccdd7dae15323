# Absorbed effects in the caller's units: their unweighted fit to x and y, and a fit's own.

from libc.math cimport sqrt
from libc.stdint cimport int64_t

from mvr._engine.base.flags cimport UNSOLVED_EFFECTS
from mvr._engine.base.linalg cimport clear, copy, dot, rescale
from mvr._engine.base.options cimport Options, Result
from mvr._engine.base.request cimport LOSS, Request
from mvr._engine.base.tuning cimport TIGHTEST_EFFECTS
from mvr._engine.base.types cimport (
    BLOCK,
    INTERRUPTED,
    NOT_CONVERGED,
    OK,
    PITCH,
    Data,
    Demeaned,
    Side,
    Status,
    interrupted,
)
from mvr._engine.blocks.loader cimport Span, load_block, x_columns
from mvr._engine.driver.criterion cimport open_as_given
from mvr._engine.driver.workspace cimport Workspace
from mvr._engine.kernels.effects cimport subtract_effects, table_pitch
from mvr._engine.solve.state cimport request_at
from mvr._engine.sources.absorbed cimport Absorber, clear_guesses, fit_effects, fit_mean_effects
from mvr._engine.sources.levels cimport Levels, over_segments
from mvr._engine.sources.locate cimport has_two_values, locate_data


cdef inline Status demean(
    void* memory, const Data* data, const Options* options, Demeaned* out
) noexcept nogil:
    """The data's z must be given, though it is not used."""
    cdef Workspace work
    cdef Absorber* absorber = &work.absorber
    cdef const Side* side = &work.design.x
    cdef Request request
    cdef int64_t level
    cdef int j, pitch
    open_as_given(&work, memory, data, options, NULL)
    locate_data(&work.design, data)
    pitch = table_pitch(side.count)
    request = request_at(&work.solver, NULL, LOSS, 0)
    clear_guesses(absorber, &work.design)
    fit_effects(absorber, &request, False, TIGHTEST_EFFECTS)
    work.demeaned = out.columns
    over_segments(&absorber.levels, write_residuals, &work, 0)
    for j in range(side.count):
        out.norms[j] = sqrt(absorber.squares[j] / work.design.weight_scaling) / side.scaling[j]
        for level in range(options.absorbed.offsets[options.absorbed.count]):
            out.effects[level * side.count + j] = (
                absorber.mean_table[level * pitch + j] / side.scaling[j]
                + side.centre[j] * (level < absorber.levels.sorted_count)
            )
    out.redundant, out.two_valued = absorber.levels.redundant_count, has_two_values(data)
    if interrupted(&options.monitor):
        return INTERRUPTED
    return NOT_CONVERGED if absorber.levels.unsolved else OK


cdef inline void write_residuals(void* context, int64_t segment, int thread) noexcept nogil:
    cdef Workspace* work = <Workspace*>context
    cdef const Levels* levels = &work.absorber.levels
    cdef const Side* side = &work.design.x
    cdef double* block = work.buffers.blocks + thread * work.buffers.block_size
    cdef double* columns = <double*>x_columns(block)
    cdef int64_t last = levels.starts[levels.bounds[segment + 1]]
    cdef int64_t first = levels.starts[levels.bounds[segment]]
    cdef Span span = Span(first=first, count=0, index=NULL)
    cdef int j
    while span.first < last:
        span.count = min(<int64_t>BLOCK, last - span.first)
        load_block(block, &work.rows.data, &work.design, span, NULL)
        subtract_effects(columns, side.count, work.absorber.mean_table, levels.absorbed, span)
        for j in range(side.count):
            rescale(columns + j * PITCH, 1 / side.scaling[j], span.count)
            first = j * levels.absorbed.rows + span.first
            copy(work.demeaned + first, columns + j * PITCH, span.count)
        span.first += span.count


cdef inline void write_inputs(
    double* out, const double* working, const Side* side, double* unmixed
) noexcept nogil:
    """From a row of working columns, with no constant, to the input columns that were kept."""
    cdef const double* mix
    cdef int j
    for j in range(side.width):
        mix = side.mix + j * side.count
        unmixed[j] = (working[j] - dot(mix, unmixed, j)) / mix[j] if side.mixed else working[j]
        out[side.source[j]] = unmixed[j] / side.scaling[j]


cdef inline void write_effects(Workspace* work, const double* theta, Result* result) noexcept nogil:
    """Result.effects, at theta."""
    cdef Absorber* absorber = &work.absorber
    cdef Request request = request_at(&work.solver, theta, LOSS, 0)
    cdef int k = work.design.x.width, pitch = table_pitch(k + 1), inputs = work.sides[0].inputs
    cdef double unit = result.report.ols_loss
    cdef const double* row
    cdef double* out
    cdef int64_t level
    fit_mean_effects(absorber, &request)
    if absorber.levels.unsolved or not absorber.has_mean:
        result.report.flags |= UNSOLVED_EFFECTS
    for level in range(absorber.levels.sorted_count + absorber.levels.other_count):
        row, out = absorber.mean_table + level * pitch, result.effects + level * (2 + inputs)
        out[0] = (row[k] - dot(row, theta, k)) * unit
        out[1] = absorber.levels.weights[level] / (work.design.weight_scaling * unit)
        clear(out + 2, inputs)
        write_inputs(out + 2, row, &work.design.x, work.sandwich.scratch[0])
