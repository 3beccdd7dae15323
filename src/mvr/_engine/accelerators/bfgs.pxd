# Quasi-Newton steps from OLS, for many rows of many columns.
#
# There a Hessian costs as much as several gradients. But at OLS it is, up to sampling error, the
# Gram matrices that are already known, and BFGS corrects it as the scale takes shape. Where the
# scale varies little that reaches the optimum, and the only Hessian is the covariance's own.

from libc.math cimport INFINITY, log, pow, sqrt

from mvr._engine.base.arena cimport Arena, allocate_doubles
from mvr._engine.base.linalg cimport add_multiple, copy, dot, fill, rescale, solve
from mvr._engine.base.request cimport GRADIENT, Sums
from mvr._engine.base.scales cimport evaluate_scale
from mvr._engine.base.simd cimport LANES
from mvr._engine.base.sums cimport Shape
from mvr._engine.base.tuning cimport (
    BFGS_CURVATURE,
    BFGS_LEAST_T,
    BFGS_LOSS_SLACK,
    BFGS_OVERHEAD,
    BFGS_RATE_MARGIN,
    BFGS_USEFUL_ERROR,
    CACHE_DOUBLES,
    CACHED_HESSIAN_PARAMETERS,
    HESSIAN_PARAMETERS,
    MAX_BFGS_STEPS,
    ONE_NEWTON_STEP,
    PILOT_STRIDE,
    TWO_NEWTON_STEPS,
)
from mvr._engine.base.types cimport FALL_BACK, OK, PITCH, Status
from mvr._engine.design.columns cimport decompose_gram
from mvr._engine.solve.state cimport Solver, accept_trial, announce, evaluate, place_trial, slope


cdef struct Bfgs:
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
    solve(bfgs.chols[0], k, step)
    solve(bfgs.chols[1], p - k, step + k)
    rescale(step, 1 / sums.total.weight, p)
    rescale(step + k, 1 / (bfgs.s1 * bfgs.s1), p - k)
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


cdef inline void take_step(Bfgs* bfgs, Solver* solver) noexcept nogil:
    announce(solver, bfgs.error)
    accept_trial(solver)
    solver.iterations += 1
    bfgs.count += 1


cdef inline double hessian_cost(const Solver* solver) noexcept nogil:
    """The time of a sweep with the Hessian, over that of one for the gradient alone."""
    cdef bint near = solver.source.rows * solver.size <= 2 * CACHE_DOUBLES
    return 1 + solver.size / ((CACHED_HESSIAN_PARAMETERS if near else HESSIAN_PARAMETERS) * LANES)


cdef inline double steps_left(const Solver* solver, double error, double rate) noexcept nogil:
    """How many steps reach the tolerance, if each multiplies the error by `rate`."""
    return log(solver.tolerance / error) / log(rate) if rate < 0.5 else INFINITY


cdef inline bint beats_newton(const Solver* solver, double error, double rate) noexcept nogil:
    """Whether finishing at this linear rate costs less than Newton's steps would."""
    cdef double newton_steps = 1 + (error > ONE_NEWTON_STEP) + (error > TWO_NEWTON_STEPS)
    return steps_left(solver, error, rate) < newton_steps * hessian_cost(solver) + BFGS_OVERHEAD


cdef inline Status begin_bfgs(Bfgs* bfgs, Solver* solver) noexcept nogil:
    cdef Status status
    bfgs.count = 0
    copy(solver.here.theta, solver.ols_point, solver.size)
    status = evaluate(solver, solver.here, GRADIENT, 0, NULL, 0)
    bfgs.error = find_bfgs_step(bfgs, solver) if status == OK else INFINITY
    return status


cdef inline Status probe(Bfgs* bfgs, Solver* solver) noexcept nogil:
    """Estimate from a share of the rows how far OLS is off. BFGS converges at about that rate."""
    cdef double noise = <double>solver.size / solver.source.rows
    cdef Solver sampled = solver[0]
    cdef Status status
    sampled.stride = PILOT_STRIDE
    status = begin_bfgs(bfgs, &sampled)
    bfgs.error = sqrt(max(bfgs.error * bfgs.error - PILOT_STRIDE * noise, 0.0) + noise)
    return status


cdef inline Status run_bfgs(Bfgs* bfgs, Solver* solver) noexcept nogil:
    """Take steps from OLS for as long as that pays. FALL_BACK unless they end near the optimum."""
    cdef double first_error, before, mean_rate, worst_rate
    cdef Status status
    decompose_grams(bfgs, solver)
    status = probe(bfgs, solver)
    if status != OK or not beats_newton(solver, bfgs.error, bfgs.error):
        return FALL_BACK if status == OK else status
    status = begin_bfgs(bfgs, solver)
    first_error = mean_rate = worst_rate = bfgs.error
    while status == OK and bfgs.error > solver.tolerance and bfgs.count < MAX_BFGS_STEPS:
        if solver.iterations + 1 >= solver.max_iterations:
            break
        place_trial(solver, 1)
        # A last step needs no sweep. Falling short would cost a second covariance, so be wary.
        if BFGS_RATE_MARGIN * worst_rate * bfgs.error <= solver.tolerance:
            take_step(bfgs, solver)
            bfgs.error *= worst_rate
            break
        if not beats_newton(solver, bfgs.error, mean_rate):
            break
        status = evaluate(solver, solver.trial, GRADIENT, 0, NULL, 0)
        if status != OK or not keep_update(bfgs, solver):
            break
        take_step(bfgs, solver)
        before, bfgs.error = bfgs.error, find_bfgs_step(bfgs, solver)
        worst_rate = max(worst_rate, bfgs.error / before)
        mean_rate = pow(bfgs.error / first_error, 1.0 / bfgs.count)
    if status == OK and not (bfgs.count > 0 and bfgs.error < BFGS_USEFUL_ERROR):
        return FALL_BACK
    return status
