# Calls for absorbed effects.

from mvr._engine.base.types cimport Demeaned


def demean(Plan plan, tuple arrays):
    """The weighted least squares of x's columns, and of y, on the absorbed factors.

    Returns the residuals, the effects, the columns' norms about a centre, whether the solve
    converged, and how many levels the others span: -1 if that is not known.
    """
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
    return residuals, effects, norms, status == types.OK, out.redundant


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
            out[position[level[row]]] = row
            position[level[row]] += 1
    return order
