/* The geometry of a stencil: the cell that each ray enters, and the fit of a gradient.
 *
 * Before this text stand the sizes DIM (of the cells) and SPACE. Edges are in compressed rows,
 * and the rows of a vertex's frame are its axes. */
#include "discrete/gram.h"

#define RAYS (2 * DIM)
#define NEGLIGIBLE 1e-9 /* A shorter shadow, or a smaller share in one, is rounding. */
#define TIE 1e-12 /* Shadows that are closer differ by rounding alone. */

/* Of each ray on one corner of a cell: its squared length, and itself as a sum of the edges. */
typedef struct { const long *edges; double square[RAYS], parts[RAYS][DIM]; } shadow;

/* A shadow is the longest of the projections on the corner's faces that lie within their face. */
static inline void project(const double *vectors, const double *frame, shadow *s) {
  double gram[DIM][DIM], along[DIM][DIM], inverse[DIM][DIM], parts[(1 << DIM)][DIM][DIM];
  UNROLLED(m, DIM) UNROLLED(n, DIM) {
    gram[m][n] = dot(vectors + SPACE * s->edges[m], vectors + SPACE * s->edges[n]);
    along[m][n] = dot(frame + SPACE * m, vectors + SPACE * s->edges[n]);
  }
  double longest[RAYS] = {0};
  int best[RAYS] = {0};
  UNROLLED(face, 1 << DIM) {
    invert(DIM, gram, face, inverse);
    UNROLLED(k, DIM) {
      double square = 0;
      int is_within[2] = {1, 1};
      UNROLLED(m, DIM) {
        double part = 0;
        UNROLLED(n, DIM) part += inverse[m][n] * along[k][n];
        parts[face][k][m] = part, square += part * along[k][m];
        is_within[0] &= part >= 0, is_within[1] &= part <= 0;
      }
      UNROLLED(side, 2) {
        int ray = 2 * k + side;
        double offered = is_within[side] * square;
        if (offered > longest[ray]) best[ray] = face;
        longest[ray] = offered > longest[ray] ? offered : longest[ray];
      }
    }
  }
  UNROLLED(ray, RAYS) {
    s->square[ray] = longest[ray];
    UNROLLED(m, DIM) s->parts[ray][m] = fabs(parts[best[ray]][ray / 2][m]);
  }
}

/* Chain the `corners`, each of DIM edges from one vertex: from `first` at a vertex, by `next`. */
void chain(long count, const long *corners, const int *starts, long *first, long *next) {
  EACH(c, count) {
    long *head = first + starts[corners[c * DIM]];
    next[c] = *head, *head = c;
  }
}

/* For each of `rows`: the length of each ray's shadow on the cells, and the weights of the edges
 * in that shadow's direction. Equal shadows are averaged, so that no numbering can matter. */
void cast(const idx *offsets, const double *vectors, const double *lengths,
          const long *corners, const long *first, const long *next, const double *frames,
          double *shadows, double *weights, long count, const long *rows) {
  EACH(n, count) {
    long i = rows[n], cells = 0;
    for (long c = first[i]; c >= 0; c = next[c]) cells++;
    shadow around[cells + 1], *end = around;
    double longest[RAYS] = {0};
    for (long c = first[i]; c >= 0; c = next[c], end++) {
      end->edges = corners + c * DIM;
      project(vectors, frames + i * DIM * SPACE, end);
      EACH(ray, RAYS) longest[ray] = most(longest[ray], end->square[ray]);
    }
    memset(weights + (long)offsets[i] * RAYS, 0, sizeof(double[RAYS]) * (offsets[i + 1] - offsets[i]));
    EACH(ray, RAYS) {
      double length = sqrt(longest[ray]);
      shadows[i * RAYS + ray] = length > NEGLIGIBLE ? length : 0;
      if (length == 0) continue;
      shadow *ties[cells + 1];
      int tied = 0;
      for (shadow *s = around; s < end; s++)
        ties[tied] = s, tied += s->square[ray] >= (1 - 2 * TIE) * longest[ray];
      EACH(t, tied) EACH(m, DIM)
        weights[ties[t]->edges[m] * RAYS + ray] += ties[t]->parts[ray][m] / (length * tied);
    }
    EDGES(k, i)
      for (double *w = weights + k * RAYS; w < weights + (k + 1) * RAYS; w++)
        *w *= *w * lengths[k] >= NEGLIGIBLE;
  }
}

/* Each edge's weight in the least-squares gradient, without its part along a wall's normal. */
void fit(long count, const idx *offsets, const double *vectors, const double *lengths,
         const double *frames, const double *normals, double *fits) {
  EACH(i, count) {
    const double *frame = frames + i * DIM * SPACE, *normal = normals + i * SPACE;
    double moments[DIM][DIM] = {{0}}, inverse[DIM][DIM];
    double weighted[offsets[i + 1] - offsets[i] + 1][DIM];
    EDGES(k, i) {
      /* This weight is exact for a parabola on any intervals. */
      double local[DIM], weight = 1 / (lengths[k] * lengths[k] * lengths[k]);
      UNROLLED(m, DIM) local[m] = dot(frame + m * SPACE, vectors + k * SPACE);
      UNROLLED(m, DIM) {
        weighted[k - offsets[i]][m] = weight * local[m];
        UNROLLED(n, DIM) moments[m][n] += weight * local[m] * local[n];
      }
    }
    invert(DIM, moments, ALL, inverse);
    EDGES(k, i) {
      double whole[SPACE] = {0};
      UNROLLED(m, DIM) UNROLLED(n, DIM) UNROLLED(x, SPACE)
        whole[x] += frame[m * SPACE + x] * inverse[m][n] * weighted[k - offsets[i]][n];
      UNROLLED(x, SPACE) fits[k * SPACE + x] = whole[x] - normal[x] * dot(whole, normal);
    }
  }
}
