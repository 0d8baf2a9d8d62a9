/* The passes over the vertices between the stages of a Runge-Kutta step. */
#include "discrete/loops.h"

void blend(long n, const double *start, const double *end, double weight, double *out) {
#pragma omp simd
    EACH(i, n) out[i] = start[i] + weight * (end[i] - start[i]);
}

/* The `change` over the step; and in place of two Euler steps, the error of the method they hold. */
void compare(long n, const double *start, const double *end, double *change, double *twice) {
#pragma omp simd
    EACH(i, n) change[i] = end[i] - start[i], twice[i] = change[i] - (twice[i] - start[i]) / 2;
}
