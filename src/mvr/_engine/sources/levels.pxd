# Weighted least squares on the dummies of several factors, from sums over their levels.
#
# The rows are sorted by the first factor, which has the most levels, and it is eliminated exactly.
# That leaves S a = b for the levels of the others. S is decomposed if it is small, and otherwise
# conjugate gradients multiply by it with a pass over the rows. Their preconditioner is its
# diagonal until that proves slow, and then the second factor's network (network.pxd).
#
# The rows are cut into segments, between levels of the first factor. Each has its own sums for the
# other factors, and those are added in order, so the thread count changes no bit.

from libc.math cimport INFINITY, pow, sqrt
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memset

from mvr._engine.base.arena cimport Arena, allocate, allocate_doubles
from mvr._engine.base.linalg cimport add_multiple, cholesky, clear, copy, dot, fill, solve
from mvr._engine.base.options cimport Options
from mvr._engine.base.simd cimport load_quad, make_quad, quad, store_quad, unrolled
from mvr._engine.base.sums cimport triangle
from mvr._engine.base.tuning cimport (
    DIAGONAL_STEPS,
    DIRECT_WORK,
    EFFECT_ITERATIONS,
    GRAM_NOISE,
    LINK_STEPS,
    MAX_DIRECT_LEVELS,
    PIVOT_NOISE,
    REDUNDANT_LEVEL,
    SEGMENT_ROWS,
    WILD_GUESS,
)
from mvr._engine.base.types cimport Absorbed, interrupted
from mvr._engine.kernels.effects cimport other_level, table_pitch
from mvr._engine.platform.platform cimport platform_parallel_for, platform_task
from mvr._engine.sources.buffers cimport Buffers, ceiling
from mvr._engine.sources.network cimport (
    Network,
    add_neighbour,
    allocate_network,
    decompose_network,
    link_neighbours,
    open_network,
    solve_network,
)


cdef enum:
    MAX_SEGMENTS = 32


cdef enum Preconditioning:
    DIAGONAL_FIRST
    NETWORK
    DIAGONAL_ONLY  # the network's decomposition had no room


cdef struct Levels:
    const Absorbed* absorbed
    Buffers* buffers
    int64_t sorted_count  # levels of the first factor
    int64_t other_count
    int64_t* starts  # each of the former's first row, and then the number of rows
    int segments
    int64_t bounds[MAX_SEGMENTS + 1]  # in levels of the first factor
    double* row_weights
    double* weights  # of each level
    int64_t partial_size
    double* partials  # each segment's sums
    double* cells  # for each thread: a level's weight in each of the others',
    int32_t* touched  # and which of those have any
    bint direct
    double* chol  # of S, scaled by the levels' weights
    unsigned char* redundant  # levels that are held at zero
    int redundant_count  # or -1 until they are known
    double* preconditioner  # the diagonal one
    Network network
    Preconditioning by
    int64_t diagonal_steps  # after which the network pays
    unsigned char* links  # whether each level of the first factor has several of another's
    double* residual
    double* preconditioned  # the residual
    double* direction
    double* column
    double* column_sums  # for each column: the target, then three values of conjugate gradients
    int64_t max_iterations
    bint unsolved  # conjugate gradients ran out of steps


cdef struct Pass:
    Levels* levels
    int pitch
    const double* totals  # of the first factor's levels, or NULL for none
    const double* others  # the other factors' effects, or NULL for none
    double* effects  # where to put the first's. NULL sums the fitted values by the others instead


cdef inline bint suits_direct_solve(const Absorbed* absorbed, int64_t others) noexcept nogil:
    cdef double per_level = <double>absorbed.rows / absorbed.offsets[1] * (absorbed.count - 1)
    cdef double pairs = 0.5 * absorbed.offsets[1] * pow(min(per_level, <double>others), 2)
    cdef double work = pairs + pow(<double>others, 3) / 24
    return others <= MAX_DIRECT_LEVELS and work < DIRECT_WORK * (absorbed.rows + 1e5)


