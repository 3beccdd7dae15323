# Predictions from one fit, or from a stack of them.

from mvr._engine.base cimport predictions
from mvr._engine.base.predictions cimport (
    Fitted,
    Influence,
    Interval,
    Limits,
    Prediction,
    Predictive,
)

OF_MEAN = predictions.OF_MEAN
OF_STD = predictions.OF_STD
OUTSIDE_DOMAIN = predictions.OUTSIDE_DOMAIN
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
        self, scale, sizes, constants, params, limits, predictive=None, mean_root=None,
        scale_root=None, basis=None, working_cov=None, unidentified=None, degrees=None,
    ):
        cdef Fitted* fitted = &self.fitted
        self.arrays, self.stacked = Call.__new__(Call), params.shape[:-1]
        fitted.scale = read_scale(scale)
        fitted.count = len(params) if self.stacked else 1
        fitted.sizes[0], fitted.sizes[1] = sizes
        fitted.constants[0], fitted.constants[1] = constants
        fitted.params, fitted.limits = self.hold(params), <const Limits*>self.hold(limits)
        fitted.basis, fitted.working_cov = self.hold(basis), self.hold(working_cov)
        fitted.predictive = <const Predictive*>self.hold(predictive)
        fitted.roots[0], fitted.roots[1] = self.hold(mean_root), self.hold(scale_root)
        fitted.degrees = self.hold(degrees)
        if unidentified is not None:
            fitted.unidentified, fitted.directions = self.hold(unidentified), unidentified.shape[-2]
        if scale._kind == CUSTOM:
            self.derivatives = scale._derivatives

    cdef const double* hold(self, array) except? NULL:
        if array is None:
            return NULL
        return self.arrays.doubles(np.ascontiguousarray(array, np.float64))

    cdef tuple read(self, Call call, Prediction* out, x, z, which):
        """Returns the shape of a value for each prediction."""
        memset(out, 0, sizeof(Prediction))
        call.read(&out.x, x, True)
        call.read(&out.z, z, True)
        out.rows, out.has_x = call.data.rows, x is not None
        if which is None:
            return self.stacked + (out.rows,)
        out.which = <const int64_t*>call.borrow(which).buf
        return (out.rows,)

    cdef object run(self, Call call, Prediction* out, tuple shape):
        """Returns the flags, if some row has any."""
        cdef Fitted fitted = self.fitted
        cdef int64_t width = max(fitted.sizes[0], fitted.sizes[1])
        cdef bint by_columns = out.rows >= types.BLOCK and width <= types.BLOCK
        cdef int found
        flags = empty(shape, np.uint8)
        out.flags = <unsigned char*>call.borrow(flags).buf
        if by_columns or out.interval:
            call.allocate(sizeof(double) * width * (2 + by_columns * (types.PITCH + width)))
            out.scratch = <double*>call.memory
            out.columns = out.scratch + 2 * width if by_columns else NULL
        call.derivatives = self.derivatives
        fitted.scale.callback, fitted.scale.context = evaluate_custom_scale, <void*>call
        if out.rows * fitted.count <= FEW_PREDICTIONS:
            found = engine.predict(&fitted, out)
        else:
            with nogil:
                found = engine.predict(&fitted, out)
        call.close()
        return flags if found else None

    def predict(self, x, z, which=None, int interval=0):
        """The mean, std, error, degrees and flags of Prediction. Each may be None.

        There is a mean if x is given, and a std if z is. `which` is contiguous. A fit that it
        names must exist, and the rows must have the fit's columns.
        """
        cdef Call call = Call.__new__(Call)
        cdef Prediction out
        shape = self.read(call, &out, x, z, which)
        mean = std = error = degrees = None
        if x is not None:
            mean = empty(shape)
            out.mean = call.doubles(mean)
        if z is not None:
            std = empty(shape)
            out.std = call.doubles(std)
        if interval:
            error, degrees = empty(shape), empty(shape)
            out.interval = <Interval>interval
            out.error, out.degrees = call.doubles(error), call.doubles(degrees)
        return mean, std, error, degrees, self.run(call, &out, shape)

    def quantiles(self, x, z, shares, which=None, effects=None, bint from_mean=False):
        """With a last axis for the shares, which are contiguous doubles; and the flags."""
        cdef Call call = Call.__new__(Call)
        cdef Prediction out
        shape = self.read(call, &out, x, z, which)
        found = empty(shape + (len(shares),))
        out.shares, out.share_count = call.doubles(shares), len(shares)
        out.quantiles, out.from_mean = call.doubles(found), from_mean
        if effects is not None:
            out.effects = call.doubles(effects)
        return found, self.run(call, &out, shape)

    def influence(self, tuple arrays, record):
        """Of the rows x, y, z and weights, for one fit with its errors; and their flags."""
        cdef Call call = Call.__new__(Call)
        cdef Fitted fitted = self.fitted
        cdef int64_t p = fitted.sizes[0] + fitted.sizes[1]
        cdef Influence out
        call.read_rows(arrays)
        out.data, out.has_boundary = call.data, len(record.boundary) > 0
        out.bread, out.shrinkage = call.doubles(record.bread), call.optional(record.shrinkage)
        out.first_params = call.optional(record.first_params)
        out.correction = call.optional(record.correction)
        values, flags = empty((call.data.rows, p)), empty(call.data.rows, np.uint8)
        out.values, out.flags = call.doubles(values), <unsigned char*>call.borrow(flags).buf
        call.allocate(5 * p * (p + 1) * sizeof(double))
        out.scratch, call.derivatives = <double*>call.memory, self.derivatives
        fitted.scale.callback, fitted.scale.context = evaluate_custom_scale, <void*>call
        with nogil:
            engine.influence(&fitted, &out)
        call.close()
        return values, flags
