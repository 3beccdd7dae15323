# Vectors of doubles, with exp and log to within two units in the last place.
# Declare every `vec` variable: an inferred one would be a plain double.
# Loops that step by LANES use `for i from`, since range() compiles to C only with a literal step.

from libc.stdint cimport int64_t


cdef extern from "simd.h" nogil:
    ctypedef double vec
    ctypedef double quad
    ctypedef void unrolled
    enum: LANES
    enum: STRIP_WIDTH

    void assume(bint fact)  # with no empty loop to allow for, sums stay in registers
    bint rarely(bint condition)
    vec load(const void* source)
    vec in_register(vec v)  # keeps the compiler from loading it again for each use
    void store(double* target, vec v)
    double read_double(const char* source)
    double read_float(const char* source)
    void prefetch(const char* address)
    quad load_quad(const double* source)
    void store_quad(double* target, quad v)
    quad make_quad(double a, double b, double c, double d)
    vec common_bits(vec a, vec b)
    vec either_bits(vec a, vec b)
    vec where_less(vec a, vec b, vec yes, vec no)  # lane by lane, yes if a < b
    vec to_exponent(vec v)
    vec from_exponent(vec v)
    vec splat(double x)
    vec lesser(vec a, vec b)
    vec greater(vec a, vec b)
    vec square_root(vec v)
    double total(vec v)
    double least(vec v)
    vec load_floats(const char* source)
    vec gather_doubles(const char* source, int64_t stride)
    vec gather_floats(const char* source, int64_t stride)
    # Adjacent columns of a row-major matrix of doubles.
    void gather_two(const char* source, int64_t stride, vec* columns)
    void gather_four(const char* source, int64_t stride, vec* columns)
    # Add the totals of the first `count` of four vectors to out[0], out[1], ...
    void add_totals(double* out, int count, const vec* four)


cdef extern from *:
    # log 2 in two parts, the first short enough that its product with an exponent is exact.
    const double LOG2_HIGH "0x1.62e42fee00000p-1"
    const double LOG2_LOW "0x1.a39ef35793c76p-33"
    # Adding this rounds to an integer and leaves the biased exponent in the low bits.
    const double ROUNDER "(0x1.8p52 + 1023)"


cdef inline vec vector_exp(vec argument) noexcept nogil:
    """exp, saturating at the ends of the normal range."""
    cdef vec x = lesser(greater(argument, splat(-708.0)), splat(709.0))
    cdef vec rounded = x * 1.4426950408889634 + ROUNDER
    cdef vec k = rounded - ROUNDER
    cdef vec r = (x - k * LOG2_HIGH) - k * LOG2_LOW
    cdef vec r2 = r * r
    # The Taylor series as two interleaved chains, which halves its latency.
    cdef vec even = r2 * (1.0 / 479001600) + 1.0 / 3628800
    cdef vec odd = r2 * (1.0 / 6227020800.0) + 1.0 / 39916800
    even = (((even * r2 + 1.0 / 40320) * r2 + 1.0 / 720) * r2 + 1.0 / 24) * r2 + 0.5
    odd = (((odd * r2 + 1.0 / 362880) * r2 + 1.0 / 5040) * r2 + 1.0 / 120) * r2 + 1.0 / 6
    return (((odd * r + even) * r2 + r) + 1.0) * to_exponent(rounded)


cdef inline vec vector_log(vec x) noexcept nogil:
    """log of a positive normal number, as k log 2 + 2 artanh f."""
    cdef vec k = from_exponent(x * 1.4142135623730951) - 1023.0
    cdef vec mantissa = x * to_exponent(ROUNDER - k)
    cdef vec f = (mantissa - 1.0) / (mantissa + 1.0)
    cdef vec f2 = f * f
    cdef vec f4 = f2 * f2
    cdef vec even = (((f4 * (2.0 / 19) + 2.0 / 15) * f4 + 2.0 / 11) * f4 + 2.0 / 7) * f4 + 2.0 / 3
    cdef vec odd = (((f4 * (2.0 / 21) + 2.0 / 17) * f4 + 2.0 / 13) * f4 + 2.0 / 9) * f4 + 2.0 / 5
    return k * LOG2_HIGH + (2.0 * f + ((odd * f2 + even) * f2 * f + k * LOG2_LOW))
