# What one call into the engine needs: its options, its borrowed arrays, and a way to be stopped.
# Arrays are borrowed as plain buffers, since the engine takes pointers and strides of any type.

from cpython.buffer cimport PyBUF_STRIDES, PyBuffer_Release, PyObject_GetBuffer
from cpython.exc cimport PyErr_CheckSignals
from cpython.mem cimport PyMem_Free, PyMem_Malloc
from libc.math cimport NAN
from libc.stdint cimport int32_t, int64_t
from libc.stdlib cimport free, realloc
from libc.string cimport memcpy

from mvr._engine.base.scales cimport plain_scale
from mvr._engine.base.options cimport Options
from mvr._engine.base.request cimport Source
from mvr._engine.base.types cimport Absorbed, Array, Data, Grouping, Monitor, Scale, Tally


cdef Scale read_scale(function) except *:
    cdef Scale scale = plain_scale(<types.ScaleKind><int>function._kind)
    scale.bounded, scale.exponent = function._bounded, function._exponent
    return scale


cdef class Plan:
    """The options of a fit, and any factors that it absorbs."""

    cdef Options options
    cdef object derivatives  # of a custom scale: t -> (s, s1, s2)
    cdef object absorbed
    cdef object rounding
    cdef object droppable
    cdef bint keeps_added  # a shrunk fit returns each row's added term

    def __init__(
        self, scale, *, intercept=(NO_INTERCEPT, NO_INTERCEPT), bint drop_collinear=False,
        bint efficient=False, int covariance=NO_COVARIANCE, int assume=0, double tolerance=0,
        int max_iterations=0, int threads=0, int disabled=0, int forced=0, bint compare=False,
        absorbed=None, bint shrink=False, rounding=None, droppable=None, bint keeps_added=False,
        bint is_resample=False,
    ):
        self.options.scale = read_scale(scale)
        for side in range(2):
            self.options.intercept[side] = <types.Intercept><int>intercept[side]
        self.options.drop_collinear, self.options.efficient = drop_collinear, efficient
        self.options.covariance = <types.CovarianceKind>covariance
        self.options.compare, self.absorbed = compare, absorbed
        self.options.shrink, self.rounding, self.keeps_added = shrink, rounding, keeps_added
        self.droppable, self.options.is_resample = droppable, is_resample
        self.options.tests_scale = covariance != NO_COVARIANCE and not is_resample
        self.options.assume = <types.Assumption>assume
        self.options.tolerance, self.options.max_iterations = tolerance, max_iterations
        self.options.threads, self.options.disabled, self.options.forced = threads, disabled, forced
        if scale._kind == CUSTOM:
            # More threads would only queue for the GIL.
            self.derivatives, self.options.threads = scale._derivatives, 1


cdef enum:
    MAX_VIEWS = 56


cdef struct RowList:
    int64_t* rows
    int64_t count
    int64_t room


