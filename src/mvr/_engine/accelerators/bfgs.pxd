# Quasi-Newton steps, for many rows of many columns, where a Hessian costs several gradients.
#
# At OLS the Hessian is, up to sampling error, the Gram matrices that are already known. Where the
# scale varies little, BFGS reaches the optimum from those, and the only Hessian is the covariance's
# own. Otherwise it starts from Newton's first Hessian near the optimum.

from libc.math cimport INFINITY, log, pow, sqrt

from mvr._engine.accelerators.pilot cimport share_of
from mvr._engine.accelerators.route cimport Route, route_of
from mvr._engine.base.arena cimport Arena, allocate_doubles
from mvr._engine.base.linalg cimport add_multiple, copy, dot, fill, rescale, solve
from mvr._engine.base.request cimport GRADIENT, HESSIAN, Source, Sums
from mvr._engine.base.scales cimport evaluate_scale
from mvr._engine.base.simd cimport LANES
from mvr._engine.base.sums cimport Shape
from mvr._engine.base.tuning cimport (
    BFGS_CURVATURE,
    BFGS_LEAST_T,
    BFGS_LOSS_SLACK,
    BFGS_OVERHEAD,
    BFGS_USEFUL_ERROR,
    CACHE_DOUBLES,
    CACHED_HESSIAN_PARAMETERS,
    HESSIAN_PARAMETERS,
    MAX_BFGS_STEPS,
    ONE_NEWTON_STEP,
    PILOT_STRIDE,
    TWO_NEWTON_STEPS,
)
from mvr._engine.base.types cimport PITCH
from mvr._engine.design.columns cimport decompose_gram
from mvr._engine.solve.newton cimport newton
from mvr._engine.solve.state cimport (
    ABANDONED,
    DONE,
    Checkpoint,
    Solver,
    accept_trial,
    announce,
    evaluate,
    place_trial,
    slope,
)


cdef struct Bfgs:
    bint from_ols  # the first matrix is made of the Gram matrices, and is not Solver.chol
    int count
    double* steps
    double* changes  # of the gradient over each step
    double curvatures[MAX_BFGS_STEPS]  # their products
    double* chols[2]  # of the mean's and the scale's Gram matrix
    double s1  # the scale's slope at OLS, where the Hessian's blocks are xx' and s1^2 zz'
    double error  # the distance to the optimum that is expected from solver.here


cdef inline void allocate_bfgs(Bfgs* bfgs, Arena* arena, Shape shape) noexcept nogil:
    bfgs.steps = allocate_doubles(arena, MAX_BFGS_STEPS * (shape.x + shape.z))
    bfgs.changes = allocate_doubles(arena, MAX_BFGS_STEPS * (shape.x + shape.z))
    bfgs.chols[0] = bfgs.chols[1] = allocate_doubles(arena, shape.x * shape.x)
    if not shape.shared:
        bfgs.chols[1] = allocate_doubles(arena, shape.z * shape.z)


cdef inline void decompose_grams(Bfgs* bfgs, Solver* solver) noexcept nogil:
    cdef double t[LANES]
    cdef double s[3 * PITCH]
    decompose_gram(bfgs.chols[0], solver.sides, solver.monitor)
    if not solver.design.shared:
        decompose_gram(bfgs.chols[1], solver.sides + 1, solver.monitor)
    fill(t, solver.design.scale.level, LANES)
    evaluate_scale(&solver.design.scale, t, LANES, s)
    bfgs.s1 = s[PITCH]


cdef inline double find_bfgs_step(const Bfgs* bfgs, Solver* solver) noexcept nogil:
    """Set the step by BFGS's two loops, and return how far it moves the means and scales."""
    cdef int k = solver.design.x.width, p = solver.size
    cdef const Sums* sums = &solver.here.sums
    cdef double* step = solver.step
    cdef double shares[MAX_BFGS_STEPS]
    cdef int i
    copy(step, sums.gradient, p)
    for i in range(bfgs.count - 1, -1, -1):
        shares[i] = dot(bfgs.steps + i * p, step, p) / bfgs.curvatures[i]
        add_multiple(step, -shares[i], bfgs.changes + i * p, p)
    if bfgs.from_ols:
        solve(bfgs.chols[0], k, step)
        solve(bfgs.chols[1], p - k, step + k)
        rescale(step, 1 / sums.total.weight, p)
        rescale(step + k, 1 / (bfgs.s1 * bfgs.s1), p - k)
    else:
        solve(solver.chol, p, step)
    for i in range(bfgs.count):
        shares[i] -= dot(bfgs.changes + i * p, step, p) / bfgs.curvatures[i]
        add_multiple(step, shares[i], bfgs.steps + i * p, p)
    rescale(step, -1, p)
    return sqrt(-slope(solver, solver.here, 0) * sums.total.inverse_scale) / sums.total.weight


cdef inline bint keep_update(Bfgs* bfgs, const Solver* solver) noexcept nogil:
    """Record the step to the trial point, unless it went anywhere but well downhill."""
    cdef int p = solver.size
    cdef double* change = bfgs.changes + bfgs.count * p
    cdef double start = slope(solver, solver.here, 0), end = slope(solver, solver.trial, 0)
    if solver.design.scale.bounded and not solver.trial.sums.least.t > BFGS_LEAST_T:
        return False
    if not abs(end) < -BFGS_CURVATURE * start:
        return False
    if not solver.trial.sums.total.loss < solver.here.sums.total.loss * BFGS_LOSS_SLACK:
        return False
    copy(bfgs.steps + bfgs.count * p, solver.step, p)
    copy(change, solver.trial.sums.gradient, p)
    add_multiple(change, -1, solver.here.sums.gradient, p)
    bfgs.curvatures[bfgs.count] = end - start
    return True


