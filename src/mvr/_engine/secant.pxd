# Quasi-Newton steps from OLS, for many rows of many columns.
#
# There a Hessian costs as much as several gradients. But at OLS it is, up to sampling error, the
# Gram matrices that are already known, and BFGS corrects it as the scale takes shape. Where the
# scale varies little that reaches the optimum, and the only Hessian is the covariance's own.

from libc.math cimport INFINITY, pow, sqrt

from mvr._engine.arena cimport Arena, take_doubles
from mvr._engine.columns cimport Columns, factor_gram
from mvr._engine.linalg cimport add_multiple, copy, dot, fill, rescale, solve
from mvr._engine.scales cimport evaluate_scale
from mvr._engine.simd cimport LANES
from mvr._engine.solver cimport (
    Solver,
    accept_trial,
    announce,
    evaluate,
    hessian_cost,
    place_trial,
    slope,
    steps_left,
)
from mvr._engine.sums cimport Shape
from mvr._engine.types cimport GRADIENT, OK, PITCH, Status, Sums


cdef enum:
    MAX_SECANTS = 16


cdef struct Secants:
    int count
    double* steps
    double* changes  # of the gradient over each step
    double curvatures[MAX_SECANTS]  # their products
    double* factors[2]  # of the mean's and the scale's Gram matrix
    double s1  # the scale's slope at OLS, where the Hessian's blocks are xx' and s1^2 zz'
    double error  # the distance to the optimum that is expected from solver.here


cdef inline void take_secants(Secants* secants, Arena* arena, Shape shape) noexcept nogil:
    secants.steps = take_doubles(arena, MAX_SECANTS * (shape.mean + shape.spread))
    secants.changes = take_doubles(arena, MAX_SECANTS * (shape.mean + shape.spread))


cdef inline void factor_grams(
    Secants* secants, Solver* solver, const Columns* sides
) noexcept nogil:
    cdef int k = solver.design.mean.width
    cdef double t[LANES]
    cdef double s[3 * PITCH]
    secants.factors[0] = secants.factors[1] = solver.factor
    factor_gram(secants.factors[0], sides, solver.monitor)
    if not solver.design.shared:
        secants.factors[1] += k * k
        factor_gram(secants.factors[1], sides + 1, solver.monitor)
    fill(t, solver.design.scale.level, LANES)
    evaluate_scale(&solver.design.scale, t, LANES, s)
    secants.s1 = s[PITCH]


cdef inline double find_secant_step(const Secants* secants, Solver* solver) noexcept nogil:
    """Set the step by BFGS's two loops, and return how far it moves the means and scales."""
    cdef int k = solver.design.mean.width, p = solver.size
    cdef const Sums* sums = &solver.here.sums
    cdef double* step = solver.step
    cdef double shares[MAX_SECANTS]
    cdef int i
    copy(step, sums.gradient, p)
    for i in range(secants.count - 1, -1, -1):
        shares[i] = dot(secants.steps + i * p, step, p) / secants.curvatures[i]
        add_multiple(step, -shares[i], secants.changes + i * p, p)
    solve(secants.factors[0], k, step)
    solve(secants.factors[1], p - k, step + k)
    rescale(step, 1 / sums.weight, p)
    rescale(step + k, 1 / (secants.s1 * secants.s1), p - k)
    for i in range(secants.count):
        shares[i] -= dot(secants.changes + i * p, step, p) / secants.curvatures[i]
        add_multiple(step, shares[i], secants.steps + i * p, p)
    rescale(step, -1, p)
    return sqrt(-slope(solver, &solver.here, 0) * sums.inverse_scale) / sums.weight


cdef inline bint keep_secant(Secants* secants, const Solver* solver) noexcept nogil:
    """Record the step to the trial point, unless it went anywhere but well downhill."""
    cdef int p = solver.size
    cdef double* change = secants.changes + secants.count * p
    cdef double start = slope(solver, &solver.here, 0), end = slope(solver, &solver.trial, 0)
    if solver.design.scale.bounded and not solver.trial.sums.lowest > 0.1:
        return False
    if not abs(end) < -0.7 * start or not solver.trial.sums.loss < solver.here.sums.loss * 1.000001:
        return False
    copy(secants.steps + secants.count * p, solver.step, p)
    copy(change, solver.trial.sums.gradient, p)
    add_multiple(change, -1, solver.here.sums.gradient, p)
    secants.curvatures[secants.count] = end - start
    return True


cdef inline void take_step(Secants* secants, Solver* solver) noexcept nogil:
    announce(solver, secants.error)
    accept_trial(solver)
    solver.iterations += 1
    secants.count += 1


cdef inline bint beats_newton(const Solver* solver, double error, double rate) noexcept nogil:
    """Whether finishing at this linear rate costs less than Newton's steps would."""
    cdef double newton_steps = 1 + (error > 1e-3) + (error > 3e-2)
    return steps_left(solver, error, rate) < newton_steps * hessian_cost(solver) + 2


cdef inline Status begin_secants(Secants* secants, Solver* solver) noexcept nogil:
    cdef Status status
    secants.count = 0
    copy(solver.here.theta, solver.centre, solver.size)
    status = evaluate(solver, &solver.here, GRADIENT, 0, NULL, 0)
    secants.error = find_secant_step(secants, solver) if status == OK else INFINITY
    return status


cdef inline Status probe(Secants* secants, Solver* solver, int stride) noexcept nogil:
    """Estimate from a share of the rows how far OLS is off, which is also about the rate."""
    cdef double noise = <double>solver.size / solver.source.rows
    cdef Status status
    solver.stride = stride
    status = begin_secants(secants, solver)
    solver.stride = 1
    secants.error = sqrt(max(secants.error * secants.error - stride * noise, 0.0) + noise)
    return status


cdef inline Status follow_secants(
    Secants* secants, Solver* solver, const Columns* sides, int probe_stride
) noexcept nogil:
    """Take steps from the centre for as long as that pays. Set their count, and the error left."""
    cdef double first_error, before, mean_rate, worst_rate
    cdef Status status
    factor_grams(secants, solver, sides)
    status = probe(secants, solver, probe_stride)
    if status != OK or not beats_newton(solver, secants.error, secants.error):
        return status
    status = begin_secants(secants, solver)
    first_error = mean_rate = worst_rate = secants.error
    while status == OK and secants.error > solver.tolerance and secants.count < MAX_SECANTS:
        if solver.iterations + 1 >= solver.max_iterations:
            break
        place_trial(solver, 1)
        # A last step needs no sweep. Falling short would cost a second covariance, so be wary.
        if 1.25 * worst_rate * secants.error <= solver.tolerance:
            take_step(secants, solver)
            secants.error *= worst_rate
            break
        if not beats_newton(solver, secants.error, mean_rate):
            break
        status = evaluate(solver, &solver.trial, GRADIENT, 0, NULL, 0)
        if status != OK or not keep_secant(secants, solver):
            break
        take_step(secants, solver)
        before, secants.error = secants.error, find_secant_step(secants, solver)
        worst_rate = max(worst_rate, secants.error / before)
        mean_rate = pow(secants.error / first_error, 1.0 / secants.count)
    return status
