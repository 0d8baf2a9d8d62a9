/* Extrema of a Hamiltonian over a box of slopes, and bounds on its derivative there.
 *
 * Before this text stand arithmetic.h, the sizes DIM (of the cells), SPACE (of p) and DATA, and
 * n_hamiltonian and r_hamiltonian, which write H and then D_pH. A slope q has DIM components, along
 * the rows of its vertex's frame. Both searches branch and bound (Hansen, 1980). */

#define MOST_SPLITS 24
#define MOST_BOXES (32 * DIM)
#define RUNGS 40

typedef struct { double x, f, g[DIM], q[DIM]; } point; /* x is q along the axis at hand */
typedef struct {
  const double *frame;
  double data[DATA + 1];
  double turn[DIM];  /* the slope at which H turns, whatever the other slopes are; else NaN */
  double bend[DIM];  /* 1 if H falls and then rises there, and -1 if it rises and then falls */
  double shift[DIM]; /* adds shift·q to H */
  double sign[DIM];  /* 1 where the minimum is sought, and -1 for the maximum */
  int axes[DIM];     /* from the outermost search inward */
} vertex;

static point evaluate(const vertex *v, const double *q) {
  double p[SPACE] = {0}, out[1 + SPACE];
  EACH(k, DIM)
    EACH(a, SPACE) p[a] += q[k] * v->frame[k * SPACE + a];
  n_hamiltonian(v->data, p, out);
  point result = {0, isfinite(out[0]) ? out[0] : NAN, {0}};
  EACH(k, DIM) {
    result.f += v->shift[k] * q[k];
    result.g[k] = v->shift[k], result.q[k] = q[k];
    EACH(a, SPACE) result.g[k] += n_mul(v->frame[k * SPACE + a], out[1 + a]);
  }
  return result;
}

static range enclose(const vertex *v, const range *q, range *g) {
  range p[SPACE] = {{0, 0}}, out[1 + SPACE];
  EACH(k, DIM)
    EACH(a, SPACE) p[a] = r_add(p[a], scaled(v->frame[k * SPACE + a], q[k]));
  r_hamiltonian(v->data, p, out);
  EACH(k, DIM) {
    out[0] = r_add(out[0], scaled(v->shift[k], q[k]));
    g[k] = r_number(v->shift[k]);
    EACH(a, SPACE) g[k] = r_add(g[k], scaled(v->frame[k * SPACE + a], out[1 + a]));
  }
  return out[0];
}

static point extremum(const vertex *v, int level, range *q, const range *known);

/* The extremum over the inner axes, with this level's slope at x. */
static point inner(const vertex *v, int level, range *q, double x, const range *known) {
  int k = v->axes[level];
  range whole = q[k];
  q[k] = r_number(x);
  point result = extremum(v, level + 1, q, known);
  q[k] = whole;
  result.x = x;
  return result;
}

/* Whether the sought value improves from `from` toward `to`. Away from no value, it does. */
static int improves(double sign, int k, point from, point to) {
  return isnan(from.f) ? !isnan(to.f) : sign * from.g[k] * (to.x > from.x ? 1 : -1) < 0;
}

/* A local extremum between a and b, from both of which the value improves inward. */
static point local_extremum(const vertex *v, int level, range *q, point a, point b) {
  int k = v->axes[level];
  double s = v->sign[k], size = fmin(fabs(a.f), fabs(b.f));
  EACH(turn, 200) {
    double width = b.x - a.x, spread = b.g[k] - a.g[k], x = NAN;
    if (a.x < 0 && b.x > 0) x = 0; /* where kinks usually lie */
    else if (turn % 3 == 1) x = a.x + (b.g[k] * width - (b.f - a.f)) / spread; /* exact at a kink */
    else if (turn % 3 == 0) x = a.x - a.g[k] * width / spread; /* exact for a parabola */
    if (!(a.x < x && x < b.x)) x = a.x + width / 2;
    if (!(a.x < x && x < b.x)) break;
    point middle = inner(v, level, q, x, 0);
    if (middle.g[k] == 0 && !isnan(middle.f)) return middle;
    if (isnan(middle.f) ? isnan(a.f) : s * middle.g[k] < 0) a = middle;
    else b = middle;
    size = fmin(size, 1e4 * fabs(middle.f));
    double gap = fmin(fabs(a.g[k]), fabs(b.g[k])) * (b.x - a.x);
    if (!isnan(a.f + b.f) && gap <= 1e-15 * size) break;
  }
  if (isnan(a.f + b.f)) return (point){a.x, NAN, {0}}; /* it lies on the edge of H's domain */
  /* At a kink, the subgradient that is level along this axis. */
  point best = s * a.f < s * b.f ? a : b;
  double share = isinf(a.g[k]) ? 1 : a.g[k] / (a.g[k] - b.g[k]);
  EACH(m, DIM) best.g[m] = n_mul(1 - share, a.g[m]) + n_mul(share, b.g[m]);
  best.g[k] = 0;
  return best;
}

