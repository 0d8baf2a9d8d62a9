/* The Gram matrix of the DIM edges at a corner of a cell. */
#include "discrete/loops.h"

/* Its inverse for the edges in the bit set `face`, and 0 outside that. */
INLINE void invert(const double gram[DIM][DIM], int face, double inverse[DIM][DIM]) {
  UNROLLED(m, DIM) UNROLLED(n, DIM) inverse[m][n] = face >> m & face >> n & 1 ? gram[m][n] : 0;
  UNROLLED(k, DIM) {
    if (!(face >> k & 1)) continue;
    double scale = inverse[k][k] > 0 ? 1 / inverse[k][k] : 0;
    inverse[k][k] = 1;
    UNROLLED(n, DIM) inverse[k][n] *= scale;
    UNROLLED(m, DIM) {
      if (m == k) continue;
      double factor = inverse[m][k];
      inverse[m][k] = 0;
      UNROLLED(n, DIM) inverse[m][n] -= factor * inverse[k][n];
    }
  }
}
