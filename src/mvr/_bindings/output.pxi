# Where the engine writes a fit: its arrays lie side by side, and are cut out when asked for.

from libc.string cimport memcpy, memset


cdef enum:
    MAX_ARRAYS = 48


cdef struct Place:
    # A Field of the Result, as it can be read without the GIL.
    int offset
    int needs
    int itemsize
    char axes[2]  # a vector's first is 1


cdef Place places[MAX_ARRAYS]
cdef int place_count = 0


cdef int list_places() except -1:
    global place_count
    cdef Field field
    for field in TABLE:
        if field.place == 0:
            field.place = place_count
            places[place_count].offset, places[place_count].needs = field.offset, field.needs
            places[place_count].itemsize = field.stored.itemsize
            places[place_count].axes = field.axes.rjust(2, "1").encode()
            place_count += 1
    return 0


list_places()


cdef struct Layout:
    int inputs[2]  # columns of X and of Z
    int has  # what its fields may need
    int64_t starts[MAX_ARRAYS]  # in doubles; or -1. Result.relation comes before them all
    int64_t size


cdef int64_t length_of(char axis, const Layout* layout, const Report* report) noexcept nogil:
    cdef int x = layout.inputs[0] + report.added_constant[0]
    cdef int z = layout.inputs[1] + report.added_constant[1]
    if axis in b"pxz":
        return x + z if axis == b"p" else x if axis == b"x" else z
    if axis in b"qkm":
        return report.width[0] + report.width[1] if axis == b"q" else report.width[axis == b"m"]
    if axis in b"iIjJ":
        return layout.inputs[axis in b"jJ"] + (axis in b"IJ")
    if axis in b"uh":
        return report.unidentified if axis == b"u" else report.influential_rows
    if axis == b"d":
        return sizeof(report.predictive) // sizeof(double)
    return axis - <char>b"0"


cdef int features_of(const Options* options) noexcept:
    cdef int has = COVARIANCE if options.covariance != types.NO_COVARIANCE else 0
    has |= PREDICTING if has and not options.is_resample else 0
    has |= WITH_JACKKNIFE if options.covariance == types.JACKKNIFE else 0
    has |= EFFICIENT if options.efficient else 0
    has |= SHRUNK if options.shrink else 0
    has |= COMPARED if options.compare else 0
    return has | (DROPPING if options.drop_collinear else 0)


cdef void lay_out(Layout* layout, const Data* data, const Options* options) noexcept:
    """With room for the largest fit that these data can have."""
    cdef Report most
    cdef int64_t size
    cdef int i
    layout.inputs[0] = data.x.columns
    layout.inputs[1] = data.x.columns if data.z.data == NULL else data.z.columns
    layout.has = features_of(options)
    for i in range(2):
        most.added_constant[i], most.width[i] = True, layout.inputs[i] + 1
    layout.size = most.width[0] + most.width[1]
    most.unidentified = layout.size if layout.has & COVARIANCE else most.width[1]
    most.influential_rows = 2 * layout.size
    for i in range(place_count):
        layout.starts[i] = -1
        if places[i].needs & ~layout.has == 0:
            size = length_of(places[i].axes[0], layout, &most) * places[i].itemsize
            layout.starts[i] = layout.size
            layout.size += (size * length_of(places[i].axes[1], layout, &most) + 7) // 8


cdef Result point_into(double* numbers, const Layout* layout, Report* report) noexcept nogil:
    cdef Result result
    cdef int i
    memset(&result, 0, sizeof(Result))
    result.report, result.relation = report, numbers
    for i in range(place_count):
        if layout.starts[i] >= 0:
            (<double**>(<char*>&result + places[i].offset))[0] = numbers + layout.starts[i]
    return result


cdef Report undropped(const Layout* layout, const Report* report) noexcept nogil:
    cdef Report whole = report[0]
    cdef int side
    for side in range(2):
        whole.width[side] = layout.inputs[side] + report.added_constant[side]
    return whole


