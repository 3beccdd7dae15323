# The Source for rows that repeat, as in experiments and surveys.
#
# The loss, its derivatives and the plain meat need only four moments of each distinct row's y.
# Up to three rows with fractional counts have the same moments, so they stand in for the data.
# A request that tells one row from another still goes to the data. The jackknife and the histogram
# need every y, so for those each distinct row has a list of them, its Members.

from libc.math cimport INFINITY, copysign, fabs, frexp, isfinite, ldexp, sqrt
from libc.stdint cimport int32_t, int64_t, uint64_t

from mvr._engine.base.arena cimport Arena, allocate, allocate_doubles, open_arena
from mvr._engine.base.linalg cimport clear, copy
from mvr._engine.base.request cimport (
    ABSOLUTE_RESIDUALS,
    COMPARISON,
    LEAVE_OUT,
    MEAT,
    RESIDUALS,
    SCORES,
    Members,
    Request,
    Source,
    Sums,
)
from mvr._engine.base.simd cimport LANES
from mvr._engine.base.tuning cimport (
    LEAST_SPREAD,
    LEAST_VARIANCE,
    LITTLE_ROOM,
    REPEAT_SAMPLE,
    ROWS_PER_DISTINCT,
    SPREAD_RATIO,
    TWO_VALUED,
)
from mvr._engine.base.types cimport BLOCK, LINEAR, OK, PITCH, Array, Data, Status, interrupted
from mvr._engine.blocks.distinct cimport (
    Distinct,
    Group,
    add_rows,
    empty_table,
    scramble,
    slot_count,
)
from mvr._engine.blocks.loader cimport Span, element, load_column, weight_of
from mvr._engine.sources.buffers cimport ceiling
from mvr._engine.sources.in_memory cimport open_rows
from mvr._engine.sources.sweep cimport Cached, Rows, span_from, sweep_rows


cdef struct Repeats:
    Source source
    Rows* whole
    Rows stand_ins
    Distinct table
    double unit  # a power of two, by which the table's y is multiplied
    int64_t limit  # on its memory, in doubles; 0 where the fit cannot use it
    void* memory
    # Of the stand-ins:
    double* y
    double* counts
    double* weights
    bint has_clusters
    bint lists_members
    int32_t* numbers  # of each row's group, if it does; else NULL
    Members members


cdef inline int column_count(const Data* data) noexcept nogil:
    return data.x.columns + (0 if data.z.data == NULL else data.z.columns)


cdef inline int64_t room_for_members(int64_t rows) noexcept nogil:
    """In doubles: each row's group and its y, and each group's start."""
    return rows // 2 + rows + rows // ROWS_PER_DISTINCT + BLOCK


