# The share of each row's squared residual that absorbed effects take.
#
# The leverages are exact for one factor and for a balanced panel, and close otherwise.

from libc.stdint cimport int32_t, int64_t

from mvr._engine.base.linalg cimport clear, fill, rescale
from mvr._engine.base.tuning cimport LEFT_BY_FIRST, LEFT_BY_ONE, LEFT_BY_OTHERS, LEFT_BY_SEVERAL
from mvr._engine.base.types cimport Absorbed, Data
from mvr._engine.blocks.loader cimport element, weight_of


cdef struct Leverages:
    # For each level, one that stands for its part: the levels that an earlier factor joins.
    const int32_t* parts
    double* scratch  # four values for each level
    # Absorbed explains these. The first has a value for each level, and the others for each row.
    double* own_shares
    double* inflation
    double* remainder
    double* leverage
    double* expected_squares
    double mean_inflation


cdef inline void find_own_shares(
    double* shares, const Absorbed* absorbed, const int32_t* parts, const double* totals,
    double* of_parts,
) noexcept nogil:
    """An earlier factor already fits each part's mean. `totals` has each level's weight."""
    cdef int64_t level, levels = absorbed.offsets[absorbed.count]
    fill(shares, 1, absorbed.offsets[1])
    clear(of_parts, levels)
    for level in range(absorbed.offsets[1], levels):
        of_parts[parts[level]] += totals[level]
    for level in range(absorbed.offsets[1], levels):
        shares[level] = 1 - totals[level] / of_parts[parts[level]]


cdef inline double over_levels(
    const double* table, const Absorbed* absorbed, int64_t row
) noexcept nogil:
    cdef double total = 0
    cdef int f
    for f in range(absorbed.count):
        total += table[absorbed.offsets[f] + absorbed.codes[f][row]]
    return total


cdef inline double largest_weight(const Data* data) noexcept nogil:
    cdef double largest = 0
    cdef int64_t row
    if data.weights.data == NULL:
        return 1
    for row in range(data.rows):
        largest = max(largest, element(&data.weights, row, 0))
    return largest


cdef inline void total_levels(
    double* totals, double* squares, double* lengths, const Data* data, const Absorbed* absorbed,
    double unit,
) noexcept nogil:
    """Each level's weights, their squares, and its rows."""
    cdef double weight, count
    cdef int64_t row, level
    cdef int f
    for row in range(data.rows):
        weight, count = weight_of(&data.weights, row) / unit, weight_of(&data.counts, row)
        lengths[absorbed.codes[0][row]] += count
        for f in range(absorbed.count):
            level = absorbed.offsets[f] + absorbed.codes[f][row]
            totals[level] += weight * count
            squares[level] += weight * weight * count


cdef inline double inflate_row(
    Leverages* out, int64_t row, double first, double whole, double length
) noexcept nogil:
    """From its levels' mean leverages in the first factor, and in all. Returns 1 / inflation.

    A row's own leverage would reweigh its level's mean, and leave the scale far too small where the
    weights are uneven.
    """
    # As a share of what the first leaves. With equal weights the leverages then add up.
    cdef double others = min((whole - first) / (1 - 1 / length), 1.0)
    cdef double left = (1 - first) * (1 - others)
    cdef double assumed = max(1 - first, LEFT_BY_FIRST) * max(1 - others, LEFT_BY_OTHERS)
    out.inflation[row] = 1 / assumed
    if out.remainder != NULL:
        out.remainder[row] = (1 - left / assumed) / (1 - left)
    return assumed


cdef inline void find_leverages(
    Leverages* out, const Data* data, const Absorbed* absorbed
) noexcept nogil:
    """The remainder may be NULL, and so may the leverage and the expected squares together."""
    cdef int64_t row, level, levels = absorbed.offsets[absorbed.count]
    cdef double* of_unit_weight = out.scratch  # each level's total weight, and then its leverage
    cdef double* mean_leverage = out.scratch + levels
    cdef double* lengths = out.scratch + 2 * levels
    cdef double unit = largest_weight(data), weights = 0, assumed = 0, expected = 0
    cdef double least = LEFT_BY_SEVERAL if absorbed.count > 1 else LEFT_BY_ONE
    cdef double own, weight, whole, leverage
    clear(out.scratch, 3 * levels)
    total_levels(of_unit_weight, mean_leverage, lengths, data, absorbed, unit)
    find_own_shares(out.own_shares, absorbed, out.parts, of_unit_weight, lengths + levels)
    for level in range(levels):
        mean_leverage[level] *= out.own_shares[level] / of_unit_weight[level] ** 2
        of_unit_weight[level] = out.own_shares[level] / of_unit_weight[level]
    for row in range(data.rows):
        own, level = weight_of(&data.weights, row) / unit, absorbed.codes[0][row]
        weight = own * weight_of(&data.counts, row)
        whole = over_levels(mean_leverage, absorbed, row)
        weights += weight
        assumed += weight * inflate_row(out, row, mean_leverage[level], whole, lengths[level])
        if out.leverage != NULL:
            # A residual is the row's error less its levels' weighted means of errors.
            leverage = over_levels(of_unit_weight, absorbed, row)
            out.leverage[row] = leverage / unit
            out.expected_squares[row] = max(1 - 2 * own * leverage + whole, least)
            expected += weight * out.expected_squares[row]
    if out.leverage != NULL:
        rescale(out.expected_squares, weights / expected, data.rows)
    out.mean_inflation = weights / assumed
    if data.weights.data == NULL:  # the leverages are approximate, but their sum is known
        out.mean_inflation = weights / (weights - absorbed.rank)
