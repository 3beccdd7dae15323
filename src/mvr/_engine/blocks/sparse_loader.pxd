# Load a block of sparse rows: the regressors as their entries, and the other columns as usual.

from libc.stdint cimport int64_t

from mvr._engine.base.request cimport SCORES, Request
from mvr._engine.base.types cimport CONSTANT_COLUMN, PITCH, Array, Data, Design, Side, has_entries
from mvr._engine.blocks.entries cimport Entries, combine_entries
from mvr._engine.blocks.loader cimport (
    Span,
    added_column,
    divide_by_scale,
    first_with_weight,
    load_column,
    load_weights,
    padded,
    row_of,
    x_columns,
)


cdef inline bint suits_entries(const Request* request) noexcept nogil:
    """The outer products of whole scores need every column, and so a dense block."""
    cdef bint forms_scores = request.kind == SCORES or request.correction != NULL
    if request.bread != NULL or forms_scores and request.groups.totals == NULL:
        return False
    return has_entries(request.design)


cdef inline void find_places(
    Entries* entries, const Data* data, const Design* design
) noexcept nogil:
    cdef const Side* side
    cdef int i, j
    for i in range(1 if design.shared else 2):
        side = &design.z if i else &design.x
        for j in range(data.z.columns if i else data.x.columns):
            entries[i].places[j] = -1
        for j in range(side.width):
            if side.source[j] != CONSTANT_COLUMN:
                entries[i].places[side.source[j]] = j


cdef inline void load_side_entries(
    Entries* entries, const Side* side, const Array* array, Span span, const double* w, int real
) noexcept nogil:
    cdef const double* given = <const double*>array.data
    cdef const int* indices = array.indices
    cdef const int* places = entries.places
    cdef int* columns = entries.columns
    cdef double* values = entries.values
    cdef bint constant = side.width > 0 and side.source[0] == CONSTANT_COLUMN
    cdef Py_ssize_t count = 0, i, j
    cdef int64_t row, a
    for i in range(padded(span.count)):
        entries.starts[i] = count
        row = row_of(span, i if w[i] != 0 else real) * array.row_stride
        if constant:
            columns[count], values[count] = 0, 1
            count += 1
        for a in range(array.starts[row], array.starts[row + 1]):
            j = places[indices[a]]
            if j >= 0:
                columns[count], values[count] = j, (given[a] - side.centre[j]) * side.scaling[j]
                count += 1
    entries.starts[padded(span.count)] = count


cdef inline void load_vector(
    double* out, const Array* array, Span span, double centre, double scaling, const double* w,
    int real,
) noexcept nogil:
    cdef int i
    load_column(out, array, 0, span, centre, scaling)
    for i in range(padded(span.count)):
        if w[i] == 0:
            out[i] = out[real]


cdef inline bint load_entries(
    double* block, Entries* entries, const Data* data, const Design* design, Span span
) noexcept nogil:
    """As load_block, after find_places."""
    cdef int k = design.x.width, real
    cdef double t[PITCH]
    load_weights(block, data, design, span)
    real = first_with_weight(block, span.count)
    if real < 0:
        return False
    load_side_entries(entries, &design.x, &data.x, span, block, real)
    if not design.shared:
        entries += 1
        load_side_entries(entries, &design.z, &data.z, span, block, real)
    load_vector(
        <double*>x_columns(block) + k * PITCH, &data.y, span, design.x.centre[k],
        design.x.scaling[k], block, real,
    )
    if design.shrunk:
        load_vector(
            <double*>added_column(block, design), &data.added, span, 0, design.added_unit, block,
            real,
        )
    if design.first != NULL:
        combine_entries(t, entries, design.first + k, padded(span.count))
        divide_by_scale(block, design, t, padded(span.count))
    return True
