/* Vectors of SPACE numbers, and their Gram matrices. */
#include "discrete/loops.h"

#define ALL (~0)

INLINE double dot(const double *a, const double *b) {
  double sum = 0;
  UNROLLED(x, SPACE) sum += a[x] * b[x];
  return sum;
}

/* By Gauss–Jordan, for the vectors in the bit set `face`, with 0 outside that. The two matrices may
   be one. Returns the determinant. */
INLINE double invert(long size, const double gram[size][size], int face, double inverse[size][size]) {
  double determinant = 1;
  UNROLLED(m, size) UNROLLED(n, size) inverse[m][n] = face >> m & face >> n & 1 ? gram[m][n] : 0;
  UNROLLED(k, size) {
    if (!(face >> k & 1)) continue;
    double scale = inverse[k][k] > 0 ? 1 / inverse[k][k] : 0;
    determinant *= inverse[k][k], inverse[k][k] = 1;
    UNROLLED(n, size) inverse[k][n] *= scale;
    UNROLLED(m, size) {
      if (m == k) continue;
      double factor = inverse[m][k];
      inverse[m][k] = 0;
      UNROLLED(n, size) inverse[m][n] -= factor * inverse[k][n];
    }
  }
  return determinant;
}
