# How the accelerators follow the solver, and when they take over from it.
#
# Every Solver in this folder is the first member of a Route, so a copy has to be one of the Route.

from mvr._engine.base.linalg cimport add_multiple
from mvr._engine.base.request cimport Request, Sums
from mvr._engine.base.tuning cimport FAR_SHARE, PILOT_FAR_SHARE
from mvr._engine.solve.state cimport (
    ABANDONED,
    BLOCKED,
    CUT_SHORT,
    DONE,
    PAUSED,
    SMOOTH_STEP,
    SWEPT,
    Checkpoint,
    Event,
    Observer,
    Point,
    Solver,
    side_run,
)


cdef struct Route:
    Solver solver
    const double* baseline  # for Request.baseline, once the route is not the plain method's
    bint is_from_pilot  # any other is ABANDONED as soon as it leaves the route from OLS
    bint uses_working_set  # at the first sign of a few hard rows: BLOCKED, with a theta but no sums
    double pauses_at  # Newton's method is PAUSED at a smaller error than this


cdef inline Route* route_of(const Solver* solver) noexcept nogil:
    return <Route*>solver


cdef inline bint leaves_ols_route(const Route* route, const Sums* sums) noexcept nogil:
    """Whether it may end at another minimum than the plain method does."""
    cdef double share = PILOT_FAR_SHARE if route.is_from_pilot else FAR_SHARE
    return sums.greatest.shift > 0 or sums.greatest.remoteness > share * route.solver.sides.weight


cdef inline void ask_for_checks(const Solver* solver, Request* request) noexcept nogil:
    request.baseline = route_of(solver).baseline
    request.remoteness = request.baseline != NULL and solver.source.guesses


cdef inline Checkpoint steer(
    Solver* solver, Event event, const Point* point, double size
) noexcept nogil:
    cdef const Route* route = route_of(solver)
    cdef bint is_checked = route.baseline != NULL and not route.is_from_pilot
    if event == SWEPT:
        return ABANDONED if is_checked and leaves_ols_route(route, &point.sums) else DONE
    if event == SMOOTH_STEP:
        return PAUSED if size < route.pauses_at else DONE
    if event == CUT_SHORT and route.uses_working_set:
        add_multiple(solver.here.theta, size, solver.step, solver.size)
    return BLOCKED if route.uses_working_set else DONE


cdef inline Route new_route(const Solver* solver) noexcept nogil:
    cdef Route route = Route(solver[0], NULL, False, False, 0)
    route.solver.observer = Observer(ask_for_checks, steer)
    return route


cdef inline Route side_route(const Solver* solver, int max_iterations) noexcept nogil:
    """As side_run. It is checked, and is not taken over."""
    cdef const Route* route = route_of(solver)
    return Route(side_run(solver, max_iterations), route.baseline, route.is_from_pilot, False, 0)
