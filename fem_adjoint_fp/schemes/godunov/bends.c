/* The transposed derivative of the limited `curvature` of slopes.c, so change both together. */
#include "discrete/gram.h"

/* From its `cotangent` on each edge to those of the bends, as the two ends see them, and of the
 * squared slope at the flatter end. What belongs to the far end goes into the `far_` arrays. */
void pull_bends(GRAPH, const double *vectors, const double *gradients, const double *rises,
                const double *cotangent, double *bends, double *far_bends, double *slopes,
                double *far_slopes) {
  EACH(i, n) EDGES(k, i) {
    const double *near = gradients + i * SPACE, *far = gradients + (long)columns[k] * SPACE;
    const double *vector = vectors + k * SPACE;
    double a = rises[k] - dot(near, vector), b = dot(far, vector) - rises[k];
    double factor = SLIGHT * SLIGHT * dot(vector, vector);
    double slight = factor * least(dot(near, near), dot(far, far));
    double size = a * a + b * b + 2 * slight, inverse = size > 1e-290 ? 1 / size : 0;
    double share = inverse ? (a * b + slight) * inverse : 0.5, mean = (a + b) * inverse;
    bends[k] = cotangent[k] * (share + mean * (b - 2 * share * a));
    far_bends[k] = cotangent[k] * (share + mean * (a - 2 * share * b));
    double slope = cotangent[k] * mean * (1 - 2 * share) * factor;
    slopes[k] = dot(near, near) <= dot(far, far) ? slope : 0, far_slopes[k] = slope - slopes[k];
  }
}

/* Add what the cotangents of each vertex's own `bends` and `slopes` give through its gradient. */
void pull_gradients(GRAPH, const double *vectors, const double *gradients, const double *fits,
                    const double *bends, const double *slopes, double *of_rises) {
  EACH(i, n) {
    double pull[SPACE] = {0};
    EDGES(k, i) UNROLLED(x, SPACE)
      pull[x] += 2 * slopes[k] * gradients[i * SPACE + x] - bends[k] * vectors[k * SPACE + x];
    EDGES(k, i) of_rises[k] += dot(fits + k * SPACE, pull);
  }
}
