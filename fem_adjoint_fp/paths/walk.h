/* Moving a point through the cells: across seams and folds, off walls, and up to an exit. */
#include "paths/random.h"

#define CORNERS (DIM + 1)
#define AXES(i) UNROLLED(i, SPACE)
#define ROUNDING 1e-12 /* of a cell, or of the noise */
#define INSET 1e-9     /* of a cell: so far inside a wall, sqrt(x) has a value in spite of rounding */
#define PATIENCE 100000000 /* rounds of a loop that ends unless the problem is ill posed */

enum { PLAIN = -1, SEAM = -2, WALL = -3 };   /* a facet's mark, unless that numbers an exit */
enum { UNDEFINED = 1, STUCK, TOO_SHARP };    /* faults */

/* As in cells.py. Facet k is opposite corner k, and `slope` holds the hat functions' gradients. */
typedef struct { double slope[CORNERS][SPACE], corner[CORNERS][SPACE], room, clearance, wall[SPACE], level;
                 int next[CORNERS], mark[CORNERS], back[CORNERS], vertex[CORNERS], on_exit, region; } Cell;

/* As in swarm.py. The point `anchor` lies in `cell`, and x within that cell's clearance of it. */
typedef struct { double x[SPACE], anchor[SPACE], drift[SPACE], last_step, exit_point[SPACE], exit_time;
                 double rate[LEAKS + 1], life[LEAKS + 1]; long cell, exit, is_inside, has_jumped;
                 uint64_t stream; } Path;

typedef struct {
    const uint8_t *cells;
    const double *constants, *tables, *earlier, *later, *widths, *per_unit, *blur;
    const double *homes, *bounds, *cumulated;
    const long *home_cells, *restarts;
    long cell_count, fault;
    double begin, end, defect, duration, hazard_defect, hazard;
    double *fault_point;
} World;

INLINE const Cell *cell_at(const World *w, long cell) { return (const Cell *)w->cells + cell; }

INLINE double dot(const double *a, const double *b) {
    double sum = a[0] * b[0];
    UNROLLED(i, SPACE - 1) sum += a[i + 1] * b[i + 1];
    return sum;
}

INLINE double hat(const Cell *c, long k, const double *x) {
    double offset[SPACE];
    AXES(i) offset[i] = x[i] - c->corner[k ? 0 : 1][i];
    return dot(c->slope[k], offset);
}

/* The part of `v` that lies in the plane of the cell. */
INLINE void flatten(const Cell *c, double *v) {
    if (DIM == SPACE) return;
    double flat[SPACE] = {0};
    UNROLLED(k, DIM) AXES(i) flat[i] += dot(c->slope[k + 1], v) * (c->corner[k + 1][i] - c->corner[0][i]);
    AXES(i) v[i] = flat[i];
}

static void inset(const Cell *c, double *x) {
    AXES(i) {
        double way = 0;
        UNROLLED(k, CORNERS) way += c->corner[k][i] - x[i];
        x[i] += INSET * way / CORNERS;
    }
}

static void fail(World *w, long fault, const double *x) {
    if (!w->fault) AXES(i) w->fault_point[i] = x[i];
    if (!w->fault) w->fault = fault;
}

/* What the generated formulas read. u and ρ, with their gradients, are linear in time. */
INLINE Place place(const World *w, long cell, const double *x, double t, double dt) {
    Place at = {.constants = w->constants, .table = w->tables + cell * COLUMNS, .t = t, .dt = dt};
    const Cell *c = cell_at(w, cell);
    AXES(i) at.x[i] = x[i];
    UNROLLED(k, CORNERS) at.hats[k] = hat(c, k, x);
    double share = (t - w->begin) / (w->end - w->begin);
    UNROLLED(f, MOVING) UNROLLED(k, CORNERS) {
        long entry = c->vertex[k] * MOVING + f;
        double value = w->earlier[entry] + share * (w->later[entry] - w->earlier[entry]);
        at.moving[f][0] += value * at.hats[k];
        AXES(i) at.moving[f][1 + i] += value * c->slope[k][i];
    }
    return at;
}

/* Sets `pushed` to εn, and returns n·εn; or 0, if that is rounding. */
INLINE double across(const double *noise, const double *n, double *pushed) {
    double size = 0;
    AXES(i) {
        pushed[i] = IS_TENSOR ? dot(noise + i * SPACE, n) : noise[0] * n[i];
        size += noise[IS_TENSOR * i * (SPACE + 1)] * n[i] * n[i];
    }
    return dot(pushed, n) > ROUNDING * size ? dot(pushed, n) : 0;
}

