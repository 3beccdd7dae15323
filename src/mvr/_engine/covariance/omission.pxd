# The rows without one cluster, as a Source.
#
# The cluster's rows get a count of zero. So does a row that this leaves alone in an absorbed level,
# as in any fit. Some directions of theta may then have no rows left to decide them, as with the
# cluster's own dummy. Those have no standard error, and a quadratic holds them where they were.

from libc.stdint cimport int64_t

from mvr._engine.base.arena cimport Arena, allocate_doubles
from mvr._engine.base.linalg cimport (
    add_multiple,
    cholesky,
    clear,
    congruence,
    dot,
    invert_chol,
    multiply,
    separate_range,
)
from mvr._engine.base.request cimport GRADIENT, HESSIAN, Request, Source, Sums
from mvr._engine.base.sums cimport Shape, gamma_offset, parameter_count, triangle, unpack
from mvr._engine.base.tuning cimport NOT_IDENTIFIED
from mvr._engine.base.types cimport OK, Absorbed, Array, Design, Status, vector_of
from mvr._engine.blocks.loader cimport weight_of
from mvr._engine.covariance.degrees cimport sum_expected_hessian
from mvr._engine.covariance.parts cimport Sandwich, add_direction
from mvr._engine.covariance.refits cimport (
    Refits,
    add_outer_product,
    note_leverage_of_one,
    weigh_by_first,
)
from mvr._engine.solve.state cimport Solver
from mvr._engine.sources.absorbed cimport Absorber, forget_effects
from mvr._engine.sources.levels cimport Levels
from mvr._engine.sources.sweep cimport Rows


cdef struct Omission:
    Source source  # the loss with that quadratic
    Source* whole
    Rows* rows
    Absorber* absorber  # or NULL
    Array own_counts  # the data's
    double* counts
    double* root  # the inverse Cholesky triangle of all the rows' expected Hessian at OLS
    double* curvature  # of the quadratic
    double* slope  # and its gradient at the theta in hand
    const Refits* refits


cdef inline void allocate_omission(
    Omission* self, Arena* arena, int64_t rows, Shape shape
) noexcept nogil:
    cdef int size = shape.x + shape.z
    self.counts, self.slope = allocate_doubles(arena, rows), allocate_doubles(arena, size)
    self.root = allocate_doubles(arena, size * size)
    self.curvature = allocate_doubles(arena, size * size)


cdef inline Status sweep_held(void* context, const Request* request, Sums* sums) noexcept nogil:
    cdef Omission* self = <Omission*>context
    cdef const Design* design = request.design
    cdef const Refits* refits = self.refits
    cdef bint is_first_step = refits.first != NULL and design.first == NULL
    cdef const double* centre = refits.first.theta if is_first_step else refits.base
    cdef Status status = self.whole.sweep(self.whole.context, request, sums)
    cdef int i, k = design.x.width, p = parameter_count(design)
    cdef double* for_gamma = sums.hessian + gamma_offset(design)
    cdef const double* row
    for i in range(p):
        row = self.curvature + i * p
        self.slope[i] = dot(row, request.theta, p) - dot(row, centre, p)
        sums.total.loss += 0.5 * self.slope[i] * (request.theta[i] - centre[i])
        if request.outputs & HESSIAN and i < k:
            add_multiple(sums.hessian + triangle(i), 1, row, i + 1)
        elif request.outputs & HESSIAN:
            add_multiple(for_gamma + triangle(i - k), 1, row + k, i - k + 1)
    if request.outputs & GRADIENT:
        add_multiple(sums.gradient, 1, self.slope, p)
    return status


cdef inline Status write_even_hessian(double* out, Omission* self, Refits* refits) noexcept nogil:
    """At OLS, where no row's weight swamps the others'. It is singular only if the columns are."""
    cdef Solver* solver = refits.solver
    cdef Status status
    weigh_by_first(refits, NULL)
    status = sum_expected_hessian(solver, self.whole, solver.ols_point)
    unpack(out, solver.trial.sums.hessian, solver.design)
    return status