cdef inline void accept_step(Bfgs* bfgs, Solver* solver) noexcept nogil:
    if bfgs.from_ols or bfgs.count > 0:
        announce(solver, bfgs.error)
    accept_trial(solver)
    solver.iterations += 1
    bfgs.count += 1


cdef inline double hessian_cost(const Solver* solver) noexcept nogil:
    """The time of a sweep with the Hessian, over that of one for the gradient alone."""
    cdef bint near = solver.source.rows * solver.size <= 2 * CACHE_DOUBLES
    return 1 + solver.size / ((CACHED_HESSIAN_PARAMETERS if near else HESSIAN_PARAMETERS) * LANES)


cdef inline bint beats_newton(const Bfgs* bfgs, const Solver* solver, double rate) noexcept nogil:
    """Whether finishing costs less than by Newton, if each step multiplies the error by `rate`."""
    cdef double steps = log(solver.tolerance / bfgs.error) / log(rate) if rate < 0.5 else INFINITY
    cdef double newton_steps = 1 + (bfgs.error > ONE_NEWTON_STEP) + (bfgs.error > TWO_NEWTON_STEPS)
    return steps < newton_steps * hessian_cost(solver) + BFGS_OVERHEAD


cdef inline Checkpoint take_steps(Bfgs* bfgs, Solver* solver) noexcept nogil:
    """From solver.here, whose step is set, for as long as that pays."""
    cdef double first_error = bfgs.error, mean_rate = bfgs.error, worst_rate = bfgs.error
    cdef double before
    cdef Route light = route_of(solver)[0]
    cdef Checkpoint reached = DONE
    light.baseline = NULL  # the first step is the longest, and Newton's method checks the end
    while bfgs.error > solver.tolerance and bfgs.count < MAX_BFGS_STEPS:
        if solver.iterations + 1 >= solver.max_iterations:
            break
        place_trial(solver, 1)
        # A last step needs no sweep. Falling short would cost a second covariance, so be wary.
        if worst_rate * bfgs.error <= solver.tolerance:
            accept_step(bfgs, solver)
            bfgs.error *= worst_rate
            break
        if not beats_newton(bfgs, solver, mean_rate):
            break
        reached = evaluate(
            solver if bfgs.count == 0 else &light.solver, solver.trial, GRADIENT, 0, NULL, 0
        )
        if reached != DONE or not keep_update(bfgs, solver):
            break
        accept_step(bfgs, solver)
        before, bfgs.error = bfgs.error, find_bfgs_step(bfgs, solver)
        worst_rate = max(worst_rate, bfgs.error / before)
        mean_rate = pow(bfgs.error / first_error, 1.0 / bfgs.count)
    return reached


cdef inline Checkpoint begin_at_ols(Bfgs* bfgs, Solver* solver, bint thinned) noexcept nogil:
    """Set the first step, and how far OLS is off. BFGS converges at about that rate."""
    cdef double noise = <double>solver.size / solver.source.rows  # the squared error of sampling
    cdef Route first = route_of(solver)[0]
    cdef Source share = share_of(solver.source)
    cdef Checkpoint reached
    first.solver.source, first.baseline = &share if thinned else solver.source, NULL
    copy(solver.here.theta, solver.ols_point, solver.size)
    reached = evaluate(&first.solver, solver.here, GRADIENT, 0, NULL, 0)
    bfgs.error = find_bfgs_step(bfgs, solver)
    if thinned:
        bfgs.error = sqrt(max(bfgs.error * bfgs.error - PILOT_STRIDE * noise, 0.0) + noise)
    return reached


cdef inline Checkpoint bfgs_from_ols(Bfgs* bfgs, Solver* solver) noexcept nogil:
    """ABANDONED unless the steps end near the optimum."""
    cdef Checkpoint reached
    bfgs.from_ols, bfgs.count = True, 0
    decompose_grams(bfgs, solver)
    reached = begin_at_ols(bfgs, solver, True)
    if reached == DONE and beats_newton(bfgs, solver, bfgs.error):
        reached = begin_at_ols(bfgs, solver, False)
        reached = take_steps(bfgs, solver) if reached == DONE else reached
    if reached == DONE and not (bfgs.count > 0 and bfgs.error < BFGS_USEFUL_ERROR):
        solver.iterations = 0
        return ABANDONED
    return reached


cdef inline Checkpoint bfgs_from_newton(Bfgs* bfgs, Solver* solver) noexcept nogil:
    """Once Newton's method has paused. With no step taken, it can go on as if it had not."""
    cdef Checkpoint reached
    bfgs.from_ols, bfgs.count = False, 0
    bfgs.error = find_bfgs_step(bfgs, solver)
    reached = take_steps(bfgs, solver)
    return DONE if reached == ABANDONED else reached


cdef inline Checkpoint return_to_newton(const Bfgs* bfgs, Solver* solver) noexcept nogil:
    cdef int last = solver.last_outputs if bfgs.error <= solver.tolerance else 0
    cdef Checkpoint reached = DONE
    if bfgs.count > 0:
        reached = evaluate(solver, solver.here, GRADIENT | HESSIAN | last, 0, NULL, 0)
    if solver.design.scale.bounded and not solver.here.sums.least.t > 0 and reached == DONE:
        return ABANDONED  # the last step had no sweep to guard it
    return newton(solver, 1) if reached == DONE else reached
