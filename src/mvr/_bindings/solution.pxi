# A fit's numbers lie in one flat record. Arrays are cut from it when they are asked for.

from libc.string cimport memset

from mvr._engine.base.options cimport Report, Result


cdef struct Record:
    # Offsets in doubles, with room for both constants. The parameters come first.
    int inputs[2]  # columns of X and of Z
    bint shared
    int64_t working_params
    int64_t relation
    int64_t dropped
    int64_t unidentified
    int64_t se
    int64_t degrees
    int64_t cov
    int64_t basis
    int64_t working_cov
    int64_t bread
    int64_t first_params
    int64_t correction
    int64_t shrinkage
    int64_t mean_root
    int64_t scale_root
    int64_t comparison
    int64_t influential
    int64_t gram_chols
    int64_t relations
    int64_t size
    bint efficient
    bint covariance
    bint drops_columns
    bint compares
    bint has_degrees
    bint shrinks
    bint has_roots
    bint multiway


cdef Record lay_out_record(const Data* data, const Options* options) noexcept:
    cdef int z_columns = data.x.columns if data.z.data == NULL else data.z.columns
    cdef int64_t most = data.x.columns + z_columns + 2
    cdef int64_t square = most * most if options.covariance else 0
    cdef int64_t directions = most if options.covariance else z_columns + 1
    cdef int64_t x_size = data.x.columns + 1
    cdef Record record
    record.inputs[0], record.inputs[1] = data.x.columns, z_columns
    record.shared, record.drops_columns = data.z.data == NULL, options.drop_collinear
    record.efficient, record.compares = options.efficient, options.compare
    record.covariance = options.covariance != types.NO_COVARIANCE
    record.working_params = most
    record.relation = 2 * most
    record.dropped = 3 * most
    record.unidentified = record.dropped + most // 8 + 1
    record.se = record.unidentified + most * directions
    record.has_degrees = options.covariance == types.JACKKNIFE
    record.degrees = record.se + most
    record.cov = record.degrees + record.has_degrees * most
    record.basis = record.cov + square
    record.working_cov = record.basis + square
    record.bread = record.working_cov + square
    record.first_params = record.bread + square
    record.correction = record.first_params + options.efficient * most
    record.shrinks = options.shrink
    record.shrinkage = record.correction + options.efficient * square
    record.has_roots = record.covariance and not options.is_resample
    record.mean_root = record.shrinkage + options.shrink * square
    record.scale_root = record.mean_root + record.has_roots * x_size * x_size
    record.comparison = record.scale_root + record.has_roots * (z_columns + 1) * (z_columns + 1)
    record.multiway = options.grouping_count > 1
    record.influential = record.comparison + options.compare * 3 * most
    record.gram_chols = record.influential + options.compare * 2 * most
    record.size = record.relations = record.gram_chols + record.multiway * square
    for side in range(record.drops_columns * (2 - record.shared)):
        record.size += record.inputs[side] * (record.inputs[side] + 1)
    return record


cdef Result point_into(double* numbers, const Record* record, Report* report) noexcept nogil:
    cdef Result result
    memset(&result, 0, sizeof(Result))
    result.report = report
    result.params, result.relation = numbers, numbers + record.relation
    result.working_params = numbers + record.working_params
    result.dropped = <unsigned char*>(numbers + record.dropped)
    result.unidentified = numbers + record.unidentified
    if record.covariance:
        result.se, result.cov = numbers + record.se, numbers + record.cov
        result.basis, result.working_cov = numbers + record.basis, numbers + record.working_cov
        result.bread, result.shrinkage = numbers + record.bread, numbers + record.shrinkage
    if record.has_roots:
        result.mean_root = numbers + record.mean_root
        result.scale_root = numbers + record.scale_root
    result.degrees = numbers + record.degrees
    result.comparison = numbers + record.comparison
    result.influential = numbers + record.influential
    if record.multiway:
        result.gram_chols = numbers + record.gram_chols
    if record.drops_columns:
        result.relations = numbers + record.relations
    if record.efficient:
        result.first_params = numbers + record.first_params
        result.correction = numbers + record.correction if record.covariance else NULL
    return result


cdef int parameter_count(const Record* record, const Report* report) noexcept:
    return record.inputs[0] + record.inputs[1] + report.added_constant[0] + report.added_constant[1]