/* How far from `start` an unbounded minimum must be sought. NaN if H falls without end. */
static double finite_end(const vertex *v, int level, range *q, double start, double direction) {
  int k = v->axes[level];
  double x = start, step = fmax(fabs(start), 1), size = 0;
  for (int turn = 0; turn < 60; turn++, x = start + direction * step, step *= 8) {
    point here = inner(v, level, q, x, 0);
    EACH(m, DIM)
      if (isfinite(here.g[m])) size = fmax(size, fabs(here.g[m]));
    if (isnan(here.f) || !(direction * here.g[k] < -1e-12 * size)) return x;
  }
  return NAN;
}

typedef struct { point a, b; double bound; } piece;

static piece bounded(const vertex *v, int level, range *q, point a, point b) {
  int k = v->axes[level];
  double s = v->sign[k], width = b.x - a.x;
  if (improves(s, k, a, b) && improves(s, k, b, a)) return (piece){a, b, -INFINITY};
  range whole = q[k], g[DIM];
  q[k] = (range){a.x, b.x};
  range f = scaled(s, enclose(v, q, g)), slope = scaled(s, g[k]);
  q[k] = whole;
  double from_a = s * a.f + fmin(slope.lo, 0) * width, from_b = s * b.f - fmax(slope.hi, 0) * width;
  return (piece){a, b, fmax(fmax(f.lo, -1e308), fmax(from_a, from_b))};
}

static point search(const vertex *v, int level, range *q) {
  int k = v->axes[level], count = 1;
  double s = v->sign[k];
  point a = inner(v, level, q, q[k].lo, 0), b = inner(v, level, q, q[k].hi, 0);
  point best = s * a.f <= s * b.f || isnan(b.f) ? a : b;
  piece pieces[MOST_SPLITS + 1] = {bounded(v, level, q, a, b)};
  for (; count <= MOST_SPLITS; count++) {
    piece *next = pieces;
    for (int m = 1; m < count; m++)
      if (pieces[m].bound < next->bound) next = pieces + m;
    if (next->bound >= s * best.f - 1e-13 * fabs(best.f)) break;
    a = next->a, b = next->b;
    point middle;
    if (next->bound == -INFINITY) {
      middle = local_extremum(v, level, q, a, b);
      if (isnan(middle.f)) return middle;
    } else {
      middle = inner(v, level, q, a.x < 0 && b.x > 0 ? 0 : (a.x + b.x) / 2, 0);
    }
    if (s * middle.f < s * best.f || isnan(best.f)) best = middle;
    *next = bounded(v, level, q, a, middle);
    pieces[count] = bounded(v, level, q, middle, b);
  }
  return best;
}

/* The extremum along an axis on which H turns once: at that turn, or at an end. */
static point beside_turn(const vertex *v, int level, range *q, const range *known) {
  int k = v->axes[level];
  double lo = q[k].lo, hi = q[k].hi, turn = v->turn[k], s = v->sign[k];
  int seeks_turn = s == v->bend[k];
  if (turn <= lo || hi <= turn) return inner(v, level, q, (turn <= lo) == seeks_turn ? lo : hi, known);
  if (seeks_turn) {
    point there = inner(v, level, q, turn, known);
    there.g[k] = 0;
    return there;
  }
  point a = inner(v, level, q, lo, known), b = inner(v, level, q, hi, known);
  return s * a.f <= s * b.f || isnan(a.f) ? a : b;
}

/* `known` encloses D_pH over a box that holds q, or is null. */
static point extremum(const vertex *v, int level, range *q, const range *known) {
  if (level == DIM) {
    double at[DIM];
    EACH(k, DIM) at[k] = q[k].lo;
    return evaluate(v, at);
  }
  int k = v->axes[level];
  range whole = q[k], g[DIM];
  if (whole.lo == whole.hi) return inner(v, level, q, whole.lo, known);
  if (isinf(whole.lo) || isinf(whole.hi)) {
    double start = isfinite(whole.lo) ? whole.lo : isfinite(whole.hi) ? whole.hi : 0;
    if (isinf(whole.lo)) q[k].lo = finite_end(v, level, q, start, -1);
    if (isinf(whole.hi)) q[k].hi = finite_end(v, level, q, start, 1);
    point result = {0, -INFINITY, {0}};
    if (q[k].lo <= q[k].hi) result = extremum(v, level, q, known);
    q[k] = whole;
    return result;
  }
  if (!isnan(v->turn[k])) {
    point result = beside_turn(v, level, q, known);
    if (!isnan(result.f)) return result;
  }
  if (!known || !(known[k].lo >= 0 || known[k].hi <= 0)) {
    enclose(v, q, g);
    known = g;
  }
  if (!(known[k].lo >= 0 || known[k].hi <= 0)) return search(v, level, q);
  return inner(v, level, q, (known[k].lo >= 0) == (v->sign[k] > 0) ? whole.lo : whole.hi, known);
}

