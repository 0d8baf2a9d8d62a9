/* A stream of random numbers for each path: SplitMix64 (Steele, Lea and Flood, 2014). */
#include "discrete/loops.h"

INLINE uint64_t random_bits(uint64_t *stream) {
    uint64_t z = *stream += 0x9e3779b97f4a7c15;
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
    z = (z ^ z >> 27) * 0x94d049bb133111eb;
    return z ^ z >> 31;
}

/* It is never 0. */
INLINE double uniform(uint64_t *stream) { return ((int64_t)(random_bits(stream) >> 12) + 0.5) * 0x1p-52; }
INLINE double exponential(uint64_t *stream) { return -log(uniform(stream)); }

/* The ziggurat of Marsaglia and Tsang (2000): layers of equal area with these `widths`. */
INLINE double gaussian(uint64_t *stream, const double *widths) {
    for (;;) {
        uint64_t bits = random_bits(stream);
        const double *layer = widths + bits % LAYERS;
        double x = ((int64_t)bits >> 11) * 0x1p-52 * layer[0];
        if (__builtin_expect(fabs(x) < layer[1], 1)) return x;
        if (layer == widths) {
            double beyond;
            do beyond = exponential(stream) / layer[1];
            while (2 * exponential(stream) < beyond * beyond);
            return copysign(layer[1] + beyond, x);
        }
        double low = exp(-layer[0] * layer[0] / 2), high = exp(-layer[1] * layer[1] / 2);
        if (low + uniform(stream) * (high - low) < exp(-x * x / 2)) return x;
    }
}
