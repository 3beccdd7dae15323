# Convert up to BLOCK of the caller's rows, in any layout, into a block of working columns.
#
# A block is column-major: each row's weight times its count, the weight alone, the mean's columns,
# y, then the scale's columns unless they are shared, a shrunk fit's added term, and any
# inflation. Padding and rows of weight zero hold a copy of a real row, so kernels need no masks.

from libc.stdint cimport int64_t

from mvr._engine.base.linalg cimport fill
from mvr._engine.base.scales cimport evaluate_scale
from mvr._engine.base.simd cimport (
    LANES,
    assume,
    gather_doubles,
    gather_floats,
    gather_four,
    gather_two,
    load,
    load_floats,
    prefetch,
    read_double,
    read_float,
    splat,
    store,
    unrolled,
    vec,
)
from mvr._engine.base.sums cimport Shape
from mvr._engine.base.types cimport (
    BLOCK,
    CONSTANT_COLUMN,
    OUTCOME_COLUMN,
    PITCH,
    Array,
    Data,
    Design,
    Side,
)
from mvr._engine.blocks.prefetch cimport Prefetcher, prefetch_share
from mvr._engine.blocks.products cimport ROW_GROUP, combine


cdef struct Span:
    # `count` rows from `first` on, of the data or, where given, of the index.
    int64_t first
    int count
    const int64_t* index


cdef inline int64_t block_size(Shape shape) noexcept nogil:
    return (3 + shape.shrunk + shape.inflated + shape.x + (0 if shape.shared else shape.z)) * PITCH


cdef inline const double* x_columns(const double* block) noexcept nogil:
    return block + 2 * PITCH


cdef inline const double* unit_weights(const double* block, const Design* design) noexcept nogil:
    if design.weighted:
        return block + PITCH
    return NULL


cdef inline const double* z_columns(const double* block, const Design* design) noexcept nogil:
    return block + PITCH * (2 if design.shared else 2 + design.x.count)


cdef inline const double* after_regressors(
    const double* block, const Design* design
) noexcept nogil:
    return block + PITCH * (2 + design.x.count + (0 if design.shared else design.z.count))


cdef inline const double* added_column(const double* block, const Design* design) noexcept nogil:
    return after_regressors(block, design) if design.shrunk else NULL


cdef inline const double* inflation_column(
    const double* block, const Design* design
) noexcept nogil:
    return after_regressors(block, design) + design.shrunk * PITCH if design.inflated else NULL


cdef inline int padded(int rows) noexcept nogil:
    return (rows + ROW_GROUP - 1) // ROW_GROUP * ROW_GROUP


cdef inline double element(const Array* array, int64_t row, int column) noexcept nogil:
    cdef const char* address = array.data + row * array.row_stride + column * array.column_stride
    return read_float(address) if array.single else read_double(address)


cdef inline double entry(const Array* array, int64_t row, int column) noexcept nogil:
    """As element, for a sparse array."""
    cdef int64_t a
    for a in range(array.starts[row], array.starts[row + 1]):
        if array.indices[a] == column:
            return (<const double*>array.data)[a]
    return 0


cdef inline int64_t row_of(Span span, int i) noexcept nogil:
    return span.index[span.first + i] if span.index != NULL else span.first + i


cdef inline Span without_needless_index(Span span) noexcept nogil:
    """Adjacent rows load far sooner without one. The index must be in order."""
    if span.index != NULL and row_of(span, span.count - 1) - row_of(span, 0) < span.count:
        return Span(first=row_of(span, 0), count=span.count, index=NULL)
    return span


cdef inline void load_rest(
    double* out, const Array* array, int column, Span span, int done, double centre, double scaling
) noexcept nogil:
    cdef int i
    for i in range(done, span.count):
        out[i] = (element(array, row_of(span, i), column) - centre) * scaling


cdef inline int vector_rows(Span span) noexcept nogil:
    return 0 if span.index != NULL else span.count // LANES * LANES


