/* What order 2 does to A(u) at each vertex, after Godunov's Hamiltonian has been found. */
#include "discrete/loops.h"

/* A NaN among the three leaves the value as it is. */
INLINE double clipped(double value, double low, double high) { return least(most(value, low), high); }

/* Without noise, only the `rows` with a limited slope can be out of bounds. */
void clip(long count, const long *rows, const double *limited, const double *rest,
          const double *lower, const double *higher, double *values) {
    EACH(a, count) {
        long i = rows[a];
        if (isunordered(limited[i], rest[i])) continue;
        values[i] = clipped(values[i], least(limited[i], rest[i]) - higher[i],
                            most(limited[i], rest[i]) + lower[i]);
    }
}

/* `central` and `noise` are the rates of the jumps that Galerkin's form and the noise make. */
void clip_with_noise(long count, const bool *is_exempt, const double *central, const double *noise,
                     const double *fall, const double *climb, const double *limited,
                     const double *rest, const double *lower, const double *higher,
                     double *values) {
    EACH(i, count) {
        if (is_exempt[i] || isunordered(limited[i], rest[i])) continue;
        double low = least(limited[i], rest[i] - central[i] * climb[i]) - noise[i] * climb[i];
        double high = most(limited[i], rest[i] + central[i] * fall[i]) + noise[i] * fall[i];
        values[i] = clipped(values[i], low - higher[i], high + lower[i]);
    }
}

/* Move the `values` toward Galerkin's `integrals`. Where those have no value, the share becomes 0. */
void blend(long count, const double *integrals, const double *mass, const double *crossings,
           double *shares, double *values, double *rates) {
    EACH(i, count) {
        double galerkin = integrals[i] / mass[i];
        if (shares[i] > 0 && isfinite(galerkin))
            values[i] += shares[i] * (galerkin - values[i]), rates[i] = shares[i] * crossings[i];
        else shares[i] = rates[i] = 0;
    }
}
