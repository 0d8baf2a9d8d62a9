/* The steepest descent of departure_points.py, on cells of dimension DIM. */
#include "discrete/gram.h"

/* For each corner of a cell, the slope and its unit direction as a combination of the edges. Both
   start as zeros. */
void steepest(long corners, const double *grams, const double *drops, double *slopes,
              double *weights) {
    for (long c = 0; c < corners; c++, drops += DIM, weights += DIM) {
        double best = 0, inverse[DIM][DIM];
        UNROLLED(face, 1 << DIM) {
            double parts[DIM] = {0}, square = 0, lowest = 0;
            invert(DIM, (const void *)(grams + c * DIM * DIM), face, inverse);
            UNROLLED(m, DIM) {
                UNROLLED(n, DIM) parts[m] += inverse[m][n] * drops[n];
                square += parts[m] * drops[m], lowest = least(lowest, parts[m]);
            }
            if (lowest == 0 && square > best) best = square, memcpy(weights, parts, sizeof parts);
        }
        if (best > 0) UNROLLED(m, DIM) weights[m] /= slopes[c] = sqrt(best);
    }
}
