/* The loops of a Hamiltonian over the vertices. They use closed forms where those are proved, and
 * else search.c.
 *
 * In all arrays but `frames` the vertex runs fastest, then the axis, and then the side. The slopes
 * of an axis are those along it and against it, and inf where a path may not go. A loop over `rows`
 * leaves the other vertices alone, and null stands for all. */
#include <float.h>

#include "schemes/godunov/search.c"

#define MESH long count, const double *data, const double *frames

static inline vertex vertex_at(MESH, long i) {
  vertex v = {frames + i * DIM * SPACE};
  EACH(m, DATA) v.data[m] = data[m * count + i];
  return v;
}

static inline range between(long count, const double *slopes, long at) {
  return hull(-slopes[DIM * count + at], slopes[at]);
}

static int is_like_last(MESH, long i) {
  for (int m = 0; m < DATA && i > 0; m++)
    if (data[m * count + i] != data[m * count + i - 1]) return 0;
  const double *frame = frames + i * DIM * SPACE;
  return i > 0 && !memcmp(frame, frame - DIM * SPACE, sizeof(double[DIM][SPACE]));
}

static int is_turned(const vertex *v) {
  EACH(m, DIM * SPACE)
    if (v->frame[m] != (m / SPACE == m % SPACE)) return 1;
  return 0;
}

/* The derivative along axis k, for slopes from `lo` to `hi` there and any on the other axes. */
static range derivative(const vertex *v, int k, double lo, double hi) {
  range q[DIM], g[DIM];
  EACH(m, DIM) q[m] = m == k ? (range){lo, hi} : ANY;
  enclose(v, q, g);
  return g[k];
}

/* A monotone H turns at an infinite slope. */
static void find_turn(vertex *v, int k, int is_affine) {
  v->turn[k] = NAN, v->bend[k] = 1;
  if (is_turned(v)) return;
  range right = derivative(v, k, DBL_MIN, INFINITY);
  if (right.lo >= 0 || right.hi <= 0) {
    range left = derivative(v, k, -INFINITY, -DBL_MIN);
    if (left.lo >= 0 && right.lo >= 0) v->turn[k] = -INFINITY;
    else if (left.hi <= 0 && right.hi <= 0) v->turn[k] = INFINITY;
    else if (left.hi <= 0) v->turn[k] = 0;
    else if (left.lo >= 0) v->turn[k] = 0, v->bend[k] = -1;
  }
  if (!isnan(v->turn[k]) || !is_affine) return;
  range level = derivative(v, k, 0, 0);
  if (level.lo != level.hi) return;
  double curvature = (derivative(v, k, FAR, FAR).lo - level.lo) / FAR;
  if (curvature != 0) v->turn[k] = -level.lo / curvature, v->bend[k] = copysign(1, curvature);
}

/* Prove where H turns along each axis. Returns the number of vertices where that succeeds on all. */
long find_turns(MESH, long is_affine, double *turns, double *bends) {
  long proved = 0;
  vertex v;
  EACH(i, count) {
    int is_new = !is_like_last(count, data, frames, i), is_proved = 1;
    if (is_new) v = vertex_at(count, data, frames, i);
    EACH(k, DIM) {
      if (is_new) find_turn(&v, k, is_affine);
      turns[k * count + i] = v.turn[k], bends[k * count + i] = v.bend[k];
      is_proved &= !isnan(v.turn[k]);
    }
    proved += is_proved;
  }
  return proved;
}

#define EXTREMA                                                                                 \
  const double *restrict turns, const double *restrict bends, const double *restrict slopes,    \
      double *restrict values, double *restrict gradients, double *restrict attained

/* Where H turns once on each axis, the slope is the upwind one, or that of the turn (Rouy and
 * Tourin, 1992). The value is NaN at a shock, and wherever else this does not settle it. */
INLINE void upwind(long count, const double *restrict data, long i, EXTREMA) {
  double here[DATA + 1], p[SPACE] = {0}, out[1 + SPACE], fault = 0;
  int is_level[DIM];
#pragma GCC unroll 64
  EACH(m, DATA) here[m] = data[m * count + i];
  UNROLLED(k, DIM) {
    long at = k * count + i;
    double ahead = slopes[at], behind = -slopes[DIM * count + at], turn = turns[at];
    double high = bends[at] > 0 ? behind : ahead, low = bends[at] > 0 ? ahead : behind;
    p[k] = high > turn ? (low < turn ? NAN : high) : (low > turn ? turn : low);
    is_level[k] = (high < turn) & (low > turn);
    fault += p[k] * 0 + (isunordered(ahead, behind) | isnan(turn) ? NAN : 0);
  }
  n_hamiltonian(here, p, out);
  values[i] = out[0] + (out[0] * 0 + fault);
  UNROLLED(k, DIM)
    gradients[k * count + i] = is_level[k] ? 0 : out[1 + k], attained[k * count + i] = p[k];
}

