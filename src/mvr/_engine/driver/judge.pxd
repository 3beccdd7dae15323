# Judge a fit once it is found: count what is independent in it, and set its flags.
#
# A flag that only one stage can see is set by that stage, as covariance.pxd sets SINGULAR.

from libc.math cimport INFINITY, floor
from libc.stdint cimport int64_t

from mvr._engine.base.flags cimport (
    BOUNDARY,
    FEW_CLUSTERS,
    FEW_PERIODS,
    FLAT,
    LONE,
    LONE_ON_BOUNDARY,
    LOST_TO_ROUNDING,
    OTHER_MINIMUM,
    PINNED_MEAN,
    SINGULAR,
    TWO_VALUED,
    UNCONVERGED,
    UNCOUNTED_EFFECTS,
    UNSOLVED_EFFECTS,
    ZERO_VARIANCE,
)
from mvr._engine.base.linalg cimport clear
from mvr._engine.base.options cimport Options, Report, clustering_ways
from mvr._engine.base.tuning cimport ENOUGH_GROUPS, LITTLE_WEIGHT, MANY_EFFECTS
from mvr._engine.base.types cimport CLUSTER, HAC, HC0, NO_COVARIANCE, NOT_CONVERGED, Data, Grouping
from mvr._engine.blocks.loader cimport weight_of
from mvr._engine.driver.workspace cimport Workspace
from mvr._engine.sources.locate cimport has_two_values


cdef inline int64_t group_count(const Options* options, int way) noexcept nogil:
    return options.groupings[way].count if options.tally == NULL else options.tally.clusters[way]


cdef inline void total_by_cluster(
    double* totals, const Data* data, const Grouping* grouping, double unit
) noexcept nogil:
    """As Tally.totals."""
    cdef double weight, count
    cdef int64_t row
    clear(totals, 2 * grouping.count)
    for row in range(data.rows):
        weight, count = weight_of(&data.weights, row), weight_of(&data.counts, row)
        if weight != 0 and count != 0:
            totals[2 * grouping.codes[row]] += unit * weight * count
            totals[2 * grouping.codes[row] + 1] += count


cdef inline double effective_clusters(const double* totals, int64_t count) noexcept nogil:
    """One whose rows have little weight counts as a part of one."""
    cdef double mean, largest = 0, first = 0, second = 0, parts = 0
    cdef int64_t g
    for g in range(count):
        largest = max(largest, totals[2 * g] / totals[2 * g + 1])
    for g in range(count):
        mean = totals[2 * g] / totals[2 * g + 1] / largest
        first, second = first + mean, second + mean * mean
    for g in range(count):
        mean = totals[2 * g] / totals[2 * g + 1] / largest
        parts += min(mean / (LITTLE_WEIGHT * second / first), 1.0)
    return parts


cdef inline double clusters_by_weight(
    Workspace* work, const Options* options, int way
) noexcept nogil:
    cdef const Grouping* grouping = &options.groupings[way]
    if not work.design.sampling_weights:
        return group_count(options, way)
    if options.tally != NULL:
        return effective_clusters(options.tally.totals[way], options.tally.clusters[way])
    total_by_cluster(work.groups.totals, &work.rows.data, grouping, work.design.weight_scaling)
    return effective_clusters(work.groups.totals, grouping.count)


cdef inline void count_clusters(
    Report* report, Workspace* work, const Options* options
) noexcept nogil:
    cdef double count, inverses = 0
    cdef int way
    for way in range(clustering_ways(options)):
        count = group_count(options, way)
        report.score_groups, inverses = min(report.score_groups, count), inverses + 1 / count
        count = clusters_by_weight(work, options, way)
        report.effective_clusters = min(report.effective_clusters, count)
    report.cluster_degrees, report.score_ceiling = report.score_groups - 1, 1 / inverses
    if options.absorbed == NULL:  # the effects take what a cluster's rows share
        report.observation_degrees = max(report.effective_clusters - 1, 1.0)


cdef inline void count_units(
    Report* report, Workspace* work, const Options* options
) noexcept nogil:
    report.effective_clusters = report.cluster_degrees = report.observation_degrees = INFINITY
    report.score_groups = report.score_ceiling = INFINITY
    if options.covariance == HAC:
        report.periods, report.lags = group_count(options, 0), options.lags
        # Bartlett's weights sum the scores over windows of lags + 1 periods.
        report.score_ceiling = (report.periods + report.lags) / (report.lags + 1.0)
        report.score_groups = -floor(-report.score_ceiling)
    elif options.grouping_count > 0 and not options.is_resample:
        count_clusters(report, work, options)
    if options.absorbed != NULL and options.absorbed.score_clusters.codes != NULL:
        report.score_groups = report.score_ceiling = options.absorbed.score_clusters.count


cdef inline int judge_boundary(const Report* report) noexcept nogil:
    """`owned` counts the directions of gamma that only boundary rows identify."""
    cdef int64_t rows = report.boundary_rows
    cdef int owned = report.unidentified - report.flat - report.lone
    if rows == 0:
        return 0
    if rows == owned == report.lone and report.zero_errors[0] == 0:
        return LONE_ON_BOUNDARY
    if report.zero_errors[0] > 0 or 0 < owned < rows or rows > report.width[0]:
        return PINNED_MEAN
    return BOUNDARY


cdef inline bint ignores_effects(const Report* report, const Options* options) noexcept nogil:
    cdef bint is_hc0 = options.covariance == HC0
    if report.periods == report.observations and report.lags == 0:
        is_hc0 = True
    if options.absorbed == NULL or not is_hc0:
        return False
    return options.absorbed.rank > MANY_EFFECTS * report.observations


cdef inline void judge_covariance(Report* report, const Options* options) noexcept nogil:
    cdef bint has_other_cause = report.boundary_rows > 0 or report.flags & LOST_TO_ROUNDING
    if report.lone > 0 and not report.flags & LONE_ON_BOUNDARY:
        report.flags |= LONE
    if report.flat > 0 and not report.flags & SINGULAR:
        report.flags |= FLAT
    if report.zero_errors[0] + report.zero_errors[1] > 0 and not has_other_cause:
        report.flags |= ZERO_VARIANCE
    if ignores_effects(report, options):
        report.flags |= UNCOUNTED_EFFECTS
    if options.covariance == CLUSTER and report.effective_clusters + 0.5 < ENOUGH_GROUPS:
        report.flags |= FEW_CLUSTERS
    if 0 < report.periods < min(ENOUGH_GROUPS, report.observations):
        report.flags |= FEW_PERIODS


cdef inline bint is_two_valued(const Data* data, const Options* options) noexcept nogil:
    if options.absorbed != NULL:
        return options.absorbed.two_valued
    return has_two_values(data if options.tally == NULL else &options.tally.outcomes)


cdef inline void judge(Report* report, Workspace* work, const Options* options) noexcept nogil:
    count_units(report, work, options)
    if report.status == NOT_CONVERGED:
        report.flags |= UNCONVERGED
    if options.absorbed != NULL and options.absorbed.unsolved:
        report.flags |= UNSOLVED_EFFECTS
    if report.lower_loss > 0:
        report.flags |= OTHER_MINIMUM
    report.flags |= judge_boundary(report)
    if options.covariance != NO_COVARIANCE:
        judge_covariance(report, options)
    else:
        report.flags &= ~SINGULAR  # as the first step of an efficient fit may have been
    if report.width[1] > 1 and is_two_valued(&work.rows.data, options):
        report.flags |= TWO_VALUED
