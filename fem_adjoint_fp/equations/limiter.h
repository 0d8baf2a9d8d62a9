/* Zalesak's shares. Row i of `shares` holds those of its gains and losses that vertex i can take. */
#include "discrete/loops.h"

/* Keeps rounding from carrying a vertex past a bound that it should just reach. */
#define MARGIN (1 - 2e-15)
/* Cutting only the excess leaves no slack for the neighbours' cuts, and takes ten times the passes. */
#define OVERCUT 1.5

static inline double share(double amount, double room, double credit) {
    double excess = amount - MARGIN * (room + credit);
    return excess > 0 ? most(amount - OVERCUT * excess, MARGIN * room) / amount : 1;
}

static inline double allowed_flux(double amount, const double *shares, long i, long j) {
    return most(amount, 0) * least(shares[2 * i], shares[2 * j + 1]) +
           least(amount, 0) * least(shares[2 * i + 1], shares[2 * j]);
}
