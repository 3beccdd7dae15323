# The rounds of a shrunk fit.
#
# Where the scale spans orders of magnitude, the variance of OLS belongs to the loud rows, and the
# first added term is far above the quiet ones' residuals. A round takes the term from the fitted
# scales instead, as REML would, and fits again. It is kept only if the restricted likelihood
# clearly gains.
#
# A group with constant y gains from every round, all the way to a scale of zero. So only the first
# few rounds are firm, or kept whatever follows. Later ones are kept if they end by themselves.

from shortcuts cimport run_solver

from mvr._engine.base.flags cimport UNSETTLED
from mvr._engine.base.linalg cimport copy
from mvr._engine.base.options cimport Options, Report
from mvr._engine.base.request cimport LOSS, Request, Source, Sums, Total, request_for
from mvr._engine.base.tuning cimport EXCESS, FIRM_ROUNDS, GIVEN_ZERO, MOST_ROUNDS, ROUND_FLOOR
from mvr._engine.base.types cimport INTERRUPTED, NOT_CONVERGED, OK, Status
from mvr._engine.design.shrinkage cimport Shrinkage, Term, propose_term, use_term
from mvr._engine.driver.covariance cimport outputs_of_last_sweep
from mvr._engine.driver.workspace cimport Workspace
from mvr._engine.solve.barrier cimport final_estimate
from mvr._engine.solve.start cimport given_start
from mvr._engine.solve.state cimport open_solver


cdef inline Status measure_estimate(Workspace* work, Source* source) noexcept nogil:
    """Leave the estimate and its sums in solver.trial. The solver's last step had no sweep."""
    cdef Sums* sums = &work.solver.trial.sums
    cdef Status status
    cdef Request request = request_for(&work.design, work.solver.trial.theta, LOSS, 0)
    final_estimate(work.solver.trial.theta, &work.solver)
    status = source.sweep(source.context, &request, sums)
    return status


cdef inline Status solve_with_term(
    Workspace* work, Source* source, const Options* options
) noexcept nogil:
    """With the first of shrinkage.terms, starting from shrinkage.kept."""
    cdef double other_loss
    cdef Status status = use_term(
        work.shrinkage.terms, &work.design, source, work.sides[0].weight, 0, &work.solver.trial.sums
    )
    open_solver(&work.solver, source, &work.design, options)
    work.solver.last_outputs = outputs_of_last_sweep(options, &work.design)
    if status != OK:
        return status
    return run_solver(&work.shortcuts, &work.solver, given_start(work.shrinkage.kept), &other_loss)


cdef inline Status propose(Workspace* work, Source* source, double* likelihood) noexcept nogil:
    final_estimate(work.solver.trial.theta, &work.solver)
    return propose_term(
        work.shrinkage.terms + 2, likelihood, work.solver.trial.theta, &work.design, source,
        work.shrinkage.mean_weight, &work.solver.trial.sums, work.sandwich.scratch[0],
        work.solver.monitor,
    )


cdef inline double most_explained(const Workspace* work) noexcept nogil:
    """The sum of the added term over s^2 up to which no round is tried."""
    cdef double leverage = work.shrinkage.leverage
    return leverage + min(leverage, EXCESS * work.design.z.width * work.shrinkage.mean_weight)


cdef inline void keep_firm_fit(Workspace* work) noexcept nogil:
    cdef Shrinkage* shrinkage = &work.shrinkage
    cdef int k = work.design.x.width, m = work.design.z.width
    copy(shrinkage.terms[3].roots, shrinkage.terms.roots, k * k + m * m)
    copy(shrinkage.terms[3].theta, shrinkage.terms.theta, k + m)
    copy(shrinkage.firm_estimate, work.solver.trial.theta, k + m)
    shrinkage.terms[3].is_first = False


cdef inline Status return_to_firm_fit(
    Workspace* work, Source* source, const Options* options, Report* report
) noexcept nogil:
    cdef Shrinkage* shrinkage = &work.shrinkage
    cdef Status status
    shrinkage.terms[0], shrinkage.terms[3] = shrinkage.terms[3], shrinkage.terms[0]
    copy(shrinkage.kept, shrinkage.firm_estimate, work.solver.size)
    report.rounds = FIRM_ROUNDS
    report.flags |= UNSETTLED
    status = solve_with_term(work, source, options)
    return measure_estimate(work, source) if status == OK else status


cdef inline bint has_collapsed(const Workspace* work, int rounds) noexcept nogil:
    cdef double floor = max(ROUND_FLOOR * (rounds < FIRM_ROUNDS), 10 * work.design.scale.zero)
    return work.solver.state.on_path and work.solver.here.sums.least.t < GIVEN_ZERO or not (
        work.solver.here.sums.least.scale > floor
    )


cdef inline Status take_rounds(
    Workspace* work, Source* source, const Options* options, Report* report
) noexcept nogil:
    """After the fit with the first term. The solver is left at the fit that is kept."""
    cdef Term* terms = work.shrinkage.terms
    cdef const Total* total = &work.solver.trial.sums.total
    cdef Status status = measure_estimate(work, source)
    cdef double before = 0, after
    while status == OK and total.explained > most_explained(work):
        if report.rounds == 0:
            status = propose(work, source, &before)
            if status != OK:
                return status if status == INTERRUPTED else OK
        if report.rounds == FIRM_ROUNDS:
            keep_firm_fit(work)
        copy(work.shrinkage.kept, work.solver.trial.theta, work.solver.size)
        terms[0], terms[1], terms[2] = terms[2], terms[0], terms[1]
        status = solve_with_term(work, source, options)
        if status == OK and (has_collapsed(work, report.rounds) or report.rounds == MOST_ROUNDS):
            status = NOT_CONVERGED
        if status == OK:
            status = propose(work, source, &after)
        if status == INTERRUPTED:
            return status
        if status != OK and report.rounds >= FIRM_ROUNDS:
            return return_to_firm_fit(work, source, options, report)
        if status != OK or not after > before + work.design.z.width:
            if status != OK:
                report.flags |= UNSETTLED
            terms[0], terms[1] = terms[1], terms[0]
            return solve_with_term(work, source, options)
        status, before = measure_estimate(work, source), after
        report.rounds += 1
        report.iterations += work.solver.iterations
    return status
