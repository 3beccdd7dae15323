# All that a fit knows of ways to save time, here with none.
#
# The build looks for `shortcuts` in the folder accelerators, and finds this one if that is absent.

from mvr._engine.base.arena cimport Arena
from mvr._engine.base.options cimport Options
from mvr._engine.base.request cimport Source
from mvr._engine.base.sums cimport Shape
from mvr._engine.base.types cimport Data, Status
from mvr._engine.solve.solver cimport minimise
from mvr._engine.solve.start cimport Start
from mvr._engine.solve.state cimport Solver, status_of
from mvr._engine.sources.buffers cimport Buffers
from mvr._engine.sources.in_memory cimport allocate_rows
from mvr._engine.sources.sweep cimport Rows


cdef struct Shortcuts:
    char unused  # C has no empty struct


cdef inline void allocate_source(
    Shortcuts* self, Rows* rows, Buffers* buffers, Arena* arena, const Data* data,
    const Options* options, Shape shape,
) noexcept nogil:
    allocate_rows(rows, NULL, NULL, buffers, arena, data.rows, shape, options.threads)


cdef inline Source* open_shortcuts(Shortcuts* self, Source* source, Rows* rows) noexcept nogil:
    """A source with the same sums as the one given."""
    return source


cdef inline Status run_solver(
    Shortcuts* self, Solver* solver, Start start, double* other_loss
) noexcept nogil:
    """Sets other_loss if it came across a minimum besides the one that it ends at."""
    return status_of(solver, minimise(solver, start))


cdef inline void close_shortcuts(Shortcuts* self) noexcept nogil:
    pass
