/* The geometry of a stencil: the cell that each ray enters, and the fit of a gradient.
 *
 * Before this text stand the sizes DIM (of the cells) and SPACE, and the share NEGLIGIBLE. Edges
 * are in compressed rows, and the rows of a vertex's frame are its axes. */
#include <math.h>
#include <stdint.h>
#include <string.h>

#define RAYS (2 * DIM)
#define TIE 1e-12
#define UNROLLED _Pragma("GCC unroll 8")

static inline double dot(const double *a, const double *b) {
  double sum = 0;
  UNROLLED for (int x = 0; x < SPACE; x++) sum += a[x] * b[x];
  return sum;
}

/* The inverse of the Gram matrix of the edges in the bit set `face`, and 0 outside that. */
static inline __attribute__((always_inline)) void invert(double gram[DIM][DIM], int face,
                                                         double inverse[DIM][DIM]) {
  UNROLLED for (int m = 0; m < DIM; m++)
    UNROLLED for (int n = 0; n < DIM; n++) inverse[m][n] = face >> m & face >> n & 1 ? gram[m][n] : 0;
  UNROLLED for (int k = 0; k < DIM; k++) {
    if (!(face >> k & 1)) continue;
    double scale = inverse[k][k] > 0 ? 1 / inverse[k][k] : 0;
    inverse[k][k] = 1;
    UNROLLED for (int n = 0; n < DIM; n++) inverse[k][n] *= scale;
    UNROLLED for (int m = 0; m < DIM; m++) {
      if (m == k) continue;
      double factor = inverse[m][k];
      inverse[m][k] = 0;
      UNROLLED for (int n = 0; n < DIM; n++) inverse[m][n] -= factor * inverse[k][n];
    }
  }
}

/* Of each ray on one corner of a cell: its squared length, and itself as a sum of the edges. */
typedef struct { const long *edges; double square[RAYS], parts[RAYS][DIM]; } shadow;

/* A shadow is the longest of the projections on the corner's faces that lie within their face. */
static inline void project(const double *vectors, const double *frame, shadow *s) {
  double gram[DIM][DIM], along[DIM][DIM], inverse[DIM][DIM], parts[(1 << DIM)][DIM][DIM];
  UNROLLED for (int m = 0; m < DIM; m++)
    UNROLLED for (int n = 0; n < DIM; n++) {
      gram[m][n] = dot(vectors + SPACE * s->edges[m], vectors + SPACE * s->edges[n]);
      along[m][n] = dot(frame + SPACE * m, vectors + SPACE * s->edges[n]);
    }
  double longest[RAYS] = {0};
  int best[RAYS] = {0};
  memset(parts[0], 0, sizeof parts[0]);
  UNROLLED for (int face = 1; face < 1 << DIM; face++) {
    invert(gram, face, inverse);
    UNROLLED for (int k = 0; k < DIM; k++) {
      double square = 0;
      int is_within[2] = {1, 1};
      UNROLLED for (int m = 0; m < DIM; m++) {
        double part = 0;
        UNROLLED for (int n = 0; n < DIM; n++) part += inverse[m][n] * along[k][n];
        parts[face][k][m] = part, square += part * along[k][m];
        is_within[0] &= part >= 0, is_within[1] &= part <= 0;
      }
      UNROLLED for (int side = 0; side < 2; side++) {
        int ray = 2 * k + side;
        double offered = is_within[side] * square;
        if (offered > longest[ray]) best[ray] = face;
        longest[ray] = offered > longest[ray] ? offered : longest[ray];
      }
    }
  }
  UNROLLED for (int ray = 0; ray < RAYS; ray++) {
    s->square[ray] = longest[ray];
    UNROLLED for (int m = 0; m < DIM; m++) s->parts[ray][m] = fabs(parts[best[ray]][ray / 2][m]);
  }
}