cdef inline Status open_omission(Omission* self, Refits* refits) noexcept nogil:
    """Once `whole`, `rows` and `absorber` are set."""
    cdef Solver* solver = refits.solver
    cdef double* hessian = refits.sandwich.scratch[0]
    cdef Status status = write_even_hessian(hessian, self, refits)
    cholesky(hessian, solver.size, 0, True, solver.monitor)
    invert_chol(self.root, hessian, solver.size, solver.monitor)
    self.own_counts, self.refits = self.rows.data.counts, refits
    self.source = Source(
        context=self, rows=self.whole.rows, samples=False, guesses=False, distant=False,
        sweep=sweep_held, locate=NULL, find_tails=NULL, subset=NULL,
    )
    return status


cdef inline void use_counts(Omission* self, Array counts, Design* design) noexcept nogil:
    self.rows.data.counts = counts
    design.version += 1
    if self.absorber != NULL:
        forget_effects(self.absorber)


cdef inline void drop_singletons(double* counts, Levels* levels) noexcept nogil:
    """This overwrites the levels' weights."""
    cdef const Absorbed* absorbed = levels.absorbed
    cdef double* sizes = levels.weights
    cdef int f = 0, unchanged = 0
    cdef int64_t row
    while unchanged < absorbed.count:
        clear(sizes, absorbed.offsets[f + 1] - absorbed.offsets[f])
        for row in range(absorbed.rows):
            sizes[absorbed.codes[f][row]] += counts[row]
        unchanged += 1
        for row in range(absorbed.rows):
            if counts[row] > 0 and sizes[absorbed.codes[f][row]] == 1:
                counts[row], unchanged = 0, 0
        f = (f + 1) % absorbed.count


cdef inline bint hold_undecided(
    Omission* self, Sandwich* sandwich, const Solver* solver
) noexcept nogil:
    """Note and hold the directions that sandwich.scratch[0] lacks. False if there are none."""
    cdef double* hessian = sandwich.scratch[0]
    cdef double* basis = sandwich.scratch[1]
    cdef double* direction = sandwich.scratch[2]
    cdef int j, k = solver.design.x.width, p = solver.size
    cdef bint found = False
    congruence(hessian, self.root, hessian, p, p, basis, solver.monitor)
    separate_range(hessian, p, NOT_IDENTIFIED, basis, solver.monitor)
    clear(self.curvature, p * p)
    for j in range(p):
        if hessian[j * p + j] == 0:
            multiply(direction, basis + j * p, self.root, 1, p, p, solver.monitor)
            add_direction(sandwich, solver, j >= k, direction + k * (j >= k))
            add_outer_product(
                self.curvature, solver.sides.weight / dot(direction, direction, p), direction, p
            )
            found = True
    return found


cdef inline Status omit_cluster(
    Omission* self, Refits* refits, const int64_t* codes, int64_t cluster
) noexcept nogil:
    """Make the other clusters' rows the solver's whole source."""
    cdef int64_t row, first_row = -1
    cdef Status status
    for row in range(self.whole.rows):
        self.counts[row] = weight_of(&self.own_counts, row)
        if codes[row] == cluster:
            if first_row < 0 and self.counts[row] * weight_of(&self.rows.data.weights, row) > 0:
                first_row = row
            self.counts[row] = 0
    if self.absorber != NULL:
        drop_singletons(self.counts, &self.absorber.levels)
    use_counts(self, vector_of(self.counts), refits.design)
    status = write_even_hessian(refits.sandwich.scratch[0], self, refits)
    refits.solver.whole = self.whole
    if status == OK and hold_undecided(self, refits.sandwich, refits.solver):
        note_leverage_of_one(refits.report, first_row)
        refits.solver.whole = &self.source
    return status