/* Follows the `way` from x until it ends, and returns -1; or up to a wall or an exit, whose facet it
   returns. Then `way` is what is left of it, and `rest` has shrunk alike. */
INLINE long trace(World *w, Path *p, double *x, double *way, double *rest) {
    for (long round = 0; round < PATIENCE; round++) {
        const Cell *c = cell_at(w, p->cell);
        long k = -1;
        double share = 1;
        UNROLLED(j, CORNERS) {
            double fall = -dot(c->slope[j], way), reached = hat(c, j, x) / fall;
            bool is_first = (fall > ROUNDING) & (reached < share);
            k = is_first ? j : k, share = is_first ? reached : share;
        }
        if (k >= 0 && DIM == SPACE && c->mark[k] == PLAIN) {
            p->cell = c->next[k];
            continue;
        }
        share = most(share, 0), *rest *= 1 - share;
        AXES(i) x[i] += share * way[i], way[i] *= 1 - share;
        if (k < 0 || (c->mark[k] != PLAIN && c->mark[k] != SEAM)) return k;
        const Cell *next = cell_at(w, p->cell = c->next[k]);
        if (c->mark[k] == SEAM) AXES(i) {
            double shift = c->corner[k][i] - next->corner[c->back[k]][i];
            UNROLLED(j, CORNERS) shift += next->corner[j][i] - c->corner[j][i];
            x[i] += shift / DIM, p->has_jumped = 1;
        }
        if (DIM < SPACE) { /* Unfold the next cell into the plane of this one. */
            const double *from = c->slope[k], *to = next->slope[c->back[k]];
            double a = 1 / sqrt(dot(from, from)), b = 1 / sqrt(dot(to, to)), out = a * dot(way, from);
            AXES(i) way[i] -= out * (a * from[i] + b * to[i]);
        }
    }
    fail(w, STUCK, x);
    return -1;
}

/* Finds the cell of a path that has moved in the clear. */
static void settle(World *w, Path *p) {
    double way[SPACE], rest = 1;
    AXES(i) way[i] = p->x[i] - p->anchor[i];
    if (dot(way, way) > 0) trace(w, p, p->anchor, way, &rest);
    AXES(i) p->anchor[i] = p->x[i];
}

/* Takes a step, and returns the exit that it meets with the share `rest` of it left, or -1.

   A wall mirrors along the conormal (Bossy, Gobet and Talay, 2004), and without noise across it the
   path slides. One that absorbs at the rate κ keeps 1 + κ·distance/(n·εn) a martingale. */
static long walk(World *w, Path *p, double *way, const double *motion, double t, double dt, double *rest) {
    for (long round = 0; round < PATIENCE; round++) {
        long k = trace(w, p, p->x, way, rest);
        if (k < 0) return -1;
        const Cell *c = cell_at(w, p->cell);
        long mark = c->mark[k];
        if (mark >= 0 && mark < FIRST_POROUS) return mark;
        inset(c, p->x);

        const double *n = c->slope[k];
        double wall[NOISES + POROUS], conormal[SPACE], depth = -dot(way, n);
        double felt = across(motion + SPACE, n, conormal), there = felt;
        if (IS_TENSOR || mark >= 0) { /* Data from the start of the step would be off by √dt. */
            Place at = place(w, p->cell, p->x, t + (1 - *rest) * dt, dt);
            wall_formulas(&at, wall);
            there = across(wall, n, conormal);
        }
        if (mark >= 0) {
            double loss = wall[NOISES + mark - FIRST_POROUS] * depth * sqrt(dot(n, n));
            if (!(loss >= 0)) fail(w, UNDEFINED, p->x);
            double chance = loss > 0 ? 2 * loss / (there + loss) : 0;
            if (there > 0) w->hazard += chance, w->hazard_defect += most(chance - 1, 0);
            if (uniform(&p->stream) < chance) return mark;
        }
        if (felt > 0) { /* The mirror turns the drift too, which is a change of it. */
            double pressed = dot(motion, n) * dt, blur = 0;
            AXES(i) blur += n[i] * w->blur[i] * n[i] * w->blur[i];
            w->defect += dt * pressed * pressed / (pressed * pressed + 2 * felt * dt + blur);
        }
        const double *push = there > 0 ? conormal : n;
        double length = (felt > 0 ? 2 : 1) * depth / dot(push, n);
        AXES(i) way[i] += length * push[i];
    }
    fail(w, STUCK, p->x);
    return -1;
}
