/* A vector of doubles as wide as the build allows, and the operations that C has no operator for.
 * Cython sees `vec` as a double, so loops written there compile to vector instructions. */
#ifndef MVR_SIMD_H
#define MVR_SIMD_H

#include <stdint.h>
#include <string.h>

#if defined(__AVX2__)
#include <immintrin.h>
#define LANES 4
#else
#if defined(__SSE2__)
#include <emmintrin.h>
#endif
#define LANES 2
#endif

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef uint64_t vec_bits __attribute__((vector_size(8 * LANES)));

#define SIMD static inline __attribute__((always_inline, unused))

SIMD vec load(const void *from) { vec v; memcpy(&v, from, sizeof v); return v; }
SIMD void store(double *to, vec v) { memcpy(to, &v, sizeof v); }
SIMD double read_double(const char *from) { double x; memcpy(&x, from, sizeof x); return x; }
SIMD double read_float(const char *from) { float x; memcpy(&x, from, sizeof x); return x; }
SIMD void prefetch(const char *address) { __builtin_prefetch(address, 0, 2); }

/* Lane by lane, a < b ? yes : no. */
SIMD vec where_less(vec a, vec b, vec yes, vec no) {
    vec_bits mask = (vec_bits)(a < b);
    return (vec)((mask & (vec_bits)yes) | (~mask & (vec_bits)no));
}

/* Move the low 12 bits of each lane into its sign and exponent, and back. */
SIMD vec to_exponent(vec v) { return (vec)((vec_bits)v << 52); }
SIMD vec from_exponent(vec v) {
    return (vec)(((vec_bits)v >> 52) | 0x4330000000000000u) - 0x1p52;
}

#if LANES == 4

SIMD vec splat(double x) { return (vec){x, x, x, x}; }
SIMD vec lesser(vec a, vec b) { return _mm256_min_pd(a, b); }
SIMD vec greater(vec a, vec b) { return _mm256_max_pd(a, b); }
SIMD double total(vec v) { return (v[0] + v[2]) + (v[1] + v[3]); }
SIMD double least(vec v) {
    __m128d half = _mm_min_pd(_mm256_castpd256_pd128(v), _mm256_extractf128_pd(v, 1));
    return half[0] < half[1] ? half[0] : half[1];
}
SIMD vec load_floats(const char *p) { return _mm256_cvtps_pd(_mm_loadu_ps((const float *)p)); }
SIMD vec gather_doubles(const char *p, int64_t stride) {
    return (vec){read_double(p), read_double(p + stride), read_double(p + 2 * stride),
                 read_double(p + 3 * stride)};
}
SIMD vec gather_floats(const char *p, int64_t stride) {
    return (vec){read_float(p), read_float(p + stride), read_float(p + 2 * stride),
                 read_float(p + 3 * stride)};
}
SIMD vec two_halves(const char *low, const char *high) {
    return _mm256_insertf128_pd(_mm256_castpd128_pd256(_mm_loadu_pd((const double *)low)),
                                _mm_loadu_pd((const double *)high), 1);
}
/* Two adjacent columns of a row-major matrix. */
SIMD void gather_pair(const char *p, int64_t stride, vec *first, vec *second) {
    vec even = two_halves(p, p + 2 * stride), odd = two_halves(p + stride, p + 3 * stride);
    *first = _mm256_unpacklo_pd(even, odd);
    *second = _mm256_unpackhi_pd(even, odd);
}
SIMD void add_four_totals(double *out, vec a, vec b, vec c, vec d) {
    vec ab = _mm256_unpacklo_pd(a, b) + _mm256_unpackhi_pd(a, b);
    vec cd = _mm256_unpacklo_pd(c, d) + _mm256_unpackhi_pd(c, d);
    store(out, load(out) + (_mm256_blend_pd(ab, cd, 12) + _mm256_permute2f128_pd(ab, cd, 0x21)));
}

#else

SIMD vec splat(double x) { return (vec){x, x}; }
#if defined(__SSE2__)
SIMD vec lesser(vec a, vec b) { return _mm_min_pd(a, b); }
SIMD vec greater(vec a, vec b) { return _mm_max_pd(a, b); }
#else
SIMD vec lesser(vec a, vec b) { return where_less(a, b, a, b); }
SIMD vec greater(vec a, vec b) { return where_less(b, a, a, b); }
#endif
SIMD double total(vec v) { return v[0] + v[1]; }
SIMD double least(vec v) { return v[0] < v[1] ? v[0] : v[1]; }
SIMD vec load_floats(const char *p) { return (vec){read_float(p), read_float(p + 4)}; }
SIMD vec gather_doubles(const char *p, int64_t stride) {
    return (vec){read_double(p), read_double(p + stride)};
}
SIMD vec gather_floats(const char *p, int64_t stride) {
    return (vec){read_float(p), read_float(p + stride)};
}
SIMD void gather_pair(const char *p, int64_t stride, vec *first, vec *second) {
    vec top = load(p), bottom = load(p + stride);
    *first = (vec){top[0], bottom[0]};
    *second = (vec){top[1], bottom[1]};
}
SIMD void add_four_totals(double *out, vec a, vec b, vec c, vec d) {
    store(out, load(out) + ((vec){a[0], b[0]} + (vec){a[1], b[1]}));
    store(out + 2, load(out + 2) + ((vec){c[0], d[0]} + (vec){c[1], d[1]}));
}

#endif

/* Add the totals of the first `count` of four vectors to out[0], out[1], ... */
SIMD void add_totals(double *out, int count, vec a, vec b, vec c, vec d) {
    if (count >= 4) {
        add_four_totals(out, a, b, c, d);
    } else {
        if (count > 0) out[0] += total(a);
        if (count > 1) out[1] += total(b);
        if (count > 2) out[2] += total(c);
    }
}

#endif