cdef inline void lay_out_members(Repeats* self, Arena* arena) noexcept nogil:
    cdef int64_t rows = self.whole.data.rows
    self.numbers = NULL
    if self.lists_members:
        self.numbers = <int32_t*>allocate(arena, rows * sizeof(int32_t))
        self.members.deviations = allocate_doubles(arena, rows + LANES)
        self.members.starts = <int64_t*>allocate(
            arena, (rows // ROWS_PER_DISTINCT + 2) * sizeof(int64_t)
        )


cdef inline void lay_out_table(Repeats* self, Arena* arena) noexcept nogil:
    cdef Distinct* table = &self.table
    cdef int64_t room, each
    table.width = LANES * ceiling(column_count(&self.whole.data), LANES)
    each = 3 * (table.width + 3) + sizeof(Group) // 8 + 2  # doubles for a distinct row, with slots
    room = (self.limit - arena.used // 8 - table.width - BLOCK) // each
    table.room = room = min(room, self.whole.data.rows // ROWS_PER_DISTINCT)
    table.shift = 63
    while slot_count(table) < 2 * room:
        table.shift -= 1
    table.slots = <int32_t*>allocate(arena, slot_count(table) * sizeof(int32_t))
    table.groups = <Group*>allocate(arena, (room + 1) * sizeof(Group))
    table.keys = allocate_doubles(arena, table.width)
    self.y, self.counts = allocate_doubles(arena, 3 * room), allocate_doubles(arena, 3 * room)
    self.weights = allocate_doubles(arena, 3 * room)
    table.rows = allocate_doubles(arena, 3 * room * table.width)


cdef inline void copy_columns(
    double* out, int width, const Array* array, Span span
) noexcept nogil:
    cdef double column[PITCH]
    cdef int i, j
    if array.data != NULL:
        for j in range(array.columns):
            load_column(column, array, j, span, 0, 1)
            for i in range(span.count):
                out[i * width + j] = column[i]


cdef inline bint add_span(
    Repeats* self, Span span, const double* y, const double* counts, const double* weights,
    int32_t* numbers,
) noexcept nogil:
    cdef const Data* data = &self.whole.data
    cdef const Array* x = &data.x
    cdef double* copied = self.whole.buffers.blocks
    cdef int width = self.table.width
    cdef bint adjacent = not x.single and (x.column_stride == 8 or x.columns == 1)
    # The table reads up to three rows and a vector too many, which later rows must make room for.
    cdef bint followed = span.index == NULL and span.first + span.count + 3 + LANES <= data.rows
    if adjacent and followed and x.row_stride >= 8 and data.z.data == NULL:
        return add_rows(
            &self.table, x.data + span.first * x.row_stride, x.row_stride, span.count, y, counts,
            weights, numbers,
        )
    copy_columns(copied, width, x, span)
    copy_columns(copied + x.columns, width, &data.z, span)
    return add_rows(&self.table, <char*>copied, 8 * width, span.count, y, counts, weights, numbers)


cdef inline bint seem_few(Repeats* self) noexcept nogil:
    """Estimate the distinct rows from a random sample, as Chao (1984) does. Set the unit of y."""
    cdef const Data* data = &self.whole.data
    cdef Distinct* table = &self.table
    cdef int first, i, size = <int>(REPEAT_SAMPLE * sqrt(<double>table.room))
    cdef int64_t index[BLOCK]
    cdef double present[BLOCK]
    cdef double largest = 0, once = 0, twice = 0
    cdef Span span = Span(first=0, count=0, index=&index[0])
    empty_table(table, column_count(data))
    for first from 0 <= first < size by BLOCK:
        span.count = min(size - first, <int>BLOCK)
        for i in range(span.count):
            index[i] = scramble(first + i) % <uint64_t>data.rows
            present[i] = weight_of(&data.weights, index[i]) * weight_of(&data.counts, index[i]) != 0
            if present[i]:
                largest = max(largest, fabs(element(&data.y, index[i], 0)))
        if not add_span(self, span, present, present, present, NULL):
            return False
        if table.count == first + span.count > 0.4 * size:
            return False  # five pairs should have matched by now
    for i in range(1, table.count + 1):
        once += table.groups[i].count == 1
        twice += table.groups[i].count == 2
    frexp(largest, &i)
    self.unit = ldexp(1, -i)
    return table.count + 0.5 * once * once / (twice + 1) < table.room


cdef inline bint add_every_row(Repeats* self) noexcept nogil:
    cdef const Data* data = &self.whole.data
    cdef double y[PITCH]
    cdef double counts[PITCH]
    cdef double weights[PITCH]
    cdef bint plain = data.counts.data == NULL and data.weights.data == NULL
    cdef Span span
    cdef int32_t* numbers
    cdef int64_t block
    cdef int i
    empty_table(&self.table, column_count(data))
    for block in range(ceiling(data.rows, BLOCK)):
        span = span_from(self.whole, block * BLOCK, BLOCK)
        load_column(y, &data.y, 0, span, 0, self.unit)
        if not plain:
            for i in range(span.count):
                counts[i] = weight_of(&data.counts, span.first + i)
                weights[i] = weight_of(&data.weights, span.first + i) * counts[i]
                if weights[i] == 0:
                    y[i] = counts[i] = 0
        numbers = NULL if self.numbers == NULL else self.numbers + span.first
        if not add_span(self, span, y, counts, NULL if plain else &weights[0], numbers):
            return False
        if block % 256 == 255 and interrupted(&self.whole.buffers.monitor):
            return False
    return True


cdef inline int match_moments(double* y, double* shares, const Group* group) noexcept nogil:
    """Set up to three values with the group's moments. Return how many; 0 if rounding forbids."""
    cdef double mean = group.moments[0] / group.weight, second = group.moments[1] / group.weight
    cdef double third = group.moments[2] / group.weight, fourth = group.moments[3] / group.weight
    cdef double variance = second - mean * mean, sd = sqrt(variance)
    cdef double skewness, spread, far, near
    y[0] = y[1] = y[2] = group.first_y + mean
    shares[0] = 1
    if not isfinite(y[0] + fourth + group.weight):
        return 0
    if second == 0:
        return 1
    if not (variance > max(LEAST_SPREAD * second, LEAST_VARIANCE)):
        return 0
    if sd < LEAST_SPREAD * fabs(y[0]):
        return 0
    skewness = (third - mean * (3 * second - 2 * mean * mean)) / (variance * sd)
    fourth -= mean * (4 * third - mean * (6 * second - 3 * mean * mean))
    spread = fourth / (variance * variance) - skewness * skewness  # 1 for two values; else more
    spread = spread if spread > 1 + TWO_VALUED else 1
    far = 0.5 * skewness + copysign(sqrt(spread + 0.25 * skewness * skewness), skewness)
    near = -spread / far
    y[0], y[1] = y[2] + sd * far, y[2] + sd * near
    shares[0], shares[1] = 1 / (far * (far - near)), 1 / (near * (near - far))
    shares[2] = 1 - 1 / spread
    return 3 if spread > 1 else 2


cdef inline int64_t write_stand_ins(Repeats* self) noexcept nogil:
    """Return the number of stand-ins, or 0. Each group's first reuses its row of the table."""
    cdef Distinct* table = &self.table
    cdef int64_t row, number, count = table.count
    cdef const Group* group
    cdef double y[3]
    cdef double shares[3]
    cdef double members, least = INFINITY, greatest = 0
    cdef int i, values
    for number in range(table.count):
        group = table.groups + number + 1
        members = group.count if group.count > 0 else group.weight
        values = match_moments(y, shares, group)
        if values == 0:
            return 0
        if values > 1:
            least, greatest = min(least, fabs(y[0] - y[1])), max(greatest, fabs(y[0] - y[1]))
        for i in range(values):
            row = count if i > 0 else number
            self.y[row], self.counts[row] = y[i] / self.unit, shares[i] * members
            self.weights[row] = group.weight / members
            if i > 0:
                copy(table.rows + row * table.width, table.rows + number * table.width, table.width)
                count += 1
    # With no spread at all, the squares of a tiny y may have underflowed.
    return count if count > table.count and least > SPREAD_RATIO * greatest else 0


cdef inline void list_members(Repeats* self) noexcept nogil:
    """Sort the values of y by their group, whose first stand-in has the group's place."""
    cdef const Data* data = &self.whole.data
    cdef int64_t* ends = <int64_t*>self.members.starts
    cdef double* deviations = <double*>self.members.deviations
    cdef int64_t row, number
    self.members.count, ends[0], ends[1] = self.table.count, 0, 0
    for number in range(1, self.table.count):
        ends[number + 1] = ends[number] + <int64_t>self.table.groups[number].weight
    for row in range(data.rows):
        number = self.numbers[row]
        deviations[ends[number]] = element(&data.y, row, 0) - self.y[number - 1]
        ends[number] += 1
    clear(deviations + data.rows, LANES)


cdef inline void point_at(Array* array, const double* values, int width) noexcept nogil:
    if array.data != NULL:
        array.data, array.single = <const char*>values, False
        array.row_stride, array.column_stride = 8 * width, 8


cdef inline void open_stand_ins(Repeats* self, int64_t count, Arena* arena) noexcept nogil:
    cdef Data data = self.whole.data
    cdef Rows* rows = &self.stand_ins
    cdef int64_t blocks = ceiling(count, BLOCK)
    data.rows, data.counts = count, data.y
    point_at(&data.x, self.table.rows, self.table.width)
    point_at(&data.z, self.table.rows + data.x.columns, self.table.width)
    point_at(&data.y, self.y, 1)
    point_at(&data.counts, self.counts, 1)
    point_at(&data.weights, self.weights, 1)
    rows.buffers, rows.subset, rows.sample = self.whole.buffers, NULL, NULL
    arena.used = <char*>(self.table.rows + count * self.table.width) - arena.base
    arena.used = 64 * ceiling(arena.used, 64)
    rows.cached = <Cached*>allocate(arena, blocks * sizeof(Cached))
    rows.cache = allocate_doubles(arena, blocks * rows.buffers.block_size)
    if arena.used > 8 * self.limit:
        rows.cache = NULL
    open_rows(rows, &data, count)


cdef inline Status sweep_repeats(void* context, const Request* request, Sums* sums) noexcept nogil:
    cdef Repeats* self = <Repeats*>context
    cdef bint squares_weights = request.design.sampling_weights and request.outputs & MEAT
    cdef bint by_row = request.rows.sink != NULL or request.kind in (SCORES, COMPARISON)
    cdef bint needs_members = request.kind in (LEAVE_OUT, RESIDUALS)
    cdef Request with_members
    cdef Status status
    # A row that is set aside for its leverage is alone in its group, so it is its own stand-in.
    if needs_members or request.rows.listed != NULL:
        by_row = self.numbers == NULL or request.bread != NULL
        by_row |= self.has_clusters and request.kind != RESIDUALS
    if needs_members and not by_row:
        with_members = request[0]
        with_members.leave_out.members = &self.members
        status = sweep_rows(&self.stand_ins, &with_members, sums)
        if status == OK and sums.greatest.curvature_share > 1 - LITTLE_ROOM:
            self.numbers, sums.greatest.is_void = NULL, True  # the next one is by rows
        return status
    # Moments do not fix the sum of |r|. For exp, the start that it gives can decide the minimum.
    if request.kind == ABSOLUTE_RESIDUALS and request.baseline == NULL:
        by_row = request.design.scale.kind != LINEAR
    if by_row or squares_weights or request.groups.totals != NULL or request.groups.codes != NULL:
        return sweep_rows(self.whole, request, sums)
    return sweep_rows(&self.stand_ins, request, sums)


cdef inline Source* source_for_repeats(Repeats* self, Rows* whole) noexcept nogil:
    """The source of the stand-ins if enough rows repeat, and otherwise that of the data."""
    cdef Arena arena = open_arena(self.memory)
    cdef int64_t count
    if self.limit == 0 or self.memory == NULL:
        return &whole.source
    self.whole = whole
    lay_out_members(self, &arena)
    lay_out_table(self, &arena)
    if self.table.room < 1 or not seem_few(self):
        return &whole.source
    whole.buffers.rows_swept += whole.source.rows
    count = write_stand_ins(self) if add_every_row(self) else 0
    if count == 0:
        return &whole.source
    whole.cache = NULL  # the table may be in its place
    if self.lists_members:
        list_members(self)
    open_stand_ins(self, count, &arena)
    self.source = Source(
        context=self, rows=whole.source.rows, samples=False, guesses=True, distant=False,
        sweep=sweep_repeats, locate=NULL, find_tails=NULL, subset=NULL,
    )
    return &self.source
