# The whole engine. It is compiled for each instruction set, with another name for ENGINE_BUILD.

from mvr._engine.base.options cimport Options, Result
from mvr._engine.base.predictions cimport Fitted, Influence, Prediction
from mvr._engine.base.request cimport Request, Sums
from mvr._engine.base.types cimport Data, Demeaned, Status
from mvr._engine.driver.criterion cimport criterion, scores
from mvr._engine.driver.demean cimport demean
from mvr._engine.driver.entry cimport Engine
from mvr._engine.driver.fit cimport fit
from mvr._engine.driver.workspace cimport sweep_data, workspace_size
from mvr._engine.platform.platform cimport (
    platform_enter_default_mode,
    platform_leave_default_mode,
    platform_mode,
)
from mvr._engine.predictive.influence cimport influence
from mvr._engine.predictive.prediction cimport predict


# This is a library, not a module. Cython's set-up goes unused, and Python's symbols go with it.
cdef extern from *:
    "static __attribute__((unused)) PyObject *PyInit_build(void);"


# Each entry point works in the default floating-point mode, so that the caller's changes no bit.

cdef Status enter_fit(
    void* memory, const Data* data, const Options* options, Result* result
) noexcept nogil:
    cdef platform_mode mode
    platform_enter_default_mode(&mode)
    return <Status>platform_leave_default_mode(&mode, fit(memory, data, options, result))


cdef Status enter_criterion(
    void* memory, const Data* data, const Options* options, const double* theta, double* loss,
    double* gradient, double* hessian, double* meat,
) noexcept nogil:
    cdef platform_mode mode
    platform_enter_default_mode(&mode)
    return <Status>platform_leave_default_mode(
        &mode, criterion(memory, data, options, theta, loss, gradient, hessian, meat)
    )


cdef Status enter_scores(
    void* memory, const Data* data, const Options* options, const bint* constants,
    const double* theta, double* out,
) noexcept nogil:
    cdef platform_mode mode
    platform_enter_default_mode(&mode)
    return <Status>platform_leave_default_mode(
        &mode, scores(memory, data, options, constants, theta, out)
    )


cdef Status enter_demean(
    void* memory, const Data* data, const Options* options, Demeaned* out
) noexcept nogil:
    cdef platform_mode mode
    platform_enter_default_mode(&mode)
    return <Status>platform_leave_default_mode(&mode, demean(memory, data, options, out))


cdef Status enter_sweep(
    void* memory, const Data* data, const Options* options, const Request* request, Sums* sums
) noexcept nogil:
    cdef platform_mode mode
    platform_enter_default_mode(&mode)
    return <Status>platform_leave_default_mode(
        &mode, sweep_data(memory, data, options, request, sums)
    )


cdef int enter_predict(const Fitted* fitted, const Prediction* out) noexcept nogil:
    cdef platform_mode mode
    platform_enter_default_mode(&mode)
    return platform_leave_default_mode(&mode, predict(fitted, out))


cdef int enter_influence(const Fitted* fitted, const Influence* out) noexcept nogil:
    cdef platform_mode mode
    platform_enter_default_mode(&mode)
    return platform_leave_default_mode(&mode, influence(fitted, out))


cdef public void fill_table "ENGINE_BUILD"(void* table) noexcept nogil:
    cdef Engine* engine = <Engine*>table
    engine.workspace_size = workspace_size
    engine.fit = enter_fit
    engine.criterion = enter_criterion
    engine.scores = enter_scores
    engine.demean = enter_demean
    engine.sweep = enter_sweep
    engine.predict = enter_predict
    engine.influence = enter_influence
