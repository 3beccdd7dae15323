# The meat of the scores' totals over periods, under Bartlett's weights. Clusters have no lags.
#
# A period stays in the window for L = lags + 1 units of time, so two that are j apart share L - j
# of those. So the window's sum, integrated over a period's stay, is the weighted sum of its
# neighbours, and the meat is the sum of the totals' products with that. The cost does not grow with
# the lags or the gaps, a zero in a total costs little, and only the periods in the window are kept.

from libc.stdint cimport int64_t

from mvr._engine.base.arena cimport Arena, allocate, allocate_doubles
from mvr._engine.base.linalg cimport clear, copy, rescale
from mvr._engine.base.request cimport COMPARISON, QUEUED_ROWS, Grouped, Request, Window
from mvr._engine.base.simd cimport LANES, load, splat, store
from mvr._engine.base.sums cimport meat_size, score_count, triangle


cdef inline int whole_vectors(int count) noexcept nogil:
    return (count + LANES - 1) // LANES * LANES


cdef inline void allocate_window(
    Window* self, Arena* arena, int64_t room, int count
) noexcept nogil:
    """For at most `room` periods at a time, of `count` scores."""
    cdef int pitch = whole_vectors(count)
    self.room, self.members = room, allocate_doubles(arena, 2 * pitch * room)
    self.times = <int64_t*>allocate(arena, room * sizeof(int64_t))
    self.sum, self.integral = allocate_doubles(arena, pitch), allocate_doubles(arena, pitch)
    self.queue = allocate_doubles(arena, QUEUED_ROWS * pitch)
    self.meat = allocate_doubles(arena, count * pitch)


cdef inline void open_window(
    Window* self, const Request* request, int64_t lags, const int64_t* calendar
) noexcept nogil:
    self.count, self.only_squares = score_count(request), request.kind == COMPARISON
    self.length, self.calendar, self.first, self.size = lags + 1, calendar, 0, 0
    self.pitch, self.queued = whole_vectors(self.count), 0
    clear(self.queue, QUEUED_ROWS * self.pitch)
    clear(self.meat, (1 if self.only_squares else self.count) * self.pitch)


cdef inline void let_time_pass(Window* self, int64_t time) noexcept nogil:
    cdef double passed = time - self.now
    cdef int i
    for i from 0 <= i < (self.pitch if passed > 0 else 0) by LANES:
        store(self.integral + i, load(self.integral + i) + passed * load(self.sum + i))
    self.now = time


cdef inline void release_first(Window* self) noexcept nogil:
    cdef int i, j, pitch = self.pitch
    cdef const double* totals = self.members + 2 * pitch * self.first
    cdef double* neighbours = <double*>totals + pitch
    cdef double* row
    cdef double total
    let_time_pass(self, self.times[self.first] + self.length)
    for i from 0 <= i < pitch by LANES:
        store(neighbours + i, load(self.integral + i) - load(neighbours + i))
        store(self.sum + i, load(self.sum + i) - load(totals + i))
        if self.only_squares:
            store(self.meat + i, load(self.meat + i) + load(totals + i) * load(neighbours + i))
    for i in range(0 if self.only_squares else self.count):
        row, total = self.meat + i * pitch, totals[i]
        for j from 0 <= j <= (i if total != 0 else -1) by LANES:
            store(row + j, load(row + j) + total * load(neighbours + j))
    self.first, self.size = 0 if self.first + 1 == self.room else self.first + 1, self.size - 1


cdef inline void add_period(Window* self, int64_t period, const double* totals) noexcept nogil:
    """Periods must come in order. The totals are read to the end of a vector."""
    cdef int64_t place, time = period if self.calendar == NULL else self.calendar[period]
    cdef int i, pitch = self.pitch
    cdef double* member
    while self.size > 0 and self.times[self.first] + self.length <= time:
        release_first(self)
    if self.size == 0:  # start afresh, without the rounding of earlier sums
        self.now = time
        for i from 0 <= i < pitch by LANES:
            store(self.sum + i, splat(0.0))
            store(self.integral + i, splat(0.0))
    let_time_pass(self, time)
    place = self.first + self.size - (self.room if self.first + self.size >= self.room else 0)
    member, self.times[place], self.size = self.members + 2 * pitch * place, time, self.size + 1
    for i from 0 <= i < pitch by LANES:
        store(member + i, load(totals + i))
        store(member + pitch + i, load(self.integral + i))
        store(self.sum + i, load(self.sum + i) + load(totals + i))


cdef inline void empty_queue(Window* self) noexcept nogil:
    cdef int i
    for i in range(self.queued):
        add_period(self, self.queued_rows[i], self.queue + i * self.pitch)
    clear(self.queue, self.queued * self.pitch)
    self.queued = 0


cdef inline void close_window(double* meat, Window* self, const Request* request) noexcept nogil:
    """Write the meat, packed."""
    cdef int i
    empty_queue(self)
    while self.size > 0:
        release_first(self)
    if self.only_squares:
        copy(meat, self.meat, self.count)
    for i in range(0 if self.only_squares else self.count):
        copy(meat + triangle(i), self.meat + i * self.pitch, i + 1)
    rescale(meat, 1.0 / self.length, meat_size(request))


cdef inline double* group_of(const Grouped* groups, int64_t row, int count) noexcept nogil:
    """Where the row's `count` scores are to be added. Call it once for each row, in order."""
    cdef Window* window = groups.window
    if window == NULL:
        return groups.totals + count * (row if groups.codes == NULL else groups.codes[row])
    if window.queued == QUEUED_ROWS:
        empty_queue(window)
    window.queued_rows[window.queued] = row
    window.queued += 1
    return window.queue + (window.queued - 1) * window.pitch
