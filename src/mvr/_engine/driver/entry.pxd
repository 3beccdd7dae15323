# The engine's entry points, as compiled for one instruction set.

from libc.stdint cimport int64_t

from mvr._engine.base.options cimport Options, Result
from mvr._engine.base.predictions cimport Fitted, Influence, Prediction
from mvr._engine.base.request cimport Request, Sums
from mvr._engine.base.types cimport Data, Demeaned, Status


cdef struct Engine:
    # `memory` is workspace_size bytes, with any alignment and any contents.
    int64_t (*workspace_size)(const Data* data, const Options* options) noexcept nogil
    Status (*fit)(
        void* memory, const Data* data, const Options* options, Result* result
    ) noexcept nogil
    Status (*criterion)(
        void* memory, const Data* data, const Options* options, const double* theta, double* loss,
        double* gradient, double* hessian, double* meat,
    ) noexcept nogil
    Status (*scores)(
        void* memory, const Data* data, const Options* options, const bint* constants,
        const double* theta, double* out,
    ) noexcept nogil
    Status (*demean)(
        void* memory, const Data* data, const Options* options, Demeaned* out
    ) noexcept nogil
    Status (*sweep)(
        void* memory, const Data* data, const Options* options, const Request* request, Sums* sums
    ) noexcept nogil
    int (*predict)(const Fitted* fitted, const Prediction* out) noexcept nogil
    int (*influence)(const Fitted* fitted, const Influence* out) noexcept nogil
