# A preconditioner for two factors whose levels few rows link, as workers who move link firms.
#
# With the first factor eliminated, the second's equations are the Laplacian of a network. This is
# its approximate Cholesky decomposition, after Kyng and Sachdeva (2016) and Gao, Kyng and Spielman
# (2023). Eliminating a level would link all its neighbours with each other. A random tree with the
# same expected weights takes the place of those links, so their number never grows. Conjugate
# gradients then need a few dozen steps, whatever the network's shape.

from libc.math cimport ldexp
from libc.stdint cimport int32_t, int64_t, uint64_t
from libc.stdlib cimport qsort

from mvr._engine.base.arena cimport Arena, allocate, allocate_doubles
from mvr._engine.base.simd cimport load_quad, quad, store_quad
from mvr._engine.base.tuning cimport LEVEL_FILL, LINK_FILL
from mvr._engine.blocks.distinct cimport scramble
from mvr._engine.sources.buffers cimport ceiling


cdef struct End:
    # One of a link's two ends, in the list of the level at which it lies.
    double weight  # 0 once the link is gone
    int32_t level  # at the other end
    int32_t twin  # that end
    int32_t next  # or -1


cdef struct Neighbour:
    double weight
    int32_t level
    int32_t end  # that of a link to it which may be reused, or -1


cdef struct Network:
    int32_t size
    int32_t end_count
    End* ends
    int32_t* firsts  # of each level's list
    int32_t* degrees  # or -1 once it is eliminated
    int32_t* places  # each level's among the neighbours in hand, or -1
    Neighbour* neighbours
    int neighbour_count
    double* later_weights  # for each of them, the sum from it on
    uint64_t draws
    # The decomposition, in the order of elimination.
    int32_t* order
    double* inverse_pivots  # 0 for the last level of a connected part
    int64_t* starts
    Neighbour* shares  # a level's neighbours, with their shares of its weight
    int64_t room  # for those


cdef inline void allocate_network(
    Network* self, Arena* arena, int64_t size, int64_t links
) noexcept nogil:
    self.size, self.room = size, min(LINK_FILL * links, LEVEL_FILL * size)
    self.ends = <End*>allocate(arena, 2 * links * sizeof(End))
    self.firsts = <int32_t*>allocate(arena, size * sizeof(int32_t))
    self.degrees = <int32_t*>allocate(arena, size * sizeof(int32_t))
    self.places = <int32_t*>allocate(arena, size * sizeof(int32_t))
    self.order = <int32_t*>allocate(arena, size * sizeof(int32_t))
    self.neighbours = <Neighbour*>allocate(arena, size * sizeof(Neighbour))
    self.later_weights = allocate_doubles(arena, size)
    self.inverse_pivots = allocate_doubles(arena, size)
    self.starts = <int64_t*>allocate(arena, (size + 1) * sizeof(int64_t))
    self.shares = <Neighbour*>allocate(arena, self.room * sizeof(Neighbour))


cdef inline void open_network(Network* self) noexcept nogil:
    cdef int32_t level
    self.end_count, self.neighbour_count, self.draws = 0, 0, 0
    for level in range(self.size):
        self.firsts[level], self.degrees[level], self.places[level] = -1, 0, -1


cdef inline bint add_neighbour(
    Network* self, int32_t level, double weight, int32_t end
) noexcept nogil:
    """False if it was one already."""
    if self.places[level] >= 0:
        self.neighbours[self.places[level]].weight += weight
        return False
    self.places[level] = self.neighbour_count
    self.neighbours[self.neighbour_count] = Neighbour(weight, level, end)
    self.neighbour_count += 1
    return True


cdef inline int by_weight(const void* first, const void* second) noexcept nogil:
    cdef const Neighbour* a = <const Neighbour*>first
    cdef const Neighbour* b = <const Neighbour*>second
    if a.weight == b.weight:
        return a.level - b.level
    return -1 if a.weight < b.weight else 1


cdef inline void attach(Network* self, int32_t end, int32_t level) noexcept nogil:
    self.ends[end].next, self.firsts[level] = self.firsts[level], end
    self.degrees[level] += 1


