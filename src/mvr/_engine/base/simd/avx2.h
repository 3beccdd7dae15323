/* Four lanes. */
#include <immintrin.h>

SIMD vec splat(double x) { return _mm256_set1_pd(x); }
SIMD vec lesser(vec a, vec b) { return _mm256_min_pd(a, b); }
SIMD vec greater(vec a, vec b) { return _mm256_max_pd(a, b); }
SIMD vec square_root(vec v) { return _mm256_sqrt_pd(v); }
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
SIMD void gather_two(const char *p, int64_t stride, vec *columns) {
    vec even = two_halves(p, p + 2 * stride), odd = two_halves(p + stride, p + 3 * stride);
    columns[0] = _mm256_unpacklo_pd(even, odd);
    columns[1] = _mm256_unpackhi_pd(even, odd);
}

SIMD vec pair_sums(vec a, vec b) { return _mm256_unpacklo_pd(a, b) + _mm256_unpackhi_pd(a, b); }
SIMD void add_four_totals(double *out, const vec *v) {
    vec ab = pair_sums(v[0], v[1]), cd = pair_sums(v[2], v[3]);
    vec totals = _mm256_blend_pd(ab, cd, 12) + _mm256_permute2f128_pd(ab, cd, 0x21);
    store(out, load(out) + totals);
}
