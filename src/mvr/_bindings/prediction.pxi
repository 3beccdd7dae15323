# Predictions from one fit, or from a stack of them.

from mvr._engine.base cimport predictions
from mvr._engine.base.predictions cimport Fitted, Interval, Limits, Prediction

OF_MEAN = predictions.OF_MEAN
OF_STD = predictions.OF_STD
OF_OBSERVATION = predictions.OF_OBSERVATION
OUTSIDE_DOMAIN = predictions.OUTSIDE_DOMAIN
ZERO_SCALE = predictions.ZERO_SCALE
FAR_BELOW = predictions.FAR_BELOW
FAR_ABOVE = predictions.FAR_ABOVE
NO_ERROR = predictions.NO_ERROR

cdef enum:
    FEW_PREDICTIONS = 256  # do not repay releasing the GIL


cdef class Predictor:
    """It borrows arrays that are as Fitted describes them, and may serve many threads at once."""

    cdef Fitted fitted
    cdef Call arrays
    cdef object derivatives
    cdef tuple stacked  # the shape of the leading axis, if there is one

    def __init__(
        self, scale, bint shrunk, sizes, constants, params, limits, basis=None, working_cov=None,
        unidentified=None, scale_root=None, degrees=None,
    ):
        cdef Fitted* fitted = &self.fitted
        self.arrays, self.stacked = Call.__new__(Call), params.shape[:-1]
        fitted.scale, fitted.shrunk = read_scale(scale), shrunk
        fitted.count = len(params) if self.stacked else 1
        fitted.sizes[0], fitted.sizes[1] = sizes
        fitted.constants[0], fitted.constants[1] = constants
        fitted.params, fitted.limits = self.hold(params), <const Limits*>self.hold(limits)
        fitted.basis, fitted.working_cov = self.hold(basis), self.hold(working_cov)
        fitted.scale_root, fitted.degrees = self.hold(scale_root), self.hold(degrees)
        if unidentified is not None:
            fitted.unidentified, fitted.directions = self.hold(unidentified), unidentified.shape[-2]
        if scale._kind == CUSTOM:
            self.derivatives = scale._derivatives

    cdef const double* hold(self, array) except? NULL:
        if array is None:
            return NULL
        return self.arrays.doubles(np.ascontiguousarray(array, np.float64))

    cdef int run(self, Call call, Prediction* out) except -1:
        cdef Fitted fitted = self.fitted
        cdef int flags
        call.derivatives = self.derivatives
        fitted.scale.callback, fitted.scale.context = evaluate_custom_scale, <void*>call
        if out.rows * fitted.count <= FEW_PREDICTIONS:
            flags = engine.predict(&fitted, out)
        else:
            with nogil:
                flags = engine.predict(&fitted, out)
        call.close()
        return flags

    def predict(self, x, z, which=None, int interval=0, bint with_degrees=False):
        """The mean, std, error, degrees and flags of Prediction. Each may be None.

        There is a mean if x is given, a std if z is, and flags if some row has any. `which` is
        contiguous. A fit that it names must exist, and the rows must have the fit's columns.
        """
        cdef Call call = Call.__new__(Call)
        cdef Prediction out
        memset(&out, 0, sizeof(Prediction))
        call.read(&out.x, x, True)
        call.read(&out.z, z, True)
        out.rows, out.interval = call.data.rows, <Interval>interval
        shape = (out.rows,) if which is not None else self.stacked + (out.rows,)
        mean = std = error = degrees = None
        if which is not None:
            out.which = <const int64_t*>call.borrow(which).buf
        if x is not None:
            mean = empty(shape)
            out.mean = call.doubles(mean)
        if z is not None:
            std = empty(shape)
            out.std = call.doubles(std)
        if interval:
            error = empty(shape)
            call.allocate(sizeof(double) * (self.fitted.sizes[0] + self.fitted.sizes[1]))
            out.error, out.scratch = call.doubles(error), <double*>call.memory
        if with_degrees:
            degrees = empty(shape)
            out.degrees = call.doubles(degrees)
        flags = empty(shape, np.uint8)
        out.flags = <unsigned char*>call.borrow(flags).buf
        return mean, std, error, degrees, flags if self.run(call, &out) else None
