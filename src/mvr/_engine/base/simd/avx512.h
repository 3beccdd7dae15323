/* Eight lanes. */
#include <immintrin.h>

SIMD vec splat(double x) { return _mm512_set1_pd(x); }
SIMD vec where_less(vec a, vec b, vec yes, vec no) {
    return _mm512_mask_blend_pd(_mm512_cmp_pd_mask(a, b, _CMP_LT_OQ), no, yes);
}
SIMD vec lesser(vec a, vec b) { return _mm512_min_pd(a, b); }
SIMD vec greater(vec a, vec b) { return _mm512_max_pd(a, b); }
SIMD vec square_root(vec v) { return _mm512_sqrt_pd(v); }
SIMD double total(vec v) { return _mm512_reduce_add_pd(v); }
SIMD double least(vec v) { return _mm512_reduce_min_pd(v); }

SIMD vec load_floats(const char *p) { return _mm512_cvtps_pd(_mm256_loadu_ps((const float *)p)); }
#define EIGHT_ROWS(read) \
    (vec){read(p), read(p + stride), read(p + 2 * stride), read(p + 3 * stride), \
          read(p + 4 * stride), read(p + 5 * stride), read(p + 6 * stride), read(p + 7 * stride)}
SIMD vec gather_doubles(const char *p, int64_t stride) { return EIGHT_ROWS(read_double); }
SIMD vec gather_floats(const char *p, int64_t stride) { return EIGHT_ROWS(read_float); }

SIMD vec four_quarters(const char *p, int64_t stride) {
    vec v = _mm512_castpd128_pd512(_mm_loadu_pd((const double *)p));
    v = _mm512_insertf64x2(v, _mm_loadu_pd((const double *)(p + stride)), 1);
    v = _mm512_insertf64x2(v, _mm_loadu_pd((const double *)(p + 2 * stride)), 2);
    return _mm512_insertf64x2(v, _mm_loadu_pd((const double *)(p + 3 * stride)), 3);
}
SIMD void gather_two(const char *p, int64_t stride, vec *columns) {
    vec even = four_quarters(p, 2 * stride), odd = four_quarters(p + stride, 2 * stride);
    columns[0] = _mm512_unpacklo_pd(even, odd);
    columns[1] = _mm512_unpackhi_pd(even, odd);
}
SIMD vec two_halves(const char *low, const char *high) {
    return _mm512_insertf64x4(_mm512_castpd256_pd512(_mm256_loadu_pd((const double *)low)),
                              _mm256_loadu_pd((const double *)high), 1);
}
SIMD vec even_quarters(vec a, vec b) { return _mm512_shuffle_f64x2(a, b, 0x88); }
SIMD vec odd_quarters(vec a, vec b) { return _mm512_shuffle_f64x2(a, b, 0xdd); }
SIMD void gather_four(const char *p, int64_t stride, vec *columns) {
    const char *q = p + 4 * stride;
    vec a = two_halves(p, p + 2 * stride), b = two_halves(p + stride, p + 3 * stride);
    vec c = two_halves(q, q + 2 * stride), d = two_halves(q + stride, q + 3 * stride);
    vec top = _mm512_unpacklo_pd(a, b), bottom = _mm512_unpacklo_pd(c, d);
    columns[0] = even_quarters(top, bottom);
    columns[2] = odd_quarters(top, bottom);
    top = _mm512_unpackhi_pd(a, b), bottom = _mm512_unpackhi_pd(c, d);
    columns[1] = even_quarters(top, bottom);
    columns[3] = odd_quarters(top, bottom);
}

SIMD vec pair_sums(vec a, vec b) { return _mm512_unpacklo_pd(a, b) + _mm512_unpackhi_pd(a, b); }
SIMD void add_totals(double *out, int count, const vec *v) {
    vec ab = pair_sums(v[0], v[1]), cd = pair_sums(v[2], v[3]);
    vec halves = _mm512_mask_blend_pd(0xcc, ab, cd) +
                 _mm512_permutex2var_pd(ab, _mm512_set_epi64(13, 12, 7, 6, 9, 8, 3, 2), cd);
    __m256d totals = _mm512_castpd512_pd256(halves) + _mm512_extractf64x4_pd(halves, 1);
    if (count >= 4) {
        _mm256_storeu_pd(out, _mm256_loadu_pd(out) + totals);
    } else if (count > 0) {
        __mmask8 wanted = (1 << count) - 1;
        _mm256_mask_storeu_pd(out, wanted, _mm256_maskz_loadu_pd(wanted, out) + totals);
    }
}
