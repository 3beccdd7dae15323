# One exact Newton step of the other rows, for a unit that the jackknife leaves out.
#
# With g and H the unit's own gradient and Hessian, the step solves (the whole Hessian - H) d = g.
# The other boundary rows stay on the boundary. The loss is far from quadratic where scales move
# much, and there the step can be far too long. So gamma's part moves the unit's own scales by no
# more than themselves, or than the mean scale. Beta's part is the step of weighted least squares,
# which is exact while the scales stay, plus a limited share of what their move adds.

from libc.math cimport fabs, round, sqrt
from libc.stdint cimport int64_t

from mvr._engine.base.arena cimport Arena, allocate_doubles
from mvr._engine.base.linalg cimport (
    add_multiple,
    copy,
    dot,
    largest_magnitude,
    mirror_lower,
    multiply,
    quadratic_form,
    rescale,
    solve_symmetric,
)
from mvr._engine.base.request cimport (
    ALL_ROWS,
    BOUNDARY_ROWS,
    GRADIENT,
    HESSIAN,
    LOSS,
    MOVES,
    ORDINARY_ROWS,
    Filter,
    Request,
    Selection,
    Sums,
    Unit,
)
from mvr._engine.base.sums cimport (
    Shape,
    packed_capacity,
    packed_size,
    triangle,
    unpack,
    unpack_lower,
    unpack_symmetric,
)
from mvr._engine.base.tuning cimport MOST_COUPLING, SUSPECT_PIVOT, UNDECIDED_PIVOT
from mvr._engine.base.types cimport OK, Design, Status, has_constant_scale
from mvr._engine.covariance.bread cimport add_stiff, set_bread
from mvr._engine.covariance.parts cimport Sandwich, request_held
from mvr._engine.solve.state cimport Solver


cdef struct ExactStep:
    Sandwich* sandwich
    Solver* solver
    # The Hessians are packed.
    double* ordinary  # that of all the ordinary rows
    bint is_current  # it was summed at the estimate itself, and not before the solver's last step
    double* stiff  # that of all the boundary rows
    double largest_stiff
    double* own  # the unit's ordinary rows'
    double* own_stiff
    double* curvature  # dense: what sandwich.hessian has besides the ordinary rows'
    double* gradient  # of all the ordinary rows, which only the boundary rows keep from zero
    double* moves  # the unit's MOVES
    double weight  # and its weight
    double copies  # of its ordinary rows
    double* step
    double* plain  # the step if the scales did not move
    double* first_term  # the bread times the unit's gradient
    double* least  # of each pivot
    double* spare


cdef inline void allocate_exact_step(ExactStep* self, Arena* arena, Shape shape) noexcept nogil:
    cdef int size = shape.x + shape.z, packed = packed_capacity(shape)
    self.ordinary, self.stiff = allocate_doubles(arena, packed), allocate_doubles(arena, packed)
    self.own, self.own_stiff = allocate_doubles(arena, packed), allocate_doubles(arena, packed)
    self.curvature = allocate_doubles(arena, size * size)
    self.moves = allocate_doubles(arena, triangle(shape.z))
    self.gradient, self.step = allocate_doubles(arena, size), allocate_doubles(arena, size)
    self.plain, self.first_term = allocate_doubles(arena, size), allocate_doubles(arena, size)
    self.least, self.spare = allocate_doubles(arena, size), allocate_doubles(arena, size)


cdef inline Status sum_hessian(
    double* out, const ExactStep* self, const Filter* rows, Selection selection, int outputs
) noexcept nogil:
    """Of the ordinary or the boundary rows among those that `rows` lists or omits, or among all."""
    cdef Solver* solver = self.solver
    cdef Request request = request_held(self.sandwich, solver, LOSS, HESSIAN | outputs, selection)
    cdef Status status
    if self.sandwich.boundary_rows == 0:
        request.rows.selection = ALL_ROWS
    if rows != NULL:
        request.rows.listed, request.rows.count = rows.listed, rows.count
        request.rows.omitted = rows.omitted
    status = solver.source.sweep(solver.source.context, &request, &solver.trial.sums)
    copy(out, solver.trial.sums.hessian, packed_size(solver.design))
    return status


