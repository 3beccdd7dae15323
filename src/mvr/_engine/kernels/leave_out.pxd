# The jackknife's step without a row, from the row's leverages hx and hz (shares.pxd).
#
# The step is the bread times the row's score, with each of the score's two parts enlarged:
#   that of the mean by    1 / (1 - hx)
#   that of the scale by   1 / max(1 - c hz,  hz |e^2 - 1| s / (2 max(s, the mean scale)))
# Here c = max(1, E - (s s2 / s1^2) (E - 1) / 2), with E = e^2 / (1 - hx), is the row's curvature
# over an ordinary row's. The second term of the max keeps a row from moving its own scale by more
# than that scale, or than the mean scale. That is rough for a row that leaves little room, 1 - c
# hz, or has a high hx. Those are set aside for an exact step.

from libc.stdint cimport int64_t, uint32_t

from mvr._engine.base.linalg cimport clear, fill
from mvr._engine.base.request cimport Members, Request, Sums
from mvr._engine.base.simd cimport (
    LANES,
    greater,
    least,
    lesser,
    load,
    rarely,
    splat,
    store,
    total,
    unrolled,
    vec,
    where_less,
)
from mvr._engine.base.tuning cimport (
    HEAVY_ROW,
    LEAST_ROOM,
    LEVERAGE_BESIDE_EFFECTS,
    LITTLE_ROOM,
    LONE_SHARE,
    NO_ROOM,
    ROOM_BESIDE_EFFECTS,
    SHARE_BESIDE_EFFECTS,
)
from mvr._engine.base.types cimport LINEAR, PITCH, Absorbed, outcome_unit
from mvr._engine.blocks.loader cimport inflation_column, unit_weights
from mvr._engine.blocks.products cimport smallest
from mvr._engine.kernels.derivatives cimport PerRow
from mvr._engine.kernels.selection cimport mark


cdef struct Leverage:
    # All that the factors need but the score, so all that does not depend on y.
    vec mean_factor
    vec to_square  # from the square of the mean's score to E
    vec bend  # s s2 / (2 s1^2)
    vec hz
    vec limit  # hz s / max(s, the mean scale)
    vec s1  # zero where the row has no step


cdef inline vec enlarged_for_scale(
    vec* left, const Leverage* row, vec for_x, vec for_z
) noexcept nogil:
    """With no room left the step is the longest, even where e^2 is 1, as in a group of two rows.

    `left` is set to the room, but to 1 for such a row, whose exact step would be undefined.
    """
    cdef vec square = for_x * for_x * row.to_square
    cdef vec room = 1.0 - row.hz * greater(splat(1.0), square - row.bend * (square - 1.0))
    cdef vec tiny = NO_ROOM * row.s1
    left[0] = where_less(tiny, greater(for_z, -for_z), room, splat(1.0))
    for_z = where_less(greater(room * row.s1, greater(for_z, -for_z)), tiny, -tiny, for_z)
    room = where_less(room, splat(NO_ROOM), splat(0.0), room)
    room = greater(row.s1 * room, row.limit * greater(for_z, -for_z))
    return for_z * row.s1 / greater(room, splat(1e-100))


cdef inline void leave_out_of_effects(
    PerRow* per_row, const double* block, int rows, const Request* request
) noexcept nogil:
    """Find 1 less each row's leverage in the effects that outlast it, and correct its score.

    That leverage is exact for one factor or a balanced panel. The score has a term for how the
    effects move the residuals of the row's levels (effects.pxd), and once the row is left out, its
    own residual is not among those.
    """
    cdef const Absorbed* absorbed = request.effects.absorbed
    cdef const double* v = unit_weights(block, request.design)
    cdef const double* inflation = inflation_column(block, request.design)
    cdef const double* levels
    cdef double* room = per_row.forms + 2 * PITCH
    cdef double weight, square
    cdef int i, f
    fill(room, 1, rows)
    for f in range(absorbed.count):
        if absorbed.is_nested[f]:
            continue
        levels = request.effects.weights + absorbed.offsets[f]
        for i in range(per_row.span.count):
            weight = per_row.outer[i] / block[i] * (1 if v == NULL else v[i])
            room[i] *= 1 - weight / levels[absorbed.codes[f][per_row.span.first + i]]
    for i in range(rows):
        square = per_row.score[i] * per_row.score[i] / (1 if inflation == NULL else inflation[i])
        per_row.score[PITCH + i] -= (1 - room[i]) * per_row.s[PITCH + i] * square


cdef inline bint needs_exact_step(
    const PerRow* per_row, int i, bint is_held, bint has_effects
) noexcept nogil:
    cdef double hx = per_row.forms[i], hz = per_row.forms[PITCH + i]
    if hx > HEAVY_ROW or hz > (HEAVY_ROW if is_held else 1 - LEAST_ROOM):
        return True
    if has_effects and is_held and per_row.s[PITCH + i] == 0:  # it owns its scale
        return per_row.forms[2 * PITCH + i] < 1 - HEAVY_ROW  # so its effects can hide its leverage
    return has_effects and hx > max(
        SHARE_BESIDE_EFFECTS * per_row.forms[2 * PITCH + i], LEVERAGE_BESIDE_EFFECTS
    )