/* Chain the `corners`, each of DIM edges from one vertex: from `first` at a vertex, by `next`. */
void chain(long count, const long *corners, const int32_t *starts, long *first, long *next) {
  for (long c = 0; c < count; c++) {
    long *head = first + starts[corners[c * DIM]];
    next[c] = *head, *head = c;
  }
}

/* For each of `rows`: the length of each ray's shadow on the cells, and the weights of the edges
 * in that shadow's direction. Equal shadows are averaged, so that no numbering can matter. */
void cast(const uint32_t *offsets, const double *vectors, const double *lengths,
          const long *corners, const long *first, const long *next, const double *frames,
          double *shadows, double *weights, long count, const long *rows) {
  for (long n = 0; n < count; n++) {
    long i = rows[n], cells = 0;
    for (long c = first[i]; c >= 0; c = next[c]) cells++;
    shadow around[cells + 1], *end = around;
    double longest[RAYS] = {0};
    for (long c = first[i]; c >= 0; c = next[c], end++) {
      end->edges = corners + c * DIM;
      project(vectors, frames + i * DIM * SPACE, end);
      for (int ray = 0; ray < RAYS; ray++)
        longest[ray] = end->square[ray] > longest[ray] ? end->square[ray] : longest[ray];
    }
    memset(weights + (long)offsets[i] * RAYS, 0, sizeof(double[RAYS]) * (offsets[i + 1] - offsets[i]));
    for (int ray = 0; ray < RAYS; ray++) {
      double length = sqrt(longest[ray]);
      shadows[i * RAYS + ray] = length > NEGLIGIBLE ? length : 0;
      if (length == 0) continue;
      shadow *ties[cells + 1];
      int tied = 0;
      for (shadow *s = around; s < end; s++)
        ties[tied] = s, tied += s->square[ray] >= (1 - 2 * TIE) * longest[ray];
      for (int t = 0; t < tied; t++)
        for (int m = 0; m < DIM; m++)
          weights[ties[t]->edges[m] * RAYS + ray] += ties[t]->parts[ray][m] / (length * tied);
    }
    for (long k = offsets[i]; k < offsets[i + 1]; k++)
      for (double *w = weights + k * RAYS; w < weights + (k + 1) * RAYS; w++)
        *w *= *w * lengths[k] >= NEGLIGIBLE;
  }
}

/* Each edge's weight in the least-squares gradient, without its part along a wall's normal. */
void fit(long count, const uint32_t *offsets, const double *vectors, const double *lengths,
         const double *frames, const double *normals, double *fits) {
  for (long i = 0; i < count; i++) {
    const double *frame = frames + i * DIM * SPACE, *normal = normals + i * SPACE;
    double moments[DIM][DIM] = {{0}}, inverse[DIM][DIM];
    double weighted[offsets[i + 1] - offsets[i] + 1][DIM];
    for (long k = offsets[i]; k < offsets[i + 1]; k++) {
      /* This weight is exact for a parabola on any intervals. */
      double local[DIM], weight = 1 / (lengths[k] * lengths[k] * lengths[k]);
      UNROLLED for (int m = 0; m < DIM; m++) local[m] = dot(frame + m * SPACE, vectors + k * SPACE);
      UNROLLED for (int m = 0; m < DIM; m++) {
        weighted[k - offsets[i]][m] = weight * local[m];
        UNROLLED for (int n = 0; n < DIM; n++) moments[m][n] += weight * local[m] * local[n];
      }
    }
    invert(moments, (1 << DIM) - 1, inverse);
    for (long k = offsets[i]; k < offsets[i + 1]; k++) {
      double whole[SPACE] = {0};
      UNROLLED for (int m = 0; m < DIM; m++)
        UNROLLED for (int n = 0; n < DIM; n++)
          UNROLLED for (int x = 0; x < SPACE; x++)
            whole[x] += frame[m * SPACE + x] * inverse[m][n] * weighted[k - offsets[i]][n];
      UNROLLED for (int x = 0; x < SPACE; x++)
        fits[k * SPACE + x] = whole[x] - normal[x] * dot(whole, normal);
    }
  }
}