static void searched(MESH, long i, const double *shifts, EXTREMA) {
  vertex v = vertex_at(count, data, frames, i);
  range q[DIM];
  int first = 0, last = DIM - 1;
  EACH(k, DIM) {
    long at = k * count + i;
    int rises = -slopes[DIM * count + at] <= slopes[at];
    q[k] = between(count, slopes, at);
    v.shift[k] = shifts ? shifts[at] : 0;
    v.turn[k] = v.shift[k] == 0 ? turns[at] : NAN, v.bend[k] = bends[at];
    v.sign[k] = rises ? 1 : -1;
    /* With the maxima outermost, the scheme of a convex H is convex in u. */
    v.axes[rises ? last-- : first++] = k;
  }
  point result = extremum(&v, 0, q, 0);
  values[i] = result.f;
  EACH(k, DIM)
    gradients[k * count + i] = result.g[k], attained[k * count + i] = result.q[k];
}

/* Godunov's H + shifts·q of the one-sided `slopes`, and D_pH where it is `attained`. Returns how
 * many values are NaN. `proved` points to the result of find_turns. */
long godunov(MESH, const long *proved, const double *shifts, EXTREMA, long size, const long *rows) {
  int tries_upwind = !rows && !shifts && 2 * *proved > count;
  if (tries_upwind) {
#pragma omp simd
    EACH(i, count)
      upwind(count, data, i, turns, bends, slopes, values, gradients, attained);
  }
  long undefined = 0;
  EACH(n, size) {
    if (tries_upwind && !isnan(values[n])) continue;
    long i = rows ? rows[n] : n;
    searched(count, data, frames, i, shifts, turns, bends, slopes, values, gradients, attained);
    undefined += isnan(values[i]) != 0;
  }
  return undefined;
}

/* The width of D_pH over the box of two sets of slopes, over its size. */
void variation(MESH, const double *first, const double *second, double *shares) {
  EACH(i, count) {
    vertex v = vertex_at(count, data, frames, i);
    range q[DIM], g[DIM];
    EACH(k, DIM)
      q[k] = join(between(count, first, k * count + i), between(count, second, k * count + i));
    enclose(&v, q, g);
    double width = 0, size = 0;
    EACH(k, DIM) width += g[k].hi - g[k].lo, size += r_abs(g[k]).hi;
    shares[i] = isfinite(size) ? n_chain(width, size) : 2;
  }
}

enum { SEARCH, ENCLOSURE, ON_AXES, POINT };

static void largest_by(long method, const vertex *v, box *boxes, double *found) {
  range *whole = boxes->q, g[DIM];
  double q[DIM] = {0};
  switch (method) {
  case SEARCH: /* to within the factor MARGIN */
    largest_speeds(v, boxes, found);
    break;
  case ENCLOSURE: /* exact for an affine D_pH */
    enclose(v, whole, g);
    EACH(k, DIM) found[k] = r_abs(g[k]).hi;
    break;
  case ON_AXES: /* where a norm's derivative along that axis is largest */
    for (int k = 0; k < DIM; q[k++] = 0) {
      q[k] = whole[k].lo, sample(v, q, found);
      q[k] = whole[k].hi, sample(v, q, found);
    }
    break;
  case POINT:
    EACH(k, DIM) q[k] = whole[k].lo;
    sample(v, q, found);
  }
}

/* The largest |D_pH| along each axis between the one-sided `slopes`; inf where H has no value or no
 * bound. Here `slopes` and `speeds` hold `rows` alone. */
void speeds(MESH, long method, long size, const long *rows, const double *slopes, double *speeds) {
  double found[DIM];
  range last[DIM];
  EACH(n, size) {
    long i = rows ? rows[n] : n;
    box boxes[MOST_BOXES];
    EACH(k, DIM) boxes->q[k] = between(size, slopes, k * size + n);
    if (rows || !is_like_last(count, data, frames, i) || memcmp(last, boxes->q, sizeof last)) {
      vertex v = vertex_at(count, data, frames, i);
      memcpy(last, boxes->q, sizeof last), memset(found, 0, sizeof found);
      largest_by(method, &v, boxes, found);
    }
    EACH(k, DIM) speeds[k * size + n] = found[k];
  }
}