cdef inline void set_rows_aside(
    PerRow* per_row, const double* block, int rows, const Request* request, uint32_t* marks
) noexcept nogil:
    """Mark the rows that take an exact step. They, and boundary rows, get a per_row.kept of 0."""
    cdef bint holds = request.rows.holds_boundary, is_held
    cdef double highest = -min(
        smallest(per_row.forms, -1, rows), smallest(per_row.forms + PITCH, -1, rows)
    )
    cdef int i
    fill(per_row.kept, 1, rows)
    if highest <= LEVERAGE_BESIDE_EFFECTS and not (holds and smallest(per_row.margin, 1, rows) < 0):
        return
    for i in range(rows):
        is_held = holds and per_row.margin[i] < 0
        if needs_exact_step(per_row, i, is_held, request.effects.absorbed != NULL):
            per_row.kept[i] = 0
            if block[i] != 0:
                mark(marks, i)
        elif is_held:
            per_row.kept[i] = 0


cdef inline unrolled find_leverage(
    Leverage* out, const PerRow* per_row, Py_ssize_t i, const double* inflation,
    const Request* request,
) noexcept nogil:
    cdef vec one = splat(1.0), kept = load(per_row.kept + i), hx = load(per_row.forms + i)
    cdef vec s = load(per_row.s + i), s1 = load(per_row.s + PITCH + i), room
    out.to_square = out.mean_factor = kept / greater(one - hx, splat(LEAST_ROOM))
    if request.effects.absorbed != NULL:
        room = load(per_row.forms + 2 * PITCH + i)
        room = greater(greater(room - hx, ROOM_BESIDE_EFFECTS * room), splat(LONE_SHARE))
        out.mean_factor = kept / room
    if inflation != NULL:
        out.to_square = out.to_square / load(inflation + i)
    out.bend = splat(0.0)
    if request.design.scale.kind != LINEAR:
        out.bend = 0.5 * s * load(per_row.s + 2 * PITCH + i) / greater(s1 * s1, splat(1e-100))
    out.hz, out.s1 = load(per_row.forms + PITCH + i), s1 * kept
    out.limit = out.hz * lesser(s * (1 / request.mean_scale), one)


cdef inline void enlarge_scores(
    PerRow* per_row, const double* block, int rows, const Request* request, uint32_t* marks
) noexcept nogil:
    """A row that leaves its scale little room is marked for an exact step instead."""
    cdef const double* inflation = inflation_column(block, request.design)
    cdef Leverage row
    cdef vec for_x, for_z, room
    cdef Py_ssize_t i
    for i from 0 <= i < rows by LANES:
        find_leverage(&row, per_row, i, inflation, request)
        for_x, for_z = load(per_row.score + i), load(per_row.score + PITCH + i)
        store(per_row.score + i, for_x * row.mean_factor)
        store(per_row.score + PITCH + i, enlarged_for_scale(&room, &row, for_x, for_z))
        store(per_row.temporary + i, room)
    if smallest(per_row.temporary, 1, rows) < LITTLE_ROOM:
        for i in range(rows):
            if per_row.temporary[i] < LITTLE_ROOM and per_row.kept[i] != 0 and block[i] != 0:
                per_row.score[i] = per_row.score[PITCH + i] = 0
                mark(marks, i)


cdef inline double sum_members(
    PerRow* per_row, int i, const Leverage* row, const double* deviations, int64_t count,
    double unit,
) noexcept nogil:
    """Set row i's entries of per_row.outer, from the rows that it stands for.

    Returns the least room that one of them leaves.
    """
    cdef double to_e = unit / per_row.s[i], first_e = -per_row.score[i]
    cdef double places[LANES]
    cdef vec zero = splat(0.0), xx = zero, xz = zero, zz = zero, e, for_z
    cdef vec room, least_room = splat(1.0)
    cdef int64_t a
    for a in range(LANES):
        places[a] = a
    for a from 0 <= a < count by LANES:
        e = first_e + to_e * load(deviations + a)
        for_z = enlarged_for_scale(&room, row, e, 0.5 * row.s1 * (1.0 - e * e))
        if rarely(a + LANES > count):
            e = where_less(load(places), splat(count - a), e, zero)
            for_z = where_less(load(places), splat(count - a), for_z, zero)
            room = where_less(load(places), splat(count - a), room, splat(1.0))
        e, least_room = e * row.mean_factor, lesser(least_room, room)
        xx, xz, zz = xx + e * e, xz - e * for_z, zz + for_z * for_z
    per_row.outer[i], per_row.outer[PITCH + i] = total(xx), total(xz)
    per_row.outer[2 * PITCH + i] = total(zz)
    return least(least_room)


cdef inline void outer_of_members(
    PerRow* per_row, int rows, const Request* request, Sums* sums
) noexcept nogil:
    """In place of enlarge_scores and outer_of_score, for rows that stand for others."""
    cdef const Members* members = request.leave_out.members
    cdef const int64_t* starts = members.starts + per_row.span.first
    cdef int i, j, count = min(<int64_t>per_row.span.count, members.count - per_row.span.first)
    cdef double unit = 1 / outcome_unit(&request.design.x)
    cdef double room
    cdef Leverage lanes, row
    clear(per_row.outer, 3 * PITCH)
    for i in range(count):
        if i % LANES == 0:
            find_leverage(&lanes, per_row, i, NULL, request)
        for j in range(sizeof(Leverage) // sizeof(vec)):
            (<vec*>&row)[j] = splat((<double*>&lanes)[j * LANES + i % LANES])
        room = sum_members(
            per_row, i, &row, members.deviations + starts[i], starts[i + 1] - starts[i], unit
        )
        sums.greatest.curvature_share = max(sums.greatest.curvature_share, 1 - room)