cdef inline void link(
    Network* self, const Neighbour* one, int32_t other, double weight
) noexcept nogil:
    """An old link keeps its far end, which already lies at the first level."""
    cdef int32_t near = self.end_count if one.end < 0 else one.end
    cdef int32_t far = near + 1 if one.end < 0 else self.ends[near].twin
    if one.end < 0:
        self.end_count += 2
        attach(self, far, one.level)
    self.ends[far].weight, self.ends[far].level, self.ends[far].twin = weight, other, near
    self.ends[near].weight, self.ends[near].level, self.ends[near].twin = weight, one.level, far
    attach(self, near, other)


cdef inline void cut_link(Network* self, int32_t end) noexcept nogil:
    self.ends[self.ends[end].twin].weight = 0
    self.degrees[self.ends[end].level] -= 1


cdef inline int draw_later(Network* self, int after) noexcept nogil:
    """One of the later neighbours, with a chance in proportion to its weight."""
    cdef double point = ldexp(scramble(self.draws) >> 11, -53) * self.later_weights[after + 1]
    cdef int middle, low = after + 1, high = self.neighbour_count - 1
    self.draws += 1
    while low < high:
        middle = (low + high + 1) // 2
        if self.later_weights[middle] > point:
            low = middle
        else:
            high = middle - 1
    return low


cdef inline double link_neighbours(Network* self) noexcept nogil:
    """By a tree, and let go of them. Returns their total weight."""
    cdef Neighbour* neighbours = self.neighbours
    cdef int i, count = self.neighbour_count
    cdef double total = 0
    qsort(neighbours, count, sizeof(Neighbour), by_weight)
    for i in range(count - 1, -1, -1):
        total += neighbours[i].weight
        self.later_weights[i], self.places[neighbours[i].level] = total, -1
    for i in range(count - 1):
        link(
            self, neighbours + i, neighbours[draw_later(self, i)].level,
            neighbours[i].weight * (self.later_weights[i + 1] / total),
        )
    if count > 0 and neighbours[count - 1].end >= 0:
        cut_link(self, neighbours[count - 1].end)
    self.neighbour_count = 0
    return total


cdef inline bint eliminate(Network* self, int32_t level, int32_t place) noexcept nogil:
    """False if the decomposition has outgrown its room."""
    cdef int32_t end = self.firsts[level]
    cdef Neighbour* shares = self.shares + self.starts[place]
    cdef double total
    cdef int i, count
    while end >= 0:
        if self.ends[end].weight > 0:
            if not add_neighbour(self, self.ends[end].level, self.ends[end].weight, end):
                cut_link(self, end)
        end = self.ends[end].next
    count = self.neighbour_count
    self.order[place], self.starts[place + 1] = level, self.starts[place] + count
    if self.starts[place + 1] > self.room:
        return False
    total, self.degrees[level] = link_neighbours(self), -1
    self.inverse_pivots[place] = 1 / total if count > 0 else 0
    for i in range(count):
        shares[i] = Neighbour(self.neighbours[i].weight / total, self.neighbours[i].level, -1)
    return True


cdef inline bint decompose_network(Network* self) noexcept nogil:
    """Each round eliminates the levels of low degree, which keeps the decomposition small."""
    cdef int32_t level, done = 0
    cdef int64_t degrees, limit
    self.starts[0] = 0
    while done < self.size:
        degrees = 0
        for level in range(self.size):
            degrees += max(self.degrees[level], 0)
        limit = ceiling(degrees, self.size - done)
        for level in range(self.size):
            if 0 <= self.degrees[level] <= limit:
                if not eliminate(self, level, done):
                    return False
                done += 1
    return True


cdef inline void solve_network(const Network* self, double* table, int pitch) noexcept nogil:
    """In place, for a table with a row for each level."""
    cdef const Neighbour* share
    cdef double* other
    cdef quad own
    cdef int64_t a
    cdef int32_t place
    cdef int j
    for j in range(0, pitch, 4):
        for place in range(self.size):
            own = load_quad(table + <int64_t>self.order[place] * pitch + j)
            for a in range(self.starts[place], self.starts[place + 1]):
                share = self.shares + a
                other = table + <int64_t>share.level * pitch + j
                store_quad(other, load_quad(other) + own * share.weight)
        for place in range(self.size - 1, -1, -1):
            other = table + <int64_t>self.order[place] * pitch + j
            own = load_quad(other) * self.inverse_pivots[place]
            for a in range(self.starts[place], self.starts[place + 1]):
                share = self.shares + a
                own = own + load_quad(table + <int64_t>share.level * pitch + j) * share.weight
            store_quad(other, own)
