/* The transpose of a stage's jumps, in one pass over the edges. */
#include "discrete/loops.h"

/* What the jumps from each vertex gain in `worth`. The cotangent of the rates goes into `sums`. */
void pull_jumps(GRAPH, const double *outgoing, const double *density, const double *worth,
                double *sums, double *gains) {
    EACH(i, n) {
        double gain = 0;
        EDGES(k, i) {
            double rise = worth[columns[k]] - worth[i];
            gain += outgoing[k] * rise, sums[k] -= density[columns[k]] * rise;
        }
        gains[i] = gain;
    }
}
