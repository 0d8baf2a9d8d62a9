/* What the loops over the edges of a graph share. */
#include <math.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

typedef uint32_t idx;

#define GRAPH long n, const idx *offsets, const idx *columns
#define INLINE static inline __attribute__((always_inline))
#define EACH(i, count) for (long i = 0; i < (count); i++)
#define UNROLLED(i, count) _Pragma("GCC unroll 8") EACH(i, count)
#define EDGES(k, i) for (long k = offsets[i], end = offsets[(i) + 1]; k < end; k++)

/* Both pass on a NaN in `a`. */
static inline double least(double a, double b) { return b < a ? b : a; }
static inline double most(double a, double b) { return b > a ? b : a; }

/* A sum that keeps what each addition rounds away (Knuth's two-sum). */
typedef struct { double sum, lost; } Exact;

static inline void add(Exact *to, double value) {
    double before = to->sum, taken = (to->sum += value) - before;
    to->lost += (before - (to->sum - taken)) + (value - taken);
}

static inline double exact_sum(const double *values, long start, long stop) {
    Exact row = {0, 0};
    for (long k = start; k < stop; k++) add(&row, values[k]);
    return row.sum + row.lost;
}
