"""The one door from Python into the engine. Callers pass arrays that are already checked."""

import os

import numpy as np

from cpython.buffer cimport PyBUF_RECORDS_RO, PyBuffer_Release, PyObject_GetBuffer
from cpython.exc cimport PyErr_CheckSignals
from cpython.mem cimport PyMem_RawFree, PyMem_RawMalloc
from libc.stdint cimport int64_t
from libc.string cimport memset
from posix.time cimport CLOCK_MONOTONIC, clock_gettime, timespec

from mvr._engine cimport types
from mvr._engine.dispatch cimport avx2_available, load_engine
from mvr._engine.entry cimport Engine
from mvr._engine.platform cimport platform_default_threads, platform_has_threads
from mvr._engine.scales cimport plain_scale
from mvr._engine.types cimport Array, Data, Monitor, Options, Report, Result, RowSink

OK = types.OK
NOT_CONVERGED = types.NOT_CONVERGED
NOT_FINITE = types.NOT_FINITE
COLLINEAR = types.COLLINEAR
CONSTANT_Y = types.CONSTANT_Y
EXACT_FIT = types.EXACT_FIT
TOO_FEW_ROWS = types.TOO_FEW_ROWS
NO_POSITIVE_SCALE = types.NO_POSITIVE_SCALE
BAD_START = types.BAD_START

LINEAR = types.LINEAR
EXPONENTIAL = types.EXPONENTIAL

NO_INTERCEPT = types.NO_INTERCEPT
ADD_INTERCEPT = types.ADD_INTERCEPT
AUTO_INTERCEPT = types.AUTO_INTERCEPT

MAX_PARAMETERS = types.MAX_PARAMETERS
HAS_THREADS = bool(platform_has_threads())

cdef Engine engine
cdef str engine_name
cdef object empty = np.empty


def instruction_sets():
    """The builds of the engine that this processor can run, the fastest last."""
    return ("baseline", "avx2") if avx2_available() else ("baseline",)


def instruction_set():
    return engine_name


def use_instruction_set(str name):
    global engine_name
    if name not in instruction_sets():
        raise ValueError(f"MVR_ISA is {name!r}; this machine runs {instruction_sets()}")
    load_engine(&engine, name == "avx2")
    engine_name = name


def default_threads():
    return platform_default_threads()


use_instruction_set(os.environ.get("MVR_ISA") or instruction_sets()[-1])


cdef enum:
    MAX_VIEWS = 16


cdef class Call:
    """What one call into the engine borrows and allocates, and any exception that stopped it."""

    cdef Py_buffer views[MAX_VIEWS]
    cdef int held
    cdef void* memory
    cdef Data data
    cdef Options options
    cdef double last_look
    cdef bint stopped
    cdef object error
    cdef list boundary

    def __dealloc__(self):
        PyMem_RawFree(self.memory)
        for i in range(self.held):
            PyBuffer_Release(&self.views[i])

    cdef Py_buffer* borrow(self, array) except NULL:
        PyObject_GetBuffer(array, &self.views[self.held], PyBUF_RECORDS_RO)
        self.held += 1
        return &self.views[self.held - 1]

    cdef double* doubles(self, array) except NULL:
        return <double*>self.borrow(array).buf

    cdef int read(self, Array* array, source, bint matrix) except -1:
        cdef Py_buffer* view
        if source is None:
            return 0
        view = self.borrow(source)
        array.data, array.single = <const char*>view.buf, view.itemsize == sizeof(float)
        array.row_stride = view.strides[view.ndim - 1 - matrix]
        array.column_stride = view.strides[view.ndim - 1] if matrix else 0
        array.columns = view.shape[view.ndim - 1] if matrix else 1
        self.data.rows = view.shape[view.ndim - 1 - matrix]
        return 0

    cdef int open(self, x, y, z, int scale, int threads) except -1:
        self.read(&self.data.x, x, True)
        self.read(&self.data.y, y, False)
        self.read(&self.data.z, z, True)
        self.options.scale = plain_scale(<types.ScaleKind>scale)
        self.options.threads = threads
        self.options.monitor = Monitor(interrupted=look_for_signals, context=<void*>self)
        return 0

    cdef int allocate(self, int64_t size) except -1:
        self.memory = PyMem_RawMalloc(size)
        if self.memory == NULL:
            raise MemoryError(f"no room for a workspace of {size} bytes")
        return 0

    cdef void stop(self, error) noexcept:
        self.error, self.stopped = error, True

    cdef int close(self) except -1:
        if self.stopped:
            error, self.error = self.error, None
            raise error
        return 0


cdef void handle_signals(void* context) noexcept with gil:
    try:
        PyErr_CheckSignals()
    except BaseException as error:
        (<Call>context).stop(error)