cdef inline Status open_exact_step(
    ExactStep* self, Sandwich* sandwich, Solver* solver
) noexcept nogil:
    """After sandwich_parts. It makes the bread one that keeps the boundary rows where they are."""
    cdef int j, p = solver.size
    cdef double* stiff = sandwich.scratch[3]
    cdef Status status
    self.sandwich, self.solver, self.is_current = sandwich, solver, False
    copy(self.ordinary, solver.here.sums.hessian, packed_size(solver.design))
    unpack(self.curvature, self.ordinary, solver.design)
    rescale(self.curvature, -1, p * p)
    add_multiple(self.curvature, 1, sandwich.hessian, p * p)
    for j in range(p):
        self.least[j] = UNDECIDED_PIVOT * fabs(sandwich.hessian[j * p + j])
    if sandwich.boundary_rows == 0:
        return OK
    status = sum_hessian(self.stiff, self, NULL, BOUNDARY_ROWS, 0)
    unpack(stiff, self.stiff, solver.design)
    self.largest_stiff = largest_magnitude(stiff, p * p)
    set_bread(sandwich, solver, stiff)
    return status


cdef inline Status sum_unit(ExactStep* self, const int64_t* rows, int64_t count) noexcept nogil:
    """Set its Hessians and its moves, and set the step to its gradient."""
    cdef const Sums* sums = &self.solver.trial.sums
    cdef int size = triangle(self.solver.design.z.width)
    cdef Filter listed
    cdef Status status
    listed.listed, listed.count, listed.omitted = rows, count, NULL
    status = sum_hessian(self.own, self, &listed, ORDINARY_ROWS, GRADIENT | MOVES)
    copy(self.step, sums.gradient, self.solver.size)
    copy(self.moves, sums.scale_gram, size)
    self.weight, self.copies = sums.total.weight, sums.total.observations
    if status == OK and self.weight > 0 and not self.is_current:
        # Along a direction that the unit alone decides, the two Hessians must cancel to rounding.
        status, self.is_current = sum_hessian(self.ordinary, self, NULL, ORDINARY_ROWS, 0), True
    if status == OK and self.sandwich.boundary_rows > 0:
        status = sum_hessian(self.own_stiff, self, &listed, BOUNDARY_ROWS, MOVES)
        add_multiple(self.moves, 1, sums.scale_gram, size)
        self.weight += sums.total.weight
    return status


cdef inline double keep_one_copy(ExactStep* self) noexcept nogil:
    """After sum_unit of a row. Returns its count."""
    cdef double copies = max(round(self.copies), 1.0)
    rescale(self.own, 1 / copies, packed_size(self.solver.design))
    rescale(self.step, 1 / copies, self.solver.size)
    return copies


cdef inline void take_from(double* part, const double* whole, int size) noexcept nogil:
    cdef int i
    for i in range(size):
        part[i] = whole[i] - part[i]


cdef inline Status fit_effects_without(ExactStep* self, Unit unit) noexcept nogil:
    """After sum_unit. A unit's own sums hold its levels' effects fixed, but they must follow."""
    cdef int size = packed_size(self.solver.design)
    cdef Filter others
    cdef Status status
    others.listed, others.count, others.omitted = NULL, 0, &unit
    status = sum_hessian(self.own, self, &others, ORDINARY_ROWS, GRADIENT)
    take_from(self.own, self.ordinary, size)
    copy(self.step, self.solver.trial.sums.gradient, self.solver.size)
    take_from(self.step, self.gradient, self.solver.size)
    if status == OK and self.sandwich.boundary_rows > 0:
        status = sum_hessian(self.own_stiff, self, &others, BOUNDARY_ROWS, 0)
        take_from(self.own_stiff, self.stiff, size)
    return status