cdef class Solution:
    """The engine's answer. Its arrays are read-only, and mean something only if it has a fit."""

    cdef Report report
    cdef Record record
    cdef object numbers
    cdef public object boundary
    cdef public object influential  # rows of high weighted leverage
    cdef readonly object effects  # as Result.effects
    cdef readonly object added

    cdef vector(self, int64_t offset, int count):
        return self.numbers[offset:offset + count]

    cdef matrix(self, int64_t offset, int rows, int columns):
        return self.vector(offset, rows * columns).reshape(rows, columns)

    cdef int size(self) noexcept:
        return parameter_count(&self.record, &self.report)

    cdef int working_size(self) noexcept:
        return self.report.width[0] + self.report.width[1]

    @property
    def status(self):
        return <int>self.report.status

    @property
    def has_estimate(self):
        return types.has_estimate(self.report.status)

    @property
    def converged(self):
        return self.report.status == types.OK and not self.report.effects_unsolved

    @property
    def unremarkable(self):
        """Converged, with nothing to warn of and no column dropped."""
        return (
            self.report.status == types.OK and self.report.boundary_rows == 0
            and not self.report.singular and self.size() == self.working_size()
            and not self.report.effects_unsolved
            and self.report.zero_errors[0] == self.report.zero_errors[1] == 0
            and not self.report.unsettled and not self.report.flat and not self.report.lower_loss
            and not self.report.swamped and not self.report.lone
        )

    @property
    def nobs(self):
        return <int64_t>self.report.observations

    @property
    def effective_rows(self):
        return self.report.effective_rows

    @property
    def kurtosis(self):
        return self.report.kurtosis

    @property
    def residual_share(self):
        return self.report.residual_share

    @property
    def iterations(self):
        return self.report.iterations

    @property
    def sweeps(self):
        return self.report.sweeps

    @property
    def hessians(self):
        return self.report.hessians

    @property
    def loss(self):
        return self.report.loss

    @property
    def ols_loss(self):
        return self.report.ols_loss

    @property
    def flat(self):
        return self.report.flat

    @property
    def singular(self):
        return self.report.singular

    @property
    def lone(self):
        return self.report.lone

    @property
    def lower_loss(self):
        return self.report.lower_loss

    @property
    def swamped(self):
        return self.report.swamped

    @property
    def constants(self):
        """Whether one was added to X and to Z, then whether each has one at all."""
        cdef Report* r = &self.report
        return r.added_constant[0], r.added_constant[1], r.has_constant[0], r.has_constant[1]

    @property
    def width(self):
        return self.report.width[0], self.report.width[1]

    @property
    def collinear(self):
        """The side at fault, and each column's share in the relation, a constant's first."""
        cdef int side = self.report.collinear_side
        return side, self.vector(self.record.relation, self.record.inputs[side] + 1)

    def relations(self, bint side):
        """With collinear columns dropped: a row for each input column, which is set for those."""
        cdef int k = self.record.inputs[0], inputs = self.record.inputs[1] if side else k
        cdef int offset = 0 if side == 0 or self.record.shared else k * (k + 1)
        return self.matrix(self.record.relations + offset, inputs, inputs + 1)

    @property
    def effects_unsolved(self):
        return self.report.effects_unsolved

    @effects_unsolved.setter
    def effects_unsolved(self, bint value):
        self.report.effects_unsolved = value

    @property
    def gram_chols(self):
        """With clusters in several ways: a Cholesky factor for each side's working columns."""
        cdef int k = self.report.width[0], m = self.report.width[1]
        cdef int64_t first = self.record.gram_chols
        sides = self.matrix(first, k, k), self.matrix(first + k * k, m, m)
        # The engine keeps the reciprocals of a factor's diagonal.
        return tuple([np.tril(side, -1) + np.diag(1 / np.diag(side)) for side in sides])

    @property
    def scale_range(self):
        return np.array([self.report.scale_range[0], self.report.scale_range[1]])

    @property
    def shrinkage(self):
        cdef int q = self.working_size()
        return self.with_covariance(self.record.shrinkage, q, q) if self.record.shrinks else None

    @property
    def predictive(self):
        return np.frombuffer((<char*>&self.report.predictive)[:sizeof(self.report.predictive)])

    cdef root(self, int64_t offset, int side):
        cdef int inputs = self.record.inputs[side] + self.report.added_constant[side]
        if not self.record.has_roots:
            return None
        return self.matrix(offset, inputs, self.report.width[side])

    @property
    def mean_root(self):
        return self.root(self.record.mean_root, 0)

    @property
    def scale_root(self):
        return self.root(self.record.scale_root, 1)

    @property
    def rounds(self):
        return self.report.rounds

    @property
    def unsettled(self):
        return self.report.unsettled

    @property
    def two_valued(self):
        return self.report.two_valued

    @two_valued.setter
    def two_valued(self, bint value):
        self.report.two_valued = value

    @property
    def comparison(self):
        """For the mean's kept columns: OLS, its errors, and the errors of the difference."""
        if not self.record.compares:
            return None
        return self.matrix(self.record.comparison, 3, self.report.width[0])

    @property
    def score_statistic(self):
        return self.report.score_statistic if self.record.covariance else None

    @property
    def zero_errors(self):
        """How many coefficients of the mean, and of the scale, have a variance of zero."""
        return self.report.zero_errors[0], self.report.zero_errors[1]

    @property
    def dropped(self):
        return self.numbers[self.record.dropped:].view(np.bool_)[:self.size()]

    @property
    def params(self):
        return self.vector(0, self.size())

    @property
    def working_params(self):
        return self.vector(self.record.working_params, self.working_size())

    @property
    def unidentified(self):
        return self.matrix(self.record.unidentified, self.report.unidentified, self.working_size())

    @property
    def first_params(self):
        return self.vector(self.record.first_params, self.size()) if self.record.efficient else None

    @property
    def se(self):
        return self.vector(self.record.se, self.size()) if self.record.covariance else None

    @property
    def degrees(self):
        return self.vector(self.record.degrees, self.size()) if self.record.has_degrees else None

    cdef with_covariance(self, int64_t offset, int rows, int columns):
        return self.matrix(offset, rows, columns) if self.record.covariance else None

    @property
    def cov(self):
        return self.with_covariance(self.record.cov, self.size(), self.size())

    @property
    def basis(self):
        return self.with_covariance(self.record.basis, self.size(), self.working_size())

    @property
    def working_cov(self):
        cdef int q = self.working_size()
        return self.with_covariance(self.record.working_cov, q, q)

    @property
    def bread(self):
        return self.with_covariance(self.record.bread, self.working_size(), self.working_size())

    @property
    def correction(self):
        cdef int q = self.working_size()
        return self.with_covariance(self.record.correction, q, q) if self.record.efficient else None