typedef struct { range q[DIM]; double bound[DIM]; } box;

static double sample(const vertex *v, const double *q, double *found) {
  point here = evaluate(v, q);
  double largest = 0;
  EACH(k, DIM) {
    double speed = isnan(here.f + here.g[k]) ? INFINITY : fabs(here.g[k]);
    found[k] = fmax(found[k], speed), largest = fmax(largest, speed);
  }
  return largest;
}

/* Bound D_pH over the box, and return its size in the middle. */
static double survey(const vertex *v, box *b, double *found) {
  range g[DIM];
  double middle[DIM];
  enclose(v, b->q, g);
  EACH(k, DIM) b->bound[k] = r_abs(g[k]).hi, middle[k] = (b->q[k].lo + b->q[k].hi) / 2;
  return sample(v, middle, found);
}

static int widest(const box *b) {
  int axis = 0;
  for (int k = 1; k < DIM; k++)
    if (b->q[k].hi - b->q[k].lo > b->q[axis].hi - b->q[axis].lo) axis = k;
  return axis;
}

static void split(box *left, box *right) {
  int k = widest(left);
  *right = *left;
  left->q[k].hi = right->q[k].lo = (left->q[k].lo + left->q[k].hi) / 2;
}

static double excess(const box *b, const double *found) {
  double most = 0, floor = 1e-300;
  EACH(k, DIM) floor = fmax(floor, 0.01 * found[k]);
  EACH(k, DIM) most = fmax(most, b->bound[k] / (MARGIN * found[k] + floor));
  return most;
}

/* Ranges cannot tell the 0/0 of |p| from a pole. Whether D_pH grows as the box closes in can. */
static int has_pole(const vertex *v, box b, double *found) {
  double early = 0, late = 0;
  EACH(turn, RUNGS * DIM) {
    box other;
    split(&b, &other);
    double here = survey(v, &b, found), there = survey(v, &other, found);
    double mine = excess(&b, found), theirs = excess(&other, found);
    if (theirs > mine || (theirs == mine && there > here)) b = other;
    if (isfinite(fmax(mine, theirs))) return 0;
    if (turn < RUNGS * DIM / 2) early = fmax(early, fmax(here, there));
    else late = fmax(late, fmax(here, there));
  }
  return late > 2 * early;
}

static void largest_speeds(const vertex *v, box *boxes, double *found) {
  double q[DIM], whole = boxes->q[widest(boxes)].hi - boxes->q[widest(boxes)].lo;
  int corners = 1, count = 1;
  EACH(k, DIM) corners *= 3;
  EACH(corner, corners) {
    for (int k = 0, rest = corner; k < DIM; k++, rest /= 3)
      q[k] = boxes->q[k].lo + (rest % 3) * (boxes->q[k].hi - boxes->q[k].lo) / 2;
    sample(v, q, found);
  }
  survey(v, boxes, found);
  if (!(excess(boxes, found) > 1)) return;
  /* Features of H may be far smaller than the box. */
  EACH(rung, 2 * DIM * RUNGS) {
    EACH(k, DIM) q[k] = (boxes->q[k].lo + boxes->q[k].hi) / 2;
    int k = rung / 2 % DIM;
    q[k] += ldexp(rung % 2 ? 1 : -1, -2 - rung / (2 * DIM)) * (boxes->q[k].hi - boxes->q[k].lo);
    sample(v, q, found);
  }
  for (; count < MOST_BOXES; count++) {
    box *next = 0;
    double urgency = 0;
    for (box *b = boxes; b < boxes + count; b++) {
      double over = excess(b, found), width = b->q[widest(b)].hi - b->q[widest(b)].lo;
      if (isinf(over) && width < whole / 256) continue; /* left to has_pole */
      if (over > 1 && width * fmin(over, 100) > urgency) next = b, urgency = width * fmin(over, 100);
    }
    if (!next) break;
    split(next, boxes + count);
    survey(v, next, found), survey(v, boxes + count, found);
  }
  box *worst = 0;
  double highest = -1;
  for (box *b = boxes; b < boxes + count; b++) {
    double here = isinf(excess(b, found)) ? survey(v, b, found) : -1;
    if (here > highest) worst = b, highest = here;
  }
  if (worst && has_pole(v, *worst, found)) found[0] = INFINITY;
}