cdef inline void load_column(
    double* out, const Array* array, int column, Span span, double centre, double scaling
) noexcept nogil:
    cdef int64_t stride = array.row_stride
    cdef const char* x = array.data + span.first * stride + column * array.column_stride
    cdef int whole = vector_rows(span)
    cdef int64_t i
    if array.columns == 1 and 0 < stride <= 8:  # y or weights, which Prefetcher leaves out
        for i from BLOCK <= i < BLOCK + span.count by 8:
            prefetch(x + i * stride)
    if array.single and stride == sizeof(float):
        for i from 0 <= i < whole by LANES:
            store(out + i, (load_floats(x + i * 4) - centre) * scaling)
    elif array.single:
        for i from 0 <= i < whole by LANES:
            store(out + i, (gather_floats(x + i * stride, stride) - centre) * scaling)
    elif stride == sizeof(double):
        for i from 0 <= i < whole by LANES:
            store(out + i, (load(x + i * 8) - centre) * scaling)
    else:
        for i from 0 <= i < whole by LANES:
            store(out + i, (gather_doubles(x + i * stride, stride) - centre) * scaling)
    load_rest(out, array, column, span, whole, centre, scaling)


cdef inline unrolled load_tile(
    double* out, const char* x, int64_t stride, int width, int rows, const double* centre,
    const double* scaling,
) noexcept nogil:
    """Two or four adjacent columns of a row-major matrix of doubles."""
    cdef vec centres[4]
    cdef vec scalings[4]
    cdef vec values[4]
    cdef int64_t i
    cdef int j
    for j in range(width):
        centres[j], scalings[j] = splat(centre[j]), splat(scaling[j])
    for i from 0 <= i < rows by LANES:
        if width == 4:
            gather_four(x + i * stride, stride, values)
        else:
            gather_two(x + i * stride, stride, values)
        for j in range(width):
            store(out + j * PITCH + i, (values[j] - centres[j]) * scalings[j])


cdef inline void load_adjacent(
    double* out, const Array* array, int column, int width, Span span, const double* centre,
    const double* scaling, Prefetcher* prefetcher,
) noexcept nogil:
    """At least two columns. The last tile overlaps the one before, so as not to overhang."""
    cdef int64_t stride = array.row_stride
    cdef const char* x = array.data + span.first * stride + column * sizeof(double)
    cdef int whole = vector_rows(span)
    cdef int j = 0
    while j + 2 < width and width >= 4:
        j = min(j, width - 4)
        if prefetcher != NULL:
            prefetch_share(prefetcher)
        load_tile(out + j * PITCH, x + 8 * j, stride, 4, whole, centre + j, scaling + j)
        j += 4
    while j < width:
        j = min(j, width - 2)
        load_tile(out + j * PITCH, x + 8 * j, stride, 2, whole, centre + j, scaling + j)
        j += 2
    if whole < span.count:
        for j in range(width):
            load_rest(out + j * PITCH, array, column + j, span, whole, centre[j], scaling[j])


cdef inline int adjacent_columns(const Side* side, int first) noexcept nogil:
    cdef int count = side.width - first
    while side.source[first + count - 1] - side.source[first] >= count:
        count //= 2
    return count


cdef inline void expand_sparse(
    double* out, const Side* side, const Array* x, Span span
) noexcept nogil:
    cdef bint constant = side.width > 0 and side.source[0] == CONSTANT_COLUMN
    cdef const double* values = <const double*>x.data
    cdef int64_t row, a
    cdef int i, j
    for j in range(side.width):
        fill(out + j * PITCH, 1 if j < constant else 0, span.count)  # only full ones are centred
    if side.width > constant:
        for i in range(span.count):
            row = row_of(span, i) * x.row_stride
            for a in range(x.starts[row], x.starts[row + 1]):
                j = min(x.indices[a] + constant, side.width - 1)
                while j > 0 and side.source[j] > x.indices[a]:
                    j -= 1  # for each dropped column
                if side.source[j] == x.indices[a]:
                    out[j * PITCH + i] = (values[a] - side.centre[j]) * side.scaling[j]


