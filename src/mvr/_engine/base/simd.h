/* A vector of doubles as wide as the build allows, and the operations that C has no operator for.
 * Cython sees `vec` as a double, so loops written there compile to vector instructions. */
#ifndef MVR_SIMD_H
#define MVR_SIMD_H

#include <stdint.h>
#include <string.h>

/* Three rows of STRIP_WIDTH sums, and their operands, fill the vector registers. */
#if defined(__AVX512F__)
#define LANES 8
#define STRIP_WIDTH 8
#elif defined(__AVX2__)
#define LANES 4
#define STRIP_WIDTH 4
#else
#define LANES 2
#define STRIP_WIDTH 4
#endif

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef uint64_t vec_bits __attribute__((vector_size(8 * LANES)));

#define SIMD static inline __attribute__((always_inline, unused))

/* The return type of a kernel that is compiled afresh for the constants at each of its calls. */
#define unrolled __attribute__((always_inline)) void

SIMD void assume(int fact) { if (!fact) __builtin_unreachable(); }
#define rarely(condition) __builtin_expect(condition, 0)
SIMD vec load(const void *from) { vec v; memcpy(&v, from, sizeof v); return v; }
SIMD void store(double *to, vec v) { memcpy(to, &v, sizeof v); }
SIMD vec in_register(vec v) {
#ifdef __x86_64__ /* elsewhere an operand cannot be in memory */
    __asm__("" : "+v"(v));
#endif
    return v;
}
SIMD double read_double(const char *from) { double x; memcpy(&x, from, sizeof x); return x; }
SIMD double read_float(const char *from) { float x; memcpy(&x, from, sizeof x); return x; }
SIMD void prefetch(const char *address) { __builtin_prefetch(address, 0, 2); }

/* Four doubles in any build, for the rows of a table. Macros, since without AVX no function may
 * pass one in a register. */
typedef double quad __attribute__((vector_size(32), aligned(8), may_alias));
#define load_quad(from) (*(const quad *)(from))
#define store_quad(to, v) (*(quad *)(to) = (v))
#define make_quad(a, b, c, d) ((quad){a, b, c, d})

SIMD vec common_bits(vec a, vec b) { return (vec)((vec_bits)a & (vec_bits)b); }
SIMD vec either_bits(vec a, vec b) { return (vec)((vec_bits)a | (vec_bits)b); }

/* Move the low 12 bits of each lane into its sign and exponent, and back. */
SIMD vec to_exponent(vec v) { return (vec)((vec_bits)v << 52); }
SIMD vec from_exponent(vec v) {
    return (vec)(((vec_bits)v >> 52) | 0x4330000000000000u) - 0x1p52;
}

/* The rest of what simd.pxd declares. The two narrower builds share part of it. */
#if LANES == 8
#include "simd/avx512.h"
#else

SIMD vec where_less(vec a, vec b, vec yes, vec no) {
    vec_bits mask = (vec_bits)(a < b);
    return (vec)((mask & (vec_bits)yes) | (~mask & (vec_bits)no));
}

#if LANES == 4
#include "simd/avx2.h"
#else
#include "simd/baseline.h"
#endif

SIMD void gather_four(const char *p, int64_t stride, vec *columns) {
    gather_two(p, stride, columns);
    gather_two(p + 16, stride, columns + 2);
}
SIMD void add_totals(double *out, int count, const vec *v) {
    if (count >= 4) {
        add_four_totals(out, v);
    } else {
        if (count > 0) out[0] += total(v[0]);
        if (count > 1) out[1] += total(v[1]);
        if (count > 2) out[2] += total(v[2]);
    }
}

#endif

#endif