cdef class Call:
    cdef Py_buffer views[MAX_VIEWS]
    cdef int held
    cdef char* memory
    cdef RowList listed  # the rows that a sweep marked
    cdef Data data
    cdef Options options
    cdef Absorbed absorbed
    cdef double last_look
    cdef bint stopped
    cdef object error
    cdef object derivatives
    cdef object progress
    cdef object remote
    cdef Source source
    cdef Source members  # of its working set
    cdef Tally tally

    def __dealloc__(self):
        PyMem_Free(self.memory)
        free(self.listed.rows)
        for i in range(self.held):
            PyBuffer_Release(&self.views[i])

    cdef Py_buffer* borrow(self, array) except NULL:
        PyObject_GetBuffer(array, &self.views[self.held], PyBUF_STRIDES)
        self.held += 1
        return &self.views[self.held - 1]

    cdef double* doubles(self, array) except NULL:
        return <double*>self.borrow(array).buf

    cdef double* optional(self, array) except? NULL:
        return NULL if array is None else self.doubles(array)

    cdef int read(self, Array* array, source, bint matrix) except -1:
        cdef Py_buffer* view
        cdef int axis
        if source is None:
            return 0
        if matrix and isinstance(source, tuple):
            return self.read_sparse(array, source)
        view = self.borrow(source)
        axis = view.ndim - 1 - matrix
        array.data, array.single = <const char*>view.buf, view.itemsize == sizeof(float)
        array.batch_stride = view.strides[0] if axis > 0 else 0
        self.data.rows, array.row_stride = view.shape[axis], view.strides[axis]
        array.column_stride = view.strides[axis + 1] if matrix else 0
        array.columns = view.shape[axis + 1] if matrix else 1
        return 0

    cdef int read_rows(self, tuple arrays) except -1:
        self.read(&self.data.x, arrays[0], True)
        self.read(&self.data.y, arrays[1], False)
        self.read(&self.data.z, arrays[2], True)
        self.read(&self.data.weights, arrays[3], False)
        self.read(&self.data.counts, arrays[4], False)
        return self.read(&self.data.added, arrays[5] if len(arrays) > 5 else None, False)

    cdef int read_sparse(self, Array* array, source) except -1:
        """From a sparse.Compressed."""
        array.data = <const char*>self.borrow(source.values).buf
        array.starts = <const int64_t*>self.borrow(source.starts).buf
        array.indices = <const int*>self.borrow(source.indices).buf
        array.full = <const unsigned char*>self.borrow(source.full).buf
        array.row_stride, array.few_entries = 1, source.few_entries
        self.data.rows, array.columns = source.shape
        return 0

    cdef int group(self, groupings) except -1:
        """Each is the rows' numbers or None, how many numbers there are, the lags and a sign."""
        cdef Grouping* grouping
        for codes, count, lags, sign in groupings:
            grouping = &self.options.groupings[self.options.grouping_count]
            if codes is not None:
                grouping.codes = <const int64_t*>self.borrow(codes).buf
            grouping.count, grouping.sign, self.options.lags = count, sign, lags
            self.options.grouping_count += 1
        return 0

    cdef int absorb(self, factors) except -1:
        self.options.absorbed = &self.absorbed
        self.absorbed.rows, self.absorbed.degrees = self.data.rows, factors.degrees
        for f, (codes, count) in enumerate(zip(factors.codes, factors.sizes)):
            self.absorbed.codes[f] = <const int32_t*>self.borrow(codes).buf
            self.absorbed.offsets[f + 1] = self.absorbed.offsets[f] + count
            self.absorbed.is_nested[f] = f in factors.nested
            self.absorbed.count += 1
        self.absorbed.rank, self.absorbed.mean_inflation = factors.rank, factors.mean_inflation
        self.absorbed.unsolved, self.absorbed.two_valued = factors.unsolved, factors.two_valued
        self.absorbed.own_shares = self.optional(factors.own_shares)
        self.absorbed.inflation = self.optional(factors.inflation)
        self.absorbed.remainder = self.optional(factors.remainder)
        self.absorbed.leverage = self.optional(factors.leverage)
        self.absorbed.expected_squares = self.optional(factors.expected_squares)
        if factors.score_clusters is not None:
            self.absorbed.score_clusters = Grouping(
                codes=<const int64_t*>self.borrow(factors.score_clusters.codes).buf,
                count=factors.score_clusters.size, sign=1,
            )
        return 0

    cdef int allocate(self, int64_t size) except -1:
        PyMem_Free(self.memory)
        self.memory = <char*>PyMem_Malloc(size)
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


cdef Call open_call(Plan plan, tuple arrays):
    """`arrays` is x, y, z, weights, counts, and perhaps a term to add to each squared residual.

    Any of the first five may have a leading axis, for a batch.
    """
    cdef Call call = Call.__new__(Call)
    call.read_rows(arrays)
    call.options, call.derivatives = plan.options, plan.derivatives
    call.options.scale.callback, call.options.scale.context = evaluate_custom_scale, <void*>call
    if plan.absorbed is not None:
        call.absorb(plan.absorbed)
    for side, rounding in enumerate(plan.rounding or ()):
        call.options.rounding[side] = call.optional(rounding)
    call.options.droppable = <const unsigned char*>call.optional(plan.droppable)
    call.options.monitor = Monitor(
        interrupted=look_for_signals, iteration=NULL, context=<void*>call
    )
    return call


cdef void evaluate_custom_scale(
    void* context, int count, const double* t, double* s, double* s1, double* s2
) noexcept with gil:
    cdef Call call = <Call>context
    cdef const double* values
    if not call.stopped:
        try:
            found = call.derivatives(np.frombuffer((<char*>t)[:count * sizeof(double)])).tobytes()
            values = <const double*><const char*>found
            memcpy(s, values, count * sizeof(double))
            memcpy(s1, values + count, count * sizeof(double))
            memcpy(s2, values + 2 * count, count * sizeof(double))
            return
        except BaseException as error:
            call.stop(error)
    for i in range(count):
        s[i] = s1[i] = s2[i] = NAN


cdef void handle_signals(void* context) noexcept with gil:
    try:
        PyErr_CheckSignals()
    except BaseException as error:
        (<Call>context).stop(error)


cdef bint is_stopped(void* context) noexcept nogil:
    return (<Call>context).stopped


cdef bint look_for_signals(void* context) noexcept nogil:
    # Taking the GIL can mean a wait of milliseconds, so a short fit never does.
    cdef double now = platform_seconds()
    if (<Call>context).last_look == 0:
        (<Call>context).last_look = now
    elif now - (<Call>context).last_look > 0.1 and not is_stopped(context):
        (<Call>context).last_look = now
        handle_signals(context)
    return is_stopped(context)