cdef inline int64_t moved(
    int64_t i, char axis, const Report* report, const Report* whole
) noexcept nogil:
    return i + whole.width[0] - report.width[0] if axis == b"q" and i >= report.width[0] else i


cdef void widen(
    double* numbers, const Layout* layout, const Report* report, double* scratch
) noexcept nogil:
    """Give a fit that dropped columns the shapes of one that did not, as a batch needs.

    In working coordinates beta and gamma each start in their usual place, and zeros fill the rest.
    """
    cdef Report whole = undropped(layout, report)
    cdef int64_t rows, columns, pitch, i, j
    cdef double* array
    cdef char* axes
    cdef int place
    for place in range(place_count):
        axes, array = places[place].axes, numbers + layout.starts[place]
        if layout.starts[place] < 0 or axes[1] not in b"qkm":
            continue
        rows, columns = length_of(axes[0], layout, report), length_of(axes[1], layout, report)
        pitch = length_of(axes[1], layout, &whole)
        memcpy(scratch, array, rows * columns * sizeof(double))
        memset(array, 0, length_of(axes[0], layout, &whole) * pitch * sizeof(double))
        for i in range(rows):
            for j in range(columns):
                array[
                    moved(i, axes[0], report, &whole) * pitch + moved(j, axes[1], report, &whole)
                ] = scratch[i * columns + j]


cdef class Output:
    """What the engine wrote, with an attribute for each of FIELDS. Its arrays are read-only.

    A batch's have a first axis for the fits that have an estimate.
    """

    cdef Layout layout
    cdef Report report  # in a batch, only what the fits' shapes depend on
    cdef object numbers
    cdef object reports  # a batch's, as rows of bytes
    cdef readonly object boundary  # the rows; in a batch, with each one's fit before them
    cdef readonly object statuses, observations  # of every fit of a batch
    cdef readonly bint constants_differ  # among those that have an estimate
    cdef readonly object effects  # as Result.effects
    cdef readonly object added

    def __getattr__(self, str name):
        cdef Field field = fields.get(name)
        cdef char* member
        if field is None:
            raise AttributeError(name)
        if field.needs & ~self.layout.has:
            return None
        if field.axes or self.reports is not None:
            return self.cut(field)
        member = <char*>&self.report + field.offset
        if field.dtype.kind == "f":
            return (<double*>member)[0]
        if field.stored.kind == "f":
            return <int64_t>(<double*>member)[0]
        return (<int*>member)[0] if field.stored.itemsize == 4 else (<int64_t*>member)[0]

    cdef cut(self, Field field):
        cdef int64_t first, size = 1
        cdef Py_UCS4 axis
        shape = () if self.reports is None else (len(self.reports),)
        for axis in field.axes:
            shape += (length_of(axis, &self.layout, &self.report),)
            size *= shape[-1]
        if field.place >= 0:
            rest = self.numbers[..., self.layout.starts[field.place]:]
            return (rest if field.stored.kind == "f" else rest.view(field.stored))[
                ..., :size
            ].reshape(shape)
        first, size = field.offset, size * field.stored.itemsize
        if self.reports is None:
            return np.frombuffer((<char*>&self.report)[first:first + size], field.stored)
        array = self.reports[:, first:first + size].copy().view(field.stored)
        array = array.astype(field.dtype, copy=False).reshape(shape)
        array.setflags(write=False)
        return array

    @property
    def status(self):
        return <int>self.report.status

    @property
    def has_estimate(self):
        return types.has_estimate(self.report.status)

    @property
    def constants(self):
        """Whether one was added to X and to Z, then whether each has one at all."""
        cdef Report* r = &self.report
        return r.added_constant[0], r.added_constant[1], r.has_constant[0], r.has_constant[1]

    @property
    def collinear(self):
        """The side at fault, and each column's share in the relation, a constant's first."""
        cdef int side = self.report.collinear_side
        return side, self.numbers[:self.layout.inputs[side] + 1]

    @property
    def sweeps(self):
        return self.report.sweeps

    @property
    def hessians(self):
        return self.report.hessians
