# Calls for absorbed effects.

from mvr._engine.base.types cimport Demeaned
from mvr._engine.sources.leverages cimport Leverages, find_leverages, find_own_shares


def demean(Plan plan, tuple arrays):
    """The least squares of x's columns, and of y, on the factors: the fields of a Within."""
    cdef Call call = open_call(plan, arrays)
    cdef int columns = call.data.x.columns + 1
    cdef Demeaned out
    cdef int status
    call.data.z = call.data.x
    call.data.z.columns = 0
    call.allocate(engine.workspace_size(&call.data, &call.options))
    residuals, norms = empty((call.data.rows, columns), order="F"), empty(columns)
    effects = empty((call.absorbed.offsets[call.absorbed.count], columns))
    out.columns, out.effects = call.doubles(residuals), call.doubles(effects)
    out.norms = call.doubles(norms)
    with nogil:
        status = engine.demean(call.memory, &call.data, &call.options, &out)
    call.close()
    return residuals, effects, norms, status == types.OK, out.redundant, out.two_valued


def effect_leverages(factors, weights, counts, bint shrunk, bint for_tests):
    """The fields of the factors that the engine's Leverages has, by name."""
    cdef Call call = Call.__new__(Call)
    cdef int64_t rows = len(factors.codes[0]), levels = len(factors.parts)
    cdef Leverages out
    call.read_rows((None, None, None, weights, counts))
    call.data.rows = rows
    call.absorb(factors)
    found = {"own_shares": empty(levels), "inflation": empty(rows)}
    if shrunk:
        found["remainder"] = empty(rows)
    if for_tests:
        found["leverage"], found["expected_squares"] = empty(rows), empty(rows)
    out.parts = <const int32_t*>call.borrow(factors.parts).buf
    out.scratch, out.own_shares = call.doubles(empty(4 * levels)), call.doubles(found["own_shares"])
    out.inflation = call.doubles(found["inflation"])
    out.remainder = call.optional(found.get("remainder"))
    out.leverage = call.optional(found.get("leverage"))
    out.expected_squares = call.optional(found.get("expected_squares"))
    with nogil:
        find_leverages(&out, &call.data, &call.absorbed)
    return found | {"mean_inflation": out.mean_inflation}


def own_shares(factors, totals):
    """As Absorbed.own_shares, for levels of these total weights, which are contiguous."""
    cdef Call call = Call.__new__(Call)
    call.absorb(factors)
    shares = empty(len(totals))
    find_own_shares(
        call.doubles(shares), &call.absorbed, <const int32_t*>call.borrow(factors.parts).buf,
        call.doubles(totals), call.doubles(empty(len(totals))),
    )
    return shares


def sort_by_level(codes, int64_t count):
    """The stable order of contiguous int64 codes below `count`, by counting."""
    cdef Call call = Call.__new__(Call)
    cdef int64_t rows = len(codes), row
    order, firsts = empty(rows, np.int64), np.zeros(count + 1, np.int64)
    cdef const int64_t* level = <const int64_t*>call.borrow(codes).buf
    cdef int64_t* position = <int64_t*>call.borrow(firsts).buf
    cdef int64_t* out = <int64_t*>call.borrow(order).buf
    with nogil:
        for row in range(rows):
            position[level[row] + 1] += 1
        for row in range(count):
            position[row + 1] += position[row]
        for row in range(rows):
            # With many levels, each write is to a line that has left the cache.
            prefetch(<const char*>(position + level[min(row + 48, rows - 1)]))
            prefetch(<const char*>(out + position[level[min(row + 24, rows - 1)]]))
            out[position[level[row]]] = row
            position[level[row]] += 1
    return order


cdef inline int32_t find_root(int32_t* parents, int32_t level) noexcept nogil:
    while parents[level] != level:
        parents[level] = parents[parents[level]]
        level = parents[level]
    return level


def connect_levels(codes, int32_t count, others, int64_t other_count):
    """Join the levels of a factor that share a level of another. The codes are contiguous int32.

    Returns how many parts are left, and for each level one that stands for its part.
    """
    cdef Call call = Call.__new__(Call)
    roots, seen = np.arange(count, dtype=np.int32), np.full(other_count, -1, np.int32)
    cdef const int32_t* level = <const int32_t*>call.borrow(codes).buf
    cdef const int32_t* other = <const int32_t*>call.borrow(others).buf
    cdef int32_t* parents = <int32_t*>call.borrow(roots).buf
    cdef int32_t* first = <int32_t*>call.borrow(seen).buf  # the first level met with each other
    cdef int32_t parts = count, a, b
    cdef int64_t rows = len(codes), row = 0
    with nogil:
        while row < rows and parts > 1:
            if first[other[row]] < 0:
                first[other[row]] = level[row]
            a, b = find_root(parents, level[row]), find_root(parents, first[other[row]])
            parents[a] = b
            parts -= a != b
            row += 1
        for a in range(count):
            parents[a] = find_root(parents, a)
    return parts, roots