cdef inline int64_t most_links(const Absorbed* absorbed) noexcept nogil:
    """The rows at which the second factor changes, and the first does not."""
    cdef const int32_t* first = absorbed.codes[0]
    cdef const int32_t* second = absorbed.codes[1]
    cdef int64_t row, count = 0
    for row in range(1, absorbed.rows):
        count += (first[row] == first[row - 1]) & (second[row] != second[row - 1])
    return count


cdef inline void allocate_levels(
    Levels* self, Arena* arena, const Absorbed* absorbed, Buffers* buffers, int columns
) noexcept nogil:
    cdef int64_t links, others = absorbed.offsets[absorbed.count] - absorbed.offsets[1]
    cdef int pitch = table_pitch(columns)
    self.absorbed, self.buffers = absorbed, buffers
    self.sorted_count, self.other_count = absorbed.offsets[1], others
    self.direct = suits_direct_solve(absorbed, others)
    self.partial_size = max(others * pitch, others + (others * (others + 1) // 2) * self.direct)
    self.partial_size = ceiling(self.partial_size + pitch, 8) * 8
    self.segments = <int>max(
        <int64_t>1,
        min(absorbed.rows // SEGMENT_ROWS, 2 * absorbed.rows // self.partial_size, MAX_SEGMENTS),
    )
    self.starts = <int64_t*>allocate(arena, (self.sorted_count + 1) * sizeof(int64_t))
    self.row_weights = allocate_doubles(arena, absorbed.rows)
    self.weights = allocate_doubles(arena, self.sorted_count + others)
    self.partials = allocate_doubles(arena, self.segments * self.partial_size)
    self.cells = allocate_doubles(arena, buffers.threads * (others + 8))
    self.touched = <int32_t*>allocate(arena, buffers.threads * (others + 16) * sizeof(int32_t))
    self.chol = allocate_doubles(arena, others * others * self.direct)
    self.redundant = <unsigned char*>allocate(arena, others)
    self.preconditioner = allocate_doubles(arena, others)
    self.residual = allocate_doubles(arena, others * pitch)
    self.direction = allocate_doubles(arena, others * pitch)
    self.links = <unsigned char*>allocate(arena, self.sorted_count)
    if not self.direct:
        self.preconditioned = allocate_doubles(arena, others * pitch)
        links = most_links(absorbed)
        allocate_network(&self.network, arena, absorbed.offsets[2] - absorbed.offsets[1], links)
        self.diagonal_steps = DIAGONAL_STEPS + LINK_STEPS * links // absorbed.rows
    self.column = allocate_doubles(arena, others)
    self.column_sums = allocate_doubles(arena, 4 * pitch)


cdef inline void open_levels(Levels* self, const Options* options) noexcept nogil:
    cdef const int32_t* codes = self.absorbed.codes[0]
    cdef int64_t rows = self.absorbed.rows, row
    cdef int segment
    for row in range(rows - 1, -1, -1):
        self.starts[codes[row]] = row
    self.starts[self.sorted_count] = rows
    for segment in range(self.segments):
        self.bounds[segment] = codes[rows * segment // self.segments]
    self.bounds[self.segments] = self.sorted_count
    self.unsolved, self.by = False, DIAGONAL_FIRST
    self.max_iterations = <int64_t>EFFECT_ITERATIONS * options.max_iterations
    clear(self.cells, self.buffers.threads * (self.other_count + 8))


cdef inline double* partial_of(const Levels* self, int64_t segment) noexcept nogil:
    return self.partials + segment * self.partial_size


cdef inline void over_segments(
    Levels* self, platform_task task, void* context, int64_t size
) noexcept nogil:
    """Run the task on each, and leave the total of their first `size` sums in the first's."""
    cdef int segment
    platform_parallel_for(self.segments, self.buffers.threads, task, context)
    for segment in range(1, self.segments):
        add_multiple(self.partials, 1, partial_of(self, segment), size)


cdef inline int64_t schur_size(const Levels* self) noexcept nogil:
    cdef int64_t others = self.other_count
    return others + (others * (others + 1) // 2 if self.direct else others)


cdef inline void weigh_segment(void* context, int64_t segment, int thread) noexcept nogil:
    """Sum the levels' weights, then S's packed lower triangle or else just its diagonal."""
    cdef Levels* self = <Levels*>context
    cdef const Absorbed* absorbed = self.absorbed
    cdef double* weights = partial_of(self, segment)
    cdef double* schur = weights + self.other_count
    cdef double* cells = self.cells + thread * (self.other_count + 8)
    cdef int32_t* touched = self.touched + thread * (self.other_count + 16)
    cdef bint structure = self.direct and self.redundant_count < 0
    cdef int64_t level, row, a, b
    cdef double w, weight, share
    cdef int count, f, e, i, j
    clear(weights, schur_size(self))
    for level in range(self.bounds[segment], self.bounds[segment + 1]):
        weight, count = 0, 0
        for row in range(self.starts[level], self.starts[level + 1]):
            w = self.row_weights[row] != 0 if structure else self.row_weights[row]
            weight += w
            for f in range(1, absorbed.count if w > 0 else 0):
                a = other_level(absorbed, f, row)
                touched[count] = a
                count += cells[a] == 0
                cells[a] += w
                for e in range(1, f if self.direct else 0):
                    schur[triangle(a) + other_level(absorbed, e, row)] += w
        self.weights[level], self.links[level] = weight, count >= absorbed.count
        for i in range(count):
            a, share = touched[i], cells[touched[i]] / weight
            weights[a] += cells[a]
            schur[triangle(a) + a if self.direct else a] += cells[a] * (1 - share)
            if self.direct:
                for j in range(i):
                    b = touched[j]
                    schur[triangle(max(a, b)) + min(a, b)] -= share * cells[b]
        for i in range(count):
            cells[touched[i]] = 0


cdef inline void decompose_schur(Levels* self, double least_pivot) noexcept nogil:
    cdef const double* schur = self.partials + self.other_count
    cdef int n = self.other_count
    cdef int a, b
    cdef bint unused
    for a in range(n):
        unused = self.redundant[a] or self.partials[a] == 0
        self.preconditioner[a] = 0 if unused else 1 / sqrt(self.partials[a])
        for b in range(a + 1):
            self.chol[a * n + b] = (
                schur[triangle(a) + b] * self.preconditioner[a] * self.preconditioner[b]
            )
        self.chol[a * n + a] += self.redundant[a]
    cholesky(self.chol, n, least_pivot, True, &self.buffers.monitor)


cdef inline void use_network(Levels* self) noexcept nogil:
    cdef const int32_t* second = self.absorbed.codes[1]
    cdef int64_t level, row
    open_network(&self.network)
    for level in range(self.sorted_count):
        if self.links[level]:
            for row in range(self.starts[level], self.starts[level + 1]):
                if self.row_weights[row] > 0:
                    add_neighbour(&self.network, second[row], self.row_weights[row], -1)
            link_neighbours(&self.network)
    self.by = NETWORK if decompose_network(&self.network) else DIAGONAL_ONLY


cdef inline void weigh_levels(Levels* self) noexcept nogil:
    """Get ready to solve under row_weights."""
    cdef int64_t n = self.other_count, a
    cdef const double* remainder = self.partials + n
    cdef bint nested
    if self.direct and self.redundant_count < 0:
        # Which levels the others span does not depend on the weights, and equal ones show it best.
        memset(self.redundant, 0, n)
        over_segments(self, weigh_segment, self, schur_size(self))
        decompose_schur(self, REDUNDANT_LEVEL)
        self.redundant_count = 0
        for a in range(n):
            self.redundant[a] = self.chol[a * n + a] > sqrt(0.5 / REDUNDANT_LEVEL)
            self.redundant_count += self.redundant[a]
    over_segments(self, weigh_segment, self, schur_size(self))
    copy(self.weights + self.sorted_count, self.partials, n)
    if self.direct:
        decompose_schur(self, PIVOT_NOISE)
    if not self.direct:
        for a in range(n):
            # A level that is nested in the first factor's has nothing left to fit.
            nested = remainder[a] <= GRAM_NOISE * self.partials[a]
            self.preconditioner[a] = 0 if nested else 1 / remainder[a]
    if self.by == NETWORK:
        use_network(self)


cdef inline unrolled add_others(
    quad* out, double multiple, const Pass* task, int64_t row, int first
) noexcept nogil:
    cdef const Absorbed* absorbed = task.levels.absorbed
    cdef const double* others = task.others + first
    cdef quad effect = load_quad(others + <int64_t>absorbed.codes[1][row] * task.pitch)
    cdef int f
    for f in range(2, absorbed.count):
        effect = effect + load_quad(others + other_level(absorbed, f, row) * task.pitch)
    out[0] = out[0] + effect * multiple


cdef inline void eliminate_segment(void* context, int64_t segment, int thread) noexcept nogil:
    """Fit the first factor, given the others."""
    cdef const Pass* task = <Pass*>context
    cdef const Levels* self = task.levels
    cdef double* sums = partial_of(self, segment)
    cdef double* target
    cdef quad effect, fitted
    cdef int64_t level, row
    cdef int first, f
    if task.effects == NULL:
        clear(sums, self.other_count * task.pitch)
    for first in range(0, task.pitch, 4):
        for level in range(self.bounds[segment], self.bounds[segment + 1]):
            if task.totals == NULL and not self.links[level]:  # it takes up all the others' effects
                continue
            effect = make_quad(0, 0, 0, 0)
            if task.totals != NULL:
                effect = load_quad(task.totals + level * task.pitch + first)
            for row in range(self.starts[level], self.starts[level + 1] * (task.others != NULL)):
                add_others(&effect, -self.row_weights[row], task, row, first)
            if self.weights[level] != 0:
                effect = effect * (1 / self.weights[level])
            if task.effects != NULL:
                store_quad(task.effects + level * task.pitch + first, effect)
                continue
            for row in range(self.starts[level], self.starts[level + 1]):
                fitted = effect
                if task.others != NULL:
                    add_others(&fitted, 1, task, row, first)
                fitted = fitted * self.row_weights[row]
                for f in range(1, self.absorbed.count):
                    target = sums + other_level(self.absorbed, f, row) * task.pitch + first
                    store_quad(target, load_quad(target) + fitted)


cdef inline const double* sum_fitted(
    Levels* self, int pitch, const double* totals, const double* others
) noexcept nogil:
    """With no totals, this is S times the others' effects."""
    cdef Pass task = Pass(levels=self, pitch=pitch, totals=totals, others=others, effects=NULL)
    over_segments(self, eliminate_segment, &task, self.other_count * pitch)
    return self.partials


cdef inline void solve_directly(Levels* self, double* effects, int pitch) noexcept nogil:
    cdef int n = self.other_count
    cdef double* column = self.column
    cdef int a, j
    for j in range(pitch):
        for a in range(n):
            column[a] = self.residual[a * pitch + j] * self.preconditioner[a]
        solve(self.chol, n, column)
        for a in range(n):
            effects[a * pitch + j] = column[a] * self.preconditioner[a]


cdef inline void column_products(
    double* out, const Levels* self, const double* left, const double* right, int pitch
) noexcept nogil:
    cdef quad products
    cdef int64_t i
    cdef int j
    for j in range(0, pitch, 4):
        products = make_quad(0, 0, 0, 0)
        for i from j <= i < self.other_count * pitch by pitch:
            products = products + load_quad(left + i) * load_quad(right + i)
        store_quad(out + j, products)


cdef inline void precondition(double* sizes, Levels* self, int pitch) noexcept nogil:
    """Set the preconditioned residual, and each column's product with it."""
    cdef int64_t a, i, first = self.network.size if self.by == NETWORK else 0
    if self.by == NETWORK:
        copy(self.preconditioned, self.residual, first * pitch)
        solve_network(&self.network, self.preconditioned, pitch)
    for a in range(first, self.other_count):
        for i from a * pitch <= i < (a + 1) * pitch by 4:
            store_quad(
                self.preconditioned + i, load_quad(self.residual + i) * self.preconditioner[a]
            )
    column_products(sizes, self, self.residual, self.preconditioned, pitch)


cdef inline void solve_iteratively(Levels* self, double* effects, int pitch) noexcept nogil:
    """Preconditioned conjugate gradients, on every column at once. A finished one stands still."""
    cdef const double* target = self.column_sums
    cdef double* size = self.column_sums + pitch
    cdef double* before = self.column_sums + 2 * pitch
    cdef double* step = self.column_sums + 3 * pitch
    cdef int64_t cells = self.other_count * pitch, a, i
    cdef const double* product
    cdef quad length, change
    cdef bint active
    cdef int64_t iteration
    cdef int j
    fill(before, INFINITY, pitch)
    clear(self.direction, cells)
    for iteration in range(self.max_iterations):
        if iteration == self.diagonal_steps and self.by == DIAGONAL_FIRST:
            use_network(self)
            fill(before, INFINITY, pitch)  # which starts the directions afresh
        precondition(size, self, pitch)
        active = False
        for j in range(pitch):
            size[j] = size[j] if size[j] > target[j] else 0
            before[j] = size[j] / before[j] if size[j] > 0 else 0
            active |= size[j] > 0
        if not active or interrupted(&self.buffers.monitor):
            return
        for a in range(self.other_count):
            for j in range(0, pitch, 4):
                i = a * pitch + j
                store_quad(
                    self.direction + i,
                    load_quad(self.direction + i) * load_quad(before + j)
                    + load_quad(self.preconditioned + i),
                )
        product = sum_fitted(self, pitch, NULL, self.direction)
        column_products(step, self, self.direction, product, pitch)
        for j in range(pitch):
            step[j], before[j] = size[j] / step[j] if size[j] > 0 else 0, size[j]
        for a in range(self.other_count):
            for j in range(0, pitch, 4):
                i, length = a * pitch + j, load_quad(step + j)
                change = length * load_quad(self.direction + i)
                store_quad(effects + i, load_quad(effects + i) + change)
                change = length * load_quad(product + i)
                store_quad(self.residual + i, load_quad(self.residual + i) - change)
    self.unsolved = True


cdef inline void solve_levels(
    Levels* self, double* table, const double* squares, int pitch, double tolerance
) noexcept nogil:
    """Turn the first factor's totals, in the table, and the others', in residual, into effects.

    The table's rows for the others hold a first guess. `squares` is each column's sum of them.
    """
    cdef double* others = table + self.sorted_count * pitch
    cdef int64_t cells = self.other_count * pitch
    cdef Pass task = Pass(levels=self, pitch=pitch, totals=table, others=NULL, effects=table)
    cdef double* target = self.column_sums
    cdef int j
    if cells > 0 and self.direct:
        add_multiple(self.residual, -1, sum_fitted(self, pitch, table, NULL), cells)
        solve_directly(self, others, pitch)
    elif cells > 0:
        # Beside a boundary row's huge weight, the totals' own rounding can be the limit.
        precondition(target, self, pitch)
        for j in range(pitch):
            target[j] = GRAM_NOISE * GRAM_NOISE * target[j] + tolerance * tolerance * squares[j]
        if not dot(others, others, cells) < WILD_GUESS * cells:
            clear(others, cells)
        add_multiple(self.residual, -1, sum_fitted(self, pitch, table, others), cells)
        solve_iteratively(self, others, pitch)
    task.others = others if cells > 0 else NULL
    over_segments(self, eliminate_segment, &task, 0)