cdef inline bint solve_for_step(double* step, ExactStep* self, bint coupled) noexcept nogil:
    """Turn the unit's gradient into its step. False if the other rows leave its scales open.

    Unless it is `coupled`, beta's part is the one for scales that do not move.
    """
    cdef const Solver* solver = self.solver
    cdef Sandwich* sandwich = self.sandwich
    cdef double** scratch = sandwich.scratch
    cdef double* hessian = scratch[0]
    cdef int j, p = solver.size, k = solver.design.x.width
    cdef bint has_boundary = sandwich.boundary_rows > 0, decided = True
    unpack_lower(hessian, self.own, solver.design, coupled)
    mirror_lower(hessian, p)
    add_multiple(hessian, 1, self.curvature, p * p)
    add_multiple(step, -1, self.gradient, p)
    if has_boundary:
        unpack(scratch[3], self.own_stiff, solver.design)
        add_stiff(hessian, scratch[3], self.largest_stiff, scratch[1], scratch[2], solver)
        copy(self.spare, step, p)
        for j in range(p):
            step[j] = dot(scratch[1] + j * p, self.spare, p)
    solve_symmetric(hessian, p, step, self.least, self.spare)
    if has_boundary:
        copy(self.spare, step, p)
        multiply(step, self.spare, scratch[1], 1, p, p, solver.monitor)
    for j in range(p):
        step[j] += dot(sandwich.bread + j * p, self.gradient, p)  # less that of all the rows
        if not 0 < fabs(hessian[j * p + j]) * self.least[j] < UNDECIDED_PIVOT / SUSPECT_PIVOT:
            sandwich.suspects[0] = True
        if j >= k and hessian[j * p + j] == 0:
            decided = False
    return decided


cdef inline double packed_form(
    const double* packed, const double* vector, int width, double* scratch
) noexcept nogil:
    unpack_symmetric(scratch, packed, width)
    return quadratic_form(scratch, vector, width)


cdef inline double squared_length(const ExactStep* self, const double* step) noexcept nogil:
    """Of beta's part, in the other rows' Hessian."""
    return packed_form(self.own, step, self.solver.design.x.width, self.sandwich.scratch[0])


cdef inline void shorten_coupling(ExactStep* self, double kept) noexcept nogil:
    """Keep at most this share of what the scales' move adds to beta's step."""
    cdef const Solver* solver = self.solver
    cdef int k = solver.design.x.width, p = solver.size
    # The squared length of beta's own error, were the rows independent.
    cdef double error = k * self.sandwich.mean_scale * solver.sides.weight / solver.observations
    cdef double most
    multiply(self.first_term, self.plain, self.sandwich.bread, 1, p, p, solver.monitor)
    solve_for_step(self.plain, self, False)
    add_multiple(self.step, -1, self.plain, k)
    most = MOST_COUPLING * max(error, squared_length(self, self.plain))
    most = max(most, 4 * squared_length(self, self.first_term))  # so that no first term is cut
    rescale(self.step, min(kept, sqrt(most / max(squared_length(self, self.step), most))), k)
    add_multiple(self.step, 1, self.plain, k)


cdef inline void finish_step(ExactStep* self) noexcept nogil:
    """From the unit's gradient in self.step, to its step."""
    cdef const Design* design = self.solver.design
    cdef int k = design.x.width, m = design.z.width, size = packed_size(design)
    # With a constant scale, beta is OLS whatever the scale is, and its step is then exact.
    cdef bint coupled = not has_constant_scale(design)
    cdef double square = 0, kept
    take_from(self.own, self.ordinary, size)
    if self.sandwich.boundary_rows > 0:
        take_from(self.own_stiff, self.stiff, size)
    copy(self.plain, self.step, k + m)
    if solve_for_step(self.step, self, coupled):
        square = packed_form(self.moves, self.step + k, m, self.sandwich.scratch[0]) / self.weight
    kept = 1 / sqrt(square) if square > 1 else 1
    rescale(self.step + k, kept, m)
    if coupled:
        shorten_coupling(self, kept * kept)  # none is left of a step that was infinite