cdef inline void load_side(
    double* out, const Side* side, const Array* x, const Array* y, Span span, Prefetcher* prefetcher
) noexcept nogil:
    cdef bint row_major = not x.single and x.column_stride == sizeof(double)
    cdef int j = 0, source, width
    if x.starts != NULL:
        expand_sparse(out, side, x, span)
        j = side.width
    while j < side.count:
        source = side.source[j]
        width = adjacent_columns(side, j) if row_major and source >= 0 else 1
        if source == CONSTANT_COLUMN:
            fill(out + j * PITCH, 1, span.count)
        elif source == OUTCOME_COLUMN:
            load_column(out + j * PITCH, y, 0, span, side.centre[j], side.scaling[j])
        elif width > 1:
            load_adjacent(
                out + j * PITCH, x, source, width, span, side.centre + j, side.scaling + j,
                prefetcher,
            )
        else:
            if prefetcher != NULL and j % 4 == 0:
                prefetch_share(prefetcher)
            load_column(out + j * PITCH, x, source, span, side.centre[j], side.scaling[j])
        j += width


cdef inline void whiten(double* columns, const Side* side, int rows) noexcept nogil:
    cdef int j
    if side.mixed:
        for j in range(side.count - 1, -1, -1):
            combine(columns + j * PITCH, columns, j + 1, side.mix + j * side.count, rows)


cdef inline void load_weights(
    double* block, const Data* data, const Design* design, Span span
) noexcept nogil:
    cdef double* v = block + PITCH
    cdef int padding = padded(span.count) - span.count
    cdef int i
    if data.counts.data != NULL:
        load_column(block, &data.counts, 0, span, 0, 1)
    else:
        fill(block, 1, span.count)
    fill(block + span.count, 0, padding)
    if data.weights.data != NULL:
        load_column(v, &data.weights, 0, span, 0, design.weight_scaling)
        fill(v + span.count, 0, padding)
        for i in range(span.count):
            block[i] *= v[i]
    elif design.weighted:
        fill(v, 1, span.count + padding)


cdef inline int first_with_weight(const double* block, int rows) noexcept nogil:
    cdef int i
    for i in range(rows):
        if block[i] != 0:
            return i
    return -1


cdef inline void divide_by_scale(
    double* block, const Design* design, const double* t, int rows
) noexcept nogil:
    """The efficient step's weights, from the first step's t."""
    cdef double s[3 * PITCH]
    cdef int i
    assume(rows > 0)
    evaluate_scale(&design.scale, t, rows, s)
    for i in range(rows):
        block[i] /= s[i]
        block[PITCH + i] /= s[i]


cdef inline bint load_block(
    double* block, const Data* data, const Design* design, Span span, Prefetcher* prefetcher
) noexcept nogil:
    """Fill the block, unless every row has weight zero."""
    cdef int columns = design.x.count + (0 if design.shared else design.z.count)
    cdef double* x = <double*>x_columns(block)
    cdef double* z = <double*>z_columns(block, design)
    cdef bint gaps = data.weights.data != NULL or data.counts.data != NULL
    cdef int rows = padded(span.count)
    cdef double t[PITCH]
    cdef int real, i, j
    load_weights(block, data, design, span)
    real = first_with_weight(block, span.count)
    if real < 0:
        return False
    load_side(x, &design.x, &data.x, &data.y, span, prefetcher)
    if not design.shared:
        load_side(z, &design.z, &data.z, NULL, span, prefetcher)
    if design.shrunk:
        load_column(x + columns * PITCH, &data.added, 0, span, 0, design.added_unit)
        columns += 1
    if design.inflated:
        load_column(x + columns * PITCH, &data.inflation, 0, span, 0, 1)
        columns += 1
    for i in range(0 if gaps else span.count, rows):
        if block[i] == 0:
            for j in range(columns):
                x[j * PITCH + i] = x[j * PITCH + real]
    whiten(x, &design.x, rows)
    if not design.shared:
        whiten(z, &design.z, rows)
    if design.first != NULL:
        combine(t, z, design.z.width, design.first + design.x.width, rows)
        divide_by_scale(block, design, t, rows)
    return True


cdef inline double weight_of(const Array* weights, int64_t row) noexcept nogil:
    return 1 if weights.data == NULL else element(weights, row, 0)
