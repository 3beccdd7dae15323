# The fields of a fit's record. The bindings, a batch and the saved form all follow this one table.
#
# The engine's Report and Result say what each field holds.

from mvr._engine.base.options cimport Report, Result


cdef enum:  # what a fit needs to have a field. Without it, the field is None
    ALWAYS = 0
    COVARIANCE = 1
    WITH_JACKKNIFE = 2
    EFFICIENT = 4
    SHRUNK = 8
    COMPARED = 16
    DROPPING = 32  # of collinear columns
    PREDICTING = 64  # a covariance, in a fit that is no resample


cdef class Field:
    """Its `axes` have a letter each:

    p, x, z   the caller's parameters: all, the mean's, the scale's
    q, k, m   the working ones, likewise
    i, j      the columns of X and of Z; in capitals, with a constant before them
    u, h      the directions that have no error, and the rows of high leverage
    d, 2, 3   the doubles of a Predictive, and those numbers
    """

    cdef readonly str name, axes
    cdef readonly object dtype
    cdef object stored  # the type in which the engine holds it
    cdef int offset  # in the Report, or of its pointer in the Result
    cdef int needs
    cdef int place  # among the Result's fields, or -1


cdef Report a_report
cdef Result a_result


cdef Field reported(
    str name, void* member, str stored, str axes="", int needs=ALWAYS, shown=None
):
    """A member of the Report, of the NumPy type `stored`. A record has it as `shown`."""
    cdef Field field = Field()
    field.name, field.axes, field.needs, field.place = name, axes, needs, -1
    field.stored, field.dtype = np.dtype(stored), np.dtype(shown or stored)
    field.offset = <char*>member - <char*>&a_report
    return field


cdef Field written(str name, void* pointer, str axes, int needs, str stored="f8"):
    cdef Field field = reported(name, &a_report, stored, axes, needs)
    field.offset, field.place = <char*>pointer - <char*>&a_result, 0
    return field


cdef list TABLE = [
    reported("flags", &a_report.flags, "i4"),
    reported("nobs", &a_report.observations, "f8", axes="", needs=ALWAYS, shown="i8"),
    reported("iterations", &a_report.iterations, "i4", axes="", needs=ALWAYS, shown="i8"),
    reported("rounds", &a_report.rounds, "i4"),
    reported("loss", &a_report.loss, "f8"),
    reported("ols_loss", &a_report.ols_loss, "f8"),
    reported("lower_loss", &a_report.lower_loss, "f8"),
    reported("width", a_report.width, "i4", "2"),
    reported("directions", &a_report.unidentified, "i4"),
    reported("flat", &a_report.flat, "i4"),
    reported("lone", &a_report.lone, "i4"),
    reported("effective_rows", &a_report.effective_rows, "f8"),
    reported("effective_clusters", &a_report.effective_clusters, "f8"),
    reported("cluster_degrees", &a_report.cluster_degrees, "f8"),
    reported("observation_degrees", &a_report.observation_degrees, "f8"),
    reported("periods", &a_report.periods, "i8"),
    reported("lags", &a_report.lags, "i8"),
    reported("score_statistic", &a_report.score_statistic, "f8", axes="", needs=COVARIANCE),
    reported("score_groups", &a_report.score_groups, "f8"),
    reported("score_ceiling", &a_report.score_ceiling, "f8"),
    reported("residual_share", &a_report.residual_share, "f8"),
    reported("scale_range", a_report.scale_range, "f8", "2"),
    reported("predictive", &a_report.predictive, "f8", "d"),
    written("params", &a_result.params, "p", ALWAYS),
    written("working_params", &a_result.working_params, "q", ALWAYS),
    written("unidentified", &a_result.unidentified, "uq", ALWAYS),
    written("dropped", &a_result.dropped, "p", DROPPING, "?"),
    written("x_relations", &a_result.relations[0], "iI", DROPPING),
    written("z_relations", &a_result.relations[1], "jJ", DROPPING),
    written("se", &a_result.se, "p", COVARIANCE),
    written("cov", &a_result.cov, "pp", COVARIANCE),
    written("degrees", &a_result.degrees, "p", WITH_JACKKNIFE),
    written("undecided", &a_result.undecided, "p", COVARIANCE, "?"),
    written("errorless", &a_result.errorless, "p", COVARIANCE, "?"),
    written("repaired", &a_result.repaired, "p", COVARIANCE, "?"),
    written("basis", &a_result.basis, "pq", COVARIANCE),
    written("working_cov", &a_result.working_cov, "qq", COVARIANCE),
    written("bread", &a_result.bread, "qq", COVARIANCE),
    written("first_params", &a_result.first_params, "p", EFFICIENT),
    written("correction", &a_result.correction, "qq", EFFICIENT | COVARIANCE),
    written("shrinkage", &a_result.shrinkage, "qq", SHRUNK | COVARIANCE),
    written("mean_root", &a_result.mean_root, "xk", PREDICTING),
    written("scale_root", &a_result.scale_root, "zm", PREDICTING),
    written("comparison", &a_result.comparison, "3k", COMPARED),
    written("influential", &a_result.influential, "h", COMPARED, "i8"),
]
cdef dict fields = {field.name: field for field in TABLE}
FIELDS = fields
PREDICTIVE = sizeof(a_report.predictive) // sizeof(double)
