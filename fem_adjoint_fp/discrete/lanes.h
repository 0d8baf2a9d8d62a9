/* Four numbers at once, since compilers vectorize no loop as short as a vertex's. They split the
   vectors on a processor that has none so wide. */
#include "discrete/loops.h"

#define WIDTH 4

typedef double Lanes __attribute__((vector_size(8 * WIDTH)));
typedef int64_t Flags __attribute__((vector_size(8 * WIDTH)));

INLINE Lanes same(double value) { return (Lanes){value, value, value, value}; }
INLINE Lanes where(Flags flags, Lanes a, Lanes b) { return (Lanes)((flags & (Flags)a) | (~flags & (Flags)b)); }
INLINE Flags first_lanes(long count) { return (Flags){0, 1, 2, 3} < count; }

#ifdef __AVX__
INLINE Lanes minimum(Lanes a, Lanes b) { return __builtin_ia32_minpd256(b, a); }
INLINE Lanes maximum(Lanes a, Lanes b) { return __builtin_ia32_maxpd256(b, a); }
#else
INLINE Lanes minimum(Lanes a, Lanes b) { return where(b < a, b, a); }
INLINE Lanes maximum(Lanes a, Lanes b) { return where(b > a, b, a); }
#endif

INLINE Lanes roots(Lanes a) { return (Lanes){sqrt(a[0]), sqrt(a[1]), sqrt(a[2]), sqrt(a[3])}; }
INLINE double lowest_lane(Lanes a) { return least(least(a[0], a[2]), least(a[1], a[3])); }

INLINE Lanes loaded(const double *values) {
    Lanes lanes;
    memcpy(&lanes, values, sizeof lanes);
    return lanes;
}

INLINE Lanes gathered(const double *values, const idx *at) {
    return (Lanes){values[at[0]], values[at[1]], values[at[2]], values[at[3]]};
}

/* Two numbers at once. */
typedef double Pair __attribute__((vector_size(16), aligned(8), may_alias));
typedef int64_t Bits __attribute__((vector_size(16)));

#define PAIR_AT(values) (*(const Pair *)(values))

#ifdef __SSE2__
INLINE Pair lesser(Pair a, Pair b) { return __builtin_ia32_minpd(b, a); }
INLINE Pair greater(Pair a, Pair b) { return __builtin_ia32_maxpd(b, a); }
#else
INLINE Pair lesser(Pair a, Pair b) { return (Pair){least(a[0], b[0]), least(a[1], b[1])}; }
INLINE Pair greater(Pair a, Pair b) { return (Pair){most(a[0], b[0]), most(a[1], b[1])}; }
#endif
