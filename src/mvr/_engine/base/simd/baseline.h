/* Two lanes, on any processor. */
#if defined(__SSE2__)
#include <emmintrin.h>
#endif

SIMD vec splat(double x) { return (vec){x, x}; }
#if defined(__SSE2__)
SIMD vec lesser(vec a, vec b) { return _mm_min_pd(a, b); }
SIMD vec greater(vec a, vec b) { return _mm_max_pd(a, b); }
#else
SIMD vec lesser(vec a, vec b) { return where_less(a, b, a, b); }
SIMD vec greater(vec a, vec b) { return where_less(b, a, a, b); }
#endif
SIMD vec square_root(vec v) { return (vec){__builtin_sqrt(v[0]), __builtin_sqrt(v[1])}; }
SIMD double total(vec v) { return v[0] + v[1]; }
SIMD double least(vec v) { return v[0] < v[1] ? v[0] : v[1]; }

SIMD vec load_floats(const char *p) { return (vec){read_float(p), read_float(p + 4)}; }
SIMD vec gather_doubles(const char *p, int64_t stride) {
    return (vec){read_double(p), read_double(p + stride)};
}
SIMD vec gather_floats(const char *p, int64_t stride) {
    return (vec){read_float(p), read_float(p + stride)};
}
SIMD void gather_two(const char *p, int64_t stride, vec *columns) {
    vec top = load(p), bottom = load(p + stride);
    columns[0] = (vec){top[0], bottom[0]};
    columns[1] = (vec){top[1], bottom[1]};
}

SIMD void add_four_totals(double *out, const vec *v) {
    store(out, load(out) + ((vec){v[0][0], v[1][0]} + (vec){v[0][1], v[1][1]}));
    store(out + 2, load(out + 2) + ((vec){v[2][0], v[3][0]} + (vec){v[2][1], v[3][1]}));
}