cdef bint look_for_signals(void* context) noexcept nogil:
    # Taking the GIL can mean a wait of milliseconds, so a short fit never does.
    cdef timespec clock
    cdef double now
    clock_gettime(CLOCK_MONOTONIC, &clock)
    now = clock.tv_sec + 1e-9 * clock.tv_nsec
    if (<Call>context).last_look == 0:
        (<Call>context).last_look = now
    elif now - (<Call>context).last_look > 0.1 and not (<Call>context).stopped:
        (<Call>context).last_look = now
        handle_signals(context)
    return (<Call>context).stopped


cdef void note_boundary_row(void* context, int64_t row) noexcept with gil:
    try:
        (<Call>context).boundary.append(row)
    except BaseException as error:
        (<Call>context).stop(error)


cdef class Solution:
    """The engine's answer. The arrays are read-only, and set only where the status allows."""

    cdef Report report
    cdef readonly object params, se, cov, basis, working_params, working_cov, unidentified
    cdef readonly list boundary
    cdef readonly bytes dropped
    cdef readonly int status, iterations, collinear_side
    cdef readonly double sweeps, loss, ols_loss
    cdef readonly bint singular
    cdef readonly tuple added_constant, has_constant, width


cdef int read_report(Solution solution) except -1:
    cdef Report* report = &solution.report
    solution.status, solution.iterations = report.status, report.iterations
    solution.collinear_side, solution.singular = report.collinear_side, report.singular
    solution.sweeps, solution.loss, solution.ols_loss = report.sweeps, report.loss, report.ols_loss
    solution.added_constant = report.added_constant[0], report.added_constant[1]
    solution.has_constant = report.has_constant[0], report.has_constant[1]
    solution.width = report.width[0], report.width[1]
    return 0


def fit(
    x, y, z, int scale, int intercept, bint drop_collinear, bint covariance, start,
    double tolerance, int max_iterations, int threads,
):
    cdef Call call = Call.__new__(Call)
    cdef Solution solution = Solution.__new__(Solution)
    cdef Options* options = &call.options
    cdef Result result
    cdef int inputs, spread, most, square, p, q
    call.open(x, y, z, scale, threads)
    options.intercept, options.drop_collinear = <types.Intercept>intercept, drop_collinear
    options.covariance = covariance
    options.tolerance, options.max_iterations = tolerance, max_iterations
    if start is not None:
        options.start, options.start_size = call.doubles(start), len(start)
    call.allocate(engine.workspace_size(&call.data, options))

    spread = call.data.x.columns if z is None else call.data.z.columns
    inputs = call.data.x.columns + spread
    most = inputs + 2
    square = most * most if covariance else 0
    numbers = empty(3 * most + 3 * square)
    directions = empty((spread + 1) * (spread + 1))
    dropped = bytearray(most)
    memset(&result, 0, sizeof(Result))
    result.report, result.dropped = &solution.report, dropped
    result.params, result.unidentified = call.doubles(numbers), call.doubles(directions)
    result.working_params = result.params + most
    if covariance:
        result.se = result.params + 2 * most
        result.cov = result.params + 3 * most
        result.basis, result.working_cov = result.cov + square, result.cov + 2 * square
    call.boundary = solution.boundary = []
    result.boundary = RowSink(accept=note_boundary_row, context=<void*>call)
    with nogil:
        engine.fit(call.memory, &call.data, options, &result)
    call.close()

    read_report(solution)
    numbers.setflags(False)
    p = inputs + solution.report.added_constant[0] + solution.report.added_constant[1]
    q = solution.report.width[0] + solution.report.width[1]
    if solution.status > <int>types.NOT_CONVERGED:
        solution.params = numbers[:most]
        return solution
    solution.params, solution.working_params = numbers[:p], numbers[most:most + q]
    if q < p:
        solution.dropped = bytes(dropped[:p])
    if solution.report.unidentified > 0:
        spread = solution.report.width[1]
        directions = directions[:solution.report.unidentified * spread]
        solution.unidentified = directions.reshape(-1, spread)
    if covariance:
        solution.se = numbers[2 * most:2 * most + p]
        solution.cov = numbers[3 * most:3 * most + p * p].reshape(p, p)
        solution.basis = numbers[3 * most + square:3 * most + square + p * q].reshape(p, q)
        solution.working_cov = numbers[3 * most + 2 * square:][:q * q].reshape(q, q)
    return solution


def criterion(x, y, z, int scale, params, int threads):
    """The status, then the mean loss, gradient, Hessian and meat."""
    cdef Call call = Call.__new__(Call)
    cdef int p = len(params)
    cdef double loss = 0
    cdef int status
    call.open(x, y, z, scale, threads)
    call.allocate(engine.workspace_size(&call.data, &call.options))
    gradient, hessian, meat = empty(p), empty((p, p)), empty((p, p))
    cdef const double* theta = call.doubles(params)
    cdef double* first = call.doubles(gradient)
    cdef double* second = call.doubles(hessian)
    cdef double* outer = call.doubles(meat)
    with nogil:
        status = engine.criterion(
            call.memory, &call.data, &call.options, theta, &loss, first, second, outer
        )
    call.close()
    return status, loss, gradient, hessian, meat
